//! The rows of many keys and grants, read together. That takes a twelfth of the time that
//! PostgreSQL needs for them one by one.

use super::{Core, Fault, grants};
use crate::store::{Account, Grant, KeyStanding};

pub(crate) enum Row<'a> {
    Key { hash: &'a [u8] },
    Grant { id: &'a str },
}

/// What it does not hold is read when it is asked for.
#[derive(Default)]
pub(crate) struct Fetched {
    keys: Vec<KeyStanding>,
    grants: Vec<(Grant, Option<Account>)>,
}

impl Fetched {
    pub(crate) async fn read(core: &Core, rows: Vec<Row<'_>>) -> Result<Self, Fault> {
        let (mut hashes, mut ids) = (Vec::new(), Vec::new());
        for row in rows {
            match row {
                Row::Key { hash } => hashes.push(hash),
                Row::Grant { id } => ids.push(id),
            }
        }
        Ok(Self {
            keys: core.store.key_standings(&hashes).await?,
            grants: core.store.grants_by_id(&ids).await?,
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
            None => grants::find(core, id).await,
        }
    }
}
