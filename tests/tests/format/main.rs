//! The stored format is frozen, and its page is complete.

mod golden;
mod page;
mod page_reader;
mod recipes;
