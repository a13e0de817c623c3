//! A table to print rows from: mapped if it is a folder, and read in ranges if it is a URL.

use futures::{StreamExt, stream};
use keyship_artifacts::Result;
use keyship_reader::{ColumnHandle, KeyText, Options, Remote, RemoteOptions, Row, Rows, Table};
use keyship_store::{Store, block_on, check_path, is_url};

const LOOKUPS_BY_IN_FLIGHT: usize = 16;

pub(super) enum OpenedTable {
    Local(Table),
    Remote(Remote),
}

/// Evaluates `$call` with `$table` as the `Table` or the `Remote` in an [`OpenedTable`].
macro_rules! either {
    ($opened:expr, $table:ident => $call:expr) => {
        match $opened {
            OpenedTable::Local($table) => $call,
            OpenedTable::Remote($table) => $call,
        }
    };
}
pub(super) use either;

impl OpenedTable {
    /// A folder is opened with `options`.
    pub(super) fn open(options: Options, location: &str, version: Option<u64>) -> Result<Self> {
        let options = version.into_iter().fold(options, Options::version);
        if !is_url(location) {
            check_path(location)?;
            return options.open(location).map(Self::Local);
        }
        if let Some(folder) = Store::open(location)?.local_dir() {
            return options.open(folder).map(Self::Local);
        }
        let options = version.into_iter().fold(Remote::options(), RemoteOptions::version);
        block_on(options.open(location)).map(Self::Remote)
    }

    pub(super) fn holds_shard(&self, shard: u32) -> bool {
        !matches!(self, Self::Local(table) if !table.holds_shard(shard))
    }

    /// The rows for each of `keys`, which are values of the column `by` if there is one. Their
    /// links can be printed.
    pub(super) fn look_up<'a>(
        &'a self,
        by: Option<&'a ColumnHandle>,
        keys: &'a [String],
    ) -> Box<dyn Iterator<Item = Result<Vec<Row<'a>>>> + 'a> {
        let keys = keys.iter().map(KeyText::new);
        match (self, by) {
            (Self::Local(table), None) => {
                Box::new(keys.map(|key| Ok(table.get_all(key)?.collect())))
            }
            (Self::Local(table), Some(by)) => {
                Box::new(keys.map(move |key| Ok(table.get_by(by, key)?.collect())))
            }
            (Self::Remote(remote), None) => {
                with_link_keys(remote, block_on(remote.get_all_many(keys)))
            }
            (Self::Remote(remote), Some(by)) => {
                let lookups = stream::iter(keys).map(|key| remote.get_by(by, key));
                with_link_keys(remote, block_on(lookups.buffered(LOOKUPS_BY_IN_FLIGHT).collect()))
            }
        }
    }

    /// Calls `visit` with each row of `shard`. Its links can be printed.
    pub(super) fn scan_shard(
        &self,
        shard: u32,
        mut visit: impl FnMut(&Row<'_>) -> Result<()>,
    ) -> Result<()> {
        match self {
            Self::Local(table) => table.scan_shard(shard).try_for_each(|row| visit(&row?)),
            Self::Remote(remote) => {
                let mut scan = remote.scan_shard(shard);
                while let Some(rows) = block_on(scan.next_rows())? {
                    block_on(remote.with_link_keys(rows))?.iter().try_for_each(&mut visit)?;
                }
                Ok(())
            }
        }
    }
}

/// Fetches the linked keys of all `answers` together. If that fails, each answer is tried alone,
/// so that those before the one at fault are still printed.
fn with_link_keys<'a>(
    remote: &'a Remote,
    answers: Vec<Result<Rows<'a>>>,
) -> Box<dyn Iterator<Item = Result<Vec<Row<'a>>>> + 'a> {
    let all = answers.iter().flatten().flat_map(Rows::clone).collect();
    let mut together = block_on(remote.with_link_keys(all)).map(Vec::into_iter);
    Box::new(answers.into_iter().map(move |rows| match &mut together {
        Ok(together) => Ok(together.take(rows?.len()).collect()),
        Err(_) => block_on(remote.with_link_keys(rows?.collect())),
    }))
}
