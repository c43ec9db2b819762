//! An agent's connections, and whose gives way when there are too many.

use std::cmp::Reverse;
use std::collections::HashMap;
use std::sync::Arc;

use crate::mcp::connection::Connection;
use crate::proxy::ProxyError;

pub(super) struct Roster {
    /// By user. A connection stays here, and counts, until nothing is left of its server.
    held: HashMap<String, Vec<Arc<Connection>>>,
    pub(super) count: usize,
    max: usize,
    max_per_user: usize,
    is_closed: bool,
}

impl Roster {
    pub(super) fn new(max: usize, max_per_user: usize) -> Self {
        Self { held: HashMap::new(), count: 0, max, max_per_user, is_closed: false }
    }

    /// Gives `new` a place, or else gives the connection whose end will make room.
    ///
    /// Clients rarely end their sessions, so an unused one gives way: at the agent's limit, that
    /// of whoever holds the most, if that is more than `subject` holds; otherwise their own.
    pub(super) fn admit(
        &mut self,
        subject: &str,
        new: &Arc<Connection>,
    ) -> Result<Option<Arc<Connection>>, ProxyError> {
        if self.is_closed {
            return Err(ProxyError::Busy);
        }
        let own = self.held.get(subject).map_or(0, Vec::len);
        let is_within_share = own < self.max_per_user;
        if is_within_share && self.count < self.max {
            self.held.entry(subject.to_owned()).or_default().push(Arc::clone(new));
            self.count += 1;
            return Ok(None);
        }

        let mut spare = Vec::new();
        for (user, held) in self.held.iter().filter(|(user, _)| is_within_share || *user == subject)
        {
            if let Some(leaving) = held.iter().find(|connection| connection.stop.is_cancelled()) {
                return Ok(Some(Arc::clone(leaving)));
            }
            if user == subject || held.len() > own {
                spare.extend(held.iter().map(|connection| (held.len(), connection)));
            }
        }
        spare.sort_by_cached_key(|(held, connection)| (Reverse(*held), connection.last_used()));
        let leaving = spare.into_iter().find(|(_, connection)| connection.retire_if_unused());
        leaving.map(|(_, connection)| Some(Arc::clone(connection))).ok_or(ProxyError::Busy)
    }

    pub(super) fn remove(&mut self, subject: &str, connection: &Arc<Connection>) {
        let Some(held) = self.held.get_mut(subject) else { return };
        held.retain(|other| !Arc::ptr_eq(other, connection));
        self.count -= 1;
        if held.is_empty() {
            self.held.remove(subject);
        }
    }

    /// Admits no more, and gives all that there are.
    pub(super) fn close(&mut self) -> Vec<Arc<Connection>> {
        self.is_closed = true;
        self.held.values().flatten().cloned().collect()
    }
}
