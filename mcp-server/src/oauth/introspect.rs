//! Token introspection (RFC 7662).
//!
//! Anyone can register a confidential client, so authentication alone earns little: a client sees
//! its own tokens, and one that the operator registered also sees the access tokens of its agents.

use axum::response::Response;
use http::StatusCode;
use serde_json::{Value, json};

use super::client_auth::Call;
use super::error::OAuthError;
use crate::app::{App, State};
use crate::clock::SECOND;
use crate::rules::Fault;
use crate::rules::clients::Registered;
use crate::rules::grants::{self, Presented};
use crate::rules::tokens::{self, Purpose};
use crate::web;

const HIDDEN: Fault = Fault::Dead("not this client's to see");

pub(super) async fn handle(app: State, call: Call) -> Result<Response, OAuthError> {
    let client = call
        .authenticate_confidential(&app)
        .await
        .map_err(|error| error.of(call.client_id.as_deref()))?;
    let token = call.params.required("token")?.trim();
    let described = if grants::is_refresh_token(token) {
        refresh_token(&app, &client, token).await
    } else {
        access_token(&app, &client, token).await
    };
    match described {
        Ok(description) => Ok(web::json(StatusCode::OK, &description)),
        // §2.2: never say why.
        Err(Fault::Dead(_)) => Ok(web::json(StatusCode::OK, &json!({"active": false}))),
        Err(fault) => Err(fault.into()),
    }
}

async fn access_token(app: &App, client: &Registered, token: &str) -> Result<Value, Fault> {
    let verified = app.tokens().verify(&app.core, token).await?;
    let principal = app.verifier.identify(token).await?;
    let of_its_agent =
        principal.agent_id().is_some_and(|id| client.metadata.agents.iter().any(|own| own == id));
    if verified.purpose != Purpose::AccessToken
        || !(principal.client_id() == Some(&client.id) || of_its_agent)
    {
        return Err(HIDDEN);
    }
    let mut description = json!(verified.claims);
    (description["active"], description["token_type"]) = (true.into(), "Bearer".into());
    if let Some(email) = principal.email().filter(|_| of_its_agent) {
        description["username"] = email.into();
    }
    Ok(description)
}

async fn refresh_token(app: &App, client: &Registered, token: &str) -> Result<Value, Fault> {
    let presented = Presented::find(&app.core, app.tokens(), token).await?;
    if !presented.is_current() || presented.grant.client_id.as_ref() != Some(&client.id) {
        return Err(HIDDEN);
    }
    let live = presented.live(&app.core)?;
    Ok(json!({
        "active": true,
        "iss": app.core.sites.issuer(),
        "sub": tokens::subject(&live),
        "client_id": client.id,
        "scope": live.grant.scope,
        "exp": live.grant.expires_at / SECOND,
    }))
}
