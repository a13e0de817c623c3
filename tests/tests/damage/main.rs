//! Whatever happens to a stored file, a reader call or a command gives the right answer or an
//! error that names the file.

mod commands;
mod fixture;
mod packed;
mod reader;
mod side_files;
