//! The command line, and what each size means.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};
use std::sync::Mutex;
use std::time::Duration;

use anyhow::{Result, bail};
use clap::builder::PossibleValuesParser as OneOf;
use clap::{Parser, ValueEnum};

use crate::{suites, workloads};

/// Measures keyship beside its peers. A whole full-size suite rewrites docs/benchmarks.md.
#[derive(Parser)]
pub struct Options {
    /// How many rows, and how long each measurement lasts.
    #[arg(long, value_enum, default_value = "quick")]
    pub size: Size,
    /// Run only these suites.
    #[arg(long, value_delimiter = ',', value_parser = OneOf::new(suites::ALL.iter().map(|s| s.name)))]
    pub suites: Vec<String>,
    /// Use only these workloads.
    #[arg(long, value_delimiter = ',', value_parser = OneOf::new(workloads::NAMES))]
    pub workloads: Vec<String>,
    /// Measure only these: keyship, keyship-synced, keyship-trie, keyship-compact,
    /// keyship-sparse, keyship-tenfold, tinycdb, sparkey, lmdb, sqlite,
    /// rocksdb, rocksdb-snappy, hashmap, ptr_hash, floor, duckdb, copy, zstd, rsync.
    #[arg(long, value_delimiter = ',')]
    pub peers: Vec<String>,
    /// How many interleaved rounds each median is taken over [default: by size].
    #[arg(long, value_parser = clap::value_parser!(u16).range(1..))]
    pub rounds: Option<u16>,
    /// The binary to measure [default: built from this repository].
    #[arg(long)]
    pub keyship: Option<PathBuf>,
    /// Debian's file list, as "path TAB package" lines.
    #[arg(long, env = "KEYSHIP_CONTENTS")]
    pub contents: Option<PathBuf>,
    /// Where inputs, stores and results are kept between runs. It must be on a real disk.
    #[arg(long, default_value_os_t = repository().join("bench/target/work"))]
    pub work: PathBuf,
    /// Write the results into this page and a chart beside it, whatever the size and selection.
    #[arg(long, value_name = "PAGE")]
    pub docs: Option<PathBuf>,
    /// Leave docs/benchmarks.md as it is.
    #[arg(long, conflicts_with_all = ["docs", "redraw"])]
    pub no_docs: bool,
    /// Measure nothing: make the inputs and the peers' stores.
    #[arg(long)]
    pub prepare: bool,
    /// Measure nothing: rewrite the page from the saved results.
    #[arg(long, conflicts_with = "prepare")]
    pub redraw: bool,
    /// The names that suites have asked about, since only they know their peers.
    #[arg(skip)]
    known_peers: Mutex<BTreeSet<String>>,
}

/// The root of the repository that this program was built in.
pub fn repository() -> &'static Path {
    Path::new(env!("CARGO_MANIFEST_DIR")).parent().expect("bench/ is inside the repository")
}

impl Options {
    pub fn wants_suite(&self, name: &str) -> bool {
        selects(&self.suites, name)
    }

    pub fn wants_workload(&self, name: &str) -> bool {
        selects(&self.workloads, name)
    }

    pub fn wants_peer(&self, name: &str) -> bool {
        self.known_peers.lock().expect("inserting does not panic").insert(name.into());
        selects(&self.peers, name)
    }

    /// Fails if `--peers` has a name that no suite asked about.
    pub fn check_peers(&self) -> Result<()> {
        let known = self.known_peers.lock().expect("inserting does not panic");
        if let Some(name) = self.peers.iter().find(|&name| !known.contains(name)) {
            bail!("--peers {name} matched nothing; what ran here takes {known:?}");
        }
        Ok(())
    }

    /// Whether suites are run with parts left out.
    fn is_partial(&self) -> bool {
        !(self.workloads.is_empty() && self.peers.is_empty())
    }

    /// Where results are saved. Those of a partial run never replace those of a whole one.
    pub fn results(&self) -> PathBuf {
        let part = if self.is_partial() { "-partial" } else { "" };
        self.work.join("results").join(format!("{}{part}", self.size.name()))
    }

    pub fn page(&self) -> PathBuf {
        self.docs.clone().unwrap_or_else(|| repository().join("docs/benchmarks.md"))
    }

    pub fn rewrites_page(&self) -> bool {
        let publishable = self.size == Size::Full && !self.is_partial() && !cfg!(debug_assertions);
        self.docs.is_some() || publishable && !self.no_docs
    }
}

fn selects(selection: &[String], name: &str) -> bool {
    selection.is_empty() || selection.iter().any(|selected| selected == name)
}

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
pub enum Size {
    /// A thousandth of the rows: shows that everything runs.
    Tiny,
    /// A twentieth of the rows.
    Quick,
    /// The published figures.
    Full,
}

impl Size {
    /// One of three values, by size.
    pub fn pick<T>(self, tiny: T, quick: T, full: T) -> T {
        match self {
            Self::Tiny => tiny,
            Self::Quick => quick,
            Self::Full => full,
        }
    }

    pub fn name(self) -> &'static str {
        self.pick("tiny", "quick", "full")
    }

    /// What a full-size count of rows is divided by.
    pub fn divisor(self) -> usize {
        self.pick(1000, 20, 1)
    }

    /// How long one store is timed for one figure in one round.
    pub fn slice(self) -> Duration {
        Duration::from_millis(self.pick(1, 8, 25))
    }
}
