//! Rows as they cross the exchange and wait to be sorted: encoded once, and then only copied.
//!
//! ```text
//! head     u64 hash | u32 shard | u32 start of the record in the batch
//! record   u64 order | u32 key size | u32 value size | key | value
//! batch    u64 destination | u64 heads | u64 size of the records | heads | records | zeros to 8
//! ```

use std::io::Write;

use keyship_artifacts::KeyHash;
use timely::dataflow::channels::ContainerBytes;

/// What a sorter needs of a row without reading it.
#[derive(Clone, Copy)]
pub(crate) struct RecordHead {
    pub(crate) hash: KeyHash,
    pub(crate) shard: u32,
    pub(crate) start: u32,
}

impl RecordHead {
    #[inline(always)]
    pub(crate) fn to_bytes(self) -> [u8; 16] {
        (u128::from(self.hash.0) | u128::from(self.shard) << 64 | u128::from(self.start) << 96)
            .to_le_bytes()
    }

    #[inline(always)]
    pub(crate) fn from_bytes(bytes: [u8; 16]) -> Self {
        let all = u128::from_le_bytes(bytes);
        Self { hash: KeyHash(all as u64), shard: (all >> 64) as u32, start: (all >> 96) as u32 }
    }
}

/// One row.
#[derive(Clone, Copy)]
pub(crate) struct Record<'a> {
    /// Rows of one key are sorted by this.
    pub(crate) order: u64,
    pub(crate) key: &'a [u8],
    pub(crate) value: &'a [u8],
}

impl<'a> Record<'a> {
    pub(crate) const HEADER_BYTES: usize = 16;

    #[inline(always)]
    pub(crate) fn header(order: u64, key_bytes: usize, value_bytes: usize) -> [u8; 16] {
        (u128::from(order) | (key_bytes as u128) << 64 | (value_bytes as u128) << 96).to_le_bytes()
    }

    /// The size of the record that `bytes` start with, once they hold its header.
    #[inline(always)]
    pub(crate) fn size(bytes: &[u8]) -> Option<usize> {
        let header = u128::from_le_bytes(*bytes.first_chunk()?);
        Some(Self::HEADER_BYTES + (header >> 64) as u32 as usize + (header >> 96) as usize)
    }

    /// The record that `bytes` start with. They were written by this program.
    #[inline(always)]
    pub(crate) fn read(bytes: &'a [u8]) -> Self {
        let (header, rest) = bytes.split_first_chunk().expect("a record has a header");
        let header = u128::from_le_bytes(*header);
        let (key, rest) = rest.split_at((header >> 64) as u32 as usize);
        Self { order: header as u64, key, value: &rest[..(header >> 96) as usize] }
    }
}

/// Bytes for one worker. They are rows if there are heads, and else one message of a collective step.
#[derive(Clone, Default)]
pub(crate) struct Batch {
    pub(crate) to: usize,
    pub(crate) heads: Vec<[u8; 16]>,
    pub(crate) records: Vec<u8>,
}

impl Batch {
    /// Adds a row of shard 0.
    pub(crate) fn push(&mut self, hash: KeyHash, order: u64, key: &[u8], value: &[u8]) {
        self.heads.push(RecordHead { hash, shard: 0, start: self.records.len() as u32 }.to_bytes());
        for part in [&Record::header(order, key.len(), value.len()), key, value] {
            self.records.extend_from_slice(part);
        }
    }
}

impl timely::Accountable for Batch {
    fn record_count(&self) -> i64 {
        i64::from(!self.records.is_empty())
    }
}

/// Copied whole. Timely's default would walk the bytes one by one.
impl ContainerBytes for Batch {
    fn from_bytes(bytes: timely::bytes::arc::Bytes) -> Self {
        let (sizes, rest) = bytes.split_at(24);
        let size = |nth: usize| u64::from_le_bytes(sizes.as_chunks().0[nth]) as usize;
        let (heads, records) = rest.split_at(size(1) * 16);
        Self {
            to: size(0),
            heads: heads.as_chunks().0.to_vec(),
            records: records[..size(2)].to_vec(),
        }
    }

    fn length_in_bytes(&self) -> usize {
        24 + self.heads.len() * 16 + self.records.len().next_multiple_of(8)
    }

    fn into_bytes<W: Write>(&self, writer: &mut W) {
        let sizes =
            [self.to, self.heads.len(), self.records.len()].map(|size| (size as u64).to_le_bytes());
        let padding = &[0; 8][..self.records.len().wrapping_neg() % 8];
        for part in [sizes.as_flattened(), self.heads.as_flattened(), &self.records, padding] {
            writer.write_all(part).expect("timely reserved room for the batch");
        }
    }
}
