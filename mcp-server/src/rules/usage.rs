//! When each key and grant was last used, gathered in memory and written in batches.

use std::collections::BTreeMap;

use parking_lot::Mutex;

use super::{Core, Fault};
use crate::clock::{MINUTE, Millis};

/// A use is noted only if the last one noted is older than this.
pub(crate) const PRECISION: Millis = MINUTE;
const MAX_PENDING: usize = 100_000;

#[derive(Default)]
pub(crate) struct Usage {
    pending: Mutex<BTreeMap<String, Millis>>,
    flushing: tokio::sync::Mutex<()>,
}

impl Usage {
    pub(crate) fn note(&self, id: &str, now: Millis) {
        let mut pending = self.pending.lock();
        if pending.len() < MAX_PENDING {
            pending.insert(id.to_owned(), now);
        }
    }
}

/// Writes what is pending. What fails to be written is noted again at a later use.
pub(crate) async fn flush(core: &Core) -> Result<(), Fault> {
    let _turn = core.usage.flushing.lock().await;
    let pending: Vec<_> = std::mem::take(&mut *core.usage.pending.lock()).into_iter().collect();
    for uses in pending.chunks(200) {
        core.store.touch(uses).await?;
    }
    Ok(())
}
