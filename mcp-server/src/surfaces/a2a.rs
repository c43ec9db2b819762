//! An agent's A2A endpoint, and its public card.

use std::sync::Arc;

use axum::Json;
use axum::response::{IntoResponse, Response};
use http::Method;

use super::{Endpoint, Remote, echo_a2a};
use crate::guard::{Principal, Verifier};
use crate::web::{Refusal, Request, body};

pub(crate) struct A2aEndpoint {
    pub(crate) verifier: Arc<Verifier>,
    pub(crate) name: String,
    pub(crate) url: String,
    /// `None` for the built-in echo.
    pub(crate) remote: Option<Remote>,
}

impl Endpoint for A2aEndpoint {
    async fn serve(&self, principal: Principal, request: Request) -> Result<Response, Refusal> {
        if request.method() != Method::POST {
            return Ok(([(http::header::ALLOW, "POST")], Refusal::wrong_method()).into_response());
        }
        match &self.remote {
            Some(remote) => remote.forward(&self.verifier, &principal, request, "").await,
            None => echo_a2a::answer(&body::read(request.into_body()).await?),
        }
    }
}

impl A2aEndpoint {
    pub(crate) async fn card(self: Arc<Self>) -> Result<Response, Refusal> {
        let card = match &self.remote {
            Some(remote) => remote.upstream.agent_card(&self.url).await?,
            None => echo_a2a::card(&self.name, &self.url),
        };
        Ok(Json(card).into_response())
    }
}
