//! Logins and OAuth grants: starting, refreshing and revoking them. Both use this one mechanism.

use std::net::IpAddr;

use super::agents::Agent;
use super::catalog::Catalog;
use super::manager::Manager;
use super::rotation::{self, History, Verdict};
use super::second_factor::{self, Cleared};
use super::tokens::Tokens;
use super::{ACCESS_ENDED, Actor, Core, Fault, accounts, audit, first_use, limiter, usage};
use crate::clock::Millis;
use crate::crypto::{self, SecretKey};
use crate::store::{Account, Change, Grant, GrantKind, StoreError, Unmet};
use crate::text;

const TOKEN_PREFIX: &str = "kwr_";
const ID_PREFIX: &str = "grt";

/// A grant that is live, and the account behind it. A client acting for itself has none.
pub(crate) struct Live {
    pub(crate) grant: Grant,
    pub(crate) account: Option<Account>,
}

impl Live {
    /// Who the grant acts as.
    pub(crate) fn subject(&self) -> String {
        match &self.account {
            Some(account) => account.user.id.clone(),
            None => self.grant.client_id.clone().unwrap_or_default(),
        }
    }

    /// OAuth 2.1 §4.3.1: a refresh can narrow one access token, and never widen it.
    pub(crate) fn scope_for(&self, core: &Core, asked: Option<&str>) -> String {
        let held = &self.grant.scope;
        let catalog = core.catalog();
        let asked = catalog.scopes.choice(asked);
        let narrowed = asked.and_then(|asked| catalog.scopes.narrow(asked, Some(held)));
        let agent = self.grant.agent_id.as_ref().and_then(|id| catalog.agents.get(id));
        match narrowed.zip(agent) {
            Some((narrowed, agent)) => catalog.scopes.for_agent(&narrowed, agent),
            None => held.clone(),
        }
    }
}

pub(super) fn blank(
    core: &Core,
    kind: GrantKind,
    label: &str,
    ttl: Millis,
) -> Result<Grant, Fault> {
    let now = core.now();
    Ok(Grant {
        id: crypto::new_id(ID_PREFIX)?,
        kind,
        user_id: None,
        label: text::tame(label, 200),
        client_id: None,
        confidential: false,
        agent_id: None,
        organization_id: None,
        resource: String::new(),
        scope: String::new(),
        salt: crypto::random::<16>()?.to_vec(),
        generation: 0,
        retirements: Vec::new(),
        created_at: now,
        last_used_at: now,
        expires_at: now + ttl,
        revoked_at: None,
        unused_generation: None,
        key_thumbprint: None,
        warrant: None,
    })
}

/// The refresh token, or session cookie, of one generation. It is derived rather than stored, so
/// that the current one can be given again and the database holds nothing that works without the
/// secret key.
pub(super) fn derive(secret: &SecretKey, grant: &Grant, generation: i64) -> String {
    let tag = secret.tag("grant", &[grant.id.as_bytes(), &grant.salt, &generation.to_be_bytes()]);
    format!(
        "{TOKEN_PREFIX}{}_{generation}_{tag}",
        grant.id.trim_start_matches(ID_PREFIX).trim_start_matches('_')
    )
}

/// The grant and the generation that a token claims to be of.
pub(super) fn named_by(token: &str) -> Option<(String, i64)> {
    let mut parts = token.strip_prefix(TOKEN_PREFIX)?.splitn(3, '_');
    let id = parts.next().filter(|id| id.len() == 32)?;
    Some((format!("{ID_PREFIX}_{id}"), parts.next()?.parse().ok()?))
}

pub(crate) fn current_token(tokens: &Tokens, grant: &Grant) -> String {
    derive(&tokens.secret, grant, grant.generation)
}

pub(crate) fn is_refresh_token(text: &str) -> bool {
    text.starts_with(TOKEN_PREFIX)
}

/// A token that we made, of any generation, and its grant in whatever state that is.
pub(crate) struct Presented {
    pub(crate) grant: Grant,
    account: Option<Account>,
    generation: i64,
}

impl Presented {
    pub(crate) async fn find(core: &Core, tokens: &Tokens, token: &str) -> Result<Self, Fault> {
        const UNKNOWN: Fault = Fault::Dead("the refresh token is not one of this server's");
        let (id, generation) = named_by(token).ok_or(UNKNOWN)?;
        let (grant, account) = core.store.grant(&id).await?.ok_or(UNKNOWN)?;
        if !crypto::same(token, derive(&tokens.secret, &grant, generation)) {
            return Err(UNKNOWN);
        }
        Ok(Self { grant, account, generation })
    }

    pub(crate) fn is_current(&self) -> bool {
        self.generation >= self.grant.generation
    }

    pub(crate) fn live(self, core: &Core) -> Result<Live, Fault> {
        if core.now() >= self.grant.expires_at {
            return Err(Fault::Dead("the refresh token has expired: sign in again"));
        }
        standing(core, self.grant, self.account)
    }
}

/// When `grant` stops giving access by itself. The expiry of the other kinds is only that of their
/// refresh token.
pub(crate) fn ends_at(grant: &Grant) -> Option<Millis> {
    (grant.kind == GrantKind::Client).then_some(grant.expires_at)
}

/// Whether a grant still gives access: not revoked, its user active and still admitted to its agent.
/// It holds only that agent's own scopes, whatever was stored.
pub(crate) fn standing(
    core: &Core,
    mut grant: Grant,
    account: Option<Account>,
) -> Result<Live, Fault> {
    if grant.revoked_at.is_some() {
        return Err(Fault::Dead("this access was revoked: sign in again"));
    }
    if ends_at(&grant).is_some_and(|end| core.now() >= end) {
        return Err(super::tokens::EXPIRED);
    }
    let account = grant.user_id.as_ref().map(|_| accounts::active(core, account)).transpose()?;
    if let (GrantKind::Login | GrantKind::Browser, Some(account)) = (grant.kind, &account)
        && second_factor::must_enrol(core, &account.user)
    {
        return Err(Fault::Dead("this server now requires a second factor: sign in again"));
    }
    if let Some(agent_id) = &grant.agent_id {
        let catalog = core.catalog();
        let agent =
            catalog.agents.get(agent_id).ok_or(Fault::Dead("the agent no longer exists"))?;
        if account.as_ref().is_some_and(|account| !agent.admits(account)) {
            return Err(Fault::Dead("the account may no longer reach this agent"));
        }
        if grant.warrant.is_some() {
            grant.scope = warranted(core, &catalog, agent, &grant)?;
        }
        grant.scope = catalog.scopes.for_agent(&grant.scope, agent);
    }
    Ok(Live { grant, account })
}

/// How much of the scope of `grant` is still given by the setting that let its assertion in.
fn warranted(
    core: &Core,
    catalog: &Catalog,
    agent: &Agent,
    grant: &Grant,
) -> Result<String, Fault> {
    let warrant = grant.warrant.as_deref().unwrap_or_default();
    if grant.is_workloads() {
        let rule = agent.workloads.iter().find(|rule| rule.warrant == warrant);
        let rule = rule.ok_or(Fault::Dead("the rule that admitted this workload has changed"))?;
        return Ok(catalog.scopes.common(&grant.scope, &rule.scope));
    }
    if core.config.providers.values().any(|it| it.accept_id_jag && it.known_as == warrant) {
        return Ok(grant.scope.clone());
    }
    Err(Fault::Dead("the provider that vouched for this token is no longer asked"))
}

/// A grant in whatever state, and the account behind it.
pub(crate) async fn find(core: &Core, id: &str) -> Result<Option<(Grant, Option<Account>)>, Fault> {
    Ok(core.store.grant(id).await?)
}

/// For a read that goes on long after its request: the owner must still be that, and signed in.
pub(crate) async fn confirm_manager(core: &Core, manager: Manager<'_>) -> Result<(), Fault> {
    let Some(owner) = manager.actor() else { return Ok(()) };
    if let Some(id) = &owner.credential_id {
        let (grant, account) = find(core, id).await?.ok_or(ACCESS_ENDED)?;
        standing(core, grant, account)?;
    }
    let is_owner = accounts::current(core, owner.id()).await?.user.is_owner;
    if is_owner { Ok(()) } else { Err(ACCESS_ENDED) }
}

/// The actor's live logins and connected apps, most recently used first.
pub(crate) async fn list_own(core: &Core, actor: &Actor) -> Result<Vec<Grant>, Fault> {
    // Times of use are a convenience: the list is given even if they cannot be written.
    let _ = usage::flush(core).await;
    Ok(core.store.grants(actor.id(), core.now()).await?)
}

/// Where a sign-in came from, and how the person proved who they are.
pub(crate) struct Arrival<'a> {
    pub(crate) address: Option<IpAddr>,
    pub(crate) user_agent: &'a str,
    pub(crate) method: &'a str,
}

/// Starts a login or a browser session for a user who has just proved who they are.
pub(crate) async fn sign_in(
    core: &Core,
    kind: GrantKind,
    cleared: &Cleared,
    arrival: Arrival<'_>,
) -> Result<Grant, Fault> {
    let user = cleared.user();
    let lifetimes = &core.config.tokens;
    let ttl =
        if kind == GrantKind::Browser { lifetimes.browser_ttl.0 } else { lifetimes.refresh_ttl.0 };
    let grant =
        Grant { user_id: Some(user.id.clone()), ..blank(core, kind, arrival.user_agent, ttl)? };
    let change = audit::change(core, "signed_in", &grant.id)?
        .about(Some(&user.id))
        .at_address(arrival.address);
    let network = arrival.address.map(|address| limiter::network(Some(address)));
    let and_code = if user.second_factor_id.is_some() { ", with a second factor" } else { "" };
    let change = change.detail(format!("{}{and_code}", arrival.method));
    match core.store.add_login(&grant, user, network.as_deref(), &change).await {
        Ok(()) => Ok(grant),
        Err(StoreError::Unmet(Unmet::Gone)) => Err(Fault::LoginRejected),
        Err(error) => Err(error.into()),
    }
}

/// Rotates a refresh token. The caller has already checked that it may be used by this client, on
/// this surface.
pub(crate) async fn refresh(
    core: &Core,
    mut presented: Presented,
    address: Option<IpAddr>,
) -> Result<Live, Fault> {
    let lifetimes = &core.config.tokens;
    loop {
        let (now, generation) = (core.now(), presented.generation);
        let Live { grant, account } = presented.live(core)?;
        let history = History {
            current: grant.generation,
            retirements: &grant.retirements,
            is_unused: first_use::is_awaited(core, &grant),
        };
        let verdict = rotation::judge(history, generation, now, lifetimes.refresh_grace.0);
        let (from, expires_at) = (grant.generation, now + lifetimes.refresh_ttl.0);
        let (grant, written) = match verdict {
            Verdict::Repeat => return Ok(Live { grant, account }),
            // RFC 9700 §4.14.2: we cannot tell the thief from the client, so both lose.
            Verdict::Reuse => {
                revoke(core, &grant, "refresh_token_reused", address).await?;
                return Err(Fault::Dead(
                    "the refresh token was already used, so this access was revoked: sign in again",
                ));
            }
            Verdict::Resend(retirements) => {
                let resent = Grant { retirements, last_used_at: now, expires_at, ..grant };
                // This may be a thief as well, so the person can see it in their activity.
                let change = about(core, &resent, "refresh_token_resent", address)?;
                let written = core.store.restart_grace(&resent, &change).await;
                (resent, written)
            }
            Verdict::Rotate(retirements) => {
                let rotated = Grant {
                    generation: generation + 1,
                    unused_generation: Some(generation + 1),
                    retirements,
                    last_used_at: now,
                    expires_at,
                    ..grant
                };
                let written = core.store.rotate_grant(&rotated, from).await;
                (rotated, written)
            }
        };
        match written {
            Ok(()) => return Ok(Live { grant, account }),
            // Another request rotated, used or revoked it first. Judge again by what that left.
            Err(StoreError::Unmet(_)) => {
                let found = find(core, &grant.id).await?;
                let (grant, account) = found.ok_or(Fault::Dead("this access has ended"))?;
                presented = Presented { grant, account, generation };
            }
            Err(error) => return Err(error.into()),
        }
    }
}

pub(super) fn about(
    core: &Core,
    grant: &Grant,
    event: &'static str,
    address: Option<IpAddr>,
) -> Result<Change, Fault> {
    Ok(audit::change(core, event, &grant.id)?
        .about(grant.user_id.as_deref())
        .within(grant.organization_id.as_deref())
        .at_address(address)
        .detail(&grant.label))
}

/// Ends a grant with all its tokens, and records why. Ending it twice is not an error.
pub(crate) async fn revoke(
    core: &Core,
    grant: &Grant,
    event: &'static str,
    address: Option<IpAddr>,
) -> Result<(), Fault> {
    end(core, &grant.id, &about(core, grant, event, address)?).await
}

pub(super) async fn end(core: &Core, id: &str, change: &Change) -> Result<(), Fault> {
    match core.revocations.around(id, core.store.revoke_grant(id, change)).await {
        Ok(()) | Err(StoreError::Unmet(Unmet::Gone)) => Ok(()),
        Err(error) => Err(error.into()),
    }
}

/// Ends one of the actor's own logins or connected apps.
pub(crate) async fn revoke_own(core: &Core, actor: &Actor, id: &str) -> Result<(), Fault> {
    let grant = of_user(core, actor.id(), id).await?.ok_or(Fault::NotFound("login or app"))?;
    revoke(core, &grant, ending(&grant), actor.address).await
}

pub(super) async fn of_user(core: &Core, user_id: &str, id: &str) -> Result<Option<Grant>, Fault> {
    let found = core.store.grant(id).await?.map(|(grant, _)| grant);
    Ok(found.filter(|grant| grant.user_id.as_deref() == Some(user_id)))
}

/// What the audit trail calls it when someone ends `grant`.
pub(super) fn ending(grant: &Grant) -> &'static str {
    if grant.is_app() { "grant_revoked" } else { "signed_out" }
}
