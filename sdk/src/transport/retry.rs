//! Which failures are worth another attempt, and how long to wait for it.

use std::time::{Duration, SystemTime};

use http::HeaderMap;
use http::header::{DATE, RETRY_AFTER};

use super::Settings;
use crate::{Error, ErrorKind, Result};

const FIRST_DELAY: Duration = Duration::from_millis(250);
/// A server that asks for longer gets its wish through [`Error::retry_after`] instead.
const LONGEST_DELAY: Duration = Duration::from_secs(10);

/// The codes of a 503 that BeeOS gives before a request reaches its agent or device.
const NOT_DELIVERED: [&str; 7] = [
    "auth_unavailable",
    "auth_transient",
    "refresh_transient",
    "session_unavailable",
    "agent_offline",
    "agent_service_unavailable",
    "device_offline",
];

/// Exponential back-off with jitter, for one request.
#[derive(Default)]
pub(crate) struct Backoff {
    retries: u32,
}

impl Backoff {
    /// Waits for the next attempt, or gives `error` back if there should be none.
    pub async fn wait(&mut self, error: Error, settings: &Settings) -> Result<()> {
        let transient = match error.status() {
            None | Some(409) => error.kind() == ErrorKind::TryLater,
            // BeeOS asks for this one to be repeated.
            Some(500) => error.code() == Some("internal_error"),
            Some(status) => matches!(status, 408 | 429 | 502..=504),
        };
        let asked = error.retry_after().unwrap_or_default();
        if !transient || self.retries >= settings.retries || asked > LONGEST_DELAY {
            return Err(error);
        }
        let step = FIRST_DELAY.saturating_mul(2u32.saturating_pow(self.retries)).min(LONGEST_DELAY);
        let delay = jittered(step).max(asked);
        self.retries += 1;
        tracing::debug!(%error, ?delay, retry = self.retries, "retrying a request");
        settings.clock.sleep(delay).await;
        Ok(())
    }
}

/// Between half of `duration` and all of it.
pub(crate) fn jittered(duration: Duration) -> Duration {
    duration.mul_f64(0.5 + fastrand::f64() / 2.0)
}

/// Whether the answer proves that the request was not carried out. A bare 503 does not: a proxy
/// sends one when it loses the server in mid-request.
pub(super) fn refused_at_the_door(error: &Error) -> bool {
    match error.status() {
        Some(503) => error.code().is_some_and(|code| NOT_DELIVERED.contains(&code)),
        Some(status) => status < 500,
        None => false,
    }
}

/// Reads `Retry-After` (RFC 9110 §10.2.3). A date is measured by the server's clock where the
/// answer shows it, since ours may be wrong.
pub(crate) fn retry_after(headers: &HeaderMap, now: SystemTime) -> Option<Duration> {
    let text = |name| headers.get(name)?.to_str().ok();
    let now = text(DATE).and_then(|date| httpdate::parse_http_date(date).ok()).unwrap_or(now);
    parse_retry_after(text(RETRY_AFTER)?, now)
}

pub(crate) fn parse_retry_after(value: &str, now: SystemTime) -> Option<Duration> {
    if let Ok(seconds) = value.trim().parse() {
        return Some(Duration::from_secs(seconds));
    }
    Some(httpdate::parse_http_date(value).ok()?.duration_since(now).unwrap_or_default())
}
