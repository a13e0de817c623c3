//! Lake tables: Delta by its log and its change feed, and the others never by accident.

mod accidents;
mod delta;
mod feed;
mod fixture;
mod model;
