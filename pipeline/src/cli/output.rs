//! Results to standard output and messages to standard error, neither of which may panic when
//! its reader has left.

use std::fmt::Display;
use std::io::{self, Write};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use keyship_artifacts::text::escaped;
use keyship_artifacts::{Error, Result};
use serde::Serialize;

const FLUSH_BYTES: usize = 64 << 10;

static READER_HAS_LEFT: AtomicBool = AtomicBool::new(false);

/// Whether a write failed as it does in `keyship scan | head`, which is no error.
pub(super) fn reader_has_left() -> bool {
    READER_HAS_LEFT.load(Relaxed)
}

/// The error for a write to standard output that failed.
pub(super) fn stdout_failed(error: &io::Error) -> Error {
    READER_HAS_LEFT.store(error.kind() == io::ErrorKind::BrokenPipe, Relaxed);
    Error::io("standard output", error)
}

/// Writes one line to standard error. Control characters in users' text cannot act on a terminal.
pub(super) fn say(message: impl Display) {
    writeln!(io::stderr(), "{}", escaped(&message.to_string())).ok();
}

/// Standard output, a whole line at a time.
#[derive(Default)]
pub(super) struct Output {
    /// What is not written yet. A line is added here, and then ended.
    pub(super) pending: Vec<u8>,
    whole_lines: usize,
}

impl Output {
    pub(super) fn end_line(&mut self) -> Result<()> {
        self.pending.push(b'\n');
        self.whole_lines = self.pending.len();
        if self.pending.len() < FLUSH_BYTES { Ok(()) } else { self.flush() }
    }

    pub(super) fn line(&mut self, line: impl Display) -> Result<()> {
        self.pending.extend_from_slice(escaped(&line.to_string()).as_bytes());
        self.end_line()
    }

    pub(super) fn json(&mut self, value: &impl Serialize) -> Result<()> {
        serde_json::to_writer(&mut self.pending, value).map_err(Error::call)?;
        self.end_line()?;
        self.flush()
    }

    pub(super) fn flush(&mut self) -> Result<()> {
        let mut stdout = io::stdout().lock();
        let written = stdout.write_all(&self.pending).and_then(|()| stdout.flush());
        self.pending.clear();
        self.whole_lines = 0;
        written.map_err(|error| stdout_failed(&error))
    }
}

/// The answers before an error are still right, so they are still printed.
impl Drop for Output {
    fn drop(&mut self) {
        io::stdout().write_all(&self.pending[..self.whole_lines]).ok();
    }
}

/// Prints `report` as JSON, or else `in_words`.
pub(super) fn print_report(
    json: bool,
    report: &impl Serialize,
    in_words: impl FnOnce() -> String,
) -> Result<()> {
    let mut out = Output::default();
    if json {
        return out.json(report);
    }
    in_words().lines().try_for_each(|line| out.line(line))?;
    out.flush()
}

/// Prints as `7,316,650`.
pub(super) fn count(number: u64) -> String {
    indicatif::HumanCount(number).to_string()
}

/// Prints as `1 shard` or `16 shards`.
pub(super) fn counted(number: u64, thing: &str) -> String {
    format!("{} {thing}{}", count(number), if number == 1 { "" } else { "s" })
}

/// `text` as one word of a shell command.
pub(super) fn shell_word(text: &str) -> String {
    let is_plain =
        !text.is_empty() && text.chars().all(|c| c.is_alphanumeric() || "/._-+:@=,".contains(c));
    if is_plain { text.into() } else { format!("'{}'", text.replace('\'', r"'\''")) }
}
