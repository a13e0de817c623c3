//! Foretells a shard's layout, so that its data is written once.
//!
//! Hash order makes the first rows a random sample. What is too rare to show there, such as a
//! single null, is known from whoever has seen all rows: their source, the survey of a compressed
//! table, or the earlier shard that they are mostly taken from.

use std::cell::RefCell;

use super::encoder::RowEncoder;
use super::malformed;
use crate::compress::Survey;
use crate::shard::{Directory, KeptEntry, Layout, RowSink, SortedRow, SortedRows, TableCodec};
use crate::{KeyHash, Result};

const GUESS_ROWS: usize = 1024;

pub(super) fn guess_layout(codec: &TableCodec, rows: &mut impl SortedRows) -> Result<Layout> {
    let (mut codings, mut odd_rows) = (Vec::new(), OddRows::default());
    if let Some(codebook) = codec.codebook() {
        let survey = Survey::new(&codec.plan, codebook);
        let mut surveyor = Surveyor { codec, survey, odd_rows: &mut odd_rows };
        rows.pour(&mut surveyor)?;
        codings = surveyor.survey.finish(&codec.shape);
    }
    let encoder = RowEncoder::new(codec, &codings)?;
    let mut first = FirstRows { encoder, left: GUESS_ROWS, earlier: RefCell::default() };
    rows.pour(&mut first)?;
    let FirstRows { mut encoder, left, earlier } = first;
    if left > 0 {
        return Ok(encoder.observed());
    }
    for (key, value) in odd_rows.found.iter().flatten() {
        encoder.store(SortedRow { hash: KeyHash(0), key, value, repeats_key: false })?;
    }
    let mut layout = encoder.observed();
    if let Some(summary) = codec.codebook().is_none().then(|| rows.summary()).flatten() {
        layout.has_nulls |= summary.has_nulls();
        layout.key_bytes.take_if(|size| {
            codec.plan.keyless.is_none() && summary.key_sizes.has_other_than(*size)
        });
        layout.value_bytes.take_if(|size| summary.body_sizes.has_other_than(*size));
    }
    if let Some(earlier) = earlier.into_inner() {
        layout.has_nulls |= earlier.has_nulls;
        if earlier.codings == layout.codings {
            layout.key_bytes.take_if(|_| earlier.key_bytes.is_none());
            layout.value_bytes.take_if(|_| earlier.value_bytes.is_none());
        }
    }
    Ok(layout)
}

/// Takes the first rows, and notes the layout of the shard that they come from, if any.
struct FirstRows<'a> {
    encoder: RowEncoder<'a>,
    left: usize,
    earlier: RefCell<Option<Layout>>,
}

impl RowSink for FirstRows<'_> {
    fn row(&mut self, row: SortedRow<'_>) -> Result<bool> {
        self.encoder.store(row)?;
        self.left -= 1;
        Ok(self.left > 0)
    }

    fn keeps_entries_of(&self, shard: &Directory) -> bool {
        if shard.header().rows > 0 {
            self.earlier.replace(Some(shard.header().layout.clone()));
        }
        false
    }

    fn entry(&mut self, kept: KeptEntry<'_>) -> Result<()> {
        Err(kept.directory.malformed())
    }
}

/// Rows that may break the pattern of the others. Only packing them tells whether they do.
#[derive(Default)]
struct OddRows {
    first_sizes: Option<(usize, usize)>,
    /// The key and the value of the first row with a null, and of the first whose key, and whose
    /// value, has another size than in the first of all.
    found: [Option<(Vec<u8>, Vec<u8>)>; 3],
}

impl OddRows {
    #[inline(always)]
    fn observe(&mut self, SortedRow { key, value, .. }: SortedRow<'_>, null_bytes: usize) {
        let (key_bytes, value_bytes) = *self.first_sizes.get_or_insert((key.len(), value.len()));
        let has_null = value.iter().take(null_bytes).any(|&byte| byte != 0);
        let is_odd = [has_null, key.len() != key_bytes, value.len() != value_bytes];
        for (found, is_odd) in self.found.iter_mut().zip(is_odd) {
            if found.is_none() && is_odd {
                *found = Some((key.to_vec(), value.to_vec()));
            }
        }
    }
}

/// Shows a compressed table's rows to the survey that chooses their codings.
struct Surveyor<'a> {
    codec: &'a TableCodec,
    survey: Survey<'a>,
    odd_rows: &'a mut OddRows,
}

impl RowSink for Surveyor<'_> {
    #[inline(always)]
    fn row(&mut self, row: SortedRow<'_>) -> Result<bool> {
        self.survey.observe(&self.codec.shape.key, row.key).ok_or_else(malformed)?;
        self.survey.observe(&self.codec.shape.value, row.value).ok_or_else(malformed)?;
        self.odd_rows.observe(row, self.codec.shape.value.null_bytes);
        Ok(true)
    }

    fn keeps_entries_of(&self, shard: &Directory) -> bool {
        shard.codec().plan.codebook == self.codec.plan.codebook
    }

    fn entry(&mut self, KeptEntry { directory, entry, .. }: KeptEntry<'_>) -> Result<()> {
        let mut observe = || {
            let packer = directory.packer.as_ref()?;
            self.survey.observe_packed(&packer.key, &[], entry.key)?;
            directory.values(&entry).try_for_each(|value| {
                let (nulls, body) = value?.split_at_checked(directory.framing.null_bytes)?;
                self.survey.observe_packed(&packer.value, nulls, body)
            })
        };
        observe().ok_or_else(|| directory.malformed())
    }
}
