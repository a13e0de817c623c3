//! Walks a keyed shard's entries, and gives their rows in plain form.

use std::cmp::Ordering;

use crate::row::RowBuffer;
use crate::shard::{Directory, Entry, KeptEntry, RowSink, SortedRow, Values};
use crate::{KeyHash, Result};

/// A place among the entries of a shard. Nothing is unpacked or hashed until it is asked for.
pub struct Cursor<'a, I> {
    directory: &'a Directory,
    entries: I,
    entry: Option<Entry<'a>>,
    is_packed: bool,
    /// The current key's hash, once `key` holds that key if it is packed.
    hash: Option<KeyHash>,
    key: RowBuffer,
    value: Vec<u8>,
}

impl<'a, I: Iterator<Item = Result<Entry<'a>>>> Cursor<'a, I> {
    /// Stands at the first of `entries`, which belong to `directory`.
    pub fn new(directory: &'a Directory, mut entries: I) -> Result<Self> {
        Ok(Self {
            directory,
            entry: entries.next().transpose()?,
            entries,
            is_packed: directory.codec().codebook().is_some(),
            hash: None,
            key: RowBuffer::default(),
            value: Vec::new(),
        })
    }

    /// The shard.
    pub fn directory(&self) -> &'a Directory {
        self.directory
    }

    /// The current entry as it is stored, or `None` past the last.
    #[inline(always)]
    pub fn entry(&self) -> Option<Entry<'a>> {
        self.entry
    }

    /// Moves to the next entry.
    #[inline(always)]
    pub fn advance(&mut self) -> Result<()> {
        (self.entry, self.hash) = (self.entries.next().transpose()?, None);
        Ok(())
    }

    /// The current entry's hash and key record, which is what entries are sorted by.
    #[inline(always)]
    pub fn key(&mut self) -> Result<Option<(KeyHash, &[u8])>> {
        let Some(entry) = self.entry else { return Ok(None) };
        if self.is_packed && self.hash.is_none() {
            self.key.clear();
            self.directory.push_key(entry.key, &mut self.key)?;
        }
        let key = if self.is_packed { &self.key[..] } else { entry.key };
        let hash = match self.hash {
            Some(hash) => hash,
            None => *self.hash.insert(KeyHash::of(key)),
        };
        Ok(Some((hash, key)))
    }

    /// Whether the current entry comes before `other`, where `None` stands for the end.
    #[inline(always)]
    pub fn compare(&mut self, other: Option<(KeyHash, &[u8])>) -> Result<Option<Ordering>> {
        Ok(match (self.key()?, other) {
            (Some(own), Some(other)) => Some(own.cmp(&other)),
            (Some(_), None) => Some(Ordering::Less),
            (None, Some(_)) => Some(Ordering::Greater),
            (None, None) => None,
        })
    }

    /// Moves both cursors past the entries that are stored as the same bytes and so hold the same
    /// rows, and counts them. Their tables have the same columns and key.
    pub fn pass_equal(&mut self, other: &mut Self) -> Result<u64> {
        let mut count = 0;
        if stores_alike(self.directory, other.directory) {
            while let (Some(own), Some(theirs)) = (self.entry, other.entry)
                && (own.key, own.payload) == (theirs.key, theirs.payload)
            {
                self.advance()?;
                other.advance()?;
                count += 1;
            }
        }
        Ok(count)
    }

    /// The current entry's stored values.
    #[inline(always)]
    pub fn values(&self) -> Values<'a> {
        self.entry.map(|entry| self.directory.values(&entry)).unwrap_or_default()
    }

    /// The value record for an item of [`Cursor::values`].
    #[inline(always)]
    pub fn value(&mut self, stored: Option<&'a [u8]>) -> Result<&[u8]> {
        let (directory, shape) = (self.directory, &self.directory.codec().shape.value);
        let (entry, stored) = self.entry.zip(stored).ok_or_else(|| directory.malformed())?;
        self.value.clear();
        if self.is_packed {
            directory.row(&entry, Some(&[]), stored)?.push_value(shape, &mut self.value);
        } else if directory.header().layout.has_nulls {
            return Ok(stored);
        } else {
            self.value.extend(std::iter::repeat_n(0, shape.null_bytes));
            self.value.extend_from_slice(stored);
        }
        Ok(&self.value)
    }

    /// Hands the current entry to `sink`, and moves on. `as_stored` is what the sink has said of
    /// this shard. `false` once the sink has had enough.
    #[inline(always)]
    pub fn pass_to(&mut self, sink: &mut impl RowSink, as_stored: bool) -> Result<bool> {
        let (directory, entry) = (self.directory, self.entry);
        match (entry, self.key()?) {
            (Some(entry), Some((hash, _))) if as_stored => {
                sink.entry(KeptEntry { directory, hash, entry })?
            }
            _ => {
                if !self.visit_rows(usize::MAX, |row| sink.row(row))? {
                    return Ok(false);
                }
            }
        }
        self.advance().map(|()| true)
    }

    /// Visits the current entry's first rows, `most` at most. `false` once `visit` has said so.
    #[inline(always)]
    pub fn visit_rows(
        &mut self,
        most: usize,
        mut visit: impl FnMut(SortedRow<'_>) -> Result<bool>,
    ) -> Result<bool> {
        let (Some(entry), Some((hash, _))) = (self.entry, self.key()?) else { return Ok(true) };
        for (nth, stored) in self.values().take(most).enumerate() {
            self.value(stored)?;
            let key = if self.is_packed { &self.key[..] } else { entry.key };
            let is_whole = !self.is_packed && self.directory.header().layout.has_nulls;
            let value = stored.filter(|_| is_whole).unwrap_or(&self.value);
            if !visit(SortedRow { hash, key, value, repeats_key: nth > 0 })? {
                return Ok(false);
            }
        }
        Ok(true)
    }
}

/// Whether equal rows have equal stored keys and payloads in both shards, and no others do.
fn stores_alike(a: &Directory, b: &Directory) -> bool {
    let [(plan, layout), (other_plan, other_layout)] =
        [a, b].map(|shard| (&shard.codec().plan, &shard.header().layout));
    // Only in a list do the sizes and the index decide how a payload is framed.
    let frames_alike = !plan.list
        || (plan.index, layout.value_bytes) == (other_plan.index, other_layout.value_bytes);
    (plan.list, &plan.codebook) == (other_plan.list, &other_plan.codebook)
        && (layout.has_nulls, &layout.codings) == (other_layout.has_nulls, &other_layout.codings)
        && frames_alike
}
