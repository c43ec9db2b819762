//! The hot path: one hash and one map look-up.
//!
//! A signature is checked once for each token. Whether its key or grant is live is read once too, and
//! then only when [the feed](crate::rules::liveness) no longer vouches for that reading. If the store
//! is down the last verdict holds for a while, and then the answer is "unavailable", never "invalid".
//! Only credentials that were once good are cached, so bad ones cost no memory.

mod ahead;
#[cfg(test)]
pub(super) mod scene;

use std::sync::Arc;
use std::sync::atomic::{AtomicI64, Ordering::Relaxed};

use parking_lot::RwLock;
use quick_cache::sync::Cache;
use tokio::sync::{Mutex, OnceCell, Semaphore};
use tokio_util::sync::CancellationToken;

use super::evidence::{self, Claim, Evidence};
use super::external::External;
use super::principal::{Principal, Shared};
use super::replays::Replays;
use super::stamps::Stamps;
use crate::clock::{MINUTE, Millis, SECOND};
use crate::outbound::Egress;
use crate::rules::fetched::Fetched;
use crate::rules::limiter::{Quota, Window};
use crate::rules::liveness::{self, Asked, Reading};
use crate::rules::revocations::Slot;
use crate::rules::tokens::{self, Tokens};
use crate::rules::{Core, Fault, keys, usage};
use crate::{Error, crypto};

/// How long an outside issuer's key is trusted to be in its set, and how long a refusal is remembered.
const BRIEFLY: Millis = SECOND;
const CAPACITY: usize = 50_000;
/// Most credentials are soon replaced, and would otherwise fill the cache on any server.
const KEPT_UNUSED: Millis = 5 * MINUTE;
/// Unknown credentials being looked up at once, so that a flood leaves the store to known ones.
const FIRST_READS: usize = 8;

#[derive(Clone)]
struct Verdict {
    outcome: Result<Principal, &'static str>,
    reading: Reading,
    /// When an outside issuer's key must be looked for again.
    key_due_at: Millis,
    /// When the store last failed to answer, if it has not answered since.
    failed_at: Option<Millis>,
}

/// One credential that has been verified.
pub(super) struct Entry {
    claim: Claim,
    expires_at: Option<Millis>,
    rate_limit: Option<i64>,
    depends_on: [Slot; 3],
    verdict: RwLock<Verdict>,
    /// The turn to renew the verdict.
    renewing: Mutex<()>,
    window: Window,
    use_noted_at: AtomicI64,
}

pub(crate) struct Verifier {
    pub(crate) core: Arc<Core>,
    pub(crate) tokens: Tokens,
    /// Cancelled when the server begins to shut down.
    pub(crate) stopping: CancellationToken,
    external: Option<External>,
    entries: Cache<[u8; 32], Arc<Entry>>,
    local: OnceCell<Arc<Entry>>,
    first_reads: Semaphore,
    pub(super) replays: Replays,
}

impl Verifier {
    pub(crate) fn new(core: Arc<Core>, tokens: Tokens, egress: &Egress) -> Result<Self, Error> {
        let issuer = core.config.jwt_issuer.as_ref();
        Ok(Self {
            external: issuer.map(|issuer| External::new(issuer, egress)).transpose()?,
            core,
            tokens,
            stopping: CancellationToken::new(),
            entries: Cache::new(CAPACITY),
            local: OnceCell::new(),
            first_reads: Semaphore::new(FIRST_READS),
            replays: Replays::default(),
        })
    }

    /// Who holds `credential`, whatever its surface.
    pub(crate) async fn identify(&self, credential: &str) -> Result<Principal, Fault> {
        Ok(self.verify(credential, self.core.now()).await?.1)
    }

    pub(super) async fn verify(
        &self,
        credential: &str,
        now: Millis,
    ) -> Result<(Arc<Entry>, Principal), Fault> {
        let hash = crypto::sha256(credential);
        let entry = match self.entries.get(&hash) {
            Some(entry) => entry,
            None => Box::pin(self.first_sight(credential, hash)).await?,
        };
        if entry.expires_at.is_some_and(|expiry| now >= expiry) {
            return Err(if matches!(entry.claim, Claim::Key { .. }) {
                keys::EXPIRED
            } else {
                tokens::EXPIRED
            });
        }
        let principal = self.current(&entry, now).await?;
        Ok((entry, principal))
    }

    /// The caller of a server that runs without authentication.
    pub(super) async fn local(&self, now: Millis) -> Result<(Arc<Entry>, Principal), Fault> {
        let entry = self.local.get_or_try_init(|| self.new_entry(Claim::Local, None)).await?;
        Ok((Arc::clone(entry), self.current(entry, now).await?))
    }

    async fn first_sight(&self, credential: &str, hash: [u8; 32]) -> Result<Arc<Entry>, Fault> {
        let core = &self.core;
        let (claim, expires_at) = if !credential.contains('.') {
            let plausible = (32..=128).contains(&credential.len())
                && credential
                    .bytes()
                    .all(|byte| byte.is_ascii_alphanumeric() || byte == b'_' || byte == b'-');
            if crate::rules::grants::is_refresh_token(credential) {
                return Err(Fault::Dead(
                    "this is a refresh token, which only gets new access tokens",
                ));
            }
            (plausible.then_some(Claim::Key { hash }).ok_or(keys::UNKNOWN)?, None)
        } else if let Some(external) =
            self.external.as_ref().filter(|external| external.is_named_by(credential))
        {
            let (claim, until) = external.verify(core, credential).await?;
            (claim, Some(until))
        } else {
            let verified = self.tokens.verify(core, credential).await?;
            let expiry = verified.claims.exp.saturating_mul(SECOND);
            (Claim::of_token(core, verified)?, Some(expiry))
        };
        // Requests that arrive together share one entry, and so one rate limit.
        self.entries.get_or_insert_async(&hash, self.new_entry(claim, expires_at)).await
    }

    async fn new_entry(
        &self,
        claim: Claim,
        expires_at: Option<Millis>,
    ) -> Result<Arc<Entry>, Fault> {
        let core = &self.core;
        let busy = |_| {
            Fault::Unavailable("too many new credentials are waiting for the database".to_owned())
        };
        let _place =
            tokio::time::timeout(std::time::Duration::from_secs(5), self.first_reads.acquire())
                .await
                .map_err(busy)?;
        let (reading, key_due_at) = (Reading::begin(core), key_due_at(&claim, core.now()));
        let evidence = evidence::gather(core, &self.tokens, &claim, &Fetched::default()).await?;
        let minter_id = evidence.minter_id.as_ref().unwrap_or(&evidence.holder_id);
        Ok(Arc::new(Entry {
            claim,
            expires_at: expires_at.or(evidence.expires_at),
            rate_limit: evidence.rate_limit,
            depends_on: [&evidence.facts.credential_id, &evidence.holder_id, minter_id]
                .map(|id| core.revocations.slot(id)),
            renewing: Mutex::new(()),
            window: Window::default(),
            use_noted_at: AtomicI64::new(evidence.last_used_at.unwrap_or(0)),
            verdict: RwLock::new(Verdict {
                reading: reading.until(evidence.until()),
                outcome: Ok(self.principal(evidence, None)),
                key_due_at,
                failed_at: None,
            }),
        }))
    }

    /// Keeps the old principal if nothing changed, and with it the assertions signed for it.
    fn principal(&self, Evidence { facts, .. }: Evidence, old: Option<&Principal>) -> Principal {
        old.filter(|old| *old.facts() == facts && !old.is_cut_off()).cloned().unwrap_or_else(|| {
            let within = (facts.credential == Some(keyward_sdk::CredentialKind::OrganizationKey))
                .then_some(0);
            Principal {
                shared: Arc::new(Shared {
                    facts,
                    catalog: Arc::clone(&self.core.catalog),
                    stamps: Stamps::default(),
                    cut_off: false.into(),
                }),
                within,
            }
        })
    }

    /// Whether the key or grant behind `entry` is live, for a request that arrived `now`.
    pub(super) async fn current(&self, entry: &Entry, now: Millis) -> Result<Principal, Fault> {
        match self.remembered(entry, Asked::just(now)) {
            Some(outcome) => outcome,
            None => Box::pin(self.renew(entry, now)).await,
        }
    }

    pub(super) fn remembered(
        &self,
        entry: &Entry,
        asked: Asked,
    ) -> Option<Result<Principal, Fault>> {
        let verdict = entry.verdict.read();
        let is_fresh = asked.at < verdict.key_due_at
            && verdict.reading.is_fresh(&self.core, &entry.depends_on, asked)
            && !verdict.outcome.as_ref().is_ok_and(Principal::is_cut_off);
        if is_fresh {
            return Some(verdict.outcome.clone().map_err(Fault::Dead));
        }
        let has_just_failed = verdict.failed_at.is_some_and(|at| asked.accepts(at));
        has_just_failed.then(|| self.in_outage(entry, &verdict, asked.now, liveness::unavailable()))
    }

    fn in_outage(
        &self,
        entry: &Entry,
        verdict: &Verdict,
        now: Millis,
        trouble: Fault,
    ) -> Result<Principal, Fault> {
        let holds = verdict.reading.outlasts_outage(&self.core, &entry.depends_on, now);
        if holds { verdict.outcome.clone().map_err(Fault::Dead) } else { Err(trouble) }
    }

    /// Once for all who wait with the same credential.
    async fn renew(&self, entry: &Entry, arrived_at: Millis) -> Result<Principal, Fault> {
        let core = &self.core;
        let _turn = match entry.renewing.try_lock() {
            Ok(turn) => turn,
            // In an outage one request waits on the store, and the rest are answered at once.
            Err(_) if entry.verdict.read().failed_at.is_some() => {
                let verdict = entry.verdict.read();
                return self.in_outage(entry, &verdict, core.now(), liveness::unavailable());
            }
            Err(_) => entry.renewing.lock().await,
        };
        if let Some(outcome) = self.remembered(entry, Asked { at: arrived_at, now: core.now() }) {
            return outcome;
        }
        let renewed = self.next_verdict(entry, arrived_at).await;
        let mut verdict = entry.verdict.write();
        match renewed {
            Ok(renewed) => {
                *verdict = renewed;
                verdict.outcome.clone().map_err(Fault::Dead)
            }
            Err(trouble) => {
                verdict.failed_at = Some(core.now());
                self.in_outage(entry, &verdict, core.now(), trouble)
            }
        }
    }

    /// The last verdict if that still holds, or else one from the store.
    async fn next_verdict(&self, entry: &Entry, arrived_at: Millis) -> Result<Verdict, Fault> {
        let (core, now) = (&self.core, self.core.now());
        let key_due_at = key_due_at(&entry.claim, now);
        let last = entry.verdict.read().clone();
        let key_is_listed = match entry.claim.outside_key() {
            Some(key) => key.confirm(now).await.is_ok(),
            None => true,
        };
        if !key_is_listed {
            // The feed must not vouch for it beyond this, even if the read below fails.
            entry.verdict.write().reading = last.reading.until(last.key_due_at);
        } else if !last.outcome.as_ref().is_ok_and(Principal::is_cut_off)
            && last.reading.confirm(core, &entry.depends_on, arrived_at).await?
        {
            return Ok(Verdict { key_due_at, failed_at: None, ..last });
        }

        let reading = Reading::begin(core);
        let (until, outcome) =
            match evidence::gather(core, &self.tokens, &entry.claim, &Fetched::default()).await {
                Ok(evidence) => {
                    (evidence.until(), Ok(self.principal(evidence, last.outcome.as_ref().ok())))
                }
                Err(Fault::Dead(reason)) => (core.now() + BRIEFLY, Err(reason)),
                Err(trouble) => return Err(trouble),
            };
        Ok(Verdict { outcome, reading: reading.until(until), key_due_at, failed_at: None })
    }

    /// Counts an admitted request against its key's rate limit, and notes the time of use.
    pub(super) async fn count(
        &self,
        entry: &Entry,
        principal: &Principal,
        now: Millis,
    ) -> Result<(), Fault> {
        let id = principal.credential_id();
        if let Some(limit) = entry.rate_limit {
            let quota = Quota { limit, window: MINUTE, what: "requests with this key" };
            match entry.window.try_take(&self.core, quota, now) {
                Some(verdict) => verdict?,
                None => Box::pin(entry.window.take(&self.core, id, quota)).await?,
            }
        }
        if entry.use_noted_at.load(Relaxed) < usage::minute_of(now) {
            entry.use_noted_at.store(now, Relaxed);
            if !id.is_empty() {
                self.core.usage.note(id, now);
            }
        }
        Ok(())
    }

    /// A request that is still open keeps its own entry.
    pub(crate) fn forget_unused(&self, now: Millis) {
        self.entries.retain(|_, entry| now - entry.use_noted_at.load(Relaxed) < KEPT_UNUSED);
    }
}

fn key_due_at(claim: &Claim, now: Millis) -> Millis {
    claim.outside_key().map_or(Millis::MAX, |_| now + BRIEFLY)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::clock::{Clock, SystemClock};
    use crate::config::Config;
    use crate::rules::{accounts, usage::minute_of};

    impl Verifier {
        /// On a new store, with no authentication.
        pub(crate) async fn in_directory(directory: &tempfile::TempDir) -> Self {
            Self::with_clock(directory, Arc::new(SystemClock)).await
        }

        pub(super) async fn with_clock(
            directory: &tempfile::TempDir,
            clock: Arc<dyn Clock>,
        ) -> Self {
            let config = Config {
                data_dir: Some(directory.path().into()),
                no_auth: true,
                ..Config::default()
            };
            let egress = Egress::new(&config).unwrap();
            let core = Arc::new(Core::open(config, clock).await.unwrap());
            accounts::add_local_user(&core).await.unwrap();
            let tokens = Tokens::open(&core, None).await.unwrap();
            Self::new(core, tokens, &egress).unwrap()
        }
    }

    #[tokio::test]
    async fn the_cache_holds_no_more_than_50000_and_none_that_is_unused_for_five_minutes() {
        let directory = tempfile::tempdir().unwrap();
        let verifier = Verifier::in_directory(&directory).await;
        let (entry, principal) = verifier.local(verifier.core.now()).await.unwrap();
        for number in 0..60_000 {
            verifier.entries.insert(crypto::sha256(number.to_string()), Arc::clone(&entry));
        }
        // Its shards round their shares up.
        let held = verifier.entries.len();
        assert!((49_000..50_000 + 1000).contains(&held), "{held}");

        let used_at = minute_of(verifier.core.now());
        verifier.count(&entry, &principal, used_at).await.unwrap();
        verifier.forget_unused(used_at + 5 * MINUTE - 1);
        assert_eq!(verifier.entries.len(), held);
        verifier.forget_unused(used_at + 5 * MINUTE);
        assert_eq!(verifier.entries.len(), 0);
    }
}
