//! A replica's folder: a table like any other, with a few files of its own.
//!
//! ```text
//! replica.json        marks it, and names the table that it follows
//! replica.lock        held by the one process that is changing the folder
//! replica.incoming/   what is on its way; no reader looks here
//! replica.shards/     for each manifest, the shards that a partial replica holds
//! tag-lines/          for each shard, its index unfolded; made again if lost
//! ```
//!
//! Files come in by renaming, in the order shards, manifest, log entry, each on the disk before
//! the next. So a kill at any moment leaves every version in the log whole.

use std::fs::{self, File, TryLockError};
use std::io::Write;
use std::path::{Path, PathBuf};
use std::time::Duration;

use keyship_artifacts::log::LogEntry;
use keyship_artifacts::manifest::{Manifest, ShardInfo};
use keyship_artifacts::{Digest, FIRST_FORMAT, Result, Version, paths};
use keyship_store::folder::{self, Subset};
use keyship_store::fork::ProcessFile;
use keyship_store::local::{failed_at, if_present, make_read_only, names_in};

use super::uplink::{Stored, Uplink};

const LOCK: &str = "replica.lock";
const INCOMING: &str = "replica.incoming";
const LOCK_RETRY: Duration = Duration::from_millis(20);

/// Puts a file, or a folder's names, on the disk.
pub(super) fn flush(path: &Path) -> Result<()> {
    if cfg!(unix) {
        File::open(path).and_then(|file| file.sync_all()).map_err(failed_at(path))
    } else {
        Ok(())
    }
}

/// The folder, to be read.
#[derive(Clone)]
pub(super) struct Cache {
    pub(super) root: PathBuf,
}

/// The folder, locked against every other process that would change it.
pub(super) struct Writer<'a> {
    pub(super) cache: &'a Cache,
    _lock: ProcessFile,
}

impl Cache {
    pub(super) fn shard(&self, id: Digest) -> PathBuf {
        self.root.join(paths::shard(id))
    }

    pub(super) fn is_marked(&self) -> bool {
        self.root.join(paths::REPLICA_MARKER).exists()
    }

    /// The table that the marker names.
    pub(super) fn source(&self) -> Option<String> {
        let marker = fs::read(self.root.join(paths::REPLICA_MARKER)).ok()?;
        let marker: serde_json::Value = serde_json::from_slice(&marker).ok()?;
        let source = marker["source"].as_str()?;
        (marker["checksum"] == Digest::of(source.as_bytes()).to_string()).then(|| source.into())
    }

    pub(super) fn entry(&self, version: Version) -> Option<LogEntry> {
        folder::read_entry(&self.root, version).ok()
    }

    /// What `Table::open` would open, if it can.
    pub(super) fn newest(&self) -> Option<LogEntry> {
        self.entry(folder::newest(&self.root).ok()?)
    }

    /// The log's sound entries, newest first.
    pub(super) fn entries(&self) -> impl Iterator<Item = LogEntry> {
        let versions = folder::versions(&self.root).unwrap_or_default();
        versions.into_iter().rev().filter_map(|version| self.entry(version))
    }

    pub(super) fn manifest_digests(&self) -> Vec<Digest> {
        let names = names_in(&self.root.join(paths::MANIFESTS)).unwrap_or_default();
        names.iter().filter_map(|name| name.strip_suffix(".json")?.parse().ok()).collect()
    }

    /// The manifest `digest`, if it is here and sound.
    pub(super) fn manifest(&self, digest: Digest) -> Option<Stored<Manifest>> {
        folder::read_manifest(&self.root, digest).ok()?
    }

    /// Whether each file of `shard` is here with its size.
    pub(super) fn has_sizes(&self, shard: &ShardInfo) -> bool {
        let size = |name| fs::metadata(self.shard(shard.id()).join(name)).map(|file| file.len());
        shard.files().all(|(file, info)| size(file.name()).is_ok_and(|size| size == info.bytes))
    }

    /// Reads and checks each file of `shard`.
    pub(super) fn verify(&self, shard: &ShardInfo) -> Result<()> {
        let folder = self.shard(shard.id());
        shard.files().try_for_each(|(file, info)| {
            keyship_store::verify_local_file(&folder.join(file.name()), info)
        })
    }

    /// `None` while another process has the lock.
    pub(super) fn try_lock(&self) -> Result<Option<Writer<'_>>> {
        fs::create_dir_all(&self.root).map_err(failed_at(&self.root))?;
        let path = self.root.join(LOCK);
        let file = ProcessFile::open(|| File::options().append(true).create(true).open(&path))
            .map_err(failed_at(&path))?;
        Ok(match file.try_lock() {
            Err(TryLockError::WouldBlock) => None,
            // A file system without locks still serves one process.
            _ => Some(Writer { cache: self, _lock: file }),
        })
    }

    pub(super) fn lock(&self, uplink: &Uplink) -> Result<Writer<'_>> {
        loop {
            match self.try_lock()? {
                Some(writer) => return Ok(writer),
                None => uplink.sleep(LOCK_RETRY)?,
            }
        }
    }
}

impl Writer<'_> {
    pub(super) fn incoming(&self) -> PathBuf {
        self.cache.root.join(INCOMING)
    }

    /// Where the files of the shard `id` gather.
    pub(super) fn staged(&self, id: Digest) -> PathBuf {
        self.incoming().join(id.to_string())
    }

    pub(super) fn mark(&self, source: &str) -> Result<()> {
        let checksum = Digest::of(source.as_bytes()).to_string();
        let marker =
            serde_json::json!({ "format": FIRST_FORMAT, "source": source, "checksum": checksum });
        self.put(paths::REPLICA_MARKER, format!("{marker}\n").as_bytes())
    }

    /// Leaves no trace of a replica in a folder that turned out to be the table itself.
    pub(super) fn unmark(&self) -> Result<()> {
        fs::remove_dir(self.incoming()).ok();
        self.remove(paths::REPLICA_MARKER).and(self.remove(LOCK))
    }

    /// Moves the verified files of `shards` into place. A damaged file is replaced, never rewritten.
    pub(super) fn install_shards(&self, shards: &[&ShardInfo]) -> Result<()> {
        for shard in shards {
            let (staged, folder) = (self.staged(shard.id()), self.cache.shard(shard.id()));
            fs::create_dir_all(&folder).map_err(failed_at(&folder))?;
            for (file, _) in shard.files() {
                let target = folder.join(file.name());
                make_read_only(&staged.join(file.name()));
                fs::rename(staged.join(file.name()), &target).map_err(failed_at(&target))?;
            }
        }
        shards.iter().try_for_each(|shard| flush(&self.cache.shard(shard.id())))?;
        shards.first().map_or(Ok(()), |_| flush(&self.cache.root.join(paths::SHARDS)))
    }

    pub(super) fn install_manifest(
        &self,
        digest: Digest,
        bytes: &[u8],
        subset: &Subset,
    ) -> Result<()> {
        match subset.encode() {
            Some(record) => self.put(&Subset::path(digest), record.as_bytes())?,
            None => self.remove(&Subset::path(digest))?,
        }
        let path = self.cache.root.join(paths::manifest(digest));
        match self.cache.manifest(digest) {
            Some(_) => Ok(()),
            // Mended in place, since open tables hold their locks on this very file.
            None if path.exists() => {
                fs::write(&path, bytes).map_err(failed_at(&path)).and(flush(&path))
            }
            None => self.put(&paths::manifest(digest), bytes),
        }
    }

    /// Adds a version to the log, and drops the entries that are damaged or of a former table.
    /// With `as_newest`, later versions go too.
    pub(super) fn commit(&self, (entry, bytes): &Stored<LogEntry>, as_newest: bool) -> Result<()> {
        self.put(&paths::log_entry(entry.version), bytes)?;
        make_read_only(&self.cache.root.join(paths::log_entry(entry.version)));
        let belongs = |&version: &Version| {
            self.cache.entry(version).is_some_and(|other| other.table_id == entry.table_id)
                && !(as_newest && version > entry.version)
        };
        let (kept, dropped): (Vec<_>, Vec<_>) =
            folder::versions(&self.cache.root)?.into_iter().partition(belongs);
        // The hint never names an entry that is gone, and readers see the highest until the end.
        self.put(paths::LATEST, kept.last().unwrap_or(&entry.version).to_string().as_bytes())?;
        dropped.into_iter().try_for_each(|version| self.remove(&paths::log_entry(version)))?;
        fs::remove_dir_all(self.incoming()).map_err(failed_at(&self.incoming()))
    }

    pub(super) fn remove(&self, name: &str) -> Result<()> {
        let path = self.cache.root.join(name);
        if_present(fs::remove_file(&path)).map(drop).map_err(failed_at(&path))
    }

    fn put(&self, name: &str, bytes: &[u8]) -> Result<()> {
        let (path, draft) = (self.cache.root.join(name), self.incoming().join("draft"));
        let folder = path.parent().unwrap_or(&self.cache.root);
        let write = || {
            fs::create_dir_all(self.incoming())?;
            fs::create_dir_all(folder)?;
            let mut file = File::create(&draft)?;
            file.write_all(bytes)?;
            file.sync_all()?;
            fs::rename(&draft, &path)
        };
        write().map_err(failed_at(&path))?;
        flush(folder)
    }
}
