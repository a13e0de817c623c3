//! `Replica` and `Remote`: what a snapshot, a swap, a first sync and a remote lookup cost.

mod first_sync;
mod remote;
mod server;
mod serving;

use std::path::Path;
use std::time::Duration;

use anyhow::Result;
use keyship_reader::{Replica, ReplicaBuilder};

use self::server::Server;
use crate::bench::Bench;
use crate::process;
use crate::report::Report;

/// The server is ours and needs none, whatever the environment holds.
const NO_SETTINGS: [(&str, &str); 0] = [];

pub fn run(bench: &Bench, report: &mut Report) -> Result<()> {
    for workload in bench.workloads_or(&["urls"], report)? {
        // Two versions that share no file, so that a swap fetches a whole table.
        let (keyship, scratch) = (bench.keyship()?, bench.scratch("consumer")?);
        let table = scratch.join("table");
        for shards in ["7", "8"] {
            process::run(keyship.build(&workload.input()?, &table).args(["--shards", shards]))?;
        }
        let server = Server::start(&table)?;
        report.attempt("a first sync", |report| {
            first_sync::run(bench, report, &workload, &server, &table)
        });
        report.attempt("serving", |report| serving::run(bench, report, &workload, &server));
        report.attempt("Remote", |report| remote::run(bench, report, &workload, &server));
    }
    Ok(())
}

fn replica(server: &Server, folder: &Path) -> ReplicaBuilder {
    Replica::builder(server.url(), folder).settings(NO_SETTINGS).poll_interval(Duration::MAX)
}
