//! What the end-to-end tests share: a scratch folder that runs the binary, an S3 server on
//! loopback, and faults on demand.

pub mod cluster;
pub mod faults;
pub mod s3;
mod sandbox;

pub use sandbox::{Run, Sandbox, test_data};
