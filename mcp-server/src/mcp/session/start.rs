//! Giving a session an instance of its server.
//!
//! A start runs in a task of its own. A client may give up long before a first `npx` has installed
//! anything, and its next try must find that further on, not begun again.

use std::sync::Arc;
use std::time::Duration;

use serde_json::json;
use tokio::time::{sleep, timeout};

use super::state::{Era, Held, Session};
use crate::clock::Millis;
use crate::guard::Principal;
use crate::mcp::backends::Launcher;
use crate::mcp::connection::{Lease, call, stopped};
use crate::mcp::message::{DISCOVER, INITIALIZE, MODERN, MODERN_ERRORS, Message, Payload};
use crate::mcp::transport::Origin;
use crate::proxy::ProxyError;

/// Some servers of 2025 say nothing at all before `initialize`. This counts from when they read.
const PROBE_TIMEOUT: Duration = Duration::from_secs(10);
/// Others ignore only what they do not know. This long after answering a ping, they have.
const PROBE_GRACE: Duration = Duration::from_millis(500);

/// A spare has started already, and so is not waited for as long as a new instance.
const SPARE_TIMEOUT: Duration = Duration::from_secs(5);

/// Why a session has no instance.
pub(in crate::mcp) enum Failure {
    /// The error that the server answered `initialize` with.
    Refused(Payload),
    Broken(ProxyError),
}

impl From<ProxyError> for Failure {
    fn from(error: ProxyError) -> Self {
        Self::Broken(error)
    }
}

impl From<Failure> for ProxyError {
    fn from(failure: Failure) -> Self {
        match failure {
            Failure::Broken(error) => error,
            Failure::Refused(error) => {
                let why = error.get::<String>(&["message"]).unwrap_or_default();
                Self::Unavailable(format!("it refused `initialize`: {why:?}"))
            }
        }
    }
}

/// One request's need for an instance.
pub(in crate::mcp) struct Start {
    pub(in crate::mcp) session: Arc<Session>,
    pub(in crate::mcp) launcher: Arc<Launcher>,
    pub(in crate::mcp) caller: Principal,
    pub(in crate::mcp) origin: Origin,
    pub(in crate::mcp) now: Millis,
    /// The same user's session that may hold a spare.
    pub(in crate::mcp) lender: Option<Arc<Session>>,
}

impl Start {
    /// The session's instance. A new one is sent the session's `initialize`.
    pub(in crate::mcp) async fn instance(self) -> Result<(Lease, Era), Failure> {
        self.in_turn(async |start: Self| start.open().await).await?
    }

    /// Finds out whether the server speaks 2026-07-28. If so it is given with a lease, so that it cannot
    /// give way before its first request. If not it is left as a spare, so that the `initialize` which
    /// follows waits for no second start.
    pub(in crate::mcp) async fn probe(self) -> Result<Option<(Lease, Era)>, ProxyError> {
        self.in_turn(async |start: Self| start.try_modern().await).await?
    }

    async fn in_turn<F>(self, work: impl FnOnce(Self) -> F) -> Result<F::Output, ProxyError>
    where
        F: Future<Output: Send> + Send + 'static,
    {
        let (session, patience) = (Arc::clone(&self.session), self.launcher.patience);
        let work = work(self);
        let done = async {
            let turn = Arc::clone(&session.starting).lock_owned().await;
            let task = tokio::spawn(async move {
                let outcome = session.ended.run_until_cancelled(work).await;
                drop(turn);
                outcome
            });
            task.await.ok().flatten().ok_or_else(stopped)
        };
        timeout(patience, done).await.unwrap_or(Err(ProxyError::Timeout))
    }

    async fn open(&self) -> Result<(Lease, Era), Failure> {
        if let Some(running) = self.session.running() {
            return Ok(running);
        }
        // Some servers of 2025 exit, or will not go on, after any first message but `initialize`.
        if let Some(spare) = self.lender.as_ref().and_then(|lender| lender.take_spare())
            && let Some(lease) = spare.connection.lease()
            && let Ok(running) =
                self.greet(lease, spare, SPARE_TIMEOUT.min(self.launcher.patience / 4)).await
        {
            return Ok(running);
        }
        let lease = self.launcher.launch(&self.caller).await?;
        let held = Held::new(&lease);
        let greeted = self.greet(lease, held, self.launcher.start_timeout()).await;
        if greeted.is_err() {
            // It may have been replaced by one that knows only 2026-07-28.
            self.launcher.reputation.forget();
        }
        greeted
    }

    async fn greet(
        &self,
        lease: Lease,
        held: Held,
        within: Duration,
    ) -> Result<(Lease, Era), Failure> {
        if self.session.id.is_some() {
            lease.inbox.get_or_init(|| Arc::clone(&self.session.inbox));
        }
        let hello = Message::new(INITIALIZE, self.session.hello.clone());
        let response = call::ask(&lease, hello, Some(self.origin.clone()), within).await?;
        if !response.error.is_absent() {
            return Err(Failure::Refused(response.error));
        }
        self.session
            .version
            .get_or_init(|| response.result.get(&["protocolVersion"]).unwrap_or_default());
        let era = Era::Legacy(Arc::new(response.result));
        self.launcher.watch(&lease, Message::new("ping", json!({})));
        self.session.adopt(held, Some(era.clone()));
        Ok((lease, era))
    }

    async fn try_modern(&self) -> Result<Option<(Lease, Era)>, ProxyError> {
        let reputation = &self.launcher.reputation;
        if self.session.connection().is_some() || reputation.is_legacy(self.now) {
            return Ok(self.session.running());
        }
        let lease = self.launcher.launch(&self.caller).await?;
        let held = Held::new(&lease);
        let silence = async {
            drop(timeout(self.launcher.start_timeout(), lease.awake.cancelled()).await);
            sleep(PROBE_TIMEOUT.min(self.launcher.patience / 2)).await;
        };
        let response = tokio::select! {
            response = discover(&lease) => response,
            () = silence => None,
        };

        let versions = response.as_ref().and_then(modern_versions);
        match (&response, &versions) {
            (None, _) => reputation.suspect(self.now),
            (Some(_), None) => reputation.confirm(),
            (Some(_), Some(_)) => {
                reputation.forget();
                self.launcher.watch(&lease, Message::modern(DISCOVER));
            }
        }
        let era = versions.map(|versions| Era::Modern(versions.into()));
        self.session.adopt(held, era.clone());
        Ok(era.map(|era| (lease, era)))
    }
}

/// The response to `server/discover`. `None` if the server stops, or passes it over.
async fn discover(lease: &Lease) -> Option<Message> {
    let mut discovery = call::pose(lease, Message::modern(DISCOVER), None).await.ok()?;
    let mut ping = call::pose(lease, Message::modern("ping"), None).await.ok()?;
    let passed_over = async {
        // 2026-07-28 has no `ping`.
        ping.response(None).await.ok()?.filter(|pong| pong.error.is_absent())?;
        sleep(PROBE_GRACE).await;
        Some(())
    };
    tokio::select! {
        biased;
        response = discovery.response(None) => response.ok()?,
        Some(()) = passed_over => None,
    }
}

/// The revisions that a server names, if it speaks 2026-07-28 or later (2026-07-28, stdio,
/// "Backward Compatibility").
fn modern_versions(response: &Message) -> Option<Vec<String>> {
    let has_modern =
        |versions: &Vec<String>| versions.iter().any(|version| version.as_str() >= MODERN);
    if response.error_code().is_some_and(|code| MODERN_ERRORS.contains(&code)) {
        let named: Vec<String> = response.error.get(&["data", "supported"]).unwrap_or_default();
        return Some(named).filter(|named| named.is_empty() || has_modern(named));
    }
    response.result.get(&["supportedVersions"]).filter(has_modern)
}
