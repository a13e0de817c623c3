//! A table that is all in memory, with and without the cache.

use anyhow::Result;

use super::traffic::{Traffic, hit_rate_during, time_table};
use crate::bench::Bench;
use crate::report::Bound::AtMost;
use crate::report::{Report, Table};
use crate::workloads::{Kind, Workload};

/// Lookups before anything is measured, for each entry that fits.
const WARM_UP: usize = 10;

pub fn run(bench: &Bench, workload: &Workload, report: &mut Report) -> Result<()> {
    let budget = super::budget(bench);
    let mut results = Table::new(
        format!("A table in memory: {}", workload.name),
        format!(
            "`Table::get` on one thread, with {} KiB of hot keys, after {WARM_UP} lookups for each entry.",
            budget >> 10
        ),
    );
    let mut builds = vec![("keyship", "", &[][..])];
    if workload.value == Kind::Text {
        builds.push(("keyship-compress", ", `--compress`", &["--compress"]));
    }
    let count = bench.size.pick(1 << 10, 1 << 15, 1 << 17);
    for (folder, suffix, flags) in builds {
        let path = bench.keyship()?.table(workload, folder, flags)?;
        let names = [format!("hot keys{suffix}"), format!("no cache{suffix}")];
        for (name, mut traffic) in
            [("Zipf", Traffic::zipf(workload)), ("uniform", Traffic::uniform(workload))]
        {
            let cached = keyship_reader::Table::options().hot_keys(budget).open(&path)?;
            let plain = keyship_reader::Table::open(&path)?;
            cached.warm()?;
            plain.warm()?;
            let entries = cached.hot_stats().unwrap_or_default().capacity as usize;
            for _ in 0..(WARM_UP * entries).div_ceil(count) {
                time_table(&cached, workload.key, &traffic.next(count))?;
            }
            let column = format!("{name}, ns");
            // The ratio is close to 1, so it takes more rounds than most.
            for _ in 0..3 * bench.rounds() {
                // Each has keys of its own, or the second would find the first's rows in the processor.
                let probes = traffic.next(count);
                let (time, hit_rate) =
                    hit_rate_during(&cached, || time_table(&cached, workload.key, &probes))?;
                results
                    .ours(&names[0])
                    .lower(&column, time)
                    .plain(&format!("{name}, hits %"), hit_rate);
                results
                    .reference(&names[1])
                    .lower(&column, time_table(&plain, workload.key, &traffic.next(count))?);
            }
        }
    }
    report.target(
        format!("uniform keys, {}: time with hot keys ÷ without", workload.name),
        results.ratio("hot keys", "no cache", "uniform, ns"),
        AtMost(1.1),
    );
    report.add(results);
    Ok(())
}
