//! Updates, and the patches between versions.

mod changes;
mod follow;
mod history;
mod model;
mod patches;
