//! The commands that look after a table: `versions`, `rollback`, `release` and `gc`.

use std::time::Duration;

use clap::Args;
use keyship_artifacts::Result;
use serde::Serialize;

use super::output::{Output, count};
use crate::options::Size;
use crate::publish::{
    self, GcOptions, GcReport, Location, RollbackOptions, VersionInfo, VersionState,
};

/// List a table's versions, oldest first
///
/// Every build, update, rollback and release adds a version. Two versions with the same digest
/// have the same rows.
#[derive(Args, Debug)]
#[command(after_help = "Examples:
  keyship versions users
  keyship versions s3://bucket/tables/users --all --json")]
pub(crate) struct VersionsArgs {
    /// The table: a directory or a URL
    table: String,
    /// Also list the versions that gc has collected
    #[arg(long)]
    all: bool,
    /// Print a JSON array of {version, digest, created, ...}
    #[arg(long)]
    json: bool,
}

impl VersionsArgs {
    pub(crate) fn run(self) -> Result<()> {
        let mut versions = publish::versions(&Location::open(&self.table)?)?;
        let newest = versions.last().map(|info| info.version);
        versions.retain(|info| {
            self.all || info.state != VersionState::Collected || Some(info.version) == newest
        });
        print(self.json, &versions, || {
            let header =
                ["version", "created", "rows", "size", "digest", "reason"].map(String::from);
            let lines = [header].into_iter().chain(versions.iter().map(version_cells));
            let lines = lines.map(|[version, created, rows, size, digest, reason]| {
                format!(
                    "{version:>7}  {created:<24}  {rows:>14}  {size:>11}  {digest:<32}  {reason}"
                )
            });
            lines.collect::<Vec<_>>().join("\n")
        })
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

/// Go back to the rows of an earlier version
///
/// This publishes a new version that shares the old one's files, so nothing is copied and
/// consumers follow it as they follow a build. The next build replaces it again, unless you pass
/// --hold.
#[derive(Args, Debug)]
#[command(after_help = "Examples:
  keyship rollback users                 back to the version before
  keyship rollback users 41 --hold       back to 41, and stay there until `keyship release users`")]
pub(crate) struct RollbackArgs {
    /// The table: a directory or a URL
    table: String,
    /// The version to go back to [default: the last one with other rows]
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
    pub(crate) fn run(self) -> Result<()> {
        let table = Location::open(&self.table)?;
        let options = RollbackOptions { version: self.version, hold: self.hold };
        let report = publish::rollback(&table, &options)?;
        print(self.json, &report, || {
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
#[derive(Args, Debug)]
pub(crate) struct ReleaseArgs {
    /// The table: a directory or a URL
    table: String,
    /// Print the result as JSON
    #[arg(long)]
    json: bool,
}

impl ReleaseArgs {
    pub(crate) fn run(self) -> Result<()> {
        let table = Location::open(&self.table)?;
        let report = publish::release(&table)?;
        print(self.json, &report, || match report.published {
            true => format!("{table}: released as version {}, with the same rows", report.version),
            false => format!("{table}: nothing to do: the table is not held"),
        })
    }
}

/// Delete the files of old versions, and what failed builds left behind
///
/// A version stays if it is among the newest --keep, or was replaced less than --grace ago. It is
/// safe to run beside builds and readers. A collected version cannot be read or rolled back to.
#[derive(Args, Debug)]
#[command(after_help = "Examples:
  keyship gc users --dry-run             see what would go
  keyship gc users --keep 1 --grace 0s   keep nothing but the newest version")]
pub(crate) struct GcArgs {
    /// The table: a directory or a URL
    table: String,
    /// How many of the newest versions stay, whatever their age
    #[arg(long, value_name = "N", default_value_t = GcOptions::default().keep)]
    keep: u64,
    /// How long a version stays after it was replaced, as in 90m, 24h or 7d; allow for the
    /// slowest consumer's download
    #[arg(long, value_name = "TIME", default_value = "24h", value_parser = humantime::parse_duration)]
    grace: Duration,
    /// Say what would be deleted, and change nothing
    #[arg(long)]
    dry_run: bool,
    /// Print the result as JSON
    #[arg(long)]
    json: bool,
}

impl GcArgs {
    pub(crate) fn run(self) -> Result<()> {
        let table = Location::open(&self.table)?;
        let options = GcOptions { keep: self.keep, grace: self.grace, dry_run: self.dry_run };
        let report = publish::gc(&table, &options)?;
        print(self.json, &report, || format!("{table}: {}", self.describe(&report)))
    }

    fn describe(&self, report: &GcReport) -> String {
        let mut parts = Vec::new();
        if !report.versions_collected.is_empty() {
            parts.push(name_versions(&report.versions_collected));
        }
        for (count, one, many) in [
            (report.shards_deleted, "shard", "shards"),
            (report.patches_deleted, "patch", "patches"),
            (report.dead_writers_cleared, "dead writer's lease", "dead writers' leases"),
        ] {
            parts.extend(
                (count > 0).then(|| format!("{count} {}", if count == 1 { one } else { many })),
            );
        }
        let verb = if self.dry_run { "would delete" } else { "deleted" };
        let mut text = match report.bytes_deleted {
            0 if parts.is_empty() => {
                let grace = humantime::format_duration(self.grace);
                format!("nothing to delete with --keep {} and --grace {grace}", self.keep)
            }
            bytes if parts.is_empty() => format!("{verb} {}", Size(bytes)),
            bytes => format!("{verb} {}: {}", Size(bytes), parts.join(", ")),
        };
        if !report.versions_in_use.is_empty() {
            let versions = name_versions(&report.versions_in_use);
            text += &format!("; kept {versions}, in use by a reader or a writer");
        }
        text
    }
}

/// As in "version 4" or "versions 1-3, 7".
fn name_versions(versions: &[u64]) -> String {
    let runs = versions.chunk_by(|a, b| a + 1 == *b).map(|run| match run {
        [first, .., last] => format!("{first}-{last}"),
        _ => run[0].to_string(),
    });
    let plural = if versions.len() == 1 { "" } else { "s" };
    format!("version{plural} {}", runs.collect::<Vec<_>>().join(", "))
}

fn print(json: bool, report: &impl Serialize, in_words: impl FnOnce() -> String) -> Result<()> {
    let mut out = Output::default();
    if json {
        return out.json(report);
    }
    in_words().lines().try_for_each(|line| out.line(line))?;
    out.flush()
}
