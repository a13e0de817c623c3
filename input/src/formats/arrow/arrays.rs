//! Cells from an Arrow array in any layout. The layout is looked at once, not for each value.

use std::ops::Range;

use arrow_array::cast::AsArray;
use arrow_array::{
    Array, BinaryViewArray, OffsetSizeTrait, downcast_dictionary_array, downcast_run_array,
};
use arrow_buffer::{ArrowNativeType, BooleanBuffer, Buffer, NullBuffer, OffsetBuffer};
use arrow_schema::DataType as Arrow;
use keyship_artifacts::manifest::MAX_ROW_BYTES;
use keyship_artifacts::schema::DataType;
use keyship_artifacts::value::{push_item, push_list, pushed_items};

use super::readings::{Reading, Unfit};

// Arrow's numbers are in the machine's byte order, and are copied into cells as they are.
const _: () = assert!(cfg!(target_endian = "little"));

/// Whether an array's text is known to be UTF-8. Arrays from other languages arrive unchecked.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Utf8 {
    Checked,
    Unchecked,
}

/// For a row of a list or a map, the positions of its items.
type Items = Box<dyn Fn(usize) -> Range<usize>>;

fn items_between<O: OffsetSizeTrait>(offsets: &OffsetBuffer<O>) -> Items {
    let offsets = offsets.clone();
    Box::new(move |row| offsets[row].as_usize()..offsets[row + 1].as_usize())
}

fn items_in_view<O: OffsetSizeTrait>(array: &dyn Array) -> (Items, &dyn Array) {
    let list = array.as_list_view::<O>();
    let (starts, sizes) = (list.offsets().clone(), list.sizes().clone());
    (
        Box::new(move |row| starts[row].as_usize()..(starts[row] + sizes[row]).as_usize()),
        list.values(),
    )
}

/// The items of a list in any layout, and the array that holds them.
fn list_parts(array: &dyn Array) -> Option<(Items, &dyn Array)> {
    Some(match *array.data_type() {
        Arrow::List(_) => {
            (items_between(array.as_list::<i32>().offsets()), array.as_list::<i32>().values())
        }
        Arrow::LargeList(_) => {
            (items_between(array.as_list::<i64>().offsets()), array.as_list::<i64>().values())
        }
        Arrow::ListView(_) => items_in_view::<i32>(array),
        Arrow::LargeListView(_) => items_in_view::<i64>(array),
        Arrow::FixedSizeList(_, size) => {
            let size = usize::try_from(size).ok()?;
            (Box::new(move |row| row * size..(row + 1) * size), array.as_fixed_size_list().values())
        }
        _ => return None,
    })
}

pub(super) struct Values {
    nulls: Option<NullBuffer>,
    layout: Layout,
    checks_utf8: bool,
}

enum Layout {
    Null,
    Bits(BooleanBuffer),
    /// Values of this many bytes that are their own cells.
    Fixed(Buffer, usize),
    /// Signed integers of one width, for cells of another.
    Resized(Buffer, usize, usize),
    /// Values of this many bytes that are not.
    Read(Buffer, usize, Reading),
    Intervals(Buffer),
    /// The first value, and the step.
    Counted(i64, i64),
    Views(BinaryViewArray),
    Bytes(OffsetBuffer<i32>, Buffer),
    LargeBytes(OffsetBuffer<i64>, Buffer),
    /// A dictionary or runs: for a row, the position of its value.
    Indirect(Box<dyn Fn(usize) -> usize>, Box<Values>),
    List(Items, Box<Values>, DataType),
    Map(Items, Box<[Values; 2]>),
    Struct(Vec<Values>),
}

impl Values {
    /// `None` if the array does not hold values of `data_type`. Each leaf takes one of `readings`.
    pub(super) fn new(
        array: &dyn Array,
        data_type: &DataType,
        utf8: Utf8,
        readings: &mut std::slice::Iter<'_, Reading>,
    ) -> Option<Self> {
        let is_leaf =
            !matches!(array.data_type(), Arrow::Dictionary(..) | Arrow::RunEndEncoded(..))
                && !matches!(
                    data_type,
                    DataType::List(_) | DataType::Map(..) | DataType::Struct(_)
                );
        let reading =
            is_leaf.then(|| readings.next().copied()).flatten().unwrap_or(Reading::AsStored);
        macro_rules! bytes {
            ($layout:ident, $array:expr) => {
                Layout::$layout($array.offsets().clone(), $array.values().clone())
            };
        }
        let fixed = |width: usize| {
            let data = array.to_data();
            Some(
                data.buffers()
                    .first()?
                    .slice_with_length(data.offset() * width, data.len() * width),
            )
        };
        let layout = match (array.data_type(), data_type) {
            (Arrow::Null, _) => Layout::Null,
            (Arrow::Boolean, _) => Layout::Bits(array.as_boolean().values().clone()),
            (Arrow::Utf8View, _) => Layout::Views(array.as_string_view().clone().to_binary_view()),
            (Arrow::BinaryView, _) => Layout::Views(array.as_binary_view().clone()),
            (Arrow::Utf8, _) => bytes!(Bytes, array.as_string::<i32>()),
            (Arrow::Binary, _) => bytes!(Bytes, array.as_binary::<i32>()),
            (Arrow::LargeUtf8, _) => bytes!(LargeBytes, array.as_string::<i64>()),
            (Arrow::LargeBinary, _) => bytes!(LargeBytes, array.as_binary::<i64>()),
            (Arrow::Dictionary(..), _) => downcast_dictionary_array!(
                array => {
                    let keys = array.keys().values().clone();
                    let values = Self::new(array.values(), data_type, utf8, readings)?;
                    Layout::Indirect(Box::new(move |row| keys[row].as_usize()), values.into())
                },
                _ => return None
            ),
            (Arrow::RunEndEncoded(..), _) => downcast_run_array!(
                array => {
                    let ends = array.run_ends().clone();
                    let values = Self::new(array.values(), data_type, utf8, readings)?;
                    Layout::Indirect(Box::new(move |row| ends.get_physical_index(row)), values.into())
                },
                _ => return None
            ),
            (Arrow::FixedSizeBinary(16), DataType::Text) => Layout::Read(fixed(16)?, 16, reading),
            (Arrow::FixedSizeBinary(12), DataType::Interval) => Layout::Intervals(fixed(12)?),
            (Arrow::FixedSizeBinary(_), _) => {
                Layout::Fixed(fixed(data_type.width()?)?, data_type.width()?)
            }
            (_, DataType::List(item_type)) => {
                let (items, values) = list_parts(array)?;
                Layout::List(
                    items,
                    Self::new(values, item_type, utf8, readings)?.into(),
                    (**item_type).clone(),
                )
            }
            (Arrow::Map(..), DataType::Map(key, value)) => {
                let map = array.as_map();
                let pair = [
                    Self::new(map.keys(), key, utf8, readings)?,
                    Self::new(map.values(), value, utf8, readings)?,
                ];
                Layout::Map(items_between(map.offsets()), pair.into())
            }
            (Arrow::Struct(_), DataType::Struct(fields)) => {
                let fields = array.as_struct().columns().iter().zip(fields);
                let fields =
                    fields.map(|(array, field)| Self::new(array, &field.data_type, utf8, readings));
                Layout::Struct(fields.collect::<Option<_>>()?)
            }
            (primitive, _) => match (primitive.primitive_width()?, data_type.width()?) {
                (from, _) if !reading.keeps(&fixed(from)?, from) => {
                    Layout::Read(fixed(from)?, from, reading)
                }
                (from, to) if from == to => Layout::Fixed(fixed(from)?, from),
                (from, to) => Layout::Resized(fixed(from)?, from, to),
            },
        };
        let nulls = array.nulls().filter(|nulls| nulls.null_count() > 0).cloned();
        // An enum arrives as bytes.
        let is_bytes =
            matches!(array.data_type(), Arrow::Binary | Arrow::LargeBinary | Arrow::BinaryView);
        Some(Self {
            nulls,
            layout,
            checks_utf8: (utf8 == Utf8::Unchecked || is_bytes) && *data_type == DataType::Text,
        })
    }

    pub(super) fn counted(first: i64, step: i64) -> Self {
        Self { nulls: None, layout: Layout::Counted(first, step), checks_utf8: false }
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
            Layout::Views(values) => self.push_bytes(values.value(row), out)?,
            Layout::Bytes(ends, bytes) => {
                self.push_bytes(&bytes[ends[row] as usize..ends[row + 1] as usize], out)?
            }
            Layout::LargeBytes(ends, bytes) => {
                self.push_bytes(&bytes[ends[row] as usize..ends[row + 1] as usize], out)?
            }
            _ => return self.push_other(row, out),
        }
        Ok(true)
    }

    #[inline(always)]
    fn push_bytes(&self, bytes: &[u8], out: &mut Vec<u8>) -> Result<(), Unfit> {
        if bytes.len() > MAX_ROW_BYTES {
            return Err(Unfit::TooLong);
        }
        if self.checks_utf8 && !bytes.is_ascii() && simdutf8::basic::from_utf8(bytes).is_err() {
            return Err(Unfit::NotUtf8);
        }
        out.extend_from_slice(bytes);
        Ok(())
    }

    fn push_other(&self, row: usize, out: &mut Vec<u8>) -> Result<bool, Unfit> {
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
            Layout::Views(_) | Layout::Bytes(..) | Layout::LargeBytes(..) => {
                return self.push(row, out);
            }
            Layout::Indirect(position, values) => return values.push(position(row), out),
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
            Layout::Read(values, width, reading) => {
                reading.push(&values[row * width..][..*width], out)?
            }
            Layout::Counted(first, step) => {
                out.extend(first.wrapping_add(step.wrapping_mul(row as i64)).to_le_bytes())
            }
            Layout::Intervals(values) => {
                let parts = &values.as_chunks::<4>().0[3 * row..];
                out.extend_from_slice(parts[..2].as_flattened());
                out.extend((i64::from(u32::from_le_bytes(parts[2])) * 1_000_000).to_le_bytes());
            }
            Layout::List(items, values, item_type) => match &values.layout {
                Layout::Fixed(packed, width @ 1..) if values.nulls.is_none() => {
                    let items = items(row);
                    let cells = packed[items.start * width..items.end * width].chunks(*width);
                    if cells.len() * width > MAX_ROW_BYTES {
                        return Err(Unfit::TooLong);
                    }
                    push_list(out, item_type, cells.map(Some));
                }
                _ => {
                    let mut listed = Vec::new();
                    items(row).try_for_each(|item| push_part(values, item, &mut listed))?;
                    push_list(out, item_type, pushed_items(&listed));
                }
            },
            Layout::Map(items, pair) => {
                for entry in items(row) {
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
