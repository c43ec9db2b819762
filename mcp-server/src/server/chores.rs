//! Work in the background: writing times of use, following key rotations, reading ahead, pruning.

use std::sync::Weak;
use std::time::Duration;

use crate::clock::{HOUR, MINUTE, Millis, SECOND};
use crate::guard::Verifier;
use crate::rules::{Fault, calls, checklist, first_use, upkeep, usage};

/// A job that falls due by the injected clock.
struct Every {
    period: Millis,
    due_at: Millis,
}

impl Every {
    fn is_due(&mut self, now: Millis) -> bool {
        let due = now >= self.due_at || self.due_at - now > self.period;
        if due {
            self.due_at = now + self.period;
        }
        due
    }
}

/// Writes the record of calls, until the server has been dropped. It has a task of its own, as it alone
/// can keep the store busy.
pub(super) async fn record_calls(verifier: Weak<Verifier>) {
    let mut failing = false;
    loop {
        tokio::time::sleep(Duration::from_secs(1)).await;
        let Some(verifier) = verifier.upgrade() else { return };
        let outcome = calls::flush(&verifier.core).await;
        if let (Err(cause), false) = (&outcome, failing) {
            tracing::error!(%cause, "cannot write the record of calls, and will try again");
        }
        failing = outcome.is_err();
    }
}

/// Runs until the server has been dropped.
pub(super) async fn run(verifier: Weak<Verifier>) {
    let Some(started) = verifier.upgrade().map(|verifier| verifier.core.now()) else { return };
    let [mut keys, mut minutes, mut rows] =
        [SECOND, MINUTE, HOUR].map(|period| Every { period, due_at: started + period.min(MINUTE) });
    let mut failing = false;
    loop {
        tokio::time::sleep(Duration::from_secs(1)).await;
        let Some(verifier) = verifier.upgrade() else { return };
        let (core, now) = (&verifier.core, verifier.core.now());
        let round = async {
            if keys.is_due(now) {
                verifier.tokens.follow_rotations(core).await?;
            }
            first_use::flush(core).await?;
            usage::flush(core).await?;
            checklist::flush(core).await?;
            if minutes.is_due(now) {
                verifier.forget_unused(now);
                upkeep::prune_clients(core).await?;
                verifier.read_ahead().await?;
            }
            if rows.is_due(now) {
                upkeep::prune(core).await?;
            }
            Ok::<(), Fault>(())
        };
        let outcome = round.await;
        match (&outcome, failing) {
            (Err(error), false) => {
                tracing::error!(cause = %error, "background work failed, and will be tried again")
            }
            (Ok(()), true) => tracing::info!("background work succeeds again"),
            _ => {}
        }
        failing = outcome.is_err();
    }
}
