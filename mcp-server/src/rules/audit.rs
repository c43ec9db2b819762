//! What is worth recording. The store writes each entry together with the change itself.

use std::net::IpAddr;
use std::sync::atomic::{AtomicU32, Ordering};

use super::{Actor, Core, Fault, organizations};
use crate::crypto;
use crate::store::AuditEntry;

const SHOWN: i64 = 100;

/// An entry about `target`. `event` is one of the names listed in `docs/teams.md`.
pub(super) fn entry(core: &Core, event: &'static str, target: &str) -> Result<AuditEntry, Fault> {
    // Ids sort by time and then by order on this node, which also keeps their index compact.
    static SEQUENCE: AtomicU32 = AtomicU32::new(0);
    let (at, sequence) = (core.now(), SEQUENCE.fetch_add(1, Ordering::Relaxed));
    Ok(AuditEntry {
        id: format!("evt_{at:012x}{sequence:08x}{}", hex::encode(crypto::random::<6>()?)),
        at,
        event: event.to_owned(),
        user_id: None,
        organization_id: None,
        target: target.to_owned(),
        detail: String::new(),
        address: None,
    })
}

/// The latest events that concern the actor.
pub(crate) async fn of_person(core: &Core, actor: &Actor) -> Result<Vec<AuditEntry>, Fault> {
    Ok(core.store.audit_of_user(actor.id(), SHOWN).await?)
}

/// The latest events of an organization, for its admins.
pub(crate) async fn of_organization(
    core: &Core,
    actor: &Actor,
    named: &str,
) -> Result<Vec<AuditEntry>, Fault> {
    Ok(core.store.audit_of_organization(&organizations::as_admin(actor, named)?.id, SHOWN).await?)
}

impl AuditEntry {
    pub(super) fn by(self, actor: &Actor) -> Self {
        self.about(Some(actor.id())).at_address(actor.address)
    }

    pub(super) fn about(self, user_id: Option<&str>) -> Self {
        Self { user_id: user_id.map(str::to_owned), ..self }
    }

    pub(super) fn at_address(self, address: Option<IpAddr>) -> Self {
        Self { address: address.map(|address| address.to_string()), ..self }
    }

    pub(super) fn within(self, organization_id: Option<&str>) -> Self {
        Self { organization_id: organization_id.map(str::to_owned), ..self }
    }

    pub(super) fn detail(self, detail: impl Into<String>) -> Self {
        Self { detail: detail.into(), ..self }
    }
}
