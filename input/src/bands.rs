//! Reads a split whose columns do not fit in memory together, a *band* of them at a time.
//!
//! Each band is decoded once into the spool, where it takes a small buffer to read. The bands are
//! then read side by side, and their rows joined.
//!
//! ```text
//! a band   its rows, each: u64 origin | u32 size of the cells | cells
//! a cell   the varint of its length + 1, or 0 for a null | its bytes
//! ```

use std::io::{self, BufRead, BufReader, Read};
use std::ops::Range;
use std::sync::Arc;

use keyship_artifacts::manifest::MAX_ROW_BYTES;
use keyship_artifacts::{Error, Result, varint};

use crate::block::Block;
use crate::decoder::{BlockReader, Decoder, ReadRequest, ReaderRoom, Split, describe_row};
use crate::file_bytes::{FileBytes, Sequential};
use crate::spool::Spool;

const HEADER_BYTES: usize = 12;
/// The buffer of one band, while all are read side by side.
const BUFFER_BYTES: Range<usize> = 4 << 10..128 << 10;
/// A block of joined rows ends here, so that it stays in the processor's cache.
const BLOCK_BYTES: usize = 256 << 10;
/// About the part of the time that goes to decoding the bands.
const DECODING_SHARE: f64 = 0.6;

/// Neighbouring columns that fit in `room` together, given the `memory` that each takes. A column
/// that does not fit alone is alone.
pub(crate) fn bands_within(memory: &[u64], room: u64) -> Vec<Range<usize>> {
    let (mut bands, mut start, mut held) = (Vec::new(), 0, 0_u64);
    for (column, &bytes) in memory.iter().enumerate() {
        if held > 0 && bytes > 0 && held.saturating_add(bytes) > room {
            bands.push(start..column);
            (start, held) = (column, 0);
        }
        held = held.saturating_add(bytes);
    }
    bands.push(start..memory.len());
    bands
}

pub(crate) struct BandReader<'a> {
    name: &'a Arc<str>,
    decoder: &'a dyn Decoder,
    split: Split,
    request: ReadRequest<'a>,
    bands: Vec<Range<usize>>,
    buffer_bytes: usize,
    spool: Spool<'a>,
    /// The reader of the band that is being decoded, and what is in the spool of that band.
    decoding: Option<(Box<dyn BlockReader + 'a>, FileBytes)>,
    rows: Vec<u8>,
    decoded: Vec<DecodedBand>,
    /// The share of the split's rows that the current pass has covered.
    covered: f64,
}

/// A band in the spool.
struct DecodedBand {
    bytes: BufReader<Sequential>,
    /// The origin and the size of the row whose cells come next.
    origin: u64,
    size: usize,
}

impl DecodedBand {
    /// Reads the next row's header, or returns false at the end.
    fn start_row(&mut self) -> io::Result<bool> {
        if self.bytes.fill_buf()?.is_empty() {
            return Ok(false);
        }
        let mut header = [0; 16];
        self.bytes.read_exact(&mut header[..HEADER_BYTES])?;
        let header = u128::from_le_bytes(header);
        (self.origin, self.size) = (header as u64, (header >> 64) as usize);
        Ok(true)
    }
}

impl<'a> BandReader<'a> {
    pub(crate) fn new(
        name: &'a Arc<str>,
        decoder: &'a dyn Decoder,
        split: &Split,
        request: ReadRequest<'a>,
        bands: Vec<Range<usize>>,
        room: &'a ReaderRoom,
    ) -> Self {
        let share = room.bytes as usize / 2 / bands.len();
        Self {
            name,
            decoder,
            split: split.clone(),
            request,
            bands,
            buffer_bytes: share.clamp(BUFFER_BYTES.start, BUFFER_BYTES.end),
            spool: Spool::new(&room.scratch),
            decoding: None,
            rows: Vec::new(),
            decoded: Vec::new(),
            covered: 0.0,
        }
    }

    /// Moves one more block of the first band that is not yet decoded to the spool.
    fn decode(&mut self, block: &mut Block) -> Result<()> {
        let band = self.bands[self.decoded.len()].clone();
        let (reader, spooled) = match &mut self.decoding {
            Some(decoding) => decoding,
            none => {
                let request = ReadRequest {
                    columns: &self.request.columns[band.clone()],
                    sources: &self.request.sources[band.clone()],
                    ..self.request
                };
                let reader = self.decoder.reader(&self.split, request)?;
                none.insert((reader, self.spool.write(self.name, |_| Ok(()))?))
            }
        };
        if !reader.next(block)? {
            let bytes = BufReader::with_capacity(self.buffer_bytes, Sequential::new(spooled)?);
            self.decoded.push(DecodedBand { bytes, origin: 0, size: 0 });
            (self.decoding, self.covered) = (None, 0.0);
            return Ok(());
        }
        self.rows.clear();
        (0..block.rows()).for_each(|row| push_row(block, row, band.len(), &mut self.rows));
        spooled.len += self.spool.write(self.name, |write| write(&self.rows))?.len;
        self.covered = self.split.share_covered(block, self.request.first_origin);
        Ok(())
    }

    /// Brings every band to the next row that all have, and returns its origin. They differ only
    /// in a sample, where each band passes over its own bad rows.
    fn next_common_row(&mut self) -> io::Result<Option<u64>> {
        for band in &mut self.decoded {
            if !band.start_row()? {
                return Ok(None);
            }
        }
        loop {
            let origin = self.decoded.iter().map(|band| band.origin).max();
            let Some(behind) = self.decoded.iter_mut().find(|band| Some(band.origin) < origin)
            else {
                return Ok(origin);
            };
            io::copy(&mut behind.bytes.by_ref().take(behind.size as u64), &mut io::sink())?;
            if !behind.start_row()? {
                return Ok(None);
            }
        }
    }

    fn join(&mut self, block: &mut Block) -> Result<()> {
        let name = self.name;
        let failed = |error: io::Error| match error.downcast::<Error>() {
            Ok(ours) => ours,
            Err(error) => Error::io(format!("{name}: reading its temporary copy"), &error),
        };
        block.text.clear();
        while block.text.len() < BLOCK_BYTES
            && !block.cells.is_full()
            && let Some(origin) = self.next_common_row().map_err(failed)?
        {
            let size: usize = self.decoded.iter().map(|band| band.size).sum();
            if size > 2 * MAX_ROW_BYTES {
                let (row, limit) = (origin - self.request.first_origin, MAX_ROW_BYTES >> 20);
                return Err(Error::input(format!(
                    "{}: the row is larger than the limit of {limit} MiB; leave columns out with --values",
                    describe_row(name, row)
                )));
            }
            let start = block.text.len();
            block.text.resize(start + size, 0);
            let mut at = start;
            for band in &mut self.decoded {
                band.bytes.read_exact(&mut block.text[at..][..band.size]).map_err(failed)?;
                at += band.size;
            }
            take_cells(block, start, self.request.columns.len())
                .ok_or_else(|| failed(io::ErrorKind::InvalidData.into()))?;
            block.cells.end_row(origin);
        }
        self.covered = self.split.share_covered(block, self.request.first_origin);
        Ok(())
    }
}

fn push_row(block: &Block, row: usize, columns: usize, out: &mut Vec<u8>) {
    out.extend(block.origin(row).0.to_le_bytes());
    out.extend([0; 4]);
    let start = out.len();
    for column in 0..columns {
        match block.cell(row, column) {
            // A constant length makes the copy one instruction.
            Some(&[a, b, c, d]) => out.extend_from_slice(&[5, a, b, c, d]),
            Some(cell) => {
                varint::push(out, cell.len() as u64 + 1);
                out.extend_from_slice(cell);
            }
            None => out.push(0),
        }
    }
    let size = (out.len() - start) as u32;
    out[start - 4..start].copy_from_slice(&size.to_le_bytes());
}

/// Adds the cells that the block's text has from `start` on.
fn take_cells(block: &mut Block, start: usize, columns: usize) -> Option<()> {
    let (mut rest, end) = (&block.text[start..], block.text.len());
    for _ in 0..columns {
        match (varint::take(&mut rest)? as usize).checked_sub(1) {
            Some(length) => {
                let at = end - rest.len();
                rest = rest.get(length..)?;
                block.cells.push_borrowed(at as u32, (at + length) as u32);
            }
            None => block.cells.push_null(),
        }
    }
    Some(())
}

impl BlockReader for BandReader<'_> {
    fn next(&mut self, block: &mut Block) -> Result<bool> {
        let is_decoding = self.decoded.len() < self.bands.len();
        if is_decoding {
            self.decode(block)?;
        }
        block.cells.reset(self.request.columns.len());
        if !is_decoding {
            self.join(block)?;
        }
        Ok(is_decoding || block.rows() > 0)
    }

    fn share_done(&self) -> Option<f64> {
        let (decoded, bands) = (self.decoded.len() as f64, self.bands.len() as f64);
        Some(match decoded < bands {
            true => DECODING_SHARE * (decoded + self.covered) / bands,
            false => DECODING_SHARE + (1.0 - DECODING_SHARE) * self.covered,
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn bands_fill_the_room_and_each_has_a_stored_column() {
        assert_eq!(bands_within(&[4, 4, 4, 0, 9, 30, 0, 1], 10), [0..2, 2..4, 4..5, 5..7, 7..8]);
        assert_eq!(bands_within(&[0, 30, 0], 10).len(), 1);
    }
}
