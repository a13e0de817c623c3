//! Builds and publishes keyship tables: everything that the `keyship` command does.
//!
//! Start with [`build`]. A program that only looks keys up needs `keyship-reader` instead.

mod build;
mod cells;
#[doc(hidden)]
pub mod cli;
mod cluster;
mod dataflow;
mod input;
mod inspect;
mod monitor;
pub mod options;
mod patches;
pub mod publish;
mod sort;
mod stored;
mod update;

pub use build::{Report, build};
#[doc(hidden)]
pub use cluster::check_greeting;
#[doc(hidden)]
pub use input::check_text_splitting;
pub use inspect::{ByteCounts, ColumnInfo, Info, RoutingInfo, ShardSummary};
pub use keyship_artifacts::{Error, ErrorKind, Result};
pub use monitor::{Monitor, Progress, StageReport};
pub use update::{follow, update};
