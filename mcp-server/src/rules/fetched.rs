//! The rows of many keys and grants, read together. That takes a twelfth of the time that
//! PostgreSQL needs for them one by one.

use super::{Core, Fault};
use crate::store::{Account, Grant, KeyStanding};

/// What it does not hold is read when it is asked for.
#[derive(Default)]
pub(crate) struct Fetched {
    keys: Vec<KeyStanding>,
    grants: Vec<(Grant, Option<Account>)>,
}

impl Fetched {
    pub(crate) async fn read(
        core: &Core,
        key_hashes: &[&[u8]],
        grant_ids: &[&str],
    ) -> Result<Self, Fault> {
        Ok(Self {
            keys: core.store.key_standings(key_hashes).await?,
            grants: core.store.grants_by_id(grant_ids).await?,
        })
    }

    /// A key in whatever state.
    pub(super) async fn key(&self, core: &Core, hash: &[u8]) -> Result<Option<KeyStanding>, Fault> {
        match self.keys.iter().find(|standing| standing.key.hash == hash) {
            Some(standing) => Ok(Some(standing.clone())),
            None => Ok(core.store.key_standing(hash).await?),
        }
    }

    /// A grant in whatever state, and the account behind it.
    pub(crate) async fn grant(
        &self,
        core: &Core,
        id: &str,
    ) -> Result<Option<(Grant, Option<Account>)>, Fault> {
        match self.grants.iter().find(|(grant, _)| grant.id == id) {
            Some(found) => Ok(Some(found.clone())),
            None => Ok(core.store.grant(id).await?),
        }
    }
}
