//! `--follow`: a version for each batch of new files, with no file skipped or applied twice.
//!
//! A batch is chosen against one log entry and commits only as the entry after it, naming its
//! files. Whatever else happens, be it a kill, a race or a lost reply, the log is read again.

mod collector;
mod inbox;

use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use keyship_artifacts::{Digest, Error, ErrorKind, Result};
use keyship_store::{Store, block_on, is_url};

use super::job::{Carryover, UpdateAttempt};
use super::read::{ChangeFiles, ChangeSource};
use crate::build::Report;
use crate::dataflow::HostContext;
use crate::monitor::Monitor;
use crate::options::UpdateOptions;
use crate::publish::Outcome;
use crate::publish::applied::{AppliedFile, AppliedLog};
use crate::source_version::SourceVersion;
use collector::Collector;
use inbox::{FileBatch, Inbox};
use keyship_input::{DeltaWatch, ListedFile, list_files};

const INTERVAL: Duration = Duration::from_secs(1);
/// How soon a waiting follower notices that it is to stop.
const TICK: Duration = Duration::from_millis(20);
/// The looks that a file which cannot be read gets, in case its writer has only paused.
const LOOKS_AT_A_BAD_FILE: usize = 5;
/// The pause after a failure doubles up to this.
const LONGEST_PAUSE: Duration = Duration::from_secs(60);

/// Watches `options.changes`, applies each batch of new files as [`update`](crate::update) would,
/// and hands each version to `published`. It returns `Ok` once the monitor is cancelled.
///
/// The changes may be a Delta table, whose new commits are then a batch. It waits while the table
/// is held.
///
/// ```no_run
/// let mut options = keyship::options::UpdateOptions::default();
/// options.table = Some("tables/users".into());
/// options.changes = vec!["s3://bucket/changes/users/".into()];
/// keyship::follow(&options, &keyship::Monitor::default(), |report| {
///     println!("version {}", report.table.version);
///     Ok(())
/// })?;
/// # Ok::<(), keyship::Error>(())
/// ```
///
/// # Errors
/// The first error of `published`, or of [`update`](crate::update), with the batch not applied. On
/// one host it outlasts those of kind [`Retry`](ErrorKind::Retry), once it has reached the table.
pub fn follow(
    options: &UpdateOptions,
    monitor: &Monitor,
    mut published: impl FnMut(Report) -> Result<()>,
) -> Result<()> {
    let location = super::check_options(options, false)?;
    if options.reading.source_version.is_some() {
        return Err(Error::call(
            "--source-version cannot go with --follow, which takes every new version; leave one out",
        ));
    }
    let interval = options.interval.unwrap_or(INTERVAL);
    let store = Store::open(location)?;
    let mut follower = Follower {
        options,
        location,
        monitor,
        interval,
        applied: AppliedLog::new(&store),
        collector: Collector::new(&store, options),
        store,
        inbox: Inbox::new(interval, options.sequence.is_some()),
        delta: None,
        batch: FileBatch::default(),
        carryover: Carryover::default(),
        has_checked_store: false,
        has_looked: false,
    };
    let mut pause = interval;
    while !follower.is_cancelled() {
        match follower.next_version() {
            Ok(report) => {
                pause = interval;
                report.map_or(Ok(()), &mut published)?;
            }
            Err(_) if follower.is_cancelled() => {}
            Err(error) if follower.may_pass(&error) => {
                monitor.note(format!("trying again after: {error}"));
                follower.sleep(pause, || Ok(()))?;
                pause = (pause * 2).min(LONGEST_PAUSE.max(interval));
            }
            Err(error) => return Err(error),
        }
    }
    Ok(())
}

struct Follower<'a> {
    options: &'a UpdateOptions,
    location: &'a str,
    monitor: &'a Monitor,
    interval: Duration,
    store: Store,
    applied: AppliedLog,
    collector: Option<Collector>,
    inbox: Inbox,
    /// In its place, if the changes are those of a Delta table.
    delta: Option<DeltaWatch>,
    /// The files that are being applied.
    batch: FileBatch,
    carryover: Carryover,
    /// Whether an earlier version has raced the store's create-if-absent.
    has_checked_store: bool,
    /// Whether the table and the changes could be reached at all.
    has_looked: bool,
}

impl Follower<'_> {
    fn is_cancelled(&self) -> bool {
        self.monitor.cancel_flag().load(Relaxed)
    }

    fn is_held(&self) -> bool {
        self.applied.newest.as_ref().is_some_and(|entry| entry.held)
    }

    /// Waits for a batch and applies it. `None` if another writer got in first.
    fn next_version(&mut self) -> Result<Option<Report>> {
        self.batch.files.clear();
        let host = HostContext::new(&self.options.run, &self.options.changes, self.monitor)?;
        let mut apply = || {
            super::agree_on_options(&host, self.options, true)?;
            let Some((batch, after)) = self.wait(&host)? else { return Ok(None) };
            self.batch = batch;
            self.apply(&host, after)
        };
        apply().map_err(|error| host.fail(error))
    }

    /// The first host looks, and tells the others what it found: a batch, and the commit that it
    /// must follow.
    fn wait(&mut self, host: &HostContext) -> Result<Option<(FileBatch, Digest)>> {
        self.monitor.enter("wait", 0);
        while !self.is_cancelled() {
            let found = if host.index == 0 { self.look()? } else { None };
            self.has_looked = true;
            if let Some(batch) = host.share(found)?.swap_remove(0) {
                self.monitor.take_stages();
                self.monitor.enter("plan", 0);
                return Ok(Some(batch));
            }
            if host.index == 0 {
                self.sleep(self.interval, || host.check())?;
            }
        }
        Ok(None)
    }

    fn look(&mut self) -> Result<Option<(FileBatch, Digest)>> {
        let was_held = self.is_held();
        block_on(self.applied.catch_up())?;
        if let (Some(collector), Some(newest)) = (&mut self.collector, &self.applied.newest) {
            collector.tend(newest, self.monitor);
        }
        if !self.has_looked {
            super::check_updatable(&self.store, &block_on(self.store.published(None))?.manifest)?;
            self.delta = DeltaWatch::new(&self.options.changes, &self.options.reading)?;
        }
        if self.is_held() && !was_held {
            let store = &self.store;
            self.monitor
                .note(format!("the table is held; new files wait for `keyship release {store}`"));
        }
        if let Some(delta) = &mut self.delta {
            let Some(entry) = self.applied.newest.as_ref().filter(|entry| !entry.held) else {
                return Ok(None);
            };
            // With no version taken, opening the feed says what to do.
            let has_news = SourceVersion::of(entry)
                .map_or(Ok(true), |taken| delta.has_news(taken.delta.version))?;
            return Ok(has_news.then(|| (FileBatch::default(), entry.commit_id)));
        }
        let batch = self.inbox.look(self.options, &mut self.applied, self.monitor)?;
        let after = self.applied.newest.as_ref().filter(|it| !it.held && !batch.files.is_empty());
        Ok(after.map(|entry| (batch, entry.commit_id)))
    }

    fn apply(&mut self, host: &HostContext, after: Digest) -> Result<Option<Report>> {
        let options = self.options;
        let begun = super::begin(options, self.location, host, self.has_checked_store)?;
        self.has_checked_store = true;
        let Some((publisher, base)) = &begun.filter(|(_, base)| base.entry.commit_id == after)
        else {
            return Ok(None);
        };
        super::check_updatable(publisher.store(), &base.manifest)?;
        if base.manifest.plan.list && !self.batch.has_grown {
            // A batch's upserts of a key add up to its list, which must not depend on timing.
            self.batch.files.truncate(1);
        }
        let source = ChangeSource::Files(Some(self.batch.files.clone()));
        let files = &ChangeFiles::open(source, options, base, host)?;
        let (applied, floor) = (&self.record_of_batch(host)?, self.batch.floor);
        let attempt = UpdateAttempt {
            options,
            publisher,
            base,
            files: Some(files),
            applied,
            floor,
            is_follower: true,
        };
        let committed = attempt.run(host, &mut self.carryover)?;
        let Outcome::Published(entry) = &committed.outcome else { return Ok(None) };
        if let Some(collector) = self.collector.as_mut().filter(|_| host.index == 0) {
            collector.adopt(entry, &committed.manifest, &base.manifest);
        }
        Ok(Some(Report::new(committed, self.monitor)))
    }

    /// What the log will say of the batch.
    fn record_of_batch(&self, host: &HostContext) -> Result<Vec<String>> {
        let FileBatch { files, empty, has_grown, .. } = &self.batch;
        let Some(last) = files.last() else { return Ok(Vec::new()) };
        let overtaken = empty.iter().filter(|file| file.name < last.name);
        let record = |file: &ListedFile| {
            // An object's digest costs a download, and only tells whether it has merely grown.
            let may_grow = file == last && self.options.sequence.is_some();
            let with_digest = host.index == 0 && (may_grow || !is_url(&file.name));
            let mut applied = AppliedFile::of(file, with_digest)?;
            applied.has_grown = *has_grown;
            Ok(applied.to_string())
        };
        overtaken.chain(files).filter(|file| !has_grown || *file == last).map(record).collect()
    }

    /// Whether the cause of `error` may be gone at the next try.
    fn may_pass(&mut self, error: &Error) -> bool {
        match error.kind() {
            // A cluster that has lost a host ends, so that its scheduler can start it again whole.
            ErrorKind::Retry if self.options.run.cluster.hosts.len() < 2 => self.has_looked,
            ErrorKind::Review => block_on(self.applied.catch_up()).is_ok() && self.is_held(),
            ErrorKind::FixInput => (0..LOOKS_AT_A_BAD_FILE)
                .take_while(|_| !self.batch.files.is_empty())
                .any(|_| self.sleep(self.interval, || Ok(())).is_ok() && self.batch_has_changed()),
            _ => self.batch_has_changed(),
        }
    }

    fn batch_has_changed(&self) -> bool {
        let now = list_files(&self.options.changes, &self.options.reading);
        now.is_ok_and(|now| !self.batch.files.iter().all(|file| file.is_in(&now)))
    }

    /// Sleeps for `time`, unless it is cancelled or `check` fails.
    fn sleep(&self, time: Duration, check: impl Fn() -> Result<()>) -> Result<()> {
        let started = Instant::now();
        while let Some(left) = time.checked_sub(started.elapsed()).filter(|_| !self.is_cancelled())
        {
            check()?;
            std::thread::sleep(left.min(TICK));
        }
        Ok(())
    }
}
