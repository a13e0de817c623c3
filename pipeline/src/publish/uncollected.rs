//! The versions that may still have files, found without reading the entries of all the others.

use keyship_artifacts::log::LogEntry;
use keyship_artifacts::{Result, Version};
use keyship_store::Store;

use super::checkpoint::{self, Checkpoint};

const CHECKPOINT: &str = "collected";
/// Past this many versions after the checkpoint, the log is listed and not counted.
const MOST_COUNTED: u64 = 1 << 16;

/// The part of a log that is worth reading.
pub(super) struct Uncollected {
    /// Oldest first. Some may have been collected since the checkpoint.
    pub(super) versions: Vec<Version>,
    /// Up to here, a version that is not among `versions` was collected.
    pub(super) checkpoint: Option<Version>,
}

impl Uncollected {
    pub(super) async fn find(store: &Store) -> Result<Self> {
        let Some(Checkpoint::<Vec<Version>> { through, state: mut versions, .. }) =
            checkpoint::read(store, CHECKPOINT).await
        else {
            return Ok(Self { versions: store.versions().await?, checkpoint: None });
        };
        let (through, latest) = (through.version, store.latest().await?);
        match latest.and_then(|latest| latest.0.checked_sub(through.0)) {
            Some(newer @ 1..=MOST_COUNTED) => {
                versions.retain(|&version| version <= through);
                versions.sort_unstable();
                versions.dedup();
                versions.extend((1..=newer).map(|step| Version(through.0 + step)));
                Ok(Self { versions, checkpoint: Some(through) })
            }
            _ => Ok(Self { versions: store.versions().await?, checkpoint: None }),
        }
    }

    /// Records that every version up to `through`, but for `others`, was collected.
    pub(super) async fn save(store: &Store, through: &LogEntry, others: &[Version]) -> Result<()> {
        checkpoint::write(store, CHECKPOINT, through, others, &[]).await
    }
}
