//! The verified caller.

use std::fmt;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use axum::extract::FromRequestParts;
use http::request::Parts;
use keyward_sdk::CredentialKind;
use keyward_sdk::model::{KeyScope, Role};
use rmcp::handler::server::common::{AsRequestContext, FromContextPart};
use serde_json::{Value, json};

use super::stamps::Stamps;
use crate::rules::agents::{Agent, Holder};
use crate::rules::catalog;
use crate::store::{self, Account};
use crate::web::Refusal;

/// Who is calling. Only a guard can make one.
///
/// Take it as an argument of an rmcp tool or an axum handler. On a route that has no guard, taking
/// it fails with 401.
#[derive(Clone)]
pub struct Principal {
    pub(super) shared: Arc<Shared>,
    /// The organization that this request is made in, as an index into the facts.
    pub(super) within: Option<usize>,
}

pub(super) struct Shared {
    pub(super) facts: Facts,
    pub(super) catalog: catalog::Current,
    pub(super) stamps: Stamps,
    /// Set when a request of this caller is ended because their access has.
    pub(super) cut_off: AtomicBool,
}

/// What verification established.
#[derive(Default, PartialEq)]
pub(super) struct Facts {
    pub(super) credential: Option<CredentialKind>,
    /// The id of the key or the grant.
    pub(super) credential_id: String,
    pub(super) subject: String,
    pub(super) account: Option<Account>,
    pub(super) organizations: Vec<Organization>,
    /// The one agent that this credential is for.
    pub(super) agent_id: Option<String>,
    pub(super) client_id: Option<String>,
    pub(super) scope: Option<String>,
    /// Of a key that is for MCP alone.
    pub(super) mcp_scopes: Option<String>,
    /// The thumbprint of the key that a token is bound to.
    pub(super) key: Option<String>,
}

/// How a credential is presented.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Scheme {
    Bearer,
    /// RFC 9449 §7.1.
    Dpop,
}

/// The organization that a request is made in.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Organization {
    /// Its permanent id, such as `org_3f…`.
    pub id: String,
    /// The short name that the configuration and `X-Org-ID` use.
    pub slug: String,
    /// The name that people see.
    pub name: String,
    /// The caller's role in it, if the caller is a person.
    pub role: Option<Role>,
}

impl Organization {
    pub(super) fn new(row: &store::Organization, role: Option<store::Role>) -> Self {
        Self {
            id: row.id.clone(),
            slug: row.slug.clone(),
            name: row.name.clone(),
            role: role
                .map(|role| if role == store::Role::Admin { Role::Admin } else { Role::Member }),
        }
    }
}

impl Principal {
    pub(super) fn facts(&self) -> &Facts {
        &self.shared.facts
    }

    /// A permanent id for the caller: `usr_…` for a person, `svc_…` for a service account, `org_…`
    /// for any other organization key, `cli_…` for a client that acts for itself, `wld_…` for a workload, and `agent:ID` for
    /// an agent key.
    #[must_use]
    pub fn subject(&self) -> &str {
        &self.facts().subject
    }

    /// The person's email, if the operator or an identity provider vouched for it.
    #[must_use]
    pub fn email(&self) -> Option<&str> {
        self.account().filter(|account| account.user.email_trusted)?.user.email.as_deref()
    }

    /// The person's id in your own [`SignIn`](crate::SignIn), or at the configured JWT issuer.
    #[must_use]
    pub fn external_id(&self) -> Option<&str> {
        self.account()?.user.external_id.as_deref()
    }

    /// The groups that the person was in when they last signed in, in order, and named as
    /// [`Access::Groups`](crate::Access::Groups) names them. A caller that is no person has none.
    #[must_use]
    pub fn groups(&self) -> &[String] {
        self.account().map_or(&[], |account| &account.groups)
    }

    /// What the caller presented. `None` only on a server that runs with `--no-auth`.
    #[must_use]
    pub fn credential(&self) -> Option<CredentialKind> {
        self.facts().credential
    }

    /// The organization of the key or of the agent, or the one that `X-Org-ID` selected.
    #[must_use]
    pub fn organization(&self) -> Option<&Organization> {
        self.facts().organizations.get(self.within?)
    }

    /// The OAuth client that holds an MCP access token.
    #[must_use]
    pub fn client_id(&self) -> Option<&str> {
        self.facts().client_id.as_deref()
    }

    /// The one agent that an agent key or an MCP access token is for.
    #[must_use]
    pub fn agent_id(&self) -> Option<&str> {
        self.facts().agent_id.as_deref()
    }

    /// What an organization key may do. No other credential has this scope.
    #[must_use]
    pub fn key_scope(&self) -> Option<KeyScope> {
        self.facts()
            .scope
            .as_deref()
            .filter(|_| self.credential() == Some(CredentialKind::OrganizationKey))?
            .parse()
            .ok()
    }

    /// Whether an MCP access token, or a key that was minted with scopes for MCP, has the OAuth scope
    /// `name` or one that implies it. No other credential has any.
    #[must_use]
    pub fn has_oauth_scope(&self, name: &str) -> bool {
        let of_token = self.scope().filter(|_| self.credential() == Some(CredentialKind::McpToken));
        of_token
            .or(self.mcp_scopes())
            .is_some_and(|held| self.shared.catalog.load().scopes.covers(held, name))
    }

    /// The scopes of a key that is for MCP alone.
    pub(crate) fn mcp_scopes(&self) -> Option<&str> {
        self.facts().mcp_scopes.as_deref()
    }

    pub(crate) fn scheme(&self) -> Scheme {
        if self.facts().key.is_some() { Scheme::Dpop } else { Scheme::Bearer }
    }

    pub(crate) fn holder(&self) -> Holder<'_> {
        match (self.account(), self.credential(), self.organizations()) {
            (Some(account), ..) => Holder::Person(account),
            (None, Some(CredentialKind::OrganizationKey), [own]) => Holder::Organization(&own.slug),
            _ => Holder::Program,
        }
    }

    /// Either kind of scope, as upstreams are told it.
    pub(crate) fn scope(&self) -> Option<&str> {
        self.mcp_scopes().or(self.facts().scope.as_deref())
    }

    /// Checks that the caller may reach the agent `id`.
    ///
    /// # Errors
    /// 404, the same as for an agent that does not exist.
    pub fn require_agent(&self, id: &str) -> Result<(), Refusal> {
        let reached =
            self.shared.catalog.load().agents.get(id).is_some_and(|agent| self.reaches(agent));
        reached.then_some(()).ok_or_else(|| Refusal::not_found("agent").of(self.subject()))
    }

    /// Checks that one of your own objects is the caller's. `owner` is the
    /// [`subject`](Self::subject) or the [`Organization::id`] that you stored with it.
    ///
    /// # Errors
    /// 404, so that another tenant's object looks like one that does not exist.
    pub fn require_owner(&self, owner: &str) -> Result<(), Refusal> {
        let owns = self.subject() == owner
            || self.organization().is_some_and(|organization| organization.id == owner);
        owns.then_some(()).ok_or_else(|| Refusal::not_found("object").of(self.subject()))
    }

    pub(super) fn reaches(&self, agent: &Agent) -> bool {
        let facts = self.facts();
        match (&facts.agent_id, facts.credential) {
            (Some(own), _) => *own == agent.id,
            (None, Some(CredentialKind::OrganizationKey)) => {
                facts.organizations.iter().any(|own| agent.admits_organization(&own.slug))
            }
            (None, _) => self.account().is_some_and(|account| agent.admits(account)),
        }
    }

    /// Whether this caller still has all that a rule or an upstream could have found in their `earlier` self.
    pub(super) fn has_all_rights_of(&self, earlier: &Self) -> bool {
        if Arc::ptr_eq(&self.shared, &earlier.shared) {
            return true;
        }
        let is_owner = |caller: &Self| caller.account().is_some_and(|it| it.user.is_owner);
        let keeps_place = |was: &Organization| {
            let now = self.organizations().iter().find(|now| now.id == was.id);
            now.is_some_and(|now| now.role == was.role || now.role == Some(Role::Admin))
        };
        earlier.organizations().iter().all(keeps_place)
            && earlier.groups().iter().all(|group| self.groups().binary_search(group).is_ok())
            && earlier.email().is_none_or(|email| self.email() == Some(email))
            && earlier.scope() == self.scope()
            && (is_owner(self) || !is_owner(earlier))
    }

    pub(super) fn is_read_only(&self) -> bool {
        self.credential() == Some(CredentialKind::OrganizationKey)
            && self.key_scope() != Some(KeyScope::ReadWrite)
    }

    /// This caller within the organization that has this id or slug, if they are in it.
    pub(crate) fn within(&self, named: &str) -> Option<Self> {
        let is_named = |own: &Organization| own.id == named || own.slug.eq_ignore_ascii_case(named);
        Some(Self {
            within: Some(self.facts().organizations.iter().position(is_named)?),
            ..self.clone()
        })
    }

    /// This caller within the organization of the agent `id`, if it has one.
    pub(crate) fn at_agent(self, id: &str) -> Self {
        let catalog = self.shared.catalog.load();
        catalog.agents.get(id).and_then(|agent| self.within(agent.organization()?)).unwrap_or(self)
    }

    pub(crate) fn organizations(&self) -> &[Organization] {
        &self.facts().organizations
    }

    pub(crate) fn account(&self) -> Option<&Account> {
        self.facts().account.as_ref()
    }

    pub(crate) fn credential_id(&self) -> &str {
        &self.facts().credential_id
    }

    /// Tells a request that the guard has dropped from one whose caller hung up.
    pub(crate) fn is_cut_off(&self) -> bool {
        self.shared.cut_off.load(Relaxed)
    }

    pub(crate) fn credential_word(&self) -> &'static str {
        match self.credential() {
            Some(CredentialKind::UserJwt) => "user_jwt",
            Some(CredentialKind::UserKey) => "user_key",
            Some(CredentialKind::OrganizationKey) => "organization_key",
            Some(CredentialKind::AgentKey) => "agent_key",
            Some(CredentialKind::McpToken) => "mcp_token",
            _ => "none",
        }
    }

    /// What `me` and `whoami` tell callers about themselves.
    pub(crate) fn describe(&self) -> Value {
        let mut description = json!({
            "id": self.subject(),
            "email": self.account().and_then(|account| account.user.email.as_deref()),
            "email_confirmed": self.email().is_some(),
            "credential": self.credential_word(),
            "organization": self.organization().map(|it| json!({"id": it.id, "name": it.name, "slug": it.slug})),
            "scope": self.scope(),
        });
        if !self.groups().is_empty() {
            description["groups"] = self.groups().into();
        }
        description
    }
}

impl fmt::Debug for Principal {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Principal")
            .field("subject", &self.subject())
            .field("credential", &self.credential())
            .field("organization", &self.organization())
            .field("scope", &self.scope())
            .finish_non_exhaustive()
    }
}

const UNGUARDED: &str = "this route needs a caller but has no guard: wrap it in Keyward::guard";

impl Principal {
    pub(crate) fn of(extensions: &http::Extensions) -> Result<Self, Refusal> {
        extensions.get().cloned().ok_or_else(|| Refusal::unauthorized("unauthorized", UNGUARDED))
    }
}

impl<S: Sync> FromRequestParts<S> for Principal {
    type Rejection = Refusal;

    async fn from_request_parts(parts: &mut Parts, _: &S) -> Result<Self, Refusal> {
        Self::of(&parts.extensions)
    }
}

impl<C: AsRequestContext> FromContextPart<C> for Principal {
    fn from_context_part(context: &mut C) -> Result<Self, rmcp::ErrorData> {
        Self::try_from(context.as_request_context())
    }
}

/// For the handlers of resources and prompts, which are given the whole context.
impl TryFrom<&rmcp::service::RequestContext<rmcp::RoleServer>> for Principal {
    type Error = rmcp::ErrorData;

    fn try_from(
        context: &rmcp::service::RequestContext<rmcp::RoleServer>,
    ) -> Result<Self, Self::Error> {
        let principal =
            context.extensions.get::<Parts>().and_then(|parts| parts.extensions.get().cloned());
        principal.ok_or_else(|| rmcp::ErrorData::internal_error(UNGUARDED, None))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::guard::Verifier;

    /// A workload's token has only the scopes that its rule still gives.
    #[tokio::test]
    async fn a_token_whose_scopes_have_shrunk_has_lost_a_right() {
        let directory = tempfile::tempdir().unwrap();
        let core = Verifier::in_directory(&directory).await.core;
        let with = |scope: &str| {
            let facts = Facts { scope: Some(scope.to_owned()), ..Facts::default() };
            let (catalog, stamps) = (Arc::clone(&core.catalog), Stamps::default());
            let shared = Arc::new(Shared { facts, catalog, stamps, cut_off: false.into() });
            Principal { shared, within: None }
        };
        assert!(with("mcp write").has_all_rights_of(&with("mcp write")));
        assert!(!with("mcp").has_all_rights_of(&with("mcp write")));
    }
}
