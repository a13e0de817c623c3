//! `keyship scan`.

use std::io::{self, IsTerminal};
use std::path::PathBuf;

use clap::Args;
use keyship_artifacts::{Error, Result};
use keyship_reader::Table;

use super::export::{self, Format};
use super::opened::{OpenedTable, either};
use crate::cli::output::say;
use crate::cli::shard_list::ShardList;

const SCAN_EXAMPLES: &str = "\
Examples:
  keyship scan tables/users | head
  keyship scan tables/users --to users.parquet";

/// Print or export every row, in no useful order
#[derive(Args)]
#[command(after_help = SCAN_EXAMPLES)]
pub(crate) struct ScanArgs {
    /// The table's folder or URL
    table: String,

    /// Read this version, not the newest
    #[arg(long, value_name = "N")]
    version: Option<u64>,

    /// Print only these shards, counted from 0: as in 0,2,8-11, or I/N for every Nth from I
    #[arg(long, value_name = "LIST")]
    shards: Option<ShardList>,

    /// What to write [default: by the name of --to, or else jsonl]
    #[arg(long, value_enum)]
    format: Option<Format>,

    /// Write this local file, whole or not at all [default: -, standard output]
    #[arg(long, value_name = "FILE")]
    to: Option<PathBuf>,
}

impl ScanArgs {
    pub(crate) fn run(self) -> Result<()> {
        let to = self.to.as_deref().filter(|path| path.as_os_str() != "-");
        let format = match (self.format, to) {
            (Some(format), _) => format,
            (None, Some(file)) => Format::of_file(file)?,
            (None, None) => Format::Jsonl,
        };
        if !format.is_text() && to.is_none() && io::stdout().is_terminal() {
            return Err(Error::call("that format is not text; pass --to FILE, or use a pipe"));
        }
        let table =
            &OpenedTable::open(Table::options().tag_lines(false), &self.table, self.version)?;
        let shard_count = either!(table, table => table.shard_count());
        self.shards.iter().for_each(|list| list.note_excess(shard_count));
        let is_wanted = |&shard: &u32| self.shards.as_ref().is_none_or(|list| list.contains(shard));
        let shards: Vec<u32> = (0..shard_count).filter(is_wanted).collect();
        if let Some(shard) = shards.iter().find(|&&shard| !table.holds_shard(shard)) {
            return Err(Error::call(format_args!(
                "{}: this replica does not hold shard {shard}; name those that it holds with --shards, or scan the table that it follows",
                self.table
            )));
        }
        if either!(table, table => table.is_keyless()) {
            say(
                "note: the table was built with --keyless, so its rows are printed without their keys",
            );
        }
        export::write(table, &shards, format, to)
    }
}
