//! Lookups in files that are not in the page cache.

use std::path::Path;
use std::time::Instant;

use anyhow::Result;

use crate::bench::Bench;
use crate::cache;
use crate::pages::{self, Advice};
use crate::peers::{self, Access, Peer};
use crate::report::{Report, Role, Table};
use crate::timing::{Job, Pattern, Store};
use crate::workloads::{Probes, Workload};

/// Few enough that at full size hardly any two share a page of rows.
const LOOKUPS: usize = 256;
/// With a long read-ahead, more lookups than this would find much of a file read already.
const FIRST_LOOKUPS: usize = 8;

pub fn run(bench: &Bench, report: &mut Report) -> Result<()> {
    for workload in bench.workloads_or(&["ids", "urls"], report)? {
        let hits = Probes::hits(&workload, 1 << 13);
        let mut peers = peers::lineup(bench, report, &workload);
        if peers.first().is_some_and(|peer| peer.name == "keyship") {
            peers.insert(1, Peer::keyship("keyship", &[]).through("keyship, paged", Access::Paged));
        }
        let note = format!(
            "Opening and then {FIRST_LOOKUPS} lookups, with the read-ahead that each store asks for."
        );
        let mut first = Table::new(format!("{}: a cold start", workload.name), note);
        let note = format!("{LOOKUPS} lookups in an open store, with read-ahead off.");
        let mut paged = Table::new(format!("{}: cold, page by page", workload.name), note);
        for round in 0..bench.long_rounds() {
            for peer in peers.iter().filter(|peer| peer.has_files()) {
                report.attempt(&format!("{}, {}", workload.name, peer.name), |_| {
                    let Some(folder) = peer.files(bench, &workload)? else { return Ok(()) };
                    let trial =
                        Trial { peer, folder: &folder, hits: &hits, start: round * LOOKUPS };
                    let mut store = trial.start_cold(&mut first, &workload)?;
                    // With read-ahead off, keyship is its paged self.
                    if round == 0 && peer.name != "keyship" {
                        trial.page_by_page(&mut paged, &mut *store)?;
                    }
                    // Pages read singly would keep later runs from getting huge ones.
                    pages::evict(&folder)
                });
            }
        }
        report.add(first);
        report.add(paged);
    }
    Ok(())
}

struct Trial<'a> {
    peer: &'a Peer,
    folder: &'a Path,
    hits: &'a Probes,
    start: usize,
}

impl Trial<'_> {
    fn start_cold(&self, table: &mut Table, workload: &Workload) -> Result<Box<dyn Store>> {
        pages::evict(self.folder)?;
        let (before, start) = (pages::disk_use()?, Instant::now());
        let mut store = self.peer.open(workload, Some(self.folder), self.hits)?;
        let opened = start.elapsed();
        let lookups = store.run(self.job(FIRST_LOOKUPS))?.elapsed;
        let read = pages::disk_use()?.bytes - before.bytes;
        table
            .row(self.peer.name, self.peer.role)
            .lower("open, ms", opened.as_secs_f64() * 1e3)
            .lower("in all, ms", (opened + lookups).as_secs_f64() * 1e3)
            .lower("read, MB", read as f64 / 1e6);
        Ok(store)
    }

    fn page_by_page(&self, table: &mut Table, store: &mut dyn Store) -> Result<()> {
        if self.peer.role == Role::Ours {
            // A shard is mapped and its index verified on first use, which is not what is timed.
            store.run(Job { start: self.hits.count() / 2, ..self.job(2 * LOOKUPS) })?;
        }
        pages::advise(self.folder, Advice::Small)?;
        pages::advise(self.folder, Advice::NoReadAhead)?;
        pages::evict(self.folder)?;
        self.time(table, self.peer.name, store)?;
        if self.peer.role == Role::Ours {
            for file in cache::files(self.folder)? {
                if file.ends_with("data.bin") {
                    pages::evict_file(&file)?
                } else {
                    pages::advise(&file, Advice::Populate)?
                }
            }
            self.time(table, &format!("{}, index in memory", self.peer.name), store)?;
        }
        Ok(())
    }

    fn job(&self, lookups: usize) -> Job<'_> {
        Job { start: self.start, ..Job::counted(Pattern::OneByOne, self.hits, lookups) }
    }

    fn time(&self, table: &mut Table, name: &str, store: &mut dyn Store) -> Result<()> {
        let before = pages::disk_use()?;
        let timing = store.run(self.job(LOOKUPS))?;
        let after = pages::disk_use()?;
        table
            .row(name, self.peer.role)
            .lower("a lookup, µs", timing.nanoseconds() / 1e3)
            .lower("reads a lookup", (after.reads - before.reads) as f64 / LOOKUPS as f64)
            .plain("KiB a lookup", (after.bytes - before.bytes) as f64 / 1024.0 / LOOKUPS as f64);
        Ok(())
    }
}
