//! The buffers of one column of Arrow, filled from cells.
//!
//! Each type has one layout: plain text, binary and lists, and decimals of 128 bits unless they
//! need 256.

use std::sync::Arc;

use arrow_array::types::{Float32Type, Float64Type, Int64Type};
use arrow_array::{ArrayRef, ArrowPrimitiveType, PrimitiveArray, make_array};
use arrow_buffer::{BooleanBufferBuilder, Buffer, MutableBuffer, NullBufferBuilder, OffsetBuffer};
use arrow_data::ArrayData;
use arrow_schema::{DataType as Arrow, FieldRef, IntervalUnit, TimeUnit as ArrowUnit};
use keyship_artifacts::row::Field;
use keyship_artifacts::schema::{DataType, TimeUnit};
use keyship_artifacts::value::{Items, pushed_items};
use keyship_artifacts::{Error, Result};

use super::gather::RUN;
use crate::row::malformed;

// Cells are little-endian, and are copied into Arrow's buffers as they are.
const _: () = assert!(cfg!(target_endian = "little"));

/// Room is reserved ahead only for values up to this size.
const WIDEST_RESERVED: usize = 32;

pub(super) struct ColumnBuilder {
    arrow_type: Arrow,
    present: NullBufferBuilder,
    values: Values,
}

enum Values {
    Null,
    Bits(BooleanBufferBuilder),
    /// Values of one size. Where it is not the cell's, they are signed integers.
    Fixed {
        bytes: MutableBuffer,
        width: usize,
        cell_width: usize,
    },
    Bytes {
        ends: Ends,
        bytes: Vec<u8>,
    },
    List {
        ends: Ends,
        item_type: DataType,
        items: Box<ColumnBuilder>,
    },
    Struct(Vec<ColumnBuilder>),
    /// `entries` is a struct of a key and a value.
    Map {
        ends: Ends,
        entries: Box<ColumnBuilder>,
    },
}

/// Arrow's offsets: a zero, and then where each value ends.
pub(super) struct Ends(Vec<i32>);

impl Ends {
    pub(super) fn new(rows: usize) -> Self {
        let mut ends = Vec::with_capacity(rows + 1);
        ends.push(0);
        Self(ends)
    }

    #[inline]
    pub(super) fn push(&mut self, end: usize) -> Result<()> {
        let too_large =
            |_| Error::call("a column would pass Arrow's 2 GiB; take fewer keys at once");
        self.0.push(end.try_into().map_err(too_large)?);
        Ok(())
    }
}

impl From<Ends> for OffsetBuffer<i32> {
    fn from(ends: Ends) -> Self {
        Self::new(ends.0.into())
    }
}

pub(super) fn item_field(item_type: &Arrow) -> FieldRef {
    Arc::new(arrow_schema::Field::new_list_field(item_type.clone(), true))
}

impl ColumnBuilder {
    /// A column with room for `rows`.
    pub(super) fn new(data_type: &DataType, rows: usize) -> Self {
        let (arrow_type, values) = match data_type {
            DataType::Bool => (Arrow::Boolean, Values::Bits(BooleanBufferBuilder::new(rows))),
            DataType::Text | DataType::Binary => (
                if *data_type == DataType::Text { Arrow::Utf8 } else { Arrow::Binary },
                Values::Bytes { ends: Ends::new(rows), bytes: Vec::new() },
            ),
            DataType::List(item_type) => {
                let (items, item_type) = (Box::new(Self::new(item_type, 0)), (**item_type).clone());
                let arrow_type = Arrow::List(item_field(&items.arrow_type));
                (arrow_type, Values::List { ends: Ends::new(rows), item_type, items })
            }
            DataType::Struct(fields) => {
                let fields = fields.iter().map(|field| (&*field.name, &field.data_type, true));
                return Self::of_struct(fields, rows);
            }
            DataType::Map(key, value) => {
                let entries = Self::of_struct([("key", &**key, false), ("value", value, true)], 0);
                let field = arrow_schema::Field::new("entries", entries.arrow_type.clone(), false);
                let values = Values::Map { ends: Ends::new(rows), entries: Box::new(entries) };
                (Arrow::Map(Arc::new(field), false), values)
            }
            _ => match fixed_type(data_type).zip(data_type.width()) {
                Some((arrow_type, cell_width)) => {
                    let width = arrow_type.primitive_width().unwrap_or(cell_width);
                    let bytes = MutableBuffer::new(rows * width.min(WIDEST_RESERVED));
                    (arrow_type, Values::Fixed { bytes, width, cell_width })
                }
                None => (Arrow::Null, Values::Null),
            },
        };
        Self { arrow_type, present: NullBufferBuilder::new(rows), values }
    }

    /// Each field is a name, a type, and whether it may be null.
    fn of_struct<'a>(
        fields: impl IntoIterator<Item = (&'a str, &'a DataType, bool)>,
        rows: usize,
    ) -> Self {
        let field = |(name, data_type, is_nullable)| {
            let column = Self::new(data_type, rows);
            (arrow_schema::Field::new(name, column.arrow_type.clone(), is_nullable), column)
        };
        let (fields, columns): (Vec<_>, Vec<_>) = fields.into_iter().map(field).unzip();
        let (arrow_type, values) = (Arrow::Struct(fields.into()), Values::Struct(columns));
        Self { arrow_type, present: NullBufferBuilder::new(rows), values }
    }

    /// Takes the cell of `field` from each of `records`, which are long enough for one of a fixed
    /// size. `nulls` has a bit for each that is null instead.
    #[inline]
    pub(super) fn push_run(&mut self, field: &Field, records: &[&[u8]], nulls: u32) -> Result<()> {
        let is_null = |nth: usize| nulls >> nth & 1 == 1;
        match (&mut self.values, field.fixed_bytes()) {
            (Values::Fixed { bytes, width: 4, cell_width: 4 }, Some(cell)) => {
                copy_cells::<4>(records, cell.start, bytes);
            }
            (Values::Fixed { bytes, width: 8, cell_width: 8 }, Some(cell)) => {
                copy_cells::<8>(records, cell.start, bytes);
            }
            _ => {
                return records.iter().enumerate().try_for_each(|(nth, record)| {
                    let cell = (!is_null(nth)).then(|| field.cell(record).ok_or_else(malformed));
                    self.push(cell.transpose()?)
                });
            }
        }
        match nulls {
            0 => self.present.append_n_non_nulls(records.len()),
            _ => (0..records.len()).for_each(|nth| self.present.append(!is_null(nth))),
        }
        Ok(())
    }

    /// Takes one cell, which is `None` for a null.
    pub(super) fn push(&mut self, cell: Option<&[u8]>) -> Result<()> {
        self.present.append(cell.is_some());
        match (&mut self.values, cell) {
            (Values::Null, _) => {}
            (Values::Bits(bits), _) => bits.append(cell.is_some_and(|cell| cell != [0])),
            (Values::Fixed { bytes, width, .. }, None) => bytes.extend_zeros(*width),
            (Values::Fixed { bytes, width, cell_width }, Some(cell)) => {
                if cell.len() != *cell_width {
                    return Err(malformed());
                }
                push_resized(cell, *width, bytes)?;
            }
            (Values::Bytes { ends, bytes }, _) => {
                bytes.extend_from_slice(cell.unwrap_or_default());
                ends.push(bytes.len())?;
            }
            (Values::List { ends, item_type, items }, _) => {
                if let Some(cell) = cell {
                    items.push_items(Items::new(item_type, cell).ok_or_else(malformed)?)?;
                }
                ends.push(items.present.len())?;
            }
            (Values::Struct(fields), None) => {
                fields.iter_mut().try_for_each(|field| field.push(None))?;
            }
            (Values::Struct(fields), Some(cell)) => push_fields(fields, &mut pushed_items(cell))?,
            (Values::Map { ends, entries }, _) => {
                let mut parts = pushed_items(cell.unwrap_or_default()).peekable();
                while let (Some(_), Values::Struct(pair)) = (parts.peek(), &mut entries.values) {
                    push_fields(pair, &mut parts)?;
                    entries.present.append_non_null();
                }
                ends.push(entries.present.len())?;
            }
        }
        Ok(())
    }

    fn push_items(&mut self, mut items: Items<'_>) -> Result<()> {
        match (&mut self.values, items.packed_cells()) {
            (Values::Fixed { bytes, width, cell_width }, Some(cells)) if width == cell_width => {
                bytes.extend_from_slice(cells);
                self.present.append_n_non_nulls(cells.len() / *width);
                Ok(())
            }
            _ => std::iter::from_fn(|| items.next_cell()).try_for_each(|item| self.push(item?)),
        }
    }

    pub(super) fn finish(mut self) -> Result<ArrayRef> {
        fn numbers<T: ArrowPrimitiveType>(
            bytes: &mut MutableBuffer,
            present: &mut NullBufferBuilder,
        ) -> ArrayRef {
            Arc::new(PrimitiveArray::<T>::new(std::mem::take(bytes).into(), present.finish()))
        }
        // The commonest columns skip `ArrayData`, whose checks cost as much as filling a short one.
        let present = &mut self.present;
        Ok(match (&self.arrow_type, &mut self.values) {
            (Arrow::Float32, Values::Fixed { bytes, .. }) => numbers::<Float32Type>(bytes, present),
            (Arrow::Float64, Values::Fixed { bytes, .. }) => numbers::<Float64Type>(bytes, present),
            (Arrow::Int64, Values::Fixed { bytes, .. }) => numbers::<Int64Type>(bytes, present),
            _ => make_array(self.into_data()?),
        })
    }

    fn into_data(mut self) -> Result<ArrayData> {
        let data = ArrayData::builder(self.arrow_type).len(self.present.len());
        let data = match self.values {
            Values::Null => data,
            _ => data.nulls(self.present.finish()),
        };
        let data = match self.values {
            Values::Null => data,
            Values::Bits(mut bits) => data.add_buffer(bits.finish().into_inner()),
            Values::Fixed { bytes, .. } => data.add_buffer(bytes.into()),
            Values::Bytes { ends, bytes } => {
                data.add_buffer(Buffer::from_vec(ends.0)).add_buffer(Buffer::from_vec(bytes))
            }
            Values::List { ends, items, .. } | Values::Map { ends, entries: items } => {
                data.add_buffer(Buffer::from_vec(ends.0)).add_child_data(items.into_data()?)
            }
            Values::Struct(fields) => {
                data.child_data(fields.into_iter().map(Self::into_data).collect::<Result<_>>()?)
            }
        };
        // This is also where text is checked to be UTF-8.
        data.build().map_err(|_| malformed())
    }
}

fn push_fields<'a>(
    fields: &mut [ColumnBuilder],
    cells: &mut impl Iterator<Item = Option<&'a [u8]>>,
) -> Result<()> {
    fields.iter_mut().try_for_each(|field| field.push(cells.next().ok_or_else(malformed)?))
}

/// Appends the `WIDTH` bytes at `start` of each record, and zeros for one that has none.
#[inline]
fn copy_cells<const WIDTH: usize>(records: &[&[u8]], start: usize, out: &mut MutableBuffer) {
    let (mut cells, end) = ([[0; WIDTH]; RUN], start as u32 as usize + WIDTH);
    for (cell, record) in cells.iter_mut().zip(records) {
        if let Some(bytes) = record.get(end - WIDTH..end) {
            cell.copy_from_slice(bytes);
        }
    }
    out.extend_from_slice(cells[..records.len()].as_flattened());
}

/// Appends `cell` in `width` bytes. Where that is not its own size, it is a signed integer.
fn push_resized(cell: &[u8], width: usize, out: &mut MutableBuffer) -> Result<()> {
    let (kept, dropped) = cell.split_at(cell.len().min(width));
    let sign = if kept.last().is_some_and(|&top| top >= 0x80) { 0xff } else { 0 };
    if dropped.iter().any(|&byte| byte != sign) {
        return Err(Error::call("a time is too large for Arrow's 32 bits; read it with `get`"));
    }
    out.extend_from_slice(kept);
    out.resize(out.len() + width - kept.len(), sign);
    Ok(())
}

/// The Arrow type for cells of one size, other than a `bool`.
fn fixed_type(data_type: &DataType) -> Option<Arrow> {
    let unit = |unit: &TimeUnit| match unit {
        TimeUnit::Second => ArrowUnit::Second,
        TimeUnit::Millisecond => ArrowUnit::Millisecond,
        TimeUnit::Microsecond => ArrowUnit::Microsecond,
        TimeUnit::Nanosecond => ArrowUnit::Nanosecond,
    };
    Some(match data_type {
        DataType::Int8 => Arrow::Int8,
        DataType::Int16 => Arrow::Int16,
        DataType::Int32 => Arrow::Int32,
        DataType::Int64 => Arrow::Int64,
        DataType::UInt8 => Arrow::UInt8,
        DataType::UInt16 => Arrow::UInt16,
        DataType::UInt32 => Arrow::UInt32,
        DataType::UInt64 => Arrow::UInt64,
        DataType::Float16 => Arrow::Float16,
        DataType::Float32 => Arrow::Float32,
        DataType::Float64 => Arrow::Float64,
        &DataType::Decimal { precision: precision @ ..=38, scale } => {
            Arrow::Decimal128(precision, scale)
        }
        &DataType::Decimal { precision, scale } => Arrow::Decimal256(precision, scale),
        DataType::Date => Arrow::Date32,
        DataType::Time(own @ (TimeUnit::Second | TimeUnit::Millisecond)) => {
            Arrow::Time32(unit(own))
        }
        DataType::Time(own) => Arrow::Time64(unit(own)),
        DataType::Timestamp { unit: own, zone } => {
            Arrow::Timestamp(unit(own), zone.as_deref().map(Arc::from))
        }
        DataType::Duration(own) => Arrow::Duration(unit(own)),
        DataType::Interval => Arrow::Interval(IntervalUnit::MonthDayNano),
        DataType::FixedBinary(width) => Arrow::FixedSizeBinary((*width).try_into().ok()?),
        _ => return None,
    })
}
