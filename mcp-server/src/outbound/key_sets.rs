//! Other parties' JWK sets: cached, refetched when they rotate, and never on a stranger's demand.

use std::convert::Infallible;
use std::sync::Arc;

use quick_cache::sync::Cache;
use serde_json::Value;
use tokio::sync::Mutex;

use super::foreign_jwt::{Signed, Unverified};
use super::{FetchError, Fetcher};
use crate::clock::{DAY, MINUTE, Millis, SECOND};
use crate::rules::Fault;

const FRESH_FOR: Millis = 10 * MINUTE;
/// However many unknown keys are presented, a set is fetched at most this often.
const REFETCH_AFTER: Millis = 10 * SECOND;
const KEEP_LAST_GOOD: Millis = DAY;

#[derive(Default)]
struct Cached {
    set: Value,
    fetched_at: Millis,
    tried_at: Millis,
    failure: Option<FetchError>,
}

impl Cached {
    async fn refetch(&mut self, fetcher: &Fetcher, url: &str, now: Millis) {
        self.tried_at = now;
        self.failure = match fetcher.get_json(url).await {
            Ok(set) if set["keys"].is_array() => {
                (self.set, self.fetched_at) = (set, now);
                None
            }
            Ok(_) => Some(FetchError::Failed("its answer is not a JWK set".to_owned())),
            Err(error) => Some(error),
        };
    }
}

pub(crate) struct KeySets {
    pub(crate) fetcher: Arc<Fetcher>,
    sets: Cache<String, Arc<Mutex<Cached>>>,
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
        let Ok(cached) = self.sets.get_or_insert_with(url, || Ok::<_, Infallible>(Arc::default()));
        let mut cached = cached.lock_owned().await;
        if now - cached.fetched_at < FRESH_FOR
            && let Ok(signed) = token.verify_with_set(&cached.set)
        {
            return Ok(signed);
        }
        if (now - cached.tried_at).abs() >= REFETCH_AFTER {
            // A task of its own, or a stranger could use up each fetch by hanging up on it.
            let (fetcher, url) = (Arc::clone(&self.fetcher), url.to_owned());
            let refetched = tokio::spawn(async move {
                cached.refetch(&fetcher, &url, now).await;
                cached
            });
            cached = refetched.await.map_err(|error| Fault::Unavailable(error.to_string()))?;
        }
        if now - cached.fetched_at >= KEEP_LAST_GOOD {
            cached.set = Value::Null;
        }
        // While the set is out of reach, a key that we lack may be a new one: that is not a "no".
        token.verify_with_set(&cached.set).map_err(|refusal| match &cached.failure {
            Some(FetchError::Forbidden(_)) => {
                Fault::Dead("the key set is not at a public https:// address")
            }
            Some(failure) => {
                Fault::Unavailable(format!("cannot fetch the key set {url}: {failure}"))
            }
            None => refusal,
        })
    }
}
