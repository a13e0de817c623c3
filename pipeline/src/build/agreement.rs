//! What the hosts of a cluster compare before any row moves.
//!
//! Each check comes before the step that relies on it, so that a difference is reported as such,
//! and not as whatever it would have broken.

use keyship_artifacts::{Digest, Result};
use keyship_input::Input;
use keyship_store::display_location;

use super::codebook::CodebookDraft;
use super::plan::BuildSetup;
use crate::cluster::JobFacts;
use crate::dataflow::HostContext;
use crate::options::{BuildOptions, LayoutOptions};
use crate::publish::Publisher;

/// The way out when options differ.
pub(crate) const SAME_COMMAND: &str = "give every host the same command but for --host-index";

pub(super) fn on_options(host: &HostContext, options: &BuildOptions) -> Result<()> {
    host.agree(|facts| option_facts(facts, options), SAME_COMMAND)
}

/// Adds the options that may not differ between hosts, nor between a run and one that resumes it.
pub(super) fn option_facts(facts: JobFacts, options: &BuildOptions) -> JobFacts {
    // Taken apart, so that a new option cannot be forgotten. The inputs are compared by listing.
    let BuildOptions { input: _, key, to, values, on_duplicate, reading, layout, run } = options;
    let LayoutOptions {
        shards,
        index,
        routing,
        compress: _,
        compress_level: _,
        keyless,
        also_by,
        link,
    } = layout;
    let link = link.iter().filter_map(|flag| flag.split_once('='));
    facts
        .options(reading, run)
        .flag("key", key)
        .flag("to", to.as_deref().map(display_location))
        .flag("values", values)
        .flag("on-duplicate", [on_duplicate.unwrap_or_default()])
        .flag("shards", shards)
        .flag("index", [index.unwrap_or_default()])
        .flag("routing", routing)
        .flag("compress", [layout.compression().is_some()])
        .flag("compress-level", layout.compression())
        .flag("keyless", keyless)
        .flag("also-by", also_by)
        .flag("link", link.map(|(name, table)| format!("{name}={}", display_location(table))))
}

pub(crate) fn on_base(host: &HostContext, publisher: &Publisher) -> Result<()> {
    host.agree(
        |facts| facts.base(publisher.base()),
        "check that every host writes to the same destination (a bucket or a shared folder); \
         if they do, a version was published just now, so run again",
    )
}

pub(super) fn on_setup(host: &HostContext, setup: &BuildSetup, input: &Input) -> Result<()> {
    let BuildSetup { plan, codebook, links, .. } = setup;
    let inherited = codebook.as_ref().and_then(CodebookDraft::inherited);
    let inherited = inherited.map_or("none".into(), |bytes| Digest::of(bytes).to_string());
    host.agree(
        |mut facts| {
            for link in links {
                let name = format!("the table that {:?} links to", plan.columns[link.column].name);
                facts = facts.with(name, format_args!("digest {}", link.manifest.digest()));
            }
            for (nth, column) in (1..).zip(&plan.columns) {
                let column = format!("{:?} of type {}", column.name, column.data_type);
                facts = facts.with(format_args!("column {nth}"), column);
            }
            facts
                .with("the number of splits", input.split_count())
                .with("the number of shards", plan.shard_count)
                .with("the routing", format_args!("{:?}", plan.routing))
                .with("the inherited codebook", inherited)
        },
        "check that every host sees the same input and the same linked tables, and run again",
    )
}
