//! People.

use super::sql::{Decode, Record, Statement, containing, record, sql};
use super::{Change, Identity, Member, Organization, Store, StoreError, Unmet, endings};
use crate::clock::Millis;

record! {
    User in "users" {
        id: String,
        email: Option<String>,
        /// Whether the operator or an identity provider vouched for `email`. If not, it serves for
        /// signing in and nothing else.
        email_trusted: bool,
        /// What to call this person on a page.
        name: String,
        password_hash: Option<String>,
        /// Who this is to the embedding application or the outside JWT issuer.
        external_id: Option<String>,
        is_owner: bool,
        created_at: Millis,
        disabled_at: Option<Millis>,
        /// Whoever held an admin's invitation link took this account, and the operator has not handed
        /// it to anyone since by resetting its password.
        holder_unknown: bool,
        /// The authenticator whose code they must give to sign in.
        second_factor_id: Option<String>,
    }
}

#[cfg(feature = "cli")]
record! {
    /// An address from which a person has given the right password.
    KnownAddress in "known_addresses" {
        user_id: String,
        address: String,
        seen_at: Millis,
    }
}

/// A user with their memberships and identities: all that decides what they may reach.
#[derive(Clone, PartialEq)]
pub(crate) struct Account {
    pub(crate) user: User,
    pub(crate) memberships: Vec<(Member, Organization)>,
    pub(crate) identities: Vec<Identity>,
    /// The groups that count now, in order. Empty until the rules have found the account active.
    pub(crate) groups: Vec<String>,
}

impl Account {
    fn bare(user: User) -> Self {
        Self { user, memberships: Vec::new(), identities: Vec::new(), groups: Vec::new() }
    }
}

/// A password that replaces a user's present one.
pub(crate) struct NewPassword<'a> {
    pub(crate) user_id: &'a str,
    pub(crate) hash: &'a str,
    /// Whether the account changes hands, which leaves its earlier holder nothing.
    pub(crate) hands_over: bool,
    /// The id of the link that allows this, and is used up by it.
    pub(crate) by_link: Option<&'a str>,
}

type AccountRow = (Option<User>, ((Option<Member>, Option<Organization>), Option<Identity>));

pub(super) fn account_columns() -> String {
    [User::columns(), Member::columns(), Organization::columns(), Identity::columns()].join(", ")
}

/// Follows a `FROM` or `JOIN` that brings in `users`.
pub(super) const REST_OF_ACCOUNT: &str = "LEFT JOIN members ON members.user_id = users.id \
     LEFT JOIN organizations ON organizations.id = members.organization_id \
     LEFT JOIN identities ON identities.user_id = users.id";

impl Store {
    pub(crate) async fn members(
        &self,
        organization_id: &str,
    ) -> Result<Vec<(Member, User)>, StoreError> {
        self.all(sql!(
            [
                "SELECT {}, {} FROM members JOIN users ON users.id = user_id WHERE organization_id = $1 \
                 ORDER BY joined_at, users.name",
                Member::columns(),
                User::columns()
            ],
            organization_id
        ))
        .await
    }

    /// Runs a query that selects a `T` and then [`account_columns`], with a row for each pair of a
    /// membership and an identity. Gives each `T` once.
    pub(super) async fn with_accounts<T: Decode + PartialEq>(
        &self,
        query: Statement,
    ) -> Result<Vec<(T, Option<Account>)>, StoreError> {
        let mut found: Vec<(T, Option<Account>)> = Vec::new();
        for (item, row) in self.all::<(T, AccountRow)>(query).await? {
            let (user, ((member, organization), identity)) = row;
            let earlier = found.iter().position(|(other, account)| {
                *other == item && account.as_ref().map(|account| &account.user) == user.as_ref()
            });
            let place = earlier.unwrap_or(found.len());
            if earlier.is_none() {
                found.push((item, user.map(Account::bare)));
            }
            if let Some(account) = &mut found[place].1 {
                account.memberships.extend(member.zip(organization));
                account.identities.extend(identity);
            }
        }
        for account in found.iter_mut().filter_map(|(_, account)| account.as_mut()) {
            account.memberships.sort_by(|a, b| a.1.slug.cmp(&b.1.slug));
            account.memberships.dedup();
            account.identities.sort_by(|a, b| a.issuer.cmp(&b.issuer));
            account.identities.dedup();
        }
        Ok(found)
    }

    async fn find_account(&self, query: Statement) -> Result<Option<Account>, StoreError> {
        Ok(self.with_accounts::<i64>(query).await?.pop().and_then(|(_, account)| account))
    }

    pub(crate) async fn account(&self, id: &str) -> Result<Option<Account>, StoreError> {
        self.find_account(sql!(
            ["SELECT 1, {} FROM users {REST_OF_ACCOUNT} WHERE users.id = $1", account_columns()],
            id
        ))
        .await
    }

    pub(crate) async fn account_by_email(
        &self,
        email: &str,
    ) -> Result<Option<Account>, StoreError> {
        self.find_account(sql!(
            ["SELECT 1, {} FROM users {REST_OF_ACCOUNT} WHERE users.email = $1", account_columns()],
            email
        ))
        .await
    }

    pub(crate) async fn account_by_identity(
        &self,
        issuer: &str,
        subject: &str,
    ) -> Result<Option<Account>, StoreError> {
        self.find_account(sql!(
            [
                "SELECT 1, {} FROM identities known JOIN users ON users.id = known.user_id \
                 {REST_OF_ACCOUNT} WHERE known.issuer = $1 AND known.subject = $2",
                account_columns()
            ],
            issuer,
            subject
        ))
        .await
    }

    pub(crate) async fn has_owner(&self) -> Result<bool, StoreError> {
        Ok(self.one::<i64>(sql!("SELECT 1 FROM users WHERE is_owner = 1")).await?.is_some())
    }

    pub(crate) async fn has_password_account(&self) -> Result<bool, StoreError> {
        let query = sql!("SELECT 1 FROM users WHERE password_hash IS NOT NULL LIMIT 1");
        Ok(self.one::<i64>(query).await?.is_some())
    }

    #[cfg(feature = "cli")]
    pub(crate) async fn users(&self) -> Result<Vec<User>, StoreError> {
        self.all(sql!(["{} ORDER BY created_at, id", User::select()])).await
    }

    /// Up to `limit` users whose name has `text` or whose id is that, by name, after the one with this name and id.
    pub(crate) async fn users_like(
        &self,
        text: &str,
        (name, id): (&str, &str),
        limit: i64,
    ) -> Result<Vec<User>, StoreError> {
        self.all(sql!(
            [
                "{} WHERE (name, id) > ($1, $2) AND id <> 'oss' \
                 AND (LOWER(name) LIKE LOWER($3) ESCAPE '!' OR id = $4) ORDER BY name, id LIMIT $5",
                User::select()
            ],
            name,
            id,
            containing(text),
            text,
            limit
        ))
        .await
    }

    pub(crate) async fn count_users(&self) -> Result<i64, StoreError> {
        Ok(self.one(sql!("SELECT COUNT(*) FROM users WHERE id <> 'oss'")).await?.unwrap_or(0))
    }

    /// `Taken` if the email or the identity has an account, or if this would be a second owner.
    pub(crate) async fn add_user(
        &self,
        user: &User,
        identity: Option<&Identity>,
        change: &Change,
    ) -> Result<(), StoreError> {
        let rows = [Some(user.insert()), identity.map(Record::insert)];
        self.apply(rows.into_iter().flatten().map(|row| row.or(Unmet::Taken)).collect(), change)
            .await
    }

    /// Sets a password, and ends every login but the one that asks. `Gone` if its link is.
    pub(crate) async fn set_password(
        &self,
        new: NewPassword<'_>,
        change: &Change,
    ) -> Result<(), StoreError> {
        let (id, at) = (new.user_id, change.at());
        let set = sql!("UPDATE users SET password_hash = $2 WHERE id = $1", id, new.hash);
        let mut batch = vec![set.or(Unmet::Gone)];
        batch.extend(new.by_link.map(endings::link));
        batch.push(endings::reset_links(id));
        batch.extend(endings::logins(id, change.asking_credential(), at));
        if new.hands_over {
            batch.push(sql!("UPDATE users SET holder_unknown = 0 WHERE id = $1", id));
            batch.extend(endings::delegations(id, at));
            batch.push(endings::service_keys(id, at));
            batch.extend(endings::second_factor(id));
            batch.push(sql!("DELETE FROM known_addresses WHERE user_id = $1", id));
        }
        self.apply(batch, change).await
    }

    /// Disables a user and revokes all that acts as them. Keys of service accounts stay.
    pub(crate) async fn disable_user(&self, id: &str, change: &Change) -> Result<(), StoreError> {
        let at = change.at();
        let disable =
            sql!("UPDATE users SET disabled_at = COALESCE(disabled_at, $2) WHERE id = $1", id, at);
        let mut batch = vec![disable.or(Unmet::Gone), endings::reset_links(id)];
        batch.extend(endings::logins(id, None, at));
        batch.extend(endings::delegations(id, at));
        self.apply(batch, change).await
    }

    pub(crate) async fn enable_user(&self, id: &str, change: &Change) -> Result<(), StoreError> {
        self.apply(vec![sql!("UPDATE users SET disabled_at = NULL WHERE id = $1", id)], change)
            .await
    }

    /// Gives a user a trusted email. `Taken` if another has it.
    pub(crate) async fn set_email(
        &self,
        user: &User,
        email: &str,
        ends_delegations: bool,
        change: &Change,
    ) -> Result<(), StoreError> {
        let id = &user.id;
        let mut batch = Vec::new();
        if user.email.as_deref() != Some(email) {
            batch.push(endings::invitations_for_member(id));
        }
        let set = sql!(
            "UPDATE users SET email = $2, name = $2, email_trusted = 1 \
             WHERE id = $1 AND NOT EXISTS (SELECT 1 FROM users WHERE email = $2 AND id <> $1)",
            id,
            email
        );
        batch.extend([set.or(Unmet::Taken), endings::reset_links(id)]);
        if ends_delegations {
            batch.extend(endings::delegations(id, change.at()));
        }
        self.apply(batch, change).await
    }

    pub(crate) async fn set_owner(&self, id: &str, change: &Change) -> Result<(), StoreError> {
        let batch = vec![
            sql!("UPDATE users SET is_owner = 0 WHERE is_owner = 1 AND id <> $1", id),
            sql!("UPDATE users SET is_owner = 1 WHERE id = $1", id).or(Unmet::Gone),
            endings::former_owners_vouching(),
            endings::former_owners_links(),
        ];
        self.apply(batch, change).await
    }

    pub(crate) async fn is_known_address(
        &self,
        email: &str,
        address: &str,
    ) -> Result<bool, StoreError> {
        let query = sql!(
            "SELECT 1 FROM known_addresses JOIN users ON users.id = user_id WHERE email = $1 AND address = $2",
            email,
            address
        );
        Ok(self.one::<i64>(query).await?.is_some())
    }
}

#[cfg(test)]
impl Store {
    /// Makes every read of an account fail.
    pub(crate) async fn lose_users(&self) {
        self.write(vec![sql!("ALTER TABLE users RENAME TO unreachable")]).await.unwrap();
    }
}
