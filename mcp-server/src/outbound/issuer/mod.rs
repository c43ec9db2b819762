//! What an outside issuer's signature means, by its own documentation. `[oidc]` and `[jwt_issuer]`
//! both ask here, and `docs/providers.md` gives the same rules to operators.
//!
//! Providers are recognised by their tokens wherever those differ enough, so that a custom domain
//! or a self-hosted copy is held to the same rules.

mod email;
mod purpose;

use url::Url;

pub(crate) use email::{Email, GMAIL, verdict};
pub(crate) use purpose::check_user_jwt;

const GOOGLE: &str = "accounts.google.com";

/// Entra's `common` and `organizations` serve every tenant, and anyone can make a tenant.
pub(crate) const EVERY_TENANT: &str =
    "this issuer stands for every tenant, and signs nobody in: put your own tenant's id in it";

pub(crate) struct Issuer {
    /// With a subject, this is an identity.
    pub(crate) name: String,
    pub(crate) is_google: bool,
    /// The operator's word, for a token that does not say.
    emails_are_verified: bool,
}

impl Issuer {
    pub(crate) fn new(name: &str, emails_are_verified: bool) -> Self {
        Self { name: name.to_owned(), is_google: is_at_google(name), emails_are_verified }
    }

    /// What its tokens may have as `iss`. Google documents two spellings.
    pub(crate) fn spellings(&self) -> Vec<&str> {
        match self.name.split_once("://") {
            Some((_, GOOGLE)) => vec![&self.name, GOOGLE],
            _ => vec![&self.name],
        }
    }

    pub(crate) fn names_every_tenant(&self) -> bool {
        ["/common/v2.0", "/organizations/v2.0", "/{tenantid}"]
            .iter()
            .any(|template| self.name.to_ascii_lowercase().contains(template))
    }
}

pub(super) fn is_at_google(url: &str) -> bool {
    Url::parse(url).is_ok_and(|url| url.host_str() == Some(GOOGLE))
}
