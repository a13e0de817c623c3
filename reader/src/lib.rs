//! Looks keys up in a keyship table.

#[doc(hidden)]
pub mod hot;
