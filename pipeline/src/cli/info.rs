//! `keyship info`.

use clap::Args;
use keyship_artifacts::Result;
use keyship_artifacts::text::escaped;

use super::output::{Output, count, counted};
use crate::inspect::{Description, Info, RoutingInfo};
use crate::options::Size;
use crate::publish::Location;

/// Show a table's columns and layout, where its bytes go, and what would make it smaller
#[derive(Args)]
pub(super) struct InfoArgs {
    /// The table's folder or URL
    table: String,

    /// Show this version, not the newest
    #[arg(long, value_name = "N")]
    version: Option<u64>,

    /// Print one JSON object
    #[arg(long)]
    json: bool,
}

impl InfoArgs {
    pub(super) fn run(self) -> Result<()> {
        let table = Location::open(&self.table)?;
        let described = crate::describe(&table, self.version)?;
        let mut out = Output::default();
        if self.json {
            return out.json(&described);
        }
        let lines = [overview(&table, &described.info), columns(&described), sizes(&described)]
            .join(&String::new());
        lines.iter().try_for_each(|line| out.line(line.trim_end()))?;
        out.flush()
    }
}

fn overview(table: &Location, info: &Info) -> Vec<String> {
    let held = if info.held { ", held" } else { "" };
    let keys =
        if info.list { format!(" under {}", counted(info.keys, "key")) } else { String::new() };
    let largest = info.shards.iter().map(|shard| shard.rows).max().unwrap_or(0);
    let balance = largest as f64 * info.shards.len() as f64 / info.rows.max(1) as f64;
    let stored = info.keyless.map_or(String::new(), |bits| {
        format!("; not stored, so up to 1 absent key in 2^{bits} gets a row")
    });
    let source = info.source.iter().map(|source| {
        format!(
            "source   version {} of the Delta table {}",
            source.version,
            escaped(&source.location)
        )
    });
    let overlay = info.overlay.iter().map(|overlay| {
        let (rows, bytes) = (counted(overlay.rows, "changed row"), Size(overlay.bytes));
        format!("overlay  {rows} in {bytes}; `keyship compact` folds it into the shards")
    });
    let lines = [
        format!("table    {table}"),
        format!("version  {}, published {}{held}", info.version, info.created),
        format!("digest   {}", info.digest),
        format!("format   {}", info.format),
        format!("rows     {}{keys}", count(info.rows)),
        format!("key      {}{stored}", info.key.join(", ")),
        format!("shards   {}; the largest has {balance:.2} times the mean rows", info.shards.len()),
        format!("routing  {}", routing(&info.routing)),
        format!("index    {}, {:.2} bits a key", info.index, info.index_bits_per_key),
        match info.tag_line_bytes {
            0 => "memory   the files alone, with no tag lines".into(),
            bytes => {
                format!("memory   the files, and once warm up to {} of tag lines", Size(bytes))
            }
        },
    ];
    lines.into_iter().chain(overlay).chain(source).collect()
}

fn routing(routing: &RoutingInfo) -> String {
    let words: Vec<_> =
        routing.words.iter().map(|start| format!("{start}..{}", u64::from(*start) + 8)).collect();
    let what = if words.is_empty() {
        "full: the whole key".into()
    } else {
        format!("learned: the length and bytes {}", words.join(", "))
    };
    match (routing.sampled_keys, routing.entropy_bits, routing.needed_bits) {
        (Some(keys), Some(entropy), Some(needed)) => {
            format!(
                "{what} ({} proved {entropy:.1} bits of entropy in a few words; {needed:.1} are needed)",
                counted(keys.into(), "sampled key")
            )
        }
        _ => what,
    }
}

fn columns(Description { info, column_bytes, .. }: &Description) -> Vec<String> {
    let width = info
        .schema
        .iter()
        .map(|column| column.name.chars().count())
        .max()
        .unwrap_or(0)
        .clamp(6, 40);
    let mut lines = vec![format!("{:width$}  {:>9}  type", "column", "about")];
    for (at, column) in info.schema.iter().enumerate() {
        let bytes = Size(column_bytes.get(at).map_or(0, |share| share.bytes));
        let role = [(column.indexed, ", indexed"), (column.linked, ", linked")]
            .map(|(is, role)| if is { role } else { "" });
        lines.push(format!(
            "{:width$}  {bytes:>9}  {}{}",
            column.name,
            column.data_type,
            role.concat()
        ));
    }
    lines
}

fn sizes(Description { info, savings, .. }: &Description) -> Vec<String> {
    let bytes = &info.bytes;
    let rows = match info.compress_level {
        None => "rows",
        Some("max") => "rows, compressed max",
        Some(_) => "rows, compressed",
    };
    let parts = [
        (rows, bytes.data),
        ("index", bytes.index),
        ("offsets", bytes.offsets),
        ("checksums, headers", bytes.meta),
        ("codebook", bytes.codebook),
        ("--also-by indexes", bytes.also_by),
        ("linked tables", bytes.links),
        ("overlay", bytes.overlay),
        ("total", bytes.total),
    ];
    let line = |(name, bytes): (&str, u64)| {
        format!(
            "{name:20}  {:>9}  {:8.2} bits a key",
            Size(bytes),
            bytes as f64 * 8.0 / info.keys.max(1) as f64
        )
    };
    let mut lines: Vec<_> = parts.into_iter().filter(|part| part.1 > 0).map(line).collect();
    lines.extend(savings.first().map(|_| String::new()));
    lines.extend(
        savings
            .iter()
            .map(|saving| format!("{:20}  would save about {}", saving.name, Size(saving.bytes))),
    );
    lines
}
