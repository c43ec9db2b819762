//! A copy of a store that a release made, on SQLite or PostgreSQL.

use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use keyward_server::{Clock, Keyward};
use serde_json::Value;
use sqlx::Connection;
use tempfile::TempDir;

use crate::{Logs, Site, claims, connect, new_database, spawn_app};

const URL: &str = "http://127.0.0.1:19080";

pub fn fixture(name: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("fixtures").join(name)
}

struct StoppedAt(SystemTime);

impl Clock for StoppedAt {
    fn now(&self) -> SystemTime {
        self.0
    }
}

/// The SQL that adds `millis` to those of the `columns`, each with its table, that hold a time.
fn moving_times(columns: Vec<(String, String)>, millis: u128) -> String {
    let mut script = String::new();
    for (table, column) in columns {
        if column.ends_with("_at") || ["at", "active_from", "fresh_until"].contains(&&*column) {
            script += &format!("UPDATE {table} SET {column} = {column} + {millis};");
        }
    }
    script
}

pub struct Released {
    pub directory: TempDir,
    pub database: Option<String>,
    credentials: Value,
    /// When its `jwt` was issued, or the time that its tables were moved to.
    made_at: SystemTime,
}

impl Released {
    pub async fn copy(name: &str) -> Self {
        let (directory, database) = (TempDir::new().unwrap(), new_database().await);
        for file in std::fs::read_dir(fixture(name)).unwrap().map(Result::unwrap) {
            std::fs::copy(file.path(), directory.path().join(file.file_name())).unwrap();
        }
        if let Some(url) = &database {
            let dump = std::fs::read_to_string(fixture(&format!("{name}.postgres.sql"))).unwrap();
            let mut connection = sqlx::PgConnection::connect(url).await.unwrap();
            sqlx::raw_sql(sqlx::AssertSqlSafe(dump)).execute(&mut connection).await.unwrap();
        }
        let credentials = std::fs::read(directory.path().join("credentials.json")).unwrap();
        let credentials: Value = serde_json::from_slice(&credentials).unwrap();
        let issued_at = claims(credentials["jwt"].as_str().unwrap())["iat"].as_u64().unwrap();
        let made_at = UNIX_EPOCH + Duration::from_secs(issued_at);
        Self { directory, database, credentials, made_at }
    }

    /// Like [`copy`](Self::copy), with each time in its tables moved on as if it were made now.
    /// The command has only the system's clock, by which a fixture's invitations have expired.
    /// Times inside its tokens stay as they are.
    pub async fn copy_for_today(name: &str) -> Self {
        let (store, now) = (Self::copy(name).await, SystemTime::now());
        let age = now.duration_since(store.made_at).unwrap().as_millis();
        match &store.database {
            Some(url) => {
                let mut connection = connect(url).await;
                let columns = sqlx::query_as(
                    "SELECT table_name::text, column_name::text FROM information_schema.columns \
                     WHERE table_schema = current_schema()",
                );
                let script = moving_times(columns.fetch_all(&mut connection).await.unwrap(), age);
                sqlx::raw_sql(sqlx::AssertSqlSafe(script)).execute(&mut connection).await.unwrap();
            }
            None => {
                let file = store.directory.path().join("keyward.db");
                let connection = rusqlite::Connection::open(file).unwrap();
                let query = "SELECT tables.name, columns.name \
                    FROM sqlite_schema tables, pragma_table_info(tables.name) columns";
                let mut query = connection.prepare(query).unwrap();
                let columns = query.query_map([], |row| row.try_into()).unwrap();
                let script = moving_times(columns.map(Result::unwrap).collect(), age);
                connection.execute_batch(&script).unwrap();
            }
        }
        Self { made_at: now, ..store }
    }

    #[track_caller]
    pub fn held(&self, name: &str) -> String {
        self.credentials[name].as_str().unwrap().to_owned()
    }

    /// Serves it on a clock that stands `seconds` after it was made.
    pub async fn serve(&self, seconds: u64) -> Site {
        Logs::capture();
        let clock = StoppedAt(self.made_at + Duration::from_secs(seconds));
        let mut builder = Keyward::builder(URL).data_dir(self.directory.path()).clock(clock);
        let file = self.directory.path().join("keyward.toml");
        if file.exists() {
            builder = builder.config_file(file);
        }
        if let Some(url) = &self.database {
            builder = builder.database(url);
        }
        Site::new(spawn_app(builder.build().await.unwrap().router()).await)
    }

    /// The `keyward` command, on this copy.
    pub fn command(&self) -> tokio::process::Command {
        let mut command = crate::keyward();
        command.env("KEYWARD_DATA_DIR", self.directory.path());
        command.envs(self.database.as_ref().map(|url| ("KEYWARD_DATABASE", url)));
        command
    }
}
