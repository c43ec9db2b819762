use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use futures_util::FutureExt;
use http::HeaderValue;

use super::login::{LoginCallback, LoginIssuer};
use super::{A2aHandle, Client, Inner, Login, SurfaceHandle};
use crate::credential::{key_form, purpose, unwrap_pasted};
use crate::platform::Platform;
use crate::profile::Dialect;
use crate::session::Session;
use crate::store::{MemoryStore, Store};
use crate::transport::{Auth, Endpoint, Settings};
use crate::{
    AgentKey, BoxError, Clock, CredentialKind, Error, ErrorKind, Key, OrganizationKey, Profile,
    Result, Surface, UserJwt, UserKey,
};

/// The settings of a [`Client`]. Invalid or contradictory ones fail in [`build`](Self::build).
#[derive(Debug)]
#[must_use]
pub struct ClientBuilder {
    profile: Profile,
    user_key: Option<UserKey>,
    organization_key: Option<OrganizationKey>,
    agent_keys: HashMap<String, AgentKey>,
    user_jwt: Option<UserJwt>,
    anonymous: bool,
    organization: Option<String>,
    store: Arc<dyn Store>,
    on_login_required: Option<LoginCallback>,
    settings: Settings,
    /// The API's key, if the last call to name one was `env`.
    variable_key: Option<Result<ApiKey>>,
}

#[derive(Debug)]
enum ApiKey {
    User(UserKey),
    Organization(OrganizationKey),
}

impl ClientBuilder {
    pub(super) fn new(profile: Profile) -> Self {
        Self {
            profile,
            user_key: None,
            organization_key: None,
            agent_keys: HashMap::new(),
            user_jwt: None,
            anonymous: false,
            organization: None,
            store: Arc::new(MemoryStore::new()),
            on_login_required: None,
            settings: Settings::default(),
            variable_key: None,
        }
    }

    /// Calls the API with a user key.
    pub fn user_key(self, key: UserKey) -> Self {
        Self { user_key: Some(key), variable_key: None, ..self }
    }

    /// Calls the API with an organization key.
    pub fn organization_key(self, key: OrganizationKey) -> Self {
        Self { organization_key: Some(key), variable_key: None, ..self }
    }

    /// Calls `agent`, and no other, with this key. Give one for each agent.
    pub fn agent_key(mut self, agent: impl Into<String>, key: AgentKey) -> Self {
        self.agent_keys.insert(agent.into(), key);
        self
    }

    /// Uses a JWT that was obtained elsewhere instead of a login. It is neither refreshed nor
    /// saved; for that, give it to [`Login::tokens`].
    pub fn user_jwt(self, jwt: UserJwt) -> Self {
        Self { user_jwt: Some(jwt), ..self }
    }

    /// Sends no credential at all, for a self-hosted GridOS or `keyward serve --no-auth`.
    pub fn anonymous(self) -> Self {
        Self { anonymous: true, ..self }
    }

    /// Names this organization in `X-Org-ID` on API requests that do not name another.
    pub fn organization(self, id: impl Into<String>) -> Self {
        Self { organization: Some(id.into()), ..self }
    }

    /// Saves the login and MCP grants here instead of in memory, and uses those already there.
    pub fn store(self, store: impl Store) -> Self {
        Self { store: Arc::new(store), ..self }
    }

    /// Says how to sign in when a request needs a login and there is none, or it is really over.
    ///
    /// The callback runs once however many requests wait, and with no lock held. Trouble on the
    /// network or at the server never calls it.
    pub fn on_login_required<F>(self, callback: impl Fn() -> F + Send + Sync + 'static) -> Self
    where
        F: Future<Output = Result<Login, BoxError>> + Send + 'static,
    {
        Self {
            on_login_required: Some(LoginCallback(Box::new(move || callback().boxed()))),
            ..self
        }
    }

    /// How long to wait for an answer to begin, and again to read it whole. The default is 30 s,
    /// and 130 s for a `POST` to an agent or to BeeOS's API, which waits for the agent's work.
    /// An answer that is read [chunk by chunk](crate::Response::chunk) is never cut.
    pub fn timeout(mut self, timeout: Duration) -> Self {
        self.settings.set_timeout(timeout);
        self
    }

    /// How many times a request is repeated after a transient failure. The default is 3.
    pub fn retries(mut self, retries: u32) -> Self {
        self.settings.retries = retries;
        self
    }

    /// Sends through the application's own client, with its proxies, roots and pool.
    ///
    /// It must be built with `.redirect(reqwest::redirect::Policy::none())`, or
    /// [`build`](Self::build) refuses it. The SDK follows redirects itself, within the surface.
    /// Plain HTTP on loopback uses it only if it was built with `.no_proxy()`.
    pub fn http_client(mut self, http: reqwest::Client) -> Self {
        self.settings.supplied_http = Some(http);
        self
    }

    /// Replaces the system's clock.
    pub fn clock(mut self, clock: impl Clock) -> Self {
        self.settings.clock = Arc::new(clock);
        self
    }

    /// Allows `http://` beyond loopback, where anyone on the path can read the credentials.
    pub fn danger_allow_plain_http(mut self) -> Self {
        self.settings.allow_plain_http = true;
        self
    }

    /// Takes the API's key and URL from the platform's environment variables, where they are set.
    ///
    /// | Profile | Key | URL | The URL moves |
    /// |---|---|---|---|
    /// | BeeOS | `BEEOS_API_KEY` | `BEEOS_API_URL` | the API |
    /// | GridOS | `GRIDOS_API_KEY` | `GRIDOS_URL` | the one host |
    /// | B3OS | `B3OS_API_KEY` | `B3OS_SERVER_URL` | the one host |
    /// | Keyward, custom | `KEYWARD_API_KEY` | `KEYWARD_URL` | every surface |
    /// | Keyward, custom | | `KEYWARD_API_URL` | the API |
    ///
    /// Of a variable's key and one given in code, the later call wins. A surface that was placed
    /// with [`Profile::surface_url`] stays there.
    pub fn env(self) -> Self {
        self.env_from(|name| Some(std::env::var_os(name)?.to_string_lossy().into_owned()))
    }

    /// As [`env`](Self::env), with variables from somewhere else, such as a `.env` file.
    pub fn env_from(mut self, lookup: impl Fn(&str) -> Option<String>) -> Self {
        let dialect = self.profile.dialect;
        let (key_name, url_name) = dialect.variables();
        let value = |name| lookup(name).filter(|value| !unwrap_pasted(value).is_empty());
        if let Some(url) = value(url_name) {
            let only = (dialect == Dialect::Platform(Platform::BeeOs)).then_some(Surface::Api);
            self.profile.move_unplaced(only, &url);
        }
        if let (Dialect::Keyward | Dialect::Custom, Some(url)) = (dialect, value("KEYWARD_API_URL"))
        {
            self.profile.move_unplaced(Some(Surface::Api), &url);
        }
        if let Some(key) = value(key_name) {
            let parsed = match (key_form(unwrap_pasted(&key)), dialect) {
                (Some((CredentialKind::OrganizationKey, _)), _)
                | (_, Dialect::Platform(Platform::B3Os)) => key.parse().map(ApiKey::Organization),
                // An operator can choose the prefix. Either kind of key is sent to the API alike.
                (None, Dialect::Keyward | Dialect::Custom) => {
                    UserKey::custom(&key).map(ApiKey::User)
                }
                _ => key.parse().map(ApiKey::User),
            };
            self.variable_key = Some(parsed.map_err(|error| Error::from(error).context(key_name)));
        }
        self
    }

    /// Checks the settings and builds the client. Nothing is sent, and the store is not read yet.
    ///
    /// # Errors
    /// [`ErrorKind::Config`] or [`ErrorKind::WrongCredential`], naming the setting.
    pub fn build(mut self) -> Result<Client> {
        match self.variable_key.take().transpose()? {
            Some(ApiKey::User(key)) => (self.user_key, self.organization_key) = (Some(key), None),
            Some(ApiKey::Organization(key)) => {
                (self.user_key, self.organization_key) = (None, Some(key));
            }
            None => {}
        }
        self.check()?;
        let api_key = match (&self.user_key, &self.organization_key) {
            (Some(key), _) => Some(self.key_auth(key)?),
            (_, Some(key)) => Some(self.key_auth(key)?),
            (None, None) => None,
        };
        let gateway = self.endpoint(Surface::Gateway)?;
        let (callback, hint) = (self.on_login_required.take(), self.login_hint());
        let issuer = Arc::new(LoginIssuer::new(&self.profile, &gateway, callback, hint)?);
        let login = match &self.user_jwt {
            Some(jwt) => Auth::fixed(CredentialKind::UserJwt, jwt.expose())?,
            None if self.anonymous => Auth::Anonymous,
            None => {
                let (store, clock) = (Arc::clone(&self.store), Arc::clone(&self.settings.clock));
                Auth::Session(Session::new(issuer.store_name(), issuer.clone(), store, clock))
            }
        };
        let organization = self.organization.as_deref().map(|id| HeaderValue::try_from(id.trim()));
        let api = Endpoint {
            auth: api_key.unwrap_or_else(|| login.clone()),
            organization: organization
                .transpose()
                .map_err(|_| config("the organization holds a control character"))?,
            ..self.endpoint(Surface::Api)?
        };
        let a2a = match self.endpoint(Surface::A2a) {
            Ok(endpoint) if self.anonymous => Ok(endpoint),
            Ok(endpoint) => Ok(Endpoint { auth: Auth::Missing(no_agent_key()), ..endpoint }),
            Err(absent) if absent.kind() == ErrorKind::Unsupported => Err(absent),
            Err(invalid) => return Err(invalid),
        };
        let agents = (self.agent_keys.iter())
            .map(|(agent, key)| {
                Ok((agent.clone(), A2aHandle::new(&a2a, agent, Some(self.key_auth(key)?))))
            })
            .collect::<Result<_>>()?;
        Ok(Client(Arc::new(Inner {
            gateway: SurfaceHandle(Arc::new(Endpoint { auth: login, ..gateway })),
            api: SurfaceHandle(Arc::new(api)),
            a2a,
            agents,
            issuer,
            profile: self.profile,
            #[cfg(feature = "mcp")]
            store: self.store,
        })))
    }

    fn check(&self) -> Result<()> {
        let signs_in = self.on_login_required.is_some();
        if self.user_key.is_some() && self.organization_key.is_some() {
            return Err(config("the API takes a user key or an organization key, not both"));
        }
        if self.user_jwt.is_some() && signs_in {
            return Err(config(
                "a fixed `user_jwt` is never replaced: return `Login::tokens` from the callback instead",
            ));
        }
        if self.anonymous && (signs_in || self.user_jwt.is_some() || self.keys().next().is_some()) {
            return Err(config("an `anonymous` client cannot also have a credential"));
        }
        Ok(())
    }

    fn keys(&self) -> impl Iterator<Item = CredentialKind> {
        [
            self.user_key.is_some().then_some(UserKey::KIND),
            self.organization_key.is_some().then_some(OrganizationKey::KIND),
            (!self.agent_keys.is_empty()).then_some(AgentKey::KIND),
        ]
        .into_iter()
        .flatten()
    }

    /// What to tell someone who asks for a login's work with only a key in hand.
    fn login_hint(&self) -> String {
        match self.keys().next() {
            Some(kind) => format!(
                "not signed in: this takes a user JWT, and the client has {}",
                purpose(kind)
            ),
            None => "not signed in".to_owned(),
        }
    }

    fn key_auth<K: Key>(&self, key: &K) -> Result<Auth> {
        self.profile.check_key(K::KIND, key.expose())?;
        Auth::fixed(K::KIND, key.expose())
    }

    fn endpoint(&self, surface: Surface) -> Result<Endpoint> {
        let endpoint = self.settings.endpoint(self.profile.url_of(surface)?, self.profile.dialect);
        let is_beeos = self.profile.dialect == Dialect::Platform(Platform::BeeOs);
        let blocks = surface == Surface::A2a || (surface == Surface::Api && is_beeos);
        Ok(Endpoint { blocks, ..endpoint.map_err(|error| error.context(surface))? })
    }
}

fn config(message: &str) -> Error {
    Error::new(ErrorKind::Config, message)
}

fn no_agent_key() -> Error {
    let message = "A2A takes only the agent's own key, and the client has none for this agent";
    Error::new(ErrorKind::WrongCredential, message)
}
