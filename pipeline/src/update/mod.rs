//! An update, from files of changes to a published version.
//!
//! ```text
//! split ─ decode ─ stamp ─ route ═► sort ─ net ─ merge ─ write ─► gates ─ commit
//!                                         old shard ┘ └ patch
//! ```
//!
//! The plan is inherited whole, and a shard's bytes depend on its plan and its rows alone. So the
//! result is what a full build of the changed input would write. With `--layered`, the net changes
//! go into an overlay instead ([`layered`]), and reach the shards when that is folded.

mod change;
mod compact;
mod follow;
mod job;
mod layered;
mod memory;
mod merge;
mod net;
mod read;

use arrow_array::RecordBatchReader;
use keyship_artifacts::manifest::Manifest;
use keyship_artifacts::{Error, Result};
use keyship_store::{Published, Store, block_on, display_location, is_url};

pub use compact::compact;
pub use follow::follow;

use crate::build::version::Committed;
use crate::build::{Report, agreement, publish_options};
use crate::dataflow::HostContext;
use crate::monitor::Monitor;
use crate::options::UpdateOptions;
use crate::publish::applied::AppliedFile;
use crate::publish::{MOST_RACES, Outcome, Publisher, kept_losing};
use job::{Carryover, UpdateAttempt};
use keyship_input::{BatchStream, ListedFile};
use read::{ChangeFiles, ChangeSource};

/// Applies files of upserts and deletes to a table, and publishes the result. If another writer
/// publishes first, they are applied again on top of its version.
///
/// ```no_run
/// let mut options = keyship::options::UpdateOptions::default();
/// options.table = Some("tables/users".into());
/// options.changes = vec!["changes.parquet".into()];
/// options.op_column = Some("op".into());
/// let report = keyship::update(&options, &keyship::Monitor::default())?;
/// println!("version {} has {} rows", report.table.version, report.table.rows);
/// # Ok::<(), keyship::Error>(())
/// ```
///
/// # Errors
/// Those of [`build`](crate::build). A change that is late or has no known operation is `FixInput`,
/// and a table that is absent or keyless is `FixCall`.
pub fn update(options: &UpdateOptions, monitor: &Monitor) -> Result<Report> {
    run(options, None, monitor)
}

/// As [`update`], from Arrow batches in place of `options.changes`, which are read as
/// [`build_from`](crate::build_from) reads them.
///
/// # Errors
/// Those of [`update`]. An error from `reader` is `FixInput`, and nothing is published.
pub fn update_from(
    reader: impl RecordBatchReader + Send + 'static,
    options: &UpdateOptions,
    monitor: &Monitor,
) -> Result<Report> {
    run(options, Some(Box::new(reader)), monitor)
}

fn run(
    options: &UpdateOptions,
    mut stream: Option<BatchStream>,
    monitor: &Monitor,
) -> Result<Report> {
    let location = check_options(options, stream.is_some())?;
    let new_host = if stream.is_some() { HostContext::for_stream } else { HostContext::new };
    // Kept from one attempt to the next, since a stream can be read only once.
    let mut opened = None;
    let new_host = || new_host(&options.run, &options.changes, monitor);
    let mut carryover = Carryover::default();
    until_published(location, monitor, new_host, |host, _| {
        agree_on_options(host, options, false)?;
        attempt(options, location, host, &mut stream, &mut opened, &mut carryover)
    })
}

/// Makes attempts until one is not overtaken by another writer. Each is told whether it is a
/// later one.
fn until_published(
    location: &str,
    monitor: &Monitor,
    new_host: impl Fn() -> Result<HostContext>,
    mut attempt: impl FnMut(&HostContext, bool) -> Result<Option<Committed>>,
) -> Result<Report> {
    for nth in 0..MOST_RACES {
        let host = new_host()?;
        let committed = attempt(&host, nth > 0).map_err(|error| host.fail(error))?;
        match committed.filter(|committed| !matches!(committed.outcome, Outcome::LostRace(_))) {
            Some(committed) => return Ok(Report::new(committed, monitor)),
            None => {
                monitor.note("another writer published first; applying the changes to its version")
            }
        }
    }
    Err(kept_losing(display_location(location)))
}

/// `None` if a version was published while the hosts were starting.
fn attempt(
    options: &UpdateOptions,
    location: &str,
    host: &HostContext,
    stream: &mut Option<BatchStream>,
    opened: &mut Option<(ChangeFiles, Vec<String>)>,
    carryover: &mut Carryover,
) -> Result<Option<Committed>> {
    let Some((publisher, base)) = &begin(options, location, host, opened.is_some())? else {
        return Ok(None);
    };
    check_updatable(publisher.store(), &base.manifest)?;
    // A feed starts where the base has got to, and another writer may have moved that.
    opened.take_if(|(files, _)| files.feed.is_some());
    let (files, applied) = &*match opened {
        Some(opened) => opened,
        none => {
            let source = stream.take().map_or(ChangeSource::Files(None), ChangeSource::Stream);
            let files = ChangeFiles::open(source, options, base, host)?;
            // Only the first host commits. An object's tag follows its contents already.
            let record = |file: &ListedFile| {
                AppliedFile::of(file, host.index == 0 && !is_url(&file.name))
                    .map(|it| it.to_string())
            };
            let applied = files.input.listing().iter().map(record).collect::<Result<_>>()?;
            none.insert((files, applied))
        }
    };
    if !files.fit(&base.manifest) {
        return Err(Error::retry(format_args!(
            "{}: not published: another writer published version {} meanwhile, with other columns; check that the changes still fit, and run again",
            publisher.store(),
            base.entry.version
        )));
    }
    let floor = base.entry.sequence;
    let attempt = UpdateAttempt {
        options,
        publisher,
        base,
        files: Some(files),
        applied,
        floor,
        is_follower: false,
    };
    attempt.run(host, carryover).map(Some)
}

/// Refuses what is wrong whatever the changes, and returns the table's location.
fn check_options(options: &UpdateOptions, has_stream: bool) -> Result<&str> {
    const EXAMPLE: &str = "as in: keyship update tables/users changes.csv";
    let problem = match options.table.as_deref() {
        None | Some("") => format!("no TABLE is named; name its folder or URL, {EXAMPLE}"),
        _ if options.changes.is_empty() && !has_stream => {
            format!("no CHANGES are named; name a file, a folder or a URL, {EXAMPLE}")
        }
        _ if options.change_format.is_some() && options.op_column.is_some() => {
            "with --changes, each event says what it does; drop --op-column".into()
        }
        _ if options.change_format.is_some() && has_stream => {
            "--changes reads files of JSON events, not Arrow batches; name the files".into()
        }
        _ if options.op_column.is_some() && options.op_column == options.sequence => {
            "--op-column and --sequence name the same column; give each its own".into()
        }
        _ if options.interval.is_some_and(|time| time.is_zero()) => {
            "--interval: give a time such as 500ms or 30s".into()
        }
        Some(location) => return Ok(location),
    };
    Err(Error::call(problem))
}

fn agree_on_options(host: &HostContext, options: &UpdateOptions, follows: bool) -> Result<()> {
    // Taken apart, so that a new option cannot be forgotten. The changes are compared by listing.
    let UpdateOptions {
        table,
        changes: _,
        op_column,
        change_format,
        sequence,
        allow_late,
        ignore_extra_columns,
        layered,
        interval: _,
        grace: _,
        reading,
        run,
    } = options;
    host.agree(
        |facts| {
            facts
                .options(reading, run)
                .with("the table", display_location(table.as_deref().unwrap_or_default()))
                .flag("op-column", op_column)
                .flag("changes", change_format)
                .flag("sequence", sequence)
                .flag("allow-late", [allow_late])
                .flag("ignore-extra-columns", [ignore_extra_columns])
                .flag("layered", [layered])
                .flag("follow", [follows])
        },
        agreement::SAME_COMMAND,
    )
}

/// A publisher and the version that it builds on, unless the hosts found different ones.
fn begin(
    options: &UpdateOptions,
    location: &str,
    host: &HostContext,
    has_checked_store: bool,
) -> Result<Option<(Publisher, Published)>> {
    let mut publishing = publish_options(&options.run, host);
    publishing.skip_race_check |= has_checked_store;
    let publisher = Publisher::begin(location, publishing)?;
    let Some(base) = publisher.base().cloned() else {
        // With --repair, this can also be damage that only a full build gets past.
        let store = publisher.store();
        return Err(block_on(store.published(None)).err().unwrap_or_else(|| store.no_table()));
    };
    let bases = host.share((base.entry.table_id, base.entry.version))?;
    if bases.iter().any(|other| other.0 == bases[0].0 && other.1 != bases[0].1) {
        return Ok(None);
    }
    agreement::on_base(host, &publisher)?;
    Ok(Some((publisher, base)))
}

fn check_updatable(store: &Store, table: &Manifest) -> Result<()> {
    if table.plan.keyless.is_some() {
        return Err(Error::call(format_args!(
            "{store}: it was built with --keyless, so it has no keys to match changes against; run `keyship build` on the whole input"
        )));
    }
    Ok(())
}
