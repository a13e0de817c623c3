//! Tells whether learned routing spread the real keys as evenly as it did the sample.

use keyship_artifacts::manifest::Plan;
use keyship_artifacts::{Result, routing};

use crate::dataflow::Worker;
use crate::sort::Sorter;

/// With fewer repeats than one row in this many, rows stand for keys.
const FEW_REPEATS: u64 = 50;

/// Whether the shards' distinct keys are uneven. Counting them all takes a pass over the rows,
/// so that is only done if the rows are uneven, or if the first shard shows that keys repeat.
pub(super) fn is_skewed(worker: &mut Worker<'_>, plan: &Plan, sorter: &mut Sorter) -> Result<bool> {
    let own: Vec<u32> = worker.own_shards(plan.shard_count).collect();
    let rows: Vec<u64> = own.iter().map(|&number| sorter.rows(number)).collect();
    let keys_repeat = own.first() == Some(&0) && rows[0] - keys(sorter, 0)? > rows[0] / FEW_REPEATS;
    let is_suspect = worker.all_reduce((keys_repeat, rows), |all| {
        let rows: Vec<u64> = all.iter().flat_map(|(_, rows)| rows).copied().collect();
        Ok(all[0].0 || routing::is_skewed(&rows))
    })?;
    if !is_suspect {
        return Ok(false);
    }
    let counts = own.iter().map(|&number| keys(sorter, number)).collect::<Result<Vec<_>>>()?;
    worker.all_reduce(counts, |all| Ok(routing::is_skewed(&all.concat())))
}

fn keys(sorter: &mut Sorter, number: u32) -> Result<u64> {
    let mut keys = 0;
    sorter.sorted(number)?.for_each(|sorted| {
        keys += u64::from(sorted.repeats.is_none());
        Ok(true)
    })?;
    Ok(keys)
}
