//! Signing in through an OpenID Connect provider: the code flow, with PKCE and a nonce.

use axum::response::Response;
use http::{Method, StatusCode};
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use serde_json::Value;
use url::{Url, form_urlencoded};

use super::layout::see_other;
use super::visitor::Visitor;
use super::{HOME, Shown, sign_in};
use crate::app::App;
use crate::clock::{HOUR, MINUTE, Millis};
use crate::config::{Oidc, Secret, TrustedUrl};
use crate::outbound::foreign_jwt::{self, PUBLIC_KEY_ALGORITHMS, Unverified};
use crate::outbound::{Answer, FetchError, Fetcher, KeySets};
use crate::rules::Fault;
use crate::rules::outsiders::{self, Outsider};
use crate::web::Refusal;
use crate::{Error, crypto, text};

pub(super) const START: &str = "/account/oidc";
pub(super) const CALLBACK: &str = "/account/oidc/callback";
const PURPOSE: &str = "openid sign-in";

#[derive(Clone, Deserialize)]
struct Endpoints {
    issuer: String,
    authorization_endpoint: TrustedUrl,
    token_endpoint: TrustedUrl,
    jwks_uri: TrustedUrl,
    userinfo_endpoint: Option<TrustedUrl>,
    #[serde(default)]
    token_endpoint_auth_methods_supported: Vec<String>,
}

/// Carried, sealed, in `state`.
#[derive(Serialize, Deserialize)]
struct Pending {
    browser: String,
    nonce: String,
    verifier: String,
    next: String,
}

pub(crate) struct OidcProvider {
    settings: Oidc,
    secret: Option<String>,
    keys: KeySets,
    discovered: Mutex<Option<(Millis, Endpoints)>>,
}

fn trouble(step: &str, cause: impl std::fmt::Display) -> Fault {
    Fault::Unavailable(format!("the OpenID provider's {step} failed: {cause}"))
}

impl OidcProvider {
    pub(crate) fn new(settings: &Oidc) -> Result<Self, Error> {
        let secret = settings
            .client_secret
            .as_ref()
            .map(Secret::reveal)
            .transpose()
            .map_err(Error::Config)?;
        Ok(Self {
            settings: settings.clone(),
            secret,
            keys: KeySets::new(Fetcher::for_operator()),
            discovered: Mutex::default(),
        })
    }

    pub(super) fn name(&self) -> &str {
        self.settings.name.as_deref().unwrap_or("single sign-on")
    }

    async fn endpoints(&self, now: Millis) -> Result<Endpoints, Fault> {
        if let Some((_, endpoints)) =
            self.discovered.lock().clone().filter(|(at, _)| now - at < HOUR)
        {
            return Ok(endpoints);
        }
        let issuer = self.settings.issuer.0.trim_end_matches('/');
        let document =
            self.keys.fetcher.get_json(&format!("{issuer}/.well-known/openid-configuration")).await;
        let endpoints =
            Endpoints::deserialize(document.map_err(|error| trouble("discovery", error))?)
                .map_err(|error| trouble("discovery", error))?;
        // OpenID Connect Discovery §4.3.
        if endpoints.issuer.trim_end_matches('/') != issuer {
            return Err(trouble("discovery", format!("it calls itself {}", endpoints.issuer)));
        }
        *self.discovered.lock() = Some((now, endpoints.clone()));
        Ok(endpoints)
    }

    async fn redeem(
        &self,
        app: &App,
        endpoints: &Endpoints,
        code: &str,
        verifier: &str,
    ) -> Result<Value, Fault> {
        let (client_id, redirect_uri) =
            (self.settings.client_id.trim(), app.core.sites.gateway.url.join(CALLBACK));
        let methods = &endpoints.token_endpoint_auth_methods_supported;
        let takes_basic =
            methods.is_empty() || methods.iter().any(|method| method == "client_secret_basic");
        let mut form = vec![
            ("grant_type", "authorization_code"),
            ("code", code),
            ("code_verifier", verifier),
            ("redirect_uri", &redirect_uri),
        ];
        let prepare = |request: reqwest::RequestBuilder| match &self.secret {
            Some(secret) if takes_basic => {
                let [id, secret] = [client_id, secret].map(|part| {
                    form_urlencoded::byte_serialize(part.as_bytes()).collect::<String>()
                });
                request.basic_auth(id, Some(secret)).form(&form)
            }
            secret => {
                form.extend(
                    [("client_id", client_id)]
                        .into_iter()
                        .chain(secret.as_deref().map(|secret| ("client_secret", secret))),
                );
                request.form(&form)
            }
        };
        match self.keys.fetcher.send(Method::POST, &endpoints.token_endpoint.0, prepare).await {
            Ok(Answer { status: StatusCode::BAD_REQUEST, .. }) => {
                Err(Fault::Forbidden("the provider did not accept this sign-in"))
            }
            answer => answer
                .and_then(|answer| answer.json())
                .map_err(|error| trouble("token endpoint", error)),
        }
    }

    /// The claims of the person who signed in (OpenID Connect Core §3.1.3.7).
    async fn claims(
        &self,
        app: &App,
        endpoints: &Endpoints,
        tokens: &Value,
        nonce: &str,
    ) -> Result<Value, Fault> {
        let (client_id, now) = (self.settings.client_id.trim(), app.core.now());
        let token = Unverified::new(
            tokens["id_token"].as_str().unwrap_or_default(),
            PUBLIC_KEY_ALGORITHMS,
        )?;
        let (claims, _) = self.keys.verify(&endpoints.jwks_uri.0, &token, now).await?.check(
            &[&endpoints.issuer],
            &[client_id],
            now,
        )?;
        if claims["nonce"] != nonce || !(claims["azp"].is_null() || claims["azp"] == client_id) {
            return Err(Fault::Dead("the ID token belongs to another sign-in"));
        }
        let userinfo = endpoints.userinfo_endpoint.as_ref().zip(tokens["access_token"].as_str());
        let Some((url, access_token)) = userinfo.filter(|_| {
            foreign_jwt::verified_email(&claims, self.settings.emails_are_verified).is_none()
                && claims["email_verified"].is_null()
        }) else {
            return Ok(claims);
        };
        let answer = self
            .keys
            .fetcher
            .send(Method::GET, &url.0, |request| request.bearer_auth(access_token))
            .await;
        let info = answer
            .and_then(|answer| answer.json())
            .map_err(|error: FetchError| trouble("userinfo endpoint", error))?;
        // §5.3.2.
        if info["sub"] == claims["sub"] {
            Ok(info)
        } else {
            Err(Fault::Dead("the provider described someone else"))
        }
    }

    fn allows(&self, email: &str) -> bool {
        let domain = email.split_once('@').map_or("", |(_, domain)| domain);
        self.settings.allow_emails.iter().any(|allowed| allowed.0 == email)
            || self
                .settings
                .allow_domains
                .iter()
                .any(|allowed| allowed.trim().trim_start_matches('@').eq_ignore_ascii_case(domain))
    }
}

pub(super) fn next_query(next: &str) -> String {
    form_urlencoded::Serializer::new(String::new()).append_pair("next", next).finish()
}

pub(super) fn start_url(app: &App, next: &str) -> String {
    format!("{}?{}", app.path(START), next_query(next))
}

fn provider(app: &App) -> Result<&OidcProvider, Fault> {
    app.oidc.as_ref().ok_or(Fault::NotFound("sign-in provider"))
}

pub(super) async fn start(visitor: Visitor) -> Shown {
    let (app, now) = (&visitor.app, visitor.app.core.now());
    let provider = provider(app)?;
    let endpoint = provider.endpoints(now).await?.authorization_endpoint;
    let (nonce, verifier) = (crypto::new_id("nonce")?, crypto::new_secret("")?);
    let pending = Pending {
        browser: visitor.browser.clone(),
        nonce,
        verifier,
        next: sign_in::destination(&visitor),
    };
    let query = [
        ("response_type", "code"),
        ("client_id", provider.settings.client_id.trim()),
        ("redirect_uri", &app.core.sites.gateway.url.join(CALLBACK)),
        ("scope", "openid email"),
        ("state", &app.tokens().secret.seal_state(PURPOSE, &pending, now + 15 * MINUTE)?),
        ("nonce", &pending.nonce),
        ("code_challenge", &crypto::base64url(crypto::sha256(&pending.verifier))),
        ("code_challenge_method", "S256"),
    ];
    Ok(see_other(
        Url::parse_with_params(&endpoint.0, query)
            .map_err(|error| trouble("discovery", error))?
            .as_str(),
    ))
}

pub(super) async fn finish(visitor: Visitor) -> Shown {
    let app = &visitor.app;
    let opened = app.tokens().secret.open_state::<Pending>(
        PURPOSE,
        visitor.params.required("state")?,
        app.core.now(),
    );
    // Otherwise a stranger could finish their own sign-in in this browser.
    let Some(pending) = opened.filter(|pending| crypto::same(&pending.browser, &visitor.browser))
    else {
        let refusal =
            Refusal::forbidden("that sign-in has expired, or was started in another browser");
        return Ok(sign_in::ask(&visitor, &app.path(HOME), Some(refusal)));
    };
    Ok(complete(&visitor, &pending).await.unwrap_or_else(|fault| {
        let fault = if let Fault::Dead(reason) = fault { Fault::Forbidden(reason) } else { fault };
        sign_in::ask(&visitor, &pending.next, Some(fault.into()))
    }))
}

async fn complete(visitor: &Visitor, pending: &Pending) -> Result<Response, Fault> {
    let (app, params) = (&visitor.app, &visitor.params);
    let provider = provider(app)?;
    let endpoints = provider.endpoints(app.core.now()).await?;
    // RFC 9207 §2.4.
    if params.get("iss")?.is_some_and(|issuer| issuer != endpoints.issuer) {
        return Err(Fault::Forbidden("the answer came from another provider"));
    }
    let code = params.get("code")?.ok_or(Fault::Forbidden("the provider did not sign you in"))?;
    let tokens = provider.redeem(app, &endpoints, code, &pending.verifier).await?;
    let claims = provider.claims(app, &endpoints, &tokens, &pending.nonce).await?;
    let email = foreign_jwt::verified_email(&claims, provider.settings.emails_are_verified);
    let email = email.and_then(|email| text::email(email).ok());
    let admitted = match &email {
        None => Err(Fault::Forbidden("the provider has not verified your email")),
        Some(email) if !provider.allows(email) => {
            Err(Fault::Forbidden("your email is not allowed on this server: ask its operator"))
        }
        Some(email) => {
            let subject = claims["sub"].as_str().unwrap_or_default();
            let outsider = Outsider {
                issuer: &endpoints.issuer,
                subject,
                name: None,
                verified_email: Some(email),
                shares_subject: false,
            };
            outsiders::account(&app.core, &outsider).await
        }
    };
    if let Err(refused @ (Fault::Forbidden(_) | Fault::Dead(_))) = &admitted {
        outsiders::record_refusal(&app.core, email.as_deref(), refused, visitor.address).await?;
    }
    sign_in::begin_session(visitor, &admitted?.user, "OpenID Connect", &pending.next).await
}
