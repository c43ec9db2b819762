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
pub use organizations::{
    CreatedInvitation, Invitation, Member, NewServiceAccount, Organization, Role, ServiceAccount,
};

/// A word that names no [`Role`], [`KeyScope`] or [`Platform`](crate::platform::Platform).
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("unknown {what} {found:?}: use {choices}")]
pub struct UnknownName {
    what: &'static str,
    found: String,
    choices: &'static str,
}

impl UnknownName {
    pub(crate) fn new(what: &'static str, found: &str, choices: &'static str) -> Self {
        Self { what, found: found.to_owned(), choices }
    }
}
