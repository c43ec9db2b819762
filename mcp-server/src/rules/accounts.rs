//! Accounts: how they come to exist, change their password, and end.

use secrecy::SecretString;

use super::passwords::{self, Attempt};
use super::{Actor, Core, Fault, audit};
use crate::store::{Account, Identity, StoreError, Unmet, User};
use crate::{crypto, text};

/// The one user of a server that runs with `--no-auth`.
pub(crate) const LOCAL_USER: &str = "oss";

fn blank(core: &Core, name: &str) -> Result<User, Fault> {
    Ok(User {
        id: crypto::new_id("usr")?,
        email: None,
        email_trusted: false,
        name: text::tame(name, 254),
        password_hash: None,
        external_id: None,
        is_owner: false,
        created_at: core.now(),
        disabled_at: None,
    })
}

/// A user who is not yet stored.
pub(super) async fn with_password(
    core: &Core,
    email: &str,
    password: &SecretString,
) -> Result<User, Fault> {
    let email = text::email(email).map_err(Fault::Invalid)?;
    let password_hash = Some(passwords::hash_new(core, password).await?);
    Ok(User {
        email: Some(email.clone()),
        email_trusted: true,
        password_hash,
        ..blank(core, &email)?
    })
}

/// False if the email or the identity is taken, or if `user` would be a second owner.
async fn insert(core: &Core, user: &User, identity: Option<&Identity>) -> Result<bool, Fault> {
    let entry = audit::entry(core, "user_created", &user.id)?.about(Some(&user.id));
    match core.store.add_user(user, identity, &entry).await {
        Err(StoreError::Unmet(Unmet::Taken)) => Ok(false),
        outcome => Ok(outcome.map(|()| true)?),
    }
}

/// Adds a user for the operator. The first one owns the server.
pub(crate) async fn add(core: &Core, email: &str, password: &SecretString) -> Result<User, Fault> {
    let user = with_password(core, email, password).await?;
    for is_owner in [true, false] {
        let user = User { is_owner, ..user.clone() };
        if insert(core, &user, None).await? {
            return Ok(user);
        }
    }
    Err(Fault::Conflict(format!("{} already has an account", user.name)))
}

/// Creates the server's owner, unless it has one.
pub(crate) async fn add_owner(
    core: &Core,
    email: &str,
    password: &SecretString,
) -> Result<Option<User>, Fault> {
    if core.store.has_owner().await? {
        return Ok(None);
    }
    let user = User { is_owner: true, ..with_password(core, email, password).await? };
    if insert(core, &user, None).await? {
        Ok(Some(user))
    } else if core.store.has_owner().await? {
        Ok(None)
    } else {
        Err(Fault::Conflict(format!(
            "{} already has an account: use another email for the owner",
            user.name
        )))
    }
}

pub(crate) async fn add_local_user(core: &Core) -> Result<(), Fault> {
    insert(core, &User { id: LOCAL_USER.to_owned(), ..blank(core, LOCAL_USER)? }, None)
        .await
        .map(drop)
}

/// `account`, if it may act. The local user and all that it minted end when authentication is on.
pub(crate) fn active(core: &Core, account: Option<Account>) -> Result<Account, Fault> {
    let usable =
        |user: &User| user.disabled_at.is_none() && (user.id != LOCAL_USER || core.config.no_auth);
    account.filter(|account| usable(&account.user)).ok_or(Fault::Dead("the account is disabled"))
}

/// Changes the actor's password, and ends every login of theirs except `current_login`.
pub(crate) async fn change_password(
    core: &Core,
    actor: &Actor,
    current_login: &str,
    old: &SecretString,
    new: &SecretString,
) -> Result<(), Fault> {
    let email = actor.account.user.email.as_deref().unwrap_or_default();
    passwords::verify(
        core,
        Attempt { email, password: old, address: actor.address, device: Some(current_login) },
    )
    .await?;
    let hash = passwords::hash_new(core, new).await?;
    let entry = audit::entry(core, "password_changed", actor.id())?.by(actor);
    Ok(core
        .revocations
        .around(actor.id(), core.store.set_password(actor.id(), &hash, current_login, &entry))
        .await?)
}

pub(crate) async fn disable(core: &Core, id: &str) -> Result<(), Fault> {
    let entry = audit::entry(core, "user_disabled", id)?.about(Some(id));
    Ok(core.revocations.around(id, core.store.disable_user(id, &entry)).await?)
}

/// What only the operator's commands do.
#[cfg(feature = "cli")]
pub(crate) mod operator {
    use super::{Account, Core, Fault, SecretString, audit, passwords, text};

    pub(crate) async fn find(core: &Core, email_or_id: &str) -> Result<Account, Fault> {
        let found = match text::email(email_or_id) {
            Ok(email) => core.store.account_by_email(&email).await?,
            Err(_) => core.store.account(email_or_id.trim()).await?,
        };
        found.ok_or(Fault::NotFound("user"))
    }

    pub(crate) async fn reset_password(
        core: &Core,
        id: &str,
        password: &SecretString,
    ) -> Result<(), Fault> {
        let hash = passwords::hash_new(core, password).await?;
        let entry = audit::entry(core, "password_reset", id)?.about(Some(id));
        Ok(core.store.set_password(id, &hash, "", &entry).await?)
    }

    pub(crate) async fn enable(core: &Core, id: &str) -> Result<(), Fault> {
        Ok(core
            .store
            .enable_user(id, &audit::entry(core, "user_enabled", id)?.about(Some(id)))
            .await?)
    }

    pub(crate) async fn confirm_email(core: &Core, id: &str) -> Result<(), Fault> {
        Ok(core
            .store
            .trust_email(id, &audit::entry(core, "email_confirmed", id)?.about(Some(id)))
            .await?)
    }
}

/// Someone whom another system has identified.
pub(crate) struct Outsider<'a> {
    pub(crate) issuer: &'a str,
    pub(crate) subject: &'a str,
    pub(crate) name: Option<&'a str>,
    /// Only an address that the issuer has verified.
    pub(crate) verified_email: Option<&'a str>,
    /// Whether the operator's own services know this person by `subject`.
    pub(crate) shares_subject: bool,
}

/// The account of an outside identity, which is its issuer and subject. On first sight it is linked
/// to the account with the same verified email, or else gets a new one.
pub(crate) async fn for_outsider(core: &Core, outsider: &Outsider<'_>) -> Result<Account, Fault> {
    let Outsider { issuer, subject, .. } = *outsider;
    if subject.is_empty() || subject.len() > 255 || subject.contains(char::is_control) {
        return Err(Fault::Dead("the identity has no usable subject"));
    }
    if let Some(account) = core.store.account_by_identity(issuer, subject).await? {
        return active(core, Some(account));
    }
    let email = outsider.verified_email.and_then(|email| text::email(email).ok());
    let identity = |user: &User| Identity {
        issuer: issuer.to_owned(),
        subject: subject.to_owned(),
        user_id: user.id.clone(),
    };
    let external_id = outsider.shares_subject.then_some(subject);
    let holder = match &email {
        Some(email) => core.store.account_by_email(email).await?,
        None => None,
    };
    match holder {
        // Whoever made an account with an unproven email must not receive its true owner's sign-in.
        Some(holder) if !holder.user.email_trusted => {}
        Some(Account { user, .. }) => {
            let entry = audit::entry(core, "identity_linked", &user.id)?
                .about(Some(&user.id))
                .detail(issuer);
            match core.store.link_identity(&identity(&user), external_id, &entry).await {
                Ok(()) | Err(StoreError::Unmet(Unmet::Taken)) => {
                    core.revocations.announce(&user.id)
                }
                Err(error) => return Err(error.into()),
            }
        }
        None => {
            let user = User {
                email_trusted: email.is_some(),
                external_id: external_id.map(str::to_owned),
                email: email.clone(),
                ..blank(core, email.as_deref().or(outsider.name).unwrap_or(subject))?
            };
            insert(core, &user, Some(&identity(&user))).await?;
        }
    }
    // Read again: a parallel request may have made the link first.
    match core.store.account_by_identity(issuer, subject).await? {
        Some(account) => active(core, Some(account)),
        None => {
            Err(Fault::Forbidden("this email belongs to another account here: ask the operator"))
        }
    }
}

/// Records that an identity provider vouched for someone whom we turned away.
pub(crate) async fn record_refused_outsider(
    core: &Core,
    email: Option<&str>,
    why: &Fault,
    address: Option<std::net::IpAddr>,
) -> Result<(), Fault> {
    let entry =
        audit::entry(core, "sign_in_failed", email.unwrap_or_default())?.at_address(address);
    Ok(core.store.record(&entry.detail(why.to_string())).await?)
}
