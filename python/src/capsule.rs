//! Arrow's PyCapsule interface, by which data crosses to and from any data frame library.

#![allow(unsafe_code)]

use std::ffi::{CStr, c_void};

use arrow_array::ffi::{FFI_ArrowArray, FFI_ArrowSchema, from_ffi_and_data_type};
use arrow_array::ffi_stream::FFI_ArrowArrayStream;
use arrow_array::{ArrayRef, RecordBatchReader, make_array};
use arrow_schema::{DataType, Field, FieldRef, Schema};
use pyo3::prelude::*;
use pyo3::types::PyCapsule;

use crate::errors::{FixInputError, fix_call, wrong_type};

const STREAM: &CStr = c"arrow_array_stream";
const ARRAY: &CStr = c"arrow_array";
const SCHEMA: &CStr = c"arrow_schema";

pub(crate) fn export_stream(
    py: Python<'_>,
    batches: Box<dyn RecordBatchReader + Send>,
) -> PyResult<Bound<'_, PyCapsule>> {
    PyCapsule::new_with_value(py, FFI_ArrowArrayStream::new(batches), STREAM)
}

pub(crate) fn export_schema<'py>(
    py: Python<'py>,
    schema: &Schema,
) -> PyResult<Bound<'py, PyCapsule>> {
    PyCapsule::new_with_value(py, FFI_ArrowSchema::try_from(schema).map_err(fix_call)?, SCHEMA)
}

/// The arrays of another library's stream. An error is the cause in words.
pub(crate) struct ImportedStream {
    stream: FFI_ArrowArrayStream,
    pub(crate) field: Field,
}

impl ImportedStream {
    /// Takes the stream out of what `__arrow_c_stream__` returned.
    pub(crate) fn new(capsule: &Bound<'_, PyAny>) -> PyResult<Self> {
        // SAFETY: a capsule of this name holds a stream. One marked as released is left there.
        let mut stream = unsafe { FFI_ArrowArrayStream::from_raw(contents(capsule, STREAM)?) };
        let (Some(_), Some(get_schema)) = (stream.release(), stream.get_schema()) else {
            return Err(fix_call("the Arrow stream has been read already; make another"));
        };
        let field = capsule.py().detach(|| {
            let mut schema = FFI_ArrowSchema::empty();
            // SAFETY: the stream is not released, and `schema` is there to be filled.
            match unsafe { get_schema(&raw mut stream, &raw mut schema) } {
                0 => Field::try_from(&schema).map_err(|error| {
                    format!("{error}; cast any column of a type that is its library's own")
                }),
                _ => Err(last_error(&mut stream)),
            }
        });
        let unreadable = |cause| FixInputError::new_err(format!("the Arrow stream: {cause}"));
        Ok(Self { stream, field: field.map_err(unreadable)? })
    }
}

impl Iterator for ImportedStream {
    type Item = Result<ArrayRef, String>;

    fn next(&mut self) -> Option<Self::Item> {
        let Some(get_next) = self.stream.get_next() else {
            return Some(Err("it has no way to read it".into()));
        };
        let mut array = FFI_ArrowArray::empty();
        // SAFETY: the stream is not released, and `array` is there to be filled.
        if unsafe { get_next(&raw mut self.stream, &raw mut array) } != 0 {
            return Some(Err(last_error(&mut self.stream)));
        }
        // SAFETY: by the interface, the array is of the stream's type.
        (!array.is_released()).then(|| unsafe { import(array, self.field.data_type()) })
    }
}

fn last_error(stream: &mut FFI_ArrowArrayStream) -> String {
    // SAFETY: the stream's last call failed, so it may be asked why.
    let text = stream.get_last_error().map(|get| unsafe { get(stream) });
    match text.filter(|text| !text.is_null()) {
        // SAFETY: it is a C string, which lives until the next call.
        Some(text) => unsafe { CStr::from_ptr(text) }.to_string_lossy().trim().into(),
        None => "it gave no reason".into(),
    }
}

/// Takes the array out of what `__arrow_c_array__` returned.
pub(crate) fn import_array(capsules: &Bound<'_, PyAny>) -> PyResult<ArrayRef> {
    let (schema, array): (Bound<'_, PyAny>, Bound<'_, PyAny>) = capsules.extract()?;
    let (schema, array) = (contents::<FFI_ArrowSchema>(&schema, SCHEMA)?, contents(&array, ARRAY)?);
    // SAFETY: capsules of these names hold a schema and an array, and `capsules` keeps them alive.
    let (schema, array) = unsafe { (&*schema, FFI_ArrowArray::from_raw(array)) };
    if array.is_released() || schema.release().is_none() {
        return Err(fix_call("the Arrow array has been read already"));
    }
    let data_type = DataType::try_from(schema).map_err(wrong_type)?;
    // SAFETY: by the interface, the schema is that of the array.
    unsafe { import(array, &data_type) }.map_err(wrong_type)
}

/// # Safety
///
/// `array` is not released, and its buffers are those of `data_type`.
unsafe fn import(mut array: FFI_ArrowArray, data_type: &DataType) -> Result<ArrayRef, String> {
    // SAFETY: `ArrayHead` is how the C interface lays out the start of an array.
    if !unsafe { conform((&raw mut array).cast(), data_type) } {
        return Err("a batch does not have the columns that the stream declares".into());
    }
    // SAFETY: the caller vouches for the type.
    let data = unsafe { from_ffi_and_data_type(array, data_type.clone()) };
    data.map(make_array).map_err(|error| error.to_string())
}

/// The first fields of the C interface's `ArrowArray`.
#[repr(C)]
struct ArrayHead {
    length: i64,
    null_count: i64,
    offset: i64,
    buffer_count: i64,
    child_count: i64,
    buffers: *const *const c_void,
    children: *const *mut ArrayHead,
}

/// Returns whether `array` has the children of its type, without which arrow would panic. It also
/// hides the buffer that polars gives a column of nulls, which arrow would refuse.
///
/// # Safety
///
/// `array` points to an array that is not released, and that nothing else is using.
unsafe fn conform(array: *mut ArrayHead, data_type: &DataType) -> bool {
    // SAFETY: as the caller vouches.
    let array = unsafe { &mut *array };
    let children: &[FieldRef] = match data_type {
        DataType::Struct(fields) => fields,
        DataType::List(item)
        | DataType::LargeList(item)
        | DataType::ListView(item)
        | DataType::LargeListView(item)
        | DataType::FixedSizeList(item, _)
        | DataType::Map(item, _) => std::slice::from_ref(item),
        DataType::Null => {
            array.buffer_count = 0;
            return true;
        }
        _ => return true,
    };
    // SAFETY: it is called only once the array is known to have this many children.
    let child = |(nth, field): (_, &FieldRef)| unsafe {
        conform(*array.children.add(nth), field.data_type())
    };
    array.child_count == children.len() as i64 && children.iter().enumerate().all(child)
}

fn contents<T>(capsule: &Bound<'_, PyAny>, name: &CStr) -> PyResult<*mut T> {
    let capsule = capsule.cast::<PyCapsule>().ok();
    let pointer = capsule.and_then(|capsule| capsule.pointer_checked(Some(name)).ok());
    let wrong = || wrong_type(format_args!("an Arrow export did not return a capsule {name:?}"));
    Ok(pointer.ok_or_else(wrong)?.as_ptr().cast())
}
