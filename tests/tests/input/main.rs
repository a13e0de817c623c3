//! Files of every format, as people save them.

mod cases;
mod debezium;
mod dumps;
mod files;
mod halves;
mod json;
mod logical_types;
mod parquet;
mod streams;
mod text;
