//! Other parties' JWK sets: cached, refetched when they rotate, and never on a stranger's demand.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use http::{Method, StatusCode};
use parking_lot::RwLock;
use quick_cache::sync::Cache;
use serde_json::Value;
use tokio::sync::{Mutex, OwnedMutexGuard};

use super::foreign_jwt::{self, Fingerprint, Signed, Unverified};
use super::{FetchError, Fetcher};
use crate::clock::{DAY, MINUTE, Millis, SECOND};
use crate::config::TrustedUrl;
use crate::rules::Fault;
use crate::text;

const FRESH_FOR: Millis = 10 * MINUTE;
/// However many unknown keys are presented, a set is fetched at most this often.
pub(super) const REFETCH_AFTER: Millis = 10 * SECOND;
pub(super) const KEEP_LAST_GOOD: Millis = DAY;
/// In an outage, a token that the last good copy accepts waits no longer than this for a new try.
const PATIENCE: Duration = Duration::from_millis(250);

/// Why there is no new copy.
#[derive(thiserror::Error, Debug)]
enum NoCopy {
    /// The publisher has spoken, or the URL is off limits. The last good copy goes too.
    #[error("{0}")]
    Withdrawn(&'static str),
    #[error("{0}")]
    Unreachable(String),
}

impl From<FetchError> for NoCopy {
    fn from(error: FetchError) -> Self {
        match error {
            FetchError::Forbidden(_) => {
                Self::Withdrawn("the key set is not at a public https:// address")
            }
            FetchError::Failed(_) | FetchError::TooLarge(_) => Self::Unreachable(error.to_string()),
        }
    }
}

#[derive(Default)]
struct Cached {
    set: Value,
    fetched_at: Millis,
    tried_at: Millis,
    failure: Option<NoCopy>,
}

/// The set at one URL.
pub(crate) struct KeySet {
    url: String,
    /// Whether `url` is an issuer, whose discovery document says where the set is.
    is_discovered: bool,
    fetcher: Arc<Fetcher>,
    cached: RwLock<Cached>,
    /// Apart from `cached`, so that a fetch holds up only those who need its answer.
    fetching: Arc<Mutex<()>>,
}

impl KeySet {
    pub(crate) fn new(url: String, fetcher: Arc<Fetcher>) -> Arc<Self> {
        Arc::new(Self::at(url, fetcher))
    }

    /// Discovery is part of each fetch, and so is as rare.
    pub(crate) fn of_issuer(issuer: &str, fetcher: Arc<Fetcher>) -> Arc<Self> {
        Arc::new(Self { is_discovered: true, ..Self::at(issuer.to_owned(), fetcher) })
    }

    fn at(url: String, fetcher: Arc<Fetcher>) -> Self {
        Self {
            url,
            is_discovered: false,
            fetcher,
            cached: RwLock::default(),
            fetching: Arc::default(),
        }
    }

    pub(crate) async fn verify(
        self: &Arc<Self>,
        token: &Unverified<'_>,
        now: Millis,
    ) -> Result<(Signed, PublishedKey), Fault> {
        let (signed, fingerprint) = self.consult(now, |set| token.verify_with_set(set)).await?;
        Ok((signed, PublishedKey { set: Arc::clone(self), fingerprint }))
    }

    /// Puts `question` to the copy that we have, and to a new one if that is old or says no.
    async fn consult<T>(
        self: &Arc<Self>,
        now: Millis,
        question: impl Fn(&Value) -> Result<T, Fault>,
    ) -> Result<T, Fault> {
        let (is_fresh, in_outage) = {
            let cached = self.cached.read();
            ((0..FRESH_FOR).contains(&(now - cached.fetched_at)), cached.failure.is_some())
        };
        match self.answer(now, &question) {
            Ok(answer) if is_fresh => return Ok(answer),
            Ok(_) if in_outage => {
                if let Ok(turn) = Arc::clone(&self.fetching).try_lock_owned() {
                    drop(tokio::time::timeout(PATIENCE, self.refetch(turn, now)).await);
                }
            }
            _ => self.refetch(Arc::clone(&self.fetching).lock_owned().await, now).await?,
        }
        self.answer(now, &question)
    }

    fn answer<T>(
        &self,
        now: Millis,
        question: impl Fn(&Value) -> Result<T, Fault>,
    ) -> Result<T, Fault> {
        let cached = self.cached.read();
        let set = if now - cached.fetched_at < KEEP_LAST_GOOD { &cached.set } else { &Value::Null };
        question(set).map_err(|refusal| match &cached.failure {
            None => refusal,
            Some(NoCopy::Withdrawn(reason)) => Fault::Dead(reason),
            // While the set is out of reach, a key that we lack may be a new one: that is not a "no".
            Some(NoCopy::Unreachable(cause)) => {
                Fault::Unavailable(format!("cannot fetch the key set {}: {cause}", self.url))
            }
        })
    }

    async fn refetch(
        self: &Arc<Self>,
        turn: OwnedMutexGuard<()>,
        now: Millis,
    ) -> Result<(), Fault> {
        if (now - self.cached.read().tried_at).abs() < REFETCH_AFTER {
            return Ok(());
        }
        // A task of its own, or a stranger could use up each fetch by hanging up on it.
        let this = Arc::clone(self);
        let task = tokio::spawn(async move {
            this.keep(this.fetch().await, now);
            drop(turn);
        });
        task.await.map_err(|error| Fault::Unavailable(error.to_string()))
    }

    async fn discover(&self) -> Result<String, NoCopy> {
        let document = self
            .fetcher
            .get_json(&format!("{}/.well-known/openid-configuration", self.url))
            .await?;
        // OpenID Connect Discovery §4.3.
        if document["issuer"].as_str().map(|name| name.trim_end_matches('/')) != Some(&self.url) {
            return Err(NoCopy::Withdrawn("the issuer's discovery document names another issuer"));
        }
        let url = document["jwks_uri"].as_str().and_then(|url| url.parse::<TrustedUrl>().ok());
        Ok(url
            .ok_or(NoCopy::Withdrawn("the issuer's discovery document has no https:// jwks_uri"))?
            .0)
    }

    async fn fetch(&self) -> Result<Value, NoCopy> {
        let url = if self.is_discovered { self.discover().await? } else { self.url.clone() };
        let answer = self.fetcher.send(Method::GET, &url, |request| request).await?;
        if matches!(answer.status, StatusCode::NOT_FOUND | StatusCode::GONE) {
            return Err(NoCopy::Withdrawn("no key set is published for its issuer"));
        }
        let set = answer.json()?;
        if !set["keys"].is_array() {
            return Err(NoCopy::Withdrawn("the issuer's key set has no list of keys"));
        }
        Ok(set)
    }

    fn keep(&self, fetched: Result<Value, NoCopy>, now: Millis) {
        let failure = match fetched {
            Ok(set) => {
                *self.cached.write() =
                    Cached { set, fetched_at: now, tried_at: now, failure: None };
                return;
            }
            Err(failure) => failure,
        };
        tracing::warn!(
            url = text::loggable(&self.url, 200),
            cause = text::loggable(&failure.to_string(), 500),
            "no new copy of a key set"
        );
        let mut cached = self.cached.write();
        if matches!(failure, NoCopy::Withdrawn(_)) {
            cached.set = Value::Null;
        }
        (cached.tried_at, cached.failure) = (now, Some(failure));
    }
}

/// The key that signed a token, for whoever remembers that token.
pub(crate) struct PublishedKey {
    set: Arc<KeySet>,
    fingerprint: Fingerprint,
}

impl PublishedKey {
    /// `Dead` once its issuer no longer publishes it.
    pub(crate) async fn confirm(&self, now: Millis) -> Result<(), Fault> {
        let is_listed = |set: &Value| {
            if foreign_jwt::keys(set).any(|key| Fingerprint::of(key) == self.fingerprint) {
                return Ok(());
            }
            Err(Fault::Dead("the key that signed this JWT was withdrawn"))
        };
        self.set.consult(now, is_listed).await
    }
}

/// The sets at any URLs that one fetcher may reach.
pub(crate) struct KeySets {
    pub(crate) fetcher: Arc<Fetcher>,
    sets: Cache<String, Arc<KeySet>>,
}

impl KeySets {
    pub(crate) fn new(fetcher: Fetcher) -> Self {
        Self { fetcher: Arc::new(fetcher), sets: Cache::new(256) }
    }

    pub(crate) async fn verify(
        &self,
        url: &str,
        token: &Unverified<'_>,
        now: Millis,
    ) -> Result<Signed, Fault> {
        let new = || Ok::<_, Infallible>(KeySet::new(url.to_owned(), Arc::clone(&self.fetcher)));
        let Ok(set) = self.sets.get_or_insert_with(url, new);
        Ok(set.verify(token, now).await?.0)
    }
}
