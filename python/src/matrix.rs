//! `to_numpy`: lays the columns that `take` gives side by side, a row a key.
//!
//! Neighbouring columns of one type make one block, which is copied here. Usually that is the
//! whole answer. Casting, filling gaps and joining blocks is NumPy's work, in `keyship._matrix`.

use std::sync::Arc;

use arrow_array::cast::AsArray;
use arrow_array::types::{Decimal32Type, Decimal64Type, Decimal128Type, Decimal256Type};
use arrow_array::{Array, ArrayRef, Float64Array, RecordBatch, UInt8Array};
use arrow_schema::DataType as Arrow;
use keyship_reader::DataType;
use pyo3::prelude::*;
use pyo3::sync::PyOnceLock;
use pyo3::types::{PyByteArray, PyType};

use crate::errors::{NotFoundError, fix_call, raise, wrong_type};
use crate::keys::Keys;
use crate::shape::Field;
use crate::snapshot::Snapshot;
use crate::stream;

type Object<'py> = Bound<'py, PyAny>;

/// How the numbers of a column are held in NumPy.
#[derive(Clone, Copy, PartialEq, Eq)]
struct Element {
    bytes: usize,
    /// The dtype of the bytes that are copied.
    stored: &'static str,
    /// The dtype that they stand for, which differs for times.
    meant: &'static str,
}

/// One column of the table, as one or more columns of the matrix.
struct Strip<'f> {
    field: &'f Field,
    /// Its place in each batch.
    nth: usize,
    element: Element,
    /// The length of its lists, or 1.
    width: usize,
}

pub(crate) fn gather<'py>(
    py: Python<'py>,
    snapshot: &Snapshot,
    keys: &Keys<'_>,
    fields: &[&Field],
    dtype: Option<&Object<'py>>,
    fill: Option<&Object<'py>>,
) -> PyResult<Object<'py>> {
    if fields.is_empty() {
        return Err(fix_call("to_numpy needs at least one column"));
    }
    let handles: Vec<_> = fields.iter().map(|field| &field.handle).collect();
    let batches = snapshot.source.take(py, keys, &handles)?;
    let mut strips = Vec::with_capacity(fields.len());
    for (nth, &field) in fields.iter().enumerate() {
        let (element, width) = match batches[0].column(nth).data_type() {
            Arrow::List(item) => {
                let element = element(field, item.data_type(), dtype.is_some())?;
                (element, list_width(py, snapshot, field, &batches, nth)?)
            }
            other => (element(field, other, dtype.is_some())?, 1),
        };
        strips.push(Strip { field, nth, element, width });
    }
    let mut blocks = Vec::new();
    for strips in strips.chunk_by(|left, right| left.element == right.element) {
        let block = Block { strips, batches: &batches, rows: keys.len() };
        let gaps = block.gaps(py, |row, field| match fill {
            Some(_) => Ok(()),
            None => Err(no_value(py, snapshot, keys, row, field)?),
        })?;
        blocks.push((block.numbers(py)?, strips[0].element.meant, gaps));
    }
    match &blocks[..] {
        [(numbers, meant, None)]
            if *meant == strips[0].element.stored && dtype.is_none() && fill.is_none() =>
        {
            Ok(numbers.clone())
        }
        _ => py.import("keyship._matrix")?.call_method1("assemble", (blocks, dtype, fill)),
    }
}

fn element(field: &Field, arrow: &Arrow, has_dtype: bool) -> PyResult<Element> {
    let plain = |bytes, stored| Element { bytes, stored, meant: stored };
    let time = |meant| Element { bytes: 8, stored: "int64", meant };
    Ok(match arrow {
        Arrow::Boolean => plain(1, "bool"),
        Arrow::Int8 => plain(1, "int8"),
        Arrow::Int16 => plain(2, "int16"),
        Arrow::Int32 => plain(4, "int32"),
        Arrow::Int64 => plain(8, "int64"),
        Arrow::UInt8 => plain(1, "uint8"),
        Arrow::UInt16 => plain(2, "uint16"),
        Arrow::UInt32 => plain(4, "uint32"),
        Arrow::UInt64 => plain(8, "uint64"),
        Arrow::Float16 => plain(2, "float16"),
        Arrow::Float32 => plain(4, "float32"),
        Arrow::Float64 => plain(8, "float64"),
        Arrow::Date32 => Element { bytes: 4, stored: "int32", meant: "M8[D]" },
        Arrow::Timestamp(unit, _) => time(["M8[s]", "M8[ms]", "M8[us]", "M8[ns]"][*unit as usize]),
        Arrow::Duration(unit) => time(["m8[s]", "m8[ms]", "m8[us]", "m8[ns]"][*unit as usize]),
        decimal if decimal.is_decimal() && has_dtype => plain(8, "float64"),
        other => {
            let way_out = match other.is_decimal() {
                true => "give dtype=float to round it",
                false => "leave it out of columns=, or use take()",
            };
            return Err(wrong_type(format_args!(
                "column '{}' is {}, which a NumPy matrix cannot hold; {way_out}",
                field.name, field.data_type
            )));
        }
    })
}

/// The one length that the lists of a column have.
fn list_width(
    py: Python<'_>,
    snapshot: &Snapshot,
    field: &Field,
    batches: &[RecordBatch],
    nth: usize,
) -> PyResult<usize> {
    let mut lengths = batches.iter().flat_map(|batch| list_lengths(batch.column(nth)));
    let Some(width) = lengths.next() else {
        if !matches!(field.data_type, DataType::List(_)) {
            return Ok(0);
        }
        // No key has a list, and the matrix should still have the shape that it has for others.
        let mut scan = stream::scan(&snapshot.source, std::slice::from_ref(&field.handle))?;
        while let Some(batch) = py.detach(|| scan.next()) {
            if let Some(width) = list_lengths(batch.map_err(raise)?.column(0)).next() {
                return Ok(width);
            }
            py.check_signals()?;
        }
        return Ok(0);
    };
    match lengths.find(|&length| length != width) {
        None => Ok(width),
        Some(other) => Err(fix_call(format_args!(
            "column '{}' has lists of {width} and of {other} items, which make no matrix; use take()",
            field.name
        ))),
    }
}

fn list_lengths(lists: &ArrayRef) -> impl Iterator<Item = usize> {
    let lists = lists.as_list::<i32>();
    let lengths = lists.offsets().lengths().enumerate();
    lengths.filter(|&(row, _)| lists.is_valid(row)).map(|(_, length)| length)
}

/// Neighbouring strips of one type.
struct Block<'a> {
    strips: &'a [Strip<'a>],
    batches: &'a [RecordBatch],
    rows: usize,
}

impl Block<'_> {
    fn width(&self) -> usize {
        self.strips.iter().map(|strip| strip.width).sum()
    }

    /// Calls `each` with every strip of every batch, and the row and column where it starts.
    fn visit(
        &self,
        mut each: impl FnMut(&Strip<'_>, &ArrayRef, usize, usize) -> PyResult<()>,
    ) -> PyResult<()> {
        let mut row = 0;
        for batch in self.batches.iter().filter(|batch| batch.num_rows() > 0) {
            let mut column = 0;
            for strip in self.strips {
                each(strip, batch.column(strip.nth), row, column)?;
                column += strip.width;
            }
            row += batch.num_rows();
        }
        Ok(())
    }

    fn numbers<'py>(&self, py: Python<'py>) -> PyResult<Object<'py>> {
        let (Element { bytes, stored, .. }, width) = (self.strips[0].element, self.width());
        new_matrix(py, [self.rows, width], stored, bytes, |matrix| {
            let mut row = 0;
            for batch in self.batches.iter().filter(|batch| batch.num_rows() > 0) {
                let rows = &mut matrix[row * width * bytes..][..batch.num_rows() * width * bytes];
                match bytes {
                    1 => self.copy::<1>(batch, rows.as_chunks_mut().0),
                    2 => self.copy::<2>(batch, rows.as_chunks_mut().0),
                    4 => self.copy::<4>(batch, rows.as_chunks_mut().0),
                    _ => self.copy::<8>(batch, rows.as_chunks_mut().0),
                }
                row += batch.num_rows();
            }
            Ok(())
        })
    }

    /// Copies the numbers of `batch`, each of `N` bytes, into its rows of the matrix.
    fn copy<const N: usize>(&self, batch: &RecordBatch, cells: &mut [[u8; N]]) {
        let arrays = || self.strips.iter().map(|strip| batch.column(strip.nth));
        let items = arrays().map(|array| array.as_list_opt::<i32>().map_or(array, |l| l.values()));
        let data: Vec<_> = items.map(|items| as_numbers(items).to_data()).collect();
        let numbers: Vec<_> =
            data.iter().map(|data| &data.buffers()[0].as_chunks().0[data.offset()..]).collect();
        let lists_at = |nth: usize| batch.column(self.strips[nth].nth).as_list_opt::<i32>();
        let (width, mut nth, mut column) = (self.width(), 0, 0);
        while nth < self.strips.len() && column < width {
            let plain = (nth..self.strips.len()).take(4).take_while(|&at| lists_at(at).is_none());
            let copied = match (lists_at(nth), plain.count()) {
                (Some(lists), _) => {
                    let rows = cells.chunks_exact_mut(width).zip(lists.offsets().windows(2));
                    for (_, (row, ends)) in rows.enumerate().filter(|(at, _)| lists.is_valid(*at)) {
                        let list = &numbers[nth][ends[0] as usize..ends[1] as usize];
                        row[column..][..list.len()].copy_from_slice(list);
                    }
                    1
                }
                (None, 4) => copy_columns::<N, 4>(cells, width, column, &numbers[nth..]),
                (None, 2..) => copy_columns::<N, 2>(cells, width, column, &numbers[nth..]),
                (None, _) => copy_columns::<N, 1>(cells, width, column, &numbers[nth..]),
            };
            column += self.strips[nth..][..copied].iter().map(|strip| strip.width).sum::<usize>();
            nth += copied;
        }
    }

    /// A matrix of bools that marks the nulls, if there are any. `allow` sees the row of each.
    fn gaps<'py>(
        &self,
        py: Python<'py>,
        allow: impl Fn(usize, &Field) -> PyResult<()>,
    ) -> PyResult<Option<Object<'py>>> {
        let has_nulls = |array: &ArrayRef| {
            let items = array.as_list_opt::<i32>().map(|lists| lists.values());
            array.null_count() > 0 || items.is_some_and(|items| items.null_count() > 0)
        };
        let is_gappy =
            |batch: &RecordBatch| self.strips.iter().any(|s| has_nulls(batch.column(s.nth)));
        if !self.batches.iter().any(is_gappy) {
            return Ok(None);
        }
        let width = self.width();
        let mark = |matrix: &mut [u8]| {
            self.visit(|strip, array, first_row, column| {
                let lists = array.as_list_opt::<i32>();
                for nth in 0..array.len() {
                    let gaps = &mut matrix[(first_row + nth) * width + column..][..strip.width];
                    if array.is_null(nth) {
                        gaps.fill(1);
                    } else if let Some(lists) = lists {
                        for (gap, item) in gaps.iter_mut().zip(lists.offsets()[nth] as usize..) {
                            *gap = lists.values().is_null(item).into();
                        }
                    }
                    if array.is_null(nth) || gaps.contains(&1) {
                        allow(first_row + nth, strip.field)?;
                    }
                }
                Ok(())
            })
        };
        new_matrix(py, [self.rows, width], "bool", 1, mark).map(Some)
    }
}

/// Copies the first `COUNT` of `numbers` down a matrix that is `width` wide, from `column` on, and
/// returns `COUNT`. Several at once take fewer passes over the matrix.
fn copy_columns<const N: usize, const COUNT: usize>(
    cells: &mut [[u8; N]],
    width: usize,
    column: usize,
    numbers: &[&[[u8; N]]],
) -> usize {
    let rows = cells.len() / width;
    let numbers: [_; COUNT] = std::array::from_fn(|nth| &numbers[nth][..rows]);
    for (row, cells) in (0..rows).zip(cells.chunks_exact_mut(width)) {
        cells[column..][..COUNT].copy_from_slice(&numbers.map(|numbers| numbers[row]));
    }
    COUNT
}

/// The same values in the layout that [`element`] gives for their type.
fn as_numbers(array: &ArrayRef) -> ArrayRef {
    macro_rules! rounded {
        ($type:ty, $scale:expr) => {{
            // Through text, which rounds once and so gives what Python's `float` does.
            let round = |unscaled| format!("{unscaled}e{}", -i32::from(*$scale)).parse::<f64>();
            let numbers = array.as_primitive::<$type>().values().iter();
            Arc::new(Float64Array::from_iter_values(numbers.map(|n| round(n).unwrap_or(f64::NAN))))
        }};
    }
    match array.data_type() {
        Arrow::Boolean => {
            Arc::new(UInt8Array::from_iter_values(array.as_boolean().values().iter().map(u8::from)))
        }
        Arrow::Decimal32(_, scale) => rounded!(Decimal32Type, scale),
        Arrow::Decimal64(_, scale) => rounded!(Decimal64Type, scale),
        Arrow::Decimal128(_, scale) => rounded!(Decimal128Type, scale),
        Arrow::Decimal256(_, scale) => rounded!(Decimal256Type, scale),
        _ => Arc::clone(array),
    }
}

/// A writable array in C order, of zeros and then of what `fill` writes.
fn new_matrix<'py>(
    py: Python<'py>,
    [rows, width]: [usize; 2],
    dtype: &str,
    bytes: usize,
    fill: impl FnOnce(&mut [u8]) -> PyResult<()>,
) -> PyResult<Object<'py>> {
    static NDARRAY: PyOnceLock<Py<PyType>> = PyOnceLock::new();
    let ndarray = NDARRAY.import(py, "numpy", "ndarray")?;
    let memory = PyByteArray::new_with(py, rows * width * bytes, fill)?;
    ndarray.call1(((rows, width), dtype, memory))
}

/// The error for a gap that nothing fills.
fn no_value(
    py: Python<'_>,
    snapshot: &Snapshot,
    keys: &Keys<'_>,
    row: usize,
    field: &Field,
) -> PyResult<PyErr> {
    let key = snapshot.shape.key_object(py, keys, row)?.repr()?;
    let cause = match snapshot.source.find(py, keys, row..row + 1)?.rows.is_empty() {
        true => "is not in the table".into(),
        false => format!("has a null in column '{}'", field.name),
    };
    Ok(NotFoundError::new_err(format!(
        "keys[{row}], {key}, {cause}; give fill= to stand in for it"
    )))
}
