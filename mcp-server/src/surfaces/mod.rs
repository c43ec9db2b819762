//! What stands behind the guards: each agent's MCP and A2A endpoints, and the operator's API.

pub(crate) mod a2a;
pub(crate) mod api;
mod cancellation;
mod echo_a2a;
pub(crate) mod echo_mcp;
pub(crate) mod mcp;
mod sessions;
pub(crate) mod tool_scopes;

use std::convert::Infallible;
use std::sync::Arc;

use axum::response::{IntoResponse, Response};
use http::StatusCode;
use tower::Service;

use crate::guard::{Principal, Verifier};
use crate::proxy::{ProxyError, Upstream};
use crate::rules::Fault;
use crate::web::{Refusal, Request};

impl From<ProxyError> for Refusal {
    fn from(error: ProxyError) -> Self {
        let message = error.to_string();
        match error {
            ProxyError::Unavailable(_) => Self::new(
                StatusCode::BAD_GATEWAY,
                "upstream_unavailable",
                "the server behind this one is unavailable",
            )
            .because(message),
            ProxyError::Timeout => {
                Self::new(StatusCode::GATEWAY_TIMEOUT, "upstream_timeout", message)
            }
            ProxyError::Busy => Self::from(Fault::Unavailable(message))
                .recode(StatusCode::SERVICE_UNAVAILABLE, "upstream_busy"),
            ProxyError::BadPath => Self::bad_request("invalid_param", message),
            ProxyError::BadRequest(_) => Self::bad_request("invalid_body", message),
            ProxyError::TooLarge => {
                Self::new(StatusCode::PAYLOAD_TOO_LARGE, "payload_too_large", message)
            }
        }
    }
}

/// An HTTP upstream, and the public URL that its assertions name as their audience.
pub(crate) struct Remote {
    pub(crate) upstream: Upstream,
    pub(crate) audience: String,
}

impl Remote {
    async fn forward(
        &self,
        verifier: &Verifier,
        principal: &Principal,
        request: Request,
        rest: &str,
    ) -> Result<Response, Refusal> {
        let identity = principal.identity_headers(verifier, &self.audience)?;
        self.upstream
            .forward(request, rest, &identity)
            .await
            .map_err(|error| Refusal::from(error).of(principal.subject()))
    }
}

/// What answers requests that a guard has admitted.
pub(crate) trait Endpoint: Send + Sync + 'static {
    fn serve(
        &self,
        principal: Principal,
        request: Request,
    ) -> impl Future<Output = Result<Response, Refusal>> + Send;
}

/// `endpoint` as a service. It fails closed if it is mounted without a guard.
pub(crate) fn service(
    endpoint: Arc<impl Endpoint>,
) -> impl Service<Request, Response = Response, Error = Infallible, Future: Send>
+ Clone
+ Send
+ Sync
+ 'static {
    tower::service_fn(move |mut request: Request| {
        let endpoint = Arc::clone(&endpoint);
        async move {
            request.headers_mut().remove(http::header::COOKIE);
            Ok(match Principal::of(request.extensions()) {
                Ok(principal) => endpoint.serve(principal, request).await.into_response(),
                Err(refusal) => refusal.into_response(),
            })
        }
    })
}
