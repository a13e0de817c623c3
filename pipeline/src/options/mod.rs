//! What a user can ask of a build. The command line, a config file and a program all fill in
//! the same structs.
//!
//! Start from `default()` and set fields, since any of them may gain more.

mod cluster;
mod resources;
mod size;
mod time;
mod update;

use std::path::PathBuf;

use clap::{Args, ValueEnum};
use keyship_artifacts::manifest::MAX_SHARDS;

pub use cluster::ClusterOptions;
pub(crate) use cluster::{HostList, SECRET, is_loopback};
pub use keyship_input::{DateOrder, DecimalMark, Escape, Format, InputOptions};
pub(crate) use resources::{READER_OVERHEAD, Resources};
pub(crate) use size::{Size, parse_size};
pub(crate) use time::parse_time;
pub use update::{ChangeFormat, CompactOptions, UpdateOptions};

/// Timely joins every worker to every other, which beyond this takes more than the rows do.
const MOST_WORKERS: u32 = 1024;

/// The options of [`build`](crate::build). Each field is the flag of the same name.
#[derive(Args, Clone, Debug, Default)]
#[non_exhaustive]
pub struct BuildOptions {
    /// Files, folders, globs or URLs of Parquet, CSV, TSV, JSON Lines or Arrow, or a Delta table. Standard
    /// input is -
    #[arg(value_name = "INPUT")]
    pub input: Vec<String>,

    /// The column to look rows up by, or several for a composite key
    #[arg(long, value_name = "COL[,COL]", value_delimiter = ',')]
    pub key: Vec<String>,

    /// The table to publish to: a folder, or a URL such as s3://bucket/path
    #[arg(long, value_name = "TABLE")]
    pub to: Option<String>,

    /// The columns to keep beside the key; "" keeps none [default: all]
    #[arg(long, value_name = "COL,..", value_delimiter = ',')]
    pub values: Option<Vec<String>>,

    /// What to do when rows share a key. Identical rows collapse, except in a list [default: error]
    #[arg(long, value_name = "POLICY")]
    pub on_duplicate: Option<OnDuplicate>,

    /// How the input is read.
    #[command(flatten, next_help_heading = "Input")]
    pub reading: InputOptions,

    /// How the table is stored.
    #[command(flatten, next_help_heading = "Layout")]
    pub layout: LayoutOptions,

    /// How the job runs.
    #[command(flatten, next_help_heading = "Running")]
    pub run: RunOptions,
}

/// What to do when rows share a key.
#[derive(ValueEnum, Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum OnDuplicate {
    /// Stop if they differ, and name the key and both places
    #[default]
    Error,
    /// Keep the first, with files in the order of their names
    First,
    /// Keep the last
    Last,
    /// Keep them all, in order
    List,
}

/// The options that decide a table's bytes.
#[derive(Args, Clone, Debug, Default)]
#[non_exhaustive]
pub struct LayoutOptions {
    /// The number of shards [default: that of the last version, or from the input's size]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u32).range(1..=i64::from(MAX_SHARDS)))]
    pub shards: Option<u32>,

    /// How a key finds its row [default: fast]
    #[arg(long, value_name = "CODING")]
    pub index: Option<Index>,

    /// How a key finds its shard [default: learned]
    #[arg(long, value_name = "KIND")]
    pub routing: Option<Routing>,

    /// Compress text, repeated values and integers, leaving each row readable on its own
    #[arg(long)]
    pub compress: bool,

    /// How far to compress; implies --compress. max writes format 2, so upgrade the readers first
    /// [default: fast]
    #[arg(long, value_name = "LEVEL")]
    pub compress_level: Option<CompressLevel>,

    /// Store a signature of 0 to 64 bits in place of each key. An absent key then gets another
    /// key's row about once in 2^BITS lookups
    #[arg(long, value_name = "BITS", value_parser = clap::value_parser!(u8).range(0..=64))]
    pub keyless: Option<u8>,

    /// Index another column too, for `get --by COL`; may be repeated
    #[arg(long, value_name = "COL", value_delimiter = ',')]
    pub also_by: Vec<String>,

    /// Store a column of another table's keys as places in that table; may be repeated
    #[arg(long, value_name = "COL=TABLE")]
    pub link: Vec<String>,
}

impl LayoutOptions {
    /// The level that either flag asks for.
    pub(crate) fn compression(&self) -> Option<CompressLevel> {
        self.compress_level.or(self.compress.then_some(CompressLevel::Fast))
    }
}

/// How far a table is compressed. At either level, each row is read on its own.
#[derive(ValueEnum, Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum CompressLevel {
    /// What --compress does, in format 1, which every release reads
    #[default]
    Fast,
    /// The smallest table, in format 2; the build takes longer, and about 130 MB whatever --memory says
    Max,
}

/// How a key finds its row in a shard.
#[derive(ValueEnum, Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Index {
    /// The quickest, in under 3 bits a key
    #[default]
    Fast,
    /// About 2.5 bits a key
    Compact,
    /// Under 1 bit a key and one read a lookup, for tables on SSD or object storage
    Sparse,
}

/// How a key finds its shard.
#[derive(ValueEnum, Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Routing {
    /// By a few words of the key, where a sample proves that they are enough
    #[default]
    Learned,
    /// By the whole key
    Full,
}

/// The options that leave a table's bytes as they are.
#[derive(Args, Clone, Debug, Default)]
#[non_exhaustive]
pub struct RunOptions {
    /// Worker threads on this host [default: one for each core]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u32).range(1..=i64::from(MOST_WORKERS)))]
    pub workers: Option<u32>,

    /// The memory to use on this host, such as 512MiB; the rest is sorted on disk
    /// [default: a quarter of the machine's or the container's]
    #[arg(long, value_name = "SIZE", value_parser = parse_size)]
    pub memory: Option<u64>,

    /// Where temporary files go [default: $TMPDIR; else /tmp, or /var/tmp if /tmp is in memory]
    #[arg(long, value_name = "DIR")]
    pub temp_dir: Option<PathBuf>,

    /// Publish even if a gate refuses: an empty table, under half the rows, or a change that
    /// breaks consumers
    #[arg(long)]
    pub force: bool,

    /// Verify the shards that are already stored, and replace any that is damaged. A build also
    /// writes off damaged log entries
    #[arg(long)]
    pub repair: bool,

    /// Write no patches, so that consumers fetch each changed shard whole
    #[arg(long)]
    pub no_patches: bool,

    /// The other hosts, if the job has several.
    #[command(flatten)]
    pub cluster: ClusterOptions,
}
