use std::io;
use std::path::PathBuf;

use keyring_core::{Entry, Error};
use serde::Deserialize;
use serde_json::{Value, json};

use super::{SavedLogin, Store, VERSION, check_version, lock, unreadable};

/// Keeps each login in the operating system's keyring: Keychain on macOS, Credential Manager on
/// Windows and the Secret Service elsewhere. If the application has chosen a store with
/// `keyring_core::set_default_store`, that one is used.
#[derive(Debug, Clone)]
pub struct KeyringStore {
    service: String,
    lock_file: PathBuf,
}

impl KeyringStore {
    /// A store whose entries are filed under `service`, the application's name. Keyrings cannot
    /// lock, so processes that share one also share `lock_file`, which stays empty.
    pub fn new(service: impl Into<String>, lock_file: impl Into<PathBuf>) -> Self {
        Self { service: service.into(), lock_file: lock_file.into() }
    }

    /// Runs `action` on an entry, and names the entry in any error. A missing entry is `None`.
    fn with_entry<T>(
        &self,
        name: &str,
        action: impl FnOnce(Entry) -> Result<T, Error>,
    ) -> io::Result<Option<T>> {
        if keyring_core::get_default_store().is_none()
            && let Err(cause) = keyring::Entry::store_status()
        {
            return Err(io::Error::other(format!(
                "the system's keyring is not available: {cause}"
            )));
        }
        match Entry::new(&self.service, name).and_then(action) {
            Ok(value) => Ok(Some(value)),
            Err(Error::NoEntry) => Ok(None),
            // Only its text is kept, since some keyring errors hold the secret's bytes.
            Err(cause) => Err(self.named(name, &io::Error::other(cause.to_string()))),
        }
    }

    fn named(&self, name: &str, cause: &io::Error) -> io::Error {
        io::Error::new(
            cause.kind(),
            format!("keyring entry {name:?} of {:?}: {cause}", self.service),
        )
    }
}

impl Store for KeyringStore {
    fn lock(&self, _name: &str) -> io::Result<Box<dyn Send>> {
        lock::acquire(&self.lock_file).map_err(|cause| {
            io::Error::new(cause.kind(), format!("{}: {cause}", self.lock_file.display()))
        })
    }

    fn load(&self, name: &str) -> io::Result<Option<SavedLogin>> {
        let secret = self.with_entry(name, |entry| entry.get_secret())?;
        secret.map(|bytes| parse(&bytes)).transpose().map_err(|cause| self.named(name, &cause))
    }

    fn save(&self, name: &str, login: &SavedLogin) -> io::Result<()> {
        self.load(name)?;
        let bytes = serde_json::to_vec(&json!({ "version": VERSION, "login": login }))?;
        self.with_entry(name, |entry| entry.set_secret(&bytes))?
            .ok_or_else(|| self.named(name, &io::ErrorKind::NotFound.into()))
    }

    fn remove(&self, name: &str) -> io::Result<()> {
        self.load(name)?;
        self.with_entry(name, |entry| entry.delete_credential()).map(drop)
    }
}

fn parse(bytes: &[u8]) -> io::Result<SavedLogin> {
    let document: Value = serde_json::from_slice(bytes).map_err(unreadable)?;
    check_version(&document)?;
    SavedLogin::deserialize(&document["login"]).map_err(unreadable)
}
