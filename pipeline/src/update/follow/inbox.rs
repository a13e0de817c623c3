//! Decides which files of a followed folder or prefix are ready to be applied.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use keyship_artifacts::{Error, Result};
use keyship_store::display_location;

use crate::input::{ListedFile, list_files};
use crate::update::applied::{AppliedLog, FileStatus};

/// What writers and downloaders call a file until they rename it.
const UNFINISHED: [&str; 6] = [".tmp", ".temp", ".part", ".partial", ".crdownload", "._COPYING_"];

/// The files that are waiting, as the last look found them.
pub(super) struct Inbox {
    /// By name, each one's identity and when that was first seen.
    waiting: HashMap<String, (String, Instant)>,
    quiet_time: Duration,
}

impl Inbox {
    pub(super) fn new(quiet_time: Duration) -> Self {
        Self { waiting: HashMap::new(), quiet_time }
    }

    /// The files that are not applied and have not changed for the quiet time, in the order of
    /// their names. One that is still changing holds back those after it.
    pub(super) fn look(
        &mut self,
        inputs: &[String],
        applied: &mut AppliedLog,
    ) -> Result<Vec<ListedFile>> {
        let (mut before, now) = (std::mem::take(&mut self.waiting), Instant::now());
        let (mut ready, mut is_held_back) = (Vec::new(), false);
        for file in list_files(inputs)? {
            if file.is_stream() {
                return Err(Error::call(format_args!(
                    "{}: --follow cannot read a stream; name a folder or a prefix that files arrive in",
                    file.name
                )));
            }
            if file.is_empty() || UNFINISHED.iter().any(|end| file.name.ends_with(end)) {
                continue;
            }
            let status = applied.status(&file)?;
            if status == FileStatus::Applied {
                continue;
            }
            let seen = before.remove(&file.name).filter(|seen| seen.0 == file.identity);
            is_held_back |= seen.as_ref().is_none_or(|seen| now - seen.1 < self.quiet_time);
            let seen = seen.unwrap_or_else(|| (file.identity.clone(), Instant::now()));
            self.waiting.insert(file.name.clone(), seen);
            match status {
                _ if is_held_back => {}
                // Its old rows would undo whatever was applied after them.
                FileStatus::Rewritten { version, was_last: false } => {
                    return Err(Error::input(format_args!(
                        "{}: it has changed since version {version} applied it, and later files were applied since; move its new changes to a new file and remove it, or apply it whole with `keyship update` without --follow",
                        display_location(&file.name)
                    )));
                }
                _ => ready.push(file),
            }
        }
        Ok(ready)
    }
}
