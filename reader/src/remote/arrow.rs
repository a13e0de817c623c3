//! A [`Remote`]'s rows as Arrow.

use arrow_array::RecordBatch;
use keyship_artifacts::Result;
use keyship_store::block_on;

use super::Remote;
use crate::arrow::{Batches, Gatherer, ShardCursor, positions};
use crate::key::Key;
use crate::row::{ColumnRef, Row};

impl Remote {
    /// What [`Table::take`](crate::Table::take) gives, fetched as [`Remote::get_many`] does.
    /// Needs the feature `arrow`.
    ///
    /// # Errors
    ///
    /// As `Table::take`, and [`Retry`](crate::ErrorKind::Retry) if the store cannot be reached.
    pub fn take<K: IntoIterator<Item: Key>, C: IntoIterator<Item: ColumnRef>>(
        &self,
        keys: K,
        columns: C,
    ) -> impl Future<Output = Result<RecordBatch>> + Send + use<'_, K, C> {
        let table = &self.0.table;
        let (records, positions) = (table.records(keys), positions(&table.schema, columns));
        async move {
            let mut gatherer = Gatherer::for_keys(&table.schema, &positions?, records.len())?;
            let (mut rows, mut counts) = (Vec::new(), Vec::new());
            for found in self.look_up(records.clone()).await {
                let found = found?;
                counts.push(found.len());
                rows.extend(found);
            }
            let mut rows = self.with_links_for(&gatherer, rows).await?.into_iter();
            for (record, count) in records.into_iter().zip(counts) {
                gatherer.push_key(&record?.unwrap_or_default(), rows.by_ref().take(count))?;
            }
            gatherer.finish()
        }
    }

    /// What [`Table::scan_batches`](crate::Table::scan_batches) gives. Each batch is fetched when
    /// it is asked for, which blocks the calling thread. Needs the feature `arrow`.
    ///
    /// # Errors
    ///
    /// As `Table::scan_batches`.
    pub fn scan_batches(&self, columns: impl IntoIterator<Item: ColumnRef>) -> Result<Batches> {
        let (remote, schema) = (self.clone(), &self.0.table.schema);
        let positions = positions(schema, columns)?;
        let empty = Gatherer::for_scan(schema, &positions)?.finish()?;
        let read = move |cursor: &mut ShardCursor| block_on(remote.next_batch(&positions, cursor));
        Ok(Batches::new(empty.schema(), self.shard_count(), read))
    }

    async fn next_batch(
        &self,
        positions: &[usize],
        cursor: &mut ShardCursor,
    ) -> Result<Option<RecordBatch>> {
        let table = &self.0.table;
        let Some(rows) = table.scan_from(cursor.shard, &mut cursor.passed).await? else {
            return Ok(None);
        };
        let mut gatherer = Gatherer::for_scan(&table.schema, positions)?;
        for row in self.with_links_for(&gatherer, rows).await? {
            gatherer.push_row(row)?;
        }
        gatherer.finish().map(Some)
    }

    async fn with_links_for<'t>(
        &self,
        gatherer: &Gatherer<'_>,
        rows: Vec<Row<'t>>,
    ) -> Result<Vec<Row<'t>>> {
        if gatherer.needs_link_keys() { self.with_link_keys(rows).await } else { Ok(rows) }
    }
}
