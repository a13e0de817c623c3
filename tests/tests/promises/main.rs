//! What a release promised to programs and scripts. Add to these; never change what is here.

mod command_line;
mod keyship_crate;
mod keyship_reports;
mod reader_crate;
mod reader_forms;
mod server;
