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

mod claim;
mod commit;
mod gates;
mod gc;
mod lease;
mod location;
mod objects;
mod publisher;
mod rollback;
mod ship;
mod versions;

pub use gc::{GcOptions, GcReport, gc};
pub use location::Location;
#[doc(hidden)]
pub use publisher::{NewVersion, Outcome, PublishOptions, Publisher};
pub use rollback::{ReleaseReport, RollbackOptions, RollbackReport, release, rollback};
#[doc(hidden)]
pub use ship::{StagedShard, Uploads};
pub use versions::{VersionInfo, VersionState, versions};
