//! Where an export goes: standard output, or a file that appears whole or not at all.

use std::fs::{self, File};
use std::io::{self, BufWriter, Write};
use std::path::{Path, PathBuf};

use keyship_artifacts::{Error, Result};
use keyship_store::is_url;
use tempfile::TempPath;

use crate::cli::output::stdout_failed;

const BUFFER_BYTES: usize = 64 << 10;

pub(super) struct Destination {
    out: BufWriter<Box<dyn Write + Send>>,
    /// `None` for standard output.
    path: Option<PathBuf>,
    unfinished: Option<(File, TempPath)>,
    /// Why a write failed. The encoders would wrap that in errors of their own.
    failure: Option<Error>,
}

impl Destination {
    pub(super) fn open(path: Option<&Path>) -> Result<Self> {
        let new = |out: Box<dyn Write + Send>, path, unfinished| Self {
            out: BufWriter::with_capacity(BUFFER_BYTES, out),
            path,
            unfinished,
            failure: None,
        };
        let Some(path) = path else { return Ok(new(Box::new(io::stdout()), None, None)) };
        if is_url(&path.to_string_lossy()) || path.is_dir() {
            return Err(Error::call(format_args!("--to {}: name a local file", path.display())));
        }
        let failed = |error| Error::io(path.display(), &error);
        // A pipe or a device is written to, and a link's file is replaced, not the link.
        if fs::metadata(path).is_ok_and(|found| !found.is_file()) {
            return Ok(new(Box::new(File::create(path).map_err(failed)?), Some(path.into()), None));
        }
        let path = path.canonicalize().or_else(|_| std::path::absolute(path)).map_err(failed)?;
        let folder = path.parent().unwrap_or(&path);
        // `File::create_new` gives it the permissions of any new file, and not a temporary one's.
        let unfinished = tempfile::Builder::new()
            .prefix(".keyship-")
            .make_in(folder, |path| File::create_new(path));
        let (file, unfinished) = unfinished.map_err(failed)?.into_parts();
        Ok(new(Box::new(file.try_clone().map_err(failed)?), Some(path), Some((file, unfinished))))
    }

    pub(super) fn write_line(&mut self, line: &[u8]) -> Result<()> {
        let written = self.out.write_all(line).and_then(|()| self.out.write_all(b"\n"));
        written.map_err(|error| self.error(&error))
    }

    /// Ends an export whose outcome so far is `written`. On standard output the rows before an
    /// error are still right, so they are still printed.
    pub(super) fn finish(mut self, written: Result<()>) -> Result<()> {
        let flushed = self.out.flush().map_err(|error| self.error(&error));
        self.failure.take().map_or(written, Err).and(flushed)?;
        let (Some((file, unfinished)), Some(path)) = (self.unfinished.take(), &self.path) else {
            return Ok(());
        };
        let kept = file.sync_all().and_then(|()| Ok(unfinished.persist(path)?));
        kept.map_err(|error| self.error(&error))
    }

    fn error(&self, error: &io::Error) -> Error {
        match &self.path {
            Some(path) => Error::io(path.display(), error),
            None => stdout_failed(error),
        }
    }

    fn remember<T>(&mut self, outcome: io::Result<T>) -> io::Result<T> {
        outcome.inspect_err(|error| self.failure = Some(self.error(error)))
    }
}

impl Write for Destination {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let written = self.out.write_all(bytes).map(|()| bytes.len());
        self.remember(written)
    }

    fn flush(&mut self) -> io::Result<()> {
        let flushed = self.out.flush();
        self.remember(flushed)
    }
}
