//! `keyship get`.

use std::io::{self, BufRead, BufReader};

use clap::Args;
use keyship_artifacts::{Error, Result};
use keyship_reader::{Column, ColumnHandle, KeyText, Row, Table};

use super::opened::{OpenedTable, either};
use crate::cli::Status;
use crate::cli::output::Output;

/// The keys that are looked up together. In a bucket, those that lie near each other share a request.
const BATCH_KEYS: usize = 4096;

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
pub(crate) struct GetArgs {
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

/// Answers the keys of one `get`.
struct Answers<'s> {
    table: &'s OpenedTable,
    by: Option<ColumnHandle>,
    is_array: bool,
    out: Output,
    status: Status,
}

impl GetArgs {
    pub(crate) fn run(self) -> Result<Status> {
        let table =
            &OpenedTable::open(Table::options().huge_pages(false), &self.table, self.version)?;
        let key: Vec<&Column> = either!(table, table => table.key_columns().collect());
        // The key is the one column that needs no index to be looked up by.
        let by =
            self.by.as_deref().filter(|&name| !key.iter().map(|column| &column.name).eq([name]));
        let mut answers = Answers {
            table,
            by: by.map(|name| either!(table, table => table.column(name))).transpose()?,
            is_array: self.by.is_some() || either!(table, table => table.is_list()),
            out: Output::default(),
            status: Status::Done,
        };
        for keys in self.keys.chunk_by(|a, b| a != "-" && b != "-") {
            if keys == ["-"] {
                answers.answer_input()?
            } else {
                answers.answer(keys, |_, error| error)?
            }
        }
        answers.out.flush()?;
        Ok(answers.status)
    }
}

impl Answers<'_> {
    /// Prints a line for each of `texts`, up to the first error, which `place` is given by number.
    fn answer(&mut self, texts: &[String], place: impl Fn(usize, Error) -> Error) -> Result<()> {
        let by = self.by.clone();
        for (nth, (rows, text)) in self.table.look_up(by.as_ref(), texts).zip(texts).enumerate() {
            let key = Some(KeyText::new(text)).filter(|_| by.is_none());
            rows.and_then(|rows| self.print(rows, key)).map_err(|error| place(nth, error))?;
        }
        Ok(())
    }

    fn print(&mut self, rows: Vec<Row<'_>>, key: Option<KeyText<'_>>) -> Result<()> {
        let (out, is_missing) = (&mut self.out.pending, rows.is_empty());
        for (nth, row) in rows.into_iter().enumerate() {
            out.extend(self.is_array.then_some(if nth == 0 { b'[' } else { b',' }));
            key.into_iter().try_fold(row, Row::with_key)?.write_json(out)?;
        }
        if is_missing {
            out.extend_from_slice(b"null");
            self.status = Status::No;
        } else {
            out.extend(self.is_array.then_some(b']'));
        }
        self.out.end_line()
    }

    /// Answers each line of standard input. Answers are not held back while the next line is awaited.
    fn answer_input(&mut self) -> Result<()> {
        let mut input = BufReader::with_capacity(64 << 10, io::stdin().lock());
        let (mut keys, mut answered) = (Vec::new(), 0);
        loop {
            let (mut line, first) = (String::new(), answered + 1);
            let place = |nth: usize| format!("standard input:{}", first + nth);
            let read =
                input.read_line(&mut line).map_err(|error| Error::io(place(keys.len()), &error));
            let has_ended = !matches!(read, Ok(1..));
            if !has_ended {
                let key = line.lines().next().unwrap_or_default();
                let is_first = answered + keys.len() == 0;
                keys.push(
                    key.strip_prefix('\u{feff}').filter(|_| is_first).unwrap_or(key).to_owned(),
                );
            }
            if has_ended || keys.len() == BATCH_KEYS || !input.buffer().contains(&b'\n') {
                self.answer(&keys, |nth, error| error.at(place(nth)))?;
                self.out.flush()?;
                answered += keys.len();
                keys.clear();
            }
            if has_ended {
                return read.map(drop);
            }
        }
    }
}
