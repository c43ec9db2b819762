//! The credential table, enforced: whether this caller may make this request on this surface.

use std::sync::Arc;

use axum::response::{IntoResponse, Response};
use http::request::Parts;
use http::{HeaderMap, Method, StatusCode};
use keyward_sdk::{CredentialKind, Surface};

use super::principal::Scheme;
use super::verifier::Entry;
use super::{Landing, Principal, Verifier, binding, presented};
use crate::config::DEFAULT_AGENT;
use crate::outbound::foreign_jwt::PUBLIC_KEY_ALGORITHMS;
use crate::rules::agents::Agent;
use crate::rules::catalog::Catalog;
use crate::rules::scopes;
use crate::web::{self, Refusal};

/// Headers with which frameworks let a `GET` stand for another method.
const METHOD_OVERRIDES: [&str; 3] =
    ["x-http-method-override", "x-http-method", "x-method-override"];

#[derive(Clone)]
pub(crate) struct Gate {
    pub(crate) verifier: Arc<Verifier>,
    surface: Surface,
    agent_id: Option<String>,
    /// Where an MCP client that is turned away learns how to sign in (RFC 9728 §5.1).
    metadata_url: Option<String>,
    landing: Option<Landing>,
}

impl Gate {
    pub(crate) fn new(verifier: &Arc<Verifier>, surface: Surface) -> Self {
        let gate = Self {
            verifier: Arc::clone(verifier),
            surface,
            agent_id: None,
            metadata_url: None,
            landing: None,
        };
        if matches!(surface, Surface::Gateway | Surface::Api) {
            gate
        } else {
            gate.for_agent(DEFAULT_AGENT)
        }
    }

    pub(crate) fn for_agent(self, id: &str) -> Self {
        let catalog = self.verifier.core.catalog();
        let url = catalog.agents.get(id).and_then(|agent| agent.mcp_urls.first().cloned());
        let gate = Self { agent_id: Some(id.to_owned()), ..self };
        match url.filter(|_| gate.surface == Surface::Mcp) {
            Some(url) => gate.at_mcp_url(&url),
            None => gate,
        }
    }

    pub(crate) fn at_mcp_url(self, url: &str) -> Self {
        let origin = self.verifier.core.sites.url(Surface::Mcp).origin();
        let metadata_url = Some(format!("{origin}{}", Self::metadata_path(origin, url)));
        Self { metadata_url, ..self }
    }

    pub(crate) fn with_landing(self, landing: Landing) -> Self {
        Self { landing: Some(landing), ..self }
    }

    /// The answer to a request that was not admitted.
    pub(super) fn turn_away(&self, refusal: Refusal, request: &Parts) -> Response {
        match &self.landing {
            Some(landing) => landing.answer(refusal, request),
            None => refusal.into_response(),
        }
    }

    /// RFC 9728 §3.1: the well-known part goes between the origin and the path.
    pub(crate) fn metadata_path(origin: &str, url: &str) -> String {
        format!(
            "/.well-known/oauth-protected-resource{}",
            url.strip_prefix(origin).unwrap_or_default()
        )
    }

    /// The `WWW-Authenticate` value of RFC 6750 §3, or of RFC 9449 §7.1 for a caller that has used that
    /// scheme or must.
    pub(crate) fn challenge(
        &self,
        used: Scheme,
        error: Option<(&str, &str)>,
        scope: &str,
    ) -> String {
        let mut parts = Vec::new();
        parts.extend(error.map(|(code, _)| format!("error=\"{code}\"")));
        parts.extend(
            self.metadata_url
                .as_ref()
                .map(|url| format!("resource_metadata=\"{url}\", scope=\"{scope}\"")),
        );
        parts.extend(error.map(|(_, description)| {
            format!("error_description=\"{}\"", web::quotable(description))
        }));
        let catalog = self.verifier.core.catalog.load();
        let agent = self.agent_id.as_ref().and_then(|id| catalog.agents.get(id));
        if self.surface == Surface::Mcp
            && (used == Scheme::Dpop || agent.is_some_and(|it| it.requires_dpop))
        {
            let algorithms = PUBLIC_KEY_ALGORITHMS.iter().map(|algorithm| format!("{algorithm:?}"));
            parts.push(format!("algs=\"{}\"", Vec::from_iter(algorithms).join(" ")));
            return format!("DPoP {}", parts.join(", "));
        }
        format!("Bearer {}", parts.join(", ")).trim_end().to_owned()
    }

    pub(super) async fn admit(&self, request: &Parts) -> Result<(Arc<Entry>, Principal), Refusal> {
        self.decide(request)
            .await
            .map_err(|refusal| self.challenged(Scheme::of(&request.headers), refusal))
    }

    /// Adds to a 401 what a client needs in order to sign in again.
    pub(super) fn challenged(&self, used: Scheme, refusal: Refusal) -> Refusal {
        if refusal.status() != StatusCode::UNAUTHORIZED {
            return refusal;
        }
        // RFC 6750 §3.1: no error code for a request that carried no token.
        let description = refusal.to_string();
        let error = match refusal.code() {
            "missing_token" => None,
            binding::BAD_PROOF => Some((binding::BAD_PROOF, description.as_str())),
            _ => Some(("invalid_token", description.as_str())),
        };
        refusal.challenge(self.challenge(used, error, scopes::BASIC))
    }

    async fn decide(&self, request: &Parts) -> Result<(Arc<Entry>, Principal), Refusal> {
        let core = &self.verifier.core;
        let now = core.now();
        let catalog = core.catalog();
        let agent = self
            .agent_id
            .as_ref()
            .map(|id| catalog.agents.get(id).ok_or_else(|| Refusal::not_found("agent")))
            .transpose()?;
        let (entry, principal) = if core.config.no_auth {
            Box::pin(self.verifier.local(now)).await?
        } else {
            let presented = presented::find(&request.headers, self.surface)?;
            if let Some(kind) = core.key_forms.guess(presented.credential) {
                self.check_surface(kind, agent)?;
            }
            let (entry, principal) = self.verifier.verify(presented.credential, now).await?;
            if presented.as_agent_key && principal.credential() != Some(CredentialKind::AgentKey) {
                return Err(Refusal::unauthorized(
                    "unauthorized",
                    "X-Agent-API-Key takes only an agent key",
                ));
            }
            if self.surface == Surface::Mcp {
                let checked =
                    binding::check(&self.verifier, (&presented, &principal), agent, request);
                checked.map_err(|refusal| {
                    refusal.of(principal.client_id().unwrap_or(principal.subject()))
                })?;
            }
            (entry, principal)
        };
        let named =
            |refusal: Refusal| refusal.of(principal.client_id().unwrap_or(principal.subject()));
        let admitted = self.authorize(&principal, agent, request).map_err(named)?;
        self.verifier.count(&entry, &principal, now).await.map_err(|fault| named(fault.into()))?;
        Ok((entry, admitted))
    }

    /// Whether a caller who was admitted would still be, now that the agents may have been replaced.
    pub(super) fn is_open_to(&self, principal: &Principal) -> bool {
        let Some(id) = &self.agent_id else { return true };
        let catalog = self.verifier.core.catalog.load();
        let Some(agent) = catalog.agents.get(id) else { return false };
        let is_unbound = self.surface == Surface::Mcp
            && agent.requires_dpop
            && principal.scheme() == Scheme::Bearer;
        let fits = |kind| self.check_surface(kind, Some(agent)).is_ok() && !is_unbound;
        principal.reaches(agent) && principal.credential().is_none_or(fits)
    }

    /// Whether the agent's tools are for the same callers, with the same scopes, as in an `earlier` catalog.
    pub(super) fn treats_tools_as(&self, earlier: &Catalog) -> bool {
        let Some(id) = self.agent_id.as_ref().filter(|_| self.surface == Surface::Mcp) else {
            return true;
        };
        let catalog = self.verifier.core.catalog.load();
        let both = catalog.agents.get(id).zip(earlier.agents.get(id));
        both.is_some_and(|(now, earlier)| now.treats_tools_as(earlier))
    }

    fn check_surface(&self, kind: CredentialKind, agent: Option<&Agent>) -> Result<(), Refusal> {
        let is_key = matches!(
            kind,
            CredentialKind::UserKey | CredentialKind::OrganizationKey | CredentialKind::AgentKey
        );
        let could_opt_in = is_key && self.surface == Surface::Mcp;
        let opted_in = could_opt_in && agent.is_some_and(|agent| agent.accepts_keys);
        if kind.works_on(self.surface) || opted_in {
            return Ok(());
        }
        let advice = if could_opt_in {
            ". Sign in with OAuth, or ask the operator to set mcp_accepts_keys on this agent"
        } else {
            ""
        };
        let sites = &self.verifier.core.sites;
        let homes = kind
            .surfaces()
            .iter()
            .map(|surface| format!("the {surface} surface ({})", sites.url(*surface).as_str()));
        let homes = homes.collect::<Vec<_>>().join(" and ");
        Err(Refusal::unauthorized(
            "unauthorized",
            format!(
                "this {kind} does not work on the {} surface: it belongs on {homes}{advice}",
                self.surface
            ),
        ))
    }

    fn authorize(
        &self,
        principal: &Principal,
        agent: Option<&Agent>,
        request: &Parts,
    ) -> Result<Principal, Refusal> {
        if let Some(kind) = principal.credential() {
            self.check_surface(kind, agent)?;
        }
        if principal.mcp_scopes().is_some() && self.surface != Surface::Mcp {
            return Err(Refusal::unauthorized(
                "unauthorized",
                "this key was minted with mcp_scopes, and is for MCP alone",
            ));
        }
        let on_agent_surface = !matches!(self.surface, Surface::Gateway | Surface::Api);
        if let Some(agent) = agent.filter(|agent| !principal.reaches(agent)) {
            let why = match principal.agent_id() {
                Some(_) => "it belongs to another",
                None => "that agent's access setting does not admit its holder",
            };
            let message =
                format!("this credential does not work for the agent {}: {why}", agent.id);
            return Err(if on_agent_surface {
                Refusal::unauthorized("unauthorized", message)
            } else {
                Refusal::not_found("agent")
            });
        }
        if principal.is_read_only() && on_agent_surface {
            return Err(Refusal::unauthorized(
                "unauthorized",
                "a key with the scope read belongs on the API surface alone",
            ));
        }
        if principal.is_read_only() && !self.is_read(request) {
            return Err(Refusal::forbidden(
                "this key has the scope read, and the request is not a read",
            ));
        }
        let is_bound = principal.credential() == Some(CredentialKind::OrganizationKey);
        let selected = if on_agent_surface && !is_bound {
            principal.clone()
        } else {
            select_organization(principal, &request.headers)?
        };
        Ok(match agent {
            Some(agent) if agent.organization().is_some() => selected.at_agent(&agent.id),
            _ => selected,
        })
    }

    fn is_read(&self, request: &Parts) -> bool {
        let core = &self.verifier.core;
        let path = request.uri.path();
        let path = path.strip_prefix(core.sites.url(Surface::Api).prefix()).unwrap_or(path);
        let listed = |(method, pattern): &(Method, String)| {
            let fits = |(expected, segment): (&str, &str)| {
                expected == segment || (expected == "*" && !segment.is_empty())
            };
            *method == request.method
                && pattern.split('/').count() == path.split('/').count()
                && pattern.split('/').zip(path.split('/')).all(fits)
        };
        let overridden = METHOD_OVERRIDES.iter().any(|name| request.headers.contains_key(*name))
            || web::params::Params::from_query(&request.uri).all("_method").next().is_some();
        !overridden
            && (request.method.is_safe()
                || core.config.api.read_routes.iter().any(|route| listed(&route.0)))
    }
}

/// Applies `X-Org-ID`. An organization that the caller is not in looks like one that does not exist.
fn select_organization(principal: &Principal, headers: &HeaderMap) -> Result<Principal, Refusal> {
    let mut values = headers.get_all(presented::ORGANIZATION).into_iter();
    let Some(first) = values.next() else { return Ok(principal.clone()) };
    let named = first.to_str().ok().filter(|_| values.all(|other| other == first));
    let named = named.ok_or_else(|| {
        Refusal::bad_request("invalid_param", "X-Org-ID must be one organization's id or slug")
    })?;
    match principal.within(named.trim()) {
        Some(selected) => Ok(selected),
        None if named.trim().is_empty() => Ok(principal.clone()),
        None if principal.credential() == Some(CredentialKind::OrganizationKey) => {
            Err(Refusal::forbidden("X-Org-ID is not the organization of this key"))
        }
        None => Err(Refusal::not_found("organization")),
    }
}
