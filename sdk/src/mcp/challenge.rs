use std::sync::Arc;

use rmcp::transport::auth::WWWAuthenticateParams;

use crate::session::Bearer;
use crate::transport::{Auth, Endpoint};
use crate::{CredentialKind, Error, ErrorKind, Result};

/// The most sign-ins that one request may cause: a first, and one for more scopes.
const MAX_LOGINS: u32 = 2;

/// A 401, or a 403 for want of a scope, that only a sign-in can answer.
pub(super) struct Challenge {
    pub rejected: Option<Arc<Bearer>>,
    pub header: Option<String>,
    pub step_up: bool,
}

impl Challenge {
    /// Signs in, unless the `logins` already made for this request show that it would not help.
    pub async fn answer(self, endpoint: &Endpoint, logins: u32) -> Result<()> {
        match &endpoint.auth {
            Auth::Session(session)
                if logins == 0 || (logins < MAX_LOGINS && self.wants_more(endpoint)) =>
            {
                session.login(self.rejected, self.header).await.map(drop)
            }
            _ => Err(self.refusal(endpoint)),
        }
    }

    /// Whether it names a scope that the person has not just been asked for.
    fn wants_more(&self, endpoint: &Endpoint) -> bool {
        let grant = self.rejected.as_ref().and_then(|bearer| bearer.login.oauth.as_ref());
        let is_new =
            |scope: &str| grant.is_none_or(|grant| !grant.scopes.iter().any(|old| old == scope));
        self.step_up
            && self.asked(endpoint).scope.unwrap_or_default().split_whitespace().any(is_new)
    }

    fn asked(&self, endpoint: &Endpoint) -> WWWAuthenticateParams {
        WWWAuthenticateParams::parse(
            self.header.as_deref().unwrap_or_default(),
            endpoint.base.url(),
        )
    }

    pub fn refusal(&self, endpoint: &Endpoint) -> Error {
        let asked = self.asked(endpoint);
        let (kind, status, message) = match &endpoint.auth {
            _ if self.step_up => {
                let scope = asked.scope.unwrap_or_default();
                (
                    ErrorKind::Forbidden,
                    403,
                    format!("this needs the scope {scope:?}, which was not granted"),
                )
            }
            Auth::Fixed(CredentialKind::McpToken, _) => {
                (ErrorKind::LoginRequired, 401, "the MCP server refused the token".to_owned())
            }
            Auth::Fixed(kind, _) => {
                let message =
                    format!("the MCP server refused the {kind}; is `mcp_accepts_keys` set?");
                (ErrorKind::Unauthorized, 401, message)
            }
            _ => (
                ErrorKind::Unauthorized,
                401,
                "the MCP server refused the grant's token".to_owned(),
            ),
        };
        Error::new(kind, message).with_status(status, None).with_verdict(asked.error.as_deref())
    }
}
