//! keyship, through the public API of `keyship-reader`, with its checksums on.

use std::path::Path;

use anyhow::{Result, bail};
use keyship_reader::{ColumnHandle, Row, Table, Value};

use super::{Opened, integer};
use crate::timing::{BATCH, Reader};
use crate::workloads::{ABSENT, Kind, Probe, Workload, fingerprint};

/// How a table is opened and asked.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Access {
    Usual,
    /// With `huge_pages(false)`.
    Paged,
    /// With `tag_lines(false)`, which is as a table is before `warm`.
    Trie,
    /// From the folder that `keyship sync` keeps, with its tag lines in side files.
    Synced,
    /// The value is a link, which is followed to the key that it stands for.
    Link,
    /// The row is found by its value, which is an integer.
    ByValue,
}

pub fn open(workload: &Workload, folder: &Path, access: Access) -> Opened {
    let options = Table::options().huge_pages(access != Access::Paged);
    let table = options.tag_lines(access != Access::Trie).open(folder)?;
    let value = table.column("value")?;
    Ok(match (access, workload.key, workload.value) {
        (Access::Link, ..) => Box::new(Keyed::<_, false>(table, Link(value))),
        (Access::ByValue, ..) => Box::new(ByValue { key: table.column("key")?, table, value }),
        (_, Kind::Integer, Kind::Items) => {
            Box::new(Keyed::<_, true>(table, List(value, Vec::new())))
        }
        (_, _, Kind::Embedding) => Box::new(Keyed::<_, true>(table, Floats(value))),
        (_, Kind::Integer, _) => Box::new(Keyed::<_, true>(table, Bytes)),
        _ => Box::new(Keyed::<_, false>(table, Bytes)),
    })
}

/// A way to read all of a row's value.
trait Read: Clone + Send + 'static {
    fn fingerprint(&mut self, row: &Row) -> Result<u64>;

    #[inline(always)]
    fn answer(&mut self, found: &Option<Row>) -> Result<u64> {
        found.as_ref().map_or(Ok(ABSENT), |row| self.fingerprint(row))
    }
}

#[derive(Clone)]
struct Bytes;

impl Read for Bytes {
    #[inline(always)]
    fn fingerprint(&mut self, row: &Row) -> Result<u64> {
        Ok(fingerprint(row.as_bytes()))
    }
}

/// Decodes each item, into a buffer.
#[derive(Clone)]
struct List(ColumnHandle, Vec<u8>);

impl Read for List {
    #[inline(always)]
    fn fingerprint(&mut self, row: &Row) -> Result<u64> {
        let Value::List(items) = row.get(&self.0)? else { bail!("the value is not a list") };
        self.1.clear();
        for item in items {
            let Value::Binary(item) = item? else { bail!("an item is not binary") };
            self.1.extend_from_slice(item);
        }
        Ok(fingerprint(&self.1))
    }
}

/// Copies a list into a `Vec<f32>`.
#[derive(Clone)]
struct Floats(ColumnHandle);

impl Read for Floats {
    #[inline(always)]
    fn fingerprint(&mut self, row: &Row) -> Result<u64> {
        Ok(fingerprint(bytemuck::cast_slice(&row.get::<Vec<f32>>(&self.0)?)))
    }
}

#[derive(Clone)]
struct Link(ColumnHandle);

impl Read for Link {
    #[inline(always)]
    fn fingerprint(&mut self, row: &Row) -> Result<u64> {
        Ok(row.follow(&self.0)?.next().map_or(Ok(ABSENT), |linked| linked.get("key"))?)
    }
}

#[derive(Clone)]
struct Keyed<R, const INTEGERS: bool>(Table, R);

impl<R: Read, const INTEGERS: bool> Reader for Keyed<R, INTEGERS> {
    const BATCHES: bool = true;

    fn another(&self) -> Result<Self> {
        Ok(self.clone())
    }

    fn warm(&self) -> Result<()> {
        Ok(self.0.warm()?)
    }

    #[inline(always)]
    fn get(&mut self, Probe { key, .. }: Probe) -> Result<u64> {
        self.1.answer(&if INTEGERS { self.0.get(integer(key)) } else { self.0.get(key) }?)
    }

    fn get_many(&mut self, batch: &[Probe; BATCH], mut answer: impl FnMut(u64)) -> Result<()> {
        let keys = batch.iter().map(|probe| probe.key);
        if INTEGERS {
            for found in self.0.get_many(keys.map(integer)) {
                answer(self.1.answer(&found?)?);
            }
        } else {
            for found in self.0.get_many(keys) {
                answer(self.1.answer(&found?)?);
            }
        }
        Ok(())
    }
}

#[derive(Clone)]
struct ByValue {
    table: Table,
    key: ColumnHandle,
    value: ColumnHandle,
}

impl Reader for ByValue {
    fn another(&self) -> Result<Self> {
        Ok(self.clone())
    }

    fn warm(&self) -> Result<()> {
        Ok(self.table.warm()?)
    }

    /// An integer is its own fingerprint. The answer is right only if the row has the probe's key.
    fn get(&mut self, probe: Probe) -> Result<u64> {
        let Some(row) = self.table.get_by(&self.value, probe.answer)?.next() else {
            return Ok(ABSENT);
        };
        Ok(row.get::<u64>(&self.value)? ^ row.get::<u64>(&self.key)? ^ integer(probe.key))
    }
}
