//! From files, lake tables and Arrow streams to blocks of cells.
//!
//! **This crate is internal.** It changes with any release; programs use `keyship`.
//!
//! ```text
//! inputs ─ listing ─ formats::open ─ columns ─ splits ─ a format's reader ─ Block
//! ```
//!
//! A format is a `decoder::Decoder`, and `formats::open` is the one place that chooses it.
//!
//! The columns, the splits, the sample and every [`Origin`] depend on the input alone, so any
//! number of threads and hosts agree on them. What could be read in two ways is refused, with the
//! flag that decides it.

mod block;
mod columns;
mod decoder;
mod file;
mod file_bytes;
mod formats;
mod input;
mod listing;
mod options;
mod parallel;
mod partition;
mod sample;
mod spelling;
mod spool;
mod stream;
mod type_name;

pub use block::{Block, Origin};
pub use columns::{Changes, Wanted};
pub use file::SplitReader;
pub use formats::{check_text_splitting, panic_is_expected};
pub use input::Input;
pub use listing::{ListedFile, list_files};
pub use options::{Format, InputOptions};
pub use spelling::{DateOrder, DecimalMark};
pub use stream::{BatchStream, StreamLimits};
