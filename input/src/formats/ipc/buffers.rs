//! Which buffers of a batch belong to which field, so that a large batch is read only in part.

use std::ops::Range;

use arrow_ipc::{MetadataVersion, RecordBatch};
use arrow_schema::{DataType, Fields, UnionMode};
use keyship_artifacts::Result;

use super::compression::ALIGNMENT;
use super::messages::Message;
use crate::file_bytes::Cursor;

/// A header lists each buffer as its offset and its length.
const LISTED_BYTES: usize = 16;
/// What a compressed buffer is taken to unpack to, as a multiple, where nobody has looked.
pub(super) const HIGH_RATIO: u64 = 16;
/// A smaller compressed buffer is not worth a read to learn its size.
const LEAST_LOOKED_AT: u64 = 16 << 10;

/// The buffers of one batch.
pub(super) struct Buffers {
    /// Where each is in the file.
    places: Vec<Range<u64>>,
    /// For each field, its part of `places`.
    fields: Vec<Range<usize>>,
    /// Where the header lists them.
    listed_at: usize,
    is_packed: bool,
}

impl Buffers {
    /// `None` if the `header` of `message` does not go with `fields`, which the decoder will explain.
    pub(super) fn of(header: &[u8], message: &Message, fields: &Fields) -> Option<Self> {
        let flat = arrow_ipc::root_as_message(header).ok()?;
        let batch: RecordBatch<'_> = flat.header_as_record_batch()?;
        let listed = batch.buffers()?;
        let place = |buffer: &arrow_ipc::Buffer| {
            let start = message.body.start.checked_add(buffer.offset().try_into().ok()?)?;
            let end = start.checked_add(buffer.length().try_into().ok()?)?;
            (end <= message.body.end).then_some(start..end)
        };
        let places = listed.iter().map(place).collect::<Option<Vec<_>>>()?;
        let (mut variadic, mut end) = (batch.variadicBufferCounts().into_iter().flatten(), 0_usize);
        let fields = fields.iter().map(|field| {
            let start = end;
            end = end.checked_add(count(field.data_type(), flat.version(), &mut variadic)?)?;
            (end <= places.len()).then_some(start..end)
        });
        Some(Self {
            fields: fields.collect::<Option<_>>()?,
            places,
            listed_at: listed.bytes().as_ptr().addr() - header.as_ptr().addr(),
            is_packed: batch.compression().is_some(),
        })
    }

    /// The bytes that a reader holds of `field`: as it is stored, and unpacked.
    pub(super) fn memory(&self, field: usize, cursor: &mut Cursor) -> Result<u64> {
        let mut total = 0_u64;
        for place in self.fields.get(field).map_or(&[][..], |own| &self.places[own.clone()]) {
            let stored = place.end - place.start;
            let unpacked = match stored {
                _ if !self.is_packed => 0,
                ..LEAST_LOOKED_AT => stored * HIGH_RATIO,
                _ => {
                    let mut length = [0; 8];
                    cursor.read(place.start, &mut length)?;
                    let claimed = u64::try_from(i64::from_le_bytes(length)).unwrap_or(stored);
                    claimed.min(crate::formats::unpack::most_unpacked(stored))
                }
            };
            total = total.saturating_add(stored).saturating_add(unpacked);
        }
        Ok(total)
    }

    /// A body with only the buffers of the `wanted` fields, which `header` is changed to describe.
    /// `None` if that would be no smaller than `whole`.
    pub(super) fn gather(
        &self,
        wanted: &[usize],
        whole: u64,
        header: &mut [u8],
        cursor: &mut Cursor,
    ) -> Result<Option<Vec<u8>>> {
        // Neighbours come in one read.
        let runs = wanted.chunk_by(|a, b| a + 1 == *b).filter_map(|run| {
            let buffers = self.fields[run[0]].start..self.fields[run[run.len() - 1]].end;
            let filled = self.places[buffers.clone()].iter().filter(|place| !place.is_empty());
            let stretch = filled.cloned().reduce(|a, b| a.start.min(b.start)..a.end.max(b.end))?;
            Some((buffers, stretch))
        });
        let runs: Vec<_> = runs.collect();
        let padded =
            |stretch: &Range<u64>| (stretch.end - stretch.start).next_multiple_of(ALIGNMENT as u64);
        let size = runs.iter().map(|(_, stretch)| padded(stretch)).fold(0, u64::saturating_add);
        if size >= whole {
            return Ok(None);
        }
        let listed = &mut header[self.listed_at..][..LISTED_BYTES * self.places.len()];
        listed.fill(0);
        let listed = listed.as_chunks_mut::<LISTED_BYTES>().0;
        let (mut body, mut at) = (vec![0; size as usize], 0);
        for (buffers, stretch) in runs {
            let length = (stretch.end - stretch.start) as usize;
            cursor.read(stretch.start, &mut body[at as usize..][..length])?;
            for nth in buffers.filter(|&nth| !self.places[nth].is_empty()) {
                let place = &self.places[nth];
                let (offset, length) = (at + place.start - stretch.start, place.end - place.start);
                listed[nth] = (u128::from(offset) | u128::from(length) << 64).to_le_bytes();
            }
            at += padded(&stretch);
        }
        Ok(Some(body))
    }
}

/// How many buffers an array has, with its children. Each array of views takes one of `variadic`.
fn count(
    data_type: &DataType,
    version: MetadataVersion,
    variadic: &mut dyn Iterator<Item = i64>,
) -> Option<usize> {
    use DataType::*;
    let (own, children): (usize, Vec<_>) = match data_type {
        Null => (0, vec![]),
        Utf8 | LargeUtf8 | Binary | LargeBinary => (3, vec![]),
        Utf8View | BinaryView => (usize::try_from(variadic.next()?).ok()?.checked_add(2)?, vec![]),
        List(item) | LargeList(item) | Map(item, _) => (2, vec![item]),
        ListView(item) | LargeListView(item) => (3, vec![item]),
        FixedSizeList(item, _) => (1, vec![item]),
        Struct(fields) => (1, fields.iter().collect()),
        RunEndEncoded(ends, values) => (0, vec![ends, values]),
        Union(fields, mode) => (
            1 + usize::from(*mode == UnionMode::Dense) + usize::from(version < MetadataVersion::V5),
            fields.iter().map(|(_, field)| field).collect(),
        ),
        _ => (2, vec![]),
    };
    let mut children = children.into_iter();
    children
        .try_fold(own, |sum, child| sum.checked_add(count(child.data_type(), version, variadic)?))
}
