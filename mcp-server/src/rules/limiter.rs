//! Rate limits: so many in a window that opens with the first request.
//!
//! On SQLite a window lives in memory. On PostgreSQL each node leases a fiftieth of the limit at a
//! time from a shared counter, so that all nodes together never exceed it.

use std::net::IpAddr;
use std::sync::Arc;

use parking_lot::Mutex;
use quick_cache::sync::Cache;

use super::{Core, Fault};
use crate::clock::{Millis, SECOND};
use crate::crypto;

const LEASES_PER_WINDOW: i64 = 50;
const NAMED_WINDOWS: usize = 50_000;

#[derive(Clone, Copy)]
pub(crate) struct Quota {
    pub(crate) limit: i64,
    pub(crate) window: Millis,
    /// What is being counted, for the refusal.
    pub(crate) what: &'static str,
}

#[derive(Default)]
struct Count {
    ends_at: Millis,
    spent: i64,
    /// How much of the limit this node may spend.
    leased: i64,
    /// There is no more to lease in this window.
    drained: bool,
}

#[derive(Default)]
pub(crate) struct Window {
    count: Mutex<Count>,
    leasing: tokio::sync::Mutex<()>,
}

impl Window {
    /// Decides from memory alone, or gives `None` if a lease is needed.
    pub(crate) fn try_take(
        &self,
        core: &Core,
        quota: Quota,
        now: Millis,
    ) -> Option<Result<(), Fault>> {
        let mut count = self.count.lock();
        // The second test catches a clock that was set back.
        if now >= count.ends_at || count.ends_at - now > 2 * quota.window {
            let alone = !core.store.is_shared();
            let leased = if alone { quota.limit } else { 0 };
            *count = Count { ends_at: now + quota.window, spent: 0, leased, drained: alone };
        }
        if count.spent < count.leased {
            count.spent += 1;
            return Some(Ok(()));
        }
        count.drained.then(|| Err(limited(quota, count.ends_at, now)))
    }

    pub(crate) async fn take(&self, core: &Core, name: &str, quota: Quota) -> Result<(), Fault> {
        let _turn = self.leasing.lock().await;
        loop {
            let now = core.now();
            if let Some(verdict) = self.try_take(core, quota, now) {
                return verdict;
            }
            let step = (quota.limit / LEASES_PER_WINDOW).max(1);
            let shared = core.store.count(name, step, now, quota.window).await;
            let mut count = self.count.lock();
            match shared {
                Ok((used, ends_at)) => {
                    count.leased += (quota.limit - (used - step)).clamp(0, step);
                    count.drained = used >= quota.limit;
                    count.ends_at = ends_at.min(now + 2 * quota.window);
                }
                // While the database is down each node counts for itself, for this window.
                Err(_) => (count.leased, count.drained) = (quota.limit, true),
            }
        }
    }

    /// Refuses if the window is known to be used up, without counting anything.
    pub(crate) fn peek(&self, quota: Quota, now: Millis) -> Result<(), Fault> {
        let count = self.count.lock();
        let full = now < count.ends_at && count.drained && count.spent >= count.leased;
        if full { Err(limited(quota, count.ends_at, now)) } else { Ok(()) }
    }

    /// Undoes one use, and says whether its lease was given up too. A node that will lease no more keeps it.
    fn release(&self) -> bool {
        let mut count = self.count.lock();
        if count.spent == 0 {
            return false;
        }
        count.spent -= 1;
        count.leased -= i64::from(!count.drained);
        !count.drained
    }
}

fn limited(quota: Quota, ends_at: Millis, now: Millis) -> Fault {
    Fault::Limited { what: quota.what, retry_after: (ends_at - now + SECOND - 1) / SECOND }
}

/// A window that is found by name. The name is a hash, since it may be made of a stranger's input.
pub(crate) struct Bucket {
    name: String,
    quota: Quota,
    window: Arc<Window>,
}

impl Bucket {
    pub(crate) async fn take(&self, core: &Core) -> Result<(), Fault> {
        self.window.take(core, &self.name, self.quota).await
    }

    pub(crate) fn peek(&self, core: &Core) -> Result<(), Fault> {
        self.window.peek(self.quota, core.now())
    }

    /// Gives back what [`take`](Self::take) took, to all nodes, so that it is not lost with this one.
    pub(crate) async fn refund(&self, core: &Core) {
        let _turn = self.window.leasing.lock().await;
        if self.window.release() {
            // If this fails, the limit is one lower until its window ends.
            let _ = core.store.uncount(&self.name).await;
        }
    }
}

pub(crate) struct Limiter(Cache<[u8; 32], Arc<Window>>);

impl Default for Limiter {
    fn default() -> Self {
        Self(Cache::new(NAMED_WINDOWS))
    }
}

impl Limiter {
    pub(crate) fn bucket(&self, quota: Quota, subject: &[&str]) -> Bucket {
        let hash = crypto::sha256(format!("{}\0{}", quota.what, subject.join("\0")));
        let Ok(window) =
            self.0.get_or_insert_with(&hash, || Ok::<_, std::convert::Infallible>(Arc::default()));
        Bucket { name: hex::encode(hash), quota, window }
    }
}

/// Strangers choose how many refusals there are. Past 200 a second they are counted, not logged.
#[derive(Default)]
pub(crate) struct LogBudget(Mutex<(i64, u64)>);

impl LogBudget {
    pub(crate) fn admits(&self, now: Millis) -> bool {
        const LINES: u64 = 200;
        let (second, lines) = &mut *self.0.lock();
        if std::mem::replace(second, now / SECOND) != *second {
            let dropped = std::mem::take(lines).saturating_sub(LINES);
            if dropped > 0 {
                tracing::warn!(count = dropped, "refusals came too fast to log each");
            }
        }
        *lines += 1;
        *lines <= LINES
    }
}

/// What counts as one address: an IPv4 address, or an IPv6 /64, which one subscriber holds whole.
pub(crate) fn network(address: Option<IpAddr>) -> String {
    match address.map(|address| address.to_canonical()) {
        Some(IpAddr::V4(address)) => address.to_string(),
        Some(IpAddr::V6(address)) => format!("{:016x}/64", address.to_bits() >> 64),
        None => "unknown".to_owned(),
    }
}
