//! The reader's own `hot/omh`, compiled over loom's model of atomics.
//!
//! Run it with `cargo test --manifest-path reader/loom/Cargo.toml`.
#![cfg(test)]

mod hot;
