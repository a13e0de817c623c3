//! Builds, publishes and looks after keyship tables, as the `keyship` command does. A program that
//! only looks keys up needs `keyship-reader` instead.
//!
//! ```
//! use keyship::options::{BuildOptions, UpdateOptions};
//! use keyship::publish::{self, Location, RollbackOptions};
//! use keyship::Monitor;
//!
//! # let folder = tempfile::tempdir()?;
//! # std::env::set_current_dir(&folder)?;
//! std::fs::write("users.csv", "id,name\n1,Ada\n2,Grace\n")?;
//! let mut options = BuildOptions::default();
//! options.input = vec!["users.csv".into()];
//! options.key = vec!["id".into()];
//! options.to = Some("tables/users".into()); // or a URL
//! let report = keyship::build(&options, &Monitor::default())?;
//! assert_eq!((report.table.version, report.table.rows), (1, 2));
//!
//! std::fs::write("changes.csv", "id,name\n3,Edsger\n")?;
//! let mut options = UpdateOptions::default();
//! options.table = Some("tables/users".into());
//! options.changes = vec!["changes.csv".into()];
//! assert_eq!(keyship::update(&options, &Monitor::default())?.table.rows, 3);
//!
//! let table = Location::open("tables/users")?;
//! publish::rollback(&table, &RollbackOptions::default())?;
//! let info = keyship::info(&table, None)?;
//! assert_eq!((info.version, info.rows), (3, 2));
//! keyship::verify(&table, |damage| eprintln!("{damage}"))?;
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```
//!
//! Every report serialises to the JSON that its command prints with `--json`.
//!
//! A [`Monitor`] shows a job's progress and notes, and cancels it. Warnings go to `tracing`.

#![warn(clippy::missing_errors_doc)]

mod batch;
mod build;
mod cli;
mod cluster;
mod compression_trial;
mod dataflow;
mod inspect;
mod monitor;
pub mod options;
mod patches;
pub mod publish;
mod scratch;
mod sort;
mod source_version;
mod stored;
mod update;
mod version_reader;

pub use build::{Report, build, build_from};

pub use inspect::{
    ByteCounts, ColumnInfo, Info, OverlayInfo, RoutingInfo, ShardSummary, SourceInfo, info,
};
pub use inspect::{Description, NamedBytes, describe};
pub use inspect::{DiffReport, Difference, diff};
pub use inspect::{VerifyReport, verify};
pub use keyship_artifacts::{Error, ErrorKind, Result};
pub use monitor::{Monitor, Progress, StageReport};
pub use update::{compact, follow, update, update_from};

/// What the binary, the tests and the fuzzers need. No part of the public promise.
#[doc(hidden)]
pub mod internal {
    pub use crate::cli::{main, run_command};
    pub use crate::cluster::check_greeting;
    pub use crate::publish::location::location_of;
    pub use crate::publish::publisher::{NewVersion, Outcome, PublishOptions, Publisher};
    pub use crate::publish::ship::{StagedShard, Uploads};
    pub use keyship_input::{check_input_file, check_text_splitting};
}
