//! Where logins and MCP grants are kept between runs.

mod file;
#[cfg(feature = "keyring")]
mod keyring;
mod lock;
mod memory;
mod saved;

use std::sync::Arc;
use std::{fmt, io};

pub use self::file::FileStore;
#[cfg(feature = "keyring")]
pub use self::keyring::KeyringStore;
pub use self::memory::MemoryStore;
#[cfg(feature = "mcp")]
pub(crate) use self::saved::OAuthGrant;
pub use self::saved::SavedLogin;
pub(crate) use self::saved::Secret;

/// A place for saved logins, which several clients or processes may share.
///
/// A name is made of the server's URL, so a login is never offered to another server. The methods
/// may block: they are called off the async threads.
pub trait Store: fmt::Debug + Send + Sync + 'static {
    /// Keeps everyone else who shares the store from locking `name`, until the guard is dropped.
    /// The client holds it from reading a refresh token to saving its successor.
    ///
    /// # Errors
    /// [`io::ErrorKind::TimedOut`] if someone else holds it for too long.
    fn lock(&self, name: &str) -> io::Result<Box<dyn Send>>;

    /// Reads a login.
    ///
    /// # Errors
    /// If the store cannot be read. That is not the same as `None`, which means signed out.
    fn load(&self, name: &str) -> io::Result<Option<SavedLogin>>;

    /// Replaces a login, wholly or not at all. Called under the lock.
    ///
    /// # Errors
    /// If the store cannot be written.
    fn save(&self, name: &str, login: &SavedLogin) -> io::Result<()>;

    /// Removes a login, if it is there. Called under the lock.
    ///
    /// # Errors
    /// If the store cannot be written.
    fn remove(&self, name: &str) -> io::Result<()>;
}

impl<S: Store + ?Sized> Store for Arc<S> {
    fn lock(&self, name: &str) -> io::Result<Box<dyn Send>> {
        S::lock(self, name)
    }

    fn load(&self, name: &str) -> io::Result<Option<SavedLogin>> {
        S::load(self, name)
    }

    fn save(&self, name: &str, login: &SavedLogin) -> io::Result<()> {
        S::save(self, name, login)
    }

    fn remove(&self, name: &str) -> io::Result<()> {
        S::remove(self, name)
    }
}

/// The version of the saved format, in files and in the keyring.
const VERSION: u64 = 1;

fn check_version(document: &serde_json::Value) -> io::Result<()> {
    match document["version"].as_u64() {
        Some(VERSION) => Ok(()),
        Some(newer @ VERSION..) => Err(damaged(format!(
            "it has format version {newer}, and this program reads version {VERSION}"
        ))),
        _ => Err(damaged("it does not hold saved logins")),
    }
}

fn damaged(why: impl fmt::Display) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, format!("{why}; it was left as it is"))
}

fn unreadable(cause: serde_json::Error) -> io::Error {
    damaged(format!("it is damaged ({})", crate::error::unquoted(&cause)))
}
