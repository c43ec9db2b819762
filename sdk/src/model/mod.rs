//! What the platforms say about callers, keys and organizations.
//!
//! Each type reads the spellings of all three platforms, and serializes in Keyward's own.

mod caller;
mod keys;
mod lenient;
mod organizations;

pub use caller::{Agent, Caller};
/// An instant in time. It converts to and from [`std::time::SystemTime`].
pub use jiff::Timestamp;
pub use keys::{KeyInfo, KeyScope, MintedKey, NewKey};
pub use organizations::{Invitation, Member, NewInvitation, Organization, Role, ServiceAccount};

/// A word that names no [`Role`] or [`KeyScope`].
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("{found:?} is not known: use {choices}")]
pub struct UnknownName {
    found: String,
    choices: &'static str,
}
