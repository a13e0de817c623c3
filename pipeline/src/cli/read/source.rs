//! A table to print rows from: mapped if it is a folder, and read in ranges if it is a URL.

use std::collections::HashMap;
use std::pin::pin;

use futures::{StreamExt, TryStreamExt, stream};
use keyship_artifacts::schema::Column;
use keyship_artifacts::shard::Scheme;
use keyship_artifacts::{Error, Result};
use keyship_reader::internal::KeyRecord;
use keyship_reader::{ColumnHandle, Options, Remote, RemoteOptions, Row, Table};
use keyship_store::{Store, block_on, is_url};

use crate::cli::output::Output;
use crate::inspect::print::RowPrinter;

const LOOKUPS_BY_IN_FLIGHT: usize = 16;
/// Bounds the memory of a scan over a table that links to a large one.
const MOST_LINKED_KEYS: usize = 1 << 21;

pub(super) enum Source {
    Local(Table),
    Remote(Remote),
}

impl Source {
    pub(super) fn open(options: Options, location: &str, version: Option<u64>) -> Result<Self> {
        let options = version.into_iter().fold(options, Options::version);
        if !is_url(location) {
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
            Self::Local(table) => table.scheme(),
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
        printer: &mut Printer<'_>,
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
        printer.prepare(found.iter().flatten().flatten());
        Box::new(found.into_iter())
    }

    pub(super) fn print_shard(
        &self,
        shard: u32,
        printer: &mut Printer<'_>,
        out: &mut Output,
    ) -> Result<()> {
        let mut print = |printer: &Printer<'_>, row: &Row<'_>| {
            printer.write(&mut out.pending, row, None)?;
            out.end_line()
        };
        match self {
            Self::Local(table) => table.scan_shard(shard).try_for_each(|row| print(printer, &row?)),
            Self::Remote(remote) => {
                let mut batches = pin!(remote.scan_shard(shard));
                while let Some(rows) = block_on(batches.try_next())? {
                    printer.prepare(rows.iter());
                    rows.iter().try_for_each(|row| print(printer, row))?;
                }
                Ok(())
            }
        }
    }
}

/// Prints a source's rows, with the keys that their links stand for.
pub(super) struct Printer<'s> {
    source: &'s Source,
    rows: RowPrinter,
    /// Fetched keys of linked tables, by column and place.
    linked: HashMap<(usize, u64), Vec<u8>>,
    /// Why some are missing.
    failure: Option<Error>,
}

impl<'s> Printer<'s> {
    pub(super) fn new(source: &'s Source) -> Self {
        let rows = RowPrinter::new(source.columns());
        Self { source, rows, linked: HashMap::new(), failure: None }
    }

    /// Fetches the linked keys of remote `rows` together. A failure shows when a row needs one.
    fn prepare<'r>(&mut self, rows: impl Iterator<Item = &'r Row<'r>> + Clone) {
        let (Source::Remote(remote), Some(first)) = (self.source, rows.clone().next()) else {
            return;
        };
        if self.linked.len() > MOST_LINKED_KEYS {
            self.linked.clear();
        }
        for column in (0..first.columns().len()).filter(|&column| first.is_link(column)) {
            let places = rows
                .clone()
                .filter_map(|row| row.places(column).ok().flatten())
                .flatten()
                .flatten();
            let mut places: Vec<_> =
                places.filter(|&place| !self.linked.contains_key(&(column, place))).collect();
            places.sort_unstable();
            places.dedup();
            match block_on(remote.linked_keys(column, &places)) {
                Ok(keys) => {
                    self.linked.extend(places.into_iter().map(|place| (column, place)).zip(keys))
                }
                Err(error) => self.failure = Some(error),
            }
        }
    }

    pub(super) fn write(&self, out: &mut Vec<u8>, row: &Row<'_>, key: Option<&[u8]>) -> Result<()> {
        if let Source::Local(_) = self.source {
            return self.rows.write(out, row, key);
        }
        let failure = || self.failure.clone().expect("a key is missing only after a failure");
        self.rows.write_with(out, row, key, |column| {
            row.linked_cell_with(column, |place| {
                self.linked.get(&(column, place)).cloned().ok_or_else(failure)
            })
        })
    }
}
