//! `keyship get` and `keyship scan`.

mod source;

use std::io::{self, BufRead, BufReader};

use clap::Args;
use keyship_artifacts::{Error, Result};
use keyship_reader::{ColumnHandle, Row, Table};

use self::source::{Printer, Source};
use super::Status;
use super::output::{Output, say};
use super::sync::ShardList;
use crate::inspect::print::{parse_cell, parse_key};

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

    /// Print only these shards, counted from 0: as in 0,2,8-11, or I/N for every Nth from I
    #[arg(long, value_name = "LIST")]
    shards: Option<ShardList>,
}

/// Answers the keys of one `get`.
struct Answers<'s> {
    source: &'s Source,
    by: Option<ColumnHandle>,
    is_array: bool,
    printer: Printer<'s>,
    out: Output,
    status: Status,
}

impl GetArgs {
    pub(super) fn run(self) -> Result<Status> {
        let source = &Source::open(Table::options().huge_pages(false), &self.table, self.version)?;
        let plan = &source.scheme().plan;
        // The key is the one column that needs no index to be looked up by.
        let is_key = |name: &str| plan.key_columns().map(|column| column.name.as_str()).eq([name]);
        let by = self.by.as_deref().filter(|name| !is_key(name));
        let mut answers = Answers {
            source,
            by: by.map(|name| source.column(name)).transpose()?,
            is_array: self.by.is_some() || plan.list,
            printer: Printer::new(source),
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
            None => parse_key(&scheme.plan.columns, &scheme.plan.key, &scheme.shape, text),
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

impl ScanArgs {
    pub(super) fn run(self) -> Result<()> {
        let source = Source::open(Table::options().sequential(), &self.table, self.version)?;
        let plan = &source.scheme().plan;
        self.shards.iter().for_each(|list| list.note_excess(plan.shard_count));
        let is_wanted = |&shard: &u32| self.shards.as_ref().is_none_or(|list| list.contains(shard));
        let shards: Vec<u32> = (0..plan.shard_count).filter(is_wanted).collect();
        if let Some(shard) = shards.iter().find(|&&shard| !source.holds_shard(shard)) {
            return Err(Error::call(format_args!(
                "{}: this replica does not hold shard {shard}; name those that it holds with --shards, or scan the table that it follows",
                self.table
            )));
        }
        if plan.keyless.is_some() {
            say(
                "note: the table was built with --keyless, so its rows are printed without their keys",
            );
        }
        let (mut printer, mut out) = (Printer::new(&source), Output::default());
        for shard in shards {
            source.print_shard(shard, &mut printer, &mut out)?;
        }
        out.flush()
    }
}
