//! Argon2id in memory that is used again.
//!
//! The argon2 crate's own interface allocates 19 MiB for each hash. glibc is slow to reuse or return
//! such blocks, so a run of logins would hold hundreds of MiB.

use argon2::password_hash::phc::{Output, ParamsString, PasswordHash, Salt};
use argon2::{Algorithm, Argon2, Block, Params, Version};

use crate::crypto;

const ALGORITHM: Algorithm = Algorithm::Argon2id;
const VERSION: Version = Version::V0x13;

#[derive(Default)]
pub(super) struct Workspace(Vec<Block>);

impl Workspace {
    /// The PHC string of `password` with a new salt.
    pub(super) fn hash(&mut self, password: &str) -> Option<String> {
        let (params, salt) = (Params::default(), Salt::new(&crypto::random::<16>().ok()?).ok()?);
        let hash = PasswordHash {
            algorithm: ALGORITHM.ident(),
            version: Some(VERSION.into()),
            params: ParamsString::try_from(&params).ok()?,
            hash: Some(Output::new(&self.derive(password, &salt, params)?).ok()?),
            salt: Some(salt),
        };
        Some(hash.to_string())
    }

    /// `None` if `stored` is damaged.
    pub(super) fn verify(&mut self, password: &str, stored: &str) -> Option<bool> {
        let stored = PasswordHash::new(stored).ok()?;
        let derived =
            self.derive(password, stored.salt.as_ref()?, Params::try_from(&stored).ok()?)?;
        Some(crypto::same(derived, stored.hash.as_ref()?.as_bytes()))
    }

    fn derive(&mut self, password: &str, salt: &[u8], params: Params) -> Option<Vec<u8>> {
        let mut output = vec![0; params.output_len().unwrap_or(Params::DEFAULT_OUTPUT_LEN)];
        self.0.resize(params.block_count(), Block::default());
        let outcome = Argon2::new(ALGORITHM, VERSION, params).hash_password_into_with_memory(
            password.as_bytes(),
            salt,
            &mut output,
            self.0.as_mut_slice(),
        );
        // What is left behind would make guessing this password cheaper.
        self.0.fill(Block::default());
        outcome.ok().map(|()| output)
    }
}

#[cfg(test)]
mod tests {
    use argon2::password_hash::{PasswordHasher, PasswordVerifier};

    use super::*;

    #[test]
    fn reused_memory_does_not_change_a_hash() {
        let mut workspace = Workspace::default();
        let theirs = Argon2::default().hash_password(b"right").unwrap().to_string();
        assert_eq!(workspace.verify("wrong", &theirs), Some(false));
        assert_eq!(workspace.verify("right", &theirs), Some(true));
        let ours = workspace.hash("right").unwrap();
        assert!(ours.starts_with("$argon2id$v=19$m=19456,t=2,p=1$"));
        assert_ne!(workspace.hash("right").unwrap(), ours);
        Argon2::default().verify_password(b"right", &PasswordHash::new(&ours).unwrap()).unwrap();
    }
}
