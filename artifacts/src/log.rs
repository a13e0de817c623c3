//! A log entry: the small file whose creation publishes a version.
//!
//! ```text
//! {"checksum":"<digest of the entry's bytes>","entry":{...}}
//! ```

use std::fmt;
use std::time::{Duration, SystemTime};

use serde::{Deserialize, Serialize};

use crate::routing::Evidence;
use crate::{Digest, Error, Result, check_format};

/// A version of a table, counted from 1.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Version(pub u64);

impl fmt::Display for Version {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// Why a version was published.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Reason {
    /// A full build.
    Build,
    /// Changes applied to the version before.
    Update,
    /// A return to the rows of this earlier version.
    Rollback(Version),
    /// A hold was lifted; the rows are those of the version before.
    Release,
}

/// A patch that was written with a version.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct PatchInfo {
    /// The shard that it applies to.
    pub from: Digest,
    /// The shard that it makes.
    pub to: Digest,
    /// Its size.
    pub bytes: u64,
}

/// One version of a table.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct LogEntry {
    /// Always [`crate::FIRST_FORMAT`].
    pub format: u32,
    /// The same number as in the file's name.
    pub version: Version,
    /// Drawn at random for version 1, so that a table made anew in the same place differs.
    pub table_id: Digest,
    /// Drawn at random for this entry, so that a writer knows its own after a lost reply.
    pub commit_id: Digest,
    /// [`LogEntry::digest`] of the version before.
    pub previous: Option<Digest>,
    /// The digest of the version's manifest.
    pub manifest: Digest,
    /// When it was published, in milliseconds since 1970, by the writer's clock.
    pub created_ms: u64,
    /// Why it was published.
    pub reason: Reason,
    /// Whether builds and updates are refused until a release.
    pub held: bool,
    /// What was measured when the routing was learned. It lives here because it does not
    /// affect the shards' bytes, and so must not affect the manifest's digest.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub routing: Option<Evidence>,
    /// Patches from the shards of the version before.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub patches: Vec<PatchInfo>,
    /// The highest `--sequence` applied to the table so far.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub sequence: Option<i128>,
    /// The change files that this version applied.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub applied: Vec<String>,
}

const BEFORE_CHECKSUM: &[u8] = b"{\"checksum\":\"";
const BEFORE_ENTRY: &[u8] = b"\",\"entry\":";
const AFTER_ENTRY: &[u8] = b"}\n";

impl LogEntry {
    /// The stored file.
    pub fn encode(&self) -> Vec<u8> {
        let entry = serde_json::to_vec(self).expect("an entry has no map to fail on");
        let checksum = Digest::of(&entry).to_string();
        [BEFORE_CHECKSUM, checksum.as_bytes(), BEFORE_ENTRY, &entry, AFTER_ENTRY].concat()
    }

    /// When it was published.
    pub fn created(&self) -> SystemTime {
        SystemTime::UNIX_EPOCH + Duration::from_millis(self.created_ms)
    }

    /// What the next entry records as `previous`.
    pub fn digest(&self) -> Digest {
        Digest::of(&self.encode())
    }

    /// Reads and checks the entry of `version`. Errors name `file`.
    pub fn decode(bytes: &[u8], version: Version, file: &dyn fmt::Display) -> Result<Self> {
        let entry = checked_entry(bytes)
            .ok_or_else(|| Error::damaged(file, "its checksum does not match"))?;
        let entry: Self = check_format(entry, file, |entry: &Self| entry.format)?;
        if entry.version != version {
            return Err(Error::damaged(file, format_args!("it holds version {}", entry.version)));
        }
        Ok(entry)
    }
}

fn checked_entry(bytes: &[u8]) -> Option<&[u8]> {
    let (checksum, rest) = bytes.strip_prefix(BEFORE_CHECKSUM)?.split_at_checked(32)?;
    let entry = rest.strip_prefix(BEFORE_ENTRY)?.strip_suffix(AFTER_ENTRY)?;
    (Digest::of(entry).to_string().as_bytes() == checksum).then_some(entry)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{ErrorKind, FIRST_FORMAT, FORMAT};

    fn entry() -> LogEntry {
        LogEntry {
            format: FIRST_FORMAT,
            version: Version(3),
            table_id: Digest(1),
            commit_id: Digest(2),
            previous: Some(Digest(3)),
            manifest: Digest(4),
            created_ms: 5,
            reason: Reason::Rollback(Version(1)),
            held: true,
            routing: None,
            patches: Vec::new(),
            sequence: Some(u64::MAX.into()),
            applied: vec!["a.csv".into()],
        }
    }

    #[test]
    fn any_changed_byte_of_an_entry_is_noticed() {
        let bytes = entry().encode();
        assert_eq!(LogEntry::decode(&bytes, Version(3), &"f"), Ok(entry()));
        assert!(LogEntry::decode(&bytes, Version(4), &"f").is_err());
        for at in 0..bytes.len() {
            let mut damaged = bytes.clone();
            damaged[at] ^= 1;
            let error = LogEntry::decode(&damaged, Version(3), &"f").unwrap_err();
            assert_eq!(error.kind(), ErrorKind::FetchAgain);
        }
    }

    #[test]
    fn a_newer_format_asks_for_an_upgrade() {
        let bytes = LogEntry { format: FORMAT + 1, ..entry() }.encode();
        assert_eq!(
            LogEntry::decode(&bytes, Version(3), &"f").unwrap_err().kind(),
            ErrorKind::Upgrade
        );
    }
}
