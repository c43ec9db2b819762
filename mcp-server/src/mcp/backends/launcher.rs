//! Starts instances of an agent's server within its limits, and sees each one to its end.

use std::sync::Arc;
use std::time::Duration;

use futures_util::FutureExt;
use parking_lot::Mutex;
use tokio_util::sync::CancellationToken;

use super::in_process::InProcess;
use super::reputation::Reputation;
use super::roster::Roster;
use super::{sse, stdio};
use crate::guard::Principal;
use crate::mcp::connection::{Connection, Lease, heartbeat, stopped};
use crate::mcp::message::Message;
use crate::mcp::personal::Keeper;
use crate::proxy::{Health, ProxyError};
use crate::rules::Core;

/// A server may take this many times `upstream_timeout` to start, as a first `npx` may.
const START_FACTOR: u32 = 5;
/// So soon does a call to a handler in this process get its stream, which a client can resume.
const STREAM_SOON: Duration = Duration::from_millis(100);

/// A server whose sessions we hold.
pub(in crate::mcp) enum Backend {
    InProcess(InProcess),
    Stdio(Arc<stdio::Command>),
    Sse(Arc<sse::Upstream>),
}

pub(in crate::mcp) struct Launcher {
    pub(in crate::mcp) backend: Backend,
    pub(in crate::mcp) keeper: Option<Arc<Keeper>>,
    pub(in crate::mcp) reputation: Reputation,
    pub(in crate::mcp) patience: Duration,
    roster: Arc<Mutex<Roster>>,
    pub(in crate::mcp) health: Arc<Health>,
    core: Arc<Core>,
}

impl Launcher {
    pub(in crate::mcp) fn new(
        backend: Backend,
        keeper: Option<Arc<Keeper>>,
        core: &Arc<Core>,
    ) -> Self {
        let config = &core.config;
        let (stdio, connections) = (&config.stdio, config.limits.connections.get());
        let roster = match backend {
            Backend::Stdio(_) => {
                Roster::new(stdio.max_children.get(), stdio.max_children_per_user.get())
            }
            Backend::InProcess(_) | Backend::Sse(_) => Roster::new(connections, connections),
        };
        Self {
            backend,
            keeper,
            reputation: Reputation::default(),
            patience: config.limits.upstream_timeout.duration(),
            roster: Arc::new(Mutex::new(roster)),
            health: Arc::default(),
            core: Arc::clone(core),
        }
    }

    pub(in crate::mcp) fn instances(&self) -> usize {
        self.roster.lock().count
    }

    pub(in crate::mcp) fn start_timeout(&self) -> Duration {
        self.patience * START_FACTOR
    }

    /// How long a quiet call waits for its response before it is given a stream. Until then a
    /// server's failure can still be an HTTP status.
    pub(in crate::mcp) fn stream_after(&self) -> Duration {
        match self.backend {
            Backend::InProcess(_) => STREAM_SOON,
            Backend::Stdio(_) | Backend::Sse(_) => heartbeat::quiet_spell(self.patience),
        }
    }

    /// Starts an instance for `caller`. If that fails, so do the requests that are sent to it.
    pub(in crate::mcp) async fn launch(&self, caller: &Principal) -> Result<Lease, ProxyError> {
        let subject = caller.subject();
        let own = match &self.keeper {
            Some(keeper) => Some((
                Arc::clone(keeper),
                keeper.of(caller).await.map_err(|refusal| ProxyError::behind(&refusal))?,
            )),
            None => None,
        };
        let stop = own
            .as_ref()
            .map_or_else(CancellationToken::new, |(_, credential)| credential.ended.child_token());
        // Most clients count from 0, which careless servers take for no id at all.
        let first_id = u64::from(!matches!(self.backend, Backend::InProcess(_)));
        let (lease, input) = Connection::create(self.patience, first_id, stop)
            .map_err(|error| ProxyError::unavailable(&error))?;
        loop {
            let Some(leaving) = self.roster.lock().admit(subject, &lease)? else { break };
            leaving.gone.cancelled().await;
        }
        let connection = Arc::clone(&lease);
        let place = Place {
            roster: Arc::clone(&self.roster),
            subject: subject.to_owned(),
            connection: Arc::clone(&lease),
        };
        let answer_bytes = self.core.config.limits.answer_bytes();
        let running = match &self.backend {
            Backend::InProcess(server) => server.run(connection, input),
            Backend::Stdio(command) => {
                let command = match &own {
                    Some((keeper, credential)) => {
                        Arc::new(command.with_own(keeper.parts(credential)))
                    }
                    None => Arc::clone(command),
                };
                stdio::run(command, connection, input, answer_bytes).boxed()
            }
            Backend::Sse(upstream) => {
                sse::run(Arc::clone(upstream), caller.clone(), connection, input, answer_bytes)
                    .boxed()
            }
        };
        if let Some((keeper, credential)) = own {
            let (stop, user_id) = (lease.stop.clone(), subject.to_owned());
            tokio::spawn(async move {
                stop.run_until_cancelled(keeper.until_ended(&user_id, &credential)).await
            });
        }
        let (health, core) = (Arc::clone(&self.health), Arc::clone(&self.core));
        tokio::spawn(async move {
            running.await;
            if let Some(fault) = place.connection.fault() {
                health.fail(&fault.to_string(), core.now());
            }
            drop(place);
        });
        Ok(lease)
    }

    /// From now on, stops the server if it hangs. A handler in this process cannot be stopped.
    pub(in crate::mcp) fn watch(&self, connection: &Arc<Connection>, ping: Message) {
        if matches!(self.backend, Backend::InProcess(_)) {
            return;
        }
        let (connection, silence) = (Arc::clone(connection), self.core.config.limits.silence());
        tokio::spawn(async move {
            connection.stop.run_until_cancelled(heartbeat::watch(&connection, ping, silence)).await
        });
    }

    /// Stops every instance, waits until all are gone, and starts no more.
    pub(in crate::mcp) async fn shutdown(&self) {
        let connections = self.roster.lock().close();
        connections.iter().for_each(|connection| connection.stop.cancel());
        for connection in connections {
            connection.gone.cancelled().await;
        }
    }
}

/// A connection's place on the roster, given up however its task ends.
struct Place {
    roster: Arc<Mutex<Roster>>,
    subject: String,
    connection: Arc<Connection>,
}

impl Drop for Place {
    fn drop(&mut self) {
        self.connection.close(stopped());
        self.roster.lock().remove(&self.subject, &self.connection);
        self.connection.gone.cancel();
    }
}
