//! What happens to sessions between requests. It runs only once an agent has had one.

use std::collections::HashSet;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Weak};
use std::time::Duration;

use super::mail;
use super::state::Record;
use super::table::{Key, Sessions};
use crate::clock::{Millis, SECOND};
use crate::rules::Fault;
use crate::rules::mcp_sessions::{self, RECENT};

const TICK: Duration = Duration::from_millis(250);
/// Word of a session's end is looked for once in this many ticks.
const SLOW_TICKS: u8 = 4;
/// A row's time of use is at most about this far behind, so a session in use is always [`RECENT`].
const PRECISION: Millis = RECENT / 2;
const WRITE_EVERY: Millis = 30 * SECOND;

/// Runs until the sessions have been dropped. An instance that is `idle` for so long is stopped.
pub(in crate::mcp) async fn run(sessions: Weak<Sessions>, idle: Millis) {
    let (mut passed, mut written_at, mut is_failing) = (HashSet::new(), 0, false);
    for tick in (0..SLOW_TICKS).cycle() {
        tokio::time::sleep(TICK).await;
        let Some(sessions) = sessions.upgrade() else { return };
        let now = sessions.now();
        let need = sweep(&sessions, idle, now);
        if !sessions.resumes {
            continue;
        }

        let looks = need == Need::Answers || (need == Need::Ends && tick == 0);
        let writes = (now - written_at).abs() >= WRITE_EVERY;
        if !looks && !writes {
            continue;
        }
        let mut outcome = if looks { mail::collect(&sessions, &mut passed).await } else { Ok(()) };
        if writes {
            written_at = now;
            outcome = outcome.and(write(&sessions).await);
        }
        if let (Err(cause), false) = (&outcome, is_failing) {
            tracing::warn!(%cause, "cannot share MCP sessions with other nodes, and will try again");
        }
        is_failing = outcome.is_err();
    }
}

/// What this node could need to hear from the others, from least to most urgent.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Need {
    Nothing,
    /// It has an instance or a stream, which the end of its session must stop.
    Ends,
    /// An instance has a call or a question open.
    Answers,
}

/// Stops idle instances, and takes off this node what it need not keep.
fn sweep(sessions: &Sessions, idle: Millis, now: Millis) -> Need {
    let mut need = Need::Nothing;
    sessions.users.lock().retain(|_, own| {
        own.retain(|key, session| {
            session.streams.forget_old(now);
            let (connection, is_in_use) = (session.connection(), session.is_in_use());
            if is_in_use {
                session.used_at.store(now, Relaxed);
            } else if let Some(connection) =
                connection.as_ref().filter(|_| session.idle_for(now) >= idle)
            {
                connection.retire_if_unused();
            }
            need = need.max(match &connection {
                _ if session.id.is_none() => Need::Nothing,
                Some(connection) if connection.is_waiting() => Need::Answers,
                None if !is_in_use => Need::Nothing,
                _ => Need::Ends,
            });

            let stays = connection.is_some()
                || match key {
                    Key::Id(_) if !sessions.resumes => false,
                    Key::Abandoned(_) => is_in_use,
                    _ => session.idle_for(now) < RECENT,
                };
            if !stays {
                session.end();
            }
            stays
        });
        !own.is_empty()
    });
    need
}

/// Writes the rows that are missing, and the times of use that have fallen behind.
async fn write(sessions: &Sessions) -> Result<(), Fault> {
    let (mut unwritten, mut behind) = (Vec::new(), Vec::new());
    for (subject, own) in &*sessions.users.lock() {
        for (key, session) in own {
            let Key::Id(id) = key else { continue };
            match *session.record.lock() {
                Record::Unwritten => unwritten.push((subject.clone(), Arc::clone(session))),
                Record::Written { used_at, .. }
                    if session.used_at.load(Relaxed) - used_at >= PRECISION =>
                {
                    behind.push((id.clone(), Arc::clone(session)));
                }
                Record::Writing | Record::Written { .. } => {}
            }
        }
    }
    for (subject, session) in unwritten {
        sessions.save(&subject, &session, &[]).await?;
    }

    let now = sessions.now();
    mcp_sessions::touch(
        &sessions.verifier.core,
        behind.iter().map(|(id, _)| id.as_str()).collect(),
    )
    .await?;
    for (_, session) in behind {
        if let Record::Written { used_at, .. } = &mut *session.record.lock() {
            *used_at = now;
        }
    }
    Ok(())
}
