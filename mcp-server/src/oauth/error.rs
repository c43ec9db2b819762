//! Errors in the form of RFC 6749 §5.2.

use axum::response::{IntoResponse, Response};
use http::StatusCode;

use crate::rules::Fault;
use crate::web::{self, Refusal};

pub(crate) struct OAuthError(pub(crate) Refusal);

impl OAuthError {
    pub(super) fn new(code: &'static str, description: impl Into<String>) -> Self {
        Self(Refusal::bad_request(code, description))
    }

    pub(super) fn invalid_client(description: impl Into<String>) -> Self {
        Self(Refusal::unauthorized("invalid_client", description))
    }

    /// Names the client in the log.
    pub(super) fn of(self, client_id: Option<&str>) -> Self {
        match client_id {
            Some(id) => Self(self.0.of(id)),
            None => self,
        }
    }
}

impl From<Fault> for OAuthError {
    fn from(fault: Fault) -> Self {
        match fault {
            Fault::Dead(reason) => Self::new("invalid_grant", reason),
            other => Refusal::from(other).into(),
        }
    }
}

impl From<Refusal> for OAuthError {
    fn from(refusal: Refusal) -> Self {
        let status = refusal.status();
        let passing = status.is_server_error() || status == StatusCode::TOO_MANY_REQUESTS;
        Self(
            refusal.recode(
                status,
                if passing { "temporarily_unavailable" } else { "invalid_request" },
            ),
        )
    }
}

impl IntoResponse for OAuthError {
    fn into_response(self) -> Response {
        let status = self.0.status();
        let body = web::json(status, &web::oauth_error(self.0.code(), &self.0.to_string()));
        if status == StatusCode::UNAUTHORIZED {
            return self.0.challenge("Basic realm=\"oauth\"".to_owned()).dress(body);
        }
        self.0.dress(body)
    }
}
