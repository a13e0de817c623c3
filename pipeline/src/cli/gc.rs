//! `keyship gc`.

use std::time::Duration;

use clap::Args;
use keyship_artifacts::Result;

use super::output::print_report;
use crate::options::Size;
use crate::publish::{self, GcOptions, GcReport, Location};

/// Delete the files of old versions, and what failed builds left behind
///
/// A version stays if it is among the newest --keep, or was replaced less than --grace ago. It is
/// safe to run beside builds and readers. A collected version cannot be read or rolled back to.
#[derive(Args)]
#[command(after_help = "Examples:
  keyship gc users --dry-run             see what would go
  keyship gc users --keep 1 --grace 0s   keep nothing but the newest version")]
pub(super) struct GcArgs {
    /// The table's folder or URL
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
    pub(super) fn run(self) -> Result<()> {
        let table = Location::open(&self.table)?;
        let options = GcOptions { keep: self.keep, grace: self.grace, dry_run: self.dry_run };
        let report = publish::gc(&table, &options)?;
        print_report(self.json, &report, || format!("{table}: {}", self.describe(&report)))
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
        if !report.versions_in_grace.is_empty() {
            text += &format!("; kept {} for --grace", name_versions(&report.versions_in_grace));
        }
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
