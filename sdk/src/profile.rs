//! Where a platform is, and what it offers.

use std::collections::{HashMap, HashSet};

use crate::credential::key_form;
use crate::platform::Platform;
use crate::{CredentialKind, Error, ErrorKind, Result, Surface};

const SURFACES: [Surface; 4] = [Surface::Gateway, Surface::Api, Surface::A2a, Surface::Mcp];

/// The hosts, routes and envelopes of a platform.
///
/// The BeeOS, GridOS and B3OS profiles follow those platforms' published contracts. They were not
/// run against the hosted services. URLs are checked by [`ClientBuilder::build`](crate::ClientBuilder::build).
#[derive(Debug, Clone)]
#[must_use]
pub struct Profile {
    pub(crate) dialect: Dialect,
    pub(crate) urls: HashMap<Surface, String>,
    /// The surfaces that were given a URL of their own, which no variable replaces.
    placed: HashSet<Surface>,
    pub(crate) login: Option<LoginRoutes>,
    key_routes: HashMap<CredentialKind, String>,
}

/// Whose contract a server follows.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Dialect {
    Keyward,
    Platform(Platform),
    Custom,
}

#[derive(Debug, Clone)]
pub(crate) enum LoginRoutes {
    Gateway { login: String, refresh: String, logout: Option<&'static str> },
    Supabase { project_url: String, public_key: String },
}

impl Profile {
    /// A Keyward server with all its surfaces at `url`.
    pub fn keyward(url: impl Into<String>) -> Self {
        let login = LoginRoutes::Gateway {
            login: "/api/v1/auth/login".to_owned(),
            refresh: "/api/v1/auth/refresh".to_owned(),
            logout: Some("/api/v1/auth/logout"),
        };
        Self { dialect: Dialect::Keyward, login: Some(login), ..Self::beeos() }.url(url)
    }

    /// BeeOS, on its four hosts.
    ///
    /// BeeOS does not publish its refresh route. `/api/v1/auth/refresh` is tried, and where that is
    /// absent the client falls back on [`on_login_required`](crate::ClientBuilder::on_login_required).
    pub fn beeos() -> Self {
        let hosts = ["api", "openapi", "a2a", "mcp"].map(|host| format!("https://{host}.beeos.ai"));
        Self::platform(Platform::BeeOs, hosts)
            .login_routes("/api/v1/auth/login", "/api/v1/auth/refresh")
    }

    /// BeeOS, on its four local ports.
    pub fn beeos_local() -> Self {
        let urls = [9080, 8095, 8092, 8094].map(|port| format!("http://localhost:{port}"));
        Self { urls: SURFACES.into_iter().zip(urls).collect(), ..Self::beeos() }
    }

    /// GridOS. To sign in with a password, name its Supabase project with [`Self::supabase`].
    pub fn gridos() -> Self {
        Self::platform(Platform::GridOs, ["https://gridos.onrender.com"; 2].map(String::from))
    }

    /// B3OS. It does not publish its login route, so bring a JWT or a key.
    pub fn b3os() -> Self {
        Self::platform(Platform::B3Os, ["https://api.b3os.org"; 2].map(String::from))
    }

    /// Any service at `url` that takes bearer credentials. It offers raw requests, and whatever
    /// [`Self::login_routes`], [`Self::supabase`] and [`Self::key_route`] add.
    pub fn custom(url: impl Into<String>) -> Self {
        let url = url.into();
        Self {
            dialect: Dialect::Custom,
            urls: SURFACES.into_iter().map(|surface| (surface, url.clone())).collect(),
            placed: HashSet::new(),
            login: None,
            key_routes: HashMap::new(),
        }
    }

    fn platform(platform: Platform, urls: impl IntoIterator<Item = String>) -> Self {
        let routes = platform.key_routes();
        let key_routes = [
            (CredentialKind::UserKey, routes.user_keys),
            (CredentialKind::AgentKey, routes.agent_keys),
            (CredentialKind::OrganizationKey, routes.organization_keys),
        ];
        Self {
            dialect: Dialect::Platform(platform),
            urls: SURFACES.into_iter().zip(urls).collect(),
            placed: HashSet::new(),
            login: None,
            key_routes: key_routes
                .into_iter()
                .filter_map(|(kind, route)| Some((kind, route?.to_owned())))
                .collect(),
        }
    }

    /// Moves every surface that the platform has to `url`, as for a self-hosted installation.
    pub fn url(mut self, url: impl Into<String>) -> Self {
        let url = url.into();
        self.urls.values_mut().for_each(|old| old.clone_from(&url));
        self.placed.clear();
        self
    }

    /// Moves one surface to `url`.
    pub fn surface_url(mut self, surface: Surface, url: impl Into<String>) -> Self {
        self.urls.insert(surface, url.into());
        self.placed.insert(surface);
        self
    }

    /// Signs in by posting `{email, password}` to the gateway's `login` path, and refreshes by
    /// posting `{refresh_token}` to `refresh`.
    pub fn login_routes(self, login: impl Into<String>, refresh: impl Into<String>) -> Self {
        let (login, refresh) = (login.into(), refresh.into());
        Self { login: Some(LoginRoutes::Gateway { login, refresh, logout: None }), ..self }
    }

    /// Signs in and refreshes at a Supabase project, given its URL and its public (`anon`) key.
    pub fn supabase(self, project_url: impl Into<String>, public_key: impl Into<String>) -> Self {
        let (project_url, public_key) = (project_url.into(), public_key.into());
        Self { login: Some(LoginRoutes::Supabase { project_url, public_key }), ..self }
    }

    /// Manages keys of `kind` at the gateway's `path`, in which `{agent}` or `{org}` may stand for
    /// a whole segment.
    pub fn key_route(mut self, kind: CredentialKind, path: impl Into<String>) -> Self {
        self.key_routes.insert(kind, path.into());
        self
    }

    /// Moves `only` that surface, or else all, except those that have a URL of their own.
    pub(crate) fn move_unplaced(&mut self, only: Option<Surface>, url: &str) {
        for (surface, old) in &mut self.urls {
            if !self.placed.contains(surface) && only.is_none_or(|only| only == *surface) {
                url.clone_into(old);
            }
        }
    }

    pub(crate) fn keys_at(&self, kind: CredentialKind) -> Result<&str> {
        match (self.key_routes.get(&kind), self.dialect, kind) {
            (Some(route), ..) => Ok(route),
            (None, Dialect::Keyward, CredentialKind::OrganizationKey) => {
                Ok("/api/v1/organizations/{org}/keys")
            }
            _ => Err(self.dialect.lacks(&format!("{kind}s"))),
        }
    }

    pub(crate) fn url_of(&self, surface: Surface) -> Result<&str> {
        let url = self.urls.get(&surface).map(String::as_str);
        url.ok_or_else(|| self.dialect.lacks(&format!("an {surface} surface")))
    }

    /// Keeps one vendor's key from being sent to another.
    pub(crate) fn check_key(&self, kind: CredentialKind, key: &str) -> Result<()> {
        let (Dialect::Platform(platform), Some((_, form))) = (self.dialect, key_form(key)) else {
            return Ok(());
        };
        if self.key_routes.contains_key(&kind) && platform.key_form(kind) == Some(form) {
            return Ok(());
        }
        let message = format!(
            "{platform} has no {:?} keys: this {kind} is for another platform",
            form.prefix
        );
        Err(Error::new(ErrorKind::WrongCredential, message))
    }
}

impl Dialect {
    /// The error for an operation that this platform does not offer.
    pub(crate) fn lacks(self, what: &str) -> Error {
        let message = match self {
            Self::Platform(platform) => {
                format!("the published API of {platform} does not offer {what}")
            }
            Self::Keyward | Self::Custom => format!("this profile does not offer {what}"),
        };
        Error::new(ErrorKind::Unsupported, message)
    }

    /// The environment variables that hold the API's key and its URL.
    pub(crate) fn variables(self) -> (&'static str, &'static str) {
        match self {
            Self::Platform(Platform::BeeOs) => ("BEEOS_API_KEY", "BEEOS_API_URL"),
            Self::Platform(Platform::GridOs) => ("GRIDOS_API_KEY", "GRIDOS_URL"),
            Self::Platform(Platform::B3Os) => ("B3OS_API_KEY", "B3OS_SERVER_URL"),
            Self::Keyward | Self::Custom => ("KEYWARD_API_KEY", "KEYWARD_URL"),
        }
    }
}
