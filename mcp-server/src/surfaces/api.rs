//! The operator's API: every path that Keyward does not serve itself.

use std::sync::Arc;

use axum::response::Response;
use keyward_sdk::Surface;
use percent_encoding::percent_decode_str;

use super::{Endpoint, Remote};
use crate::guard::{Principal, Verifier};
use crate::web::{Refusal, Request};

pub(crate) struct ApiEndpoint {
    pub(crate) verifier: Arc<Verifier>,
    pub(crate) remote: Option<Remote>,
}

impl Endpoint for ApiEndpoint {
    async fn serve(&self, mut principal: Principal, request: Request) -> Result<Response, Refusal> {
        let uri = request.uri().clone();
        let rest = uri
            .path()
            .strip_prefix(self.verifier.core.sites.url(Surface::Api).prefix())
            .unwrap_or_default();
        if let Some(agent) =
            named_agent(rest).map_err(|problem| Refusal::bad_request("invalid_param", problem))?
        {
            principal.require_agent(&agent)?;
            principal = principal.at_agent(&agent);
        }
        let remote = self.remote.as_ref().ok_or_else(|| Refusal::not_found("route"))?;
        remote.forward(&self.verifier, &principal, request, rest).await
    }
}

/// The `{id}` of `/api/v1/agents/{id}/…`, however an upstream might let that be spelled. A path
/// that an upstream might resolve to another one is refused.
pub(crate) fn named_agent(path: &str) -> Result<Option<String>, &'static str> {
    const AMBIGUOUS: &str =
        "the path has a dot segment, an encoded separator or a control character";
    let mut leading = Vec::with_capacity(4);
    for raw in path.split('/') {
        // Some servers decode twice.
        let once = percent_decode_str(raw).decode_utf8_lossy();
        let twice = percent_decode_str(&once).decode_utf8_lossy();
        // Servlet containers drop what follows a semicolon.
        let name = twice.split(';').next().unwrap_or_default().trim();
        if name == "."
            || name == ".."
            || twice.contains(|c: char| c == '/' || c == '\\' || c.is_control())
        {
            return Err(AMBIGUOUS);
        }
        if !name.is_empty() && leading.len() < 4 {
            leading.push(if leading.len() < 3 {
                name.to_uppercase().to_lowercase()
            } else {
                twice.to_string()
            });
        }
    }
    Ok(match <[String; 4]>::try_from(leading) {
        Ok([api, v1, agents, id]) if api == "api" && v1 == "v1" && agents == "agents" => Some(id),
        _ => None,
    })
}
