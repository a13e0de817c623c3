//! The command line, as an operator uses it.

mod diff;
mod export;
mod gates;
mod mistakes;
mod reading;
mod repairs;
mod reports;
mod small_disks;
mod upkeep;
