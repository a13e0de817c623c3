//! Builds and publishes keyship tables.

mod cells;
#[doc(hidden)]
pub mod cli;
mod input;
pub mod publish;

#[doc(hidden)]
pub use input::check_text_splitting;
pub use input::{DateOrder, DecimalMark, Format, InputOptions};
pub use keyship_artifacts::{Error, ErrorKind, Result};
