//! `grant_type=authorization_code` (OAuth 2.1 §4.1.3).

use axum::response::Response;

use super::client_auth::{Authenticated, Call};
use super::error::OAuthError;
use super::token;
use crate::app::App;
use crate::rules::codes::Proven;

pub(super) async fn exchange(app: &App, call: &Call) -> Result<Response, OAuthError> {
    let (core, params) = (&app.core, &call.params);
    let (code, verifier) = (params.required("code")?, params.required("code_verifier")?);
    let Authenticated { client, confidential } = call.authenticate(app).await?;
    // RFC 7636 §4.1: a short verifier could be found from its challenge.
    if !(43..=128).contains(&verifier.len()) {
        return Err(OAuthError::new(
            "invalid_grant",
            "code_verifier must have from 43 to 128 characters",
        ));
    }
    let code =
        Proven::check(core, code.trim(), &client.id, verifier, params.get("redirect_uri")?).await?;
    token::check_resource(core, params, Some(code.agent_id()))?;
    let live = code.redeem(core, &client, confidential, call.address).await?;
    token::answer(app, &live, &live.grant.scope)
}
