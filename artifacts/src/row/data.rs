//! The plain key and value of one row, wherever their bytes live.

use std::cell::Cell;

use super::{Field, RecordShape, RowBuffer};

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
    Borrowed { key: &'a [u8], value: &'a [u8] },
    Owned(BoxedBuffer),
}

/// A buffer behind a pointer, which keeps a row small enough to stay in registers. Moving a large
/// one through memory keeps the processor from overlapping one lookup with the next.
///
/// Each thread keeps the box of the last row that it dropped, so reading rows in turn allocates once.
#[derive(Clone)]
struct BoxedBuffer(Option<Box<RowBuffer>>);

thread_local! {
    static SPARE_BOX: Cell<Option<Box<RowBuffer>>> = const { Cell::new(None) };
}

impl BoxedBuffer {
    #[inline]
    fn new(buffer: RowBuffer) -> Self {
        let mut boxed = SPARE_BOX.try_with(Cell::take).ok().flatten().unwrap_or_default();
        *boxed = buffer;
        Self(Some(boxed))
    }
}

impl Drop for BoxedBuffer {
    #[inline(always)]
    fn drop(&mut self) {
        #[inline(never)]
        fn keep(boxed: Option<Box<RowBuffer>>) {
            // A thread that is ending keeps nothing, and none keeps the memory of a long row.
            let _ = SPARE_BOX.try_with(|spare| spare.set(boxed.filter(|it| it.is_inline())));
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
        Self {
            null_bytes: null_bytes as u32,
            key_bytes: key_bytes as u32,
            records: Records::Owned(BoxedBuffer::new(buffer)),
        }
    }

    /// Stands for a row that could not be decoded: its value has no cell.
    pub fn malformed() -> Self {
        Self::borrowed(&[], &[], 1)
    }

    /// The same row, borrowing nothing.
    pub fn into_owned(self) -> RowData<'static> {
        match self.records {
            Records::Borrowed { key, value } => {
                let mut buffer = RowBuffer::from(key);
                buffer.extend_from_slice(value);
                RowData::owned(buffer, key.len(), self.null_bytes as usize)
            }
            Records::Owned(buffer) => RowData {
                null_bytes: self.null_bytes,
                key_bytes: self.key_bytes,
                records: Records::Owned(buffer),
            },
        }
    }

    /// Its records, wherever they are.
    #[inline(always)]
    pub fn plain(&self) -> PlainRow<'_> {
        let (key, value) = self.records();
        PlainRow { key, value, null_bytes: self.null_bytes as usize }
    }

    /// Its records, if they outlive it.
    #[inline(always)]
    pub fn as_borrowed(&self) -> Option<PlainRow<'a>> {
        let Records::Borrowed { key, value } = self.records else { return None };
        Some(PlainRow { key, value, null_bytes: self.null_bytes as usize })
    }

    #[inline(always)]
    fn records(&self) -> (&[u8], &[u8]) {
        match &self.records {
            Records::Borrowed { key, value } => (key, value),
            Records::Owned(BoxedBuffer(Some(buffer))) => buffer.split_at(self.key_bytes as usize),
            Records::Owned(BoxedBuffer(None)) => (&[], &[]),
        }
    }

    /// The key record, which is empty in a keyless table.
    #[inline(always)]
    pub fn key(&self) -> &[u8] {
        self.records().0
    }

    /// The value's nulls, which may be left out, and the rest of it.
    #[inline(always)]
    pub fn value(&self) -> (&[u8], &[u8]) {
        self.records().1.split_at_checked(self.null_bytes as usize).unwrap_or_default()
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
        let (nulls, body) = self.records().1.split_at_checked(self.null_bytes as usize)?;
        if field.is_null(nulls) { Some(None) } else { field.cell(body).map(Some) }
    }
}
