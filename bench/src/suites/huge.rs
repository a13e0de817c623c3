//! Half a billion rows in fixed memory, from one row group into one shard of over 4 GiB.

use std::fs::File;
use std::path::Path;

use anyhow::{Context, Result, ensure};
use keyship_reader::Table as Built;
use parquet::basic::Encoding;
use parquet::data_type::{Int32Type, Int64Type};
use parquet::file::properties::{EnabledStatistics, WriterProperties};
use parquet::file::writer::SerializedFileWriter;
use parquet::schema::parser::parse_message_type;

use crate::bench::Bench;
use crate::keyship::number;
use crate::process;
use crate::report::Bound::{AtLeast, AtMost};
use crate::report::markdown::count;
use crate::report::{Report, Table};
use crate::workloads::{Input, mix};

const MEMORY_MIB: f64 = 2048.0;
const MIB: f64 = (1 << 20) as f64;
const ROWS_AT_A_TIME: usize = 1 << 16;

/// Keys are spaced, so that the numbers between them are known to be absent.
fn key(row: usize) -> i64 {
    row as i64 * 1009
}

fn value(row: usize) -> u8 {
    mix(row as u64, 0) as u8
}

pub fn run(bench: &Bench, report: &mut Report) -> Result<()> {
    let rows = bench.size.pick(100_000, 25_000_000, 500_000_000);
    let (folder, to) = (bench.scratch("huge-input")?, bench.scratch("huge")?);
    let mut build = bench.keyship()?.build(&write_one_row_group(&folder, rows)?, &to);
    build.args(["--shards", "1", "--memory", &format!("{MEMORY_MIB}MiB"), "--json", "--temp-dir"]);
    let finished = process::run(build.arg(&*folder))?;
    let built = finished.json()?;
    ensure!(number(&built, "/rows")? == rows as f64, "the table lacks rows");

    let (table, samples) = (Built::open(&*to)?, rows.min(1_000_000));
    let spread = (0..samples).map(|nth| mix(nth as u64, 1) as usize % rows);
    for row in spread.chain([0, rows - 1]) {
        let found = table.get(key(row))?.with_context(|| format!("row {row} is missing"))?;
        ensure!(found.get::<u8>("value")? == value(row), "row {row} has another value");
        ensure!(table.get(key(row) + 1)?.is_none(), "the key after row {row} is found");
    }

    let (peak, data) = (finished.peak_bytes as f64 / MIB, number(&built, "/bytes/data")? / MIB);
    let note = format!(
        "{} rows, of which {} drawn at random were compared with the generator, as were as many absent keys.",
        count(rows),
        count(samples)
    );
    let mut figures = Table::new("One row group into one shard", note);
    figures
        .ours(&format!("`--memory {MEMORY_MIB}MiB`"))
        .lower("peak memory, MiB", peak)
        .plain("data.bin, MiB", data)
        .plain("index, bits a key", number(&built, "/index_bits_per_key")?);
    report.target("the huge build: peak memory, MiB", Some(peak), AtMost(MEMORY_MIB));
    report.target("the huge build: its shard, MiB", Some(data), AtLeast(4096.0));
    report.add(figures);
    Ok(())
}

/// Rows of nine bytes, in a Parquet file that takes about one byte for each.
pub fn write_one_row_group(folder: &Path, rows: usize) -> Result<Input> {
    let schema = "message rows { required int64 key; required int32 value (INTEGER(8, false)); }";
    let properties = WriterProperties::builder()
        .set_dictionary_enabled(false)
        .set_encoding(Encoding::DELTA_BINARY_PACKED)
        .set_statistics_enabled(EnabledStatistics::None)
        .build();
    let (path, schema) = (folder.join("rows.parquet"), parse_message_type(schema)?.into());
    let mut file = SerializedFileWriter::new(File::create(&path)?, schema, properties.into())?;
    let mut group = file.next_row_group()?;
    let steps = || (0..rows).step_by(ROWS_AT_A_TIME).map(|at| at..rows.min(at + ROWS_AT_A_TIME));
    let mut column = group.next_column()?.context("no key")?;
    for step in steps() {
        column.typed::<Int64Type>().write_batch(&Vec::from_iter(step.map(key)), None, None)?;
    }
    column.close()?;
    let mut column = group.next_column()?.context("no value")?;
    for step in steps() {
        let values = Vec::from_iter(step.map(|row| i32::from(value(row))));
        column.typed::<Int32Type>().write_batch(&values, None, None)?;
    }
    column.close()?;
    group.close()?;
    file.close()?;
    Ok(Input { path, flags: &[] })
}
