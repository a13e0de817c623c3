//! `keyship._native`: the part of the Python package that must be quick, or must call Rust.
//!
//! It converts and calls, on the public APIs of `keyship` and `keyship-reader`. Checking arguments
//! and the rarer kinds of keys and values are in Python, in `../keyship/`.
//!
//! The one hidden item that it uses is the entry to the command, as the binary does. That takes a
//! process over, with its signals, its panic hook and its exit, so it is no call for a library.

#![cfg(feature = "extension")]

mod arrow_keys;
mod callback;
mod capsule;
mod errors;
mod job;
mod keys;
mod log;
mod matrix;
mod replica;
mod shape;
mod snapshot;
mod source;
mod stream;
mod table;
mod upkeep;
mod values;
mod wait;

use std::ffi::OsString;

use pyo3::prelude::*;

/// Runs the `keyship` command, and returns its exit status.
#[pyfunction]
fn run_command(py: Python<'_>, arguments: Vec<OsString>) -> u8 {
    py.detach(|| keyship::internal::run_command(arguments))
}

/// Reads a time as the command does, such as "90m". None if it is no time.
#[pyfunction]
fn parse_seconds(text: &str) -> Option<f64> {
    humantime::parse_duration(text).map(|time| time.as_secs_f64()).ok()
}

// The GIL is relied on: a lock that is taken only under it cannot be held at a fork.
#[pymodule(gil_used = true)]
mod _native {
    use pyo3::prelude::*;

    #[pymodule_export]
    use crate::{
        job::{Job, flags},
        parse_seconds,
        replica::Replica,
        run_command,
        stream::ArrowStream,
        table::Column,
        table::{Remote, Table, open_local, open_remote},
        upkeep::{Differences, Location},
    };

    #[pymodule_init]
    fn init(module: &Bound<'_, PyModule>) -> PyResult<()> {
        let py = module.py();
        module.add("__version__", env!("CARGO_PKG_VERSION"))?;
        let mapping = py.import("collections.abc")?.getattr("Mapping")?;
        mapping.call_method1("register", (py.get_type::<Table>(),))?;
        mapping.call_method1("register", (py.get_type::<Column>(),))?;
        crate::callback::end_at_exit(py)
    }
}
