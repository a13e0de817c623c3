//! Reads the FlatBuffers form of an Arrow schema, which Arrow files and Parquet footers hold.
//!
//! Sound schemas have two things for which Arrow's decoder refuses all of one: bytes in metadata,
//! and polars's integers of 128 bits. Both are overwritten first.

use arrow_ipc::{Field, Int};
use flatbuffers::InvalidFlatbuffer;

/// Each string that is not UTF-8 costs one more pass over the schema.
const MOST_MENDS: usize = 4096;

/// Mends `bytes`, in which `root` finds a schema. Returns the fields that now declare `int64` in
/// place of a wider integer. That has the same number of buffers, so the others still decode.
pub(crate) fn mend(
    bytes: &mut [u8],
    root: fn(&[u8]) -> Result<Option<arrow_ipc::Schema<'_>>, InvalidFlatbuffer>,
) -> Result<Vec<usize>, String> {
    for _ in 0..MOST_MENDS {
        let Err(InvalidFlatbuffer::Utf8Error { range, .. }) = root(bytes) else { break };
        let text = bytes.get_mut(range).unwrap_or_default();
        text.iter_mut().filter(|byte| !byte.is_ascii()).for_each(|byte| *byte = b'?');
    }
    let schema = root(bytes).map_err(|error| error.to_string())?.ok_or("it has no schema")?;
    let (mut widths, mut too_wide) = (Vec::new(), Vec::new());
    for (at, field) in schema.fields().into_iter().flatten().enumerate() {
        let before = widths.len();
        find_wide_integers(field, &mut widths);
        too_wide.extend((widths.len() > before).then_some(at));
    }
    for at in widths {
        bytes[at..][..4].copy_from_slice(&64_i32.to_le_bytes());
    }
    Ok(too_wide)
}

/// The schema of a message.
pub(crate) fn in_message(bytes: &[u8]) -> Result<Option<arrow_ipc::Schema<'_>>, InvalidFlatbuffer> {
    Ok(arrow_ipc::root_as_message(bytes)?.header_as_schema())
}

/// Adds the places of their widths.
fn find_wide_integers(field: Field<'_>, widths: &mut Vec<usize>) {
    if let Some(Int { _tab: table }) = field.type_as_int().filter(|int| int.bitWidth() > 64) {
        widths.push(table.loc() + usize::from(table.vtable().get(Int::VT_BITWIDTH)));
    }
    field.children().into_iter().flatten().for_each(|child| find_wide_integers(child, widths));
}
