//! One generation of signing keys: an RSA key for user JWTs and a P-256 key for everything else.

use aws_lc_rs::encoding::{AsDer, Pkcs8V1Der};
use aws_lc_rs::rand::SystemRandom;
use aws_lc_rs::rsa::KeySize;
use aws_lc_rs::signature::{
    ECDSA_P256_SHA256_FIXED_SIGNING, EcdsaKeyPair, KeyPair, RSA_PKCS1_SHA256, RsaKeyPair,
};
use jsonwebtoken::{Algorithm, DecodingKey};
use serde::Serialize;
use serde_json::{Value, json};

use crate::clock::Millis;
use crate::crypto::{self, CryptoError, SecretKey, base64url};
use crate::store::SigningKey;

const PURPOSE: &str = "signing keys";

/// What a JWT is for. Each has its own `typ`, so that none can pass as another (RFC 8725 §3.11).
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Purpose {
    UserJwt,
    AccessToken,
    Assertion,
}

impl Purpose {
    const ALL: [Self; 3] = [Self::UserJwt, Self::AccessToken, Self::Assertion];

    pub(super) fn header(self) -> (Algorithm, &'static str) {
        match self {
            Self::UserJwt => (Algorithm::RS256, "JWT"),
            Self::AccessToken => (Algorithm::ES256, "at+jwt"),
            Self::Assertion => (Algorithm::ES256, "keyward-assertion+jwt"),
        }
    }
}

pub(super) struct PublicKey {
    pub(super) kid: String,
    pub(super) algorithm: Algorithm,
    pub(super) jwk: Value,
    pub(super) verifier: DecodingKey,
}

impl PublicKey {
    fn new(algorithm: Algorithm, encoded: &[u8], mut jwk: Value, verifier: DecodingKey) -> Self {
        let kid = base64url(&crypto::sha256(encoded)[..12]);
        (jwk["kid"], jwk["alg"], jwk["use"]) = (json!(kid), json!(algorithm), json!("sig"));
        Self { kid, algorithm, jwk, verifier }
    }
}

pub(super) struct Generation {
    pub(super) number: i64,
    pub(super) active_from: Millis,
    pub(super) public: [PublicKey; 2],
    /// The encoded JOSE header of each [`Purpose`].
    headers: [String; 3],
    rsa: RsaKeyPair,
    ec: EcdsaKeyPair,
}

/// New private keys, sealed: the length of the P-256 key, that key, then the RSA key, both PKCS #8.
pub(super) fn generate(secret: &SecretKey) -> Result<Vec<u8>, CryptoError> {
    let rsa: Pkcs8V1Der<'_> = RsaKeyPair::generate(KeySize::Rsa2048)?.as_der()?;
    let ec = EcdsaKeyPair::generate(&ECDSA_P256_SHA256_FIXED_SIGNING)?.to_pkcs8v1()?;
    let length = u16::try_from(ec.as_ref().len()).map_err(|_| CryptoError)?;
    secret.seal(PURPOSE, &[&length.to_be_bytes()[..], ec.as_ref(), rsa.as_ref()].concat())
}

impl Generation {
    /// `None` if `secret` is not the key that sealed this row.
    pub(super) fn open(secret: &SecretKey, row: &SigningKey) -> Option<Self> {
        let plain = secret.open(PURPOSE, &row.sealed)?;
        let (length, keys) = plain.split_first_chunk::<2>()?;
        let (ec, rsa) = keys.split_at_checked(u16::from_be_bytes(*length).into())?;
        let ec = EcdsaKeyPair::from_pkcs8(&ECDSA_P256_SHA256_FIXED_SIGNING, ec).ok()?;
        let rsa = RsaKeyPair::from_pkcs8(rsa).ok()?;

        let (modulus, exponent) = (rsa.public_key().modulus(), rsa.public_key().exponent());
        let (n, e) =
            (modulus.big_endian_without_leading_zero(), exponent.big_endian_without_leading_zero());
        let rsa_jwk = json!({"kty": "RSA", "n": base64url(n), "e": base64url(e)});
        let point = ec.public_key().as_ref();
        let (x, y) = point.get(1..)?.split_at_checked(32)?;
        let ec_jwk = json!({"kty": "EC", "crv": "P-256", "x": base64url(x), "y": base64url(y)});
        let public = [
            PublicKey::new(
                Algorithm::RS256,
                n,
                rsa_jwk,
                DecodingKey::from_rsa_raw_components(n, e),
            ),
            PublicKey::new(Algorithm::ES256, point, ec_jwk, DecodingKey::from_ec_der(point)),
        ];
        let headers = Purpose::ALL.map(|purpose| {
            let (algorithm, typ) = purpose.header();
            let kid = public.iter().find(|key| key.algorithm == algorithm).map(|key| &key.kid);
            base64url(json!({"alg": algorithm, "typ": typ, "kid": kid}).to_string())
        });
        Some(Self {
            number: row.generation,
            active_from: row.active_from,
            public,
            headers,
            rsa,
            ec,
        })
    }

    /// Signs with keys that were parsed once. `jsonwebtoken::encode` parses the key for each token.
    pub(super) fn sign(
        &self,
        purpose: Purpose,
        claims: &impl Serialize,
    ) -> Result<String, CryptoError> {
        let claims = serde_json::to_vec(claims).map_err(|_| CryptoError)?;
        let message = format!("{}.{}", self.headers[purpose as usize], base64url(claims));
        let signature = if purpose.header().0 == Algorithm::RS256 {
            let mut signature = vec![0; self.rsa.public_modulus_len()];
            self.rsa.sign(
                &RSA_PKCS1_SHA256,
                &SystemRandom::new(),
                message.as_bytes(),
                &mut signature,
            )?;
            base64url(signature)
        } else {
            base64url(self.ec.sign(&SystemRandom::new(), message.as_bytes())?)
        };
        Ok(message + "." + &signature)
    }
}
