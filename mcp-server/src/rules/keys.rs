//! Minting, listing and revoking keys.

use keyward_sdk::CredentialKind;
use keyward_sdk::platform::KeyBody;

use super::fetched::Fetched;
use super::{Actor, Core, Fault, accounts, audit, organizations, usage};
use crate::clock::Millis;
use crate::config::Config;
use crate::crypto;
use crate::store::{Change, Key, KeyHolder, KeyKind, KeyScope, KeyStanding, StoreError, Unmet};

pub(crate) const ACTIVE_PER_AGENT: i64 = 3;
const AGENT_REQUESTS_PER_MINUTE: i64 = 60;
const MAX_REQUESTS_PER_MINUTE: i64 = 1_000_000_000;
/// How many revoked or expired keys a list holds beyond the limit on active ones.
const LISTED_HISTORY: i64 = 1000;

impl KeyKind {
    pub(crate) fn credential(self) -> CredentialKind {
        match self {
            Self::User => CredentialKind::UserKey,
            Self::Agent => CredentialKind::AgentKey,
            Self::Organization => CredentialKind::OrganizationKey,
        }
    }
}

impl Key {
    pub(crate) fn summary(&self) -> String {
        format!("{} {} ({}…)", self.kind.credential(), self.name, self.key_prefix)
    }

    pub(crate) fn is_active(&self, now: Millis) -> bool {
        self.revoked_at.is_none() && self.expires_at.is_none_or(|expiry| now < expiry)
    }
}

struct Form {
    kind: KeyKind,
    prefix: String,
    body: KeyBody,
    shown: usize,
}

/// How new keys are written. A presented key is judged by its stored row alone, so keys outlive a
/// change of profile or prefix.
pub(crate) struct KeyForms(Vec<Form>);

impl KeyForms {
    pub(super) fn new(config: &Config) -> Result<Self, String> {
        let own = &config.key_prefixes;
        let mut forms: Vec<Form> = Vec::new();
        for (kind, own) in [
            (KeyKind::User, &own.user),
            (KeyKind::Agent, &own.agent),
            (KeyKind::Organization, &own.organization),
        ] {
            let published = config
                .platform()
                .key_form(kind.credential())
                .ok_or("the profile has no key form")?;
            let (prefix, shown) = match own {
                Some(prefix) => (prefix.0.clone(), prefix.0.len() + 8),
                None => (published.prefix.to_owned(), published.shown),
            };
            if forms
                .iter()
                .any(|other| other.prefix.starts_with(&prefix) || prefix.starts_with(&other.prefix))
            {
                return Err(format!(
                    "the key prefix {prefix:?} overlaps another: give each kind of key its own"
                ));
            }
            forms.push(Form { kind, prefix, body: published.body, shown });
        }
        Ok(Self(forms))
    }

    /// What `text` looks like. Only for wording a refusal.
    pub(crate) fn guess(&self, text: &str) -> Option<CredentialKind> {
        self.0.iter().find(|form| text.starts_with(&form.prefix)).map(|form| form.kind.credential())
    }

    /// A new key, and its leading characters.
    fn generate(&self, kind: KeyKind) -> Result<(String, String), Fault> {
        let form =
            self.0.iter().find(|form| form.kind == kind).ok_or(Fault::NotFound("kind of key"))?;
        let key = match form.body {
            KeyBody::Base64Url32 => {
                format!("{}{}", form.prefix, crypto::base64url(crypto::random::<24>()?))
            }
            _ => crypto::new_secret(&form.prefix)?,
        };
        let shown = key.chars().take(form.shown).collect();
        Ok((key, shown))
    }
}

/// A collection of keys, with proof that the actor may manage it.
pub(crate) struct Collection {
    kind: KeyKind,
    holder: KeyHolder,
    agent_id: Option<String>,
    organization_id: Option<String>,
}

impl Collection {
    pub(crate) fn own(actor: &Actor) -> Self {
        Self {
            kind: KeyKind::User,
            holder: KeyHolder::of(actor.id()),
            agent_id: None,
            organization_id: None,
        }
    }

    pub(crate) fn of_agent(core: &Core, actor: &Actor, agent_id: &str) -> Result<Self, Fault> {
        let catalog = core.catalog();
        let agent = catalog.agents.get(agent_id).filter(|agent| agent.is_owned_by(&actor.account));
        let agent = agent.ok_or(Fault::NotFound("agent"))?;
        Ok(Self {
            kind: KeyKind::Agent,
            holder: KeyHolder::of_agent(&agent.id, actor.id()),
            agent_id: Some(agent.id.clone()),
            organization_id: agent
                .membership(&actor.account)
                .map(|(_, organization)| organization.id.clone()),
        })
    }

    pub(crate) fn of_organization(actor: &Actor, organization: &str) -> Result<Self, Fault> {
        let id = &organizations::as_admin(actor, organization)?.id;
        Ok(Self {
            kind: KeyKind::Organization,
            holder: KeyHolder::of(id),
            agent_id: None,
            organization_id: Some(id.clone()),
        })
    }

    fn change(
        &self,
        core: &Core,
        actor: &Actor,
        event: &'static str,
        key: &Key,
    ) -> Result<Change, Fault> {
        let change = audit::change(core, event, &key.id)?.detail(key.summary());
        Ok(match (self.kind, key.organization_id.as_deref()) {
            (KeyKind::Organization, Some(id)) => change.by_admin(actor, id),
            (_, within) => change.by(actor).within(within),
        })
    }
}

#[derive(Default)]
pub(crate) struct NewKey {
    pub(crate) name: String,
    pub(crate) description: String,
    pub(crate) rate_limit: Option<i64>,
    pub(crate) expires_at: Option<Millis>,
    pub(crate) scope: Option<String>,
    pub(crate) service_account_id: Option<String>,
    pub(crate) mcp_scopes: Option<Vec<String>>,
}

/// A name that no tool needs is refused, as its key would silently lack the one that was meant.
fn mcp_scopes(core: &Core, asked: &[String], scope: Option<KeyScope>) -> Result<String, Fault> {
    if scope == Some(KeyScope::Read) {
        return Err(Fault::Invalid("a key with mcp_scopes needs the scope read-write".to_owned()));
    }
    let (catalog, asked) = (core.catalog(), asked.join(" "));
    let known = Vec::from_iter(catalog.scopes.names());
    if asked.split([' ', ',']).any(|name| !name.is_empty() && !known.contains(&name)) {
        return Err(Fault::Invalid(format!("mcp_scopes must be among {}", known.join(", "))));
    }
    Ok(catalog.scopes.grant(&asked))
}

/// Stores a new key's hash, and gives the key itself this once.
pub(crate) async fn mint(
    core: &Core,
    actor: &Actor,
    collection: &Collection,
    new: NewKey,
) -> Result<(Key, String), Fault> {
    let now = core.now();
    let kind = collection.kind;
    let name = super::name(&new.name)?;
    if new.rate_limit.is_some_and(|limit| !(1..=MAX_REQUESTS_PER_MINUTE).contains(&limit)) {
        return Err(Fault::Invalid(format!(
            "rate_limit_per_minute must be from 1 to {MAX_REQUESTS_PER_MINUTE}"
        )));
    }
    if new.expires_at.is_some_and(|expiry| expiry <= now) {
        return Err(Fault::Invalid("expires_at is in the past".to_owned()));
    }
    let (scope, service_account_id) = match kind {
        KeyKind::Organization => {
            let scope = KeyScope::parse(&new.scope.ok_or(Fault::Missing("scope"))?);
            let scope = scope.ok_or_else(|| {
                Fault::Invalid("scope must be \"read\" or \"read-write\"".to_owned())
            })?;
            (Some(scope), new.service_account_id.filter(|id| !id.is_empty()))
        }
        KeyKind::User | KeyKind::Agent => (None, None),
    };
    let (secret, key_prefix) = core.key_forms.generate(kind)?;
    let key = Key {
        id: crypto::new_id("key")?,
        hash: crypto::sha256(&secret).to_vec(),
        kind,
        holder: collection.holder.0.clone(),
        name,
        description: super::description(&new.description)?,
        key_prefix,
        user_id: actor.id().to_owned(),
        agent_id: collection.agent_id.clone(),
        organization_id: collection.organization_id.clone(),
        service_account_id,
        scope,
        rate_limit: new
            .rate_limit
            .or((kind == KeyKind::Agent).then_some(AGENT_REQUESTS_PER_MINUTE)),
        created_at: now,
        expires_at: new.expires_at,
        last_used_at: None,
        revoked_at: None,
        mcp_scopes: new.mcp_scopes.map(|asked| mcp_scopes(core, &asked, scope)).transpose()?,
    };
    let limit = active_limit(core, kind);
    let change = collection.change(core, actor, "key_minted", &key)?;
    match core.store.add_key(&key, limit, &change).await {
        Ok(()) => Ok((key, secret)),
        Err(StoreError::Unmet(Unmet::Full)) => Err(Fault::Conflict(format!(
            "this {} already has {limit} active keys: revoke one first",
            kind.as_str()
        ))),
        Err(StoreError::Unmet(Unmet::Gone)) if key.service_account_id.is_some() => {
            Err(Fault::NotFound("service account"))
        }
        Err(StoreError::Unmet(Unmet::Gone)) => Err(super::ACCESS_ENDED),
        Err(error) => Err(error.into()),
    }
}

fn active_limit(core: &Core, kind: KeyKind) -> i64 {
    if kind == KeyKind::Agent {
        ACTIVE_PER_AGENT
    } else {
        core.config.limits.keys_per_owner.get().into()
    }
}

pub(crate) async fn list(core: &Core, collection: &Collection) -> Result<Vec<Key>, Fault> {
    // A database that takes no writes can still list keys, with older times of use.
    let _ = usage::flush(core).await;
    let limit = active_limit(core, collection.kind) + LISTED_HISTORY;
    Ok(core.store.keys(&collection.holder, core.now(), limit).await?)
}

/// The row of an organization's key, for the caller who presented it.
pub(crate) async fn itself(
    core: &Core,
    organization_id: &str,
    id: &str,
) -> Result<Option<Key>, Fault> {
    Ok(core.store.key(&KeyHolder::of(organization_id), id).await?)
}

pub(crate) const UNKNOWN: Fault =
    Fault::Dead("the credential is not a key or token of this server");
pub(crate) const EXPIRED: Fault = Fault::Dead("the key has expired");

/// The key with this hash, if it still gives access.
pub(crate) async fn live(
    core: &Core,
    fetched: &Fetched,
    hash: &[u8],
) -> Result<KeyStanding, Fault> {
    let mut standing = fetched.key(core, hash).await?.ok_or(UNKNOWN)?;
    let key = &standing.key;
    if key.revoked_at.is_some() {
        return Err(Fault::Dead("the key was revoked"));
    }
    if !key.is_active(core.now()) {
        return Err(EXPIRED);
    }
    // A service account's key outlives whoever minted it, unless that could have been anyone.
    if key.service_account_id.is_some() && key.user_id != accounts::LOCAL_USER {
        return Ok(standing);
    }

    standing.minter = accounts::active(core, Some(standing.minter))?;
    let KeyStanding { key, organization, minter } = &standing;
    let is_member = minter.memberships.iter().any(|(_, own)| Some(own) == organization.as_ref());
    let catalog = core.catalog();
    let agent = key.agent_id.as_ref().and_then(|id| catalog.agents.get(id));
    match key.kind {
        KeyKind::Organization if !is_member => {
            Err(Fault::Dead("the key's owner has left the organization"))
        }
        KeyKind::Agent if !agent.is_some_and(|agent| agent.is_owned_by(minter)) => {
            Err(Fault::Dead("the key's agent is gone, or has another owner now"))
        }
        _ => Ok(standing),
    }
}

/// Revokes a key and keeps its row. Revoking twice is not an error, so a lost answer can be retried.
pub(crate) async fn revoke(
    core: &Core,
    actor: &Actor,
    collection: &Collection,
    id: &str,
) -> Result<(), Fault> {
    let key = core.store.key(&collection.holder, id).await?.ok_or(Fault::NotFound("key"))?;
    end(core, id, &collection.change(core, actor, "key_revoked", &key)?).await
}

pub(super) async fn end(core: &Core, id: &str, change: &Change) -> Result<(), Fault> {
    match core.revocations.around(id, core.store.revoke_key(id, change)).await {
        Ok(()) | Err(StoreError::Unmet(Unmet::Gone)) => Ok(()),
        Err(error) => Err(error.into()),
    }
}
