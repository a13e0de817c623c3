//! Lake tables: folders in which a log says which files and rows count.
//!
//! Such a folder also holds deleted and overwritten rows, so its files are never read as they lie
//! unless `--bare-files` asks for that. A Delta table is read by its log; the others are refused.

#[cfg(feature = "delta")]
mod delta;
mod recognise;

use keyship_artifacts::Result;

#[cfg(feature = "delta")]
pub(crate) use delta::open as open_delta;
pub(crate) use recognise::{delta_root, refuse_lake_files};

use crate::listing;
use crate::options::InputOptions;

/// The column of a change feed that says what a row does.
pub const CHANGE_TYPE: &str = "_change_type";
/// The column of a change feed that has the version of a row's commit.
pub const COMMIT_VERSION: &str = "_commit_version";

/// Tells a follower, at two small requests a look, whether a Delta table may have changed.
pub struct DeltaWatch {
    root: String,
    /// The file of the commit that was taken, as the last look found it.
    seen: Option<(u64, Option<String>)>,
}

impl DeltaWatch {
    /// `None` unless `inputs` name a Delta table.
    ///
    /// # Errors
    /// If the store fails.
    pub fn new(inputs: &[String], options: &InputOptions) -> Result<Option<Self>> {
        Ok(delta_root(inputs, options)?.map(|root| Self { root, seen: None }))
    }

    /// The table's newest version.
    ///
    /// # Errors
    /// If its log cannot be read.
    pub fn newest_version(&self) -> Result<u64> {
        #[cfg(feature = "delta")]
        return delta::newest_version(&self.root);
        #[cfg(not(feature = "delta"))]
        Err(lacks_delta(&self.root))
    }

    /// Whether a commit follows `taken`, or that one is not as it was at the last look. The log is
    /// cleaned from its start, so while `taken` is there, a commit after it is too.
    ///
    /// # Errors
    /// If the store fails.
    pub fn has_news(&mut self, taken: u64) -> Result<bool> {
        let commit =
            |version: u64| listing::identity_of(&format!("{}{}", self.root, commit_path(version)));
        let now = Some((taken, commit(taken)?));
        let has_next = commit(taken.saturating_add(1))?.is_some();
        Ok(std::mem::replace(&mut self.seen, now) != self.seen || has_next)
    }
}

fn commit_path(version: u64) -> String {
    format!("_delta_log/{version:020}.json")
}

#[cfg(not(feature = "delta"))]
pub(crate) fn open_delta(
    root: &str,
    _version: Option<u64>,
    _wanted: &mut crate::columns::Wanted,
    _opener: &crate::opening::FileOpener<'_>,
) -> Result<(Vec<crate::file::InputFile>, listing::DeltaVersion)> {
    Err(lacks_delta(root))
}

#[cfg(not(feature = "delta"))]
fn lacks_delta(root: &str) -> keyship_artifacts::Error {
    keyship_artifacts::Error::call(format!(
        "{}: this is a Delta table, and keyship was compiled without its feature `delta`",
        listing::shown(root)
    ))
}
