//! `keyship compact`.

use clap::Args;
use keyship_artifacts::Result;
use keyship_store::display_location;

use super::build::summarize;
use super::output::{Output, say};
use super::watch::watched;
use crate::options::CompactOptions;

const EXAMPLES: &str = "\
Example:
  keyship compact s3://bucket/prices

The new version has the same rows, and the digest that a full build of them would have.";

const NO_GATES: &str = "Has no effect here: the rows stay the same, so no gate is asked";

/// Fold the overlay that `update --layered` has left into the table's shards
#[derive(Args)]
#[command(after_help = EXAMPLES, mut_arg("force", |arg| arg.help(NO_GATES)))]
pub(super) struct CompactArgs {
    /// Print the version and the time of each stage as JSON
    #[arg(long)]
    json: bool,

    #[command(flatten)]
    options: CompactOptions,
}

impl CompactArgs {
    pub(super) fn run(self) -> Result<()> {
        let report = watched(|monitor| crate::compact(&self.options, monitor))?;
        let location = self.options.table.unwrap_or_default();
        if report.published {
            summarize(&location, &report);
        } else {
            let (location, version) = (display_location(&location), report.table.version);
            say(format_args!(
                "{location} is unchanged: version {version} has no overlay, so nothing was published"
            ));
        }
        if self.json { Output::default().json(&report) } else { Ok(()) }
    }
}
