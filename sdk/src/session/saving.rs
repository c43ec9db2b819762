//! Getting tokens into the store when the first attempt fails.

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use super::Session;
use super::flight::detached;
use crate::Result;

/// The pause between attempts to save.
const PAUSE: Duration = Duration::from_secs(15);

impl Session {
    /// Waits for a refresh in progress, and makes sure that the store has its result.
    pub async fn flush(self: &Arc<Self>) -> Result<()> {
        self.refreshing.landed().await;
        let session = Arc::clone(self);
        let saved = detached(async move { session.ledger.save_if_behind().await }).await;
        saved.map_err(|error| error.context("the saved login is out of date"))
    }

    /// Carries on after a write, and keeps trying it if it failed.
    pub(super) fn survive(self: &Arc<Self>, saved: Result<()>) {
        if let Err(error) = saved {
            tracing::warn!(%error, "the login changed, but only in memory");
            self.keep_saving();
        }
    }

    /// Tries until it works or the session is dropped: the store holds a token that is spent.
    pub(super) fn keep_saving(self: &Arc<Self>) {
        if self.saving.swap(true, Ordering::AcqRel) {
            return;
        }
        let (weak, pause) = (Arc::downgrade(self), self.clock.sleep(PAUSE));
        tokio::spawn(async move {
            pause.await;
            let Some(session) = weak.upgrade() else { return };
            session.saving.store(false, Ordering::Release);
            if session.ledger.save_if_behind().await.is_err() {
                session.keep_saving();
            }
        });
    }
}
