//! `Replica`, `Remote` and `keyship sync`, against an S3 server.

mod faults;
mod fixture;
mod patches;
mod remote;
mod replica;
mod sync;
