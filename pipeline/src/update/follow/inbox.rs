//! Decides which files of a followed folder or prefix are ready to be applied.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use keyship_artifacts::{Error, Result};
use keyship_store::display_location;
use serde::{Deserialize, Serialize};

use crate::Monitor;
use crate::options::UpdateOptions;
use crate::publish::applied::{AppliedLog, FileStatus};
use keyship_input::{ListedFile, list_files};

/// What writers and downloaders call a file until they rename it.
const UNFINISHED: [&str; 6] = [".tmp", ".temp", ".part", ".partial", ".crdownload", "._COPYING_"];
/// An empty file is most likely about to be written, so it gets this many quiet times. It cannot
/// get for ever, since some writers leave one for a batch that has no rows.
const QUIET_TIMES_OF_AN_EMPTY_FILE: u32 = 60;

/// The files of one version.
#[derive(Default, Serialize, Deserialize)]
pub(super) struct FileBatch {
    /// In the order of their names. None for the next commits of a Delta table.
    pub(super) files: Vec<ListedFile>,
    /// Empty files, which are recorded once they are overtaken, so that late rows are noticed.
    pub(super) empty: Vec<ListedFile>,
    /// Whether this is the last batch again, since its last file has grown.
    pub(super) has_grown: bool,
    /// The lowest sequence that is not late.
    pub(super) floor: Option<i128>,
}

/// The files that are waiting, as the last look found them.
pub(super) struct Inbox {
    /// By name, each one's identity and when that was first seen.
    waiting: HashMap<String, (String, Instant)>,
    quiet_time: Duration,
    has_sequence: bool,
    /// The empty file that the user was last told of.
    noted_empty: String,
}

impl Inbox {
    pub(super) fn new(quiet_time: Duration, has_sequence: bool) -> Self {
        Self { waiting: HashMap::new(), quiet_time, has_sequence, noted_empty: String::new() }
    }

    /// The files that are not applied and have not changed for the quiet time, in the order of
    /// their names. One that is still changing, or is empty, holds back those after it.
    pub(super) fn look(
        &mut self,
        options: &UpdateOptions,
        applied: &mut AppliedLog,
        monitor: &Monitor,
    ) -> Result<FileBatch> {
        let (mut before, now) = (std::mem::take(&mut self.waiting), Instant::now());
        let floor = applied.newest.as_ref().and_then(|entry| entry.sequence);
        let (mut batch, mut is_held_back) = (FileBatch { floor, ..FileBatch::default() }, false);
        let (listing, mut grown) = (list_files(&options.changes, &options.reading)?, None);
        applied.trim_to(listing.len());
        for file in listing.iter().filter(|it| !UNFINISHED.iter().any(|end| it.name.ends_with(end)))
        {
            let name = || display_location(&file.name);
            if file.is_stream() {
                return Err(Error::call(format_args!(
                    "{}: --follow cannot read a stream; name a folder or a prefix that files arrive in",
                    name()
                )));
            }
            let status = applied.status(file)?;
            match status {
                FileStatus::Applied => continue,
                FileStatus::Rewritten { was_last: false, .. } if file.is_empty() => continue,
                FileStatus::PresumedApplied(version) => {
                    monitor.note(format!(
                        "{}: passed over, since version {version}, whose log entry is lost, most likely applied it; if it did not, apply it with `keyship update` without --follow",
                        name()
                    ));
                    continue;
                }
                _ => {}
            }
            let seen = before.remove(&file.name).filter(|seen| seen.0 == file.identity);
            let quiet_for = seen.as_ref().map(|seen| now - seen.1);
            let seen = seen.unwrap_or_else(|| (file.identity.clone(), Instant::now()));
            self.waiting.insert(file.name.clone(), seen);
            is_held_back |= quiet_for < Some(self.quiet_time);
            match status {
                _ if is_held_back => {}
                _ if file.is_empty() => {
                    let patience = self.quiet_time.saturating_mul(QUIET_TIMES_OF_AN_EMPTY_FILE);
                    is_held_back = quiet_for < Some(patience);
                    if is_held_back && self.noted_empty != file.name {
                        self.noted_empty.clone_from(&file.name);
                        let (name, time) = (name(), humantime::format_duration(patience));
                        monitor.note(format!(
                            "{name} is empty, so later files wait up to {time} for it; write it or remove it"
                        ));
                    }
                    batch.empty.extend((status == FileStatus::New).then(|| file.clone()));
                }
                // Its old rows would undo whatever was applied after them.
                FileStatus::Rewritten { version, was_last: false } => {
                    return Err(Error::input(format_args!(
                        "{}: it has changed since version {version} applied it, and later files were applied since; move its new changes to a new file, or apply it whole with `keyship update --allow-late` without --follow, and then remove it",
                        name()
                    )));
                }
                _ => {
                    if status != FileStatus::New && self.has_sequence {
                        grown = applied.batch_of_grown(file, &listing)?;
                    }
                    batch.files.push(file.clone());
                }
            }
        }
        Ok(match grown {
            Some((files, floor)) => FileBatch { files, empty: Vec::new(), has_grown: true, floor },
            None => batch,
        })
    }
}
