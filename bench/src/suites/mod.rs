//! The suites. To add one, write a module with a `run` function and give it a line in [`ALL`].
//!
//! ```ignore
//! pub fn run(bench: &Bench, report: &mut Report) -> Result<()> {
//!     let mut table = Table::new("ids", "How this was measured.");
//!     for _ in 0..bench.rounds() {
//!         table.ours("keyship").lower("get, ns", time_ours()?); // a cell shows its median
//!         table.peer("other").lower("get, ns", time_other()?);
//!     }
//!     report.target("`get`: other's time ÷ ours", table.ratio("other", "keyship", "get, ns"), AtLeast(2.0));
//!     report.add(table);
//!     Ok(())
//! }
//! ```

mod builds;
mod cold;
mod compression;
mod cores;
mod delta;
mod history;
mod huge;
mod huge_pages;
pub mod lookups;
mod routing;
mod shards;
mod sizes;
mod tag_lines;
mod take;
mod trie;
mod updates;
mod wide;

use anyhow::Result;

use crate::bench::Bench;
use crate::report::Report;

pub struct Suite {
    /// For `--suites`, and for its markers in the page.
    pub name: &'static str,
    /// Its heading, if the page has no place for it yet.
    pub title: &'static str,
    pub run: fn(&Bench, &mut Report) -> Result<()>,
}

pub const ALL: &[Suite] = &[
    Suite { name: "lookups", title: "Lookups and size", run: lookups::run },
    Suite { name: "tag-lines", title: "Tag lines", run: tag_lines::run },
    Suite { name: "take", title: "Columns out", run: take::run },
    Suite { name: "sizes", title: "Smaller tables", run: sizes::run },
    Suite { name: "compression", title: "Levels of compression", run: compression::lookups },
    Suite { name: "compression-builds", title: "Compressed builds", run: compression::builds },
    Suite { name: "builds", title: "Builds", run: builds::run },
    Suite { name: "cores", title: "A second core", run: cores::run },
    Suite { name: "wide", title: "Wide tables", run: wide::run },
    Suite { name: "huge", title: "Half a billion rows", run: huge::run },
    Suite { name: "delta", title: "Builds from Delta Lake", run: delta::run },
    Suite { name: "updates", title: "Updates and patches", run: updates::run },
    Suite { name: "history", title: "A long history", run: history::run },
    Suite { name: "layered", title: "Layered updates", run: crate::layered::times },
    Suite { name: "layered-get", title: "Lookups under an overlay", run: crate::layered::lookups },
    Suite { name: "layered-fresh", title: "Freshness", run: crate::layered::freshness },
    Suite { name: "layered-bytes", title: "Bytes of layered updates", run: crate::layered::bytes },
    Suite { name: "cluster", title: "Clusters", run: crate::cluster::run },
    Suite {
        name: "cluster-input",
        title: "A cluster and its bucket",
        run: crate::cluster::input::run,
    },
    Suite { name: "cluster-rerun", title: "Reruns", run: crate::cluster::rerun::run },
    Suite {
        name: "cluster-network",
        title: "A cluster on a network",
        run: crate::cluster::over_a_network::run,
    },
    Suite { name: "huge-pages", title: "Huge pages", run: huge_pages::run },
    Suite { name: "cold", title: "A cold page cache", run: cold::run },
    Suite { name: "shards", title: "Many shards", run: shards::run },
    Suite { name: "trie", title: "Entropy-coded tries", run: trie::run },
    Suite { name: "routing", title: "Learned routing", run: routing::run },
    Suite { name: "hot", title: "Hot keys", run: crate::hot::run },
    Suite { name: "consumer", title: "Replicas and remote lookups", run: crate::consumer::run },
    Suite { name: "server", title: "Serving strings", run: crate::server::strings },
    Suite { name: "server-hashes", title: "Serving rows", run: crate::server::hashes },
    Suite { name: "server-start", title: "Starting a server", run: crate::server::start },
    Suite { name: "server-disk", title: "Serving from disk", run: crate::server::disk },
];
