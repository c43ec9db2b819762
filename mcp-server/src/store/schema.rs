//! Versioned migrations. A released file is never edited: a change is a new file.

use super::sql::{Statement, sql};
use super::{Store, StoreError, Unmet};
use crate::Error;

const MIGRATIONS: &[&str] = &[include_str!("migrations/0001.sql")];
pub(super) const LATEST: i64 = MIGRATIONS.len() as i64;

/// The row of `migrations` that marks a database which `keyward db copy` has not finished filling.
pub(super) const COPYING: i64 = -1;

impl Store {
    pub(super) async fn migrate(&self) -> Result<(), Error> {
        let ledger = sql!("CREATE TABLE IF NOT EXISTS migrations (version BIGINT PRIMARY KEY)");
        // An up-to-date database is only read, so that a server on a full disk still starts.
        let current = match self.version().await {
            Ok(version) => version,
            Err(_) => {
                self.alone(vec![ledger]).await?;
                self.version().await?
            }
        };
        if current > LATEST {
            return Err(Error::Database(too_new(current)));
        }
        for (version, script) in (1..).zip(MIGRATIONS).filter(|(version, _)| *version > current) {
            let claim = sql!(
                "INSERT INTO migrations (version) VALUES ($1) ON CONFLICT DO NOTHING",
                version
            );
            let steps =
                script.split(';').filter(|step| !step.trim().is_empty()).map(|step| sql!(@ step));
            match self.alone([claim.or(Unmet::Taken)].into_iter().chain(steps).collect()).await {
                // Taken: a node that started with this one has applied it.
                Ok(()) | Err(StoreError::Unmet(Unmet::Taken)) => {}
                Err(error) => return Err(error.into()),
            }
        }
        Ok(())
    }

    pub(super) async fn require_complete(&self) -> Result<(), Error> {
        if self.is_half_copied().await? {
            let problem = "this database holds an unfinished copy: run `keyward db copy` again";
            return Err(Error::Database(problem.to_owned()));
        }
        Ok(())
    }

    pub(super) async fn is_half_copied(&self) -> Result<bool, StoreError> {
        let mark =
            self.one::<i64>(sql!("SELECT version FROM migrations WHERE version = $1", COPYING));
        Ok(mark.await?.is_some())
    }

    /// Whether the database answers, and has a schema that this program knows.
    pub(crate) async fn check_ready(&self) -> Result<(), StoreError> {
        match self.version().await? {
            version if version > LATEST => Err(StoreError::Unavailable(too_new(version))),
            _ => Ok(()),
        }
    }

    async fn version(&self) -> Result<i64, StoreError> {
        Ok(self.one(sql!("SELECT COALESCE(MAX(version), 0) FROM migrations")).await?.unwrap_or(0))
    }

    /// Commits `batch` while no other node changes the schema. SQLite has one writer anyway.
    async fn alone(&self, mut batch: Vec<Statement>) -> Result<(), StoreError> {
        if self.is_shared() {
            batch.insert(0, sql!("SELECT 1 FROM pg_advisory_xact_lock(30229394625229412)"));
        }
        self.write(batch).await
    }
}

fn too_new(version: i64) -> String {
    format!(
        "the database has schema version {version}, but this Keyward knows only up to {LATEST}: upgrade Keyward"
    )
}
