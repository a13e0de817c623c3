//! Writes the patches that let a consumer make a new shard from the one it has.
//!
//! A patch is only ever a short cut. One that would be large, or cannot be made, is left out,
//! and the job goes on. Only a store that does not take it fails the job.

use std::fs::File;
use std::io::{self, Seek, Write};
use std::sync::{Arc, OnceLock};

use keyship_artifacts::Result;
use keyship_artifacts::log::PatchInfo;
use keyship_artifacts::manifest::ShardInfo;
use keyship_artifacts::patch::{ENCODER, EditWriter, Header, WINDOW_LOG, can_patch, compare};
use keyship_artifacts::shard::TableCodec;
use keyship_store::folder::{Access, MappedShard};
use tempfile::{NamedTempFile, TempPath};

use crate::dataflow::{HostContext, Worker};
use crate::publish::Publisher;
use crate::stored::{StoredShard, load_codec};

/// A patch is kept if its edits, before compression, are at most this part of the shard.
const LARGEST_SHARE: u64 = 2;
/// zstd's default. Higher levels gain little on rows in hash order.
const LEVEL: i32 = 3;

/// A patch that is being written.
pub(crate) struct PatchWriter {
    pub(crate) edits: EditWriter<zstd::Encoder<'static, File>>,
    path: io::Result<TempPath>,
}

impl PatchWriter {
    /// Edits to `old`, for a shard of about `new_bytes`.
    pub(crate) fn new(old: &ShardInfo, new_bytes: u64, publisher: &Publisher) -> Self {
        let start = || {
            let (mut file, path) =
                NamedTempFile::with_prefix_in("keyship-patch-", publisher.scratch()?)?.into_parts();
            file.write_all(&[0; Header::BYTES])?;
            let mut frame = zstd::Encoder::new(file, LEVEL)?;
            frame.include_checksum(true)?;
            frame.window_log(WINDOW_LOG)?;
            Ok((frame, path))
        };
        let (frame, path) = match start() {
            Ok((frame, path)) => (Some(frame), Ok(path)),
            Err(error) => (None, Err(error)),
        };
        Self { edits: EditWriter::new(frame, old.keys, new_bytes / LARGEST_SHARE), path }
    }

    /// Hands the patch to the publisher, if it is whole and worth having.
    pub(crate) fn put(
        self,
        host: &HostContext,
        publisher: &Publisher,
        old: &ShardInfo,
        new: &ShardInfo,
    ) -> Result<Option<PatchInfo>> {
        let (from, to) = (old.id(), new.id());
        let finish = || -> io::Result<Option<(TempPath, u64)>> {
            let path = self.path?;
            let Some(frame) = self.edits.finish()? else { return Ok(None) };
            let mut file = frame.finish()?;
            let bytes = file.stream_position()?;
            file.rewind()?;
            file.write_all(&Header { encoder: ENCODER, from, to }.encode())?;
            Ok(Some((path, bytes)))
        };
        match finish() {
            Ok(Some((path, bytes))) if from != to && bytes <= new.bytes() / LARGEST_SHARE => {
                publisher.put_patch(from, to, path)?;
                return Ok(Some(PatchInfo { from, to, bytes }));
            }
            Ok(_) => {}
            Err(error) => {
                left_out(host, format_args!("{}: {error}", host.resources.scratch.display()))
            }
        }
        Ok(None)
    }
}

/// The patches of all workers, for the log.
pub(crate) fn gather(
    worker: &mut Worker<'_>,
    own: Vec<Option<PatchInfo>>,
) -> Result<Vec<PatchInfo>> {
    worker.all_reduce(own, |all| {
        let mut all: Vec<PatchInfo> = all.into_iter().flatten().flatten().collect();
        all.sort_by_key(|patch| patch.to);
        Ok(all)
    })
}

fn left_out(host: &HostContext, cause: impl std::fmt::Display) {
    host.monitor.note(format!("a patch is left out, so consumers fetch that shard whole: {cause}"));
}

/// Makes a full build's patches, by comparing each new shard with that of the version before.
#[derive(Default)]
pub(crate) struct BuildPatcher {
    base_codec: OnceLock<Result<Arc<TableCodec>>>,
}

impl BuildPatcher {
    /// Puts the patch that leads to `shard`, which `info` describes, if there can be one.
    pub(crate) fn patch(
        &self,
        host: &HostContext,
        publisher: &Publisher,
        shard: &MappedShard,
        info: &ShardInfo,
    ) -> Result<Option<PatchInfo>> {
        let (directory, scratch) = (shard.shard.directory(), &host.resources.scratch);
        let base = publisher.base().map(|base| &base.manifest);
        let Some(base) = base.filter(|base| can_patch(&base.plan, &directory.codec().plan)) else {
            return Ok(None);
        };
        let (store, number) = (publisher.store(), directory.header().number);
        let before = &base.shards[number as usize];
        if before.id() == info.id() {
            return Ok(None);
        }
        let compare_shards = || {
            let codec =
                self.base_codec.get_or_init(|| load_codec(store, &base.plan, scratch)).clone()?;
            let old =
                StoredShard::open(store, &codec, number, before, Access::Sequential, scratch)?;
            let mut patch = PatchWriter::new(before, info.bytes(), publisher);
            compare(old.cursor()?, shard.cursor()?, &mut patch.edits).map(|()| patch)
        };
        match compare_shards() {
            Ok(patch) => patch.put(host, publisher, before, info),
            Err(error) => {
                left_out(host, error);
                Ok(None)
            }
        }
    }
}
