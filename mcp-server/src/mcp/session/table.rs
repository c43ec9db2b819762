//! An agent's sessions on this node, and their rows in the store, from which any node can take one up.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use serde_json::json;
use tokio::time::timeout;

use super::state::{Record, Session};
use crate::clock::{Millis, SECOND};
use crate::crypto;
use crate::guard::{Principal, Verifier};
use crate::mcp::message::{LEGACY, Payload, own_client_info};
use crate::mcp::reply::Denial;
use crate::proxy::ProxyError;
use crate::rules::Fault;
use crate::rules::liveness::Reading;
use crate::rules::mcp_sessions::{self, Holder};

/// How long a session is trusted not to have been ended on another node.
const FRESH_FOR: Millis = SECOND;
/// A session that is here does not wait longer than this for the store.
const STORE_PATIENCE: Duration = Duration::from_secs(1);
const ENDED: Denial = Denial::NoSession("the session has ended");

/// Names one of a user's sessions.
#[derive(Clone, PartialEq, Eq, Hash)]
pub(in crate::mcp) enum Key {
    /// Opened by a client's `initialize`.
    Id(String),
    /// Its client gave up before the answer. The same `initialize`, by this hash, takes it over.
    Abandoned([u8; 32]),
    /// All their requests of 2026-07-28 or later, which has no sessions, that are of one kin.
    Modern(Kin),
    /// The same for older requests that skipped `initialize`.
    Bare(Kin),
}

/// What a server learns of its caller once, besides who they are. Requests that differ in it share no
/// instance.
#[derive(Clone, Default, PartialEq, Eq, Hash)]
pub(in crate::mcp) struct Kin(Vec<String>);

impl Kin {
    pub(in crate::mcp) fn of(caller: &Principal) -> Self {
        let organization = caller.organization().map(|organization| organization.id.as_str());
        let facts = [Some(caller.credential_id()), organization, caller.scope()];
        let facts = facts.map(|fact| fact.unwrap_or_default().to_owned());
        Self([&facts, caller.groups()].concat())
    }
}

/// What the store keeps of a session.
#[derive(Serialize, Deserialize)]
struct Saved {
    #[serde(default, skip_serializing_if = "Payload::is_absent")]
    hello: Payload,
    version: String,
}

/// No look-up can cross from user to user.
pub(in crate::mcp) struct Sessions {
    pub(in crate::mcp) verifier: Arc<Verifier>,
    pub(super) agent_id: String,
    /// False if a session ends with its first instance.
    pub(in crate::mcp) resumes: bool,
    /// Tells this node's mail from the others'.
    pub(super) node: String,
    pub(super) users: Mutex<HashMap<String, HashMap<Key, Arc<Session>>>>,
    turns: AtomicU64,
    /// Set once the agent is being replaced or shut down.
    is_closed: AtomicBool,
}

impl Sessions {
    pub(in crate::mcp) fn new(
        verifier: &Arc<Verifier>,
        agent_id: &str,
        resumes: bool,
    ) -> Result<Self, Fault> {
        Ok(Self {
            verifier: Arc::clone(verifier),
            agent_id: agent_id.to_owned(),
            resumes,
            node: crypto::new_id("node")?,
            users: Mutex::default(),
            turns: AtomicU64::default(),
            is_closed: AtomicBool::default(),
        })
    }

    pub(in crate::mcp) fn now(&self) -> Millis {
        self.verifier.core.now()
    }

    pub(super) fn holder<'a>(&'a self, subject: &'a str) -> Holder<'a> {
        Holder {
            core: &self.verifier.core,
            tokens: &self.verifier.tokens,
            agent_id: &self.agent_id,
            subject,
        }
    }

    /// How many that clients have opened are on this node.
    pub(in crate::mcp) fn count(&self) -> usize {
        let users = self.users.lock();
        users.values().flat_map(HashMap::keys).filter(|key| matches!(key, Key::Id(_))).count()
    }

    pub(in crate::mcp) fn get(&self, subject: &str, key: &Key) -> Option<Arc<Session>> {
        self.users.lock().get(subject)?.get(key).cloned()
    }

    /// The session `id`, here or in the store, for a request that is about to use it.
    pub(in crate::mcp) async fn find(
        &self,
        subject: &str,
        id: &str,
    ) -> Result<Arc<Session>, Denial> {
        let (key, now) = (Key::Id(id.to_owned()), self.now());
        let Some(session) = self.get(subject, &key) else {
            return Box::pin(self.take_up(subject, id)).await;
        };
        self.touch(&session, now);
        let has_ended = if self.resumes {
            is_due_for_a_check(&session, now)
                && Box::pin(self.has_ended_elsewhere(&session, id)).await
        } else {
            session.connection().is_none()
        };
        if has_ended {
            self.forget(subject, &key);
            return Err(ENDED);
        }
        Ok(session)
    }

    /// If the store cannot say, it has not.
    async fn has_ended_elsewhere(&self, session: &Session, id: &str) -> bool {
        let core = &self.verifier.core;
        let Record::Written { reading: last, .. } = *session.record.lock() else { return false };
        let exists = async {
            if last.confirm(core, &[core.revocations.slot(id)], core.now()).await? {
                return Ok(true);
            }
            let next = Reading::begin(core);
            let exists = mcp_sessions::exists(core, id).await?;
            if let Record::Written { reading, .. } = &mut *session.record.lock() {
                *reading = next;
            }
            Ok::<_, Fault>(exists)
        };
        matches!(timeout(STORE_PATIENCE, exists).await, Ok(Ok(false)))
    }

    async fn take_up(&self, subject: &str, id: &str) -> Result<Arc<Session>, Denial> {
        if !self.resumes {
            return Err(Denial::NoSession(
                "the session is not on this node, and mcp_resume_sessions is off",
            ));
        }
        let (now, reading) = (self.now(), Reading::begin(&self.verifier.core));
        let (Saved { hello, version }, used_at) =
            self.holder(subject).load(id).await?.ok_or(ENDED)?;
        let session = Session::new(Some(id.to_owned()), hello, now);
        session.version.get_or_init(|| version);
        *session.record.lock() = Record::Written { used_at, checked_at: now, reading };
        tracing::info!(agent = self.agent_id, subject, "resuming an MCP session");

        let session = self.insert(subject, Key::Id(id.to_owned()), session);
        // Nothing would ever end its streams here.
        if self.is_closed.load(Relaxed) {
            self.forget(subject, &Key::Id(id.to_owned()));
            return Err(ProxyError::Busy.into());
        }
        let displaced = self.make_room(subject, &session);
        if !displaced.is_empty() {
            mcp_sessions::displace(&self.verifier.core, &displaced).await?;
        }
        Ok(session)
    }

    /// The session that stands in for a user's requests without one.
    pub(in crate::mcp) fn shared(&self, subject: &str, key: Key) -> Arc<Session> {
        let now = self.now();
        if let Some(session) = self.get(subject, &key) {
            self.touch(&session, now);
            return session;
        }
        let hello = json!({ "protocolVersion": LEGACY, "capabilities": {}, "clientInfo": own_client_info() });
        self.insert(subject, key, Session::new(None, hello.into(), now))
    }

    /// Adds a session that its server has accepted. If the store fails, it lives on this node alone
    /// until it can be written.
    pub(in crate::mcp) async fn add(
        self: &Arc<Self>,
        subject: &str,
        id: &str,
        session: Arc<Session>,
    ) {
        let session = self.insert(subject, Key::Id(id.to_owned()), session);
        let displaced = self.make_room(subject, &session);
        if !self.resumes {
            return;
        }
        // A task of its own, as the write goes on when we stop waiting, and its outcome matters.
        let (sessions, subject) = (Arc::clone(self), subject.to_owned());
        let saving = tokio::spawn(async move {
            if let Err(cause) = sessions.save(&subject, &session, &displaced).await {
                tracing::warn!(%cause, "cannot save an MCP session yet");
            }
        });
        drop(timeout(STORE_PATIENCE, saving).await);
    }

    pub(super) async fn save(
        &self,
        subject: &str,
        session: &Session,
        displaced: &[String],
    ) -> Result<(), Fault> {
        let _turn = session.writing.lock().await;
        let Some(id) = session.id.as_ref().filter(|_| !session.ended.is_cancelled()) else {
            return Ok(());
        };
        let version = session.version.get().cloned().unwrap_or_default();
        let (saved, now) = (Saved { hello: session.hello.clone(), version }, self.now());
        *session.record.lock() = Record::Writing;
        let reading = Reading::begin(&self.verifier.core);
        let outcome = self.holder(subject).save(id, &saved, displaced).await;
        *session.record.lock() = match outcome {
            Ok(()) => Record::Written { used_at: now, checked_at: now, reading },
            Err(_) => Record::Unwritten,
        };
        outcome
    }

    /// Adds `session`, or gives the one that got its key first.
    pub(in crate::mcp) fn insert(
        &self,
        subject: &str,
        key: Key,
        session: Arc<Session>,
    ) -> Arc<Session> {
        let mut users = self.users.lock();
        let session = users.entry(subject.to_owned()).or_default().entry(key).or_insert(session);
        self.touch(session, self.now());
        Arc::clone(session)
    }

    fn touch(&self, session: &Session, now: Millis) {
        session.used_at.store(now, Relaxed);
        session.turn.store(self.turns.fetch_add(1, Relaxed), Relaxed);
    }

    /// Ends the user's least recently used sessions beyond the limit, and gives their ids. One that
    /// is in use stays: the limit on connections bounds those.
    fn make_room(&self, subject: &str, newest: &Arc<Session>) -> Vec<String> {
        let limit = self.verifier.core.config.sessions.per_user.get();
        let mut users = self.users.lock();
        let Some(own) = users.get_mut(subject).filter(|own| own.len() > limit) else {
            return Vec::new();
        };
        let mut opened: Vec<_> = own.iter().filter(|(key, _)| matches!(key, Key::Id(_))).collect();
        let surplus = opened.len().saturating_sub(limit);
        opened.retain(|(_, session)| !Arc::ptr_eq(session, newest) && !session.is_in_use());
        opened.sort_by_cached_key(|(_, session)| session.turn.load(Relaxed));

        let ids: Vec<String> =
            opened.iter().take(surplus).filter_map(|(_, session)| session.id.clone()).collect();
        for id in &ids {
            own.remove(&Key::Id(id.clone())).inspect(|session| session.end());
        }
        ids
    }

    /// Takes a session off this node, and leaves it running.
    pub(in crate::mcp) fn remove(&self, subject: &str, key: &Key) -> Option<Arc<Session>> {
        let mut users = self.users.lock();
        let own = users.get_mut(subject)?;
        let session = own.remove(key);
        if own.is_empty() {
            users.remove(subject);
        }
        session
    }

    /// Ends a session on this node. Its row stays.
    pub(super) fn forget(&self, subject: &str, key: &Key) {
        if let Some(session) = self.remove(subject, key) {
            session.end();
        }
    }

    /// Ends a session on every node.
    pub(in crate::mcp) async fn end(&self, subject: &str, session: &Session) -> Result<(), Fault> {
        let Some(id) = &session.id else { return Ok(()) };
        let _turn = session.writing.lock().await;
        let ended =
            if self.resumes { self.holder(subject).end(id, &self.node).await } else { Ok(()) };
        self.forget(subject, &Key::Id(id.to_owned()));
        ended
    }

    /// Ends every session on this node, and takes up no more.
    pub(in crate::mcp) fn close(&self) {
        self.is_closed.store(true, Relaxed);
        self.users.lock().drain().flat_map(|(_, own)| own).for_each(|(_, session)| session.end());
    }
}

/// True for one request in each [`FRESH_FOR`], so that the others do not wait.
fn is_due_for_a_check(session: &Session, now: Millis) -> bool {
    let Record::Written { checked_at, .. } = &mut *session.record.lock() else { return false };
    let is_due = !(0..FRESH_FOR).contains(&(now - *checked_at));
    if is_due {
        *checked_at = now;
    }
    is_due
}

#[cfg(test)]
mod tests {
    use super::*;

    const ID: &str = "ses_1";

    /// A table, with a session of Ada's that has yet to be saved.
    async fn table(directory: &tempfile::TempDir) -> (Sessions, Arc<Session>) {
        let verifier = Arc::new(Verifier::in_directory(directory).await);
        let sessions = Sessions::new(&verifier, "notes", true).unwrap();
        let session = Session::new(Some(ID.into()), Payload::default(), sessions.now());
        sessions.insert("ada", Key::Id(ID.into()), Arc::clone(&session));
        (sessions, session)
    }

    #[tokio::test]
    async fn a_late_save_does_not_bring_back_a_session_that_is_being_deleted() {
        let directory = tempfile::tempdir().unwrap();
        let (sessions, session) = table(&directory).await;
        let (end, save) = (sessions.end("ada", &session), sessions.save("ada", &session, &[]));
        tokio::try_join!(biased; end, save).unwrap();
        assert!(matches!(sessions.find("ada", ID).await, Err(Denial::NoSession(_))));
    }

    #[tokio::test]
    async fn a_session_is_not_taken_up_by_an_agent_that_has_just_been_replaced() {
        let directory = tempfile::tempdir().unwrap();
        let (sessions, session) = table(&directory).await;
        sessions.save("ada", &session, &[]).await.unwrap();
        sessions.forget("ada", &Key::Id(ID.into()));
        assert!(sessions.find("ada", ID).await.is_ok());

        sessions.close();
        let Err(Denial::Refusal(refusal)) = sessions.find("ada", ID).await else { panic!() };
        assert_eq!((refusal.status().as_u16(), sessions.count()), (503, 0));
    }
}
