//! Writes a shard's files into a local folder, for a build and for a patch alike.

use std::fs::{self, File};
use std::io::{self, Write};
use std::path::{Path, PathBuf};

use keyship_artifacts::Error;
use keyship_artifacts::manifest::ShardFile;
use keyship_artifacts::shard::{ShardSink, Spool};

use super::write_back;
use crate::local::make_read_only;

/// A sync takes no longer for a smaller piece than for none.
const LEAST_WRITTEN_BACK: usize = 256 << 10;

/// The folder, and the file that is being written.
pub struct FolderSink {
    folder: PathBuf,
    will_be_synced: bool,
    /// With the bytes that it has so far.
    open: Option<(ShardFile, File, u64)>,
}

impl FolderSink {
    /// `folder` exists and is empty. If the files `will_be_synced`, the disk starts on them at once.
    pub fn new(folder: &Path, will_be_synced: bool) -> Self {
        Self { folder: folder.to_owned(), will_be_synced, open: None }
    }
}

impl ShardSink for FolderSink {
    fn append(&mut self, file: ShardFile, bytes: &[u8]) -> io::Result<()> {
        let (_, open, size) = match &mut self.open {
            Some(open) if open.0 == file => open,
            other => {
                let path = self.folder.join(file.name());
                let created = File::create_new(&path)?;
                make_read_only(&path);
                other.insert((file, created, 0))
            }
        };
        open.write_all(bytes)?;
        let written = *size..*size + bytes.len() as u64;
        *size = written.end;
        if self.will_be_synced && bytes.len() >= LEAST_WRITTEN_BACK {
            write_back::start(open, written);
        }
        Ok(())
    }

    fn discard(&mut self, file: ShardFile) -> io::Result<()> {
        self.open.take().map_or(Ok(()), |_| fs::remove_file(self.folder.join(file.name())))
    }

    fn spool(&mut self) -> io::Result<Box<dyn Spool>> {
        let path = self.folder.join("spool");
        let file = File::create_new(&path)?;
        fs::remove_file(path)?;
        Ok(Box::new(file))
    }

    fn describe(&self, error: &io::Error) -> Error {
        Error::io(self.folder.display(), error)
    }
}
