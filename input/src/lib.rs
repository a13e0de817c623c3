//! From files, lake tables and Arrow streams to blocks of cells.
//!
//! **This crate is internal.** It changes with any release; programs use `keyship`.
//!
//! ```text
//! files ─ listing ─ selection ─ formats::open ┐
//! a Delta table ─ lake ───────────────────────┼─ columns ─ splits ─ a Decoder's reader ─ Block
//! Arrow batches ─ stream ─────────────────────┘
//! ```
//!
//! A format is a `decoder::Decoder`, and `formats::open` is the one place that chooses it.
//!
//! The columns, the splits, the sample and every [`Origin`] depend on the input alone, so any
//! number of threads and hosts agree on them, and hosts divide the work of finding them. What could
//! be read in two ways is refused, with the flag that decides it.

mod bands;
mod block;
mod columns;
mod decoder;
mod division;
mod file;
mod file_bytes;
mod formats;
mod input;
mod lake;
mod listing;
mod opening;
mod options;
mod parallel;
mod partition;
mod reading_memory;
mod sample;
mod selection;
mod spelling;
mod spool;
mod stream;
mod type_name;
mod unavailable;

pub use block::{Block, Origin};
pub use columns::{Changes, Wanted};
pub use decoder::ReaderRoom;
pub use division::{Division, Hosts};
pub use file::SplitReader;
pub use formats::{check_input_file, check_text_splitting, panic_is_expected};
pub use input::Input;
pub use lake::{CHANGE_TYPE, COMMIT_VERSION, DeltaWatch};
pub use listing::{DeltaVersion, ListedFile};
pub use options::{DebeziumColumns, Escape, Format, InputOptions};
pub use reading_memory::ReadingMemory;
pub use selection::list_files;
pub use spelling::{DateOrder, DecimalMark};
pub use stream::{BatchStream, StreamLimits};
pub use unavailable::refuse_unavailable;
