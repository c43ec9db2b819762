mod clock;
mod gateway;
mod mock;
#[cfg(feature = "mcp")]
pub mod oauth;

use std::sync::{Arc, Mutex};
use std::time::Duration;

pub use clock::TestClock;
pub use gateway::{Fault, Gateway, LOGOUT, PASSWORD, REFRESH};
use keyward_sdk::{Client, ClientBuilder, ErrorKind, Profile};
pub use mock::{Mock, Reply, Seen};

pub const USER_KEY: &str = "oag_0123456789abcdef0123456789abcdef0123456789abcdef0123456789abcdef";
pub const AGENT_KEY: &str = "bak_0123456789abcdef0123456789abcdef0123456789abcdef0123456789abcdef";
pub const GRIDOS_KEY: &str = "gridos_live_sk_aB3-_aB3-_aB3-_aB3-_aB3-_aB3-_xy";
pub const B3OS_KEY: &str = "b3sk_any-Form.at_all";
pub const JWT: &str = "eyJhbGciOiJSUzI1NiJ9.eyJpYXQiOjEwMDAsImV4cCI6NDYwMH0.c2ln";

pub const fn minutes(count: u64) -> Duration {
    Duration::from_secs(60 * count)
}

/// A client for `mock` whose retries take no time.
pub fn builder(profile: Profile, mock: &Mock) -> ClientBuilder {
    Client::builder(profile.url(&mock.url)).clock(TestClock::new())
}

pub fn keyed(mock: &Mock) -> ClientBuilder {
    builder(Profile::beeos(), mock).user_key(USER_KEY.parse().unwrap())
}

pub fn signed_in(profile: Profile, mock: &Mock) -> Client {
    builder(profile, mock).user_jwt(JWT.parse().unwrap()).build().unwrap()
}

/// Asserts the kind of an error and a part of its message, and returns it.
#[track_caller]
pub fn fails<T: std::fmt::Debug>(
    outcome: keyward_sdk::Result<T>,
    kind: ErrorKind,
    says: &str,
) -> keyward_sdk::Error {
    let error = outcome.unwrap_err();
    assert_eq!(error.kind(), kind, "{error}");
    assert!(error.to_string().contains(says), "{error} does not say {says:?}");
    error
}

/// Waits for work on another task. The limit only turns a hang into a failure.
pub async fn eventually(mut done: impl FnMut() -> bool) {
    for _ in 0..30_000 {
        if done() {
            return;
        }
        tokio::time::sleep(Duration::from_millis(2)).await;
    }
    panic!("it never happened");
}

/// Everything that is logged on this thread, at any level, while it lives.
pub struct Log(
    Sink,
    #[expect(dead_code, reason = "held for its drop")] tracing::subscriber::DefaultGuard,
);

#[derive(Clone, Default)]
struct Sink(Arc<Mutex<Vec<u8>>>);

impl std::io::Write for Sink {
    fn write(&mut self, bytes: &[u8]) -> std::io::Result<usize> {
        self.0.lock().unwrap().write(bytes)
    }

    fn flush(&mut self) -> std::io::Result<()> {
        Ok(())
    }
}

impl Log {
    pub fn capture() -> Self {
        // With a single subscriber, tracing lets whichever thread reaches a call site first decide
        // for all whether it is enabled. A second, global one makes it ask each time.
        let _ = tracing::subscriber::set_global_default(tracing_subscriber::registry());
        let sink = Sink::default();
        let writer = sink.clone();
        let subscriber = tracing_subscriber::fmt()
            .with_max_level(tracing::Level::TRACE)
            .with_writer(move || writer.clone());
        Self(sink, tracing::subscriber::set_default(subscriber.finish()))
    }

    pub fn text(&self) -> String {
        String::from_utf8_lossy(&self.0.0.lock().unwrap()).into_owned()
    }
}
