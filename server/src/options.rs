//! What a server is started with.

use std::net::SocketAddr;
use std::path::PathBuf;
use std::time::Duration;

use keyship_reader::ReplicaBuilder;

/// The whole server.
pub struct Options {
    /// One without a name, or any number with names that differ.
    pub tables: Vec<TableOptions>,
    /// Where Redis clients connect.
    pub redis: Option<SocketAddr>,
    /// Where HTTP clients connect.
    pub http: Option<SocketAddr>,
    /// How many threads answer.
    pub threads: usize,
    /// The password of `AUTH`, and the bearer token.
    pub token: Option<String>,
    /// The PEM files of the certificate chain and of its key.
    pub tls: Option<(PathBuf, PathBuf)>,
    /// What a `Host` header may say on loopback, beside loopback's own names.
    pub allowed_hosts: Vec<String>,
    /// What a client may cost.
    pub limits: Limits,
    /// Shows the operator a line. Warnings go to `tracing`.
    pub say: fn(&str),
}

/// One table.
pub struct TableOptions {
    /// The prefix of its Redis keys. A table without one is served alone.
    pub name: Option<String>,
    /// Where it is, without secrets, to be shown.
    pub location: String,
    /// How its versions arrive.
    pub origin: Origin,
    /// The mean time between looks for a new version.
    pub interval: Duration,
    /// What `GET` answers with.
    pub value: ValueChoice,
}

/// How a table's versions arrive.
pub enum Origin {
    /// They are read where they are.
    Folder(PathBuf, keyship_reader::Options),
    /// They are copied to a cache. A start that fails takes a new builder.
    Replica(Box<dyn Fn() -> ReplicaBuilder + Send>),
}

/// What `GET` answers with.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum ValueChoice {
    /// The only value column.
    Only,
    /// This column. A version without it is refused.
    Required(String),
    /// This column, or the only value column of a table that lacks it.
    Preferred(String),
    /// The row as JSON.
    Json,
}

/// What a client may cost.
#[derive(Clone, Copy, Debug)]
pub struct Limits {
    /// Open connections, for each of the two protocols.
    pub connections: usize,
    /// The size of a command, a `MULTI` block or an HTTP body.
    pub request_bytes: usize,
    /// The keys or fields of one of those.
    pub keys: usize,
    /// The size of a reply, and of all that wait for one client.
    pub unsent_bytes: usize,
    /// The large requests and replies of all clients together.
    pub buffered_bytes: usize,
    /// How long a client may stall in the middle of a request or a reply, or take to log in.
    pub client_timeout: Duration,
    /// How long open requests get after a signal.
    pub drain_timeout: Duration,
}
