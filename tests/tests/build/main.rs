//! A build: its rows, options and limits.

mod combinations;
mod compress_max;
mod limits;
mod memory;
mod rows;
mod size_options;
