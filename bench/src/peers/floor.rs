//! The least that a lookup can cost: hash the key, then load all lines of its row at once, from an
//! address known beforehand, in huge pages as large as the raw data. It is told where each probe's row is, so
//! it answers only those hits.

use std::hint::black_box;
use std::sync::Arc;

use anyhow::Result;
use keyship_artifacts::cpu::prefetch;
use memmap2::{Advice, MmapMut};
use xxhash_rust::xxh3::xxh3_64;

use super::Opened;
use crate::timing::Reader;
use crate::workloads::{ABSENT, Probe, Probes, Workload, fingerprint};

struct Rows {
    memory: MmapMut,
    /// For each probe, where its row starts and ends.
    places: Vec<(usize, usize)>,
    /// Hidden from the compiler, so that the address waits for the hash.
    zero: u64,
}

pub(super) fn make(workload: &Workload, hits: &Probes) -> Opened {
    let (keys, values) = workload.raw_bytes()?;
    // Each row gets a random place. The gaps stand for the rows that are never asked for.
    let gap = ((keys + values) as usize / hits.count())
        .saturating_sub((keys + values) as usize / workload.rows);
    let mut order: Vec<_> = (0..hits.count()).collect();
    fastrand::Rng::with_seed(0).shuffle(&mut order);
    let (mut rows, mut ends) = (Vec::new(), Vec::new());
    workload.visit(order.iter().map(|&position| hits.rows[position]), |key, value| {
        rows.extend_from_slice(key);
        rows.extend_from_slice(value);
        ends.push(rows.len());
        Ok(())
    })?;
    let mut memory = MmapMut::map_anon(rows.len() + gap * hits.count())?;
    // A kernel without huge pages refuses the hint.
    let _ = memory.advise(Advice::HugePage);
    let (mut places, mut start) = (vec![(0, 0); hits.count()], 0);
    for (count, (position, end)) in order.into_iter().zip(ends).enumerate() {
        let place = (start + count * gap, end + count * gap);
        memory[place.0..place.1].copy_from_slice(&rows[start..end]);
        (places[position], start) = (place, end);
    }
    Ok(Box::new(Arc::new(Rows { memory, places, zero: black_box(0) })))
}

impl Reader for Arc<Rows> {
    fn another(&self) -> Result<Self> {
        Ok(self.clone())
    }

    #[inline(always)]
    fn get(&mut self, Probe { key, position, .. }: Probe) -> Result<u64> {
        let (start, end) = self.places[position];
        let row = &self.memory[start + (xxh3_64(key) & self.zero) as usize..end];
        for line in (64..row.len()).step_by(64).chain([row.len() - 1]) {
            prefetch(row, line as u64);
        }
        Ok(super::value_if(key, row).map_or(ABSENT, fingerprint))
    }
}
