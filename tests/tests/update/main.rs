//! Updates, and the patches between versions.

mod changes;
mod follow;
mod history;
mod layered;
mod model;
mod patches;
