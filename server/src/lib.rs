//! What `keyship serve` runs: tables behind the Redis protocol and HTTP. `docs/server.md` is its
//! manual.
//!
//! The commands and routes are promised; these Rust items are not. The crate knows only the
//! public API of `keyship-reader`.
//!
//! ```text
//! server    accepts connections, and hands each to a thread
//! resp      a Redis connection: parse all that a read brought, look it up as one batch, write once
//! http      an HTTP connection: rows, descriptions, metrics and the status page
//! tables    follows each table on a thread of its own, and swaps its versions in
//! ```

#![doc(hidden)]

mod budget;
mod drain;
mod http;
mod metrics;
mod options;
mod resp;
mod server;
mod state;
mod stream;
mod system;
mod tables;
mod tls;
mod token;

pub use options::{Limits, Options, Origin, TableOptions, ValueChoice};
pub use resp::check_parser;
pub use server::serve;
