//! The claim of the paper on entropy-learned hashing: a few words of a key spread it over shards
//! as evenly as the whole key does, in less time.

use std::hint::black_box;
use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use keyship_artifacts::hash::scale;
use keyship_artifacts::routing::{self, Routing};

use super::lookups::GET;
use crate::bench::Bench;
use crate::keyship::{number, stage_seconds};
use crate::peers::Peer;
use crate::report::Bound::AtMost;
use crate::report::{Report, Role, Table};
use crate::timing::Pattern;
use crate::workloads::{Probes, Workload};
use crate::{cache, contender, process};

const SHARDS: u32 = 64;
/// The keys that are routed alone fit in the second-level cache.
const CACHED_BYTES: usize = 256 << 10;
const CACHED_KEYS: usize = 128;
const BUILD: &str = "build, ms";

pub fn run(bench: &Bench, report: &mut Report) -> Result<()> {
    let lengths = Workload::by_key_length(bench.size.divisor(), &bench.folder());
    let real = bench.workloads(&["urls", "contents"], report)?;

    let note = format!("Nanoseconds a key, over {SHARDS} shards.");
    let mut tables = Tables {
        alone: Table::new(
            "Routing alone",
            format!("{note} The keys are in the processor's cache."),
        ),
        copying: Table::new("Routing and copying each key to its shard's buffer", note),
        balance: Table::new("Balance", "The largest shard over the mean, on up to a million keys."),
    };
    for workload in lengths.iter().chain(&real) {
        in_process(bench, &mut tables, workload)?;
    }
    [tables.alone, tables.copying, tables.balance].into_iter().for_each(|table| report.add(table));

    if bench.options.wants_peer("keyship") {
        let mut table =
            Table::new("Routing end to end", format!("`build --shards {SHARDS} --routing …`."));
        for workload in &lengths {
            report.attempt(workload.name, |report| end_to_end(bench, report, &mut table, workload));
        }
        report.add(table);
    }
    Ok(())
}

struct Tables {
    alone: Table,
    copying: Table,
    balance: Table,
}

fn in_process(bench: &Bench, tables: &mut Tables, workload: &Workload) -> Result<()> {
    let count = 1 << workload.rows.ilog2().min(20);
    let probes = Probes::of(workload, (0..count).map(|step| step * workload.rows / count));
    let keys: Vec<_> = (0..count).map(|position| probes.at(position).key).collect();
    let sample: Vec<_> = keys
        .iter()
        .copied()
        .step_by(count.div_ceil(routing::sample_size(SHARDS, count as u64)))
        .collect();
    let (learned, full) = (routing::learn(&sample, SHARDS).0, Routing::default());
    let route_learned = |key: &[u8]| learned.shard_of(key, SHARDS);

    let mut trial = Trial {
        tables,
        column: workload.name,
        keys,
        time: bench.size.slice(),
        buffers: vec![Vec::new(); SHARDS as usize],
    };
    for round in 0..bench.rounds() {
        trial.measure("learned", Role::Ours, round, route_learned);
        trial.measure("xxh3", Role::Peer, round, |key| full.shard_of(key, SHARDS));
        #[cfg(target_arch = "x86_64")]
        if is_x86_feature_detected!("sse4.2") {
            // SAFETY: the processor has the instruction.
            trial.measure("CRC32", Role::Peer, round, |key| unsafe { route_by_crc(key) });
        }
    }
    tables.alone.reference("words learned").plain(workload.name, learned.words.len() as f64);
    Ok(())
}

/// CRC32 by the processor's instruction, which the paper measured against.
#[cfg(target_arch = "x86_64")]
#[target_feature(enable = "sse4.2")]
fn route_by_crc(key: &[u8]) -> u32 {
    use std::arch::x86_64::{_mm_crc32_u8, _mm_crc32_u64};
    let (words, rest) = key.as_chunks();
    let crc = words.iter().fold(0, |crc, &word| _mm_crc32_u64(crc, u64::from_le_bytes(word)));
    let crc = rest.iter().fold(crc as u32, |crc, &byte| _mm_crc32_u8(crc, byte));
    scale(u64::from(crc) << 32, SHARDS.into()) as u32
}

struct Trial<'a> {
    tables: &'a mut Tables,
    column: &'a str,
    keys: Vec<&'a [u8]>,
    time: Duration,
    buffers: Vec<Vec<u8>>,
}

impl Trial<'_> {
    fn measure(&mut self, name: &str, role: Role, round: usize, route: impl Fn(&[u8]) -> u32) {
        let cached = &self.keys[..self.keys.len().min(CACHED_BYTES / self.keys[0].len().max(64))];
        let (start, mut routed) = (Instant::now(), 0);
        while start.elapsed() < self.time {
            black_box(
                black_box(cached).iter().fold(0_u32, |sum, key| sum.wrapping_add(route(key))),
            );
            routed += cached.len();
        }
        self.tables
            .alone
            .row(name, role)
            .lower(self.column, start.elapsed().as_nanos() as f64 / routed as f64);

        if round == 0 {
            // This also grows the buffers, so that no timed pass does.
            self.copy(&route);
            let mut counts = [0.0; SHARDS as usize];
            self.keys.iter().for_each(|key| counts[route(key) as usize] += 1.0);
            let mean = self.keys.len() as f64 / f64::from(SHARDS);
            self.tables
                .balance
                .row(name, role)
                .plain(self.column, counts.into_iter().fold(0.0, f64::max) / mean);
        }
        let start = Instant::now();
        self.copy(&route);
        let time = start.elapsed().as_nanos() as f64 / self.keys.len() as f64;
        self.tables.copying.row(name, role).lower(self.column, time);
    }

    fn copy(&mut self, route: impl Fn(&[u8]) -> u32) {
        self.buffers.iter_mut().for_each(Vec::clear);
        self.keys.iter().for_each(|key| self.buffers[route(key) as usize].extend_from_slice(key));
        black_box(&self.buffers);
    }
}

fn end_to_end(
    bench: &Bench,
    report: &mut Report,
    table: &mut Table,
    workload: &Workload,
) -> Result<()> {
    let (keyship, input, shards) = (bench.keyship()?, workload.input()?, SHARDS.to_string());
    let kinds = ["learned", "full"];
    let flags = |kind| ["--shards", &shards, "--routing", kind];
    let row = |kind| format!("{}, {kind}", workload.name);
    cache::read(&input.path)?;
    let probes = Probes::of(workload, 0..CACHED_KEYS);
    let cached = (0..CACHED_KEYS).map(|position| str::from_utf8(probes.at(position).key));
    let cached = cached.collect::<Result<Vec<_>, _>>()?;
    for kind in (0..bench.rounds()).flat_map(|_| kinds) {
        let folder = bench.scratch("routed")?;
        cache::settle(&folder)?;
        let finished =
            process::run(keyship.build(&input, &folder).args(flags(kind)).arg("--json"))?;
        let info = finished.json()?;
        let shards = info["shards"].as_array().context("the build listed no shards")?;
        let largest = shards
            .iter()
            .try_fold(0.0, |most, shard| number(shard, "/rows").map(|rows| rows.max(most)))?;
        table
            .ours(&row(kind))
            .plain("was learned", f64::from(info["routing"]["kind"] == "learned"))
            .lower(BUILD, finished.seconds * 1e3)
            .plain("of them planning", stage_seconds(&info, &["plan"]) * 1e3)
            .lower("shard_of, ns", time_shard_of(&folder, &cached, bench.size.slice() / 10)?)
            .plain(
                "largest shard over the mean",
                largest * shards.len() as f64 / workload.rows as f64,
            );
    }
    let cost = table.ratio(&row("learned"), &row("full"), BUILD);
    report.target(format!("{} keys: build, learned over full", workload.name), cost, AtMost(1.03));
    let hits = Probes::hits(workload, 1 << workload.rows.ilog2());
    let peers = kinds.map(|kind| Peer::keyship(kind, &flags(kind)));
    let mut contenders = contender::gather(bench, report, workload, &peers, &hits);
    contender::take_turns(bench, report, &mut contenders, &hits, |contender| {
        table
            .ours(&row(contender.peer.name))
            .lower(GET, contender.time(Pattern::Independent, &hits)?.nanoseconds());
        Ok(())
    });
    Ok(())
}

/// Nanoseconds for `Table::shard_of`, by which a client finds the partial replica that has a key.
fn time_shard_of(folder: &Path, keys: &[&str], time: Duration) -> Result<f64> {
    let table = keyship_reader::Table::open(folder)?;
    let (start, mut routed) = (Instant::now(), 0);
    while routed == 0 || start.elapsed() < time {
        for &key in black_box(keys) {
            black_box(table.shard_of(key)?);
        }
        routed += keys.len();
    }
    Ok(start.elapsed().as_nanos() as f64 / routed as f64)
}
