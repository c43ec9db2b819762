//! The tokens in memory, kept in step with a store that other processes also write.

use std::io;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, PoisonError, RwLock};

use tokio::sync::{Mutex, MutexGuard};

use super::Bearer;
use crate::store::{SavedLogin, Store};
use crate::{Error, ErrorKind, Result};

#[derive(Debug)]
pub(super) struct Ledger {
    name: String,
    store: Arc<dyn Store>,
    current: RwLock<Option<Arc<Bearer>>>,
    /// What the store held when we last read or wrote it. If it holds something else now, that is
    /// someone else's newer work; if not, memory is at least as new, even after a failed save. No
    /// clock takes part in the decision. Its mutex orders all changes within this process.
    seen: Mutex<Option<SavedLogin>>,
    /// Counts the application's own sign-ins and sign-outs.
    epoch: AtomicU64,
}

/// The right to change the login, in this process and in all that share the store.
pub(super) struct OpenLedger<'a> {
    ledger: &'a Ledger,
    seen: MutexGuard<'a, Option<SavedLogin>>,
    /// The store's guard, or why it must not be written.
    lock: Result<Box<dyn Send>>,
}

impl Ledger {
    pub fn new(name: String, store: Arc<dyn Store>) -> Self {
        Self {
            name,
            store,
            current: RwLock::new(None),
            seen: Mutex::new(None),
            epoch: AtomicU64::new(0),
        }
    }

    pub fn current(&self) -> Option<Arc<Bearer>> {
        self.current.read().unwrap_or_else(PoisonError::into_inner).clone()
    }

    pub fn epoch(&self) -> u64 {
        self.epoch.load(Ordering::Acquire)
    }

    /// Catches up with the store, without locking it.
    pub async fn read(&self) -> Result<Option<Arc<Bearer>>> {
        self.catch_up(&mut *self.seen.lock().await).await?;
        Ok(self.current())
    }

    /// As [`read`](Self::read), without waiting behind a refresh, which catches up by itself.
    pub async fn read_unless_open(&self) -> Result<()> {
        match self.seen.try_lock() {
            Ok(mut seen) => self.catch_up(&mut seen).await,
            Err(_) => Ok(()),
        }
    }

    /// Locks the store and catches up with it. A broken store does not stop a login that is in
    /// memory, but a lock that someone else holds does: they may be spending the same token.
    pub async fn open(&self) -> Result<OpenLedger<'_>> {
        match self.open_even_if_busy().await {
            OpenLedger { lock: Err(busy), .. } if busy.kind() == ErrorKind::TryLater => Err(busy),
            open => Ok(open),
        }
    }

    /// For a sign-out, which spends no token. A busy store is then not written.
    pub async fn open_even_if_busy(&self) -> OpenLedger<'_> {
        let mut seen = self.seen.lock().await;
        let lock = self.blocking(|store, name| store.lock(name)).await;
        let lock = match (lock, self.catch_up(&mut seen).await) {
            (Err(busy), _) if busy.kind() == ErrorKind::TryLater => Err(busy),
            (lock, read) => read.and(lock),
        };
        OpenLedger { ledger: self, seen, lock }
    }

    /// Writes the login as it is, which shows whether its successor could be saved.
    pub async fn rewrite(&self) -> Result<()> {
        let mut open = self.open().await?;
        open.record(self.current()).await
    }

    /// Writes the login if an earlier write has failed.
    pub async fn save_if_behind(&self) -> Result<()> {
        let seen = self.seen.lock().await;
        let saved = seen.as_ref() == self.current().as_ref().map(|bearer| &bearer.login);
        drop(seen);
        if saved { Ok(()) } else { self.rewrite().await }
    }

    async fn catch_up(&self, seen: &mut Option<SavedLogin>) -> Result<()> {
        let stored = self.blocking(|store, name| store.load(name)).await?;
        if stored != *seen {
            let bearer = stored.clone().map(Bearer::new).transpose().map_err(|error| {
                error
                    .with_kind(ErrorKind::Store)
                    .context(format_args!("saved logins: {:?}", self.store))
            })?;
            self.set(bearer.map(Arc::new));
            *seen = stored;
        }
        Ok(())
    }

    fn set(&self, bearer: Option<Arc<Bearer>>) {
        *self.current.write().unwrap_or_else(PoisonError::into_inner) = bearer;
    }

    async fn blocking<T: Send + 'static>(
        &self,
        call: impl FnOnce(&dyn Store, &str) -> io::Result<T> + Send + 'static,
    ) -> Result<T> {
        let (store, name) = (Arc::clone(&self.store), self.name.clone());
        let outcome = tokio::task::spawn_blocking(move || call(&*store, &name)).await;
        outcome.unwrap_or_else(|panic| Err(io::Error::other(panic))).map_err(|cause| {
            let kind = match cause.kind() {
                io::ErrorKind::TimedOut => ErrorKind::TryLater,
                _ => ErrorKind::Store,
            };
            Error::new(kind, format!("saved logins: {cause}"))
        })
    }
}

impl OpenLedger<'_> {
    pub fn begin_epoch(&mut self) {
        self.ledger.epoch.fetch_add(1, Ordering::AcqRel);
    }

    /// Replaces the login. Memory changes even if the store cannot.
    pub async fn record(&mut self, bearer: Option<Arc<Bearer>>) -> Result<()> {
        let login = bearer.as_ref().map(|bearer| bearer.login.clone());
        let saved = match self.lock.as_ref().err().cloned() {
            Some(unwritable) => Err(unwritable),
            None => {
                let login = login.clone();
                let write = move |store: &dyn Store, name: &str| match &login {
                    Some(login) => store.save(name, login),
                    None => store.remove(name),
                };
                self.ledger.blocking(write).await
            }
        };
        // After the write, so that no caller can finish, and exit, while it is under way.
        self.ledger.set(bearer);
        saved.map(|()| *self.seen = login)
    }
}
