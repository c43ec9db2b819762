//! Noticing that another client of the store has signed in or out.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, SystemTime};

use super::Session;

/// How long the login in memory is used before the store is read again.
const TRUSTED_FOR: Duration = Duration::from_secs(1);
/// How long a request waits for that read. A slow store must not stop a login that works.
const PATIENCE: Duration = Duration::from_secs(1);

/// When the store was last read, in milliseconds since 1970. Every request reads this.
#[derive(Debug, Default)]
pub(super) struct LastLook(AtomicU64);

impl LastLook {
    /// A clock that has jumped either way brings a new look.
    pub fn is_recent(&self, now: SystemTime) -> bool {
        Duration::from_millis(self.0.load(Ordering::Acquire).abs_diff(millis(now))) < TRUSTED_FOR
    }

    fn set(&self, now: SystemTime) {
        self.0.store(millis(now), Ordering::Release);
    }
}

fn millis(time: SystemTime) -> u64 {
    let since = time.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default();
    u64::try_from(since.as_millis()).unwrap_or(u64::MAX)
}

impl Session {
    /// Catches up with the store if that is due, once for all who wait.
    pub(super) async fn follow_store(self: &Arc<Self>) {
        let now = self.clock.now();
        if self.ledger.current().is_none() || self.last_look.is_recent(now) {
            return;
        }
        let session = Arc::clone(self);
        let look = self.looking.join(async move {
            let outcome = session.ledger.read_unless_open().await;
            session.last_look.set(session.clock.now());
            outcome
        });
        match tokio::time::timeout(PATIENCE, look.outcome()).await {
            Ok(Ok(())) => {}
            Ok(Err(error)) => tracing::debug!(%error, "using the login that is in memory"),
            Err(_) => self.last_look.set(self.clock.now()),
        }
    }
}
