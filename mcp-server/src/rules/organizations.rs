//! Organizations: who may change what, and what each change ends.

use super::{Actor, Core, Fault, audit};
use crate::config::is_slug;
use crate::crypto;
use crate::store::{
    Account, AuditEntry, Member, Organization, Role, ServiceAccount, StoreError, Unmet, User,
};

const SERVICE_ACCOUNTS: i64 = 1000;

impl Organization {
    pub(crate) fn is_named(&self, id_or_slug: &str) -> bool {
        self.id == id_or_slug || self.slug.eq_ignore_ascii_case(id_or_slug)
    }
}

/// To anyone but a member, an organization does not exist.
pub(crate) fn as_member<'a>(
    actor: &'a Actor,
    named: &str,
) -> Result<&'a (Member, Organization), Fault> {
    let mut memberships = actor.account.memberships.iter();
    memberships
        .find(|(_, organization)| organization.is_named(named))
        .ok_or(Fault::NotFound("organization"))
}

pub(crate) fn as_admin<'a>(actor: &'a Actor, named: &str) -> Result<&'a Organization, Fault> {
    match as_member(actor, named)? {
        (Member { role: Role::Admin, .. }, organization) => Ok(organization),
        _ => Err(Fault::Forbidden("only an admin of the organization may do this")),
    }
}

pub(crate) fn role(word: &str) -> Result<Role, Fault> {
    Role::parse(word)
        .ok_or_else(|| Fault::Invalid("role must be \"admin\" or \"member\"".to_owned()))
}

pub(super) fn entry(
    core: &Core,
    actor: &Actor,
    organization: &Organization,
    event: &'static str,
    target: &str,
) -> Result<AuditEntry, Fault> {
    Ok(audit::entry(core, event, target)?.by(actor).within(Some(&organization.id)))
}

/// An admin can invite people onto the server, so by default only its owner makes organizations.
pub(crate) fn may_create(core: &Core, account: &Account) -> bool {
    account.user.is_owner
        || core.config.no_auth
        || core.config.accounts.anyone_creates_organizations
}

pub(crate) async fn create(
    core: &Core,
    actor: &Actor,
    name: &str,
    slug: Option<&str>,
) -> Result<(Member, Organization), Fault> {
    if !may_create(core, &actor.account) {
        return Err(Fault::Forbidden("only the server's owner may create organizations"));
    }
    let slug = choose_slug(name, slug)?;
    // Whoever holds a slug that the configuration names reaches that agent.
    let reserved = core.agents.iter().any(|agent| agent.organization() == Some(&slug));
    if reserved && !actor.account.user.is_owner && !core.config.no_auth {
        return Err(taken(&slug));
    }
    establish(core, actor, name, slug).await
}

pub(crate) fn choose_slug(name: &str, slug: Option<&str>) -> Result<String, Fault> {
    let name = super::name(name)?;
    let words = name.split(|c: char| !c.is_ascii_alphanumeric()).filter(|word| !word.is_empty());
    let slug = match slug.map(str::trim).filter(|slug| !slug.is_empty()) {
        Some(slug) => slug.to_ascii_lowercase(),
        None => words.collect::<Vec<_>>().join("-").to_ascii_lowercase(),
    };
    // Ids start with `org_`, and a slug must never be taken for one.
    if !is_slug(&slug) || slug.starts_with("org_") {
        return Err(Fault::Invalid(
            "give a slug of up to 64 letters, digits, - or _ that does not start with org_"
                .to_owned(),
        ));
    }
    Ok(slug)
}

fn taken(slug: &str) -> Fault {
    Fault::Conflict(format!("the slug {slug} is taken"))
}

/// Creates an organization with `admin` as its first member, asking no permission.
pub(crate) async fn establish(
    core: &Core,
    admin: &Actor,
    name: &str,
    slug: String,
) -> Result<(Member, Organization), Fault> {
    let organization = Organization {
        id: crypto::new_id("org")?,
        slug,
        name: super::name(name)?,
        created_at: core.now(),
    };
    let member = membership(core, &organization, admin.id(), Role::Admin);
    let entry = entry(core, admin, &organization, "organization_created", &organization.id)?
        .detail(&organization.slug);
    match core
        .revocations
        .around(admin.id(), core.store.add_organization(&organization, &member, &entry))
        .await
    {
        Ok(()) => Ok((member, organization)),
        Err(StoreError::Unmet(_)) => Err(taken(&organization.slug)),
        Err(error) => Err(error.into()),
    }
}

pub(super) fn membership(
    core: &Core,
    organization: &Organization,
    user_id: &str,
    role: Role,
) -> Member {
    Member {
        user_id: user_id.to_owned(),
        organization_id: organization.id.clone(),
        role,
        joined_at: core.now(),
    }
}

pub(crate) async fn members(
    core: &Core,
    actor: &Actor,
    named: &str,
) -> Result<Vec<(Member, User)>, Fault> {
    Ok(core.store.members(&as_member(actor, named)?.1.id).await?)
}

fn member_changed(outcome: Result<(), StoreError>) -> Result<(), Fault> {
    match outcome {
        Err(StoreError::Unmet(Unmet::LastAdmin)) => Err(Fault::Conflict(
            "this is the organization's last admin: make someone else an admin first".to_owned(),
        )),
        Err(StoreError::Unmet(_)) => Err(Fault::NotFound("member")),
        outcome => Ok(outcome?),
    }
}

/// The operator adds a member, or sets their role.
#[cfg(feature = "cli")]
pub(crate) async fn appoint(
    core: &Core,
    slug: &str,
    user_id: &str,
    role: Role,
) -> Result<(), Fault> {
    let organization = core
        .store
        .organization(&slug.trim().to_ascii_lowercase())
        .await?
        .ok_or(Fault::NotFound("organization"))?;
    let entry = audit::entry(core, "member_appointed", user_id)?
        .about(Some(user_id))
        .within(Some(&organization.id));
    member_changed(
        core.store
            .put_member(
                &membership(core, &organization, user_id, role),
                &entry.detail(role.as_str()),
            )
            .await,
    )
}

pub(crate) async fn set_role(
    core: &Core,
    actor: &Actor,
    named: &str,
    user_id: &str,
    role: Role,
) -> Result<(), Fault> {
    let organization = as_admin(actor, named)?;
    let entry = entry(core, actor, organization, "role_changed", user_id)?.detail(role.as_str());
    member_changed(
        core.revocations
            .around(user_id, core.store.set_role(&organization.id, user_id, role, &entry))
            .await,
    )
}

/// An admin removes anyone, and a member may leave.
pub(crate) async fn remove_member(
    core: &Core,
    actor: &Actor,
    named: &str,
    user_id: &str,
) -> Result<(), Fault> {
    let organization =
        if user_id == actor.id() { &as_member(actor, named)?.1 } else { as_admin(actor, named)? };
    let entry = entry(core, actor, organization, "member_removed", user_id)?;
    member_changed(
        core.revocations
            .around(user_id, core.store.remove_member(&organization.id, user_id, &entry))
            .await,
    )
}

pub(crate) async fn add_service_account(
    core: &Core,
    actor: &Actor,
    named: &str,
    name: &str,
    description: &str,
) -> Result<ServiceAccount, Fault> {
    let organization = as_admin(actor, named)?;
    let account = ServiceAccount {
        id: crypto::new_id("svc")?,
        organization_id: organization.id.clone(),
        name: super::name(name)?,
        description: super::description(description)?,
        created_at: core.now(),
        deleted_at: None,
    };
    let entry = entry(core, actor, organization, "service_account_created", &account.id)?
        .detail(&account.name);
    match core.store.add_service_account(&account, SERVICE_ACCOUNTS, &entry).await {
        Ok(()) => Ok(account),
        Err(StoreError::Unmet(Unmet::Full)) => Err(Fault::Conflict(format!(
            "an organization has at most {SERVICE_ACCOUNTS} service accounts"
        ))),
        Err(StoreError::Unmet(_)) => {
            Err(Fault::Conflict("a service account with this name exists".to_owned()))
        }
        Err(error) => Err(error.into()),
    }
}

pub(crate) async fn service_accounts(
    core: &Core,
    actor: &Actor,
    named: &str,
) -> Result<Vec<ServiceAccount>, Fault> {
    Ok(core.store.service_accounts(&as_member(actor, named)?.1.id).await?)
}

pub(crate) async fn delete_service_account(
    core: &Core,
    actor: &Actor,
    named: &str,
    id: &str,
) -> Result<(), Fault> {
    let organization = as_admin(actor, named)?;
    let entry = entry(core, actor, organization, "service_account_deleted", id)?;
    match core
        .revocations
        .around(id, core.store.delete_service_account(&organization.id, id, &entry))
        .await
    {
        Err(StoreError::Unmet(_)) => Err(Fault::NotFound("service account")),
        outcome => Ok(outcome?),
    }
}
