//! Runs one job on every worker of every host, as timely dataflows.
//!
//! A job is straight-line code. Where workers must meet, each calls the same collective step
//! in the same order: [`Worker::exchange`] moves rows, and [`Worker::all_reduce`] agrees on a value.
//! Errors are data: the first one stops every worker at its next step.
//!
//! Timely carries the batches and tracks which rounds have arrived everywhere. It reads, sorts
//! and writes nothing.

mod exchange;
mod host;
mod shuffle;
mod worker;

pub(crate) use host::HostContext;
pub(crate) use shuffle::{Outbox, route, shuffle, shuffle_shards};
pub(crate) use worker::Worker;
