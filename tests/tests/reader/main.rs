//! A local `Table`.

mod deserialize;
mod hot_keys;
mod table;
