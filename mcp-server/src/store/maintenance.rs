//! Bookkeeping: shared counters, times of last use, and pruning.

use super::sql::{Decode, Record, Statement, damaged, list_after, record, sql};
use super::{Store, StoreError, Unmet};
use crate::clock::{DAY, MINUTE, Millis};

/// A client that never completed a sign-in is kept this long, and only the newest of them.
const UNCONFIRMED_CLIENT_TTL: Millis = 7 * DAY;
const UNCONFIRMED_CLIENTS: i64 = 20_000;
/// A spent code is remembered this long, so that its replay is recognised.
const CODE_MEMORY: Millis = DAY;
const KNOWN_ADDRESS_TTL: Millis = 90 * DAY;
/// Rows deleted in one commit, which other writes must wait for.
pub(super) const PRUNE_STEP: i64 = 500;

record! {
    /// A count that all nodes share until `ends_at`: a rate limit, or a value that works once.
    Counter in "counters" {
        name: String,
        used: i64,
        ends_at: Millis,
    }
}

impl Store {
    /// Adds `amount` to a counter, first starting a new window if the last has ended. Gives the
    /// new total and the window's end.
    pub(crate) async fn count(
        &self,
        name: &str,
        amount: i64,
        now: Millis,
        window: Millis,
    ) -> Result<(i64, Millis), StoreError> {
        let add = sql!(
            "INSERT INTO counters (name, used, ends_at) VALUES ($1, $2, $4) ON CONFLICT (name) DO UPDATE SET \
             used = CASE WHEN counters.ends_at <= $3 THEN $2 ELSE counters.used + $2 END, \
             ends_at = CASE WHEN counters.ends_at <= $3 THEN $4 ELSE counters.ends_at END \
             RETURNING used, ends_at",
            name,
            amount,
            now,
            now + window
        );
        Decode::decode(&mut self.commit(vec![add]).await?.pop().ok_or_else(damaged)?)
    }

    /// Takes one back.
    pub(crate) async fn uncount(&self, name: &str) -> Result<(), StoreError> {
        self.write(vec![sql!(
            "UPDATE counters SET used = used - 1 WHERE name = $1 AND used > 0",
            name
        )])
        .await
    }

    /// `Taken` if `name` has been used before. It is remembered until `ends_at`.
    pub(crate) async fn use_once(&self, name: String, ends_at: Millis) -> Result<(), StoreError> {
        self.write(vec![Counter { name, used: 1, ends_at }.insert().or(Unmet::Taken)]).await
    }

    /// Records that these keys and grants were used `at`, unless they have a use `since` then.
    pub(crate) async fn touch(
        &self,
        ids: &[&str],
        at: Millis,
        since: Millis,
    ) -> Result<(), StoreError> {
        let (keys, grants): (Vec<&str>, _) = ids.iter().partition(|id| id.starts_with("key_"));
        let of_keys = sql!(
            [
                "UPDATE keys SET last_used_at = $1 WHERE COALESCE(last_used_at, 0) < $2 AND id IN ({})",
                list_after(2)
            ],
            at,
            since
        );
        let of_grants = sql!(
            [
                "UPDATE grants SET last_used_at = $1 WHERE last_used_at < $2 AND id IN ({})",
                list_after(2)
            ],
            at,
            since
        );
        let mut batch = of_keys.for_all(&keys);
        batch.extend(of_grants.for_all(&grants));
        self.write(batch).await
    }

    /// Deletes what can no longer matter. `token_ttl` is the longest life of a signed token.
    pub(crate) async fn prune(
        &self,
        now: Millis,
        token_ttl: Millis,
        audit_retention: Millis,
    ) -> Result<(), StoreError> {
        self.write(vec![
            sql!("DELETE FROM invitations WHERE expires_at <= $1", now),
            sql!("DELETE FROM links WHERE expires_at <= $1", now),
            sql!("DELETE FROM upstream_sign_ins WHERE expires_at <= $1", now),
            sql!("DELETE FROM known_addresses WHERE seen_at < $1", now - KNOWN_ADDRESS_TTL),
            sql!(
                "DELETE FROM signing_keys WHERE EXISTS (SELECT 1 FROM signing_keys newer \
                 WHERE newer.generation > signing_keys.generation AND newer.active_from + signing_keys.signs_for < $1)",
                now - 5 * MINUTE
            ),
        ])
        .await?;
        self.delete_all(|| {
            sql!(
                "DELETE FROM counters WHERE ends_at < $1 AND name IN (SELECT name FROM counters \
                 WHERE ends_at < $1 LIMIT $2)",
                now - 5 * MINUTE,
                PRUNE_STEP
            )
        })
        .await?;
        self.delete_all(|| {
            sql!(
                "DELETE FROM codes WHERE hash IN (SELECT hash FROM codes WHERE expires_at < $1 LIMIT $2)",
                now - CODE_MEMORY,
                PRUNE_STEP
            )
        })
        .await?;
        self.delete_all(|| {
            sql!(
                "DELETE FROM device_requests WHERE hash IN \
                 (SELECT hash FROM device_requests WHERE expires_at < $1 LIMIT $2)",
                now - 5 * MINUTE,
                PRUNE_STEP
            )
        })
        .await?;
        self.delete_all(|| {
            sql!(
                "DELETE FROM audit WHERE id IN (SELECT id FROM audit WHERE at < $1 LIMIT $2)",
                now - audit_retention,
                PRUNE_STEP
            )
        })
        .await?;
        self.prune_grants(now - token_ttl - DAY).await
    }

    /// No index covers expiry, as every rotation would pay for it. The scan is therefore a read,
    /// which blocks nobody.
    async fn prune_grants(&self, ended_before: Millis) -> Result<(), StoreError> {
        let ended = sql!(
            "SELECT id FROM grants WHERE COALESCE(revoked_at, expires_at) < $1 LIMIT 100000",
            ended_before
        );
        for ids in self.all::<String>(ended).await?.chunks(PRUNE_STEP as usize) {
            self.write(ids.iter().map(|id| sql!("DELETE FROM grants WHERE id = $1", id)).collect())
                .await?;
        }
        Ok(())
    }

    /// Deletes clients that never completed a sign-in, if they are old or too many.
    pub(crate) async fn prune_clients(&self, now: Millis) -> Result<(), StoreError> {
        let surplus = sql!(
            "SELECT updated_at FROM clients WHERE confirmed_at IS NULL ORDER BY updated_at DESC LIMIT 1 OFFSET $1",
            UNCONFIRMED_CLIENTS
        );
        let until =
            self.one::<Millis>(surplus).await?.unwrap_or(0).max(now - UNCONFIRMED_CLIENT_TTL);
        self.delete_all(|| {
            sql!(
                "DELETE FROM clients WHERE confirmed_at IS NULL AND id IN \
                 (SELECT id FROM clients WHERE confirmed_at IS NULL AND updated_at <= $1 LIMIT $2)",
                until,
                PRUNE_STEP
            )
        })
        .await
    }

    pub(super) async fn delete_all(&self, step: impl Fn() -> Statement) -> Result<(), StoreError> {
        loop {
            match self.write(vec![step().or(Unmet::Gone)]).await {
                Ok(()) => {}
                Err(StoreError::Unmet(_)) => return Ok(()),
                Err(error) => return Err(error),
            }
        }
    }
}
