//! A change as it crosses the exchange and waits in the sorter: a row with a prefix.
//!
//! ```text
//! order   the change's origin; for an upsert also the top bit, so that a key's deletes come first
//! value   i128 sequence, or 0 | for an upsert, the value record
//! ```
//!
//! What a fold *carries* over from the overlay takes the same form, and sorts after a key's changes.

use serde::{Deserialize, Serialize};

use crate::batch::Record;

const UPSERT: u64 = 1 << 63;
/// Beyond every origin, which counts the bytes or rows of an input.
const CARRIED: u64 = UPSERT | 1 << 62;
const CARRIED_DELETE: u64 = u64::MAX;
const SEQUENCE_BYTES: usize = 16;

/// When a change happened, and what it does. Of two changes to a key, the greater is the later.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(super) struct ChangeStamp {
    pub(super) sequence: i128,
    /// Breaks ties between equal sequences, by the order of the input.
    pub(super) origin: u64,
    pub(super) is_delete: bool,
}

impl ChangeStamp {
    /// The stamp of a change, and its value record.
    #[inline]
    pub(super) fn split(record: Record<'_>) -> (Self, &[u8]) {
        let (sequence, value) =
            record.value.split_first_chunk().expect("a change starts with its sequence");
        let origin = record.order & !UPSERT;
        let is_delete = record.order & UPSERT == 0 || record.order == CARRIED_DELETE;
        (Self { sequence: i128::from_le_bytes(*sequence), origin, is_delete }, value)
    }

    /// What the sorter orders a key's changes by.
    pub(super) fn order(self) -> u64 {
        if self.is_delete { self.origin } else { self.origin | UPSERT }
    }

    /// The order of a key's `nth` row in the overlay, or else of its tombstone.
    pub(super) fn carried_order(nth: Option<u64>) -> u64 {
        nth.map_or(CARRIED_DELETE, |nth| CARRIED | nth)
    }

    pub(super) fn is_carried(record: Record<'_>) -> bool {
        record.order >= CARRIED
    }

    /// What stands before the value record.
    pub(super) fn prefix(self) -> [u8; SEQUENCE_BYTES] {
        self.sequence.to_le_bytes()
    }
}
