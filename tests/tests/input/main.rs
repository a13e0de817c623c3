//! Files of every format, as people save them.

mod files;
mod json;
mod parquet;
mod streams;
mod text;
