//! Updates, and the patches between versions.

mod changes;
mod follow;
mod model;
mod patches;
