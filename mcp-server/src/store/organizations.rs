//! Organizations, their members, invitations and service accounts.

use super::sql::{Record, Statement, record, sql, words};
use super::{AuditEntry, Store, StoreError, Unmet, User};
use crate::clock::Millis;

words! {
    Role {
        Admin = "admin",
        Member = "member",
    }
}

record! {
    Organization in "organizations" {
        id: String,
        slug: String,
        name: String,
        created_at: Millis,
    }
}

record! {
    Member in "members" {
        user_id: String,
        organization_id: String,
        role: Role,
        joined_at: Millis,
    }
}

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

record! {
    ServiceAccount in "service_accounts" {
        id: String,
        organization_id: String,
        name: String,
        description: String,
        created_at: Millis,
        deleted_at: Option<Millis>,
    }
}

/// On PostgreSQL, makes batches about one organization take turns.
fn hold(id: &str) -> Statement {
    sql!("UPDATE organizations SET name = name WHERE id = $1", id).or(Unmet::Gone)
}

/// Fails the batch unless the user is a member, and stays one until it commits.
pub(super) fn hold_membership(id: &str, user_id: &str) -> [Statement; 2] {
    [
        hold(id),
        sql!("SELECT 1 FROM members WHERE organization_id = $1 AND user_id = $2", id, user_id)
            .or(Unmet::Gone),
    ]
}

/// Ends a batch that may have taken away an admin.
fn keep_an_admin(id: &str) -> Statement {
    sql!(
        "SELECT 1 FROM members JOIN users ON users.id = user_id \
         WHERE organization_id = $1 AND role = 'admin' AND disabled_at IS NULL LIMIT 1",
        id
    )
    .or(Unmet::LastAdmin)
}

fn withdraw_invitations(id: &str, user_id: &str) -> Statement {
    sql!("DELETE FROM invitations WHERE organization_id = $1 AND invited_by = $2", id, user_id)
}

impl Store {
    /// Like `change`, but `Gone` unless the person whom `entry` names is, at the commit, an active
    /// admin of the organization that it names. An entry that names nobody is the operator's.
    pub(super) async fn change_as_admin(
        &self,
        batch: Vec<Statement>,
        entry: &AuditEntry,
    ) -> Result<(), StoreError> {
        let still_admin = entry.user_id.as_ref().zip(entry.organization_id.as_ref()).map(|(user_id, id)| {
            let role = sql!(
                "SELECT 1 FROM members WHERE organization_id = $1 AND user_id = $2 AND role = 'admin'",
                id,
                user_id
            );
            [super::users::hold_user(user_id), hold(id), role.or(Unmet::Gone)]
        });
        self.change(still_admin.into_iter().flatten().chain(batch).collect(), entry).await
    }

    /// `Taken` if the slug is.
    pub(crate) async fn add_organization(
        &self,
        organization: &Organization,
        admin: &Member,
        entry: &AuditEntry,
    ) -> Result<(), StoreError> {
        self.change(vec![organization.insert().or(Unmet::Taken), admin.insert()], entry).await
    }

    #[cfg(feature = "cli")]
    pub(crate) async fn organization(
        &self,
        slug: &str,
    ) -> Result<Option<Organization>, StoreError> {
        self.one(sql!(["{} WHERE slug = $1", Organization::select()], slug)).await
    }

    /// Adds a member, or sets their role. For the operator, who can rescue an organization whose
    /// admins have all been disabled.
    #[cfg(feature = "cli")]
    pub(crate) async fn put_member(
        &self,
        member: &Member,
        entry: &AuditEntry,
    ) -> Result<(), StoreError> {
        let id = &member.organization_id;
        let role = sql!(
            "UPDATE members SET role = $3 WHERE organization_id = $1 AND user_id = $2",
            id,
            member.user_id,
            member.role
        );
        self.change(vec![hold(id), member.insert(), role, keep_an_admin(id)], entry).await
    }

    pub(crate) async fn members(&self, id: &str) -> Result<Vec<(Member, User)>, StoreError> {
        self.all(sql!(
            [
                "SELECT {}, {} FROM members JOIN users ON users.id = user_id WHERE organization_id = $1 \
                 ORDER BY joined_at, users.name",
                Member::columns(),
                User::columns()
            ],
            id
        ))
        .await
    }

    pub(crate) async fn set_role(
        &self,
        id: &str,
        user_id: &str,
        role: Role,
        entry: &AuditEntry,
    ) -> Result<(), StoreError> {
        let set = sql!(
            "UPDATE members SET role = $3 WHERE organization_id = $1 AND user_id = $2",
            id,
            user_id,
            role
        );
        let mut batch = vec![hold(id), set.or(Unmet::Gone), keep_an_admin(id)];
        batch.extend((role != Role::Admin).then(|| withdraw_invitations(id, user_id)));
        self.change_as_admin(batch, entry).await
    }

    /// Removes a member, and revokes the keys and grants that they had through the organization.
    pub(crate) async fn remove_member(
        &self,
        id: &str,
        user_id: &str,
        entry: &AuditEntry,
    ) -> Result<(), StoreError> {
        let batch = vec![
            hold(id),
            sql!("DELETE FROM members WHERE organization_id = $1 AND user_id = $2", id, user_id)
                .or(Unmet::Gone),
            keep_an_admin(id),
            withdraw_invitations(id, user_id),
            sql!(
                "UPDATE keys SET revoked_at = $3 \
                 WHERE user_id = $2 AND organization_id = $1 AND service_account_id IS NULL AND revoked_at IS NULL",
                id,
                user_id,
                entry.at
            ),
            sql!(
                "UPDATE grants SET revoked_at = $3 WHERE user_id = $2 AND organization_id = $1 \
                 AND revoked_at IS NULL",
                id,
                user_id,
                entry.at
            ),
        ];
        if entry.user_id.as_deref() == Some(user_id) {
            return self.change(batch, entry).await;
        }
        self.change_as_admin(batch, entry).await
    }

    /// Replaces any earlier invitation to the same email. `Full` past `limit` open ones.
    pub(crate) async fn add_invitation(
        &self,
        new: &Invitation,
        limit: i64,
        entry: &AuditEntry,
    ) -> Result<(), StoreError> {
        let id = &new.organization_id;
        let mut batch = Vec::from(hold_membership(id, &new.invited_by));
        batch.extend([
            sql!(
                "DELETE FROM invitations WHERE organization_id = $1 AND (email = $2 OR expires_at <= $3)",
                id,
                new.email,
                entry.at
            ),
            sql!(
                "SELECT 1 WHERE $2 > (SELECT COUNT(*) FROM invitations WHERE organization_id = $1)",
                id,
                limit
            ).or(Unmet::Full),
            new.insert().or(Unmet::Taken),
        ]);
        self.change_as_admin(batch, entry).await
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
        entry: &AuditEntry,
    ) -> Result<(), StoreError> {
        let remove = sql!(
            "DELETE FROM invitations WHERE organization_id = $1 AND id = $2",
            id,
            invitation_id
        );
        self.change_as_admin(vec![remove.or(Unmet::Gone)], entry).await
    }

    /// Uses up an invitation, creating `newcomer` if given. `Taken` if their email has an account.
    pub(crate) async fn accept_invitation(
        &self,
        invitation_id: &str,
        newcomer: Option<&User>,
        member: &Member,
        entry: &AuditEntry,
    ) -> Result<(), StoreError> {
        let spend = sql!("DELETE FROM invitations WHERE id = $1", invitation_id).or(Unmet::Gone);
        let mut batch = vec![hold(&member.organization_id), spend];
        batch.extend(newcomer.map(|user| user.insert().or(Unmet::Taken)));
        batch.push(member.insert());
        self.change(batch, entry).await
    }

    /// `Taken` if the name is. `Full` past `limit`.
    pub(crate) async fn add_service_account(
        &self,
        new: &ServiceAccount,
        limit: i64,
        entry: &AuditEntry,
    ) -> Result<(), StoreError> {
        let room = sql!(
            "SELECT 1 WHERE $2 > (SELECT COUNT(*) FROM service_accounts \
             WHERE organization_id = $1 AND deleted_at IS NULL)",
            new.organization_id,
            limit
        );
        self.change_as_admin(
            vec![hold(&new.organization_id), room.or(Unmet::Full), new.insert().or(Unmet::Taken)],
            entry,
        )
        .await
    }

    pub(crate) async fn service_accounts(
        &self,
        id: &str,
    ) -> Result<Vec<ServiceAccount>, StoreError> {
        self.all(sql!(
            [
                "{} WHERE organization_id = $1 AND deleted_at IS NULL ORDER BY created_at, name",
                ServiceAccount::select()
            ],
            id
        ))
        .await
    }

    /// Marks a service account deleted, and revokes its keys.
    pub(crate) async fn delete_service_account(
        &self,
        id: &str,
        account_id: &str,
        entry: &AuditEntry,
    ) -> Result<(), StoreError> {
        let delete = sql!(
            "UPDATE service_accounts SET deleted_at = $3 WHERE organization_id = $1 AND id = $2 \
             AND deleted_at IS NULL",
            id,
            account_id,
            entry.at
        );
        let revoke = sql!(
            "UPDATE keys SET revoked_at = $3 WHERE holder = $1 AND service_account_id = $2 AND revoked_at IS NULL",
            id,
            account_id,
            entry.at
        );
        self.change_as_admin(vec![hold(id), delete.or(Unmet::Gone), revoke], entry).await
    }
}
