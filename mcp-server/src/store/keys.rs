//! User, agent and organization keys.

use super::holds::hold_user;
use super::sql::{Record, Statement, list_after, record, sql, words};
use super::users::{REST_OF_ACCOUNT, account_columns};
use super::{Account, Change, Organization, Store, StoreError, Unmet};
use crate::clock::Millis;

words! {
    KeyKind {
        User = "user",
        Agent = "agent",
        Organization = "organization",
    }
}

words! {
    KeyScope {
        Read = "read",
        ReadWrite = "read-write",
    }
}

record! {
    Key in "keys" {
        id: String,
        hash: Vec<u8>,
        kind: KeyKind,
        /// The collection that this key is listed and counted in: see [`KeyHolder`].
        holder: String,
        name: String,
        description: String,
        key_prefix: String,
        /// Who minted it. Unless it is a service account's, it lives only as long as their access.
        user_id: String,
        agent_id: Option<String>,
        organization_id: Option<String>,
        service_account_id: Option<String>,
        scope: Option<KeyScope>,
        rate_limit: Option<i64>,
        created_at: Millis,
        expires_at: Option<Millis>,
        last_used_at: Option<Millis>,
        revoked_at: Option<Millis>,
        /// OAuth scopes, with spaces between. A key that has them is for MCP alone.
        mcp_scopes: Option<String>,
    }
}

/// Names one collection of keys.
pub(crate) struct KeyHolder(pub(crate) String);

impl KeyHolder {
    /// The keys of a user or an organization.
    pub(crate) fn of(id: &str) -> Self {
        Self(id.to_owned())
    }

    /// An agent's keys are bound to its owner too: a new owner starts with none.
    pub(crate) fn of_agent(agent_id: &str, owner_id: &str) -> Self {
        Self(format!("{owner_id}/{agent_id}"))
    }
}

/// A key, with everything that decides whether it still works.
#[derive(Clone)]
pub(crate) struct KeyStanding {
    pub(crate) key: Key,
    pub(crate) organization: Option<Organization>,
    pub(crate) minter: Account,
}

fn standing_sql() -> String {
    format!(
        "SELECT {}, own.id, own.slug, own.name, own.created_at, {} FROM keys \
         LEFT JOIN organizations own ON own.id = keys.organization_id \
         JOIN users ON users.id = keys.user_id {REST_OF_ACCOUNT}",
        Key::columns(),
        account_columns()
    )
}

impl Store {
    /// `Full` if the holder has `limit` active keys. `Gone` if the minter, their membership or the
    /// service account is.
    pub(crate) async fn add_key(
        &self,
        key: &Key,
        limit: i64,
        change: &Change,
    ) -> Result<(), StoreError> {
        let mut batch = vec![hold_user(&key.user_id)];
        if let Some(organization_id) = &key.organization_id {
            batch.extend(super::holds::hold_membership(organization_id, &key.user_id));
        }
        if key.service_account_id.is_some() {
            let exists = sql!(
                "SELECT 1 FROM service_accounts WHERE id = $1 AND organization_id = $2 AND deleted_at IS NULL",
                key.service_account_id,
                key.organization_id
            );
            batch.push(exists.or(Unmet::Gone));
        }
        let room = sql!(
            "SELECT 1 WHERE $3 > (SELECT COUNT(*) FROM keys \
             WHERE holder = $1 AND revoked_at IS NULL AND (expires_at IS NULL OR expires_at > $2))",
            key.holder,
            key.created_at,
            limit
        );
        batch.extend([room.or(Unmet::Full), key.insert().or(Unmet::Taken)]);
        self.apply(batch, change).await
    }

    pub(crate) async fn key_standing(
        &self,
        hash: &[u8],
    ) -> Result<Option<KeyStanding>, StoreError> {
        let query = sql!(["{} WHERE keys.hash = $1", standing_sql()], hash);
        Ok(self.find_standings(query).await?.pop())
    }

    /// In no order, and without those that are unknown.
    pub(crate) async fn key_standings(
        &self,
        hashes: &[&[u8]],
    ) -> Result<Vec<KeyStanding>, StoreError> {
        let query = sql!(["{} WHERE keys.hash IN ({})", standing_sql(), list_after(0)]);
        let mut found = Vec::new();
        for query in query.for_all(hashes) {
            found.extend(self.find_standings(query).await?);
        }
        Ok(found)
    }

    async fn find_standings(&self, query: Statement) -> Result<Vec<KeyStanding>, StoreError> {
        let found = self.with_accounts(query).await?.into_iter();
        let standings = found.filter_map(|((key, organization), minter)| {
            Some(KeyStanding { key, organization, minter: minter? })
        });
        Ok(standings.collect())
    }

    /// Every active key, and the newest of the others, up to `limit` in all. Oldest first.
    pub(crate) async fn keys(
        &self,
        holder: &KeyHolder,
        now: Millis,
        limit: i64,
    ) -> Result<Vec<Key>, StoreError> {
        let query = sql!(
            [
                "{} WHERE holder = $1 \
                 ORDER BY (revoked_at IS NULL AND (expires_at IS NULL OR expires_at > $2)) DESC, created_at DESC LIMIT $3",
                Key::select()
            ],
            holder.0,
            now,
            limit
        );
        let mut keys: Vec<Key> = self.all(query).await?;
        keys.sort_by(|a, b| (a.created_at, &a.id).cmp(&(b.created_at, &b.id)));
        Ok(keys)
    }

    pub(crate) async fn key(
        &self,
        holder: &KeyHolder,
        id: &str,
    ) -> Result<Option<Key>, StoreError> {
        self.one(sql!(["{} WHERE id = $1 AND holder = $2", Key::select()], id, holder.0)).await
    }

    /// The active keys that a user has minted, of every kind. Newest first.
    pub(crate) async fn keys_minted_by(
        &self,
        user_id: &str,
        now: Millis,
    ) -> Result<Vec<Key>, StoreError> {
        self.all(sql!(
            [
                "{} WHERE user_id = $1 AND revoked_at IS NULL AND (expires_at IS NULL OR expires_at > $2) \
                 ORDER BY created_at DESC, id LIMIT 1000",
                Key::select()
            ],
            user_id,
            now
        ))
        .await
    }

    pub(crate) async fn key_minted_by(
        &self,
        user_id: &str,
        id: &str,
    ) -> Result<Option<Key>, StoreError> {
        self.one(sql!(["{} WHERE id = $1 AND user_id = $2", Key::select()], id, user_id)).await
    }

    /// `Gone` if it is revoked already.
    pub(crate) async fn revoke_key(&self, id: &str, change: &Change) -> Result<(), StoreError> {
        let revoke = sql!(
            "UPDATE keys SET revoked_at = $2 WHERE id = $1 AND revoked_at IS NULL",
            id,
            change.at()
        );
        self.apply(vec![revoke.or(Unmet::Gone)], change).await
    }
}
