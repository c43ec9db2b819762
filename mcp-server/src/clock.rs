//! The one source of time.

use std::time::{SystemTime, UNIX_EPOCH};

/// Milliseconds since the Unix epoch, or a length of time in milliseconds.
pub(crate) type Millis = i64;

pub(crate) const SECOND: Millis = 1000;
pub(crate) const MINUTE: Millis = 60 * SECOND;
pub(crate) const HOUR: Millis = 60 * MINUTE;
pub(crate) const DAY: Millis = 24 * HOUR;

/// Tells the time for every expiry, grace period and rate limit. Tests supply their own.
pub trait Clock: Send + Sync + 'static {
    /// The present moment.
    fn now(&self) -> SystemTime;
}

pub(crate) struct SystemClock;

impl Clock for SystemClock {
    fn now(&self) -> SystemTime {
        SystemTime::now()
    }
}

pub(crate) fn millis(time: SystemTime) -> Millis {
    time.duration_since(UNIX_EPOCH)
        .map_or(0, |since| Millis::try_from(since.as_millis()).unwrap_or(Millis::MAX))
}

/// `at` in RFC 3339, to the second.
pub(crate) fn rfc3339(at: Millis) -> String {
    jiff::Timestamp::from_second(at.div_euclid(SECOND)).unwrap_or(jiff::Timestamp::MAX).to_string()
}
