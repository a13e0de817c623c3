//! `keyship get`.

use std::io::{self, BufRead, BufReader};

use clap::Args;
use keyship_artifacts::{Error, Result};
use keyship_reader::internal::Access;
use keyship_reader::{ColumnHandle, Row};

use super::keys::{parse_cell, parse_key};
use super::printer::Printer;
use super::source::Source;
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
    source: &'s Source,
    by: Option<ColumnHandle>,
    is_array: bool,
    printer: Printer,
    out: Output,
    status: Status,
}

impl GetArgs {
    pub(crate) fn run(self) -> Result<Status> {
        let source = &Source::open(Access::Paged, &self.table, self.version)?;
        let plan = &source.scheme().plan;
        // The key is the one column that needs no index to be looked up by.
        let is_key = |name: &str| plan.key_columns().map(|column| column.name.as_str()).eq([name]);
        let by = self.by.as_deref().filter(|name| !is_key(name));
        let mut answers = Answers {
            source,
            by: by.map(|name| source.column(name)).transpose()?,
            is_array: self.by.is_some() || plan.list,
            printer: Printer::new(source.columns()),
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
        let (source, scheme) = (self.source, self.source.scheme());
        let parse = |text: &String| match &self.by {
            Some(column) => parse_cell(&source.columns()[column.position()], text),
            None => parse_key(scheme, text),
        };
        let keys: Vec<_> = texts.iter().map(parse).collect();
        let possible = keys.iter().map_while(|key| key.as_ref().ok()).filter_map(Option::as_deref);
        let mut found = source.look_up(self.by.clone(), possible.collect(), &mut self.printer);
        for (nth, key) in keys.iter().enumerate() {
            let answered = key.as_ref().map_err(Error::clone).and_then(|key| {
                let rows = key.as_ref().and_then(|_| found.next()).unwrap_or(Ok(Vec::new()))?;
                self.print(&rows, key.as_deref().filter(|_| self.by.is_none()))
            });
            answered.map_err(|error| place(nth, error))?;
        }
        Ok(())
    }

    fn print(&mut self, rows: &[Row<'_>], key: Option<&[u8]>) -> Result<()> {
        let out = &mut self.out.pending;
        for (nth, row) in rows.iter().enumerate() {
            out.extend(self.is_array.then_some(if nth == 0 { b'[' } else { b',' }));
            self.printer.write(out, row, key)?;
        }
        if rows.is_empty() {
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
