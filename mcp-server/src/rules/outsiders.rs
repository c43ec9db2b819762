//! Accounts of people whom another system has identified.

use super::accounts::{active, blank, insert, set_email};
use super::{Core, Fault, audit};
use crate::store::{Account, Identity, StoreError, Unmet, User};
use crate::text;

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
pub(crate) async fn account(core: &Core, outsider: &Outsider<'_>) -> Result<Account, Fault> {
    let Outsider { issuer, subject, .. } = *outsider;
    if subject.is_empty() || subject.len() > 255 || subject.contains(char::is_control) {
        return Err(Fault::Dead("the identity has no usable subject"));
    }
    let email = outsider.verified_email.and_then(|email| text::email(email).ok());
    if let Some(known) = core.store.account_by_identity(issuer, subject).await? {
        let known = active(core, Some(known))?;
        // Someone who was first seen before their email was verified gains it, if it is free.
        let Some(email) = email.filter(|_| known.user.email.is_none()) else { return Ok(known) };
        if core.store.account_by_email(&email).await?.is_none() {
            match set_email(core, &known.user, &email).await {
                Ok(_) | Err(Fault::Conflict(_)) => {}
                Err(fault) => return Err(fault),
            }
        }
        return active(core, core.store.account(&known.user.id).await?);
    }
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
        Some(holder) if holder.user.is_unconfirmed() => {
            return Err(Fault::Forbidden(
                "this email belongs to another account here, which nobody has confirmed: ask the \
                 operator to free it with `keyward user set-email`",
            ));
        }
        Some(Account { user, .. }) => {
            let change = audit::change(core, "identity_linked", &user.id)?
                .about(Some(&user.id))
                .detail(issuer);
            match core.store.link_identity(&identity(&user), external_id, &change).await {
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

/// The account that this identity already has, in whatever state.
pub(crate) async fn known(
    core: &Core,
    issuer: &str,
    subject: &str,
) -> Result<Option<Account>, Fault> {
    Ok(core.store.account_by_identity(issuer, subject).await?)
}

/// Records that an identity provider vouched for someone whom we turned away.
pub(crate) async fn record_refusal(
    core: &Core,
    email: Option<&str>,
    why: &Fault,
    address: Option<std::net::IpAddr>,
) -> Result<(), Fault> {
    let change =
        audit::change(core, "sign_in_failed", email.unwrap_or_default())?.at_address(address);
    Ok(core.store.record(&change.detail(why.to_string())).await?)
}
