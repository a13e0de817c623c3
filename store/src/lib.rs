//! Where keyship tables live: a directory, an object store or a web server, read alike.
//!
//! **This crate is internal.** It changes with any release; programs use `keyship-reader` or
//! `keyship`. It holds what those two share: credentials, retries, and the reading of a table's
//! log and files. No message that leaves it holds a secret.

mod connect;
mod errors;
mod files;
pub mod local;
mod location;
mod log;
mod runtime;
mod settings;
mod store;

pub use connect::open_url;
pub use errors::describe_error;
pub use files::{LocalShard, verify_local_file};
pub use location::{check_path, display_location, is_url};
pub use log::Published;
pub use runtime::{block_on, on_runtime, runtime};
pub use settings::Settings;
pub use store::Store;
