//! Cells to Arrow: [`gather`] takes rows apart, and [`builder`] fills each column's buffers.

mod builder;
mod gather;

use std::fmt;

use arrow_array::RecordBatch;
use arrow_schema::SchemaRef;
use keyship_artifacts::Result;

pub(crate) use gather::Gatherer;

use crate::row::{ColumnRef, Schema};

pub(crate) fn positions(
    schema: &Schema,
    columns: impl IntoIterator<Item: ColumnRef>,
) -> Result<Vec<usize>> {
    columns.into_iter().map(|column| schema.resolve(&column)).collect()
}

/// How far a scan has come in one shard.
pub(crate) struct ShardCursor {
    pub(crate) shard: u32,
    /// In whatever unit the table reads by.
    pub(crate) passed: u64,
}

/// Reads the next batch of a shard, if it has one more.
type ReadBatch = dyn Fn(&mut ShardCursor) -> Result<Option<RecordBatch>> + Send + Sync;

/// Every row of a table as Arrow. It keeps its version open. An error is the last item.
#[must_use = "no row is read until it is iterated"]
pub struct Batches {
    schema: SchemaRef,
    /// The shards that are left, the next one last.
    cursors: Vec<ShardCursor>,
    read: Box<ReadBatch>,
}

impl Batches {
    pub(crate) fn new(
        schema: SchemaRef,
        shard_count: u32,
        read: impl Fn(&mut ShardCursor) -> Result<Option<RecordBatch>> + Send + Sync + 'static,
    ) -> Self {
        let cursors = (0..shard_count).rev().map(|shard| ShardCursor { shard, passed: 0 });
        Self { schema, cursors: cursors.collect(), read: Box::new(read) }
    }

    /// The schema of every batch.
    pub fn schema(&self) -> SchemaRef {
        self.schema.clone()
    }

    /// Leaves out the shards, counted from 0, that are not `wanted`.
    pub fn shards(mut self, mut wanted: impl FnMut(u32) -> bool) -> Self {
        self.cursors.retain(|cursor| wanted(cursor.shard));
        self
    }
}

impl Iterator for Batches {
    type Item = Result<RecordBatch>;

    fn next(&mut self) -> Option<Self::Item> {
        loop {
            match (self.read)(self.cursors.last_mut()?).transpose() {
                Some(batch) => return Some(batch.inspect_err(|_| self.cursors.clear())),
                None => self.cursors.pop(),
            };
        }
    }
}

impl fmt::Debug for Batches {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Batches").field("shards_left", &self.cursors.len()).finish_non_exhaustive()
    }
}
