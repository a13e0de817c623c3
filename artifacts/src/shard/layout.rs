//! `data.bin`: one *entry* for each key, in the order of hash and then key, with nothing between.
//!
//! ```text
//! entry    key payload
//! key      the key record, or in a keyless table its signature in whole bytes. It stands behind
//!          its varint length, unless keys have one size or the entry's size gives it away
//! payload  the value record. In a sparse shard it stands behind its length, unless values have
//!          one size
//!          in a list table, each row's value behind the varint of its length + 1, and in a
//!          sparse shard then a 0. In other shards, values of one size above 0 have no lengths
//! ```

use serde::{Deserialize, Serialize};

use super::TableCodec;
use crate::compress::FieldCoding;
use crate::manifest::IndexCoding;
use crate::varint;

/// What a shard's rows have in common, and so need not each say.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Layout {
    /// Whether values keep their nulls. If no row has a null, they are left out.
    pub has_nulls: bool,
    /// The size of every stored key, if they have one.
    pub key_bytes: Option<u32>,
    /// The size of every stored value without its nulls, if they have one.
    pub value_bytes: Option<u32>,
    /// In a compressed table, how each column is stored.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub codings: Vec<FieldCoding>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum KeyFrame {
    Fixed(usize),
    Prefixed,
    /// All but the entry's last bytes, which are this many.
    AllBut(usize),
}

/// A key and its rows, as they are stored.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Entry<'a> {
    /// Its place among the shard's entries.
    pub rank: u64,
    /// The key: plain, packed, or a signature.
    pub key: &'a [u8],
    /// The value, or the values of a list.
    pub payload: &'a [u8],
}

/// Writes and splits the entries of one layout.
#[derive(Clone, Copy)]
pub(super) struct Framing {
    key: KeyFrame,
    /// The size of a value that has no length.
    bare_value: Option<usize>,
    pub(super) null_bytes: usize,
    list: bool,
    pub(super) sparse: bool,
}

impl Framing {
    pub(super) fn new(codec: &TableCodec, layout: &Layout) -> Self {
        let (list, sparse) = (codec.plan.list, codec.plan.index == IndexCoding::Sparse);
        let null_bytes = if layout.has_nulls { codec.shape.value.null_bytes } else { 0 };
        let value_bytes = layout.value_bytes.map(|bytes| bytes as usize + null_bytes);
        let key = match (layout.key_bytes, value_bytes) {
            (Some(bytes), _) => KeyFrame::Fixed(bytes as usize),
            (None, Some(bytes)) if !list && !sparse => KeyFrame::AllBut(bytes),
            _ => KeyFrame::Prefixed,
        };
        let bare_value = value_bytes.filter(|&bytes| !list || (bytes > 0 && !sparse));
        Self { key, bare_value, null_bytes, list, sparse }
    }

    #[inline(always)]
    pub(super) fn push_key(&self, out: &mut Vec<u8>, key: &[u8]) {
        if self.key == KeyFrame::Prefixed {
            varint::push(out, key.len() as u64);
        }
        out.extend_from_slice(key);
    }

    #[inline(always)]
    pub(super) fn push_value(&self, out: &mut Vec<u8>, nulls: &[u8], body: &[u8]) {
        if self.bare_value.is_none() && (self.list || self.sparse) {
            varint::push(out, (self.null_bytes + body.len() + usize::from(self.list)) as u64);
        }
        if self.null_bytes > 0 {
            out.extend_from_slice(nulls);
        }
        out.extend_from_slice(body);
    }

    #[inline(always)]
    pub(super) fn end_entry(&self, out: &mut Vec<u8>) {
        if self.list && self.sparse {
            out.push(0);
        }
    }

    /// Splits `bytes`, which are one entry; in a sparse shard `payload` runs on to their end.
    #[inline(always)]
    pub(super) fn split<'a>(&self, rank: u64, mut bytes: &'a [u8]) -> Option<Entry<'a>> {
        let key = match self.key {
            KeyFrame::Fixed(size) => bytes.split_off(..size)?,
            KeyFrame::Prefixed => varint::take_field(&mut bytes)?,
            KeyFrame::AllBut(size) => bytes.split_off(..bytes.len().checked_sub(size)?)?,
        };
        Some(Entry { rank, key, payload: bytes })
    }

    /// The key and the payload of an entry, if its key plainly has `key_bytes`.
    ///
    /// Neither size is then taken from the entry, which may still be on its way from memory. So the
    /// caller's branches on them are settled early, and the next lookup can start meanwhile.
    #[inline(always)]
    pub(super) fn split_at_key<'a>(
        &self,
        bytes: &'a [u8],
        key_bytes: usize,
    ) -> Option<(&'a [u8], &'a [u8])> {
        let rest = match self.key {
            KeyFrame::Fixed(size) if size == key_bytes => bytes,
            KeyFrame::AllBut(size) if bytes.len().checked_sub(size) == Some(key_bytes) => bytes,
            KeyFrame::Prefixed if key_bytes < 0x80 => bytes.strip_prefix(&[key_bytes as u8])?,
            _ => return None,
        };
        rest.split_at_checked(key_bytes)
    }

    /// Splits the first bytes of an entry. Its payload is then cut short.
    pub(super) fn split_head<'a>(&self, rank: u64, head: &'a [u8], size: u64) -> Option<Entry<'a>> {
        let KeyFrame::AllBut(value_bytes) = self.key else { return self.split(rank, head) };
        let key_bytes = usize::try_from(size).ok()?.checked_sub(value_bytes)?;
        head.split_at_checked(key_bytes).map(|(key, payload)| Entry { rank, key, payload })
    }

    /// Takes the next entry off the front of a block.
    #[inline(always)]
    pub(super) fn take<'a>(&self, rank: u64, block: &mut &'a [u8]) -> Option<Entry<'a>> {
        let Entry { key, payload: mut rest, .. } = self.split(rank, block)?;
        let payload = match self.bare_value {
            _ if !self.sparse => std::mem::take(&mut rest),
            Some(size) => rest.split_off(..size)?,
            None if !self.list => varint::take_field(&mut rest)?,
            None => {
                let mut after = rest;
                while crate::value::take_item(&mut after)?.is_some() {}
                rest.split_off(..rest.len() - after.len())?.split_last()?.1
            }
        };
        *block = rest;
        Some(Entry { rank, key, payload })
    }

    #[inline]
    pub(super) fn values<'a>(&self, payload: &'a [u8]) -> Values<'a> {
        Values { rest: Some(payload), bare_value: self.bare_value, list: self.list }
    }
}

/// The stored values of an entry. An item of `None` is malformed, and is the last.
#[derive(Clone, Default)]
pub struct Values<'a> {
    rest: Option<&'a [u8]>,
    bare_value: Option<usize>,
    list: bool,
}

impl Values<'_> {
    /// How many are left, unless one is malformed.
    #[inline]
    pub fn checked_count(&self) -> Option<usize> {
        match (self.rest, self.bare_value) {
            (Some(rest), Some(size)) if self.list => {
                (!rest.is_empty() && rest.len() % size == 0).then_some(rest.len() / size)
            }
            _ => self.clone().try_fold(0, |count, value| value.map(|_| count + 1)),
        }
    }
}

impl<'a> Iterator for Values<'a> {
    type Item = Option<&'a [u8]>;

    #[inline]
    fn next(&mut self) -> Option<Self::Item> {
        let mut rest = self.rest.take()?;
        if !self.list {
            return Some(Some(rest));
        }
        let value = match self.bare_value {
            Some(size) => rest.split_off(..size),
            None => crate::value::take_item(&mut rest).flatten(),
        };
        self.rest = Some(rest).filter(|rest| value.is_some() && !rest.is_empty());
        Some(value)
    }
}
