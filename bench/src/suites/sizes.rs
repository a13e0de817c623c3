//! The options that make a table small, and what each does to a lookup.

use std::path::Path;

use anyhow::Result;
use keyship_artifacts::paths::SHARDS;

use super::lookups::{BYTES, GET, time_hits};
use crate::bench::Bench;
use crate::peers::{self, Access, Peer};
use crate::report::Bound::{AtLeast, AtMost};
use crate::report::{Report, Role, Table};
use crate::workloads::{Probes, Workload};
use crate::{cache, contender};

pub const MEGABYTES: &str = "MB";
/// The size of the list that the bounds on contents were set for. They scale with the input.
pub const CONTENTS_BYTES: f64 = 637e6;
/// The kinds of store that the Indeed post compared.
const POSTS_PEERS: [&str; 3] = ["tinycdb", "sqlite", "rocksdb"];

pub fn run(bench: &Bench, report: &mut Report) -> Result<()> {
    report.attempt("contents", |report| compression(bench, report));
    report.attempt("the post's tables", |report| indeed(bench, report));
    report.attempt("--also-by", |report| second_index(bench, report));
    Ok(())
}

/// The `variants` of keyship, if it is selected, and then the named peers.
pub fn lineup(
    bench: &Bench,
    report: &mut Report,
    variants: &[(&'static str, &[&str])],
    named: &[&str],
) -> Vec<Peer> {
    let selected = variants.iter().filter(|_| bench.options.wants_peer("keyship"));
    let ours = selected.map(|&(name, flags)| {
        let access = match flags {
            [.., "--link", _] => Access::Link,
            ["--also-by", _] => Access::ByValue,
            _ => Access::Usual,
        };
        Peer::keyship(name, flags).through(name, access)
    });
    let theirs = peers::lineup_of(bench, report, |name| named.contains(&name));
    ours.chain(theirs).collect()
}

/// Adds each store's size. Shards that are those of the table `linked` count there, not here.
pub fn weigh(
    bench: &Bench,
    report: &mut Report,
    table: &mut Table,
    workload: &Workload,
    peers: &[Peer],
    linked: Option<&Path>,
) {
    for peer in peers {
        report.attempt(&format!("{}, {}", workload.name, peer.name), |_| {
            let Some(folder) = peer.files(bench, workload)? else { return Ok(()) };
            let mut bytes = 0.0;
            for file in cache::files(&folder)? {
                let name = file.strip_prefix(&folder)?;
                if !(name.starts_with(SHARDS)
                    && linked.is_some_and(|linked| linked.join(name).exists()))
                {
                    bytes += file.metadata()?.len() as f64;
                }
            }
            table
                .row(peer.name, peer.role)
                .plain(MEGABYTES, bytes / 1e6)
                .lower(BYTES, bytes / workload.rows as f64);
            Ok(())
        });
    }
}

/// Times those of `peers` that could be built.
pub fn time(
    bench: &Bench,
    report: &mut Report,
    table: &mut Table,
    workload: &Workload,
    mut peers: Vec<Peer>,
) {
    peers.retain(|peer| table.median(peer.name, BYTES).is_some());
    let hits = Probes::hits(workload, contender::ring_size(bench));
    let mut contenders = contender::gather(bench, report, workload, &peers, &hits);
    contender::take_turns(bench, report, &mut contenders, &hits, |contender| {
        time_hits(table, contender, &hits)
    });
}

fn compression(bench: &Bench, report: &mut Report) -> Result<()> {
    let Some(workload) = bench.workload("contents", report)? else { return Ok(()) };
    let (compressed, keyless) = ("--compress", "--compress --keyless 16");
    let variants: [(_, &[&str]); 3] = [
        (compressed, &["--compress"]),
        (keyless, &["--compress", "--keyless", "16"]),
        ("keyship", &[]),
    ];
    let peers = lineup(bench, report, &variants, &["tinycdb", "rocksdb-snappy"]);
    let input = workload.input()?.path.metadata()?.len() as f64;
    let mut table =
        Table::new("contents: compressed", format!("The input takes {:.0} MB.", input / 1e6));
    weigh(bench, report, &mut table, &workload, &peers, None);
    time(bench, report, &mut table, &workload, peers);
    for (name, bound) in [(compressed, 310.0), (keyless, 45.0)] {
        let scaled = table.median(name, MEGABYTES).map(|size| size * CONTENTS_BYTES / input);
        report.target(
            format!("contents with `{name}`: MB for 637 MB of input"),
            scaled,
            AtMost(bound),
        );
    }
    let slowdown = table.ratio(compressed, "tinycdb", GET);
    report.target("contents with `--compress`: `get`, time over tinycdb's", slowdown, AtMost(1.0));
    table.chart(MEGABYTES);
    report.add(table);
    Ok(())
}

fn indeed(bench: &Bench, report: &mut Report) -> Result<()> {
    let [forward, reverse] = &bench.workloads(&["hash-items", "item-hash"], report)?[..] else {
        return Ok(());
    };
    let target = forward.folder.join("keyship");
    let link = format!("value={}", target.display());
    let (keyless, linked) = ("--keyless 0", "--keyless 0 --link");
    let forward_variants: &[(_, &[&str])] = &[(keyless, &["--keyless", "0"]), ("keyship", &[])];
    let reverse_variants: &[(_, &[&str])] = &[
        (linked, &["--keyless", "0", "--link", &link]),
        (keyless, &["--keyless", "0"]),
        ("keyship", &[]),
    ];

    let mut tables = Vec::new();
    for (workload, variants) in [(forward, forward_variants), (reverse, reverse_variants)] {
        let mut peers = lineup(bench, report, variants, &POSTS_PEERS);
        let mut table = Table::new(format!("{}: the post's options", workload.name), "");
        let others_shards = (workload.name == reverse.name).then_some(&*target);
        weigh(bench, report, &mut table, workload, &peers, others_shards);
        peers.retain(|peer| peer.role == Role::Ours);
        time(bench, report, &mut table, workload, peers);
        as_text(bench, report, &mut table, workload);

        let smallest = variants[0].0;
        let ratios = POSTS_PEERS.iter().filter_map(|peer| table.ratio(peer, smallest, BYTES));
        let what = format!(
            "{} with `{smallest}`: times smaller than the least of cdb, SQLite and RocksDB",
            workload.name
        );
        report.target(what, ratios.reduce(f64::min), AtLeast(10.0));
        if let Some(ours) = table.median(smallest, BYTES) {
            let sizes: Vec<_> = table
                .rows
                .iter()
                .filter_map(|row| Some((row.name.clone(), row.role, row.median(BYTES)?)))
                .collect();
            for (name, role, bytes) in sizes {
                table.row(&name, role).plain("times the smallest", bytes / ours);
            }
        }
        tables.push(table);
    }

    // A link needs the keys of the table that it points into.
    let mut both = Table::new(
        "the post's two tables together",
        "hash-items with its keys, and item-hash keyless and linked to it.",
    );
    let pairs = POSTS_PEERS.map(|peer| (peer, peer, Role::Peer));
    for (first, second, role) in [("keyship", linked, Role::Ours)].into_iter().chain(pairs) {
        if let Some((a, b)) =
            tables[0].median(first, MEGABYTES).zip(tables[1].median(second, MEGABYTES))
        {
            both.row(first, role)
                .plain(MEGABYTES, a + b)
                .lower("bytes a hash", (a + b) * 1e6 / forward.rows as f64);
        }
    }
    both.chart(MEGABYTES);
    tables.into_iter().chain([both]).for_each(|table| report.add(table));
    Ok(())
}

/// Adds the peers' sizes with items as 16-digit strings, as the post gave them to its peers.
fn as_text(bench: &Bench, report: &mut Report, table: &mut Table, packed: &Workload) {
    let workload = packed.with_items_as_text(packed.rows / 50);
    for peer in lineup(bench, report, &[], &POSTS_PEERS) {
        report.attempt(&format!("{}, {}", workload.name, peer.name), |_| {
            let Some(folder) = peer.files(bench, &workload)? else { return Ok(()) };
            let bytes = cache::bytes(&folder)? as f64 / workload.rows as f64;
            table.peer(&format!("{}, items as text", peer.name)).lower(BYTES, bytes);
            Ok(())
        });
    }
}

fn second_index(bench: &Bench, report: &mut Report) -> Result<()> {
    let Some(workload) = bench.workload("ids", report)? else { return Ok(()) };
    let indexed = "--also-by value";
    let peers = lineup(bench, report, &[("keyship", &[]), (indexed, &["--also-by", "value"])], &[]);
    let mut table = Table::new(
        "ids: a second index",
        "The values are unique. The second row is looked up by them.",
    );
    weigh(bench, report, &mut table, &workload, &peers, None);
    time(bench, report, &mut table, &workload, peers);
    let more = table
        .median(indexed, BYTES)
        .zip(table.median("keyship", BYTES))
        .map(|(with, without)| with - without);
    report.target("`--also-by` on a unique column: more bytes a row", more, AtMost(7.0));
    report.add(table);
    Ok(())
}
