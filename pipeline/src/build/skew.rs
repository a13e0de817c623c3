//! Tells whether learned routing spread the real keys as evenly as it did the sample.

use keyship_artifacts::manifest::Plan;
use keyship_artifacts::{Result, routing};

use crate::dataflow::Worker;
use crate::sort::Sorter;

/// With fewer repeats than one row in this many, rows stand for keys.
const FEW_REPEATS: u64 = 50;
/// Hash order is random order, so the first keys of a shard tell their number within about 1.6%.
const GLANCED_KEYS: u64 = 4096;
/// An estimate of up to this many times the mean is not a real 1.1.
const SURELY_EVEN: f64 = 1.06;

/// Whether the shards' distinct keys are uneven. Counting them takes a pass over the rows, so it
/// is the last of three steps, each taken only if the one before leaves a doubt.
pub(super) fn is_skewed(worker: &mut Worker<'_>, plan: &Plan, sorter: &mut Sorter) -> Result<bool> {
    let own: Vec<u32> = worker.own_shards(plan.shard_count).collect();
    let rows: Vec<u64> = own.iter().map(|&number| sorter.rows(number)).collect();
    let keys_repeat = own.first() == Some(&0) && {
        let first = count(sorter, 0, GLANCED_KEYS)?;
        first.rows - first.keys > first.rows / FEW_REPEATS
    };
    let is_suspect = worker.all_reduce((keys_repeat, rows), |all| {
        let rows: Vec<u64> = all.iter().flat_map(|(_, rows)| rows).copied().collect();
        Ok(all[0].0 || routing::is_skewed(&rows))
    })?;
    let mut keys = |most| -> Result<Vec<u64>> {
        own.iter().map(|&number| Ok(count(sorter, number, most)?.keys_in_all)).collect()
    };
    Ok(is_suspect
        && worker.all_reduce(keys(GLANCED_KEYS)?, |all| Ok(may_be_skewed(&all.concat())))?
        && worker.all_reduce(keys(u64::MAX)?, |all| Ok(routing::is_skewed(&all.concat())))?)
}

fn may_be_skewed(estimates: &[u64]) -> bool {
    let mean = estimates.iter().map(|&keys| keys as f64).sum::<f64>() / estimates.len() as f64;
    estimates.iter().any(|&keys| keys as f64 > SURELY_EVEN * mean)
}

/// The start of a shard.
#[derive(Default)]
struct Counted {
    rows: u64,
    keys: u64,
    /// The keys of the whole shard: estimated, unless all were seen.
    keys_in_all: u64,
}

fn count(sorter: &mut Sorter, number: u32, most_keys: u64) -> Result<Counted> {
    let (mut counted, mut estimate) = (Counted::default(), None);
    sorter.sorted(number)?.for_each(|sorted| {
        counted.rows += 1;
        counted.keys += u64::from(sorted.repeats.is_none());
        if counted.keys == most_keys {
            estimate = Some(most_keys as f64 * u64::MAX as f64 / sorted.hash.0 as f64);
        }
        Ok(estimate.is_none())
    })?;
    Ok(Counted { keys_in_all: estimate.map_or(counted.keys, |keys| keys as u64), ..counted })
}
