//! Divides a worker's memory among the parts of an update.

use super::net::LARGEST_EPOCH_BYTES;
use crate::dataflow::HostContext;

/// A sorter clears a huge page for each shard if its budget allows, which takes longer than all the
/// rest of a small update. So it gets no more than this, and this many times its rows as stored.
const LEAST_FITTED_BYTES: u64 = 2 << 20;
const MOST_GROWTH: u64 = 8;

/// Bytes for each worker.
#[derive(Clone, Copy)]
pub(super) struct MemoryShares {
    /// For working out net changes.
    pub(super) epoch: usize,
    /// For sorting the changes.
    pub(super) changes: usize,
    /// The rest are 0 unless the update is layered. This is for sorting the overlay's edits.
    pub(super) edits: usize,
    /// For the keys that wait to be compared with the base.
    pub(super) waiting_keys: usize,
    /// Its part of the host's ledger.
    pub(super) ledger: usize,
}

impl MemoryShares {
    pub(super) fn new(host: &HostContext, is_layered: bool) -> Self {
        let all = host.resources.sorter_bytes();
        let epoch = (all / 2).min(LARGEST_EPOCH_BYTES);
        let part = if is_layered { (all - epoch) / 16 } else { 0 };
        let (edits, waiting_keys, ledger) = (4 * part, part, 6 * part);
        let changes = all - epoch - edits - waiting_keys - ledger;
        Self { epoch, changes, edits, waiting_keys, ledger }
    }

    /// The same for changes that take `bytes` where they are stored. If they grow more than is
    /// usual, they spill.
    pub(super) fn fitted_to(self, bytes: u64) -> Self {
        let enough = bytes.saturating_mul(MOST_GROWTH).saturating_add(LEAST_FITTED_BYTES);
        Self { changes: (self.changes as u64).min(enough) as usize, ..self }
    }
}
