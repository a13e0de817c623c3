//! Opens the files of changes against a table's columns, and stamps each of their rows.

use std::borrow::Cow;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use keyship_artifacts::manifest::Manifest;
use keyship_artifacts::schema::{Column, DataType, TimeUnit};
use keyship_artifacts::text::{describe_value, parse, quoted};
use keyship_artifacts::value::Value;
use keyship_artifacts::{Error, Result};
use keyship_store::Published;

use super::change::ChangeStamp;
use crate::Monitor;
use crate::build::encode::Encoder;
use crate::dataflow::{HostContext, Outbox};
use crate::options::UpdateOptions;
use crate::source_version::SourceVersion;
use keyship_input::{
    BatchStream, Block, CHANGE_TYPE, COMMIT_VERSION, Changes, DebeziumColumns, Input, ListedFile,
    Wanted, refuse_unavailable,
};

const PREIMAGE: &str = "update_preimage";
const DELETES: [&str; 3] = ["delete", "d", PREIMAGE];
const UPSERTS: [&str; 8] = ["upsert", "insert", "update", "u", "i", "c", "r", "update_postimage"];

/// What a row of changes does.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Operation {
    Set,
    Delete,
    /// It loses to any other change with its sequence, wherever that is in the input.
    DeleteUnlessSet,
}

/// Where changes come from.
pub(super) enum ChangeSource {
    /// The files that the options name, or only these of them.
    Files(Option<Vec<ListedFile>>),
    Stream(BatchStream),
}

/// Files of changes. Their first columns are the table's.
pub(super) struct ChangeFiles {
    pub(super) input: Input,
    /// If they are a Delta table's change feed: the version that it leads to.
    pub(super) feed: Option<SourceVersion>,
    table_columns: usize,
    op: Option<usize>,
    sequence: Option<usize>,
    /// Whether those two are a Delta feed's, exported or not. A commit's rows have no order.
    has_delta_markers: bool,
    has_noted_absence: AtomicBool,
}

impl ChangeFiles {
    /// Opens the changes, which every host must find alike.
    pub(super) fn open(
        source: ChangeSource,
        options: &UpdateOptions,
        base: &Published,
        host: &HostContext,
    ) -> Result<Self> {
        let (table, taken) = (&base.manifest, SourceVersion::of(&base.entry));
        let (mut reading, mut op_column) = (options.reading.clone(), options.op_column.clone());
        if options.change_format.is_some() {
            reading.debezium = Some(DebeziumColumns { sequence: options.sequence.clone() });
            op_column = Some(DebeziumColumns::OP.into());
        }
        let markers = op_column.iter().chain(&options.sequence).cloned().collect();
        let only = if let ChangeSource::Files(only) = &source { only.clone() } else { None };
        let wanted = Wanted {
            key: table.plan.key_columns().map(|column| column.name.clone()).collect(),
            values: None,
            types: table.visible_columns(),
            changes: Some(Changes {
                markers,
                ignore_extra: options.ignore_extra_columns,
                only,
                since: taken.as_ref().map(|taken| taken.delta.clone()),
                took_some_columns: taken.as_ref().is_some_and(|taken| taken.some_columns),
            }),
        };
        let input = match source {
            ChangeSource::Files(_) => host.open_files(&options.changes, &reading, &wanted)?,
            ChangeSource::Stream(stream) => host.open_stream(stream, &reading, &wanted)?,
        };
        input.notes().iter().for_each(|note| host.monitor.note(note));
        let feed = input.delta_version().zip(taken).map(|(now, taken)| taken.moved_to(now));
        if let Some(feed) = feed.as_ref().filter(|feed| feed.drops_duplicates || table.plan.list) {
            return Err(Error::call(format_args!(
                "{}: its change feed cannot be applied to a table that lists or drops duplicates, since it has only the rows of a key that changed; run `keyship build` on it each time",
                feed.delta.location
            )));
        }
        let delta_markers = [Some(CHANGE_TYPE), Some(COMMIT_VERSION)];
        let names = match feed {
            Some(_) => delta_markers,
            None => [op_column.as_deref(), options.sequence.as_deref()],
        };
        let [op, sequence] =
            names.map(|name| input.columns().iter().position(|column| Some(&*column.name) == name));
        Ok(Self {
            feed,
            table_columns: wanted.types.len(),
            op,
            sequence,
            has_delta_markers: names == delta_markers,
            has_noted_absence: AtomicBool::new(false),
            input,
        })
    }

    /// Whether they were opened for a table with the columns and the key of this one.
    pub(super) fn fit(&self, table: &Manifest) -> bool {
        self.input.columns()[..self.table_columns] == table.visible_columns()
            && self.input.key() == table.plan.key
    }

    fn operation(&self, block: &Block, row: usize) -> Result<Operation> {
        let Some(op) = self.op else { return Ok(Operation::Set) };
        let column = &self.input.columns()[op];
        let text = text_of(column, block.cell(row, op))?;
        let is_among = |words: &[&str]| words.iter().any(|word| word.eq_ignore_ascii_case(&text));
        if is_among(&UPSERTS) {
            return Ok(Operation::Set);
        }
        if is_among(&DELETES) {
            let yields = self.has_delta_markers || is_among(&[PREIMAGE]);
            return Ok(if yields { Operation::DeleteUnlessSet } else { Operation::Delete });
        }
        Err(Error::input(format_args!(
            "column {}: {} is not an operation; write one of {}, {}",
            quoted(&column.name),
            quoted(&text),
            DELETES.join(", "),
            UPSERTS.join(", ")
        )))
    }

    /// Refuses an upsert from a file that lacks a column, except where that is how nulls are written.
    fn check_whole(&self, block: &Block, row: usize, monitor: &Monitor) -> Result<()> {
        let Some((column, is_json)) = self.input.absent_column(block.origin(row)) else {
            return Ok(());
        };
        let name = quoted(&column.name);
        if !is_json {
            return Err(Error::input(format_args!(
                "the file has no column {name}, but this row sets its key, which takes every column of the table; add the column, or mark deletes with --op-column"
            )));
        }
        if !self.has_noted_absence.swap(true, Relaxed) {
            monitor.note(format!(
                "no change has the column {name}, so it is null in the rows that are set"
            ));
        }
        Ok(())
    }
}

/// One worker's reading of the changes.
pub(super) struct ChangeSender<'a> {
    pub(super) files: &'a ChangeFiles,
    pub(super) encoder: Encoder<'a>,
    pub(super) monitor: &'a Monitor,
    /// The lowest sequence that is not late.
    pub(super) floor: Option<i128>,
    /// The highest sequence so far.
    pub(super) highest: Option<i128>,
}

impl ChangeSender<'_> {
    pub(super) fn send(&mut self, block: &Block, outbox: &mut Outbox<'_>) -> Result<()> {
        if block.rows() == 0 {
            return outbox.flush();
        }
        // A block's rows are of one file.
        let mut is_whole = false;
        for row in 0..block.rows() {
            let origin = block.origin(row);
            let mut stamp = || {
                let operation = self.files.operation(block, row)?;
                let is_delete = operation != Operation::Set;
                if !is_delete && !std::mem::replace(&mut is_whole, true) {
                    self.files.check_whole(block, row, self.monitor)?;
                }
                // A change feed must leave the table equal to its source, whatever that holds.
                if !is_delete && self.files.feed.is_none() {
                    refuse_unavailable(
                        &self.files.input.columns()[..self.files.table_columns],
                        block,
                        row,
                    )?;
                }
                Ok(ChangeStamp {
                    sequence: self.sequence(block, row)?,
                    origin: if operation == Operation::DeleteUnlessSet { 0 } else { origin.0 + 1 },
                    is_delete,
                })
            };
            let stamp =
                stamp().map_err(|error: Error| error.at(self.files.input.describe(origin)))?;
            let (order, prefix) = (stamp.order(), stamp.prefix());
            self.encoder.send_row(block, row, order, &prefix, !stamp.is_delete, outbox)?;
        }
        Ok(())
    }

    fn sequence(&mut self, block: &Block, row: usize) -> Result<i128> {
        let Some(position) = self.files.sequence else { return Ok(0) };
        let column = &self.files.input.columns()[position];
        let text = text_of(column, block.cell(row, position))?;
        let problem = match (parse_sequence(&text), self.floor) {
            (None, _) => "is not a sequence; give every change an integer or a timestamp".into(),
            // A feed's place is the source's version, which a rollback takes back.
            (Some(commit), _) if self.files.feed.is_some() => return Ok(commit),
            (Some(sequence), Some(floor)) if sequence < floor => format!(
                "is lower than {}, which the table has had already, so the change may be older than its row; leave it out, or pass --allow-late",
                describe_sequence(floor, &text)
            ),
            (Some(sequence), _) => {
                self.highest = self.highest.max(Some(sequence));
                return Ok(sequence);
            }
        };
        let (name, text) = (quoted(&column.name), quoted(&text));
        Err(Error::input(format_args!("column {name}: {text} {problem}")))
    }
}

/// A cell as it is printed, without quotes; nothing for a null.
fn text_of<'a>(column: &'a Column, cell: Option<&'a [u8]>) -> Result<Cow<'a, str>> {
    Ok(match Value::decode(&column.data_type, cell)? {
        Value::Null => "".into(),
        Value::Text(text) => text.trim().into(),
        other => describe_value(other).trim_matches('"').to_owned().into(),
    })
}

/// An integer, or a timestamp in nanoseconds. Every format's values pass through text, so that
/// files of several formats and units agree.
fn parse_sequence(text: &str) -> Option<i128> {
    text.parse().ok().or_else(|| {
        [None, Some("UTC".to_owned())].into_iter().find_map(|zone| {
            let (data_type, mut cell) =
                (DataType::Timestamp { unit: TimeUnit::Nanosecond, zone }, Vec::new());
            parse(&data_type, text, &mut cell).ok()?;
            Some(i64::from_le_bytes(cell.try_into().ok()?).into())
        })
    })
}

/// `sequence` in the form of `like`: as an integer, or as a timestamp.
fn describe_sequence(sequence: i128, like: &str) -> String {
    match (like.parse::<i128>(), i64::try_from(sequence)) {
        (Err(_), Ok(time)) => describe_value(Value::Timestamp(time, TimeUnit::Nanosecond, None)),
        _ => sequence.to_string(),
    }
}
