//! Which shards of a version a replica holds.
//!
//! A partial replica records them in `replica.shards/<manifest digest>`: one line of numbers, and
//! one with that line's digest. Where there is no such file, all shards are held.

use std::collections::{BTreeSet, HashSet};
use std::fmt::Display;
use std::path::Path;
use std::{fs, io};

use keyship_artifacts::manifest::{Manifest, ShardInfo};
use keyship_artifacts::{Digest, Error, Result};

/// Some of a table's shards, or by default all.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Subset(Option<BTreeSet<u32>>);

impl Subset {
    /// The folder of the records, from the table's root.
    pub const FOLDER: &str = "replica.shards";

    /// Those of `count` shards that are `wanted`.
    pub fn of(count: u32, wanted: impl Fn(u32) -> bool) -> Self {
        let numbers: BTreeSet<u32> = (0..count).filter(|&number| wanted(number)).collect();
        Self((numbers.len() < count as usize).then_some(numbers))
    }

    /// Whether the shard `number` is held.
    pub fn contains(&self, number: u32) -> bool {
        self.0.as_ref().is_none_or(|numbers| numbers.contains(&number))
    }

    /// The shard folders that it needs of a version, each once. Attached tables are held whole.
    pub fn parts<'m>(&self, manifest: &'m Manifest) -> Vec<&'m ShardInfo> {
        let own = (0..).zip(&manifest.shards).filter(|(number, _)| self.contains(*number));
        let all = manifest.attached_parts().into_iter().chain(own.map(|(_, shard)| shard));
        let mut seen = HashSet::new();
        all.filter(|shard| seen.insert(shard.id())).collect()
    }

    /// Where the record for the manifest `digest` is, from the table's root.
    pub fn path(digest: Digest) -> String {
        format!("{}/{digest}", Self::FOLDER)
    }

    /// The stored record, if there is to be one.
    pub fn encode(&self) -> Option<String> {
        let line = self.0.as_ref()?.iter().map(u32::to_string).collect::<Vec<_>>().join(" ");
        Some(format!("{line}\n{}\n", Digest::of(line.as_bytes())))
    }

    /// Errors name `file`.
    pub fn decode(bytes: &[u8], file: &dyn Display) -> Result<Self> {
        let line =
            String::from_utf8_lossy(bytes.split(|&byte| byte == b'\n').next().unwrap_or(&[]));
        let subset = Self(Some(line.split(' ').filter_map(|number| number.parse().ok()).collect()));
        let is_intact = subset.encode().is_some_and(|record| record.as_bytes() == bytes);
        is_intact
            .then_some(subset)
            .ok_or_else(|| Error::damaged(file, "its checksum does not match"))
    }

    /// The record for `manifest` in the table's folder `root`.
    pub fn read(root: &Path, manifest: Digest) -> Result<Self> {
        let path = root.join(Self::path(manifest));
        match fs::read(&path) {
            Ok(bytes) => Self::decode(&bytes, &path.display()),
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(Self::default()),
            Err(error) => Err(Error::io(path.display(), &error)),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn any_changed_byte_of_a_record_is_noticed() {
        for subset in [Subset::of(20, |number| number % 3 == 1), Subset::of(2, |_| false)] {
            let record = subset.encode().unwrap().into_bytes();
            assert_eq!(Subset::decode(&record, &"f"), Ok(subset));
            for at in 0..record.len() {
                let mut damaged = record.clone();
                damaged[at] ^= 1;
                assert!(Subset::decode(&damaged, &"f").is_err());
                assert!(Subset::decode(&record[..at], &"f").is_err());
            }
        }
    }
}
