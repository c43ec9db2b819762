//! For tests: a verifier that knows a key and a JWT, and is told the time.

use std::sync::Arc;
use std::time::{Duration, SystemTime};

use parking_lot::Mutex;

use super::{Entry, Verifier};
use crate::clock::Clock;
use crate::rules::grants::{self, Arrival, Live};
use crate::rules::keys::{self, Collection, NewKey};
use crate::rules::liveness::Reading;
use crate::rules::{Actor, access_tokens, accounts, second_factor};
use crate::store::GrantKind;

struct Told(Mutex<SystemTime>);

impl Clock for Told {
    fn now(&self) -> SystemTime {
        *self.0.lock()
    }
}

pub(crate) struct Scene {
    pub(crate) verifier: Arc<Verifier>,
    clock: Arc<Told>,
    pub(super) actor: Actor,
    pub(super) ids: [String; 2],
    pub(crate) credentials: [String; 2],
    _directory: tempfile::TempDir,
}

impl Scene {
    pub(crate) async fn new() -> Self {
        let (directory, clock) =
            (tempfile::tempdir().unwrap(), Arc::new(Told(SystemTime::now().into())));
        let verifier = Arc::new(Verifier::with_clock(&directory, clock.clone()).await);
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
            let (entry, principal) = verifier.verify(credential, core.now()).await.unwrap();
            verifier.count(&entry, &principal, core.now()).await.unwrap();
        }
        Self { verifier, clock, actor, ids, credentials, _directory: directory }
    }

    pub(crate) fn advance(&self, seconds: u64) {
        *self.clock.0.lock() += Duration::from_secs(seconds);
    }

    pub(super) fn entry(&self, credential: &str) -> Arc<Entry> {
        self.verifier.entries.get(&crate::crypto::sha256(credential)).unwrap()
    }

    pub(crate) fn reading(&self, credential: &str) -> Reading {
        self.entry(credential).verdict.read().reading
    }

    pub(crate) async fn call_reads_the_store(&self, credential: &str) -> bool {
        let (entry, before) = (self.entry(credential), self.reading(credential));
        let now = self.verifier.core.now();
        let principal = self.verifier.current(&entry, now).await.unwrap();
        self.verifier.count(&entry, &principal, now).await.unwrap();
        self.reading(credential) != before
    }
}
