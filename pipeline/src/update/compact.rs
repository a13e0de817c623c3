//! `compact`: an update with no changes, which folds the overlay.

use keyship_artifacts::{Error, Result};
use keyship_store::display_location;

use super::job::{Carryover, UpdateAttempt};
use crate::build::{Report, agreement};
use crate::dataflow::HostContext;
use crate::monitor::Monitor;
use crate::options::{CompactOptions, UpdateOptions};

/// Folds the overlay that [`layered`](UpdateOptions::layered) updates have left into the table's
/// shards. The new version has the digest of a full build of the same rows. If there is no overlay,
/// nothing is published.
///
/// ```no_run
/// let mut options = keyship::options::CompactOptions::default();
/// options.table = Some("tables/users".into());
/// let report = keyship::compact(&options, &keyship::Monitor::default())?;
/// assert!(report.table.overlay.is_none());
/// # Ok::<(), keyship::Error>(())
/// ```
///
/// # Errors
/// `FixCall` if there is no table that may be written; `Review` if it is held; `FetchAgain` if it is
/// damaged; `Upgrade` if a newer release wrote it; `Retry` if the store, the disk or a host fails,
/// layered updates keep publishing first, or the job is cancelled.
pub fn compact(options: &CompactOptions, monitor: &Monitor) -> Result<Report> {
    let Some(location) = options.table.as_deref().filter(|table| !table.is_empty()) else {
        return Err(Error::call(
            "no TABLE is named; name its folder or URL, as in: keyship compact tables/users",
        ));
    };
    let mut options = UpdateOptions { run: options.run.clone(), ..UpdateOptions::default() };
    // The rows stay the same, so whatever a gate would say of them has been overruled before.
    options.run.force = true;
    let (options, mut carryover) = (&options, Carryover::default());
    let attempt = |host: &HostContext, has_checked_store| {
        host.agree(
            |facts| {
                let facts = facts.options(&options.reading, &options.run);
                facts.with("the table to compact", display_location(location))
            },
            agreement::SAME_COMMAND,
        )?;
        let Some((publisher, base)) = &super::begin(options, location, host, has_checked_store)?
        else {
            return Ok(None);
        };
        let (files, applied, floor) = (None, &[], None);
        let attempt =
            UpdateAttempt { options, publisher, base, files, applied, floor, is_follower: false };
        attempt.run(host, &mut carryover).map(Some)
    };
    super::until_published(
        location,
        monitor,
        || HostContext::new(&options.run, &[], monitor),
        attempt,
    )
}
