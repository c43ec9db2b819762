//! The client, and a handle for each thing that it can call.

mod a2a;
mod builder;
mod keys;
mod login;
mod organization;
mod service_accounts;
mod surface;

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use serde_json::json;

pub use self::a2a::{A2aHandle, A2aReply, A2aStream, TaskState};
pub use self::builder::ClientBuilder;
pub use self::keys::KeysHandle;
pub use self::login::Login;
use self::login::LoginIssuer;
pub use self::organization::OrganizationHandle;
pub use self::surface::SurfaceHandle;
use crate::credential::issued;
use crate::model::{Caller, Organization};
use crate::platform::Platform;
use crate::profile::Dialect;
use crate::session::Session;
use crate::transport::{Auth, Endpoint, bearer_secret};
use crate::{AgentKey, Error, ErrorKind, Profile, Result, UserJwt, UserKey};

/// A client for one platform. It is cheap to clone, and clones share one login.
///
/// Each handle holds only the credential that belongs to its surface, and can reach only that
/// surface's origin.
#[derive(Debug, Clone)]
pub struct Client(Arc<Inner>);

#[derive(Debug, Clone)]
struct Inner {
    profile: Profile,
    gateway: SurfaceHandle,
    api: SurfaceHandle,
    /// With no agent and no key yet.
    a2a: Result<Endpoint>,
    agents: HashMap<String, A2aHandle>,
    issuer: Arc<LoginIssuer>,
    #[cfg(feature = "mcp")]
    store: Arc<dyn crate::store::Store>,
}

impl Client {
    /// Starts to configure a client for `profile`.
    pub fn builder(profile: Profile) -> ClientBuilder {
        ClientBuilder::new(profile)
    }

    /// The same client and login, with another [time-out](ClientBuilder::timeout), as for one call.
    #[must_use]
    pub fn with_timeout(&self, timeout: Duration) -> Self {
        let mut inner = Inner::clone(&self.0);
        for handle in [&mut inner.gateway, &mut inner.api] {
            handle.0 = Arc::new(handle.0.with_timeout(timeout));
        }
        inner.a2a = inner.a2a.map(|surface| surface.with_timeout(timeout));
        for agent in inner.agents.values_mut() {
            *agent = agent.with_timeout(timeout);
        }
        Self(Arc::new(inner))
    }

    /// The gateway, called with the login.
    #[must_use]
    pub fn gateway(&self) -> &SurfaceHandle {
        &self.0.gateway
    }

    /// The API, called with the user or organization key if there is one, or else with the login.
    #[must_use]
    pub fn api(&self) -> &SurfaceHandle {
        &self.0.api
    }

    /// An agent's A2A endpoint, called with [that agent's key](ClientBuilder::agent_key).
    #[must_use]
    pub fn a2a(&self, agent: &str) -> A2aHandle {
        let keyed = self.0.agents.get(agent).cloned();
        keyed.unwrap_or_else(|| A2aHandle::new(&self.0.a2a, agent, None))
    }

    /// Starts to configure the connection to an agent's MCP server. It shares this client's store
    /// and settings, and none of its credentials.
    #[cfg(feature = "mcp")]
    pub fn mcp(&self, agent: &str) -> crate::mcp::McpBuilder {
        let settings = &self.gateway().0.settings;
        let url = self.0.profile.url_of(crate::Surface::Mcp).and_then(|url| {
            let base = crate::transport::Base::parse(url, settings.allow_plain_http)?;
            Ok(base.child(agent)?.child("mcp")?.as_str().to_owned())
        });
        crate::mcp::McpBuilder::new(url, settings.clone(), Arc::clone(&self.0.store))
            .on_platform(self.0.profile.clone())
    }

    /// Signs in and saves the login. From then on it is refreshed as needed. A login that it
    /// replaces is revoked.
    ///
    /// # Errors
    /// [`ErrorKind::LoginRejected`] for a wrong password, which leaves any earlier login in place.
    pub async fn login(&self, login: Login) -> Result<()> {
        let issuer = Arc::clone(&self.0.issuer);
        self.session()?.adopt(async move { issuer.redeem(login).await }).await
    }

    /// Removes the saved login, and revokes it where the platform has a route for that.
    ///
    /// # Errors
    /// [`ErrorKind::Store`] if the saved login could not be removed, and
    /// [`ErrorKind::OutcomeUnknown`] if the server was not told. This client is signed out even so.
    pub async fn logout(&self) -> Result<()> {
        self.session()?.logout().await
    }

    /// The login's current JWT, refreshed if it is due, for use by another program.
    ///
    /// # Errors
    /// [`ErrorKind::LoginRequired`] if there is no login.
    pub async fn user_jwt(&self) -> Result<UserJwt> {
        if let Auth::Fixed(_, header) = &self.gateway().0.auth {
            return Ok(issued(bearer_secret(header)));
        }
        Ok(issued(self.session()?.bearer().await?.login.access_token.expose()))
    }

    /// Waits for a refresh that is under way, repeats one whose answer was lost, and saves tokens
    /// that could not be saved before. Call it before a short-lived process exits.
    ///
    /// # Errors
    /// If the newest tokens may still be only at the server, or only in memory.
    pub async fn flush(&self) -> Result<()> {
        match self.session() {
            Ok(session) => session.flush().await,
            Err(_) => Ok(()),
        }
    }

    /// Whether the gateway can be called: with a JWT, a login, or one that the callback will make.
    async fn has_login(&self) -> Result<bool> {
        match self.session() {
            Ok(session) if !self.0.issuer.has_callback() => session.is_signed_in().await,
            _ => Ok(true),
        }
    }

    fn session(&self) -> Result<&Arc<Session>> {
        let Auth::Session(session) = &self.gateway().0.auth else {
            let message = "a client built with `user_jwt` or `anonymous` keeps no login";
            return Err(Error::new(ErrorKind::Config, message));
        };
        Ok(session)
    }

    /// Who the API's credential is. Keyward and GridOS only.
    ///
    /// # Errors
    /// If the server refuses the credential.
    pub async fn whoami(&self) -> Result<Caller> {
        if self.dialect() == Dialect::Platform(Platform::GridOs) {
            return self.api().get("/auth/whoami").send().await?.data().await;
        }
        self.keyward_only("a route that names the caller")?;
        let request = match self.api().0.auth {
            Auth::Session(_) if self.api().0.organization.is_none() => {
                self.gateway().get("/api/v1/auth/me")
            }
            _ => self.api().get("/api/v1/me"),
        };
        request.send().await?.data().await
    }

    /// The signed-in user's keys.
    #[must_use]
    pub fn user_keys(&self) -> KeysHandle<UserKey> {
        KeysHandle::new(self.clone(), None)
    }

    /// The keys of an agent that the signed-in user owns.
    #[must_use]
    pub fn agent_keys(&self, agent: &str) -> KeysHandle<AgentKey> {
        KeysHandle::new(self.clone(), Some(agent))
    }

    /// An organization's members, invitations, service accounts and keys. Keyward takes its slug as
    /// well as its id.
    #[must_use]
    pub fn organization(&self, id: &str) -> OrganizationHandle {
        OrganizationHandle::new(self.clone(), id)
    }

    /// The signed-in user's organizations, or the one that an organization key belongs to.
    ///
    /// # Errors
    /// [`ErrorKind::Unsupported`] on a platform without organizations.
    pub async fn organizations(&self) -> Result<Vec<Organization>> {
        if let Some(route) = self.published(|routes| routes.organizations) {
            return self.api().get(route).list().await;
        }
        self.keyward_only("organizations")?;
        if let Auth::Fixed(crate::CredentialKind::OrganizationKey, _) = self.api().0.auth {
            return Ok(self.whoami().await?.organization.into_iter().collect());
        }
        self.gateway().get(organization::ROUTE).list().await
    }

    /// Creates an organization with the signed-in user as its admin. Keyward only.
    ///
    /// # Errors
    /// [`ErrorKind::Forbidden`] for anyone but the server's owner.
    pub async fn create_organization(
        &self,
        name: &str,
        slug: Option<&str>,
    ) -> Result<Organization> {
        self.keyward_only("a route that creates organizations")?;
        let body = without_nulls(json!({ "name": name, "slug": slug }));
        self.gateway().post(organization::ROUTE).json(&body).send().await?.data().await
    }

    /// Joins an organization as the signed-in user, given an invitation's link or just its token.
    /// Keyward only.
    ///
    /// # Errors
    /// If the invitation is spent, has expired or is someone else's.
    pub async fn accept_invitation(&self, link: &str) -> Result<Organization> {
        self.keyward_only("invitations")?;
        let token = organization::invitation_token(link, &self.gateway().0.base)?;
        let request = self.gateway().post("/api/v1/invitations/accept");
        request.json(&json!({ "token": token })).carrying(&token).send().await?.data().await
    }

    fn dialect(&self) -> Dialect {
        self.0.profile.dialect
    }

    fn keyward_only(&self, what: &str) -> Result<()> {
        match self.dialect() {
            Dialect::Keyward => Ok(()),
            other => Err(other.lacks(what)),
        }
    }

    fn published(
        &self,
        route: fn(crate::platform::KeyRoutes) -> Option<&'static str>,
    ) -> Option<&'static str> {
        match self.dialect() {
            Dialect::Platform(platform) => route(platform.key_routes()),
            Dialect::Keyward | Dialect::Custom => None,
        }
    }
}

/// Leaves absent fields out, since not every server reads `null` as absent.
fn without_nulls(mut body: serde_json::Value) -> serde_json::Value {
    if let Some(fields) = body.as_object_mut() {
        fields.retain(|_, value| !value.is_null());
    }
    body
}
