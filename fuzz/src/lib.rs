//! Fuzz targets: plain functions over bytes, none of which may panic, hang or allocate without
//! bound. `tests/seeded.rs` gives each a short pass, and `fuzz/run` a coverage-guided one.
//!
//! An input holds no digest or checksum that counts. The target works those out, so that mutated
//! bytes get past them and into the parsers.

mod forge;
mod mutate;
mod packing;
mod seeds;
mod stored;
mod table;

pub use mutate::mutate;

/// One parser, and inputs to start from.
pub struct Target {
    /// What `fuzz/run` calls it.
    pub name: &'static str,
    /// Parses the bytes and uses the result. `None` if they were refused.
    pub run: fn(&[u8]) -> Option<()>,
    /// Sound inputs, mostly from the golden tables.
    pub seeds: fn() -> Vec<Vec<u8>>,
}

/// Every target.
pub static TARGETS: [Target; 12] = [
    Target { name: "shard", run: stored::shard, seeds: seeds::shards },
    Target { name: "table", run: table::table, seeds: seeds::tables },
    Target { name: "rows", run: stored::row, seeds: seeds::rows },
    Target { name: "pieces", run: packing::pieces, seeds: seeds::pieces },
    Target { name: "packing", run: packing::round_trip, seeds: seeds::compressed_rows },
    Target { name: "manifest", run: stored::manifest, seeds: seeds::manifests },
    Target { name: "log", run: stored::log_entry, seeds: seeds::log_entries },
    Target { name: "patch", run: stored::patch, seeds: seeds::patches },
    Target { name: "input", run: input_file, seeds: seeds::input_files },
    Target { name: "text", run: text, seeds: seeds::texts },
    Target { name: "greeting", run: greeting, seeds: seeds::greetings },
    Target { name: "resp", run: resp, seeds: seeds::redis_requests },
];

fn input_file(bytes: &[u8]) -> Option<()> {
    keyship::internal::check_input_file(bytes).then_some(())
}

fn text(bytes: &[u8]) -> Option<()> {
    keyship::internal::check_text_splitting(bytes);
    Some(())
}

fn greeting(bytes: &[u8]) -> Option<()> {
    keyship::internal::check_greeting(bytes).then_some(())
}

fn resp(bytes: &[u8]) -> Option<()> {
    keyship_server::check_parser(bytes).then_some(())
}
