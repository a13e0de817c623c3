//! The commands that print rows.

mod get;
mod keys;
mod printer;
mod scan;
mod source;

pub(super) use get::GetArgs;
pub(super) use scan::ScanArgs;
