//! The choices that a replica is started with.

use std::fmt::{self, Display};
use std::path::PathBuf;
use std::time::Duration;

use keyship_artifacts::{Result, Version};
use keyship_store::{Settings, Store, display_location};

use super::loader::Loader;
use super::{Replica, Sidecar, StartingReplica};
use crate::Table;

type SwapHook = Box<dyn Fn(&Table) + Send + Sync>;
type Validator = Box<dyn Fn(&Table) -> Result<(), String> + Send + Sync>;

pub(super) struct Config {
    pub(super) poll_interval: Duration,
    pub(super) pin: Option<Version>,
    pub(super) shards: Box<dyn Fn(u32) -> bool + Send + Sync>,
    pub(super) bytes_per_second: u64,
    pub(super) validator: Option<Validator>,
    pub(super) on_swap: Option<SwapHook>,
    pub(super) resident: Option<bool>,
    pub(super) hot_bytes: usize,
    pub(super) tag_lines: bool,
    /// Others read the folder, so its newest version must be exactly the one that is wanted.
    pub(super) is_sidecar: bool,
}

/// How to start a [`Replica`].
///
/// ```
/// # use std::time::Duration;
/// # let (url, cache_dir) = ("examples/airports", tempfile::tempdir().unwrap());
/// let replica = keyship_reader::Replica::builder(url, &cache_dir)
///     .poll_interval(Duration::from_secs(60))
///     .rate_limit(50_000_000)
///     .validate(|table| match table.get("FRA")? {
///         Some(_) => Ok(()),
///         None => Err("Frankfurt is missing".into()),
///     })
///     .on_swap(|table| println!("now serving version {}", table.version()))
///     .start()?;
/// assert_eq!(replica.status().last_error, None);
/// # Ok::<(), keyship_reader::Error>(())
/// ```
#[must_use]
pub struct ReplicaBuilder {
    url: String,
    cache_dir: PathBuf,
    settings: Option<Settings>,
    config: Config,
}

impl ReplicaBuilder {
    pub(super) fn new(url: String, cache_dir: PathBuf) -> Self {
        let config = Config {
            poll_interval: Duration::from_secs(10),
            pin: None,
            shards: Box::new(|_| true),
            bytes_per_second: 0,
            validator: None,
            on_swap: None,
            resident: None,
            hot_bytes: 0,
            tag_lines: true,
            is_sidecar: false,
        };
        Self { url, cache_dir, settings: None, config }
    }

    /// The mean time between looks at the store; by default 10 seconds. Each wait is drawn from
    /// half to one and a half times that. With `Duration::MAX`, only [`Replica::refresh`] looks.
    pub fn poll_interval(mut self, interval: Duration) -> Self {
        self.config.poll_interval = interval.max(Duration::from_millis(1));
        self
    }

    /// Serves this version, and no newer one until [`Replica::unpin`].
    pub fn pin(mut self, version: u64) -> Self {
        self.config.pin = Some(Version(version));
        self
    }

    /// Holds only the shards whose numbers are `wanted`, as in `|shard| shard % 4 == 1`. A key of
    /// any other shard is an error; [`Table::shard_of`] tells which shard a key is in.
    pub fn shards(mut self, wanted: impl Fn(u32) -> bool + Send + Sync + 'static) -> Self {
        self.config.shards = Box::new(wanted);
        self
    }

    /// Downloads no faster than this. Zero, the default, means no limit.
    pub fn rate_limit(mut self, bytes_per_second: u64) -> Self {
        self.config.bytes_per_second = bytes_per_second;
        self
    }

    /// Has `check` approve each version before it is served, the one found on disk at the start
    /// too. An error or a panic refuses it, with [`Review`](crate::ErrorKind::Review) in the status.
    pub fn validate(
        mut self,
        check: impl Fn(&Table) -> Result<(), Box<dyn std::error::Error + Send + Sync>>
        + Send
        + Sync
        + 'static,
    ) -> Self {
        self.config.validator =
            Some(Box::new(move |table| check(table).map_err(|why| why.to_string())));
        self
    }

    /// Calls `hook` with each version that replaces another, once it is live. The calls come in
    /// order, and the next update waits for each.
    pub fn on_swap(mut self, hook: impl Fn(&Table) + Send + Sync + 'static) -> Self {
        self.config.on_swap = Some(Box::new(hook));
        self
    }

    /// Whether a version's rows are loaded into memory before it goes live. Turn it off for a
    /// table that does not fit, so that a lookup reads only its own page. It is on by default,
    /// unless the table has a sparse index.
    pub fn resident(mut self, wanted: bool) -> Self {
        self.config.resident = Some(wanted);
        self
    }

    /// Whether a [resident](Self::resident) version gets [tag lines](crate::Options::tag_lines)
    /// before it goes live, as it does by default. They are kept in the cache folder, where other
    /// processes and the next start find them, so only shards that changed are unfolded.
    pub fn tag_lines(mut self, wanted: bool) -> Self {
        self.config.tag_lines = wanted;
        self
    }

    /// Gives each version a cache of hot rows, as [`Options::hot_keys`](crate::Options::hot_keys)
    /// does. The keys that are hot are looked up in a new version before it goes live.
    pub fn hot_keys(mut self, bytes: usize) -> Self {
        self.config.hot_bytes = bytes;
        self
    }

    /// Reaches the store with `settings`, such as `("AWS_REGION", "eu-west-1")`, in place of all
    /// the environment's variables.
    pub fn settings(
        mut self,
        settings: impl IntoIterator<Item = (impl Display, impl Display)>,
    ) -> Self {
        self.settings = Some(Settings::of(settings));
        self
    }

    /// Blocks until a version can be served, and then follows the table in the background.
    ///
    /// That is the newest version if it can be had, or else the last good one in the cache folder.
    ///
    /// # Errors
    ///
    /// If there is neither, or the URL, the folder or a setting is not valid.
    pub fn start(self) -> Result<Replica> {
        let replica = Replica::new(self.loader()?);
        replica.shared.poll()?;
        replica.shared.spawn().map(|()| replica)
    }

    /// As [`start`](Self::start), but it returns at once, and keeps trying until a version can be
    /// served.
    ///
    /// # Errors
    ///
    /// If the URL, the folder or a setting is not valid.
    pub fn start_in_background(self) -> Result<StartingReplica> {
        let replica = Replica::new(self.loader()?);
        replica.shared.spawn().map(|()| StartingReplica::new(replica))
    }

    /// Keeps the folder fresh for other processes instead. It loads no rows and calls no swap hook.
    ///
    /// # Errors
    ///
    /// If the URL, the folder or a setting is not valid.
    pub fn sidecar(mut self) -> Result<Sidecar> {
        self.config.is_sidecar = true;
        self.loader().map(Sidecar::new)
    }

    fn loader(self) -> Result<Loader> {
        let store = Store::connect(&self.url, self.settings.as_ref())?;
        Loader::new(store, &self.cache_dir, self.config)
    }
}

impl fmt::Debug for ReplicaBuilder {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut builder = f.debug_struct("ReplicaBuilder");
        builder.field("url", &display_location(&self.url)).field("cache_dir", &self.cache_dir);
        builder.finish_non_exhaustive()
    }
}
