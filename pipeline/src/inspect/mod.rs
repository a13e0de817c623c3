//! Looks at a published table: what it holds, where its bytes go, and whether it is whole.

mod diff;
mod info;

mod usage;
mod verify;

pub(crate) use diff::diff;
pub(crate) use info::format_time;
pub use info::{ByteCounts, ColumnInfo, Info, RoutingInfo, ShardSummary, info};
pub(crate) use usage::Usage;
pub use verify::{VerifyReport, verify};
