//! Makes the safety net's readings just before they fall due, many in one statement.
//!
//! This only saves work. A reading that it does not replace falls due all the same, and the next
//! request reads the store.

use super::{Entry, Verdict, Verifier};
use crate::clock::{Millis, SECOND};
use crate::guard::evidence::{self, Claim};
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
            let is_ours = matches!(entry.claim, Claim::Key { .. } | Claim::Token { .. });
            (is_ours && last.falls_due_within(&entry.depends_on, &soon)).then_some((entry, last))
        }));

        for some in due.chunks(TOGETHER) {
            let (mut hashes, mut grant_ids) = (Vec::new(), Vec::new());
            for (entry, _) in some {
                match &entry.claim {
                    Claim::Key { hash } => hashes.push(hash.as_slice()),
                    Claim::Token { grant_id, .. } => grant_ids.push(grant_id.as_str()),
                    Claim::External { .. } | Claim::Local => {}
                }
            }
            let next = Reading::begin_ahead(core);
            let fetched = Fetched::read(core, &hashes, &grant_ids).await?;
            for (entry, last) in some {
                self.replace(entry, *last, next, &fetched).await;
            }
        }
        Ok(())
    }

    /// A refusal is left to the next request, and so is a verdict that one has renewed since `last`.
    async fn replace(&self, entry: &Entry, last: Reading, next: Reading, fetched: &Fetched) {
        let gathered = evidence::gather(&self.core, &self.tokens, &entry.claim, fetched).await;
        let (Ok(evidence), Ok(_turn)) = (gathered, entry.renewing.try_lock()) else { return };
        let mut verdict = entry.verdict.write();
        if verdict.reading == last {
            *verdict = Verdict {
                reading: next.until(evidence.holds_until.unwrap_or(Millis::MAX)),
                outcome: Ok(self.principal(evidence, verdict.outcome.as_ref().ok())),
                failed_at: None,
                ..*verdict
            };
        }
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;
    use std::time::{Duration, SystemTime};

    use parking_lot::Mutex;

    use super::*;
    use crate::clock::Clock;
    use crate::rules::grants::{self, Arrival, Live};
    use crate::rules::keys::{self, Collection, NewKey};
    use crate::rules::{Actor, access_tokens, accounts, second_factor};
    use crate::store::GrantKind;

    struct Told(Mutex<SystemTime>);

    impl Clock for Told {
        fn now(&self) -> SystemTime {
            *self.0.lock()
        }
    }

    /// A verifier that knows a key and a JWT.
    struct Scene {
        verifier: Verifier,
        clock: Arc<Told>,
        actor: Actor,
        ids: [String; 2],
        credentials: [String; 2],
        _directory: tempfile::TempDir,
    }

    impl Scene {
        async fn new() -> Self {
            let (directory, clock) =
                (tempfile::tempdir().unwrap(), Arc::new(Told(SystemTime::now().into())));
            let verifier = Verifier::with_clock(&directory, clock.clone()).await;
            let (core, tokens) = (&verifier.core, &verifier.tokens);
            let account = accounts::current(core, accounts::LOCAL_USER).await.unwrap();
            let actor = Actor { account, credential_id: None, address: None, signed_in_at: None };

            let new = NewKey { name: "laptop".into(), ..NewKey::default() };
            let (row, key) = keys::mint(core, &actor, &Collection::own(&actor), new).await.unwrap();
            let user = actor.account.user.clone();
            let cleared = second_factor::clear(core, tokens, user, None, None).await.unwrap();
            let arrival = Arrival { address: None, user_agent: "", method: "password" };
            let grant = grants::sign_in(core, GrantKind::Login, &cleared, arrival).await.unwrap();
            let ids = [row.id, grant.id.clone()];
            let live = Live { grant, account: Some(actor.account.clone()) };
            let (jwt, _) = access_tokens::issue(core, tokens, &live, None, None).unwrap();

            let credentials = [key, jwt];
            for credential in &credentials {
                verifier.identify(credential).await.unwrap();
            }
            Self { verifier, clock, actor, ids, credentials, _directory: directory }
        }

        fn advance(&self, seconds: u64) {
            *self.clock.0.lock() += Duration::from_secs(seconds);
        }

        fn entry(&self, credential: &str) -> Arc<Entry> {
            self.verifier.entries.get(&crate::crypto::sha256(credential)).unwrap()
        }

        fn reading(&self, credential: &str) -> Reading {
            self.entry(credential).verdict.read().reading
        }

        async fn call_reads_the_store(&self, credential: &str) -> bool {
            let (entry, before) = (self.entry(credential), self.reading(credential));
            self.verifier.current(&entry, self.verifier.core.now()).await.unwrap();
            self.reading(credential) != before
        }
    }

    #[tokio::test]
    async fn with_a_round_each_minute_no_call_reads_the_store() {
        let scene = Scene::new().await;
        let mut readings = [0, 0];
        for _ in 0..59 {
            let before = scene.credentials.each_ref().map(|it| scene.reading(it));
            scene.verifier.read_ahead().await.unwrap();
            scene.advance(60);
            for (index, credential) in scene.credentials.iter().enumerate() {
                readings[index] += u32::from(scene.reading(credential) != before[index]);
                assert!(!scene.call_reads_the_store(credential).await);
            }
        }
        // The first comes at a moment of its own, and the others 29 minutes apart.
        assert!(readings.iter().all(|count| (2..=3).contains(count)), "{readings:?}");
    }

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
        let hash = crate::crypto::sha256(&scene.credentials[0]);
        let fetched = Fetched::read(core, &[&hash], &[grant_id]).await.unwrap();
        keys::revoke(core, actor, &Collection::own(actor), key_id).await.unwrap();
        grants::revoke_own(core, actor, grant_id).await.unwrap();

        for credential in &scene.credentials {
            let (entry, last) = (scene.entry(credential), scene.reading(credential));
            scene.verifier.replace(&entry, last, next, &fetched).await;
            assert!(scene.reading(credential) == next);
            assert!(matches!(scene.verifier.identify(credential).await, Err(Fault::Dead(_))));
            // Nor do they replace the refusal that a request has found meanwhile.
            scene.verifier.replace(&entry, last, next, &fetched).await;
            assert!(entry.verdict.read().outcome.is_err());
        }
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
}
