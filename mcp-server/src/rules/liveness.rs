//! Whether what was read from the store is still true, without reading it again.
//!
//! The store keeps one sequence of changes to access. A node that finds its view of that sequence
//! 0.4 s old polls it, once for all who wait, and announces what it names as if it had made those
//! changes itself. The polls are therefore as many for any number of callers, and none when idle.

use std::ops::Range;
use std::sync::atomic::{AtomicI64, Ordering::SeqCst};
use std::time::Duration;

use tokio::sync::Mutex;
use tokio::time::timeout;

use super::revocations::{Moment, Slot};
use super::{Core, Fault};
use crate::clock::{MINUTE, Millis, SECOND};
use crate::store::{AccessChange, Store, StoreError};

/// How long the store's word is trusted, and so how late another node's change can take effect.
const FRESH_FOR: Millis = 400;
const OUTAGE_GRACE: Millis = 30 * SECOND;
/// How long someone who would be refused waits to learn whether an outage is over.
const RECOVERY: Duration = Duration::from_secs(1);
/// The safety net, for a change that no trigger saw.
const READ_AGAIN_EVERY: Millis = 30 * MINUTE;
/// After so many changes at once, hardly a slot is left untouched.
const MOST_CHANGES: usize = 8192;
const NEVER: Millis = Millis::MIN;

pub(crate) fn unavailable() -> Fault {
    Fault::Unavailable("the database is unavailable".to_owned())
}

/// The times of one question: when it was asked, and when it is being answered.
#[derive(Clone, Copy)]
pub(crate) struct Asked {
    pub(crate) at: Millis,
    pub(crate) now: Millis,
}

impl Asked {
    pub(crate) fn just(now: Millis) -> Self {
        Self { at: now, now }
    }

    /// Whether what was so at `then` will do. The upper bound catches a clock that was set back.
    pub(crate) fn accepts(self, then: Millis) -> bool {
        self.at - FRESH_FOR < then && then <= self.now
    }
}

/// This node's view of the sequence.
pub(super) struct Feed {
    /// The last change that has been announced. Its lock is the turn to poll.
    last: Mutex<Option<AccessChange>>,
    /// When the last poll that succeeded began. All that was committed by then has been announced.
    polled_at: AtomicI64,
    /// When a poll last failed, if none has succeeded since.
    failed_at: AtomicI64,
}

impl Feed {
    /// Comes before any other reading, so that none is older than the start of the view.
    pub(super) async fn open(store: &Store) -> Result<Self, StoreError> {
        let last = Mutex::new(store.last_access_change().await?);
        Ok(Self { last, polled_at: NEVER.into(), failed_at: NEVER.into() })
    }
}

/// Announces every change that is old enough to matter to a question that was asked `at`. In an outage
/// one caller waits on the store, and the rest wait for that one only as long as their `patience`.
async fn catch_up(core: &Core, at: Millis, patience: Duration) -> Result<(), Fault> {
    let feed = &core.feed;
    let mut last = match feed.last.try_lock() {
        Ok(last) => last,
        Err(_) if feed.failed_at.load(SeqCst) == NEVER => feed.last.lock().await,
        Err(_) => timeout(patience, feed.last.lock()).await.map_err(|_| unavailable())?,
    };
    let asked = Asked { at, now: core.now() };
    if asked.accepts(feed.polled_at.load(SeqCst)) {
        return Ok(());
    }
    if asked.accepts(feed.failed_at.load(SeqCst)) {
        return Err(unavailable());
    }
    match announce_after(core, last.as_ref()).await {
        Ok(newest) => {
            *last = newest;
            feed.polled_at.store(asked.now, SeqCst);
            feed.failed_at.store(NEVER, SeqCst);
            Ok(())
        }
        Err(trouble) => {
            feed.failed_at.store(core.now(), SeqCst);
            Err(trouble.into())
        }
    }
}

/// Gives the newest change.
async fn announce_after(
    core: &Core,
    last: Option<&AccessChange>,
) -> Result<Option<AccessChange>, StoreError> {
    if let Some(last) = last {
        let mut changes = core.store.access_changes_from(last.place, MOST_CHANGES as i64).await?;
        if changes.first() == Some(last) && changes.len() < MOST_CHANGES {
            changes.iter().skip(1).for_each(|change| core.revocations.announce(&change.id));
            return Ok(changes.pop());
        }
    }
    // We fell far behind, or the database went back in time, as after a restore or a failover.
    let newest = core.store.last_access_change().await?;
    core.revocations.announce_all();
    Ok(newest)
}

/// When something was read, and for how long the feed can vouch for it. Each method takes the slots of
/// all that it depends on.
#[derive(Clone, Copy, PartialEq)]
pub(crate) struct Reading {
    began_at: Millis,
    moment: Moment,
    until: Millis,
    /// Whether it replaces one that was about to fall due, and so has a moment of its own already.
    is_ahead: bool,
}

impl Reading {
    /// Comes *before* the read.
    pub(crate) fn begin(core: &Core) -> Self {
        let (began_at, moment) = (core.now(), core.revocations.now());
        Self { began_at, moment, until: Millis::MAX, is_ahead: false }
    }

    /// The same, in place of one that [falls due soon](Self::falls_due_within).
    pub(crate) fn begin_ahead(core: &Core) -> Self {
        Self { is_ahead: true, ..Self::begin(core) }
    }

    /// For what may change at this time with no write.
    pub(crate) fn until(self, until: Millis) -> Self {
        Self { until: self.until.min(until), ..self }
    }

    /// The safety net is spread evenly over its period, so that readings do not fall due together.
    fn safety_net_at(&self, slots: &[Slot]) -> Millis {
        if self.is_ahead {
            return self.began_at + READ_AGAIN_EVERY;
        }
        let phase = slots.first().map_or(0, |slot| slot.share_of(READ_AGAIN_EVERY));
        let past = (self.began_at + phase).rem_euclid(READ_AGAIN_EVERY);
        self.began_at - past + READ_AGAIN_EVERY
    }

    fn due_at(&self, slots: &[Slot]) -> Millis {
        self.until.min(self.safety_net_at(slots))
    }

    /// Whether the safety net, and nothing sooner, ends it within these times.
    pub(crate) fn falls_due_within(&self, slots: &[Slot], times: &Range<Millis>) -> bool {
        let at = self.safety_net_at(slots);
        at < self.until && times.contains(&at)
    }

    /// Whether nothing that it depends on has been announced.
    pub(crate) fn is_quiet(&self, core: &Core, slots: &[Slot]) -> bool {
        core.revocations.quiet_since(self.moment, slots)
    }

    fn may_hold(&self, core: &Core, slots: &[Slot], now: Millis) -> bool {
        (self.began_at..self.due_at(slots)).contains(&now) && self.is_quiet(core, slots)
    }

    /// Whether it is known to be true, without asking the store.
    pub(crate) fn is_fresh(&self, core: &Core, slots: &[Slot], asked: Asked) -> bool {
        // In this order: a poll announces what it found before it says that it has happened.
        (asked.accepts(core.feed.polled_at.load(SeqCst)) || asked.accepts(self.began_at))
            && self.may_hold(core, slots, asked.now)
    }

    /// Whether it is still true, for a question that was asked `at`. If not, it must be read again.
    pub(crate) async fn confirm(
        &self,
        core: &Core,
        slots: &[Slot],
        at: Millis,
    ) -> Result<bool, Fault> {
        if !self.may_hold(core, slots, core.now()) {
            return Ok(false);
        }
        if !self.is_fresh(core, slots, Asked { at, now: core.now() }) {
            let can_do_without = self.outlasts_outage(core, slots, core.now());
            catch_up(core, at, if can_do_without { Duration::ZERO } else { RECOVERY }).await?;
        }
        Ok(self.may_hold(core, slots, core.now()))
    }

    /// Whether it may stand in for the store, which does not answer.
    pub(crate) fn outlasts_outage(&self, core: &Core, slots: &[Slot], now: Millis) -> bool {
        let vouched_at = core.feed.polled_at.load(SeqCst).min(self.due_at(slots));
        (0..OUTAGE_GRACE).contains(&(now - vouched_at.max(self.began_at)))
            && self.is_quiet(core, slots)
    }
}
