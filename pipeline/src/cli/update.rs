//! `keyship update`.

use std::path::PathBuf;

use clap::Args;
use keyship_artifacts::{Error, Result};

use super::build::summarize;
use super::output::Output;
use super::watch::watched;
use crate::Report;
use crate::options::UpdateOptions;

const EXAMPLES: &str = "\
Examples:
  keyship update tables/users new-users.csv
  keyship update s3://bucket/prices changes.parquet --op-column op --sequence lsn
  keyship update tables/users incoming/ --op-column op --follow --layered

A row that sets its key has every column of the table, in the table's types; a delete needs only
the key. In a list table, the rows that one update sets for a key replace all of its old rows.";

/// Apply upserts and deletes to a table, and publish the result as a new version
#[derive(Args)]
#[command(after_help = EXAMPLES)]
pub(super) struct UpdateArgs {
    /// Keep running, and publish a version for each batch of new files in CHANGES
    #[arg(long)]
    follow: bool,

    /// A TOML file with any of these options by their names, `table` and `changes`; flags win
    #[arg(long, value_name = "FILE")]
    config: Option<PathBuf>,

    /// Print each version and the time of each stage as JSON, one object a line
    #[arg(long)]
    json: bool,

    #[command(flatten)]
    options: UpdateOptions,
}

impl UpdateArgs {
    pub(super) fn run(self) -> Result<()> {
        for (flag, time) in [("interval", self.options.interval), ("grace", self.options.grace)] {
            if time.is_some() && !self.follow {
                let problem = format!("--{flag} is only for --follow; add that, or leave it out");
                return Err(Error::call(problem));
            }
        }
        let print = |report: Report| {
            summarize(self.options.table.as_deref().unwrap_or_default(), &report);
            if self.json { Output::default().json(&report) } else { Ok(()) }
        };
        if self.follow {
            return watched(|monitor| crate::follow(&self.options, monitor, print));
        }
        print(watched(|monitor| crate::update(&self.options, monitor))?)
    }
}
