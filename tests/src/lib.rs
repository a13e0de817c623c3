//! What the end-to-end tests share: a scratch folder that runs the binary, an S3 server on
//! loopback, and faults on demand.

pub mod cluster;
pub mod faults;
pub mod s3;
mod sandbox;

pub use sandbox::{Run, Sandbox, test_data};

/// The code in the manual compiles.
#[cfg(doctest)]
#[doc = include_str!("../../README.md")]
#[doc = include_str!("../../docs/consumers.md")]
#[doc = include_str!("../../docs/hot-keys.md")]
#[doc = include_str!("../../docs/reading.md")]
struct Manual;
