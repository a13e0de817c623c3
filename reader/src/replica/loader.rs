//! Brings one version from the store into the folder, and opens it.
//!
//! A version enters the folder's log only after it was verified and approved, and every way to a
//! `Table` leads through [`Loader::approve`].

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::path::Path;
use std::sync::Arc;

use keyship_artifacts::log::LogEntry;
use keyship_artifacts::manifest::{IndexCoding, Manifest};
use keyship_artifacts::{Error, ErrorKind, Result, paths};
use keyship_store::Store;
use keyship_store::folder::{self, Subset};
use keyship_store::local::failed_at;

use super::builder::Config;
use super::cache::{Cache, Writer};
use super::fetch::Fetch;
use super::uplink::{Stored, Uplink};
use crate::Table;
use crate::table::KeptShards;

#[derive(Clone)]
pub(super) struct Loader {
    pub(super) config: Arc<Config>,
    pub(super) uplink: Arc<Uplink>,
    pub(super) cache: Cache,
    /// The store as the folder's marker names it.
    pub(super) source: String,
}

impl Loader {
    pub(super) fn new(store: Store, cache_dir: &Path, config: Config) -> Result<Self> {
        if keyship_store::is_url(&cache_dir.to_string_lossy()) {
            let shown = keyship_store::display_location(&cache_dir.to_string_lossy());
            return Err(Error::call(format_args!(
                "{shown}: a replica is kept in a local folder; name the table first and the folder second"
            )));
        }
        keyship_store::check_path(&cache_dir.to_string_lossy())?;
        let absolute = |path: &Path| std::path::absolute(path).map_err(failed_at(path));
        let source = match store.local_dir() {
            Some(dir) => absolute(dir)?.display().to_string(),
            None => store.to_string(),
        };
        Ok(Self {
            source: source.trim_end_matches('/').into(),
            uplink: Arc::new(Uplink::new(store, config.bytes_per_second)),
            cache: Cache { root: absolute(cache_dir)? },
            config: Arc::new(config),
        })
    }

    /// The same, with nothing in it that a thread of the parent process may have locked.
    pub(super) fn for_child(&self) -> Self {
        Self {
            uplink: Arc::new(self.uplink.for_child(self.config.bytes_per_second)),
            ..self.clone()
        }
    }

    /// Whether the folder is marked as a replica of this table.
    pub(super) fn is_claimed(&self) -> bool {
        self.cache.source().is_some_and(|source| source == self.source)
    }

    /// A version that the folder has already, checked and approved. It needs no store.
    pub(super) fn load_local(&self, entry: &LogEntry) -> Result<Table> {
        self.approve(self.open(entry, false, &KeptShards::default())?)
    }

    fn subset(&self, manifest: &Manifest) -> Subset {
        Subset::of(manifest.plan.shard_count, &self.config.shards)
    }

    /// What the folder records for `entry` once it also has our shards.
    fn subset_to_record(&self, entry: &LogEntry, manifest: &Manifest) -> Subset {
        let is_shared = !self.config.is_sidecar
            && self.cache.root.join(paths::manifest(entry.manifest)).exists();
        let others = Subset::read(&self.cache.root, entry.manifest).ok().filter(|_| is_shared);
        let is_held = |number| others.as_ref().is_some_and(|others| others.contains(number));
        Subset::of(manifest.plan.shard_count, |number| {
            is_held(number) || (self.config.shards)(number)
        })
    }

    /// Whether the folder has the version, as far as names and sizes tell.
    pub(super) fn is_in_place(&self, entry: &LogEntry) -> bool {
        let cache = &self.cache;
        let may_lead = |newest: LogEntry| {
            newest == *entry || (newest.table_id == entry.table_id && !self.config.is_sidecar)
        };
        cache.entry(entry.version).as_ref() == Some(entry)
            && cache.newest().is_some_and(|newest| {
                folder::hint(&cache.root) == Some(newest.version) && may_lead(newest)
            })
            && cache.manifest(entry.manifest).is_some_and(|(manifest, _)| {
                Subset::read(&cache.root, entry.manifest)
                    == Ok(self.subset_to_record(entry, &manifest))
                    && self
                        .subset(&manifest)
                        .parts(&manifest)
                        .iter()
                        .all(|shard| cache.has_sizes(shard))
            })
    }

    /// Fetches what the folder lacks of a version, or has damaged, and opens it.
    pub(super) fn load(
        &self,
        wanted: &Stored<LogEntry>,
        is_pinned: bool,
        is_repair: bool,
        kept: &KeptShards,
    ) -> Result<Table> {
        let entry = &wanted.0;
        let adopt =
            || self.is_in_place(entry).then(|| self.open(entry, false, kept).ok()).flatten();
        let is_claimed = self.is_claimed();
        if is_claimed
            && !is_repair
            && let Some(table) = adopt()
        {
            return self.approve(table);
        }
        let writer = match self.cache.lock(&self.uplink) {
            Ok(writer) => writer,
            // A folder that is baked into an image may be read-only.
            Err(error) => return self.approve(adopt().ok_or(error)?),
        };
        if !is_claimed {
            self.claim(&writer, entry)?;
        }
        let (manifest, bytes) = match self.cache.manifest(entry.manifest) {
            Some(local) => local,
            None => self.uplink.wait(self.uplink.manifest(entry.manifest))??.ok_or_else(|| {
                match is_pinned {
                    true => self.uplink.store.collected(entry.version),
                    false => self.uplink.store.missing(&paths::manifest(entry.manifest)),
                }
            })?,
        };
        Fetch { uplink: &self.uplink, writer: &writer, entry, manifest: &manifest }
            .run(&self.subset(&manifest), kept)?;
        writer.install_manifest(
            entry.manifest,
            &bytes,
            &self.subset_to_record(entry, &manifest),
        )?;
        let table = self.approve(self.open(entry, true, kept)?)?;
        writer.commit(wanted, self.config.is_sidecar && is_pinned)?;
        Ok(table)
    }

    /// Marks the folder as a replica, whose old versions may be deleted. A table that is there
    /// already must be a copy of the store's, and not the original.
    fn claim(&self, writer: &Writer<'_>, entry: &LogEntry) -> Result<()> {
        let local = self.cache.entries().next().filter(|_| !self.cache.is_marked());
        let refuse = |cause: &str| {
            writer.unmark()?;
            Err(Error::call(format_args!(
                "{}: {cause}; name an empty folder for the replica",
                self.cache.root.display()
            )))
        };
        if local.as_ref().is_some_and(|local| local.table_id != entry.table_id) {
            return refuse("this folder holds another table");
        }
        writer.mark(&self.source)?;
        // Either our own mark shows through the store, or the two were named the wrong way round.
        let is_original = || self.uplink.wait(self.uplink.store.size(paths::REPLICA_MARKER));
        if local.is_some() && matches!(is_original(), Ok(Ok(Some(_)))) {
            return refuse("this looks like the table itself, and not a copy of it");
        }
        Ok(())
    }

    /// Opens and warms a version that is in the folder, and checks its files unless `is_verified`.
    fn open(&self, entry: &LogEntry, is_verified: bool, kept: &KeptShards) -> Result<Table> {
        let (mut held, manifest) =
            folder::hold_entry(&self.cache.root, entry.clone(), "it is missing")?;
        // Every shard is mapped below, so a forked child needs no lock to read on. One that never
        // used its replica would keep the version in the folder for life.
        held = held.for_this_process_only();
        held.subset = self.subset(&manifest);
        let is_resident =
            self.config.resident.unwrap_or(manifest.plan.index != IndexCoding::Sparse);
        let loads_rows = is_resident && !self.config.is_sidecar;
        if !is_verified && !loads_rows {
            held.subset
                .parts(&manifest)
                .iter()
                .filter(|shard| kept.get(shard).is_none())
                .try_for_each(|shard| self.uplink.go_on().and(self.cache.verify(shard)))?;
        }
        let options = Table::options().huge_pages(is_resident).hot_keys(self.config.hot_bytes);
        let options = options.tag_lines(self.config.tag_lines);
        let table = options.open_held(&self.cache.root, held, manifest, kept)?;
        // A sidecar maps the shards too, so that its polls notice a changed file.
        table.shards().visit(&|shard| {
            self.uplink.go_on()?;
            if loads_rows { shard.check_all() } else { Ok(()) }
        })?;
        // A folder without our mark may be the published table itself.
        if self.is_claimed() {
            table.shards().unfold_to_side_files(&|| self.uplink.go_on(), loads_rows)?;
        }
        if loads_rows {
            table.shards().unfold_in_memory()?;
        }
        Ok(table)
    }

    fn approve(&self, table: Table) -> Result<Table> {
        let Some(check) = &self.config.validator else { return Ok(table) };
        self.uplink.go_on()?;
        match catch_unwind(AssertUnwindSafe(|| check(&table)))
            .unwrap_or_else(|_| Err("it panicked".into()))
        {
            Ok(()) => Ok(table),
            Err(why) => Err(Error::new(
                ErrorKind::Review,
                format_args!(
                    "{}: the validator refused version {}: {why}; publish a mended version, or roll back",
                    self.uplink.store,
                    table.version()
                ),
            )),
        }
    }
}
