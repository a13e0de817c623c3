//! The commands that print rows.

mod export;
mod get;
mod opened;
mod scan;

pub(super) use get::GetArgs;
pub(super) use scan::ScanArgs;
