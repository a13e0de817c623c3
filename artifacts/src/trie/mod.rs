//! The indexes of a shard: tries over its hashes.

pub mod counted;
