//! Guesses a shard's layout from its first rows, which hash order makes a random sample.

use super::encoder::RowEncoder;
use super::malformed;
use crate::Result;
use crate::compress::Survey;
use crate::shard::{Directory, KeptEntry, Layout, RowSink, SortedRow, SortedRows, TableCodec};

const GUESS_ROWS: usize = 1024;

pub(super) fn guess_layout(codec: &TableCodec, rows: &mut impl SortedRows) -> Result<Layout> {
    let mut codings = Vec::new();
    if let Some(codebook) = codec.codebook() {
        let mut surveyor = Surveyor { codec, survey: Survey::new(&codec.plan, codebook) };
        rows.pour(&mut surveyor)?;
        codings = surveyor.survey.finish();
    }
    let mut encoder = RowEncoder::new(codec, &codings);
    let mut left = GUESS_ROWS;
    rows.for_each(|row| {
        encoder.store(row)?;
        left -= 1;
        Ok(left > 0)
    })?;
    Ok(encoder.observed())
}

/// Shows a compressed table's rows to the survey that chooses their codings.
struct Surveyor<'a> {
    codec: &'a TableCodec,
    survey: Survey<'a>,
}

impl RowSink for Surveyor<'_> {
    #[inline(always)]
    fn row(&mut self, row: SortedRow<'_>) -> Result<bool> {
        self.survey.observe(&self.codec.shape.key, row.key).ok_or_else(malformed)?;
        self.survey.observe(&self.codec.shape.value, row.value).ok_or_else(malformed)?;
        Ok(true)
    }

    fn keeps_entries_of(&self, shard: &Directory) -> bool {
        shard.codec().plan.codebook == self.codec.plan.codebook
    }

    fn entry(&mut self, KeptEntry { directory, entry, .. }: KeptEntry<'_>) -> Result<()> {
        let (shape, codings) = (&self.codec.shape, &directory.header().layout.codings);
        let mut observe = || {
            self.survey.observe_packed(codings, &shape.key, &[], entry.key)?;
            directory.values(&entry).try_for_each(|value| {
                let (nulls, body) = value?.split_at_checked(directory.framing.null_bytes)?;
                self.survey.observe_packed(codings, &shape.value, nulls, body)
            })
        };
        observe().ok_or_else(|| directory.malformed())
    }
}
