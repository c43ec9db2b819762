//! Argon2id in memory that goes back to the operating system after each hash.
//!
//! The argon2 crate's own interface takes its 19 MiB from the global allocator. mimalloc keeps such
//! a block while the server is idle, and glibc keeps hundreds of MiB after a run of logins.

use allocator_api2::vec::Vec as VecIn;
use argon2::password_hash::phc::{Output, ParamsString, PasswordHash, Salt};
use argon2::{Algorithm, Argon2, Block, Params, Version};

use crate::crypto;

const ALGORITHM: Algorithm = Algorithm::Argon2id;
const VERSION: Version = Version::V0x13;
/// Past 32 MiB glibc always maps a block by itself, and unmaps it when it is freed. The part that
/// is never touched costs nothing.
const RESERVED_BLOCKS: usize = (33 << 20) / Block::SIZE;

/// The PHC string of `password` with a new salt.
pub(super) fn hash(password: &str) -> Option<String> {
    let (params, salt) = (Params::default(), Salt::new(&crypto::random::<16>().ok()?).ok()?);
    let hash = PasswordHash {
        algorithm: ALGORITHM.ident(),
        version: Some(VERSION.into()),
        params: ParamsString::try_from(&params).ok()?,
        hash: Some(Output::new(&derive(password, &salt, params)?).ok()?),
        salt: Some(salt),
    };
    Some(hash.to_string())
}

/// `None` if `stored` is damaged.
pub(super) fn verify(password: &str, stored: &str) -> Option<bool> {
    let stored = PasswordHash::new(stored).ok()?;
    let derived = derive(password, stored.salt.as_ref()?, Params::try_from(&stored).ok()?)?;
    Some(crypto::same(derived, stored.hash.as_ref()?.as_bytes()))
}

fn derive(password: &str, salt: &[u8], params: Params) -> Option<Vec<u8>> {
    let mut output = vec![0; params.output_len().unwrap_or(Params::DEFAULT_OUTPUT_LEN)];
    let mut blocks = VecIn::with_capacity_in(RESERVED_BLOCKS, std::alloc::System);
    blocks.resize(params.block_count(), Block::default());
    let outcome = Argon2::new(ALGORITHM, VERSION, params).hash_password_into_with_memory(
        password.as_bytes(),
        salt,
        &mut output,
        blocks.as_mut_slice(),
    );
    // What is left behind would make guessing this password cheaper.
    blocks.fill(Block::default());
    std::hint::black_box(&blocks);
    outcome.ok().map(|()| output)
}

#[cfg(test)]
mod tests {
    use argon2::password_hash::{PasswordHasher, PasswordVerifier};

    use super::*;

    #[test]
    fn our_own_memory_does_not_change_a_hash() {
        let theirs = Argon2::default().hash_password(b"right").unwrap().to_string();
        assert_eq!(verify("wrong", &theirs), Some(false));
        assert_eq!(verify("right", &theirs), Some(true));
        let ours = hash("right").unwrap();
        assert!(ours.starts_with("$argon2id$v=19$m=19456,t=2,p=1$"));
        assert_ne!(hash("right").unwrap(), ours);
        Argon2::default().verify_password(b"right", &PasswordHash::new(&ours).unwrap()).unwrap();
    }
}
