//! `keyship verify`.

use clap::Args;
use keyship_artifacts::Result;

use super::output::{Output, counted, say};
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
}

impl VerifyArgs {
    pub(super) fn run(self) -> Result<()> {
        let table = Location::open(&self.table)?;
        let report = crate::verify(&table, |damage| say(damage))?;
        let (versions, size) = (counted(report.versions, "version"), Size(report.bytes));
        let mut out = Output::default();
        out.line(format_args!("ok: {table}: {versions}, {size}"))?;
        out.flush()
    }
}
