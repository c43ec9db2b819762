//! Large stores. The active accounts are real, and spread evenly among copies that nobody uses.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::Result;
use aws_lc_rs::{digest, rand};
use futures_util::{StreamExt, TryStreamExt};
use http::header::USER_AGENT;
use http::request::Parts;
use keyward_server::{Identity, Keyward, SignIn};
use keyward_tests::{Browser, Site};
use rusqlite::Connection;
use tokio::net::TcpListener;

use crate::lab::KEY_RATE_LIMIT;
use crate::load::Grant;
use crate::servers::Echo;

/// Each has one key and one grant.
const ACTIVE_ACCOUNTS: usize = 5_000;
const CONFIG: &str = r#"
[[agents]]
id = "default"
access = "everyone"
mcp = "builtin"
mcp_accepts_keys = true
"#;

pub struct Population {
    directory: PathBuf,
    public_url: String,
    pub grants: Vec<Grant>,
    pub keys: Vec<String>,
}

/// Stands in for an application's own sign-in, as 5,000 passwords would take minutes to hash.
struct ByUserAgent;

impl SignIn for ByUserAgent {
    async fn identify(
        &self,
        request: &Parts,
    ) -> Result<Option<Identity>, Box<dyn std::error::Error + Send + Sync>> {
        Ok(request.headers.get(USER_AGENT).and_then(|name| name.to_str().ok()).map(Identity::new))
    }

    fn sign_in_url(&self, _: &str) -> String {
        "/".to_owned()
    }
}

impl Population {
    pub async fn create(directory: PathBuf) -> Result<Self> {
        let listener = TcpListener::bind("127.0.0.1:0").await?;
        let public_url = format!("http://{}", listener.local_addr()?);
        let builder = Keyward::builder(&public_url).data_dir(&directory).sign_in(ByUserAgent);
        let keyward = builder.mcp(|| Echo).build().await?;
        let server =
            tokio::spawn(async move { keyward.serve(listener, std::future::pending()).await });
        let grants = consent(&public_url).await?;
        server.abort();
        fs::write(directory.join("keyward.toml"), CONFIG)?;
        let keys = add_keys(&mut Connection::open(directory.join("keyward.db"))?)?;
        Ok(Self { directory, public_url, grants, keys })
    }

    /// Every active credential.
    pub fn credentials(&self) -> impl Iterator<Item = &String> {
        crate::lab::access_tokens(&self.grants).chain(&self.keys)
    }

    /// Points `keyward` at a store of so many keys and grants in all, which is made on first need.
    pub fn store<'a>(&self, stored: usize, keyward: &'a mut Command) -> Result<&'a mut Command> {
        let data_dir = self.directory.join(stored.to_string());
        if !data_dir.exists() {
            fs::create_dir(&data_dir)?;
            fs::copy(self.directory.join("secret.key"), data_dir.join("secret.key"))?;
            let (from, to) = (self.directory.join("keyward.db"), data_dir.join("keyward.db"));
            Connection::open(&from)?.execute("VACUUM INTO ?", [to.to_string_lossy()])?;
            fs::set_permissions(&to, fs::metadata(from)?.permissions())?;
            multiply(&to, stored / (2 * ACTIVE_ACCOUNTS))?;
        }
        keyward.env("KEYWARD_CONFIG", self.directory.join("keyward.toml"));
        Ok(keyward.env("KEYWARD_DATA_DIR", data_dir).env("KEYWARD_PUBLIC_URL", &self.public_url))
    }
}

/// Takes each account through the consent page and the exchange of its code.
async fn consent(url: &str) -> Result<Vec<Grant>> {
    let flow = Site::new(url).flow("/mcp").await;
    let grants = futures_util::stream::iter(0..ACTIVE_ACCOUNTS).map(async |account| {
        let http = reqwest::Client::builder()
            .user_agent(account.to_string())
            .cookie_store(true)
            .redirect(reqwest::redirect::Policy::none())
            .no_proxy()
            .tls_certs_only([])
            .build()?;
        Ok(flow.complete(&Browser { site: Site { url: url.to_owned(), http } }).await.into())
    });
    grants.buffered(16).try_collect().await
}

/// Gives each account a key. Without passwords there is no user JWT to mint one with.
fn add_keys(database: &mut Connection) -> Result<Vec<String>> {
    let database = database.transaction()?;
    let mut keys = Vec::new();
    for user in column(&database, "SELECT id FROM users")? {
        let mut secret = [0; 32];
        rand::fill(&mut secret)?;
        let key = format!("oag_{}", hex::encode(secret));
        database.execute(
            "INSERT INTO keys (id, hash, kind, holder, name, description, key_prefix, user_id, rate_limit, created_at) \
             VALUES ('key_' || lower(hex(randomblob(16))), ?1, 'user', ?2, 'bench', '', ?3, ?2, ?4, unixepoch() * 1000)",
            (digest::digest(&digest::SHA256, key.as_bytes()).as_ref(), user, &key[..12], KEY_RATE_LIMIT),
        )?;
        keys.push(key);
    }
    database.commit()?;
    Ok(keys)
}

fn column(database: &Connection, query: &str) -> rusqlite::Result<Vec<String>> {
    database.prepare(query)?.query_map([], |row| row.get(0))?.collect()
}

/// Makes `factor` accounts of each one, with their keys and grants. The first is the original.
fn multiply(path: &Path, factor: usize) -> Result<()> {
    const NEW_ID: &str =
        "iif(n = 0, model.id, substr(model.id, 1, 4) || lower(hex(randomblob(16))))";
    let database = Connection::open(path)?;
    database.execute_batch(&format!(
        "PRAGMA foreign_keys = OFF; PRAGMA journal_mode = OFF; PRAGMA temp_store = MEMORY;
         PRAGMA cache_size = -1000000; BEGIN;
         CREATE TEMP TABLE copies AS
           WITH RECURSIVE series (n) AS (SELECT 0 UNION ALL SELECT n + 1 FROM series WHERE n + 1 < {factor})
           SELECT n, model.id AS original, {NEW_ID} AS account FROM users model CROSS JOIN series"
    ))?;
    for (table, owner) in [("users", "id"), ("keys", "user_id"), ("grants", "user_id")] {
        let names = column(&database, &format!("SELECT name FROM pragma_table_info('{table}')"))?;
        let values = names.iter().map(|name| match name.as_str() {
            name if name == owner || name == "holder" => "account",
            "id" => NEW_ID,
            "hash" => "iif(n = 0, hash, randomblob(32))",
            "is_owner" => "n = 0 AND is_owner",
            name => name,
        });
        let values = values.collect::<Vec<_>>().join(", ");
        database.execute_batch(&format!(
            "CREATE TEMP TABLE model AS SELECT * FROM {table};
             CREATE INDEX model_by_owner ON model ({owner});
             DELETE FROM {table};
             INSERT INTO {table} SELECT {values} FROM copies CROSS JOIN model ON model.{owner} = original;
             DROP TABLE model"
        ))?;
    }
    Ok(database.execute_batch("COMMIT; PRAGMA journal_mode = WAL")?)
}
