//! The suite for the hot-key cache: beside another cache, as a bare table, and in front of a table.

mod caches;
mod cuckoo;
mod memory_limit;
mod structure;
pub mod traffic;
mod warm;

use anyhow::Result;

use crate::bench::Bench;
use crate::report::Report;
pub use memory_limit::run_as_child;

pub fn run(bench: &Bench, report: &mut Report) -> Result<()> {
    report.attempt("the bare table", |report| structure::run(bench, report));
    for workload in bench.workloads(&["ids", "urls"], report)? {
        report.attempt("beside quick_cache", |report| caches::run(bench, &workload, report));
        report.attempt("a warm table", |report| warm::run(bench, &workload, report));
        if workload.name == "urls" {
            report.attempt("a memory limit", |report| memory_limit::run(bench, &workload, report));
        }
    }
    Ok(())
}

/// The same share of a table at each size, but enough for a cache that works.
fn budget(bench: &Bench) -> usize {
    ((32 << 20) / bench.size.divisor()).max(128 << 10)
}
