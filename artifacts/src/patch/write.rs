//! Writes edits in their shortest form, so that one pair of shards has one patch.

use std::io::{self, Write};

use super::{AMEND, COPY, Cursor, INSERT, SKIP};
use crate::shard::{Entry, Values};
use crate::{Result, varint};

const PIECE_BYTES: usize = 64 << 10;
/// The edits that are seen before their rate is trusted.
const SAMPLE_BYTES: u64 = 256 << 10;

/// Writes the edits of one patch, and gives up once they will be too large or cannot be written.
pub struct EditWriter<W> {
    /// `None` once it has given up.
    out: Option<W>,
    failure: Option<io::Error>,
    pending: Vec<u8>,
    written: u64,
    most_bytes: u64,
    /// The kind and the length of the copy or skip that is not written yet.
    run: (u64, u64),
    passed: u64,
    old_keys: u64,
}

impl<W: Write> EditWriter<W> {
    /// Writes at most `most_bytes` of edits to a shard of `old_keys` entries. With no `out`, it
    /// has given up from the start.
    pub fn new(out: Option<W>, old_keys: u64, most_bytes: u64) -> Self {
        let (pending, run) = (Vec::new(), (COPY, 0));
        Self { out, failure: None, pending, written: 0, most_bytes, run, passed: 0, old_keys }
    }

    /// Whether further edits are in vain.
    pub(super) fn has_given_up(&self) -> bool {
        self.out.is_none()
    }

    /// The next `count` old entries stay.
    #[inline(always)]
    pub fn copy(&mut self, count: u64) {
        self.extend_run(COPY, count);
    }

    /// The next old entry goes.
    pub fn skip(&mut self) {
        self.extend_run(SKIP, 1);
    }

    /// Starts a new entry. Its rows follow, and then [`EditWriter::end_rows`].
    pub fn insert(&mut self, key: &[u8]) {
        self.end_run();
        varint::push(&mut self.pending, (key.len() as u64) << 2 | INSERT);
        self.pending.extend_from_slice(key);
    }

    fn amend(&mut self, kept_rows: u64) {
        self.end_run();
        self.passed += 1;
        varint::push(&mut self.pending, kept_rows << 2 | AMEND);
    }

    /// Adds a row to the entry that was started.
    pub fn row(&mut self, value: &[u8]) {
        varint::push(&mut self.pending, value.len() as u64 + 1);
        self.pending.extend_from_slice(value);
        self.write_if_full();
    }

    /// Ends the entry that was started.
    pub fn end_rows(&mut self) {
        self.pending.push(0);
    }

    /// Ends the edits, and returns what they were written to, unless they were too large.
    pub fn finish(mut self) -> io::Result<Option<W>> {
        self.end_run();
        self.pending.push(0);
        self.write();
        self.failure.map_or(Ok(self.out), Err)
    }

    #[inline(always)]
    fn extend_run(&mut self, kind: u64, count: u64) {
        if self.run.0 != kind && count > 0 {
            self.end_run();
            self.run.0 = kind;
        }
        self.run.1 += count;
    }

    fn end_run(&mut self) {
        let (kind, count) = (self.run.0, std::mem::take(&mut self.run.1));
        if count > 0 {
            self.passed += count;
            varint::push(&mut self.pending, count << 2 | kind);
            self.write_if_full();
        }
    }

    fn write_if_full(&mut self) {
        if self.pending.len() < PIECE_BYTES {
            return;
        }
        // Hash order makes the entries so far a random sample of them all.
        let share = u128::from(self.most_bytes) * u128::from(self.passed + 1);
        if self.written > SAMPLE_BYTES + (share / u128::from(self.old_keys + 1)) as u64 {
            self.out = None;
        }
        self.write();
    }

    fn write(&mut self) {
        self.written += self.pending.len() as u64;
        if let Some(mut out) = self.out.take().filter(|_| self.written <= self.most_bytes) {
            self.failure = out.write_all(&self.pending).err();
            self.out = self.failure.is_none().then_some(out);
        }
        self.pending.clear();
    }
}

/// Finds the edit for an old entry as its new rows come, one at a time.
pub struct Amendment<'a> {
    /// The old rows still to compare, while all so far were the same.
    old_rows: Option<Values<'a>>,
    kept: u64,
}

impl<'a> Amendment<'a> {
    /// For the entry that `old` stands at, and stays at until the end.
    pub fn new(old: &Cursor<'a, impl Iterator<Item = Result<Entry<'a>>>>) -> Self {
        Self { old_rows: Some(old.values()), kept: 0 }
    }

    /// Takes the next new row.
    pub fn row(
        &mut self,
        old: &mut Cursor<'a, impl Iterator<Item = Result<Entry<'a>>>>,
        value: &[u8],
        edits: &mut EditWriter<impl Write>,
    ) -> Result<()> {
        if let Some(old_rows) = &mut self.old_rows {
            if let Some(stored) = old_rows.next()
                && old.value(stored)? == value
            {
                self.kept += 1;
                return Ok(());
            }
            self.old_rows = None;
            edits.amend(self.kept);
        }
        edits.row(value);
        Ok(())
    }

    /// Ends the entry, which has had at least one row.
    pub fn finish(self, edits: &mut EditWriter<impl Write>) {
        match self.old_rows.map(|mut old_rows| old_rows.next().is_some()) {
            Some(false) => return edits.copy(1),
            Some(true) => edits.amend(self.kept),
            None => {}
        }
        edits.end_rows();
    }
}
