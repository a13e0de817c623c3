//! Keeps the versions that a `SCAN` began on, so that it can finish on them after a swap.
//!
//! A cursor is `tag * (keys + 1) + position`. The position counts keys through all tables, and the
//! tag is a hash of their digests. So any server with the same versions takes the cursor, and one
//! with others can tell. It stays under 2^53, since some clients hold it in a float.

use std::sync::{Arc, Mutex, PoisonError};
use std::time::{Duration, Instant};

use super::served::Served;

/// How long versions are kept after a scan's last step.
const PATIENCE: Duration = Duration::from_secs(30);
/// Each can hold whole tables in memory and on the disk.
const MOST_KEPT: usize = 4;
const CURSOR_BOUND: u64 = 1 << 53;

/// One version of every table.
#[derive(Clone)]
pub(crate) struct Versions {
    pub(crate) tables: Vec<Arc<Served>>,
    pub(crate) key_count: u64,
    pub(crate) fingerprint: u64,
}

impl Versions {
    pub(crate) fn new(tables: Vec<Arc<Served>>) -> Self {
        let mut hasher = blake3::Hasher::new();
        for served in &tables {
            hasher.update(served.digest.as_bytes());
        }
        let mut fingerprint = [0; 8];
        hasher.finalize_xof().fill(&mut fingerprint);
        let key_count =
            tables.iter().fold(0_u64, |sum, served| sum.saturating_add(served.key_count));
        Self { tables, key_count, fingerprint: u64::from_le_bytes(fingerprint) }
    }

    pub(crate) fn cursor(&self, position: u64) -> u64 {
        let span = self.key_count.saturating_add(1);
        self.fingerprint % (CURSOR_BOUND / span).max(1) * span + position
    }

    fn position(&self, cursor: u64) -> Option<u64> {
        cursor.checked_sub(self.cursor(0)).filter(|&position| position <= self.key_count)
    }
}

/// Least recently used first.
#[derive(Default)]
pub(crate) struct Scans(Mutex<Vec<(Versions, Instant)>>);

impl Scans {
    /// The versions that `cursor` was made on, and its position. `None` if they are gone.
    pub(crate) fn resume(&self, cursor: u64, current: Versions) -> Option<(Versions, u64)> {
        if let Some(position) = if cursor == 0 { Some(0) } else { current.position(cursor) } {
            return Some((current, position));
        }
        let kept = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        kept.iter()
            .find_map(|(versions, _)| versions.position(cursor).map(|at| (versions.clone(), at)))
    }

    /// Keeps `versions` for the next step.
    pub(crate) fn keep(&self, versions: Versions) {
        let mut kept = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        kept.retain(|(other, _)| other.fingerprint != versions.fingerprint);
        if kept.len() == MOST_KEPT {
            kept.remove(0);
        }
        kept.push((versions, Instant::now()));
    }

    pub(super) fn expire(&self) {
        let mut kept = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        kept.retain(|(_, used)| used.elapsed() < PATIENCE);
    }
}
