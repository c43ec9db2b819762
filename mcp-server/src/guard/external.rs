//! User JWTs from one other issuer, such as a Supabase project.

use jsonwebtoken::DecodingKey;

use super::evidence::Claim;
use crate::Error;
use crate::clock::Millis;
use crate::config::JwtIssuer;
use crate::outbound::foreign_jwt::{self, Unverified};
use crate::outbound::{Fetcher, KeySets};
use crate::rules::outsiders::{self, Outsider};
use crate::rules::{Core, Fault};

enum Keys {
    Shared(DecodingKey),
    Published(Box<KeySets>, String),
}

pub(super) struct External {
    settings: JwtIssuer,
    keys: Keys,
}

impl External {
    pub(super) fn new(settings: &JwtIssuer) -> Result<Self, Error> {
        let keys = if let Some(secret) = &settings.shared_secret {
            let secret = secret.reveal().map_err(Error::Config)?;
            // RFC 7518 §3.2.
            let key =
                DecodingKey::from_secret(secret.as_bytes()).ok().filter(|_| secret.len() >= 32);
            Keys::Shared(key.ok_or_else(|| {
                Error::Config(
                    "[jwt_issuer] shared_secret must have at least 32 characters".to_owned(),
                )
            })?)
        } else {
            let usual =
                || format!("{}/.well-known/jwks.json", settings.issuer.0.trim_end_matches('/'));
            let url = settings.jwks_url.as_ref().map_or_else(usual, |url| url.0.clone());
            Keys::Published(Box::new(KeySets::new(Fetcher::for_operator())), url)
        };
        Ok(Self { settings: settings.clone(), keys })
    }

    pub(super) fn is_named_by(&self, token: &str) -> bool {
        foreign_jwt::peek(token, "iss").is_some_and(|issuer| issuer == self.settings.issuer.0)
    }

    pub(super) async fn verify(&self, core: &Core, token: &str) -> Result<(Claim, Millis), Fault> {
        let JwtIssuer { issuer, audience, algorithms, emails_are_verified, .. } = &self.settings;
        let token = Unverified::new(token, algorithms)?;
        let signed = match &self.keys {
            Keys::Shared(key) => token.verify(key)?,
            Keys::Published(sets, url) => sets.verify(url, &token, core.now()).await?,
        };
        let (claims, until) = signed.check(&[&issuer.0], &[audience.trim()], core.now())?;
        if claims["is_anonymous"] == true {
            return Err(Fault::Dead("the JWT is of an anonymous user"));
        }
        // Supabase's `user_metadata.email_verified` is not read: users can write their own metadata.
        let verified_email = foreign_jwt::verified_email(&claims, *emails_are_verified);
        let outsider = Outsider {
            issuer: &issuer.0,
            subject: claims["sub"].as_str().unwrap_or_default(),
            name: claims["email"].as_str().filter(|email| !email.is_empty()),
            verified_email,
            shares_subject: true,
        };
        let user_id = outsiders::account(core, &outsider).await?.user.id;
        Ok((Claim::External { user_id, until }, until))
    }
}
