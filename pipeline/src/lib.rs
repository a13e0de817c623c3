//! Builds and publishes keyship tables.

mod cells;
#[doc(hidden)]
pub mod cli;
mod input;
pub mod publish;

pub use keyship_artifacts::{Error, ErrorKind, Result};
