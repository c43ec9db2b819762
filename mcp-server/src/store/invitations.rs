//! Invitations, and what makes one stale.

use super::organizations::{hold, hold_membership};
use super::sql::{Record, Statement, record, sql};
use super::{Change, Member, Organization, Role, Store, StoreError, Unmet, User};
use crate::clock::Millis;

record! {
    Invitation in "invitations" {
        id: String,
        hash: Vec<u8>,
        organization_id: String,
        email: String,
        /// Whether an account made from this invitation has a trusted email.
        email_trusted: bool,
        role: Role,
        invited_by: String,
        expires_at: Millis,
    }
}

/// Withdraws the invitations to an organization that could undo a user's demotion or removal
/// there: those that they made, and those that were made for them.
pub(super) fn withdraw_around(organization_id: &str, user_id: &str) -> Statement {
    sql!(
        "DELETE FROM invitations WHERE organization_id = $1 \
         AND (invited_by = $2 OR email = (SELECT email FROM users WHERE id = $2))",
        organization_id,
        user_id
    )
}

pub(super) fn withdraw_made_by(user_id: &str) -> Statement {
    sql!("DELETE FROM invitations WHERE invited_by = $1", user_id)
}

/// For a user who gives up their email. An invitation to it from an organization that they are in
/// would no longer be known as theirs, and so would outlast their removal.
pub(super) fn withdraw_made_for_member(user_id: &str) -> Statement {
    sql!(
        "DELETE FROM invitations WHERE email = (SELECT email FROM users WHERE id = $1) \
         AND organization_id IN (SELECT organization_id FROM members WHERE user_id = $1)",
        user_id
    )
}

/// Only the server's owner vouches for an email by inviting it. Whoever has ceased to be the owner
/// vouches no longer.
pub(super) fn distrust_former_owners() -> Statement {
    sql!(
        "UPDATE invitations SET email_trusted = 0 WHERE email_trusted = 1 \
         AND invited_by NOT IN (SELECT id FROM users WHERE is_owner = 1)"
    )
}

impl Store {
    /// Replaces any earlier invitation to the same email. `Full` past `limit` open ones.
    pub(crate) async fn add_invitation(
        &self,
        new: &Invitation,
        limit: i64,
        change: &Change,
    ) -> Result<(), StoreError> {
        let id = &new.organization_id;
        let mut batch = Vec::from(hold_membership(id, &new.invited_by));
        batch.extend([
            sql!(
                "DELETE FROM invitations WHERE organization_id = $1 AND (email = $2 OR expires_at <= $3)",
                id,
                new.email,
                change.at()
            ),
            sql!(
                "SELECT 1 WHERE $2 > (SELECT COUNT(*) FROM invitations WHERE organization_id = $1)",
                id,
                limit
            ).or(Unmet::Full),
            new.insert().or(Unmet::Taken),
        ]);
        batch.extend(new.email_trusted.then(distrust_former_owners));
        self.apply(batch, change).await
    }

    pub(crate) async fn invitations(
        &self,
        id: &str,
        now: Millis,
    ) -> Result<Vec<Invitation>, StoreError> {
        self.all(sql!(
            [
                "{} WHERE organization_id = $1 AND expires_at > $2 ORDER BY email",
                Invitation::select()
            ],
            id,
            now
        ))
        .await
    }

    pub(crate) async fn invitation(
        &self,
        hash: &[u8],
        now: Millis,
    ) -> Result<Option<(Invitation, Organization)>, StoreError> {
        self.one(sql!(
            [
                "SELECT {}, {} FROM invitations JOIN organizations ON organizations.id = organization_id \
                 WHERE hash = $1 AND expires_at > $2",
                Invitation::columns(),
                Organization::columns()
            ],
            hash,
            now
        ))
        .await
    }

    pub(crate) async fn remove_invitation(
        &self,
        id: &str,
        invitation_id: &str,
        change: &Change,
    ) -> Result<(), StoreError> {
        let remove = sql!(
            "DELETE FROM invitations WHERE organization_id = $1 AND id = $2",
            id,
            invitation_id
        );
        self.apply(vec![remove.or(Unmet::Gone)], change).await
    }

    /// Uses up an invitation, creating `newcomer` if given. `Gone` if it is no longer as it was
    /// read, and `Taken` if the newcomer's email has an account.
    pub(crate) async fn accept_invitation(
        &self,
        invitation: &Invitation,
        newcomer: Option<&User>,
        member: &Member,
        change: &Change,
    ) -> Result<(), StoreError> {
        let spend = sql!(
            "DELETE FROM invitations WHERE id = $1 AND email_trusted = $2",
            invitation.id,
            invitation.email_trusted
        );
        let mut batch = vec![hold(&member.organization_id), spend.or(Unmet::Gone)];
        batch.extend(newcomer.map(|user| user.insert().or(Unmet::Taken)));
        batch.push(member.insert());
        self.apply(batch, change).await
    }
}
