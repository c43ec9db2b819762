//! The tables about other systems that say who someone is: `[oidc]` and `[jwt_issuer]`.

use jsonwebtoken::Algorithm;
use serde::Deserialize;

use super::values::{Email, Secret, TrustedUrl};

/// Sign-in to the pages through an OpenID Connect provider.
#[derive(Clone, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Oidc {
    pub(crate) issuer: TrustedUrl,
    pub(crate) client_id: String,
    pub(crate) client_secret: Option<Secret>,
    pub(crate) name: Option<String>,
    #[serde(default)]
    pub(crate) allow_emails: Vec<Email>,
    #[serde(default)]
    pub(crate) allow_domains: Vec<String>,
    #[serde(default)]
    pub(crate) emails_are_verified: bool,
}

/// Another issuer whose JWTs count as user JWTs.
#[derive(Clone, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct JwtIssuer {
    pub(crate) issuer: TrustedUrl,
    pub(crate) audience: String,
    pub(crate) algorithms: Vec<Algorithm>,
    pub(crate) jwks_url: Option<TrustedUrl>,
    pub(crate) shared_secret: Option<Secret>,
    #[serde(default)]
    pub(crate) emails_are_verified: bool,
}

pub(crate) fn is_uuid(text: &str) -> bool {
    text.split('-').map(str::len).eq([8, 4, 4, 4, 12])
        && text.bytes().all(|byte| byte == b'-' || byte.is_ascii_hexdigit())
}

impl Oidc {
    pub(super) fn check(&self) -> Result<(), &'static str> {
        if self.allow_emails.is_empty() && self.allow_domains.is_empty() {
            return Err(
                "[oidc] would let in everyone with an account there: add allow_emails or allow_domains",
            );
        }
        Ok(())
    }
}

impl JwtIssuer {
    /// One kind of key decides one kind of algorithm, so a public key is never used as an HMAC secret.
    pub(super) fn check(&self) -> Result<(), &'static str> {
        let symmetric =
            |a: &Algorithm| matches!(a, Algorithm::HS256 | Algorithm::HS384 | Algorithm::HS512);
        let shared = self.shared_secret.is_some();
        if self.algorithms.is_empty() {
            Err("[jwt_issuer] accepts no algorithm: write algorithms = [\"ES256\"]")
        } else if shared && self.jwks_url.is_some() {
            Err("[jwt_issuer] has both jwks_url and shared_secret: keep one")
        } else if self.algorithms.iter().any(|algorithm| symmetric(algorithm) != shared) {
            Err("[jwt_issuer] takes HS256 with shared_secret, or public-key algorithms without it")
        } else {
            Ok(())
        }
    }
}
