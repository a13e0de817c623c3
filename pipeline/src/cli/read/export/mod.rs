//! Writes a table's rows in each format of `keyship scan`.

mod destination;
mod parquet;

use std::path::Path;

use arrow_array::RecordBatchWriter;
use arrow_ipc::writer::{FileWriter, StreamWriter};
use keyship_artifacts::{Error, Result};
use keyship_reader::{ColumnHandle, Row};

use self::destination::Destination;
use super::opened::{OpenedTable, either};

#[derive(Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
pub(super) enum Format {
    /// One JSON object a line
    Jsonl,
    /// With a header. A null is empty, and empty text is ""
    Csv,
    /// Every type as it is stored
    Parquet,
    /// Arrow IPC: a file with --to, and else a stream
    Arrow,
}

impl Format {
    /// The format that the name of `--to` promises. JSON must not end up in a `.tsv` or a `.gz`.
    pub(super) fn of_file(path: &Path) -> Result<Self> {
        let Some(extension) = path.extension() else { return Ok(Self::Jsonl) };
        match extension.to_ascii_lowercase().to_str() {
            Some("jsonl" | "ndjson" | "json") => Ok(Self::Jsonl),
            Some("csv") => Ok(Self::Csv),
            Some("parquet" | "pq") => Ok(Self::Parquet),
            Some("arrow" | "feather" | "ipc") => Ok(Self::Arrow),
            _ => Err(Error::call(format_args!(
                "--to {}: scan writes no such file; end the name in .jsonl, .csv, .parquet or .arrow, or pass --format",
                path.display()
            ))),
        }
    }

    pub(super) fn is_text(self) -> bool {
        matches!(self, Self::Jsonl | Self::Csv)
    }
}

/// Writes the rows of `shards`, which are in order, to the file `to` or else to standard output.
pub(super) fn write(
    table: &OpenedTable,
    shards: &[u32],
    format: Format,
    to: Option<&Path>,
) -> Result<()> {
    let names: Vec<&str> = either!(table, table => {
        let is_stored = |column: &_| !table.is_keyless() || !table.key_columns().any(|key| key == column);
        table.columns().iter().filter(|column| is_stored(column)).map(|column| &*column.name).collect()
    });
    let batches = || {
        let batches = either!(table, table => table.scan_batches(&names))?;
        Ok(batches.shards(|shard| shards.binary_search(&shard).is_ok()))
    };
    let mut out = Destination::open(to)?;
    let written = match format {
        Format::Jsonl => write_lines(table, shards, &mut out, |row, line| row.write_json(line)),
        Format::Csv => write_csv(table, shards, &names, &mut out),
        Format::Parquet => batches().and_then(|batches| parquet::write(batches, &mut out)),
        Format::Arrow => batches().and_then(|batches| match to {
            Some(_) => write_batches(FileWriter::try_new(&mut out, &batches.schema()), batches),
            None => write_batches(StreamWriter::try_new(&mut out, &batches.schema()), batches),
        }),
    };
    out.finish(written)
}

fn write_lines(
    table: &OpenedTable,
    shards: &[u32],
    out: &mut Destination,
    mut write_row: impl FnMut(&Row<'_>, &mut Vec<u8>) -> Result<()>,
) -> Result<()> {
    let mut line = Vec::new();
    shards.iter().try_for_each(|&shard| {
        table.scan_shard(shard, |row| {
            line.clear();
            write_row(row, &mut line)?;
            out.write_line(&line)
        })
    })
}

fn write_csv(
    table: &OpenedTable,
    shards: &[u32],
    names: &[&str],
    out: &mut Destination,
) -> Result<()> {
    let (mut header, mut columns) = (Vec::new(), Vec::<ColumnHandle>::new());
    for name in names {
        header.extend((!columns.is_empty()).then_some(b','));
        push_csv_field(name.as_bytes(), &mut header);
        columns.push(either!(table, table => table.column(name))?);
    }
    out.write_line(&header)?;
    let mut field = Vec::new();
    write_lines(table, shards, out, |row, line| {
        for (nth, column) in columns.iter().enumerate() {
            line.extend((nth > 0).then_some(b','));
            field.clear();
            if row.write_text(column, &mut field)? {
                push_csv_field(&field, line);
            }
        }
        Ok(())
    })
}

/// Also quotes what a reader could take for another separator, for a null, or for padding.
fn push_csv_field(field: &[u8], line: &mut Vec<u8>) {
    let is_plain = !field.is_empty()
        && field.trim_ascii() == field
        && !field.iter().any(|byte| b"\",;|\t\r\n".contains(byte));
    if is_plain {
        return line.extend_from_slice(field);
    }
    line.push(b'"');
    for &byte in field {
        line.extend(std::iter::repeat_n(byte, if byte == b'"' { 2 } else { 1 }));
    }
    line.push(b'"');
}

fn write_batches(
    writer: Result<impl RecordBatchWriter, arrow_schema::ArrowError>,
    mut batches: impl Iterator<Item = Result<arrow_array::RecordBatch>>,
) -> Result<()> {
    let mut writer = writer.map_err(cannot_export)?;
    batches.try_for_each(|batch| writer.write(&batch?).map_err(cannot_export))?;
    writer.close().map_err(cannot_export)
}

fn cannot_export(cause: impl std::fmt::Display) -> Error {
    Error::call(format_args!(
        "the table cannot be written in this format: {cause}; use --format jsonl"
    ))
}
