//! `keyship scan`.

use clap::Args;
use keyship_artifacts::{Error, Result};
use keyship_reader::internal::Access;

use super::printer::Printer;
use super::source::Source;
use crate::cli::output::{Output, say};
use crate::cli::shard_list::ShardList;

/// Print every row, one JSON object a line, in no useful order
#[derive(Args)]
#[command(after_help = "Example:\n  keyship scan tables/users | head")]
pub(crate) struct ScanArgs {
    /// The table's folder or URL
    table: String,

    /// Read this version, not the newest
    #[arg(long, value_name = "N")]
    version: Option<u64>,

    /// Print only these shards, counted from 0: as in 0,2,8-11, or I/N for every Nth from I
    #[arg(long, value_name = "LIST")]
    shards: Option<ShardList>,
}

impl ScanArgs {
    pub(crate) fn run(self) -> Result<()> {
        let source = Source::open(Access::Sequential, &self.table, self.version)?;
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
        let (mut printer, mut out) = (Printer::new(source.columns()), Output::default());
        for shard in shards {
            source.print_shard(shard, &mut printer, &mut out)?;
        }
        out.flush()
    }
}
