//! Summaries of a long log up to one of its entries, so that nobody has to read all of it.
//!
//! A checkpoint is only a short cut. One that is missing, damaged or of another log is passed
//! over, and the log is read instead. No commit depends on one.
//!
//! ```text
//! digest of the rest | newline | {"through", "entry", "state"} | newline | records
//! ```

use bytes::Bytes;
use keyship_artifacts::log::LogEntry;
use keyship_artifacts::{Digest, Result, Version};
use keyship_store::Store;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::objects;

pub(super) const FOLDER: &str = "checkpoints";
/// A checkpoint is written again once it would spare the reading of this many more entries.
pub(super) const ENTRIES_WORTH_A_CHECKPOINT: u64 = 32;
const MOST_BYTES: u64 = 4 << 30;

#[derive(Serialize, Deserialize)]
struct Header<T> {
    through: Version,
    /// The digest of that version's entry, which ties the checkpoint to one log.
    entry: Digest,
    state: T,
}

pub(super) struct Checkpoint<T> {
    /// The last entry that it covers.
    pub(super) through: LogEntry,
    pub(super) state: T,
    pub(super) records: Bytes,
}

pub(super) async fn read<T: DeserializeOwned>(store: &Store, name: &str) -> Option<Checkpoint<T>> {
    let file = store.read_if_present(&format!("{FOLDER}/{name}"), MOST_BYTES).await.ok()??;
    let (checksum, rest) = split_line(&file)?;
    if Digest::of(rest).to_string().as_bytes() != checksum {
        return None;
    }
    let (header, records) = split_line(rest)?;
    let Header { through, entry, state } = serde_json::from_slice(header).ok()?;
    let through = store.entry_if_present(through).await.ok()??;
    let records = file.slice(file.len() - records.len()..);
    (through.digest() == entry).then_some(Checkpoint { through, state, records })
}

pub(super) async fn write(
    store: &Store,
    name: &str,
    through: &LogEntry,
    state: impl Serialize,
    records: &[u8],
) -> Result<()> {
    let header = Header { through: through.version, entry: through.digest(), state };
    let header = serde_json::to_vec(&header).expect("a checkpoint has no map to fail on");
    let rest = [&header[..], b"\n", records].concat();
    let file = [Digest::of(&rest).to_string().as_bytes(), b"\n", &rest].concat();
    objects::put(store, &format!("{FOLDER}/{name}"), file).await
}

fn split_line(bytes: &[u8]) -> Option<(&[u8], &[u8])> {
    let end = bytes.iter().position(|&byte| byte == b'\n')?;
    Some((&bytes[..end], &bytes[end + 1..]))
}
