//! `keyship verify`.

use clap::Args;
use keyship_artifacts::Result;

use super::output::{counted, print_report, say};
use crate::options::Size;
use crate::publish::Location;

/// Check every file of every kept version, and report all damage
#[derive(Args)]
#[command(
    after_help = "Mend a table with `keyship build --repair`, and a replica with `keyship sync`."
)]
pub(super) struct VerifyArgs {
    /// The table's folder or URL
    table: String,

    /// If nothing is damaged, print what was checked as JSON: {versions, bytes}
    #[arg(long)]
    json: bool,
}

impl VerifyArgs {
    pub(super) fn run(self) -> Result<()> {
        let table = Location::open(&self.table)?;
        let report = crate::verify(&table, |damage| say(damage))?;
        let (versions, size) = (counted(report.versions, "version"), Size(report.bytes));
        print_report(self.json, &report, || format!("ok: {table}: {versions}, {size}"))
    }
}
