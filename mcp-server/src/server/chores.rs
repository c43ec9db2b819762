//! Work in the background: writing times of use, following key rotations, reading ahead, pruning.

use std::sync::{Arc, Weak};
use std::time::Duration;

use crate::clock::{HOUR, MINUTE, Millis, SECOND};
use crate::guard::Verifier;
use crate::rules::{Core, Fault, calls, checklist, first_use, upkeep, usage};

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

/// Each has a task of its own, so that a slow one holds up no other.
enum Chore {
    /// The withdrawal of a signing key waits for this.
    FollowRotations {
        seconds: Every,
    },
    RecordCalls,
    Upkeep {
        minutes: Every,
        hours: Every,
    },
}

/// Starts the chores. They end when the server has been dropped.
pub(super) fn start(verifier: &Arc<Verifier>) {
    for chore in Chore::all(&verifier.core) {
        tokio::spawn(chore.repeat(Arc::downgrade(verifier)));
    }
}

impl Chore {
    fn all(core: &Core) -> Vec<Self> {
        let every = |period: Millis| Every { period, due_at: core.now() + period.min(MINUTE) };
        let mut chores = vec![
            Self::FollowRotations { seconds: every(SECOND) },
            Self::Upkeep { minutes: every(MINUTE), hours: every(HOUR) },
        ];
        if core.recorder.is_some() {
            chores.push(Self::RecordCalls);
        }
        chores
    }

    async fn repeat(mut self, verifier: Weak<Verifier>) {
        let mut failing = false;
        loop {
            tokio::time::sleep(Duration::from_secs(1)).await;
            let Some(verifier) = verifier.upgrade() else { return };
            let outcome = self.do_what_is_due(&verifier).await;
            match (&outcome, failing) {
                (Err(cause), false) => tracing::error!(%cause, "{}", self.complaint()),
                (Ok(()), true) => tracing::info!("background work succeeds again"),
                _ => {}
            }
            failing = outcome.is_err();
        }
    }

    async fn do_what_is_due(&mut self, verifier: &Verifier) -> Result<(), Fault> {
        let (core, now) = (&verifier.core, verifier.core.now());
        match self {
            Self::FollowRotations { seconds } => {
                if seconds.is_due(now) {
                    verifier.tokens.follow_rotations(core).await?;
                }
            }
            Self::RecordCalls => calls::flush(core).await?,
            Self::Upkeep { minutes, hours } => {
                first_use::flush(core).await?;
                usage::flush(core).await?;
                checklist::flush(core).await?;
                if minutes.is_due(now) {
                    verifier.forget_unused(now);
                    upkeep::prune_clients(core).await?;
                    verifier.read_ahead().await?;
                }
                if hours.is_due(now) {
                    upkeep::prune(core).await?;
                }
            }
        }
        Ok(())
    }

    fn complaint(&self) -> &'static str {
        match self {
            Self::FollowRotations { .. } => "cannot read the signing keys, and will try again",
            Self::RecordCalls => "cannot write the record of calls, and will try again",
            Self::Upkeep { .. } => "background work failed, and will be tried again",
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::guard::Scene;

    #[tokio::test]
    async fn no_call_of_a_steady_caller_reads_the_store() {
        let scene = Scene::new().await;
        let mut chores = Chore::all(&scene.verifier.core);
        scene.verifier.read_ahead().await.unwrap();
        scene.advance(60);
        let mut readings = [0, 0];
        for _ in 0..58 {
            let before = scene.credentials.each_ref().map(|it| scene.reading(it));
            for chore in &mut chores {
                chore.do_what_is_due(&scene.verifier).await.unwrap();
            }
            scene.advance(60);
            for (index, credential) in scene.credentials.iter().enumerate() {
                readings[index] += u32::from(scene.reading(credential) != before[index]);
                assert!(!scene.call_reads_the_store(credential).await);
            }
        }
        // They are 29 minutes apart.
        assert_eq!(readings, [2, 2]);
    }

    #[cfg(feature = "cli")]
    #[tokio::test]
    async fn upkeep_that_is_stuck_does_not_hold_up_the_withdrawal_of_a_signing_key() {
        let scene = Scene::new().await;
        let (core, tokens) = (&scene.verifier.core, &scene.verifier.tokens);
        let jwt = &scene.credentials[1];
        crate::rules::operator::rotate_signing_keys(core, true).await.unwrap();
        // This is never finished, and the upkeep's first round waits for it.
        let mut flush = std::pin::pin!(usage::flush(core));
        assert!(futures_util::FutureExt::now_or_never(flush.as_mut()).is_none());
        tokio::time::pause();
        start(&scene.verifier);
        tokio::time::sleep(Duration::from_millis(1500)).await;
        tokio::time::resume();
        assert!(tokens.verify(core, jwt).await.is_ok());

        scene.advance(1);
        let refusal = async {
            loop {
                match tokens.verify(core, jwt).await {
                    Ok(_) => tokio::task::yield_now().await,
                    Err(refusal) => return refusal,
                }
            }
        };
        let refusal = tokio::time::timeout(Duration::from_secs(30), refusal).await.unwrap();
        assert!(matches!(refusal, Fault::Dead(_)));
    }
}
