//! `meta.bin`: what a shard holds and how. Its digest is the shard's id, and it holds the
//! digests of the other files, so the id covers every byte.
//!
//! ```text
//! "KEYSHIPS" | u32 size of header | header, as JSON | u32 checksum of each page of data.bin
//! | in a keyless shard, each key whose hash is not its own: varint rank, varint length, bytes
//! ```

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::Layout;
use crate::offsets::OffsetsHeader;
use crate::{Digest, FileInfo, PAGE_BYTES, varint};

const MAGIC: &[u8] = b"KEYSHIPS";

/// The counts and codings of a shard.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Header {
    /// The format of its plan.
    pub format: u32,
    /// The fingerprint of the table's plan.
    pub plan: Digest,
    /// The shard's number in the table.
    pub number: u32,
    /// Its rows.
    pub rows: u64,
    /// Its entries.
    pub keys: u64,
    /// The entries in a block: 1, unless the index is sparse.
    pub block_keys: u64,
    /// How entries are stored.
    pub layout: Layout,
    /// How offsets are stored.
    pub spacing: OffsetsHeader,
    /// `data.bin`, unless it is empty.
    pub data: Option<FileInfo>,
    /// `index.bin`, unless it is empty.
    pub index: Option<FileInfo>,
    /// `offsets.bin`, unless it is empty.
    pub offsets: Option<FileInfo>,
}

impl Header {
    pub(super) fn data_bytes(&self) -> u64 {
        self.data.map_or(0, |file| file.bytes)
    }
}

/// Keys that a keyless shard keeps whole, by ascending rank.
pub(super) type Overflow = Vec<(u64, Vec<u8>)>;

pub(super) struct Meta {
    pub(super) header: Header,
    pub(super) checksums: Bytes,
    pub(super) overflow: Overflow,
}

pub(super) fn encode(header: &Header, checksums: &[u32], overflow: &Overflow) -> Vec<u8> {
    let header = serde_json::to_vec(header).expect("a header has no map to fail on");
    let mut out = [MAGIC, &(header.len() as u32).to_le_bytes(), &header].concat();
    out.extend(checksums.iter().flat_map(|checksum| checksum.to_le_bytes()));
    for (rank, key) in overflow {
        varint::push(&mut out, *rank);
        varint::push_field(&mut out, key);
    }
    out
}

pub(super) fn decode(bytes: &Bytes) -> Option<Meta> {
    let (header_bytes, mut rest) = bytes.strip_prefix(MAGIC)?.split_first_chunk()?;
    let header = rest.split_off(..u32::from_le_bytes(*header_bytes) as usize)?;
    let header: Header = serde_json::from_slice(header).ok()?;
    let pages = header.data_bytes().div_ceil(PAGE_BYTES as u64);
    let checksums = bytes.slice_ref(rest.split_off(..usize::try_from(pages * 4).ok()?)?);
    let mut overflow = Vec::new();
    while !rest.is_empty() {
        overflow.push((varint::take(&mut rest)?, varint::take_field(&mut rest)?.to_vec()));
    }
    Some(Meta { header, checksums, overflow })
}
