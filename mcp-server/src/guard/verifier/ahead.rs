//! Makes the safety net's readings just before they fall due, many in one statement.
//!
//! This only saves work. A reading that it does not replace falls due all the same, and the next
//! request reads the store.

use super::{Entry, Verdict, Verifier};
use crate::clock::{Millis, SECOND};
use crate::guard::evidence;
use crate::rules::Fault;
use crate::rules::fetched::Fetched;
use crate::rules::liveness::Reading;

/// A little longer than the minute between two rounds.
const AHEAD: Millis = 70 * SECOND;
const TOGETHER: usize = 100;

impl Verifier {
    pub(crate) async fn read_ahead(&self) -> Result<(), Fault> {
        let core = &self.core;
        let soon = core.now()..core.now() + AHEAD;
        let due = Vec::from_iter(self.entries.iter().filter_map(|(_, entry)| {
            let last = entry.verdict.read().reading;
            let is_ours = entry.claim.row().is_some();
            (is_ours && last.falls_due_within(&entry.depends_on, &soon)).then_some((entry, last))
        }));

        for some in due.chunks(TOGETHER) {
            let rows = some.iter().filter_map(|(entry, _)| entry.claim.row()).collect();
            let next = Reading::begin_ahead(core);
            let fetched = Fetched::read(core, rows).await?;
            for (entry, last) in some {
                self.replace(entry, *last, next, &fetched).await?;
            }
        }
        Ok(())
    }

    /// A refusal is left to the next request, and so is a verdict that one has renewed since `last`.
    async fn replace(
        &self,
        entry: &Entry,
        last: Reading,
        next: Reading,
        fetched: &Fetched,
    ) -> Result<(), Fault> {
        let gathered = evidence::gather(&self.core, &self.tokens, &entry.claim, fetched).await;
        let evidence = match gathered {
            Err(Fault::Dead(_)) => return Ok(()),
            other => other?,
        };
        // In this order, a request that finds the turn taken goes on to read the new verdict.
        let mut verdict = entry.verdict.write();
        if verdict.reading == last
            && let Ok(_turn) = entry.renewing.try_lock()
        {
            *verdict = Verdict {
                reading: next.until(evidence.until()),
                outcome: Ok(self.principal(evidence, verdict.outcome.as_ref().ok())),
                failed_at: None,
                ..*verdict
            };
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::guard::Scene;
    use crate::rules::grants;
    use crate::rules::keys::{self, Collection};

    #[tokio::test]
    async fn a_reading_that_was_made_ahead_holds_for_half_an_hour_and_no_longer() {
        let scene = Scene::new().await;
        let key = &scene.credentials[0];
        let first = scene.reading(key);
        for _ in 0..30 {
            scene.verifier.read_ahead().await.unwrap();
            if scene.reading(key) != first {
                break;
            }
            scene.advance(60);
        }
        scene.advance(30 * 60 - 1);
        assert!(!scene.call_reads_the_store(key).await);
        scene.advance(1);
        assert!(scene.call_reads_the_store(key).await);
    }

    #[tokio::test]
    async fn rows_that_were_fetched_before_a_revocation_do_not_undo_it() {
        let scene = Scene::new().await;
        let (core, actor, [key_id, grant_id]) = (&scene.verifier.core, &scene.actor, &scene.ids);
        let next = Reading::begin_ahead(core);
        let entries = scene.credentials.each_ref().map(|it| scene.entry(it));
        let rows = entries.iter().map(|entry| entry.claim.row().unwrap()).collect();
        let fetched = Fetched::read(core, rows).await.unwrap();
        keys::revoke(core, actor, &Collection::own(actor), key_id).await.unwrap();
        grants::revoke_own(core, actor, grant_id).await.unwrap();

        for credential in &scene.credentials {
            let (entry, last) = (scene.entry(credential), scene.reading(credential));
            scene.verifier.replace(&entry, last, next, &fetched).await.unwrap();
            assert!(scene.reading(credential) == next);
            assert!(matches!(scene.verifier.identify(credential).await, Err(Fault::Dead(_))));
            // Nor do they replace the refusal that a request has found meanwhile.
            scene.verifier.replace(&entry, last, next, &fetched).await.unwrap();
            assert!(entry.verdict.read().outcome.is_err());
        }
    }

    /// A request that met both would answer 503 for an outage that is over.
    #[tokio::test(flavor = "multi_thread")]
    async fn the_turn_is_not_taken_while_the_old_verdict_can_be_read() {
        let scene = Scene::new().await;
        let (key, runtime) = (&scene.credentials[0], tokio::runtime::Handle::current());
        let (entry, last) = (scene.entry(key), scene.reading(key));
        let (next, nothing) = (Reading::begin_ahead(&scene.verifier.core), Fetched::default());
        std::thread::scope(|scope| {
            let _old = entry.verdict.read();
            let replacing = scope.spawn(|| {
                runtime.block_on(scene.verifier.replace(&entry, last, next, &nothing)).unwrap();
            });
            // A writer that waits keeps new readers out.
            while entry.verdict.try_read().is_some() {
                assert!(!replacing.is_finished());
                std::thread::yield_now();
            }
            assert!(entry.renewing.try_lock().is_ok());
        });
        assert!(scene.reading(key) == next);
    }

    #[tokio::test]
    async fn a_credential_that_has_ended_gets_no_new_reading() {
        let scene = Scene::new().await;
        let (core, actor, [key_id, grant_id]) = (&scene.verifier.core, &scene.actor, &scene.ids);
        let before = scene.credentials.each_ref().map(|it| scene.reading(it));
        keys::revoke(core, actor, &Collection::own(actor), key_id).await.unwrap();
        grants::revoke_own(core, actor, grant_id).await.unwrap();
        for _ in 0..30 {
            scene.verifier.read_ahead().await.unwrap();
            scene.advance(60);
        }
        assert!(scene.credentials.each_ref().map(|it| scene.reading(it)) == before);
    }

    #[tokio::test]
    async fn a_failure_of_the_store_is_reported_and_leaves_the_reading_as_it_was() {
        let scene = Scene::new().await;
        let (next, nothing) = (Reading::begin_ahead(&scene.verifier.core), Fetched::default());
        scene.verifier.core.store().lose_users().await;
        for credential in &scene.credentials {
            let (entry, last) = (scene.entry(credential), scene.reading(credential));
            let outcome = scene.verifier.replace(&entry, last, next, &nothing).await;
            assert!(matches!(outcome, Err(Fault::Unavailable(_))));
            assert!(scene.reading(credential) == last);
        }
    }
}
