//! Cells as text, with the spellings and type names that only input has.

mod spelling;
mod type_name;

pub(crate) use keyship_artifacts::text::*;
pub(crate) use spelling::Spelling;
pub use spelling::{DateOrder, DecimalMark};
pub(crate) use type_name::{parse_type, split_outside_brackets};
