use std::collections::{HashMap, HashSet};
use std::io;
use std::sync::{Arc, Condvar, Mutex, MutexGuard, PoisonError};

use super::{SavedLogin, Store, lock};

/// Keeps logins until the process ends. This is the default. Clones share their contents.
#[derive(Debug, Clone, Default)]
pub struct MemoryStore(Arc<Shared>);

#[derive(Debug, Default)]
struct Shared {
    contents: Mutex<Contents>,
    unlocked: Condvar,
}

#[derive(Debug, Default)]
struct Contents {
    logins: HashMap<String, SavedLogin>,
    locked: HashSet<String>,
}

struct Guard {
    store: MemoryStore,
    name: String,
}

impl MemoryStore {
    /// An empty store.
    #[must_use]
    pub fn new() -> Self {
        Self::default()
    }

    fn contents(&self) -> MutexGuard<'_, Contents> {
        self.0.contents.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Store for MemoryStore {
    fn lock(&self, name: &str) -> io::Result<Box<dyn Send>> {
        let (mut contents, _) = (self.0.unlocked)
            .wait_timeout_while(self.contents(), lock::PATIENCE, |now| now.locked.contains(name))
            .unwrap_or_else(PoisonError::into_inner);
        if !contents.locked.insert(name.to_owned()) {
            return Err(lock::timed_out());
        }
        Ok(Box::new(Guard { store: self.clone(), name: name.to_owned() }))
    }

    fn load(&self, name: &str) -> io::Result<Option<SavedLogin>> {
        Ok(self.contents().logins.get(name).cloned())
    }

    fn save(&self, name: &str, login: &SavedLogin) -> io::Result<()> {
        self.contents().logins.insert(name.to_owned(), login.clone());
        Ok(())
    }

    fn remove(&self, name: &str) -> io::Result<()> {
        self.contents().logins.remove(name);
        Ok(())
    }
}

impl Drop for Guard {
    fn drop(&mut self) {
        self.store.contents().locked.remove(&self.name);
        self.store.0.unlocked.notify_all();
    }
}
