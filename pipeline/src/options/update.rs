//! What a user can ask of an update.

use std::time::Duration;

use clap::Args;

use super::{InputOptions, RunOptions, parse_time};

/// A form in which a tool wraps its changes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
#[non_exhaustive]
pub enum ChangeFormat {
    /// Debezium's JSON events, with or without their schema
    Debezium,
}

/// The options of [`update`](crate::update) and [`follow`](crate::follow). Each field is the flag
/// of the same name, but for `change_format`, which is `--changes`.
#[derive(Args, Clone, Debug, Default)]
#[non_exhaustive]
pub struct UpdateOptions {
    /// The table's folder or URL
    #[arg(value_name = "TABLE")]
    pub table: Option<String>,

    /// Files, folders, globs or URLs of changes, in any format that build reads; - is standard input
    #[arg(value_name = "CHANGES")]
    pub changes: Vec<String>,

    /// The column that says what a row does: delete or d removes its key; upsert, insert, update,
    /// u, i, c or r sets it; Delta's change types work too [default: every row sets]
    #[arg(long, value_name = "COL")]
    pub op_column: Option<String>,

    /// The changes are events in this form, which say themselves what they do
    ///
    /// --sequence may then name a field of the event, such as source.lsn. In a config file this
    /// flag is change_format, since changes is the files.
    #[arg(long = "changes", value_name = "FORMAT", ignore_case = true)]
    pub change_format: Option<ChangeFormat>,

    /// A column of integers or timestamps. Among a key's changes the highest wins [default: the
    /// last, with files in the order of their names]
    #[arg(long, value_name = "COL")]
    pub sequence: Option<String>,

    /// Apply a change whose --sequence is lower than one that the table has had, even though it
    /// may replace a newer row
    #[arg(long)]
    pub allow_late: bool,

    /// Pass over columns that the table does not have
    #[arg(long)]
    pub ignore_extra_columns: bool,

    /// Put the changes in a small overlay and leave the shards as they are, so that an update
    /// costs what changed. It needs format 2, which older releases refuse
    ///
    /// The overlay is folded into the shards whenever that is cheaper, and by `keyship compact`.
    #[arg(long)]
    pub layered: bool,

    /// With --follow, how often to look for files. One is taken once it has not changed for as long
    /// [default: 1s]
    #[arg(long, value_name = "TIME", value_parser = parse_time)]
    pub interval: Option<Duration>,

    /// With --follow, collect each version that this follower published, once it has been replaced
    /// for so long [default: never; with --layered 10m, or sooner if they take twice the table's size]
    #[arg(long, value_name = "TIME", value_parser = parse_time)]
    pub grace: Option<Duration>,

    /// How the changes are read.
    #[command(flatten, next_help_heading = "Input")]
    pub reading: InputOptions,

    /// How the job runs.
    #[command(flatten, next_help_heading = "Running")]
    pub run: RunOptions,
}

/// The options of [`compact`](crate::compact).
#[derive(Args, Clone, Debug, Default)]
#[non_exhaustive]
pub struct CompactOptions {
    /// The table's folder or URL
    #[arg(value_name = "TABLE")]
    pub table: Option<String>,

    /// How the job runs.
    #[command(flatten, next_help_heading = "Running")]
    pub run: RunOptions,
}
