//! OAuth clients, and the last good copy of each client's metadata document.

use super::sql::{Record, Statement, containing, record, sql, words};
use super::{Store, StoreError, Unmet};
use crate::clock::Millis;

words! {
    ClientOrigin {
        /// It registered itself (RFC 7591).
        Dynamic = "dynamic",
        /// Its id is the URL of its metadata.
        Document = "document",
        /// The operator registered it.
        Operator = "operator",
    }
}

record! {
    Client in "clients" {
        id: String,
        origin: ClientOrigin,
        /// The validated metadata, as JSON.
        metadata: String,
        secret_hash: Option<Vec<u8>>,
        etag: Option<String>,
        fresh_until: Option<Millis>,
        /// When it was registered, or its document last fetched.
        updated_at: Millis,
        /// When it first completed a sign-in. From then on it is never pruned.
        confirmed_at: Option<Millis>,
    }
}

/// Marks a client as used, and fails the batch if it has been removed.
pub(super) fn confirm(id: Option<&str>, now: Millis) -> Statement {
    sql!("UPDATE clients SET confirmed_at = COALESCE(confirmed_at, $2) WHERE id = $1", id, now)
        .or(Unmet::Gone)
}

impl Store {
    pub(crate) async fn client(&self, id: &str) -> Result<Option<Client>, StoreError> {
        self.one(sql!(["{} WHERE id = $1", Client::select()], id)).await
    }

    /// Adds a client, or replaces the copy of its document.
    pub(crate) async fn put_client(&self, client: &Client) -> Result<(), StoreError> {
        let upsert = sql!([
            "{} ON CONFLICT (id) DO UPDATE SET metadata = excluded.metadata, etag = excluded.etag, \
             fresh_until = excluded.fresh_until, updated_at = excluded.updated_at",
            Client::insert_sql()
        ]);
        self.write(vec![Statement { sql: upsert.sql, ..client.insert() }]).await
    }

    /// Keeps `copy` fresh `until` then, unless it has been replaced or withdrawn since it was read.
    pub(crate) async fn prolong_client(
        &self,
        copy: &Client,
        until: Millis,
    ) -> Result<(), StoreError> {
        self.write(vec![sql!(
            "UPDATE clients SET fresh_until = $3 WHERE id = $1 AND updated_at = $2",
            copy.id,
            copy.updated_at,
            until
        )])
        .await
    }

    #[cfg(feature = "cli")]
    pub(crate) async fn add_client(
        &self,
        client: &Client,
        change: &super::Change,
    ) -> Result<(), StoreError> {
        self.apply(vec![client.insert().or(Unmet::Taken)], change).await
    }

    /// Of the clients that the operator registered or someone has signed in with, up to `limit` whose id
    /// or metadata has `text`. Newest first, after the one with this time and id.
    pub(crate) async fn confirmed_clients(
        &self,
        text: &str,
        (confirmed_at, id): (Millis, &str),
        limit: i64,
    ) -> Result<Vec<Client>, StoreError> {
        self.all(sql!(
            [
                "{} WHERE confirmed_at IS NOT NULL AND (confirmed_at, id) < ($1, $2) \
                 AND LOWER(id || ' ' || metadata) LIKE LOWER($3) ESCAPE '!' \
                 ORDER BY confirmed_at DESC, id DESC LIMIT $4",
                Client::select()
            ],
            confirmed_at,
            id,
            containing(text),
            limit
        ))
        .await
    }

    /// Removes a client and revokes all that it was granted.
    pub(crate) async fn remove_client(
        &self,
        id: &str,
        change: &super::Change,
    ) -> Result<(), StoreError> {
        let batch = vec![
            sql!("DELETE FROM clients WHERE id = $1", id).or(Unmet::Gone),
            sql!(
                "UPDATE grants SET revoked_at = $2 WHERE client_id = $1 AND revoked_at IS NULL",
                id,
                change.at()
            ),
            // A document's client comes back under the same id when it is next fetched.
            sql!(
                "UPDATE codes SET spent_at = $2 WHERE client_id = $1 AND spent_at IS NULL",
                id,
                change.at()
            ),
        ];
        self.apply(batch, change).await
    }
}
