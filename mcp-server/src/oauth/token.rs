//! The token endpoint, and what its three grants share.

use axum::response::Response;
use http::StatusCode;
use serde::Serialize;

use super::client_auth::Call;
use super::error::OAuthError;
use super::{client_credentials, code_grant, refresh_grant};
use crate::app::{App, State};
use crate::rules::Core;
use crate::rules::agents::{Agent, Target};
use crate::rules::grants::{self, Live};
use crate::store::GrantKind;
use crate::web::{self, params::Params};

pub(super) async fn handle(app: State, call: Call) -> Result<Response, OAuthError> {
    let outcome = match call.params.required("grant_type") {
        Ok("authorization_code") => Box::pin(code_grant::exchange(&app, &call)).await,
        Ok("refresh_token") => refresh_grant::exchange(&app, &call).await,
        Ok("client_credentials") => Box::pin(client_credentials::exchange(&app, &call)).await,
        Ok(_) => Err(OAuthError::new(
            "unsupported_grant_type",
            "grant_type must be authorization_code, refresh_token or client_credentials",
        )),
        Err(fault) => Err(fault.into()),
    };
    outcome.map_err(|error| error.of(call.client_id.as_deref()))
}

/// RFC 6749 §5.1.
#[derive(Serialize)]
struct Answer<'a> {
    access_token: String,
    token_type: &'static str,
    expires_in: i64,
    #[serde(skip_serializing_if = "Option::is_none")]
    refresh_token: Option<String>,
    scope: &'a str,
}

pub(super) fn answer(app: &App, live: &Live, scope: &str) -> Result<Response, OAuthError> {
    let (access_token, expires_in) = app.tokens().issue(&app.core, live, Some(scope))?;
    let refresh_token = (live.grant.kind == GrantKind::Consent)
        .then(|| grants::current_token(app.tokens(), &live.grant));
    Ok(web::json(
        StatusCode::OK,
        &Answer { access_token, token_type: "Bearer", expires_in, refresh_token, scope },
    ))
}

/// The agent that the `resource` parameters name, if they name one (RFC 8707 §2).
pub(super) fn named_agent<'a>(
    core: &'a Core,
    params: &Params,
) -> Result<Option<(&'a Agent, &'a str)>, OAuthError> {
    let mut named: Option<(&Agent, &str)> = None;
    for resource in params.all("resource") {
        match core.agents.target(resource) {
            Target::Agent(agent, url) if named.is_none_or(|(first, _)| first.id == agent.id) => {
                named = named.or(Some((agent, url)))
            }
            Target::Agent(..) => {
                return Err(OAuthError::new(
                    "invalid_target",
                    "a token is for one MCP server, and resource names two",
                ));
            }
            Target::Server => {}
            Target::Foreign => {
                let here = core.sites.url(keyward_sdk::Surface::Mcp).as_str();
                let refusal = OAuthError::new(
                    "invalid_target",
                    format!("resource is not an MCP server at {here}"),
                )
                .0;
                let shown = resource.split(['?', '#']).next().unwrap_or_default();
                return Err(OAuthError(
                    refusal.because(format!("resource {shown} is not an MCP server at {here}")),
                ));
            }
        }
    }
    Ok(named)
}

/// RFC 8707 §2.2: a token request may repeat the resource, but not change it.
pub(super) fn check_resource(
    core: &Core,
    params: &Params,
    agent_id: Option<&str>,
) -> Result<(), OAuthError> {
    match named_agent(core, params)? {
        Some((agent, _)) if Some(agent.id.as_str()) != agent_id => Err(OAuthError::new(
            "invalid_target",
            "resource is not the MCP server that was authorized",
        )),
        _ => Ok(()),
    }
}
