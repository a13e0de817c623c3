//! Content digests and page checksums, both from one pass of xxh3-128.
//!
//! A file is hashed in 4 KiB pages. The low 32 bits of a page's hash are its checksum, and the
//! hash of all the page hashes is the file's digest. This guards against damage, not forgery.

use std::str::FromStr;
use std::{fmt, io};

use serde::{Deserialize, Deserializer, Serialize, Serializer};
use xxhash_rust::xxh3::{Xxh3, xxh3_128};

/// The unit of checking: one page of memory, and the least that an SSD reads.
pub const PAGE_BYTES: usize = 4096;

/// The name of some bytes: 128 bits, written as 32 hexadecimal digits.
#[derive(Clone, Copy, PartialEq, Eq, Hash, PartialOrd, Ord, Default)]
pub struct Digest(pub u128);

impl Digest {
    /// The digest of a whole file.
    pub fn of(bytes: &[u8]) -> Self {
        let mut hasher = FileHasher::default();
        hasher.update(bytes);
        hasher.finish().digest
    }
}

impl fmt::Display for Digest {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:032x}", self.0)
    }
}

impl fmt::Debug for Digest {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

impl FromStr for Digest {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        const EXPECTED: &str = "a digest is 32 lower-case hexadecimal digits";
        if text.len() != 32 || !text.bytes().all(|b| matches!(b, b'0'..=b'9' | b'a'..=b'f')) {
            return Err(EXPECTED);
        }
        u128::from_str_radix(text, 16).map(Self).or(Err(EXPECTED))
    }
}

impl Serialize for Digest {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(self)
    }
}

impl<'de> Deserialize<'de> for Digest {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        String::deserialize(deserializer)?.parse().map_err(serde::de::Error::custom)
    }
}

/// The size and digest of a stored file.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct FileInfo {
    /// Its length.
    pub bytes: u64,
    /// Its [`Digest::of`].
    pub digest: Digest,
}

impl FileInfo {
    /// Describes a file that is in memory.
    pub fn of(bytes: &[u8]) -> Self {
        Self { bytes: bytes.len() as u64, digest: Digest::of(bytes) }
    }
}

/// The checksum of one page; a file's last page may be short.
pub fn page_checksum(page: &[u8]) -> u32 {
    xxh3_128(page) as u32
}

/// Hashes a file that arrives in pieces of any size.
#[derive(Default, Clone)]
pub struct FileHasher {
    pages: Xxh3,
    checksums: Vec<u32>,
    partial_page: Vec<u8>,
    bytes: u64,
}

impl FileHasher {
    /// Takes all that is left of `input`.
    pub fn read(&mut self, mut input: impl io::Read) -> io::Result<()> {
        let mut buffer = vec![0; 256 << 10];
        while let read @ 1.. = input.read(&mut buffer)? {
            self.update(&buffer[..read]);
        }
        Ok(())
    }

    /// Takes the next bytes of the file.
    pub fn update(&mut self, mut bytes: &[u8]) {
        self.bytes += bytes.len() as u64;
        if !self.partial_page.is_empty() {
            let (head, rest) =
                bytes.split_at(bytes.len().min(PAGE_BYTES - self.partial_page.len()));
            self.partial_page.extend_from_slice(head);
            bytes = rest;
            if self.partial_page.len() == PAGE_BYTES {
                self.add_page(xxh3_128(&self.partial_page));
                self.partial_page.clear();
            }
        }
        let (pages, rest) = bytes.as_chunks::<PAGE_BYTES>();
        for page in pages {
            self.add_page(xxh3_128(page));
        }
        self.partial_page.extend_from_slice(rest);
    }

    /// The file's size and digest.
    pub fn finish(self) -> FileInfo {
        self.finish_with_checksums().0
    }

    /// The file's size and digest, and the checksum of each page.
    pub(crate) fn finish_with_checksums(mut self) -> (FileInfo, Vec<u32>) {
        if !self.partial_page.is_empty() {
            self.add_page(xxh3_128(&self.partial_page));
        }
        let digest = Digest(self.pages.digest128());
        (FileInfo { bytes: self.bytes, digest }, self.checksums)
    }

    fn add_page(&mut self, hash: u128) {
        self.pages.update(&hash.to_le_bytes());
        self.checksums.push(hash as u32);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_digest_does_not_depend_on_how_the_file_is_cut() {
        let mut rng = fastrand::Rng::with_seed(1);
        let file: Vec<u8> = (0..20_000).map(|_| rng.u8(..)).collect();
        for piece in [1, 100, 4095, 4096, 4097, 20_000] {
            let mut hasher = FileHasher::default();
            file.chunks(piece).for_each(|bytes| hasher.update(bytes));
            let (info, checksums) = hasher.finish_with_checksums();
            assert_eq!(info, FileInfo::of(&file));
            assert_eq!(checksums, file.chunks(PAGE_BYTES).map(page_checksum).collect::<Vec<_>>());
        }
    }

    #[test]
    fn a_digest_cannot_name_a_path() {
        assert!("../../../../../../../etc/passwd0".parse::<Digest>().is_err());
        assert_eq!(Digest(7).to_string().parse(), Ok(Digest(7)));
    }
}
