//! The Redis protocol, versions 2 and 3.
//!
//! [`connection`] moves bytes, and [`session`] turns requests into replies: [`parse`] finds them,
//! [`commands`] says what each is, and neighbouring lookups gather in a [`batch`], which [`lookups`]
//! answers. [`client`], [`about`], [`cluster`] and [`scan`] have the other commands.

mod about;
mod batch;
mod client;
mod cluster;
mod commands;
mod connection;
mod glob;
mod lookups;
mod parse;
mod reply;
mod scan;
mod session;

pub(crate) use commands::counted_names;
pub(crate) use connection::serve;
pub use parse::check_parser;

/// Clients match this text.
pub(crate) const TOO_MANY_CLIENTS: &str = "-ERR max number of clients reached\r\n";
