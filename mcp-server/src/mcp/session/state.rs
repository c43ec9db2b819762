//! One session on this node, and the instance that serves it for now.

use std::collections::VecDeque;
use std::sync::atomic::{AtomicI64, AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};

use parking_lot::Mutex;
use serde_json::Value;
use tokio_util::sync::{CancellationToken, DropGuard};

use super::streams::Streams;
use crate::clock::Millis;
use crate::mcp::connection::{Connection, Lease};
use crate::mcp::feed::Feed;
use crate::mcp::message::Payload;
use crate::mcp::mirrors;
use crate::rules::liveness::Reading;

const MAX_WITHDRAWN: usize = 64;

/// The protocol generation that an instance is speaking.
#[derive(Clone)]
pub(in crate::mcp) enum Era {
    /// Holds the revisions that it supports, if it has named them.
    Modern(Arc<[String]>),
    /// Holds the result of its `initialize`.
    Legacy(Arc<Payload>),
}

pub(in crate::mcp) struct Session {
    /// `None` if it stands in for a user's requests that have no session.
    pub(in crate::mcp) id: Option<String>,
    /// The parameters of the `initialize` that each of its instances gets.
    pub(super) hello: Payload,
    /// The revision that its first instance agreed to.
    pub(in crate::mcp) version: OnceLock<String>,
    /// It belongs to the session, so the `GET` stream stays open when the instance is replaced.
    pub(in crate::mcp) inbox: Arc<Feed>,
    pub(in crate::mcp) streams: Streams,
    pub(in crate::mcp) tools: mirrors::Listed,
    /// Held while an instance starts, so that concurrent requests start only one.
    pub(super) starting: Arc<tokio::sync::Mutex<()>>,
    /// Has a clone for each list of tools that a call is waiting for.
    listings: Arc<()>,
    /// The requests that were cancelled while they waited, and so before an instance could be told.
    withdrawn: Mutex<VecDeque<Value>>,
    pub(super) ended: CancellationToken,
    pub(super) used_at: AtomicI64,
    /// Orders the sessions that were used within one tick of the clock.
    pub(super) turn: AtomicU64,
    pub(super) record: Mutex<Record>,
    /// Held while its row is added or deleted, so that a late save cannot undo a `DELETE`.
    pub(super) writing: tokio::sync::Mutex<()>,
    instance: Mutex<Option<Instance>>,
}

/// What this node knows of the session's row in the store.
#[derive(Clone, Copy)]
pub(super) enum Record {
    /// It has none, or none yet.
    Unwritten,
    Writing,
    Written {
        used_at: Millis,
        checked_at: Millis,
        /// Of its being there.
        reading: Reading,
    },
}

struct Instance {
    held: Held,
    /// `None` for a spare: found to need `initialize`, and not yet sent it. Any of its user's
    /// sessions may take it.
    era: Option<Era>,
}

/// A connection that stops when this is dropped.
pub(super) struct Held {
    pub(super) connection: Arc<Connection>,
    _stop: DropGuard,
}

impl Held {
    pub(super) fn new(connection: &Arc<Connection>) -> Self {
        Self { connection: Arc::clone(connection), _stop: connection.stop.clone().drop_guard() }
    }
}

impl Session {
    pub(in crate::mcp) fn new(id: Option<String>, hello: Payload, now: Millis) -> Arc<Self> {
        Arc::new(Self {
            id,
            hello,
            version: OnceLock::new(),
            inbox: Arc::default(),
            streams: Streams::default(),
            tools: mirrors::Listed::default(),
            starting: Arc::default(),
            listings: Arc::default(),
            withdrawn: Mutex::default(),
            ended: CancellationToken::new(),
            used_at: now.into(),
            turn: AtomicU64::default(),
            record: Mutex::new(Record::Unwritten),
            writing: tokio::sync::Mutex::default(),
            instance: Mutex::default(),
        })
    }

    /// The instance, if one is running.
    pub(in crate::mcp) fn running(&self) -> Option<(Lease, Era)> {
        match &*self.instance.lock() {
            Some(Instance { held, era: Some(era) }) => {
                Some((held.connection.lease()?, era.clone()))
            }
            _ => None,
        }
    }

    /// Like [`running`](Self::running), or its spare, without counting as a use.
    pub(super) fn connection(&self) -> Option<Arc<Connection>> {
        let instance = self.instance.lock();
        let connection = &instance.as_ref()?.held.connection;
        (!connection.stop.is_cancelled()).then(|| Arc::clone(connection))
    }

    /// Takes `held` as its instance, or with no `era` as a spare.
    pub(super) fn adopt(&self, held: Held, era: Option<Era>) {
        let mut instance = self.instance.lock();
        if !self.ended.is_cancelled() {
            *instance = Some(Instance { held, era });
        }
    }

    pub(super) fn take_spare(&self) -> Option<Held> {
        Some(self.instance.lock().take_if(|instance| instance.era.is_none())?.held)
    }

    pub(super) fn is_starting(&self) -> bool {
        self.starting.try_lock().is_err()
    }

    /// Says that a call is waiting for the list of tools, until this is dropped.
    pub(in crate::mcp) fn hold_calls(&self) -> impl Send + use<> {
        Arc::clone(&self.listings)
    }

    /// Keeps the request `id` from being sent, if it may be waiting for that list or for an instance.
    pub(in crate::mcp) fn withdraw(&self, id: Value) {
        if self.is_starting() || Arc::strong_count(&self.listings) > 1 {
            let mut withdrawn = self.withdrawn.lock();
            withdrawn.truncate(MAX_WITHDRAWN - 1);
            withdrawn.push_front(id);
        }
    }

    /// Whether the request `id` was withdrawn, which is then forgotten.
    pub(in crate::mcp) fn take_withdrawal(&self, id: &Value) -> bool {
        let mut withdrawn = self.withdrawn.lock();
        withdrawn
            .iter()
            .position(|other| other == id)
            .and_then(|place| withdrawn.remove(place))
            .is_some()
    }

    /// Whether a client is waiting for it or listening to it, or its instance is starting.
    pub(super) fn is_in_use(&self) -> bool {
        self.inbox.is_read()
            || self.is_starting()
            || self.connection().is_some_and(|connection| connection.is_leased())
    }

    pub(super) fn idle_for(&self, now: Millis) -> Millis {
        now - self.used_at.load(Relaxed)
    }

    pub(super) fn end(&self) {
        self.ended.cancel();
        *self.instance.lock() = None;
        self.inbox.finish(Ok(()));
    }
}
