//! Getting new tokens from the server, and into the store, when the first attempt fails.

use std::sync::atomic::Ordering;
use std::sync::{Arc, PoisonError};
use std::time::Duration;

use super::flight::detached;
use super::{Bearer, Session};
use crate::{ErrorKind, Result};

/// The pause between attempts to save.
const PAUSE: Duration = Duration::from_secs(15);
/// The waits before each background attempt to collect an answer that may have been lost.
const FOLLOW_UPS: [Duration; 3] =
    [Duration::from_secs(15), Duration::from_secs(20), Duration::from_secs(30)];

impl Session {
    /// Waits for a refresh in progress, collects one whose answer was lost, and makes sure that the
    /// store has the result.
    pub async fn flush(self: &Arc<Self>) -> Result<()> {
        self.refreshing.landed().await;
        let collected = self.collect().await;
        let session = Arc::clone(self);
        let saved = detached(async move { session.ledger.save_if_behind().await }).await;
        saved.map_err(|error| error.context("the saved login is out of date")).and(collected)
    }

    pub(super) fn doubt(&self, bearer: &Arc<Bearer>) {
        *self.in_doubt.lock().unwrap_or_else(PoisonError::into_inner) = Arc::downgrade(bearer);
    }

    async fn collect(self: &Arc<Self>) -> Result<()> {
        let doubted = self.in_doubt.lock().unwrap_or_else(PoisonError::into_inner).upgrade();
        let (Some(doubted), Some(current)) = (doubted, self.ledger.current()) else {
            return Ok(());
        };
        if !Arc::ptr_eq(&doubted, &current) {
            return Ok(());
        }
        let outcome = self.replace_without_login(&doubted).await.map(drop);
        outcome
            .map_err(|error| error.context("the answer to a refresh was lost, and not collected"))
    }

    /// The server may have rotated the refresh token in an exchange whose answer was lost. It may
    /// forgive the old one only briefly, so this cannot wait for the application's next request.
    pub(super) fn follow_up(self: &Arc<Self>, stale: Arc<Bearer>) {
        if self.following_up.swap(true, Ordering::AcqRel) {
            return;
        }
        let (weak, clock) = (Arc::downgrade(self), Arc::clone(&self.clock));
        tokio::spawn(async move {
            for wait in FOLLOW_UPS {
                clock.sleep(wait).await;
                let Some(session) = weak.upgrade() else { return };
                match session.replace_without_login(&stale).await {
                    Err(error) if error.kind() != ErrorKind::LoginRequired => {}
                    _ => break,
                }
            }
            if let Some(session) = weak.upgrade() {
                session.following_up.store(false, Ordering::Release);
            }
        });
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
