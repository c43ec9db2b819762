//! Accounts: how they come to exist, change their password, and end.

use secrecy::SecretString;

use super::passwords::{self, Attempt};
use super::{Actor, Core, Fault, audit};
use crate::store::{Account, Identity, StoreError, Unmet, User};
use crate::{crypto, text};

/// The one user of a server that runs with `--no-auth`.
pub(crate) const LOCAL_USER: &str = "oss";

pub(super) fn blank(core: &Core, name: &str) -> Result<User, Fault> {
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
pub(super) async fn insert(
    core: &Core,
    user: &User,
    identity: Option<&Identity>,
) -> Result<bool, Fault> {
    let entry = audit::entry(core, "user_created", &user.id)?.about(Some(&user.id));
    match core.store.add_user(user, identity, &entry).await {
        Err(StoreError::Unmet(Unmet::Taken)) => Ok(false),
        outcome => Ok(outcome.map(|()| true)?),
    }
}

/// Adds a user who does not own the server.
pub(crate) async fn add(core: &Core, email: &str, password: &SecretString) -> Result<User, Fault> {
    let user = with_password(core, email, password).await?;
    if insert(core, &user, None).await? { Ok(user) } else { Err(taken(&user.name)) }
}

fn taken(email: &str) -> Fault {
    Fault::Conflict(format!("{email} already has an account"))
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
        Err(taken(&user.name))
    }
}

pub(crate) async fn add_local_user(core: &Core) -> Result<(), Fault> {
    insert(core, &User { id: LOCAL_USER.to_owned(), ..blank(core, LOCAL_USER)? }, None)
        .await
        .map(drop)
}

const DISABLED: Fault = Fault::Dead("the account is disabled");

/// The local user, and all that it made, count for nothing when authentication is on.
pub(super) fn check_active(core: &Core, user: &User) -> Result<(), Fault> {
    if user.disabled_at.is_some() {
        return Err(DISABLED);
    }
    if user.id == LOCAL_USER && !core.config.no_auth {
        return Err(Fault::Dead("this was made under --no-auth, and authentication is now on"));
    }
    Ok(())
}

/// `account`, if it may act.
pub(super) fn active(core: &Core, account: Option<Account>) -> Result<Account, Fault> {
    let account = account.ok_or(DISABLED)?;
    check_active(core, &account.user)?;
    Ok(account)
}

/// The account `id` as it is now, if it may act.
pub(crate) async fn current(core: &Core, id: &str) -> Result<Account, Fault> {
    active(core, core.store.account(id).await?)
}

pub(crate) async fn by_email(core: &Core, email: &str) -> Result<Option<Account>, Fault> {
    Ok(core.store.account_by_email(email).await?)
}

pub(crate) async fn has_owner(core: &Core) -> Result<bool, Fault> {
    Ok(core.store.has_owner().await?)
}

/// Changes the actor's password, and ends every login of theirs except `current_login`.
pub(crate) async fn change_password(
    core: &Core,
    actor: &Actor,
    current_login: &str,
    old: &SecretString,
    new: &SecretString,
) -> Result<User, Fault> {
    let email = actor.account.user.email.as_deref().unwrap_or_default();
    passwords::verify(
        core,
        Attempt { email, password: old, address: actor.address, device: Some(current_login) },
    )
    .await?;
    let hash = passwords::hash_new(core, new).await?;
    let entry = audit::entry(core, "password_changed", actor.id())?.by(actor);
    let set = core.store.set_password(actor.id(), &hash, current_login, &entry);
    match core.revocations.around(actor.id(), set).await {
        Ok(()) => Ok(User { password_hash: Some(hash), ..actor.account.user.clone() }),
        Err(StoreError::Unmet(_)) => Err(Fault::Forbidden("your sign-in has ended")),
        Err(error) => Err(error.into()),
    }
}

pub(crate) async fn disable(core: &Core, id: &str) -> Result<(), Fault> {
    let entry = audit::entry(core, "user_disabled", id)?.about(Some(id));
    Ok(core.revocations.around(id, core.store.disable_user(id, &entry)).await?)
}

pub(crate) async fn enable(core: &Core, id: &str) -> Result<(), Fault> {
    let entry = audit::entry(core, "user_enabled", id)?.about(Some(id));
    Ok(core.revocations.around(id, core.store.enable_user(id, &entry)).await?)
}

/// Gives an account an email that the operator or an identity provider vouches for.
pub(crate) async fn set_email(core: &Core, id: &str, email: &str) -> Result<(), Fault> {
    let email = text::email(email).map_err(Fault::Invalid)?;
    let entry = audit::entry(core, "email_confirmed", id)?.about(Some(id)).detail(&email);
    match core.revocations.around(id, core.store.set_email(id, &email, &entry)).await {
        Err(StoreError::Unmet(_)) => Err(taken(&email)),
        outcome => Ok(outcome?),
    }
}
