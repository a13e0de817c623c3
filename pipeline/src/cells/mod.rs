//! Cells as text: parsing what a file or a command line spells, and printing JSON.
//!
//! [`parse`] accepts whatever [`write_json`] prints for a type that is not nested, so a key is
//! typed as it is printed. Neither rounds: a value that does not fit its type is refused.

mod calendar;
mod describe;
mod json;
mod names;
mod number;
mod parsing;
mod spelling;
mod type_name;

pub(crate) use describe::{describe_key, describe_value, key_value};
pub(crate) use json::{write_json, write_plain};
pub(crate) use names::{escaped, nearest, quoted};
pub(crate) use parsing::{ParseError, parse};
pub(crate) use spelling::Spelling;
pub use spelling::{DateOrder, DecimalMark};
pub(crate) use type_name::{parse_type, split_outside_brackets};
