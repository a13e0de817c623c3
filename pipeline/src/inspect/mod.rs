//! Looks at a published table: what it holds, where its bytes go, and whether it is whole.

mod diff;
mod info;
mod usage;
mod verify;

pub use diff::{DiffReport, Difference, diff};
pub use info::{
    ByteCounts, ColumnInfo, Info, OverlayInfo, RoutingInfo, ShardSummary, SourceInfo, info,
};
pub use usage::{Description, NamedBytes, describe};
pub use verify::{VerifyReport, verify};
