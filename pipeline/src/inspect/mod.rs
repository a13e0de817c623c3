//! Looks at a published table: what it holds, where its bytes go, and whether it is whole.

mod diff;
mod info;
pub(crate) mod print;
mod usage;
mod verify;

pub(crate) use diff::diff;
pub use info::{ByteCounts, ColumnInfo, Info, RoutingInfo, ShardSummary};
pub(crate) use usage::Usage;
pub(crate) use verify::verify;
