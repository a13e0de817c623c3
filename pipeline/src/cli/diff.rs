//! `keyship diff`.

use clap::Args;
use keyship_artifacts::Result;

use super::Status;
use super::output::Output;
use crate::inspect::{DiffReport, diff};
use crate::publish::Location;

const EXAMPLES: &str = "\
Example:
  keyship diff tables/users 41 42

Prints one {\"before\":..,\"after\":..} a line for each key that differs, in no useful order. Each
side is what `get` prints for that key, so null if it is absent. Exits with 1 if any key differs.";

/// Print the rows that were added, removed or changed between two versions
#[derive(Args)]
#[command(after_help = EXAMPLES)]
pub(super) struct DiffArgs {
    /// The table's folder or URL
    table: String,

    /// The version that is "before"
    from: u64,

    /// The version that is "after"
    to: u64,

    /// Print only how many keys differ, as {added, removed, changed}
    #[arg(long)]
    json: bool,
}

impl DiffArgs {
    pub(super) fn run(self) -> Result<Status> {
        let mut out = Output::default();
        let report = diff(&Location::open(&self.table)?, self.from, self.to, |difference| {
            if self.json {
                return Ok(());
            }
            out.pending.extend_from_slice(difference.to_string().as_bytes());
            out.end_line()
        })?;
        if self.json { out.json(&report) } else { out.flush() }?;
        Ok(if report == DiffReport::default() { Status::Done } else { Status::No })
    }
}
