//! Randomness, hashes and the installation's secret key, on aws-lc.

use aws_lc_rs::{aead, constant_time, digest, hkdf, hmac, rand};
use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::clock::Millis;

/// The cryptographic library reported a failure that no input can cause.
#[derive(Debug, thiserror::Error)]
#[error("the cryptographic library failed")]
pub(crate) struct CryptoError;

impl From<aws_lc_rs::error::Unspecified> for CryptoError {
    fn from(_: aws_lc_rs::error::Unspecified) -> Self {
        Self
    }
}

pub(crate) fn random<const N: usize>() -> Result<[u8; N], CryptoError> {
    let mut bytes = [0; N];
    rand::fill(&mut bytes)?;
    Ok(bytes)
}

/// An identifier such as `usr_3f…`: unguessable, but not a secret.
pub(crate) fn new_id(prefix: &str) -> Result<String, CryptoError> {
    Ok(format!("{prefix}_{}", hex::encode(random::<16>()?)))
}

/// 256 random bits after `prefix`, which lets secret scanners find a leaked one.
pub(crate) fn new_secret(prefix: &str) -> Result<String, CryptoError> {
    Ok(format!("{prefix}{}", hex::encode(random::<32>()?)))
}

pub(crate) fn sha256(bytes: impl AsRef<[u8]>) -> [u8; 32] {
    let mut hash = [0; 32];
    hash.copy_from_slice(digest::digest(&digest::SHA256, bytes.as_ref()).as_ref());
    hash
}

/// Equality in constant time.
pub(crate) fn same(a: impl AsRef<[u8]>, b: impl AsRef<[u8]>) -> bool {
    constant_time::verify_slices_are_equal(a.as_ref(), b.as_ref()).is_ok()
}

pub(crate) fn base64url(bytes: impl AsRef<[u8]>) -> String {
    URL_SAFE_NO_PAD.encode(bytes)
}

/// The secret that is kept outside the database. Every use names a purpose, so that a value made
/// for one purpose means nothing for another.
pub(crate) struct SecretKey {
    tagging: hmac::Key,
    sealing: hkdf::Prk,
}

const SEAL_SALT: usize = 32;

impl SecretKey {
    pub(crate) fn derive(material: &[u8]) -> Result<Self, CryptoError> {
        let root = hkdf::Salt::new(hkdf::HKDF_SHA256, b"keyward secret key 1").extract(material);
        Ok(Self {
            tagging: root.expand(&[b"tagging"], hmac::HMAC_SHA256)?.into(),
            sealing: root.expand(&[b"sealing"], hkdf::HKDF_SHA256)?.into(),
        })
    }

    /// HMAC-SHA-256 over the length-prefixed `parts`, in URL-safe base64.
    pub(crate) fn tag(&self, purpose: &str, parts: &[&[u8]]) -> String {
        let mut mac = hmac::Context::with_key(&self.tagging);
        for part in [purpose.as_bytes()].iter().chain(parts) {
            mac.update(&(part.len() as u64).to_be_bytes());
            mac.update(part);
        }
        base64url(mac.sign())
    }

    /// Strangers can make the server seal as often as they like, so each message gets its own
    /// key: random 96-bit nonces under one key would wear out.
    fn message_key(&self, salt: &[u8]) -> Result<(aead::LessSafeKey, aead::Nonce), CryptoError> {
        let key: aead::UnboundKey = self.sealing.expand(&[salt], &aead::AES_256_GCM)?.into();
        Ok((aead::LessSafeKey::new(key), aead::Nonce::assume_unique_for_key([0; aead::NONCE_LEN])))
    }

    /// AES-256-GCM: a random salt, the ciphertext, then the tag.
    pub(crate) fn seal(&self, purpose: &str, plain: &[u8]) -> Result<Vec<u8>, CryptoError> {
        let salt = random::<SEAL_SALT>()?;
        let (key, nonce) = self.message_key(&salt)?;
        let mut sealed = plain.to_vec();
        key.seal_in_place_append_tag(nonce, aead::Aad::from(purpose), &mut sealed)?;
        Ok([&salt[..], &sealed].concat())
    }

    pub(crate) fn open(&self, purpose: &str, sealed: &[u8]) -> Option<Vec<u8>> {
        let (salt, sealed) = sealed.split_at_checked(SEAL_SALT)?;
        let (key, nonce) = self.message_key(salt).ok()?;
        let mut buffer = sealed.to_vec();
        Some(key.open_in_place(nonce, aead::Aad::from(purpose), &mut buffer).ok()?.to_vec())
    }

    /// State that a browser carries for us until `expires_at`, and can neither read nor change.
    pub(crate) fn seal_state(
        &self,
        purpose: &str,
        state: &impl Serialize,
        expires_at: Millis,
    ) -> Result<String, CryptoError> {
        let json = serde_json::to_vec(&(expires_at, state)).map_err(|_| CryptoError)?;
        Ok(base64url(self.seal(purpose, &json)?))
    }

    pub(crate) fn open_state<T: DeserializeOwned>(
        &self,
        purpose: &str,
        sealed: &str,
        now: Millis,
    ) -> Option<T> {
        let json = self.open(purpose, &URL_SAFE_NO_PAD.decode(sealed).ok()?)?;
        let (expires_at, state): (Millis, T) = serde_json::from_slice(&json).ok()?;
        (now < expires_at).then_some(state)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sealed_state_opens_only_with_its_key_for_its_purpose_in_time() {
        let (key, other) = (SecretKey::derive(b"one").unwrap(), SecretKey::derive(b"two").unwrap());
        let sealed = key.seal_state("a", &7, 100).unwrap();
        assert_eq!(key.open_state::<u8>("a", &sealed, 99), Some(7));
        assert_eq!(key.open_state::<u8>("a", &sealed, 100), None);
        assert_eq!(key.open_state::<u8>("b", &sealed, 0), None);
        assert_eq!(other.open_state::<u8>("a", &sealed, 0), None);
    }

    #[test]
    fn moving_a_boundary_between_parts_changes_the_tag() {
        let key = SecretKey::derive(b"one").unwrap();
        assert_ne!(key.tag("p", &[b"ab", b"c"]), key.tag("p", &[b"a", b"bc"]));
    }
}
