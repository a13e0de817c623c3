//! Writes a shard's files into a local folder, for a build and for a patch alike.

use std::fs::{self, File};
use std::io::{self, Write};
use std::path::{Path, PathBuf};

use keyship_artifacts::Error;
use keyship_artifacts::manifest::ShardFile;
use keyship_artifacts::shard::{ShardSink, Spool};

use crate::local::make_read_only;

/// The folder, and the file that is being written.
pub struct FolderSink {
    folder: PathBuf,
    open: Option<(ShardFile, File)>,
}

impl FolderSink {
    /// `folder` exists and is empty.
    pub fn new(folder: &Path) -> Self {
        Self { folder: folder.to_owned(), open: None }
    }
}

impl ShardSink for FolderSink {
    fn append(&mut self, file: ShardFile, bytes: &[u8]) -> io::Result<()> {
        let (_, open) = match &mut self.open {
            Some(open) if open.0 == file => open,
            other => {
                let path = self.folder.join(file.name());
                let created = File::create_new(&path)?;
                make_read_only(&path);
                other.insert((file, created))
            }
        };
        open.write_all(bytes)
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
