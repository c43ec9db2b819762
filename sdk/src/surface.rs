//! The credential table: which credential works on which surface.

use std::fmt;

use serde::{Deserialize, Serialize};

/// A part of a platform that has its own credentials, and may have its own host.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Surface {
    /// Sign-in, key management, the account pages and the OAuth authorization server.
    Gateway,
    /// The operator's REST API.
    Api,
    /// Agent-to-agent calls, at `POST /{agent}`.
    A2a,
    /// MCP servers, at `/{agent}/mcp`.
    Mcp,
}

/// What a credential is.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum CredentialKind {
    /// The short-lived JWT of a signed-in person.
    UserJwt,
    /// A key with all its owner's access to the API.
    UserKey,
    /// A key of one organization, scoped `read` or `read-write`.
    OrganizationKey,
    /// A key for calling one agent.
    AgentKey,
    /// An OAuth access token for one MCP server.
    McpToken,
}

impl CredentialKind {
    /// The surfaces on which this kind works. The client and the server both obey this table.
    #[must_use]
    pub const fn surfaces(self) -> &'static [Surface] {
        match self {
            Self::UserJwt => &[Surface::Gateway, Surface::Api],
            Self::UserKey | Self::OrganizationKey => &[Surface::Api],
            Self::AgentKey => &[Surface::A2a],
            Self::McpToken => &[Surface::Mcp],
        }
    }

    /// Whether this kind works on `surface`.
    #[must_use]
    pub fn works_on(self, surface: Surface) -> bool {
        self.surfaces().contains(&surface)
    }
}

impl fmt::Display for Surface {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Gateway => "gateway",
            Self::Api => "API",
            Self::A2a => "A2A",
            Self::Mcp => "MCP",
        })
    }
}

impl fmt::Display for CredentialKind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::UserJwt => "user JWT",
            Self::UserKey => "user key",
            Self::OrganizationKey => "organization key",
            Self::AgentKey => "agent key",
            Self::McpToken => "MCP access token",
        })
    }
}
