//! Writes rows as JSON objects, with the keys that their links stand for.

use std::collections::HashMap;

use keyship_artifacts::schema::Column;
use keyship_artifacts::value::Value;
use keyship_artifacts::{Error, Result};
use keyship_reader::internal::{StoredRemote, StoredRow};
use keyship_reader::{Remote, Row};
use keyship_store::block_on;

use crate::cells::{key_value, write_json};

/// Bounds the memory of a scan over a table that links to a large one.
const MOST_LINKED_KEYS: usize = 1 << 21;

pub(super) struct Printer {
    /// For each column, its name in quotes and a colon.
    labels: Vec<Vec<u8>>,
    /// For a remote table, the linked keys that were fetched, by column and place.
    linked: Option<HashMap<(usize, u64), Vec<u8>>>,
    /// Why some are missing.
    failure: Option<Error>,
}

impl Printer {
    pub(super) fn new(columns: &[Column]) -> Self {
        let label = |column: &Column| {
            format!("{}:", serde_json::Value::from(column.name.as_str())).into_bytes()
        };
        Self { labels: columns.iter().map(label).collect(), linked: None, failure: None }
    }

    /// Fetches the linked keys of `rows` together. A failure shows when a row needs one.
    pub(super) fn fetch_links<'r>(
        &mut self,
        remote: &Remote,
        rows: impl Iterator<Item = &'r Row<'r>> + Clone,
    ) {
        let Some(first) = rows.clone().next() else { return };
        let linked = self.linked.get_or_insert_default();
        if linked.len() > MOST_LINKED_KEYS {
            linked.clear();
        }
        for column in (0..self.labels.len()).filter(|&column| first.is_link(column)) {
            let places = rows.clone().filter_map(|row| row.places(column).ok().flatten());
            let mut places: Vec<_> = places.flatten().flatten().collect();
            places.retain(|&place| !linked.contains_key(&(column, place)));
            places.sort_unstable();
            places.dedup();
            match block_on(remote.linked_keys(column, &places)) {
                Ok(keys) => linked.extend(places.into_iter().map(|at| (column, at)).zip(keys)),
                Err(error) => self.failure = Some(error),
            }
        }
    }

    /// Appends `row`. In a keyless table, the key's columns come from `key` or are left out.
    pub(super) fn write(&self, out: &mut Vec<u8>, row: &Row<'_>, key: Option<&[u8]>) -> Result<()> {
        let (scheme, start) = (row.scheme(), out.len());
        out.push(b'{');
        for (column, label) in self.labels.iter().enumerate() {
            let linked;
            let value = if scheme.shape.fields[column].in_key && scheme.plan.keyless.is_some() {
                let Some(key) = key else { continue };
                key_value(scheme, column, key)?
            } else if row.is_link(column) {
                linked = self.linked_cell(row, column)?;
                Value::decode(&row.columns()[column].data_type, linked.as_deref())?
            } else {
                row.stored(column)?
            };
            out.extend_from_slice(if out.len() == start + 1 { b"" } else { b"," });
            out.extend_from_slice(label);
            write_json(out, value)?;
        }
        out.push(b'}');
        Ok(())
    }

    fn linked_cell(&self, row: &Row<'_>, column: usize) -> Result<Option<Vec<u8>>> {
        let Some(linked) = &self.linked else { return row.linked_cell(column) };
        let failure = || self.failure.clone().expect("a key is missing only after a failure");
        row.linked_cell_with(column, |place| {
            linked.get(&(column, place)).cloned().ok_or_else(failure)
        })
    }
}
