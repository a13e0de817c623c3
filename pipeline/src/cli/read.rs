//! `keyship get` and `keyship scan`.

use std::io::{self, BufRead, BufReader};

use clap::Args;
use keyship_artifacts::{Error, Result};
use keyship_reader::internal::KeyRecord;
use keyship_reader::{Options, Rows, Table};

use super::Status;
use super::output::{Output, say};
use crate::inspect::print::{RowPrinter, parse_cell, parse_key};

const GET_EXAMPLES: &str = "\
Examples:
  keyship get tables/users 42 43
  keyship get tables/prices '[\"berlin\",1047]'      a key of two columns
  keyship get tables/users --by email a@example.com
  cut -f1 wanted.tsv | keyship get tables/users -

Prints one line a key: a JSON object, an array of them for a list table or with --by, or null.
Exits with 1 if any key is missing.";

/// Look keys up
#[derive(Args)]
#[command(after_help = GET_EXAMPLES, allow_negative_numbers = true)]
pub(super) struct GetArgs {
    /// The table's folder or URL
    table: String,

    /// Keys as they are printed, without quotes; a composite key as a JSON array; - reads one key
    /// a line from standard input
    #[arg(value_name = "KEY", required = true)]
    keys: Vec<String>,

    /// Look up by this column, which the table was built --also-by
    #[arg(long, value_name = "COL")]
    by: Option<String>,

    /// Read this version, not the newest
    #[arg(long, value_name = "N")]
    version: Option<u64>,
}

/// Print every row, one JSON object a line, in no useful order
#[derive(Args)]
#[command(after_help = "Example:\n  keyship scan tables/users | head")]
pub(super) struct ScanArgs {
    /// The table's folder or URL
    table: String,

    /// Read this version, not the newest
    #[arg(long, value_name = "N")]
    version: Option<u64>,
}

fn open(options: Options, location: &str, version: Option<u64>) -> Result<Table> {
    version.into_iter().fold(options, Options::version).open(location)
}

impl GetArgs {
    pub(super) fn run(self) -> Result<Status> {
        let table = open(Table::options().huge_pages(false), &self.table, self.version)?;
        // The key is the one column that needs no index to be looked up by.
        let is_key = |name: &str| table.key_columns().map(|column| column.name.as_str()).eq([name]);
        let by = self
            .by
            .as_deref()
            .filter(|name| !is_key(name))
            .map(|name| table.column(name))
            .transpose()?;
        let is_array = self.by.is_some() || table.scheme().plan.list;
        let (printer, mut out, mut status) =
            (RowPrinter::new(table.columns()), Output::default(), Status::Done);
        let mut answer = |text: &str, out: &mut Output| {
            let (plan, shape) = (&table.scheme().plan, &table.scheme().shape);
            let (key, rows) = match &by {
                Some(column) => {
                    let cell = parse_cell(&table.columns()[column.position()], text)?;
                    (None, cell.map(|cell| table.get_by(column, KeyRecord(cell))).transpose()?)
                }
                None => {
                    let key = parse_key(&plan.columns, &plan.key, shape, text)?;
                    let rows = key.as_ref().map(|key| table.get_all(KeyRecord(key))).transpose()?;
                    (key, rows)
                }
            };
            match rows.filter(|rows| rows.len() > 0) {
                Some(rows) => {
                    print_rows(&printer, rows, key.as_deref(), is_array, &mut out.pending)?
                }
                None => {
                    out.pending.extend_from_slice(b"null");
                    status = Status::No;
                }
            }
            out.end_line()
        };
        for key in &self.keys {
            if key == "-" { for_each_line(&mut out, &mut answer)? } else { answer(key, &mut out)? }
        }
        out.flush()?;
        Ok(status)
    }
}

fn print_rows(
    printer: &RowPrinter,
    rows: Rows<'_>,
    key: Option<&[u8]>,
    is_array: bool,
    out: &mut Vec<u8>,
) -> Result<()> {
    for (nth, row) in rows.enumerate() {
        out.extend(is_array.then_some(if nth == 0 { b'[' } else { b',' }));
        printer.write(out, &row, key)?;
    }
    out.extend(is_array.then_some(b']'));
    Ok(())
}

/// Answers each line of standard input. Answers are not held back while the next line is awaited.
fn for_each_line(
    out: &mut Output,
    mut answer: impl FnMut(&str, &mut Output) -> Result<()>,
) -> Result<()> {
    let (mut input, mut line) =
        (BufReader::with_capacity(64 << 10, io::stdin().lock()), String::new());
    for number in 1_u64.. {
        if !input.buffer().contains(&b'\n') {
            out.flush()?;
        }
        line.clear();
        let place = || format!("standard input:{number}");
        if input.read_line(&mut line).map_err(|error| Error::io(place(), &error))? == 0 {
            break;
        }
        let key = line.lines().next().unwrap_or_default();
        let key = if number == 1 { key.strip_prefix('\u{feff}').unwrap_or(key) } else { key };
        answer(key, out).map_err(|error| error.at(place()))?;
    }
    Ok(())
}

impl ScanArgs {
    pub(super) fn run(self) -> Result<()> {
        let table = open(Table::options().sequential(), &self.table, self.version)?;
        if table.scheme().plan.keyless.is_some() {
            say(
                "note: the table was built with --keyless, so its rows are printed without their keys",
            );
        }
        let (printer, mut out) = (RowPrinter::new(table.columns()), Output::default());
        for row in table.scan() {
            printer.write(&mut out.pending, &row?, None)?;
            out.end_line()?;
        }
        out.flush()
    }
}
