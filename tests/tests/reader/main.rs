//! A local `Table`.

mod deserialize;
mod hot_keys;
mod other_forms;
mod table;
