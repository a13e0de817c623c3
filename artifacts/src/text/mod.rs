//! Cells as text: parsing what a file or a command line spells, and printing JSON.
//!
//! [`parse`] accepts whatever [`write_json`] prints for a type that is not nested, so a key is
//! typed as it is printed. Neither rounds: a value that does not fit its type is refused.

pub mod calendar;
mod describe;
mod json;
mod names;
mod number;
mod parsing;

pub use describe::{describe_key, describe_value};
pub use json::{write_common_number, write_json, write_plain};
pub use names::{escaped, nearest, quoted};
pub use number::split_sign;
pub use parsing::{Cause, ParseError, parse, push, push_moment, push_nearest_half};
