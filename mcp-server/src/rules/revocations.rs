//! Makes a revocation immediate on the node that made it, even for a read already in flight.
//!
//! A reader notes [`Revocations::now`] *before* it reads. A writer calls [`Revocations::announce`]
//! *after* it commits. What was read may be reused only while nothing that it depends on has been
//! announced since that note. Ids share a fixed number of slots; a collision costs one extra read.

use std::hash::{BuildHasher, RandomState};
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

const SLOTS: usize = 4096;

#[derive(Clone, Copy)]
pub(crate) struct Slot(u16);

impl Slot {
    /// A part of `whole` that is spread evenly over the slots.
    pub(super) fn share_of(self, whole: i64) -> i64 {
        whole * i64::from(self.0) / SLOTS as i64
    }
}

#[derive(Clone, Copy, PartialEq)]
pub(super) struct Moment(u64);

pub(crate) struct Revocations {
    sequence: AtomicU64,
    announced: Vec<AtomicU64>,
    hasher: RandomState,
}

impl Default for Revocations {
    fn default() -> Self {
        let announced = std::iter::repeat_with(AtomicU64::default).take(SLOTS).collect();
        Self { sequence: AtomicU64::default(), announced, hasher: RandomState::new() }
    }
}

impl Revocations {
    pub(super) fn now(&self) -> Moment {
        Moment(self.sequence.load(SeqCst))
    }

    pub(crate) fn slot(&self, id: &str) -> Slot {
        Slot((self.hasher.hash_one(id) % SLOTS as u64) as u16)
    }

    /// Says that the access of this key, grant, user or service account may have changed.
    pub(super) fn announce(&self, id: &str) {
        let moment = self.sequence.fetch_add(1, SeqCst) + 1;
        self.announced[usize::from(self.slot(id).0)].fetch_max(moment, SeqCst);
    }

    pub(super) fn announce_all(&self) {
        let moment = self.sequence.fetch_add(1, SeqCst) + 1;
        for slot in &self.announced {
            slot.fetch_max(moment, SeqCst);
        }
    }

    /// Runs a write that changes the access of `id`. A failed write may still have committed, so
    /// it is announced too.
    pub(super) async fn around<T>(&self, id: &str, write: impl Future<Output = T>) -> T {
        let outcome = write.await;
        self.announce(id);
        outcome
    }

    pub(super) fn quiet_since(&self, moment: Moment, slots: &[Slot]) -> bool {
        slots.iter().all(|slot| self.announced[usize::from(slot.0)].load(SeqCst) <= moment.0)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_read_in_flight_does_not_outlive_a_revocation() {
        let revocations = Revocations::default();
        let watched = [revocations.slot("key_1")];
        let began = revocations.now();
        assert!(revocations.quiet_since(began, &watched));
        revocations.announce("key_1");
        assert!(!revocations.quiet_since(began, &watched));
        assert!(revocations.quiet_since(revocations.now(), &watched));
    }
}
