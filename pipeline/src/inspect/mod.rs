//! Looks at a published table: what it holds, where its bytes go, and whether it is whole.

mod info;
pub(crate) mod print;
mod usage;
mod verify;

pub use info::{ByteCounts, ColumnInfo, Info, RoutingInfo, ShardSummary};
pub(crate) use usage::Usage;
pub(crate) use verify::verify;
