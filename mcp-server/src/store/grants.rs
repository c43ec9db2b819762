//! Grants: logins, browser sessions, and what people and operators allow OAuth clients.

use super::holds::{hold_as_read, hold_membership, hold_user};
use super::sql::{Record, Statement, list_after, record, sql, words};
use super::users::{REST_OF_ACCOUNT, account_columns};
use super::{Account, Change, Store, StoreError, Unmet, User};
use crate::clock::Millis;

words! {
    GrantKind {
        /// A user JWT and its refresh token.
        Login = "login",
        /// The cookie of the pages.
        Browser = "browser",
        /// A person's consent to an OAuth client.
        Consent = "consent",
        /// One access token with no refresh token, for client credentials or an assertion.
        Client = "client",
    }
}

record! {
    Grant in "grants" {
        id: String,
        kind: GrantKind,
        user_id: Option<String>,
        /// The client's name, or the user agent of a login.
        label: String,
        client_id: Option<String>,
        /// The client authenticated when this began, and so must each time it refreshes.
        confidential: bool,
        agent_id: Option<String>,
        organization_id: Option<String>,
        resource: String,
        scope: String,
        /// Refresh tokens are derived from this, the generation and the secret key.
        salt: Vec<u8>,
        generation: i64,
        /// When the latest generations were retired, in a bounded encoding.
        retirements: Vec<u8>,
        created_at: Millis,
        last_used_at: Millis,
        expires_at: Millis,
        revoked_at: Option<Millis>,
        /// The generation that the last rotation made, until one of its access tokens is first used.
        unused_generation: Option<i64>,
        /// The key whose proof must come with its refresh token.
        key_thumbprint: Option<String>,
        /// What in the configuration let its assertion in.
        warrant: Option<String>,
    }
}

impl Grant {
    /// Whether it is a connected app of its user's, and not a login.
    pub(crate) fn is_app(&self) -> bool {
        self.client_id.is_some()
    }

    /// A workload has no account, and its `client_id` is that of no registered client.
    pub(crate) fn is_workloads(&self) -> bool {
        self.warrant.is_some() && self.user_id.is_none()
    }

    /// Fails the batch that creates it if its user, their membership or its client is gone.
    pub(super) fn holds(&self) -> Vec<Statement> {
        let mut holds = Vec::from_iter(self.user_id.as_deref().map(hold_user));
        if let (Some(organization_id), Some(user_id)) = (&self.organization_id, &self.user_id) {
            holds.extend(hold_membership(organization_id, user_id));
        }
        if self.client_id.is_some() && !self.is_workloads() {
            holds.push(super::clients::confirm(self.client_id.as_deref(), self.created_at));
        }
        holds
    }
}

fn with_account_sql() -> String {
    format!(
        "SELECT {}, {} FROM grants LEFT JOIN users ON users.id = grants.user_id {REST_OF_ACCOUNT}",
        Grant::columns(),
        account_columns()
    )
}

impl Store {
    /// `Gone` if `user` was disabled, or changed their password or second factor, since they were
    /// read, so that a sign-in in flight cannot outlive that.
    pub(crate) async fn add_login(
        &self,
        grant: &Grant,
        user: &User,
        address: Option<&str>,
        change: &Change,
    ) -> Result<(), StoreError> {
        let mut batch = Vec::from(hold_as_read(
            &user.id,
            user.password_hash.as_deref(),
            user.second_factor_id.as_deref(),
        ));
        batch.push(grant.insert().or(Unmet::Taken));
        batch.extend(address.map(|address| {
            sql!(
                "INSERT INTO known_addresses (user_id, address, seen_at) VALUES ($1, $2, $3) \
                 ON CONFLICT (user_id, address) DO UPDATE SET seen_at = $3",
                user.id,
                address,
                change.at()
            )
        }));
        self.apply(batch, change).await
    }

    /// `Gone` if its user, their membership or its client is.
    pub(crate) async fn add_client_grant(
        &self,
        grant: &Grant,
        change: &Change,
    ) -> Result<(), StoreError> {
        let mut batch = grant.holds();
        batch.push(grant.insert().or(Unmet::Taken));
        self.apply(batch, change).await
    }

    pub(crate) async fn grant(
        &self,
        id: &str,
    ) -> Result<Option<(Grant, Option<Account>)>, StoreError> {
        let query = sql!(["{} WHERE grants.id = $1", with_account_sql()], id);
        Ok(self.with_accounts(query).await?.pop())
    }

    /// In no order, and without those that are unknown.
    pub(crate) async fn grants_by_id(
        &self,
        ids: &[&str],
    ) -> Result<Vec<(Grant, Option<Account>)>, StoreError> {
        let query = sql!(["{} WHERE grants.id IN ({})", with_account_sql(), list_after(0)]);
        let mut found = Vec::new();
        for query in query.for_all(ids) {
            found.extend(self.with_accounts(query).await?);
        }
        Ok(found)
    }

    /// A user's live grants, most recently used first.
    pub(crate) async fn grants(
        &self,
        user_id: &str,
        now: Millis,
    ) -> Result<Vec<Grant>, StoreError> {
        self.all(sql!(
            [
                "{} WHERE user_id = $1 AND revoked_at IS NULL AND expires_at > $2 \
                 ORDER BY last_used_at DESC LIMIT 1000",
                Grant::select()
            ],
            user_id,
            now
        ))
        .await
    }

    /// Whether any OAuth client has access now.
    pub(crate) async fn has_connected_client(&self, now: Millis) -> Result<bool, StoreError> {
        let query = sql!(
            "SELECT 1 FROM grants WHERE client_id IS NOT NULL AND revoked_at IS NULL \
             AND expires_at > $1 LIMIT 1",
            now
        );
        Ok(self.one::<i64>(query).await?.is_some())
    }

    /// Stores `rotated` if the grant is still live and at generation `from`. Otherwise `Gone`.
    pub(crate) async fn rotate_grant(&self, rotated: &Grant, from: i64) -> Result<(), StoreError> {
        let swap = sql!(
            "UPDATE grants SET generation = $3, retirements = $4, last_used_at = $5, expires_at = $6, \
             unused_generation = $7 WHERE id = $1 AND generation = $2 AND revoked_at IS NULL",
            rotated.id,
            from,
            rotated.generation,
            rotated.retirements,
            rotated.last_used_at,
            rotated.expires_at,
            rotated.unused_generation
        );
        self.write(vec![swap.or(Unmet::Gone)]).await
    }

    /// Notes, for each grant, that an access token of this generation has been used.
    pub(crate) async fn mark_used(&self, uses: &[(String, i64)]) -> Result<(), StoreError> {
        let mark = |(id, generation): &(String, i64)| {
            sql!(
                "UPDATE grants SET unused_generation = NULL WHERE id = $1 AND unused_generation <= $2",
                id,
                generation
            )
        };
        self.write(uses.iter().map(mark).collect()).await
    }

    /// Stores the times of `grant`, if it is live and its generation is still current and unused.
    /// Otherwise `Gone`.
    pub(crate) async fn restart_grace(
        &self,
        grant: &Grant,
        change: &Change,
    ) -> Result<(), StoreError> {
        let set = sql!(
            "UPDATE grants SET retirements = $3, last_used_at = $4, expires_at = $5 \
             WHERE id = $1 AND generation = $2 AND unused_generation = $2 AND revoked_at IS NULL",
            grant.id,
            grant.generation,
            grant.retirements,
            grant.last_used_at,
            grant.expires_at
        );
        self.apply(vec![set.or(Unmet::Gone)], change).await
    }

    /// `Gone` if it is revoked already.
    pub(crate) async fn revoke_grant(&self, id: &str, change: &Change) -> Result<(), StoreError> {
        let revoke = sql!(
            "UPDATE grants SET revoked_at = $2 WHERE id = $1 AND revoked_at IS NULL",
            id,
            change.at()
        );
        self.apply(vec![revoke.or(Unmet::Gone)], change).await
    }
}
