//! One task's work, shared by everyone who asks for it while it runs.

use std::sync::{Mutex, PoisonError};

use tokio::sync::watch;
use tracing::Instrument;

use crate::{Error, ErrorKind, Result};

#[derive(Debug)]
pub(super) struct Flight<T>(Mutex<Option<watch::Receiver<Option<Result<T>>>>>);

/// A seat on a flight. Dropping it does not stop the work.
pub(super) struct Ticket<T> {
    pub started_it: bool,
    outcome: watch::Receiver<Option<Result<T>>>,
}

impl<T: Clone + Send + Sync + 'static> Flight<T> {
    pub fn new() -> Self {
        Self(Mutex::new(None))
    }

    /// Waits for the work in progress, if there is any.
    pub async fn landed(&self) {
        let latest = self.0.lock().unwrap_or_else(PoisonError::into_inner).clone();
        if let Some(mut outcome) = latest {
            drop(outcome.wait_for(Option::is_some).await);
        }
    }

    /// Joins the work in progress, or starts `work` on a task of its own.
    pub fn join(&self, work: impl Future<Output = Result<T>> + Send + 'static) -> Ticket<T> {
        let mut slot = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        // A closed channel is a task that panicked, or whose runtime shut down.
        if let Some(outcome) = &*slot
            && outcome.borrow().is_none()
            && outcome.has_changed().is_ok()
        {
            return Ticket { started_it: false, outcome: outcome.clone() };
        }
        let (done, outcome) = watch::channel(None);
        *slot = Some(outcome.clone());
        tokio::spawn(async move { drop(done.send_replace(Some(work.await))) }.in_current_span());
        Ticket { started_it: true, outcome }
    }
}

impl<T: Clone> Ticket<T> {
    pub async fn outcome(mut self) -> Result<T> {
        let outcome = self.outcome.wait_for(Option::is_some).await.ok();
        outcome.and_then(|outcome| outcome.clone()).unwrap_or_else(|| Err(interrupted()))
    }
}

/// Runs `work` to its end, even if the caller stops waiting.
pub(super) async fn detached<T: Send + 'static>(
    work: impl Future<Output = Result<T>> + Send + 'static,
) -> Result<T> {
    tokio::spawn(work.in_current_span()).await.unwrap_or_else(|_| Err(interrupted()))
}

fn interrupted() -> Error {
    Error::new(
        ErrorKind::TryLater,
        "the task that was looking after the login panicked or was shut down",
    )
}
