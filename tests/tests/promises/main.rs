//! What a release promised to programs and scripts. Add to these; never change what is here.

mod command_line;
mod keyship_crate;
mod reader_crate;
