//! `keyship rollback`, and `keyship release`, which lifts its hold.

use clap::Args;
use keyship_artifacts::Result;

use super::output::print_report;
use crate::publish::{self, Location, RollbackOptions};

/// Go back to the rows of an earlier version
///
/// This publishes a new version that shares the old one's files, so nothing is copied and
/// consumers follow it as they follow a build. The next build or update goes on top of it,
/// unless you pass --hold.
#[derive(Args)]
#[command(after_help = "Examples:
  keyship rollback users                 back to the version before
  keyship rollback users 41 --hold       back to 41, and stay there until `keyship release users`")]
pub(super) struct RollbackArgs {
    /// The table's folder or URL
    table: String,
    /// The version to go back to [default: the last one with another digest]
    #[arg(id = "target", value_name = "VERSION")]
    version: Option<u64>,
    /// Refuse builds and updates (exit status 3) until `keyship release`
    #[arg(long)]
    hold: bool,
    /// Print the result as JSON
    #[arg(long)]
    json: bool,
}

impl RollbackArgs {
    pub(super) fn run(self) -> Result<()> {
        let table = Location::open(&self.table)?;
        let options = RollbackOptions { version: self.version, hold: self.hold };
        let report = publish::rollback(&table, &options)?;
        print_report(self.json, &report, || {
            let (version, rows_of) = (report.version, report.rows_of);
            let what = match report.published {
                true => format!("published version {version}, with the rows of version {rows_of}"),
                false => format!("nothing to do: version {version} has those rows already"),
            };
            match report.held {
                true => format!("{table}: {what}; held until `keyship release {table}`"),
                false => format!("{table}: {what}"),
            }
        })
    }
}

/// Lift the hold that `rollback --hold` put on a table
///
/// This publishes a version with the same rows, after which builds and updates work again.
#[derive(Args)]
pub(super) struct ReleaseArgs {
    /// The table's folder or URL
    table: String,
    /// Print the result as JSON
    #[arg(long)]
    json: bool,
}

impl ReleaseArgs {
    pub(super) fn run(self) -> Result<()> {
        let table = Location::open(&self.table)?;
        let report = publish::release(&table)?;
        print_report(self.json, &report, || match report.published {
            true => format!("{table}: released as version {}, with the same rows", report.version),
            false => format!("{table}: nothing to do: the table is not held"),
        })
    }
}
