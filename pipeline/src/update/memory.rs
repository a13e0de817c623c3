//! Divides a worker's memory among the parts of an update.

use super::net::LARGEST_EPOCH_BYTES;
use crate::dataflow::HostContext;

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
}
