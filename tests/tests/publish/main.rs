//! Commits and gc. Nothing here starts a process, which would inherit the file locks for a moment.

mod commit;
mod fixture;
mod gc;
mod interleavings;
