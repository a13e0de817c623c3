//! `keyship versions`.

use clap::Args;
use keyship_artifacts::{Error, ErrorKind, Result};

use super::output::{count, print_report};
use crate::options::Size;
use crate::publish::{self, Location, VersionInfo, VersionState};

/// List a table's versions, oldest first
///
/// Every build, update, rollback and release adds a version. Two versions with the same digest
/// have the same rows.
#[derive(Args)]
#[command(after_help = "Examples:
  keyship versions users
  keyship versions s3://bucket/tables/users --all --json")]
pub(super) struct VersionsArgs {
    /// The table's folder or URL
    table: String,
    /// Also list the versions that gc has collected
    #[arg(long)]
    all: bool,
    /// Print a JSON array of {version, digest, created, ...}
    #[arg(long)]
    json: bool,
}

impl VersionsArgs {
    pub(super) fn run(self) -> Result<()> {
        let table = Location::open(&self.table)?;
        let list = if self.all { publish::versions } else { publish::uncollected_versions };
        let mut versions = list(&table)?;
        print_report(self.json, &versions, || {
            let header =
                ["version", "created", "rows", "size", "digest", "reason"].map(String::from);
            let lines = [header].into_iter().chain(versions.iter().map(version_cells));
            let lines = lines.map(|[version, created, rows, size, digest, reason]| {
                format!(
                    "{version:>7}  {created:<24}  {rows:>14}  {size:>11}  {digest:<32}  {reason}"
                )
            });
            lines.collect::<Vec<_>>().join("\n")
        })?;
        // Older damage is only marked: a log entry is never replaced, so that would fail for ever.
        match versions.pop().filter(|newest| newest.state == VersionState::Damaged) {
            Some(VersionInfo { version, .. }) => Err(Error::new(
                ErrorKind::FetchAgain,
                format_args!(
                    "{table}: version {version}, the newest, is damaged; see `keyship verify`, then roll back or build with --repair"
                ),
            )),
            None => Ok(()),
        }
    }
}

fn version_cells(info: &VersionInfo) -> [String; 6] {
    let mut notes = Vec::from_iter(match info.rollback_to {
        Some(version) => Some(format!("rollback to {version}")),
        None => info.reason.clone(),
    });
    notes.extend(info.held.then(|| "held".to_owned()));
    notes.extend((info.state == VersionState::Collected).then(|| "collected".to_owned()));
    notes.extend((info.state == VersionState::Damaged).then(|| "damaged".to_owned()));
    let cell = |text: Option<String>| text.unwrap_or_else(|| "-".to_owned());
    [
        info.version.to_string(),
        cell(info.created.clone()),
        cell(info.rows.map(count)),
        cell(info.bytes.map(|bytes| Size(bytes).to_string())),
        cell(info.digest.clone()),
        notes.join(", "),
    ]
}
