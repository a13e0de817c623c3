//! What the unit tests of several modules share.

use crate::manifest::{IndexCoding, Plan};
use crate::routing::Routing;
use crate::schema::{Column, DataType};

/// A plan of one shard, whose key is the first `key_columns` of columns with these types.
pub(crate) fn plan(types: &[DataType], key_columns: usize) -> Plan {
    let column =
        |(at, data_type): (usize, &DataType)| Column::new(format!("c{at}"), data_type.clone());
    Plan {
        columns: types.iter().enumerate().map(column).collect(),
        key: (0..key_columns).collect(),
        list: false,
        shard_count: 1,
        routing: Routing::default(),
        index: IndexCoding::Fast,
        keyless: None,
        codebook: None,
        compress_level: Default::default(),
    }
}
