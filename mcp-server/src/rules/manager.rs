//! Who may manage the server: the operator at its database, and its owner in a browser.

use super::{Actor, Core, Fault};

/// Proof of the right to manage every account. The pages and the commands call the same rules with it.
#[derive(Clone, Copy)]
pub(crate) struct Manager<'a>(Option<&'a Actor>);

impl<'a> Manager<'a> {
    /// Whoever runs a command on the database, or the program that embeds the server.
    pub(crate) const OPERATOR: Self = Self(None);

    /// To anyone but the owner, what a manager sees does not exist.
    pub(crate) fn owner(actor: &'a Actor) -> Result<Self, Fault> {
        if actor.account.user.is_owner {
            Ok(Self(Some(actor)))
        } else {
            Err(Fault::NotFound("page"))
        }
    }

    pub(super) fn actor(self) -> Option<&'a Actor> {
        self.0
    }

    /// For a change that lets someone in, puts them out, or takes the records away.
    pub(super) fn require_fresh(self, core: &Core) -> Result<(), Fault> {
        self.0.map_or(Ok(()), |owner| owner.require_fresh(core))
    }

    /// Like [`require_fresh`](Self::require_fresh), for a change to how `user_id` gets in. On the
    /// owner's own account it could lock them out, or go round their password and second factor.
    pub(super) fn may_change_access_of(self, core: &Core, user_id: &str) -> Result<(), Fault> {
        if self.0.is_some_and(|owner| owner.id() == user_id) {
            return Err(Fault::Forbidden(
                "only the operator's command does that to the owner's account",
            ));
        }
        self.require_fresh(core)
    }
}
