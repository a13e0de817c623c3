//! Ships one file to a bucket: whole if it is small, in parts if not, within a memory bound.

use std::fs::File;
use std::io::{Read, Seek, SeekFrom};
use std::ops::Range;
use std::path::Path;
use std::time::Duration;

use futures::{StreamExt, TryStreamExt, stream};
use keyship_artifacts::{Error, FileHasher, Result};
use keyship_store::local::failed_at;
use object_store::MultipartId;
use object_store::multipart::MultipartStore;
use tokio::sync::SemaphorePermit;

use super::Shipper;
use crate::publish::claim::name_of_upload;
use crate::publish::objects;

/// Above S3's least of 5 MiB, and small enough to be sent again without regret.
const PART_BYTES: u64 = 8 << 20;
/// S3's limit.
const MOST_PARTS: u64 = 10_000;
const PARTS_IN_FLIGHT: usize = 4;
/// What all uploads of a process hold in memory together.
pub(super) const MEMORY_KIB: u32 = PARTS_IN_FLIGHT as u32 * (PART_BYTES >> 10) as u32;
/// How long an abort may take. If the store is down, the upload is left to gc.
const ABORT_TIME: Duration = Duration::from_secs(3);

pub(super) async fn upload(shipper: &Shipper, file: &Path, path: &str, bytes: u64) -> Result<()> {
    let store = shipper.store();
    let Some(multipart) = store.multipart().filter(|_| bytes > PART_BYTES) else {
        let put = async {
            let _memory = reserve(shipper, bytes).await;
            objects::put(store, path, read(file, 0..bytes)?).await
        };
        return shipper.cancellable(put).await;
    };
    let object = store.object_path(path);
    let create =
        async { multipart.create_multipart(&object).await.map_err(|e| store.error(path, e)) };
    let id = shipper.cancellable(create).await?;
    let upload = Upload { shipper, multipart, file, path, bytes, id };
    let result = shipper.cancellable(upload.send()).await;
    let abort = || tokio::time::timeout(ABORT_TIME, multipart.abort_multipart(&object, &upload.id));
    if result.is_err()
        && let Ok(Err(error)) = abort().await
        && !matches!(error, object_store::Error::NotFound { .. })
    {
        let error = store.error(path, error);
        tracing::warn!(%error, "an upload was not aborted, so its parts may take up space");
    }
    result
}

/// Waits until `bytes` more may be held in memory.
pub(super) async fn reserve(shipper: &Shipper, bytes: u64) -> Option<SemaphorePermit<'_>> {
    let kib = bytes.div_ceil(1024).min(MEMORY_KIB.into()) as u32;
    shipper.memory.acquire_many(kib).await.ok()
}

struct Upload<'a> {
    shipper: &'a Shipper,
    multipart: &'a dyn MultipartStore,
    file: &'a Path,
    path: &'a str,
    bytes: u64,
    id: MultipartId,
}

impl Upload<'_> {
    async fn send(&self) -> Result<()> {
        let Self { shipper, multipart, file, path, bytes, ref id } = *self;
        let store = shipper.store();
        let object = &store.object_path(path);
        shipper.lease.claim.announce(&[name_of_upload(path, id)]).await?;
        let parts = stream::iter(part_ranges(bytes).enumerate()).map(async |(number, range)| {
            let _memory = reserve(shipper, range.end - range.start).await;
            let sent = multipart.put_part(object, id, number, read(file, range)?.into()).await;
            sent.map_err(|error| store.error(path, error))
        });
        let parts = parts.buffered(PARTS_IN_FLIGHT).try_collect().await?;
        match multipart.complete_multipart(object, id, parts).await {
            Ok(_) => Ok(()),
            // If the first reply was lost, the second try finds no such upload.
            Err(_) if self.has_arrived().await.is_ok() => Ok(()),
            Err(error) => Err(store.error(path, error)),
        }
    }

    async fn has_arrived(&self) -> Result<()> {
        let _memory = reserve(self.shipper, self.bytes).await;
        let mut hasher = FileHasher::default();
        for range in part_ranges(self.bytes) {
            hasher.update(&read(self.file, range)?);
        }
        self.shipper.store().read_verified(self.path, hasher.finish(), |_| Ok(())).await
    }
}

fn part_ranges(bytes: u64) -> impl Iterator<Item = Range<u64>> {
    let part = PART_BYTES.max(bytes.div_ceil(MOST_PARTS));
    (0..bytes.div_ceil(part)).map(move |number| number * part..bytes.min((number + 1) * part))
}

fn read(file: &Path, range: Range<u64>) -> Result<Vec<u8>, Error> {
    let mut bytes = vec![0; (range.end - range.start) as usize];
    let mut input = File::open(file).map_err(failed_at(file))?;
    let read = input.seek(SeekFrom::Start(range.start)).and_then(|_| input.read_exact(&mut bytes));
    read.map(|()| bytes).map_err(failed_at(file))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn parts_cover_a_file_of_any_size_within_the_limits_of_s3() {
        for bytes in [PART_BYTES + 1, 3 * PART_BYTES, PART_BYTES * MOST_PARTS + 1, 5 << 40] {
            let parts: Vec<_> = part_ranges(bytes).collect();
            assert!(parts.len() as u64 <= MOST_PARTS);
            assert_eq!((parts[0].start, parts[parts.len() - 1].end), (0, bytes));
            for pair in parts.windows(2) {
                assert!(pair[0].end == pair[1].start && pair[0].end - pair[0].start >= 5 << 20);
            }
        }
    }
}
