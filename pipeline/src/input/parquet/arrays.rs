//! Cells from a decoded Arrow array. Its layout is looked at once, not for each value.

use arrow_array::cast::AsArray;
use arrow_array::{Array, BinaryViewArray};
use arrow_buffer::{BooleanBuffer, Buffer, NullBuffer, OffsetBuffer};
use arrow_schema::DataType as Arrow;
use keyship_artifacts::manifest::MAX_ROW_BYTES;
use keyship_artifacts::schema::DataType;
use keyship_artifacts::value::{push_item, push_list, pushed_items};

const MILLIS_A_DAY: i64 = 86_400_000;

// Arrow's numbers are in the machine's byte order, and are copied into cells as they are.
const _: () = assert!(cfg!(target_endian = "little"));

/// Why a decoded value has no cell.
#[derive(Clone, Copy)]
pub(super) enum Unfit {
    TooLong,
    OutOfRange,
}

pub(super) struct Values {
    nulls: Option<NullBuffer>,
    layout: Layout,
}

enum Layout {
    Null,
    Bits(BooleanBuffer),
    /// Values of this many bytes that are their own cells.
    Fixed(Buffer, usize),
    /// Signed integers of one width, for cells of another.
    Resized(Buffer, usize, usize),
    DatesInMillis(Buffer),
    Intervals(Buffer),
    Bytes(BinaryViewArray),
    List(OffsetBuffer<i32>, Box<Values>, DataType),
    Map(OffsetBuffer<i32>, Box<[Values; 2]>),
    Struct(Vec<Values>),
}

impl Values {
    /// `None` if the array is not in the layout that `types` asks for.
    pub(super) fn new(array: &dyn Array, data_type: &DataType) -> Option<Self> {
        let fixed = |width: usize| {
            let data = array.to_data();
            Some(data.buffers().first()?.slice(data.offset() * width))
        };
        let layout = match (array.data_type(), data_type) {
            (Arrow::Null, _) => Layout::Null,
            (Arrow::Boolean, _) => Layout::Bits(array.as_boolean().values().clone()),
            (Arrow::Utf8View, _) => Layout::Bytes(array.as_string_view().clone().to_binary_view()),
            (Arrow::BinaryView, _) => Layout::Bytes(array.as_binary_view().clone()),
            (Arrow::Date64, _) => Layout::DatesInMillis(fixed(8)?),
            (Arrow::FixedSizeBinary(12), DataType::Interval) => Layout::Intervals(fixed(12)?),
            (Arrow::FixedSizeBinary(_), _) => {
                Layout::Fixed(fixed(data_type.width()?)?, data_type.width()?)
            }
            (Arrow::List(_), DataType::List(item_type)) => {
                let list = array.as_list::<i32>();
                let items = Self::new(list.values(), item_type)?;
                Layout::List(list.offsets().clone(), items.into(), (**item_type).clone())
            }
            (Arrow::Map(..), DataType::Map(key, value)) => {
                let map = array.as_map();
                let pair = [Self::new(map.keys(), key)?, Self::new(map.values(), value)?];
                Layout::Map(map.offsets().clone(), pair.into())
            }
            (Arrow::Struct(_), DataType::Struct(fields)) => {
                let fields = array.as_struct().columns().iter().zip(fields);
                let fields = fields.map(|(array, field)| Self::new(array, &field.data_type));
                Layout::Struct(fields.collect::<Option<_>>()?)
            }
            (primitive, _) => match (primitive.primitive_width()?, data_type.width()?) {
                (from, to) if from == to => Layout::Fixed(fixed(from)?, from),
                (from, to) => Layout::Resized(fixed(from)?, from, to),
            },
        };
        Some(Self { nulls: array.nulls().filter(|nulls| nulls.null_count() > 0).cloned(), layout })
    }

    /// Appends the cell of `row`, or returns false for a null.
    #[inline(always)]
    pub(super) fn push(&self, row: usize, out: &mut Vec<u8>) -> Result<bool, Unfit> {
        if self.nulls.as_ref().is_some_and(|nulls| nulls.is_null(row)) {
            return Ok(false);
        }
        match &self.layout {
            // A constant length makes the copy one instruction.
            Layout::Fixed(values, 8) => out.extend_from_slice(&values[row * 8..][..8]),
            Layout::Fixed(values, 4) => out.extend_from_slice(&values[row * 4..][..4]),
            Layout::Bytes(values) => match values.value(row) {
                bytes if bytes.len() <= MAX_ROW_BYTES => out.extend_from_slice(bytes),
                _ => return Err(Unfit::TooLong),
            },
            _ => return self.push_other(row, out),
        }
        Ok(true)
    }

    fn push_other(&self, row: usize, out: &mut Vec<u8>) -> Result<bool, Unfit> {
        let range = |offsets: &OffsetBuffer<i32>| offsets[row] as usize..offsets[row + 1] as usize;
        let mut cell = Vec::new();
        let mut push_part = |values: &Self, row: usize, out: &mut Vec<u8>| {
            cell.clear();
            let present = values.push(row, &mut cell)?;
            push_item(out, present.then_some(&cell));
            if out.len() > 2 * MAX_ROW_BYTES { Err(Unfit::TooLong) } else { Ok(()) }
        };
        match &self.layout {
            Layout::Null => return Ok(false),
            Layout::Bits(bits) => out.push(bits.value(row).into()),
            Layout::Bytes(values) => out.extend_from_slice(values.value(row)),
            Layout::Fixed(values, width) => out.extend_from_slice(&values[row * width..][..*width]),
            &Layout::Resized(ref values, from, to) => {
                let (kept, dropped) = values[row * from..][..from].split_at(from.min(to));
                let sign = if kept[kept.len() - 1] < 0x80 { 0 } else { 0xff };
                if dropped.iter().any(|&byte| byte != sign) {
                    return Err(Unfit::OutOfRange);
                }
                out.extend_from_slice(kept);
                out.resize(out.len() + to - kept.len(), sign);
            }
            Layout::DatesInMillis(values) => {
                let millis = i64::from_le_bytes(values.as_chunks().0[row]);
                let days = i32::try_from(millis / MILLIS_A_DAY)
                    .ok()
                    .filter(|_| millis % MILLIS_A_DAY == 0);
                out.extend(days.ok_or(Unfit::OutOfRange)?.to_le_bytes());
            }
            Layout::Intervals(values) => {
                let parts = &values.as_chunks::<4>().0[3 * row..];
                out.extend_from_slice(parts[..2].as_flattened());
                out.extend((i64::from(u32::from_le_bytes(parts[2])) * 1_000_000).to_le_bytes());
            }
            Layout::List(offsets, values, item_type) => match &values.layout {
                Layout::Fixed(packed, width @ 1..) if values.nulls.is_none() => {
                    let cells = packed[range(offsets).start * width..range(offsets).end * width]
                        .chunks(*width);
                    if cells.len() * width > MAX_ROW_BYTES {
                        return Err(Unfit::TooLong);
                    }
                    push_list(out, item_type, cells.map(Some));
                }
                _ => {
                    let mut listed = Vec::new();
                    range(offsets).try_for_each(|item| push_part(values, item, &mut listed))?;
                    push_list(out, item_type, pushed_items(&listed));
                }
            },
            Layout::Map(offsets, pair) => {
                for entry in range(offsets) {
                    pair.iter().try_for_each(|values| push_part(values, entry, out))?;
                }
            }
            Layout::Struct(fields) => {
                fields.iter().try_for_each(|field| push_part(field, row, out))?
            }
        }
        Ok(true)
    }
}
