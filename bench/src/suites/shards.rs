//! What the number of shards does to opening a table, and to a lookup.

use anyhow::Result;

use super::lookups::{OPEN, time_hits, time_opening};
use crate::bench::Bench;
use crate::contender;
use crate::peers::Peer;
use crate::report::markdown::count;
use crate::report::{Bound, Report, Table};
use crate::workloads::{Probes, Workload};

pub fn run(bench: &Bench, report: &mut Report) -> Result<()> {
    if !(bench.options.wants_peer("keyship") && bench.options.wants_workload("ids")) {
        return Ok(());
    }
    let workload = Workload::ids("sharded-ids", 4_000_000 / bench.size.divisor(), &bench.folder());
    let hits = Probes::hits(&workload, contender::ring_size(bench));
    let tables = [
        Peer::keyship("1 shard", &["--shards", "1"]),
        Peer::keyship("256 shards", &["--shards", "256"]),
    ];
    let mut contenders = contender::gather(bench, report, &workload, &tables, &hits);
    let mut table =
        Table::new("ids: by number of shards", format!("{} rows.", count(workload.rows)));
    contender::take_turns(bench, report, &mut contenders, &hits, |contender| {
        (0..5).try_for_each(|_| time_opening(&mut table, contender, &workload, &hits))?;
        time_hits(&mut table, contender, &hits)
    });
    let growth = table.ratio("256 shards", "1 shard", OPEN);
    report.target("opening 256 shards, time over that for one", growth, Bound::Under(10.0));
    report.add(table);
    Ok(())
}
