//! `Replica`, `Remote` and `keyship sync`, against an S3 server.

mod changed_files;
mod faults;
mod fixture;
mod history;
mod patches;
mod remote;
mod replica;
mod starting;
mod sync;
mod tag_lines;
