//! Reads every file of every version that is still kept, and reports all that is damaged.

use std::collections::HashSet;
use std::io::Write;
use std::path::Path;

use keyship_artifacts::log::{LogEntry, PatchInfo};
use keyship_artifacts::manifest::{MAX_MANIFEST_BYTES, Manifest, ShardCounts, ShardInfo};
use keyship_artifacts::patch;
use keyship_artifacts::row::RowBuffer;
use keyship_artifacts::{Digest, Error, ErrorKind, KeyHash, Result, Version, paths};
use keyship_store::folder::{self, Access, Subset};
use keyship_store::{Store, block_on};

use crate::publish::Location;
use crate::publish::lost::{
    breaks_chain, entry_unless_written_off, is_damage, is_written_off, with_way_out,
};
use crate::stored::{StoredShard, load_codec};
use crate::version_reader::{VersionReader, records_in};

/// What [`verify`] found whole.
#[derive(Clone, Debug, PartialEq, Eq, serde::Serialize)]
#[non_exhaustive]
pub struct VerifyReport {
    /// The versions that gc has not collected.
    pub versions: u64,
    /// The size of their shards and patches, each counted once.
    pub bytes: u64,
}

struct Verifier<'a> {
    store: &'a Store,
    is_replica: bool,
    /// What a repair can make again: the newest version's manifest and shards. Not for a replica.
    newest: Option<(Digest, HashSet<Digest>)>,
    seen: HashSet<Digest>,
    found: VerifyReport,
    damage: Vec<Error>,
    on_damage: &'a mut dyn FnMut(&Error),
}

/// Reads every file of every kept version, and in a local table looks every key up.
///
/// `on_damage` is told of each fault as it is found.
///
/// # Errors
/// [`FetchAgain`](ErrorKind::FetchAgain), at the end, if there was any fault. Any other error, such
/// as an absent table or a lost connection, ends it at once.
pub fn verify(table: &Location, mut on_damage: impl FnMut(&Error)) -> Result<VerifyReport> {
    let store = &table.0;
    let versions = block_on(store.versions())?;
    let is_replica = block_on(store.size(paths::REPLICA_MARKER))?.is_some();
    let mut verifier = Verifier {
        store,
        is_replica,
        newest: None,
        seen: HashSet::new(),
        found: VerifyReport { versions: 0, bytes: 0 },
        damage: Vec::new(),
        on_damage: &mut on_damage,
    };
    let newest = verifier.note(block_on(store.published(None)))?;
    verifier.newest = newest.as_ref().filter(|_| !is_replica).map(|newest| {
        (newest.entry.manifest, newest.manifest.parts().into_iter().map(ShardInfo::id).collect())
    });
    let mut previous: Option<LogEntry> = None;
    for (nth, &version) in versions.iter().enumerate() {
        let before = Version(nth.checked_sub(1).map_or(0, |before| versions[before].0));
        if before.0 + 1 != version.0 && !is_replica {
            verifier.note(block_on(entry_unless_written_off(store, Version(before.0 + 1))))?;
        }
        let entry = verifier.note(block_on(entry_unless_written_off(store, version)))?.flatten();
        if let Some(entry) = &entry {
            verifier.check_version(entry, previous.as_ref())?;
        }
        previous = entry;
    }
    if let Some(newest) =
        newest.filter(|_| verifier.damage.is_empty() && store.local_dir().is_some())
    {
        let subset = verifier.subset(newest.entry.manifest)?;
        verifier.note(look_up_every_key(
            store,
            &newest.manifest,
            &subset,
            &crate::scratch::default_dir(),
        ))?;
    }
    match verifier.damage.len() {
        0 => Ok(verifier.found),
        faults => {
            let s = if faults == 1 { "" } else { "s" };
            Err(Error::new(
                ErrorKind::FetchAgain,
                format_args!("{store} is damaged: {faults} fault{s}"),
            ))
        }
    }
}

impl Verifier<'_> {
    fn report(&mut self, damage: Error) {
        if !self.damage.contains(&damage) {
            (self.on_damage)(&damage);
            self.damage.push(damage);
        }
    }

    /// Records damage and goes on; passes any other error up.
    fn note<T>(&mut self, result: Result<T>) -> Result<Option<T>> {
        match result {
            Err(error) if is_damage(&error) => {
                self.report(error);
                Ok(None)
            }
            result => result.map(Some),
        }
    }

    /// The shards of a manifest that should be here. If the record of them is damaged, none.
    fn subset(&mut self, manifest: Digest) -> Result<Subset> {
        if !self.is_replica {
            return Ok(Subset::default());
        }
        let (store, path) = (self.store, Subset::path(manifest));
        let read = block_on(store.read_if_present(&path, MAX_MANIFEST_BYTES)).and_then(|record| {
            record
                .map_or(Ok(Subset::default()), |bytes| Subset::decode(&bytes, &store.place(&path)))
        });
        Ok(self.note(read)?.unwrap_or_else(|| Subset::of(1, |_| false)))
    }

    fn check_version(&mut self, entry: &LogEntry, previous: Option<&LogEntry>) -> Result<()> {
        let store = self.store;
        if previous.is_some_and(|previous| breaks_chain(previous, entry))
            && !block_on(is_written_off(store, entry.version))?
        {
            let cause =
                "it does not follow the entry before it, so one of the two is from another table";
            self.report(Error::damaged(store.place(&paths::log_entry(entry.version)), cause));
        }
        let is_old = self.newest.as_ref().is_some_and(|(manifest, _)| *manifest != entry.manifest);
        let manifest = block_on(store.manifest_if_present(entry.manifest));
        let Some(Some(manifest)) = self.note(beyond_repair_if(is_old, manifest))? else {
            return Ok(());
        };
        self.found.versions += 1;
        for patch in &entry.patches {
            let bytes = self.note(check_patch(store, patch))?.unwrap_or(0);
            self.found.bytes = self.found.bytes.saturating_add(bytes);
        }
        let subset = self.subset(entry.manifest)?;
        subset.parts(&manifest).into_iter().try_for_each(|shard| self.check_files(shard))
    }

    fn check_files(&mut self, shard: &ShardInfo) -> Result<()> {
        if !self.seen.insert(shard.id()) {
            return Ok(());
        }
        let is_old = self.newest.as_ref().is_some_and(|(_, shards)| !shards.contains(&shard.id()));
        for (file, expected) in shard.files() {
            let path = paths::shard_file(shard.id(), file);
            let read = block_on(self.store.read_verified(&path, expected, |_| Ok(())));
            self.note(beyond_repair_if(is_old, read))?;
            self.found.bytes = self.found.bytes.saturating_add(expected.bytes);
        }
        Ok(())
    }
}

/// Damage to a file that only older versions need is cleared by gc, not by a repair.
fn beyond_repair_if<T>(is_old: bool, result: Result<T>) -> Result<T> {
    let way_out = "only older versions need it, so drop them with `keyship gc --keep 1 --grace 0s`";
    result.map_err(|it| if is_old && is_damage(&it) { with_way_out(&it, way_out) } else { it })
}

/// Returns the patch's size. One that is gone is no damage: a replica keeps none, and gc retires them.
fn check_patch(store: &Store, expected: &PatchInfo) -> Result<u64> {
    const PIECE_BYTES: u64 = 8 << 20;
    let path = paths::patch(expected.from, expected.to);
    let Some(bytes) = block_on(store.size(&path))? else { return Ok(0) };
    let header = match store.local_dir() {
        Some(table) => folder::patch::check(&table.join(&path), store.place(&path))?,
        None => {
            let scratch = crate::scratch::default_dir();
            let failed = |error| Error::io(scratch.display(), &error);
            let own = keyship_store::ScratchFolder::within(&scratch).map_err(failed)?;
            let mut copy = tempfile::NamedTempFile::new_in(own.path()).map_err(failed)?;
            for start in (0..bytes).step_by(PIECE_BYTES as usize) {
                let piece =
                    block_on(store.read_range(&path, start..bytes.min(start + PIECE_BYTES)))?;
                copy.write_all(&piece).map_err(failed)?;
            }
            folder::patch::check(copy.path(), store.place(&path))?
        }
    };
    if (header.from, header.to) != (expected.from, expected.to) {
        return Err(patch::damaged(
            store.place(&path),
            "it is for other shards than its name says",
        ));
    }
    Ok(bytes)
}

/// Files can match their digests and still be wrong, if whatever wrote them was.
fn look_up_every_key(
    store: &Store,
    manifest: &Manifest,
    subset: &Subset,
    scratch: &Path,
) -> Result<()> {
    let (codec, plan) = (load_codec(store, &manifest.plan, scratch)?, &manifest.plan);
    for (number, info) in (0..).zip(&manifest.shards).filter(|(number, _)| subset.contains(*number))
    {
        let stored = StoredShard::open(store, &codec, number, info, Access::Sequential, scratch)?;
        let (directory, mut key, mut rows) = (stored.shard.directory(), RowBuffer::default(), 0);
        for entry in stored.stream() {
            let entry = entry?;
            rows += directory.values(&entry).checked_count().ok_or_else(|| directory.malformed())?
                as u64;
            key.clear();
            directory.push_key(entry.key, &mut key)?;
            let hash = KeyHash::of(&key);
            let is_found = || -> Result<bool> {
                Ok(plan.routing.shard(&key, hash, plan.shard_count) == number
                    && stored.shard.get(hash, &key)? == Some(entry))
            };
            if plan.keyless.is_none() && !is_found()? {
                return Err(directory.malformed());
            }
        }
        if rows != info.rows {
            return Err(directory.malformed());
        }
    }
    let Some(overlay) = &manifest.overlay else { return Ok(()) };
    for table in overlay.tables() {
        look_up_every_key(store, table, &Subset::default(), scratch)?;
    }
    let counted =
        count_through_overlay(&VersionReader::new(store, manifest.clone(), scratch), subset)?;
    let mut shards = (0..).zip(counted.iter().zip(&overlay.counts));
    match shards.find(|&(number, (counted, stated))| subset.contains(number) && counted != stated) {
        Some((number, _)) => Err(Error::damaged(
            store.place(&paths::manifest(manifest.digest())),
            format_args!("its counts for shard {number} are not what the overlay makes of it"),
        )),
        None => Ok(()),
    }
}

/// What each of the shards in `subset` comes to with the overlay's changes.
fn count_through_overlay(version: &VersionReader, subset: &Subset) -> Result<Vec<ShardCounts>> {
    const KEYS_AT_ONCE: usize = 4096;
    let mut counts: Vec<_> = version.manifest.shards.iter().map(ShardCounts::of).collect();
    // Each key comes with its shard, and the number of its rows in the overlay.
    let mut count = |changed: &mut Vec<(Vec<u8>, u32, u64)>| {
        let in_base = version.base_values(&Vec::from_iter(changed.iter().map(|it| &it.0[..])))?;
        for ((_, number, new), old) in changed.drain(..).zip(in_base) {
            let (shard, old) = (&mut counts[number as usize], records_in(&old).count() as u64);
            shard.rows = shard.rows.wrapping_add(new).wrapping_sub(old);
            shard.keys = shard.keys.wrapping_add(new.min(1)).wrapping_sub(old.min(1));
            shard.changed += 1;
        }
        Ok(())
    };
    let mut changed = Vec::new();
    for number in 0..version.overlay_shard_count() {
        let Some(stored) = version.overlay_shard(number)? else { continue };
        stored.both().for_each(|hash, key, overlaid| {
            let under = version.route(hash, key);
            if subset.contains(under) {
                let rows = records_in(&stored.values(key, overlaid)?).count() as u64;
                changed.push((key.to_vec(), under, rows));
            }
            if changed.len() < KEYS_AT_ONCE { Ok(()) } else { count(&mut changed) }
        })?;
    }
    count(&mut changed).map(|()| counts)
}
