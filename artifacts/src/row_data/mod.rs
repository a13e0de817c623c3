//! The plain key and value of one row, wherever their bytes live.

mod partial;

use std::cell::Cell;

use self::partial::{DecodedParts, PartialValue};
use crate::compress::RecordPacker;
use crate::row::{Field, RecordShape, RowBuffer};

/// A thread keeps no more memory than this from a row that it has dropped.
const MOST_SPARE_BYTES: usize = 16 << 10;

/// A key record and a value record. The value's nulls are left out if it has none.
#[derive(Clone)]
pub struct RowData<'a> {
    null_bytes: u32,
    /// Where an owned row's value starts.
    key_bytes: u32,
    records: Records<'a>,
}

#[derive(Clone)]
enum Records<'a> {
    Borrowed {
        key: &'a [u8],
        value: &'a [u8],
    },
    /// The key and then the value. With a packer, the value is still packed after its nulls.
    Owned(BoxedBuffer, Option<&'a RecordPacker>),
}

/// A buffer behind a pointer, which keeps a row small enough to stay in registers. Moving a large
/// one through memory keeps the processor from overlapping one lookup with the next.
///
/// Each thread keeps the box of the last row that it dropped, so reading rows in turn allocates once.
#[derive(Clone)]
struct BoxedBuffer(Option<Box<Held>>);

#[derive(Clone, Default)]
struct Held {
    buffer: RowBuffer,
    parts: DecodedParts,
}

thread_local! {
    static SPARE_BOX: Cell<Option<Box<Held>>> = const { Cell::new(None) };
}

impl Held {
    /// An empty one.
    #[inline]
    fn boxed() -> Box<Self> {
        SPARE_BOX.try_with(Cell::take).ok().flatten().unwrap_or_default()
    }

    #[inline(always)]
    fn partial<'a>(&'a self, packer: &'a RecordPacker, [key, nulls]: [u32; 2]) -> PartialValue<'a> {
        let value = &self.buffer[key as usize..];
        let (nulls, packed) = value.split_at(nulls as usize);
        PartialValue { packer, nulls, packed, parts: &self.parts }
    }

    // These two take no pointer to the row, which would keep it out of registers.
    #[inline(never)]
    fn whole<'a>(&'a self, packer: &'a RecordPacker, sizes: [u32; 2]) -> Option<&'a [u8]> {
        self.partial(packer, sizes).whole()
    }

    #[inline(never)]
    fn cell<'a>(
        &'a self,
        packer: &'a RecordPacker,
        sizes: [u32; 2],
        field: &Field,
    ) -> Option<Option<&'a [u8]>> {
        let value = self.partial(packer, sizes);
        if field.is_null(value.nulls) { Some(None) } else { value.cell(field).map(Some) }
    }
}

impl Drop for BoxedBuffer {
    #[inline(always)]
    fn drop(&mut self) {
        #[inline(never)]
        fn keep(boxed: Option<Box<Held>>) {
            let Some(mut held) = boxed else { return };
            if held.buffer.capacity() <= MOST_SPARE_BYTES {
                held.buffer.clear();
                held.parts.clear();
                // A thread that is ending keeps nothing.
                let _ = SPARE_BOX.try_with(|spare| spare.set(Some(held)));
            }
        }
        keep(self.0.take());
    }
}

/// A row whose records lie in one place as they are, such as a map.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct PlainRow<'a> {
    /// The key record.
    pub key: &'a [u8],
    /// The value record, which starts with `null_bytes` of nulls.
    pub value: &'a [u8],
    /// 0 if the nulls are left out.
    pub null_bytes: usize,
}

impl<'a> From<PlainRow<'a>> for RowData<'a> {
    #[inline(always)]
    fn from(row: PlainRow<'a>) -> Self {
        Self::borrowed(row.key, row.value, row.null_bytes)
    }
}

impl<'a> RowData<'a> {
    /// A row that points into a shard. `value` starts with `null_bytes` of nulls.
    #[inline(always)]
    pub fn borrowed(key: &'a [u8], value: &'a [u8], null_bytes: usize) -> Self {
        Self {
            null_bytes: null_bytes as u32,
            key_bytes: 0,
            records: Records::Borrowed { key, value },
        }
    }

    /// A row whose `buffer` holds `key_bytes` of key and then the value.
    #[inline(always)]
    pub fn owned(buffer: RowBuffer, key_bytes: usize, null_bytes: usize) -> Self {
        let mut held = Held::boxed();
        held.buffer = buffer;
        Self::holding(held, None, key_bytes, null_bytes)
    }

    /// The same, in a buffer that `fill` writes and whose `key_bytes` it gives. With a `packer`, the
    /// value is left packed after its nulls, and each column is decoded when it is read.
    #[inline(always)]
    pub(crate) fn filled(
        null_bytes: usize,
        packer: Option<&'a RecordPacker>,
        fill: impl FnOnce(&mut RowBuffer) -> Option<usize>,
    ) -> Option<Self> {
        let mut held = Held::boxed();
        let key_bytes = fill(&mut held.buffer)?;
        packer.into_iter().for_each(|packer| held.parts.prepare(packer));
        Some(Self::holding(held, packer, key_bytes, null_bytes))
    }

    #[inline(always)]
    fn holding(
        held: Box<Held>,
        packer: Option<&'a RecordPacker>,
        key_bytes: usize,
        null_bytes: usize,
    ) -> Self {
        Self {
            null_bytes: null_bytes as u32,
            key_bytes: key_bytes as u32,
            records: Records::Owned(BoxedBuffer(Some(held)), packer),
        }
    }

    /// Stands for a row that could not be decoded: its value has no cell.
    pub fn malformed() -> Self {
        Self::borrowed(&[], &[], 1)
    }

    /// The same row, borrowing nothing.
    pub fn into_owned(self) -> RowData<'static> {
        let Self { null_bytes, key_bytes, .. } = self;
        if let Records::Owned(buffer, None) = self.records {
            return RowData { null_bytes, key_bytes, records: Records::Owned(buffer, None) };
        }
        let copy = RowData::filled(null_bytes as usize, None, |buffer| {
            buffer.extend_from_slice(self.key());
            buffer.extend_from_slice(self.value_record()?);
            Some(self.key().len())
        });
        copy.unwrap_or_else(RowData::malformed)
    }

    /// Its records, wherever they are.
    #[inline(always)]
    pub fn plain(&self) -> PlainRow<'_> {
        let (key, value) = (self.key(), self.value_record().unwrap_or_default());
        PlainRow { key, value, null_bytes: self.null_bytes as usize }
    }

    /// Its records, if they outlive it.
    #[inline(always)]
    pub fn as_borrowed(&self) -> Option<PlainRow<'a>> {
        let Records::Borrowed { key, value } = self.records else { return None };
        Some(PlainRow { key, value, null_bytes: self.null_bytes as usize })
    }

    /// The key and the value as they are held, which for the value may be packed.
    #[inline(always)]
    fn records(&self) -> (&[u8], &[u8]) {
        match &self.records {
            Records::Borrowed { key, value } => (key, value),
            Records::Owned(BoxedBuffer(Some(held)), _) => {
                held.buffer.split_at(self.key_bytes as usize)
            }
            Records::Owned(BoxedBuffer(None), _) => (&[], &[]),
        }
    }

    /// What it takes to read the value, if that is still packed.
    #[inline(always)]
    fn packed(&self) -> Option<(&Held, &RecordPacker, [u32; 2])> {
        let Records::Owned(BoxedBuffer(Some(held)), Some(packer)) = &self.records else {
            return None;
        };
        Some((held, packer, [self.key_bytes, self.null_bytes]))
    }

    /// The plain value with its nulls, unless it is packed and malformed.
    #[inline(always)]
    fn value_record(&self) -> Option<&[u8]> {
        match self.packed() {
            Some((held, packer, sizes)) => held.whole(packer, sizes),
            None => Some(self.records().1),
        }
    }

    /// About the size of its records, without decoding any.
    pub fn rough_bytes(&self) -> usize {
        // About what `--compress-level max` makes of text.
        const PACKING_RATIO: usize = 4;
        let (key, value) = self.records();
        key.len() + value.len() * self.packed().map_or(1, |_| PACKING_RATIO)
    }

    /// The key record, which is empty in a keyless table.
    #[inline(always)]
    pub fn key(&self) -> &[u8] {
        self.records().0
    }

    /// The value's nulls, which may be left out, and the rest of it.
    #[inline(always)]
    pub fn value(&self) -> (&[u8], &[u8]) {
        let value = self.value_record().unwrap_or_default();
        value.split_at_checked(self.null_bytes as usize).unwrap_or_default()
    }

    /// Appends the whole value record, as [`RecordShape::encode`] makes it.
    #[inline]
    pub fn push_value(&self, shape: &RecordShape, out: &mut Vec<u8>) {
        let (nulls, body) = self.value();
        out.extend((0..shape.null_bytes).map(|at| nulls.get(at).copied().unwrap_or(0)));
        out.extend_from_slice(body);
    }

    /// The cell of `field`, which is `Some(None)` for a null. `None` if the row is malformed.
    #[inline(always)]
    pub fn cell(&self, field: &Field) -> Option<Option<&[u8]>> {
        if field.in_key {
            return field.cell(self.key()).map(Some);
        }
        if let Some((held, packer, sizes)) = self.packed() {
            return held.cell(packer, sizes, field);
        }
        let (nulls, body) = self.records().1.split_at_checked(self.null_bytes as usize)?;
        if field.is_null(nulls) { Some(None) } else { field.cell(body).map(Some) }
    }

    /// The same for a caller that copies the cell at once. If it must be decoded, it alone is, and
    /// into `scratch`.
    #[inline]
    pub fn cell_in<'s>(
        &'s self,
        field: &Field,
        scratch: &'s mut RowBuffer,
    ) -> Option<Option<&'s [u8]>> {
        let Some((held, packer, sizes)) = self.packed().filter(|_| !field.in_key) else {
            return self.cell(field);
        };
        let value = held.partial(packer, sizes);
        if field.is_null(value.nulls) {
            Some(None)
        } else {
            value.cell_in(field, scratch).map(Some)
        }
    }
}
