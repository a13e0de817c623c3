//! What keyship's other crates need from this one. No part of the public promise.

#[cfg(feature = "remote")]
mod ranged;

#[cfg(feature = "remote")]
pub use ranged::RangedReader;

pub use crate::hot::{HotCache, omh};
use crate::row::Row;

/// The key record and the value record of `row`.
pub fn records_of(row: &Row<'_>) -> (Vec<u8>, Vec<u8>) {
    let mut value = Vec::new();
    row.data.push_value(&row.schema.codec.shape.value, &mut value);
    (row.data.key().to_vec(), value)
}
