//! Lookups with the size of pages made equal: small for every store, then huge for every store.

use anyhow::Result;

use super::lookups::{HUGE, judge_speed, time_hits, time_misses};
use crate::bench::Bench;
use crate::contender::{self, Contender};
use crate::pages::{self, Advice};
use crate::peers;
use crate::report::{Report, Table};
use crate::workloads::{Probes, Workload};

/// The stores that come near enough for pages to decide.
const CLOSEST: [&str; 5] = ["keyship", "tinycdb", "sparkey", "ptr_hash", "floor"];

pub fn run(bench: &Bench, report: &mut Report) -> Result<()> {
    for workload in bench.workloads_or(&["ids", "urls", "contents"], report)? {
        let hits = Probes::hits(&workload, contender::ring_size(bench));
        pages::without_huge(|| measure(bench, report, &workload, &hits, false))?;
        measure(bench, report, &workload, &hits, true)?;
    }
    Ok(())
}

fn measure(
    bench: &Bench,
    report: &mut Report,
    workload: &Workload,
    hits: &Probes,
    huge: bool,
) -> Result<()> {
    let wanted = |name: &str| CLOSEST.contains(&name) || !bench.options.peers.is_empty();
    let peers = peers::lineup_of(bench, report, wanted);
    let mut contenders = contender::gather(bench, report, workload, &peers, hits);
    let size = if huge { "huge" } else { "small" };
    let mut table = Table::new(format!("{}: {size} pages for all", workload.name), "");
    let misses = Probes::misses(workload, hits.count());
    let mut reloaded = Vec::new();
    for contender in &mut contenders {
        let Some(folder) = contender.folder.clone() else { continue };
        if huge && pages::huge_percent(&folder)? < 50.0 {
            pages::evict(&folder)?;
            pages::advise(&folder, Advice::Huge)?;
            contender.populate(hits)?;
            reloaded.push(folder);
        }
    }
    contender::take_turns(bench, report, &mut contenders, hits, |contender| {
        time_hits(&mut table, contender, hits)?;
        time_misses(&mut table, contender, &misses)
    });
    for Contender { peer, folder, .. } in &contenders {
        let Some(folder) = folder else { continue };
        table.row(peer.name, peer.role).plain(HUGE, pages::huge_percent(folder)?);
    }
    if huge {
        judge_speed(report, &format!("{}, huge pages for all", workload.name), &table);
    }
    report.add(table);
    // Other suites must find these files as the store itself reads them in.
    reloaded.iter().try_for_each(|folder| pages::evict(folder))
}
