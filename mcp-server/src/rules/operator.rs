//! What only the operator's commands do to accounts and to the installation.

use secrecy::SecretString;

use super::{Core, Fault, accounts, audit, passwords};
use crate::store::{Account, User};
use crate::text;

pub(crate) async fn find(core: &Core, email_or_id: &str) -> Result<Account, Fault> {
    let found = match text::email(email_or_id) {
        Ok(email) => core.store.account_by_email(&email).await?,
        Err(_) => core.store.account(email_or_id.trim()).await?,
    };
    found.ok_or(Fault::NotFound("user"))
}

/// The first user that the operator adds owns the server.
pub(crate) async fn add(core: &Core, email: &str, password: &SecretString) -> Result<User, Fault> {
    match accounts::add_owner(core, email, password).await? {
        Some(owner) => Ok(owner),
        None => accounts::add(core, email, password).await,
    }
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

pub(crate) async fn make_owner(core: &Core, id: &str) -> Result<(), Fault> {
    Ok(core.store.set_owner(id, &audit::entry(core, "owner_changed", id)?.about(Some(id))).await?)
}

pub(crate) async fn forget_secret_key(core: &Core) -> Result<(), Fault> {
    Ok(core.store.forget_secret_key(&audit::entry(core, "secret_key_reset", "")?).await?)
}
