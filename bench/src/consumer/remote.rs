//! The requests that `Remote` sends under skewed traffic, with and without hot keys.

use std::time::Instant;

use anyhow::{Result, ensure};
use futures::executor::block_on;
use keyship_reader::Remote;

use super::server::Server;
use crate::bench::Bench;
use crate::hot::traffic::{Traffic, integer};
use crate::report::{Bound::AtMost, Report, Table};
use crate::workloads::{Kind, Probes, Workload, fingerprint};

const GETS: &str = "GETs a lookup";
const HIT_RATE: &str = "hit rate, %";

pub fn run(bench: &Bench, report: &mut Report, workload: &Workload, server: &Server) -> Result<()> {
    let count = bench.size.pick(1 << 8, 1 << 13, 1 << 15);
    let note = format!(
        "Zipf 0.99, one lookup at a time, as the server counts them: {count} lookups after {} to \
         fill the cache. The server is on loopback, so a real store adds its round trip to each GET.",
        2 * count
    );
    let mut figures = Table::new(format!("`Remote`: {}", workload.name), note);
    for (name, budget) in
        [("no cache", 0), ("`hot_keys`, 256 KiB", 256 << 10), ("`hot_keys`, 16 MiB", 16 << 20)]
    {
        let options = Remote::options().settings(super::NO_SETTINGS).hot_keys(budget);
        let (remote, mut traffic) =
            (block_on(options.open(server.url()))?, Traffic::zipf(workload));
        block_on(remote.warm())?;
        block_on(look_up(&remote, workload.key, &traffic.next(2 * count)))?;

        let (probes, hits) = (traffic.next(count), || remote.hot_stats().unwrap_or_default().hits);
        let (gets_before, hits_before, start) = (server.gets(), hits(), Instant::now());
        block_on(look_up(&remote, workload.key, &probes))?;
        let each = |total: f64| total / count as f64;
        let (gets, hit_rate) =
            (each((server.gets() - gets_before) as f64), each((hits() - hits_before) as f64));
        let row = figures.ours(name).higher(HIT_RATE, 100.0 * hit_rate).lower(GETS, gets);
        row.lower("µs a lookup", each(start.elapsed().as_secs_f64() * 1e6));
        let what = format!(
            "{}: `Remote` with {name}: GETs ÷ lookups that the cache missed",
            workload.name
        );
        report.target(what, Some(gets / (1.0 - hit_rate)), AtMost(1.001));
    }
    report.add(figures);
    Ok(())
}

async fn look_up(remote: &Remote, kind: Kind, probes: &Probes) -> Result<()> {
    for probe in (0..probes.count()).map(|position| probes.at(position)) {
        let row = match kind {
            Kind::Integer => remote.get(integer(probe.key)).await?,
            _ => remote.get(probe.key).await?,
        };
        ensure!(
            row.is_some_and(|row| fingerprint(row.as_bytes()) == probe.answer),
            "a wrong answer"
        );
    }
    Ok(())
}
