//! A table to print rows from: mapped if it is a folder, and read in ranges if it is a URL.

use std::pin::pin;

use futures::{StreamExt, TryStreamExt, stream};
use keyship_artifacts::Result;
use keyship_artifacts::schema::Column;
use keyship_artifacts::shard::Scheme;
use keyship_reader::internal::{self, Access, KeyRecord, StoredRemote};
use keyship_reader::{ColumnHandle, Options, Remote, RemoteOptions, Row, Table};
use keyship_store::{Store, block_on, check_path, is_url};

use super::printer::Printer;
use crate::cli::output::Output;

const LOOKUPS_BY_IN_FLIGHT: usize = 16;

pub(super) enum Source {
    Local(Table),
    Remote(Remote),
}

impl Source {
    pub(super) fn open(access: Access, location: &str, version: Option<u64>) -> Result<Self> {
        let options = version.into_iter().fold(internal::options_for(access), Options::version);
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

    pub(super) fn scheme(&self) -> &Scheme {
        match self {
            Self::Local(table) => internal::scheme_of(table),
            Self::Remote(remote) => remote.scheme(),
        }
    }

    pub(super) fn columns(&self) -> &[Column] {
        match self {
            Self::Local(table) => table.columns(),
            Self::Remote(remote) => remote.columns(),
        }
    }

    pub(super) fn column(&self, name: &str) -> Result<ColumnHandle> {
        match self {
            Self::Local(table) => table.column(name),
            Self::Remote(remote) => remote.column(name),
        }
    }

    pub(super) fn holds_shard(&self, shard: u32) -> bool {
        !matches!(self, Self::Local(table) if !table.holds_shard(shard))
    }

    /// The rows for each of `keys`, which are key records, or cells of the column `by`.
    pub(super) fn look_up<'a>(
        &'a self,
        by: Option<ColumnHandle>,
        keys: Vec<&'a [u8]>,
        printer: &mut Printer,
    ) -> Box<dyn Iterator<Item = Result<Vec<Row<'a>>>> + 'a> {
        let keys = keys.into_iter().map(KeyRecord);
        let found: Vec<_> = match (self, by) {
            (Self::Local(table), None) => {
                return Box::new(keys.map(|key| Ok(table.get_all(key)?.collect())));
            }
            (Self::Local(table), Some(by)) => {
                return Box::new(keys.map(move |key| Ok(table.get_by(&by, key)?.collect())));
            }
            (Self::Remote(remote), None) => block_on(remote.get_all_of(keys)),
            (Self::Remote(remote), Some(by)) => {
                let lookups = stream::iter(keys).map(|key| remote.get_by(&by, key));
                block_on(lookups.buffered(LOOKUPS_BY_IN_FLIGHT).map_ok(Iterator::collect).collect())
            }
        };
        if let Self::Remote(remote) = self {
            printer.fetch_links(remote, found.iter().flatten().flatten());
        }
        Box::new(found.into_iter())
    }

    pub(super) fn print_shard(
        &self,
        shard: u32,
        printer: &mut Printer,
        out: &mut Output,
    ) -> Result<()> {
        let mut print = |printer: &Printer, row: &Row<'_>| {
            printer.write(&mut out.pending, row, None)?;
            out.end_line()
        };
        match self {
            Self::Local(table) => table.scan_shard(shard).try_for_each(|row| print(printer, &row?)),
            Self::Remote(remote) => {
                let mut batches = pin!(remote.scan_shard(shard));
                while let Some(rows) = block_on(batches.try_next())? {
                    printer.fetch_links(remote, rows.iter());
                    rows.iter().try_for_each(|row| print(printer, row))?;
                }
                Ok(())
            }
        }
    }
}
