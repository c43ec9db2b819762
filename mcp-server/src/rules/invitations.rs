//! Invitation links: each lets one email into one organization, once.

use std::net::IpAddr;

use secrecy::SecretString;

use super::organizations::{as_admin, entry, membership};
use super::{Actor, Core, Fault, accounts};
use crate::clock::{DAY, Millis};
use crate::store::{Account, Invitation, Member, Organization, Role, StoreError, Unmet, User};
use crate::{crypto, text};

const TTL: Millis = 7 * DAY;
const OPEN_PER_ORGANIZATION: i64 = 500;

/// The gateway's path that an invitation link opens.
pub(crate) const JOIN_PATH: &str = "/account/join";

/// A new invitation, and its link, which is shown this once.
pub(crate) async fn invite(
    core: &Core,
    actor: &Actor,
    named: &str,
    email: &str,
    role: Role,
) -> Result<(Invitation, String), Fault> {
    let organization = as_admin(actor, named)?;
    let token = crypto::new_secret("kwi_")?;
    let invitation = Invitation {
        id: crypto::new_id("inv")?,
        hash: crypto::sha256(&token).to_vec(),
        organization_id: organization.id.clone(),
        email: text::email(email).map_err(Fault::Invalid)?,
        // An admin holds the link, and so could make an account under anyone's email.
        email_trusted: actor.account.user.is_owner,
        role,
        invited_by: actor.id().to_owned(),
        expires_at: core.now() + TTL,
    };
    let entry = entry(core, actor, organization, "member_invited", &invitation.id)?
        .detail(&invitation.email);
    match core.store.add_invitation(&invitation, OPEN_PER_ORGANIZATION, &entry).await {
        Ok(()) => {
            Ok((invitation, core.sites.gateway.url.join(&format!("{JOIN_PATH}?token={token}"))))
        }
        Err(StoreError::Unmet(Unmet::Full)) => Err(Fault::Conflict(format!(
            "an organization has at most {OPEN_PER_ORGANIZATION} open invitations"
        ))),
        Err(StoreError::Unmet(_)) => Err(Fault::NotFound("organization")),
        Err(error) => Err(error.into()),
    }
}

pub(crate) async fn list(
    core: &Core,
    actor: &Actor,
    named: &str,
) -> Result<Vec<Invitation>, Fault> {
    Ok(core.store.invitations(&as_admin(actor, named)?.id, core.now()).await?)
}

pub(crate) async fn withdraw(
    core: &Core,
    actor: &Actor,
    named: &str,
    id: &str,
) -> Result<(), Fault> {
    let organization = as_admin(actor, named)?;
    let entry = entry(core, actor, organization, "invitation_withdrawn", id)?;
    match core.store.remove_invitation(&organization.id, id, &entry).await {
        Err(StoreError::Unmet(_)) => Err(Fault::NotFound("invitation")),
        outcome => Ok(outcome?),
    }
}

pub(crate) async fn find(core: &Core, token: &str) -> Result<(Invitation, Organization), Fault> {
    let found = core.store.invitation(&crypto::sha256(text::pasted(token)), core.now()).await?;
    // While authentication was off, anyone could have invited anyone.
    let stands = |invitation: &Invitation| {
        core.config.no_auth || invitation.invited_by != accounts::LOCAL_USER
    };
    found.filter(|(invitation, _)| stands(invitation)).ok_or(Fault::NotFound("invitation"))
}

pub(crate) async fn accept(
    core: &Core,
    actor: &Actor,
    token: &str,
) -> Result<(Member, Organization), Fault> {
    let (invitation, organization) = find(core, token).await?;
    if actor.account.user.email.as_ref() != Some(&invitation.email) {
        return Err(Fault::Forbidden("this invitation is for another email"));
    }
    let member = join(core, actor, None, &invitation, &organization).await?;
    let earlier = actor.account.memberships.iter().find(|(_, joined)| joined.id == organization.id);
    Ok(earlier.cloned().unwrap_or((member, organization)))
}

/// Accepts an invitation for someone who has no account yet, by making one.
pub(crate) async fn accept_as_newcomer(
    core: &Core,
    token: &str,
    password: &SecretString,
    address: Option<IpAddr>,
) -> Result<User, Fault> {
    if !core.config.accounts.passwords {
        return Err(Fault::Forbidden("this server does not use passwords"));
    }
    let (invitation, organization) = find(core, token).await?;
    let user = accounts::with_password(core, &invitation.email, password).await?;
    let user = User { email_trusted: invitation.email_trusted, ..user };
    let actor = Actor { account: Account { user: user.clone(), memberships: Vec::new() }, address };
    join(core, &actor, Some(&user), &invitation, &organization).await?;
    Ok(user)
}

async fn join(
    core: &Core,
    actor: &Actor,
    newcomer: Option<&User>,
    invitation: &Invitation,
    organization: &Organization,
) -> Result<Member, Fault> {
    let member = membership(core, organization, actor.id(), invitation.role);
    let entry =
        entry(core, actor, organization, "member_joined", actor.id())?.detail(&invitation.email);
    match core
        .revocations
        .around(actor.id(), core.store.accept_invitation(&invitation.id, newcomer, &member, &entry))
        .await
    {
        Ok(()) => Ok(member),
        Err(StoreError::Unmet(Unmet::Taken)) => {
            Err(Fault::Conflict("this email already has an account: sign in to accept".to_owned()))
        }
        Err(StoreError::Unmet(_)) => Err(Fault::NotFound("invitation")),
        Err(error) => Err(error.into()),
    }
}
