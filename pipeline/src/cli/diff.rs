//! `keyship diff`.

use clap::Args;
use keyship_artifacts::{Result, Version};
use keyship_store::Store;

use super::Status;
use super::output::Output;
use crate::inspect::diff;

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
}

impl DiffArgs {
    pub(super) fn run(self) -> Result<Status> {
        let (store, versions) = (Store::open(&self.table)?, [self.from, self.to].map(Version));
        let (mut out, mut status) = (Output::default(), Status::Done);
        diff(&store, versions, &std::env::temp_dir(), |line| {
            status = Status::No;
            out.pending.extend_from_slice(line);
            out.end_line()
        })?;
        out.flush().map(|()| status)
    }
}
