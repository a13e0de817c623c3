//! `take` into Arrow, beside the `get_many` that it stands on.

use std::hint::black_box;
use std::time::Instant;

use anyhow::{Result, ensure};
use arrow_array::cast::AsArray;
use arrow_array::types::Float32Type;
use keyship_reader::{ColumnHandle, Table as Opened};

use crate::bench::Bench;
use crate::contender;
use crate::report::Bound::AtMost;
use crate::report::{Report, Table};
use crate::workloads::{FEATURES, Probes, fingerprint};

const KEYS: usize = 1000;
const TIME: &str = "ns a key";
const ALONE: &str = "`get_many` alone";
const BY_ROW: &str = "`get_many`, and `Row::get` for each column";
const TAKE: &str = "`take`";

pub fn run(bench: &Bench, report: &mut Report) -> Result<()> {
    let Some(workload) = bench.workload("features", report)? else { return Ok(()) };
    let opened = Opened::open(bench.keyship()?.table(&workload, "keyship", &[])?)?;
    opened.warm()?;
    let columns: Vec<_> =
        FEATURES.iter().map(|name| opened.column(name)).collect::<Result<_, _>>()?;
    let hits = Probes::hits(&workload, contender::ring_size(bench));
    let keys = (0..hits.count()).map(|at| Ok(u64::from_le_bytes(hits.at(at).key.try_into()?)));
    let keys: Vec<u64> = keys.collect::<Result<_>>()?;
    check(&opened, &columns, &keys[..KEYS], &hits)?;

    let note = "1,000 keys a call, and ten `float32` columns. All three are given the same keys, \
        which touch far more memory than the caches hold. `get_many` alone reads no column.";
    let mut table = Table::new("features: columns out", note);
    let time = |call: &dyn Fn(&[u64]) -> Result<()>| {
        let start = Instant::now();
        keys.chunks_exact(KEYS).try_for_each(call)?;
        anyhow::Ok(start.elapsed().as_nanos() as f64 / (keys.len() / KEYS * KEYS) as f64)
    };
    for _ in 0..bench.rounds() {
        let take = time(&|keys| Ok(black_box(opened.take(keys, &columns)).map(drop)?))?;
        let alone = time(&|keys| {
            let mut found = opened.get_many(keys);
            let rows =
                found.try_fold(0, |sum, row| row.map(|row| sum + usize::from(row.is_some())))?;
            ensure!(rows == KEYS, "a key is missing");
            Ok(())
        })?;
        let by_row = time(&|keys| {
            let mut matrix = Vec::with_capacity(KEYS * columns.len());
            for row in opened.get_many(keys) {
                let Some(row) = row? else { continue };
                for column in &columns {
                    matrix.push(row.get::<f32>(column)?);
                }
            }
            black_box(matrix);
            Ok(())
        })?;
        table.ours(TAKE).lower(TIME, take);
        table.reference(ALONE).lower(TIME, alone);
        table.reference(BY_ROW).lower(TIME, by_row);
    }
    let ratio = table.ratio(TAKE, ALONE, TIME);
    report.target("features: `take`, time over `get_many` alone", ratio, AtMost(1.3));
    report.add(table);
    Ok(())
}

fn check(table: &Opened, columns: &[ColumnHandle], keys: &[u64], hits: &Probes) -> Result<()> {
    let batch = table.take(keys, columns)?;
    for at in 0..keys.len() {
        let cells =
            batch.columns().iter().map(|column| column.as_primitive::<Float32Type>().value(at));
        let value: Vec<u8> = cells.flat_map(f32::to_le_bytes).collect();
        ensure!(fingerprint(&value) == hits.at(at).answer, "`take` gave a wrong row for key {at}");
    }
    Ok(())
}
