//! The command line, as an operator uses it.

mod diff;
mod mistakes;
mod reading;
mod upkeep;
