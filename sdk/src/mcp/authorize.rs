//! Getting a new grant: discovery, then either client credentials or a person's consent.

use std::sync::Arc;
use std::time::Duration;

use oauth2::TokenResponse;
use rmcp::transport::auth::{
    AuthError, AuthorizationManager, AuthorizationMetadata, AuthorizationRequest,
    AuthorizationSession, ClientCredentialsConfig, OAuthTokenResponse, WWWAuthenticateParams,
};
use tracing::instrument::WithSubscriber;
use tracing::subscriber::NoSubscriber;
use url::Url;

use super::browser::parameter;
use super::identity::Identity;
use super::issuer::OAuthIssuer;
use super::local_http::LocalHttp;
use crate::session::Issued;
use crate::store::{OAuthGrant, SavedLogin, Secret};
use crate::transport::Base;
use crate::{Error, ErrorKind, Result};

impl OAuthIssuer {
    pub(super) async fn authorize(
        &self,
        previous: Option<&OAuthGrant>,
        challenge: Option<&str>,
    ) -> Result<SavedLogin> {
        let (manager, metadata) = self.discover(previous, challenge).await?;
        let mut grant = self.blank_grant(&metadata);
        // What one authorization server issued means nothing at another, and is not shown to it.
        let previous = previous.filter(|previous| previous.issuer == grant.issuer);
        grant.scopes = self.choose_scopes(&manager, previous, challenge).await;
        let tokens = match self.client.machine(&grant.resource, &grant.scopes)? {
            Some(config) => self.as_machine(manager, config).await?,
            None => self.ask_consent(manager, &metadata, previous, &mut grant).await?,
        };
        let issued = Issued {
            access_token: Secret::new(tokens.access_token().secret()),
            refresh_token: tokens.refresh_token().map(|token| Secret::new(token.secret())),
            expires_in: tokens.expires_in().map(|lifetime| lifetime.as_secs()).into(),
        };
        Ok(SavedLogin { oauth: Some(grant), ..issued.received(self.settings.clock.now()) })
    }

    async fn discover(
        &self,
        previous: Option<&OAuthGrant>,
        challenge: Option<&str>,
    ) -> Result<(AuthorizationManager, AuthorizationMetadata)> {
        let mut manager = self.manager().await.map_err(failure)?;
        // A registered client stays with the issuer that it was given, or else first used.
        let first_used = previous.filter(|_| self.client.registered_id().is_some());
        let first_used = first_used.filter(|grant| grant.issuer != grant.token_endpoint);
        if let Some(issuer) = self.client.issuer.as_ref().or(first_used.map(|grant| &grant.issuer))
        {
            manager.set_expected_issuer(issuer).map_err(failure)?;
        }
        let metadata =
            timed(self.settings.timeout, manager.resolve_metadata_from_challenge(challenge))
                .await?
                .metadata;
        let endpoints = [&metadata.authorization_endpoint, &metadata.token_endpoint];
        for url in endpoints.into_iter().chain(&metadata.registration_endpoint) {
            Base::parse(url, self.settings.allow_plain_http).map_err(|error| {
                error.with_kind(ErrorKind::Protocol).context("the authorization server's metadata")
            })?;
        }
        manager.set_metadata(metadata.clone());
        Ok((manager, metadata))
    }

    /// For a remote server rmcp's own HTTP client is kept, since it refuses names that resolve to
    /// private addresses.
    async fn manager(&self) -> Result<AuthorizationManager, AuthError> {
        let url = self.resource.clone();
        let mut manager = if self.allow_private_addresses {
            AuthorizationManager::new_allowing_private_addresses(url).await?
        } else if Base::parse(url.as_str(), true).is_ok_and(|base| base.is_loopback()) {
            let http = Arc::new(LocalHttp(self.settings.clone()));
            AuthorizationManager::new_with_oauth_http_client(url, http).await?
        } else {
            AuthorizationManager::new(url).await?
        };
        if let Some(http) = &self.settings.supplied_http {
            manager.with_client(http.clone())?;
        }
        Ok(manager)
    }

    fn blank_grant(&self, metadata: &AuthorizationMetadata) -> OAuthGrant {
        let field = |name| metadata.additional_fields.get(name);
        let methods =
            field("token_endpoint_auth_methods_supported").and_then(|list| list.as_array());
        let offers =
            |method: &str| methods.is_some_and(|methods| methods.iter().any(|name| name == method));
        // rmcp vets the addresses that it calls, and it never calls this one.
        let origin = |url: &str| Url::parse(url).ok().map(|url| url.origin());
        let revocation = field("revocation_endpoint").and_then(|url| url.as_str());
        let revocation = revocation.filter(|url| origin(url) == origin(&metadata.token_endpoint));
        OAuthGrant {
            issuer: metadata.issuer.clone().unwrap_or_else(|| metadata.token_endpoint.clone()),
            token_endpoint: metadata.token_endpoint.clone(),
            revocation_endpoint: revocation.map(str::to_owned),
            client_id: self.client.registered_id().unwrap_or_default().to_owned(),
            client_secret: None,
            client_secret_post: offers("client_secret_post") && !offers("client_secret_basic"),
            redirect_uri: None,
            resource: self.resource.to_string(),
            scopes: Vec::new(),
        }
    }

    /// What was asked for before and what the challenge asks for now, so that a step-up loses
    /// nothing; at the start, the application's choice or else the server's.
    async fn choose_scopes(
        &self,
        manager: &AuthorizationManager,
        previous: Option<&OAuthGrant>,
        challenge: Option<&str>,
    ) -> Vec<String> {
        let mut scopes = previous.map_or(&self.scopes, |grant| &grant.scopes).clone();
        if scopes.is_empty() {
            return manager.select_initial_scopes(&[]).await;
        }
        let challenge =
            challenge.map(|header| WWWAuthenticateParams::parse(header, &self.resource));
        let required =
            challenge.filter(|asked| previous.is_some() || asked.is_insufficient_scope());
        for scope in required.and_then(|asked| asked.scope).unwrap_or_default().split_whitespace() {
            if !scopes.iter().any(|known| known == scope) {
                scopes.push(scope.to_owned());
            }
        }
        scopes
    }

    async fn as_machine(
        &self,
        mut manager: AuthorizationManager,
        config: ClientCredentialsConfig,
    ) -> Result<OAuthTokenResponse> {
        manager.validate_client_credentials_metadata(&config).map_err(failure)?;
        manager.configure_client_credentials(&config).map_err(failure)?;
        // rmcp's future for this exchange is not `Send`, so it gets a thread of its own.
        let (runtime, limit) = (tokio::runtime::Handle::current(), self.settings.timeout);
        let exchange = move || {
            runtime.block_on(timed(limit, unlogged(manager.exchange_client_credentials(&config))))
        };
        tokio::task::spawn_blocking(exchange).await.map_err(|cause| {
            Error::new(ErrorKind::TryLater, "the token request was interrupted").caused_by(cause)
        })?
    }

    async fn ask_consent(
        &self,
        mut manager: AuthorizationManager,
        metadata: &AuthorizationMetadata,
        previous: Option<&OAuthGrant>,
        grant: &mut OAuthGrant,
    ) -> Result<OAuthTokenResponse> {
        let visit =
            self.browser.prepare(previous.and_then(|grant| grant.redirect_uri.as_deref())).await?;
        grant.redirect_uri = Some(visit.redirect_uri.clone());
        let request = self.identify(&mut manager, metadata, previous, grant).await?;
        let request = request.with_initial_scope_selection().with_scopes(&grant.scopes);
        let session = AuthorizationSession::new(manager, request)
            .await
            .map_err(|(_, cause)| failure(cause))?;

        let page = Url::parse(&session.auth_url).map_err(|cause| failure(cause.into()))?;
        // The last of a name is rmcp's: the endpoint's own query comes first.
        let sent = |name: &str| {
            page.query_pairs()
                .filter(|(key, _)| key == name)
                .last()
                .map(|(_, value)| value.into_owned())
        };
        grant.resource = sent("resource").unwrap_or_else(|| self.resource.to_string());
        let state = sent("state")
            .ok_or_else(|| Error::new(ErrorKind::Protocol, "the request has no state"))?;

        let answer = visit.run(page.as_str(), &state).await?;
        if let Some(code) = parameter(&answer, "error") {
            return Err(refusal(&answer, &code, &grant.issuer));
        }
        timed(self.settings.timeout, unlogged(session.handle_callback_url(answer.as_str()))).await
    }

    /// Settles which client asks, in the specification's order, and notes it in `grant`.
    async fn identify(
        &self,
        manager: &mut AuthorizationManager,
        metadata: &AuthorizationMetadata,
        previous: Option<&OAuthGrant>,
        grant: &mut OAuthGrant,
    ) -> Result<AuthorizationRequest> {
        let redirect_uri = grant.redirect_uri.clone().unwrap_or_default();
        let request = AuthorizationRequest::new(&redirect_uri);
        let takes_documents =
            metadata.additional_fields.get("client_id_metadata_document_supported");
        match (&self.client.identity, previous) {
            (Identity::Registered { .. }, _) => {}
            (Identity::MetadataDocument(url), _) if takes_documents == Some(&true.into()) => {
                grant.client_id.clone_from(url);
                return Ok(request.with_client_metadata_url(url));
            }
            (_, Some(previous)) if previous.redirect_uri == grant.redirect_uri => {
                grant.client_id.clone_from(&previous.client_id);
                grant.client_secret.clone_from(&previous.client_secret);
            }
            _ => {
                let scopes: Vec<&str> = grant.scopes.iter().map(String::as_str).collect();
                let client = timed(
                    self.settings.timeout,
                    manager.register_client(&self.client_name, &redirect_uri, &scopes),
                )
                .await?;
                grant.client_id = client.client_id;
                grant.client_secret = client.client_secret.map(Secret::new);
            }
        }
        let request = request.with_preregistered_client(&grant.client_id);
        Ok(match grant.client_secret.as_ref().or(self.client.secret()) {
            Some(secret) => request.with_client_secret(secret.expose()),
            None => request,
        })
    }
}

async fn timed<T>(limit: Duration, step: impl Future<Output = Result<T, AuthError>>) -> Result<T> {
    let late =
        |_| Error::new(ErrorKind::TryLater, "the authorization server did not answer in time");
    tokio::time::timeout(limit, step).await.map_err(late)?.map_err(failure)
}

/// rmcp logs the authorization code, and any ID token, at debug level.
fn unlogged<F: Future>(exchange: F) -> impl Future<Output = F::Output> {
    exchange.with_subscriber(NoSubscriber::new())
}

fn refusal(answer: &Url, code: &str, issuer: &str) -> Error {
    // RFC 9207 §2.4: an error from another issuer is not ours to act on or to show.
    if parameter(answer, "iss").is_some_and(|from| from != issuer) {
        return Error::new(ErrorKind::Protocol, "the sign-in was answered by another issuer");
    }
    let kind = match code {
        "server_error" | "temporarily_unavailable" => ErrorKind::TryLater,
        _ => ErrorKind::LoginRejected,
    };
    let description = parameter(answer, "error_description");
    Error::new(kind, description.as_deref().unwrap_or("access was not granted"))
        .with_verdict(Some(code))
}

fn failure(cause: AuthError) -> Error {
    let text = cause.to_string();
    let kind = match &cause {
        AuthError::DiscoveryRequestFailed { .. } | AuthError::HttpError(_) => ErrorKind::TryLater,
        AuthError::JwtSigningError(_) => ErrorKind::Config,
        // rmcp keeps only the text of a token endpoint's refusal.
        _ if text.contains("invalid_client") => ErrorKind::Unauthorized,
        _ => ErrorKind::Protocol,
    };
    let error = Error::new(kind, text);
    match cause {
        AuthError::DiscoveryRequestFailed { source, .. } => error.caused_by(source),
        _ => error,
    }
}
