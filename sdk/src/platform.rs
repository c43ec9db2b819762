//! The platforms that Keyward follows.

// The hidden items are shared with `keyward serve --profile`, and are no part of the public API.

use std::fmt;
use std::str::FromStr;

use crate::CredentialKind;
use crate::model::UnknownName;

/// A platform whose published contract Keyward follows. A Keyward server follows BeeOS by default.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, Default)]
#[non_exhaustive]
pub enum Platform {
    /// Four hosts, `oag_` and `bak_` keys, and errors as `{"success": false, "error": {…}}`.
    #[default]
    BeeOs,
    /// One host, `gridos_live_sk_` keys, and errors as `{"detail": …}`.
    GridOs,
    /// One host, `b3sk_` keys, and answers as `{"code", "message", "data"}`.
    B3Os,
}

/// How a key is written.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
#[doc(hidden)]
pub struct KeyForm {
    /// The text that every such key starts with.
    pub prefix: &'static str,
    /// The random part that follows the prefix.
    pub body: KeyBody,
    /// How many leading characters are kept to identify the key in lists.
    pub shown: usize,
}

/// The random part of a key.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
#[doc(hidden)]
pub enum KeyBody {
    /// 64 hexadecimal digits.
    Hex64,
    /// 32 characters of URL-safe base64.
    Base64Url32,
}

/// Where a platform manages its keys. `None` is a route that it does not publish.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
#[doc(hidden)]
pub struct KeyRoutes {
    /// The collection of a user's keys.
    pub user_keys: Option<&'static str>,
    /// The collection of an agent's keys, with an `{agent}` placeholder.
    pub agent_keys: Option<&'static str>,
    /// The collection of keys of the organization in `X-Org-ID`.
    pub organization_keys: Option<&'static str>,
    /// The collection of service accounts of the organization in `X-Org-ID`.
    pub service_accounts: Option<&'static str>,
    /// The caller's organizations.
    pub organizations: Option<&'static str>,
}

impl Platform {
    /// The form of a key of `kind`, or `None` if `kind` is not a key.
    #[must_use]
    #[doc(hidden)]
    pub const fn key_form(self, kind: CredentialKind) -> Option<KeyForm> {
        let (prefix, body, shown) = match (self, kind) {
            (Self::GridOs, CredentialKind::UserKey) => {
                ("gridos_live_sk_", KeyBody::Base64Url32, 16)
            }
            (_, CredentialKind::UserKey) => ("oag_", KeyBody::Hex64, 12),
            (_, CredentialKind::AgentKey) => ("bak_", KeyBody::Hex64, 12),
            // B3OS publishes only the prefix. The rest is Keyward's own form.
            (_, CredentialKind::OrganizationKey) => ("b3sk_", KeyBody::Hex64, 12),
            (_, CredentialKind::UserJwt | CredentialKind::McpToken) => return None,
        };
        Some(KeyForm { prefix, body, shown })
    }

    /// The key routes that the platform publishes.
    #[must_use]
    #[doc(hidden)]
    pub const fn key_routes(self) -> KeyRoutes {
        let none = KeyRoutes {
            user_keys: None,
            agent_keys: None,
            organization_keys: None,
            service_accounts: None,
            organizations: None,
        };
        match self {
            Self::BeeOs => KeyRoutes {
                user_keys: Some("/api/v1/api-keys"),
                agent_keys: Some("/api/v1/agents/{agent}/keys"),
                ..none
            },
            Self::GridOs => KeyRoutes { user_keys: Some("/settings/api-keys"), ..none },
            Self::B3Os => KeyRoutes {
                organization_keys: Some("/v1/api-keys"),
                service_accounts: Some("/v1/service-accounts"),
                organizations: Some("/v1/organizations"),
                ..none
            },
        }
    }
}

impl fmt::Display for Platform {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::BeeOs => "BeeOS",
            Self::GridOs => "GridOS",
            Self::B3Os => "B3OS",
        })
    }
}

impl FromStr for Platform {
    type Err = UnknownName;

    fn from_str(name: &str) -> Result<Self, Self::Err> {
        [Self::BeeOs, Self::GridOs, Self::B3Os]
            .into_iter()
            .find(|platform| platform.to_string().eq_ignore_ascii_case(name.trim()))
            .ok_or_else(|| UnknownName::new("profile", name, "beeos, gridos or b3os"))
    }
}
