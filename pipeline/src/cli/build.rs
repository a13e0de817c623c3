//! `keyship build`.

use std::path::PathBuf;

use clap::Args;
use keyship_artifacts::Result;
use keyship_artifacts::text::describe_value;
use keyship_reader::{Table, Value};
use keyship_store::{display_location, is_url};

use super::output::{Output, counted, say, shell_word};
use super::watch::watched;
use crate::Report;
use crate::options::{BuildOptions, Size};

const EXAMPLES: &str = "\
Examples:
  keyship build users.parquet --key id --to tables/users
  keyship build 'prices/*.csv' --key shop,sku --type price=float64 --to s3://bucket/prices
  keyship build files.tsv --columns path,package --key path --on-duplicate last --to files
  keyship build --config nightly.toml

CSV and TSV columns are text unless --type or --infer-types says otherwise. Nothing is published
unless the whole build succeeds, and an input that has not changed publishes nothing.";

/// Build a new version of a table from files, and publish it
#[derive(Args)]
#[command(after_help = EXAMPLES)]
pub(super) struct BuildArgs {
    /// A TOML file with any of these options by their names, and `input`; flags win
    #[arg(long, value_name = "FILE")]
    config: Option<PathBuf>,

    /// Print the version and the time of each stage as JSON
    #[arg(long)]
    json: bool,

    #[command(flatten)]
    options: BuildOptions,
}

impl BuildArgs {
    pub(super) fn run(self) -> Result<()> {
        let report = watched(|monitor| crate::build(&self.options, monitor))?;
        let location = self.options.to.unwrap_or_default();
        summarize(&location, &report);
        if self.json {
            return Output::default().json(&report);
        }
        let key = example_key(&location).unwrap_or_else(|| "KEY".into());
        say(format_args!("Try: keyship get {} {key}", shell_word(&display_location(&location))));
        Ok(())
    }
}

/// Says what a build or an update left at `location`.
pub(super) fn summarize(location: &str, report: &Report) {
    let (location, table) = (display_location(location), &report.table);
    if !report.published {
        return say(format_args!(
            "{location} is unchanged: version {} has these rows, so nothing was published",
            table.version
        ));
    }
    let dropped = match report.duplicates {
        0 => String::new(),
        rows => format!(" ({} dropped)", counted(rows, "duplicate")),
    };
    let overlay = table.overlay.as_ref().map_or(String::new(), |overlay| {
        format!(" and an overlay of {}", counted(overlay.rows, "row"))
    });
    say(format_args!(
        "Published version {} of {location}: {}{dropped}, {} in {}{overlay}, {:.2} bits a key of index, {:.2} s",
        table.version,
        counted(table.rows, "row"),
        Size(table.bytes.total),
        counted(table.shards.len() as u64, "shard"),
        table.index_bits_per_key,
        report.seconds,
    ));
}

/// A key of a local table, as arguments of `get`.
fn example_key(location: &str) -> Option<String> {
    let table = Table::options()
        .huge_pages(false)
        .open(Some(location).filter(|location| !is_url(location))?)
        .ok()?;
    let row = table.scan().next()?.ok()?;
    let parts =
        table.key_columns().map(|column| row.get::<Value<'_>>(&column.name).map(describe_value));
    let text = match &parts.collect::<Result<Vec<_>>>().ok()?[..] {
        parts if parts.iter().any(|part| part.ends_with("...")) => return None,
        [only] => serde_json::from_str(only).unwrap_or_else(|_| only.clone()),
        parts => format!("[{}]", parts.join(",")),
    };
    Some(format!("{}{}", if text.starts_with('-') { "-- " } else { "" }, shell_word(&text)))
}
