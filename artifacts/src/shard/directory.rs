//! All of a shard but its data: enough to say which bytes hold a key, and to read them.

use std::cmp::Ordering;
use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;

use super::TableCodec;
use super::layout::{Entry, Framing, Values};
use super::meta::{self, Header, Meta};
use crate::compress::{Packer, RecordPacker};
use crate::cpu::{AnyCpu, Cpu};
use crate::hash::signature;
use crate::manifest::{CompressLevel, ShardFile, ShardInfo};
use crate::offsets::Offsets;
use crate::row::RowBuffer;
use crate::row_data::RowData;
use crate::trie::Index;
use crate::{Error, FileInfo, KeyHash, PAGE_BYTES, Result, page_checksum};

/// More than any disk holds, and small enough that no sum over ranks overflows.
const MAX_KEYS: u64 = 1 << 48;

/// A shorter packed value is decoded whole sooner than its columns can be kept apart.
const SHORTEST_PARTIAL_VALUE: usize = 32;

/// What an entry has for a key.
#[derive(Clone, Copy, PartialEq, Eq)]
enum StoredKey {
    Plain,
    Packed,
    Signature(u8),
}

/// A shard's `meta.bin`, `index.bin` and `offsets.bin`, verified.
pub struct Directory {
    pub(super) index: Index,
    pub(super) offsets: Offsets,
    pub(super) framing: Framing,
    stored_key: StoredKey,
    pub(super) packer: Option<Packer>,
    /// Whether a long value's columns are decoded only as they are read.
    decodes_on_demand: bool,
    meta: Meta,
    codec: Arc<TableCodec>,
    folder: String,
}

impl Directory {
    /// Loads shard `number` through `read`, which is asked for the files that `info` lists, apart
    /// from the data. Errors name the files in `folder`.
    pub fn open(
        codec: Arc<TableCodec>,
        number: u32,
        info: &ShardInfo,
        folder: String,
        mut read: impl FnMut(ShardFile, FileInfo) -> Result<Bytes>,
    ) -> Result<Self> {
        let damaged =
            |file: ShardFile, cause| Error::damaged(format!("{folder}/{}", file.name()), cause);
        let mut verified = |file| {
            let Some(expected) = info.file(file) else { return Ok(Bytes::new()) };
            let bytes = read(file, expected)?;
            let intact = FileInfo::of(&bytes) == expected;
            intact.then_some(bytes).ok_or_else(|| damaged(file, "its digest does not match"))
        };
        let meta = meta::decode(&verified(ShardFile::Meta)?)
            .filter(|meta| belongs(&meta.header, &codec, number, info))
            .ok_or_else(|| damaged(ShardFile::Meta, "it does not describe this shard"))?;
        let Header { keys, block_keys, spacing, .. } = meta.header;
        let index = Index::parse(codec.plan.index, verified(ShardFile::Index)?, keys, block_keys)
            .ok_or_else(|| damaged(ShardFile::Index, "it is not an index"))?;
        let offsets = Offsets::parse(spacing, verified(ShardFile::Offsets)?, index.blocks())
            .ok_or_else(|| damaged(ShardFile::Offsets, "it does not hold offsets"))?;
        let packer = (codec.packer(&meta.header.layout.codings))
            .ok_or_else(|| damaged(ShardFile::Meta, "its codings do not suit the columns"))?;
        let decodes_on_demand =
            codec.plan.compress_level == CompressLevel::Max && codec.shape.value.fields.len() > 1;
        let stored_key = match codec.plan.keyless {
            Some(bits) => StoredKey::Signature(bits),
            None if packer.is_some() => StoredKey::Packed,
            None => StoredKey::Plain,
        };
        let framing = Framing::new(&codec, &meta.header.layout);
        Ok(Self {
            index,
            offsets,
            framing,
            stored_key,
            packer,
            decodes_on_demand,
            meta,
            codec,
            folder,
        })
    }

    /// The shard's counts and codings.
    pub fn header(&self) -> &Header {
        &self.meta.header
    }

    /// What the table's shards share.
    pub fn codec(&self) -> &Arc<TableCodec> {
        &self.codec
    }

    /// The blocks that can hold a key with this hash.
    #[inline(always)]
    pub fn blocks(&self, cpu: impl Cpu, hash: KeyHash) -> Range<u64> {
        self.index.find(cpu, hash, drop)
    }

    /// The block of the entry at `rank`.
    pub fn block_of(&self, rank: u64) -> Result<u64> {
        let exists = rank < self.header().keys;
        exists.then(|| rank / self.header().block_keys).ok_or_else(|| self.malformed())
    }

    /// The bytes of `data.bin` that hold `blocks`, which exist and are at least one.
    pub fn span(&self, blocks: Range<u64>) -> Range<u64> {
        self.block_span(blocks.start).start..self.block_span(blocks.end - 1).end
    }

    pub(super) fn block_span(&self, block: u64) -> Range<u64> {
        let span = crate::on_cpu!(AnyCpu::best(), |cpu| self.offsets.span(cpu, block));
        span.start..span.end.min(self.header().data_bytes())
    }

    /// Sets `ends` to where the blocks from `first` on end, as far as there are any.
    pub(super) fn block_ends(&self, first: u64, ends: &mut [u64]) {
        crate::on_cpu!(AnyCpu::best(), |cpu| self.block_ends_on(cpu, first, ends));
    }

    #[inline(always)]
    fn block_ends_on(&self, cpu: impl Cpu, first: u64, ends: &mut [u64]) {
        for (block, end) in (first..self.index.blocks()).zip(ends) {
            *end = self.offsets.span(cpu, block).end.min(self.header().data_bytes());
        }
    }

    /// The whole pages around `span`, which is what must be read to check it.
    pub fn pages_around(&self, span: Range<u64>) -> Result<Range<u64>> {
        let (page, size) = (PAGE_BYTES as u64, self.header().data_bytes());
        if span.start > span.end || span.end > size {
            return Err(self.malformed());
        }
        Ok(span.start / page * page..span.end.next_multiple_of(page).min(size))
    }

    /// Checks `bytes`, which are whole pages of `data.bin` from the byte `start`.
    pub fn check_pages(&self, start: u64, bytes: &[u8]) -> Result<()> {
        let checksums = self.meta.checksums.as_chunks().0;
        for (page, bytes) in (start as usize / PAGE_BYTES..).zip(bytes.chunks(PAGE_BYTES)) {
            if checksums.get(page) != Some(&page_checksum(bytes).to_le_bytes()) {
                let cause = format!("the page at byte {} fails its checksum", page * PAGE_BYTES);
                return Err(self.damaged_data(&cause));
            }
        }
        Ok(())
    }

    /// The entry of `key` among `blocks`. `read` gives checked bytes of `data.bin`.
    pub fn search<'a>(
        &self,
        mut blocks: Range<u64>,
        key: &[u8],
        read: impl Fn(Range<u64>) -> Result<&'a [u8]>,
    ) -> Result<Option<Entry<'a>>> {
        if blocks.is_empty() {
            return Ok(None);
        }
        if self.framing.sparse {
            let mut bytes = read(self.span(blocks.clone()))?;
            let Header { keys, block_keys, .. } = *self.header();
            for rank in blocks.start * block_keys..keys.min(blocks.end * block_keys) {
                let entry = self.framing.take(rank, &mut bytes).ok_or_else(|| self.malformed())?;
                if self.has_key(&entry, key)? {
                    return Ok(Some(entry));
                }
            }
            return Ok(None);
        }
        // More than one entry means equal hashes, and those entries are in key order.
        let is_alone = blocks.end - blocks.start == 1;
        while !blocks.is_empty() {
            let rank = blocks.start.midpoint(blocks.end - 1);
            let entry = self.entry_at(rank, &read)?;
            if is_alone {
                return Ok(self.has_key(&entry, key)?.then_some(entry));
            }
            match self.compare_colliding(&entry, key)? {
                Ordering::Equal => return Ok(Some(entry)),
                Ordering::Less => blocks.start = rank + 1,
                Ordering::Greater => blocks.end = rank,
            }
        }
        Ok(None)
    }

    /// The entry at `rank`. `read` gives checked bytes of `data.bin`.
    pub fn entry_at<'a>(
        &self,
        rank: u64,
        read: impl Fn(Range<u64>) -> Result<&'a [u8]>,
    ) -> Result<Entry<'a>> {
        let block = self.block_of(rank)?;
        let mut bytes = read(self.block_span(block))?;
        let mut entries = (block * self.header().block_keys..=rank)
            .map(|rank| self.framing.take(rank, &mut bytes));
        entries.try_fold(None, |_, entry| entry.map(Some)).flatten().ok_or_else(|| self.malformed())
    }

    /// The entries of `block`, whose checked bytes are `bytes`.
    pub fn entries_of<'a>(
        &self,
        block: u64,
        mut bytes: &'a [u8],
    ) -> impl Iterator<Item = Result<Entry<'a>>> {
        let Header { keys, block_keys, .. } = *self.header();
        (block * block_keys..keys.min((block + 1) * block_keys))
            .map(move |rank| self.framing.take(rank, &mut bytes).ok_or_else(|| self.malformed()))
    }

    /// The entry in `blocks`, from only its first bytes and with its payload cut short. `None` if
    /// they can hold several entries, or `head` ends inside the key.
    pub fn entry_from_head<'a>(&self, blocks: Range<u64>, head: &'a [u8]) -> Option<Entry<'a>> {
        if blocks.end - blocks.start != 1 || self.header().block_keys != 1 {
            return None;
        }
        let span = self.block_span(blocks.start);
        self.framing.split_head(blocks.start, head, span.end.checked_sub(span.start)?)
    }

    /// Whether `entry` is that of the key record `key`.
    #[inline(always)]
    pub fn has_key(&self, entry: &Entry<'_>, key: &[u8]) -> Result<bool> {
        if self.stored_key == StoredKey::Plain {
            return Ok(equal(entry.key, key));
        }
        self.has_coded_key(entry.key, key)
    }

    fn has_coded_key(&self, stored: &[u8], key: &[u8]) -> Result<bool> {
        if let StoredKey::Signature(bits) = self.stored_key {
            let expected = signature(key, bits).to_le_bytes();
            return Ok(stored.iter().zip(expected).fold(0, |differ, (a, b)| differ | a ^ b) == 0);
        }
        let packer = self.packer.as_ref();
        packer.and_then(|packer| packer.key.stands_for(stored, key)).ok_or_else(|| self.malformed())
    }

    fn compare_colliding(&self, entry: &Entry<'_>, key: &[u8]) -> Result<Ordering> {
        if let StoredKey::Signature(_) = self.stored_key {
            let kept = self.meta.overflow.binary_search_by_key(&entry.rank, |&(rank, _)| rank);
            return Ok(self.meta.overflow[kept.map_err(|_| self.malformed())?].1[..].cmp(key));
        }
        let mut plain = RowBuffer::default();
        self.push_key(entry.key, &mut plain)?;
        Ok(plain[..].cmp(key))
    }

    /// Appends the key record of an entry's `stored` key; nothing in a keyless table.
    #[inline]
    pub fn push_key(&self, stored: &[u8], out: &mut RowBuffer) -> Result<()> {
        match (self.stored_key, &self.packer) {
            (StoredKey::Signature(_), _) => {}
            (_, None) => out.extend_from_slice(stored),
            (_, Some(packer)) => {
                packer.key.unpack(&[], stored, out).ok_or_else(|| self.malformed())?;
            }
        }
        Ok(())
    }

    /// The hash of an entry's `stored` key, which is unpacked in `scratch` if need be.
    #[inline(always)]
    pub(super) fn hash_of(&self, stored: &[u8], scratch: &mut RowBuffer) -> Result<KeyHash> {
        if self.stored_key == StoredKey::Plain {
            return Ok(KeyHash::of(stored));
        }
        scratch.clear();
        self.push_key(stored, scratch)?;
        Ok(KeyHash::of(scratch))
    }

    /// The stored values of `entry`: one, unless the table is a list.
    #[inline(always)]
    pub fn values<'a>(&self, entry: &Entry<'a>) -> Values<'a> {
        self.framing.values(entry.payload)
    }

    /// The plain row for one of the stored values of `entry`. If the caller has the entry's key
    /// record at hand, it need not be unpacked.
    #[inline(always)]
    pub fn row<'a>(
        &self,
        entry: &Entry<'a>,
        known_key: Option<&[u8]>,
        value: &'a [u8],
    ) -> Result<RowData<'a>> {
        if let Some(packer) = &self.packer {
            return self.unpack(packer, None, entry.key, known_key, value);
        }
        let key = if self.stored_key == StoredKey::Plain { entry.key } else { &[] };
        Ok(RowData::borrowed(key, value, self.framing.null_bytes))
    }

    /// The same for a caller that may not read every column. A long packed value is then decoded a
    /// column at a time, as it is read, and it is then that a malformed one shows.
    #[inline(always)]
    pub fn row_on_demand<'a>(
        &'a self,
        entry: &Entry<'a>,
        known_key: Option<&[u8]>,
        value: &'a [u8],
    ) -> Result<RowData<'a>> {
        let Some(packer) = &self.packer else { return self.row(entry, known_key, value) };
        let waits = self.decodes_on_demand && value.len() >= SHORTEST_PARTIAL_VALUE;
        self.unpack(packer, waits.then_some(&packer.value), entry.key, known_key, value)
    }

    /// The value stays packed if it is `left_to` a packer.
    fn unpack<'a>(
        &self,
        packer: &Packer,
        left_to: Option<&'a RecordPacker>,
        stored_key: &[u8],
        known_key: Option<&[u8]>,
        value: &[u8],
    ) -> Result<RowData<'a>> {
        let null_bytes = self.framing.null_bytes;
        let row = RowData::filled(null_bytes, left_to, |buffer| {
            match known_key {
                _ if self.stored_key != StoredKey::Packed => {}
                Some(key) => buffer.extend_from_slice(key),
                None => packer.key.unpack(&[], stored_key, buffer)?,
            }
            let (key_bytes, (nulls, packed)) = (buffer.len(), value.split_at_checked(null_bytes)?);
            if left_to.is_some() {
                buffer.extend_from_slice(value);
                return Some(key_bytes);
            }
            if null_bytes > 0 {
                buffer.extend_from_slice(nulls);
            }
            packer.value.unpack(nulls, packed, buffer).map(|()| key_bytes)
        });
        row.ok_or_else(|| self.malformed())
    }

    /// Each column that has bits in a stored `key` and `value`, with their number. A signature
    /// counts for the key's first column.
    pub fn stored_bits(&self, key: Option<&[u8]>, value: &[u8]) -> Vec<(usize, usize)> {
        let (shape, packer) = (&self.codec.shape, self.packer.as_ref());
        let mut sizes = Vec::new();
        let body = value.get(self.framing.null_bytes..).unwrap_or_default();
        let mut records = vec![(&shape.value, packer.map(|packer| &packer.value), body)];
        match (key, self.stored_key) {
            (Some(key), StoredKey::Signature(_)) => {
                sizes.push((self.codec.plan.key[0], 8 * key.len()));
            }
            _ => records.extend(key.map(|key| (&shape.key, packer.map(|it| &it.key), key))),
        }
        for (shape, packer, mut rest) in records {
            if let Some(packer) = packer {
                sizes.extend(packer.stored_bits(rest));
                continue;
            }
            for field in &shape.fields {
                let before = rest.len();
                field.take(&mut rest);
                sizes.push((field.column, 8 * (before - rest.len())));
            }
        }
        sizes
    }

    /// The error for bytes that pass their checksums but make no sense.
    #[cold]
    pub fn malformed(&self) -> Error {
        self.damaged_data("its rows do not match the shard's other files")
    }

    #[cold]
    pub(super) fn damaged_data(&self, cause: &str) -> Error {
        Error::damaged(format_args!("{}/{}", self.folder, ShardFile::Data.name()), cause)
    }
}

fn belongs(header: &Header, codec: &TableCodec, number: u32, info: &ShardInfo) -> bool {
    let is_sparse = codec.plan.index == crate::manifest::IndexCoding::Sparse;
    let largest_block = if is_sparse { PAGE_BYTES as u64 } else { 1 };
    // A key takes a bit of a dense index or a byte of a block, and a further row takes a byte.
    // So whatever a header claims, a pass over the shard takes time in proportion to its files.
    let (data, index) = (header.data_bytes(), header.index.map_or(0, |file| file.bytes));
    let most_keys = index.saturating_mul(8).saturating_add(data).min(MAX_KEYS);
    (header.plan, header.number) == (codec.fingerprint(), number)
        && (header.rows, header.keys) == (info.rows, info.keys)
        && (header.data, header.index, header.offsets) == (info.data, info.index, info.offsets)
        && header.keys <= most_keys
        && header.rows.checked_sub(header.keys).is_some_and(|further| further <= data)
        && header.block_keys.is_power_of_two()
        && header.block_keys <= largest_block
}

/// `a == b`, without a call for the sizes that integer keys have.
#[inline(always)]
pub(super) fn equal(a: &[u8], b: &[u8]) -> bool {
    if a.len() == b.len() && (8..=16).contains(&a.len()) {
        return (a.first_chunk::<8>() == b.first_chunk()) & (a.last_chunk::<8>() == b.last_chunk());
    }
    a == b
}
