//! Where keyship tables live: a directory, an object store or a web server, read alike.
//!
//! **This crate is internal.** It changes with any release; programs use `keyship-reader` or
//! `keyship`. It holds what those two share. [`folder`] and [`local`] work on local files and need no
//! runtime. The feature `network` adds credentials, retries, and the reading of a table's log and
//! files from anywhere. No message that leaves it holds a secret.

#[cfg(feature = "network")]
mod connect;
#[cfg(feature = "network")]
mod download;
#[cfg(feature = "network")]
mod errors;
#[cfg(feature = "network")]
mod files;
pub mod folder;
pub mod fork;
pub mod history;
pub mod local;
#[cfg(feature = "network")]
mod location;
#[cfg(feature = "network")]
mod log;
mod newest;
#[cfg(feature = "network")]
mod runtime;
#[cfg(feature = "network")]
mod scratch;
#[cfg(feature = "network")]
mod settings;
#[cfg(feature = "network")]
mod store;

#[cfg(feature = "network")]
pub use connect::open_url;
#[cfg(feature = "network")]
pub use download::{Download, Downloader, LocalShard};
#[cfg(feature = "network")]
pub use errors::describe_error;
pub use local::verify_local_file;
#[cfg(feature = "network")]
pub use location::{check_path, display_location, is_url};
#[cfg(feature = "network")]
pub use log::Published;
#[cfg(feature = "network")]
pub use runtime::{block_on, on_runtime, runtime};
#[cfg(feature = "network")]
pub use scratch::ScratchFolder;
#[cfg(feature = "network")]
pub use settings::Settings;
#[cfg(feature = "network")]
pub use store::Store;
