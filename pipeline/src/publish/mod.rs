//! Publishes versions of a table, and looks after them: [`versions`], [`rollback`], [`release`]
//! and [`gc`].
//!
//! Files are named by their content and put in place first. Creating the next log entry, if it
//! is absent, is the only commit; so a writer that dies anywhere leaves the last version whole.
//!
//! ```no_run
//! use keyship::publish::{self, Location, RollbackOptions};
//!
//! let table = Location::open("s3://bucket/tables/users")?;
//! let mut options = RollbackOptions::default();
//! options.hold = true;
//! let report = publish::rollback(&table, &options)?;
//! println!("version {} has the rows of version {}", report.version, report.rows_of);
//! # Ok::<(), keyship::Error>(())
//! ```

pub(crate) mod applied;
mod checkpoint;
mod claim;
mod commit;
mod full_disk;
mod gates;
mod gc;
mod lease;
pub(crate) mod location;
pub(crate) mod lost;
mod new_folder;
mod objects;
#[expect(clippy::missing_errors_doc, reason = "only the tests see it")]
pub(crate) mod publisher;
mod receipts;
mod rollback;
pub(crate) mod ship;
mod uncollected;
mod versions;

pub(crate) use commit::{MOST_RACES, kept_losing};
pub(crate) use gc::collect_versions;
pub use gc::{GcOptions, GcReport, gc};
pub use location::Location;
pub(crate) use publisher::{NewVersion, Outcome, PublishOptions, Publisher};
pub(crate) use receipts::Receipt;
pub use rollback::{ReleaseReport, RollbackOptions, RollbackReport, release, rollback};
pub(crate) use ship::{StagedShard, Uploads};
pub(crate) use versions::format_time;
pub use versions::{VersionInfo, VersionState, uncollected_versions, versions};
