//! Getting, refreshing and revoking a user's JWT, at a gateway or at Supabase.

use std::fmt;
use std::sync::Arc;

use futures_util::future::BoxFuture;
use http::Method;
use serde_json::{Value, json};

use crate::credential::unwrap_pasted;
use crate::profile::LoginRoutes;
use crate::session::{Issued, Issuer, REFRESH_TIMEOUT, login_required};
use crate::store::{SavedLogin, Secret};
use crate::transport::{Endpoint, bearer_header};
use crate::{BoxError, Error, ErrorKind, Profile, RequestBuilder, Result, UserJwt};

/// The Supabase codes that end a login. `invalid_grant` is how its older versions say so.
const SUPABASE_FINAL: [&str; 5] = [
    "refresh_token_not_found",
    "refresh_token_already_used",
    "session_not_found",
    "session_expired",
    "invalid_grant",
];

/// A way to sign in.
#[derive(Debug, Clone)]
pub struct Login(Proof);

#[derive(Debug, Clone)]
enum Proof {
    Password { email: String, password: Secret },
    Tokens { jwt: UserJwt, refresh_token: Option<Secret> },
}

impl Login {
    /// An email address and a password. The password is sent once, and is not kept.
    pub fn password(email: impl Into<String>, password: impl Into<String>) -> Self {
        Self(Proof::Password { email: email.into(), password: Secret::new(password) })
    }

    /// Tokens that the application obtained in its own way, such as a browser sign-in.
    #[must_use]
    pub fn tokens(jwt: UserJwt, refresh_token: Option<&str>) -> Self {
        let refresh_token = refresh_token.map(unwrap_pasted).map(Secret::new);
        Self(Proof::Tokens { jwt, refresh_token })
    }
}

pub(super) struct LoginCallback(
    pub Box<dyn Fn() -> BoxFuture<'static, Result<Login, BoxError>> + Send + Sync>,
);

impl fmt::Debug for LoginCallback {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("LoginCallback")
    }
}

#[derive(Debug)]
pub(super) struct LoginIssuer {
    routes: Option<LoginRoutes>,
    gateway: String,
    /// The gateway or the Supabase project, with no credential.
    endpoint: Arc<Endpoint>,
    callback: Option<LoginCallback>,
    /// The message when a login is needed and there is no callback.
    hint: String,
}

impl LoginIssuer {
    pub fn new(
        profile: &Profile,
        gateway: &Endpoint,
        callback: Option<LoginCallback>,
        hint: String,
    ) -> Result<Self> {
        let endpoint = match &profile.login {
            Some(LoginRoutes::Supabase { project_url, .. }) => {
                let project = gateway.settings.endpoint(project_url, profile.dialect);
                project.map_err(|error| error.context("Supabase"))?
            }
            _ => gateway.clone(),
        };
        Ok(Self {
            routes: profile.login.clone(),
            gateway: gateway.base.as_str().to_owned(),
            endpoint: Arc::new(endpoint),
            callback,
            hint,
        })
    }

    /// Names every host that has a say in the login, so that no other is offered its tokens.
    pub fn store_name(&self) -> String {
        match self.endpoint.base.as_str() {
            issuer if issuer == self.gateway => format!("login {issuer}"),
            issuer => format!("login {} {issuer}", self.gateway),
        }
    }

    pub async fn redeem(&self, login: Login) -> Result<SavedLogin> {
        let issued = match login.0 {
            Proof::Password { email, password } => {
                self.password(email.trim(), password.expose()).await?
            }
            Proof::Tokens { jwt, refresh_token } => Issued {
                access_token: Secret::new(jwt.expose()),
                refresh_token,
                expires_in: Value::Null,
            },
        };
        Ok(issued.received(self.endpoint.settings.clock.now()))
    }

    async fn password(&self, email: &str, password: &str) -> Result<Issued> {
        let request = match &self.routes {
            Some(LoginRoutes::Gateway { login, .. }) => self.post(login),
            Some(LoginRoutes::Supabase { .. }) => self.post("/auth/v1/token?grant_type=password"),
            None => {
                let what = "a route for passwords; use `Profile::supabase`, `Profile::login_routes` \
                            or `Login::tokens`";
                return Err(self.endpoint.dialect.lacks(what));
            }
        };
        // A repeat leaves at worst one unused login behind.
        let request = request.json(&json!({ "email": email, "password": password })).idempotent();
        let answer = request.carrying(password).send().await.map_err(|error| {
            match (error.status(), error.code()) {
                (Some(422), _)
                | (_, Some("invalid_credentials" | "invalid_grant" | "email_not_confirmed")) => {
                    error.with_kind(ErrorKind::LoginRejected)
                }
                _ => error,
            }
        })?;
        answer.data().await
    }

    fn post(&self, path: &str) -> RequestBuilder {
        let request = RequestBuilder::new(&self.endpoint, Method::POST, path);
        match &self.routes {
            Some(LoginRoutes::Supabase { public_key, .. }) => {
                request.header("apikey", unwrap_pasted(public_key))
            }
            _ => request,
        }
    }

    /// Whether the issuer itself said that the refresh token is dead. A 401 page from a proxy, or
    /// Supabase's refusal of the project's key, says no such thing.
    fn is_final(&self, error: &Error) -> bool {
        match (&self.routes, error.status(), error.code()) {
            (Some(LoginRoutes::Supabase { .. }), Some(400..429), Some(code)) => {
                SUPABASE_FINAL.contains(&code)
            }
            (Some(LoginRoutes::Gateway { .. }), Some(401), _) => error.is_verdict(),
            (Some(LoginRoutes::Gateway { .. }), Some(400), Some("invalid_grant")) => true,
            _ => false,
        }
    }
}

#[async_trait::async_trait]
impl Issuer for LoginIssuer {
    async fn refresh(&self, _: &SavedLogin, refresh_token: &str) -> Result<Issued> {
        let request = match &self.routes {
            Some(LoginRoutes::Gateway { refresh, .. }) => self.post(refresh),
            Some(LoginRoutes::Supabase { .. }) => {
                self.post("/auth/v1/token?grant_type=refresh_token")
            }
            None => return Err(self.endpoint.dialect.lacks("a route that refreshes logins")),
        };
        // If the first attempt rotated the token, only a prompt repeat can still save the login.
        let request = request.json(&json!({ "refresh_token": refresh_token })).idempotent();
        let timeout = REFRESH_TIMEOUT.min(self.endpoint.settings.timeout);
        match request.carrying(refresh_token).timeout(timeout).send().await {
            Ok(answer) => answer.data().await,
            Err(error) if self.is_final(&error) => Err(error.with_kind(ErrorKind::LoginRequired)),
            Err(error) if matches!(error.status(), Some(404 | 405)) => Err(error
                .with_kind(ErrorKind::Unsupported)
                .context("the server has no refresh route")),
            Err(error) => Err(error),
        }
    }

    async fn login(&self, _: Option<&SavedLogin>, _: Option<&str>) -> Result<SavedLogin> {
        let callback = self.callback.as_ref().ok_or_else(|| login_required(&self.hint))?;
        let login = (callback.0)()
            .await
            .map_err(|cause| Error::callback("the login callback failed", cause))?;
        self.redeem(login).await
    }

    async fn revoke(&self, login: &SavedLogin) -> Result<()> {
        let jwt = login.access_token.expose();
        let request = match (&self.routes, &login.refresh_token) {
            // The refresh token still names the login after the JWT has expired.
            (Some(LoginRoutes::Gateway { logout: Some(path), .. }), Some(token)) => {
                self.post(path).json(&json!({ "refresh_token": token })).carrying(token.expose())
            }
            (Some(LoginRoutes::Gateway { logout: Some(path), .. }), None) => {
                self.post(path).authorization(bearer_header(jwt)?)
            }
            (Some(LoginRoutes::Supabase { .. }), _) => {
                self.post("/auth/v1/logout?scope=local").authorization(bearer_header(jwt)?)
            }
            _ => return Ok(()),
        };
        match request.carrying(jwt).idempotent().send().await {
            Err(error) if !self.is_final(&error) => Err(error),
            _ => Ok(()),
        }
    }
}
