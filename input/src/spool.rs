//! A temporary file for what cannot be read by range: pipes, packed files, other encodings.
//!
//! The file has no name, so it goes however the process ends. Many inputs share one.

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::sync::Arc;

use keyship_artifacts::{Error, Result};

use crate::file_bytes::{Backing, FileBytes};

/// The temporary file of one thread, made on first use.
pub(crate) struct Spool<'a> {
    scratch: &'a Path,
    file: Option<Arc<File>>,
    end: u64,
}

impl<'a> Spool<'a> {
    pub(crate) fn new(scratch: &'a Path) -> Self {
        Self { scratch, file: None, end: 0 }
    }

    pub(crate) fn len(&self) -> u64 {
        self.end
    }

    /// The bytes of all that `produce` passes to its argument.
    pub(crate) fn write(
        &mut self,
        name: &Arc<str>,
        produce: impl FnOnce(&mut dyn FnMut(&[u8]) -> Result<()>) -> Result<()>,
    ) -> Result<FileBytes> {
        let failed =
            |error| Error::io(format!("{name}: copying it to {}", self.scratch.display()), &error);
        let file = match &self.file {
            Some(file) => file.clone(),
            None => Arc::new(tempfile::tempfile_in(self.scratch).map_err(failed)?),
        };
        self.file = Some(file.clone());
        let start = self.end;
        produce(&mut |bytes| {
            file.write_all_at(bytes, self.end).map_err(failed)?;
            self.end += bytes.len() as u64;
            Ok(())
        })?;
        let (len, backing) = (self.end - start, Backing::Open(file, start));
        Ok(FileBytes { name: name.clone(), len, backing })
    }
}
