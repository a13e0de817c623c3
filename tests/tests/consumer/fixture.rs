//! A table on an S3 server, whose rows tell which edition of the input they came from.

use std::fmt::Write;
use std::time::{Duration, Instant};

use keyship_artifacts::log::LogEntry;
use keyship_artifacts::{Version, paths};
use keyship_reader::{Remote, RemoteOptions, Replica, ReplicaBuilder, Table};
use keyship_store::block_on;
use keyship_tests::Sandbox;
use keyship_tests::s3::{Request, S3Server};

pub(crate) const ROWS: u64 = 2000;
pub(crate) const URL: &str = "s3://bucket/t";

/// The table `t` in a bucket, and a folder to run commands in.
pub(crate) struct Origin {
    pub(crate) server: S3Server,
    pub(crate) sandbox: Sandbox,
}

pub(crate) fn value(id: u64, edition: u64) -> String {
    format!(
        "{edition}:{:032x}",
        keyship_artifacts::Digest::of(format!("{id}/{edition}").as_bytes()).0
    )
}

impl Origin {
    pub(crate) fn new() -> Self {
        let server = S3Server::start();
        Self { sandbox: Sandbox::new().with_env(server.env()), server }
    }

    /// With edition 1 as its first version.
    pub(crate) fn with_table() -> Self {
        let origin = Self::new();
        origin.publish(1);
        origin
    }

    /// Publishes a version in which every row is of `edition`.
    pub(crate) fn publish(&self, edition: u64) {
        self.publish_rows(ROWS, "--shards 4 --no-patches", |_| edition);
    }

    pub(crate) fn publish_rows(&self, rows: u64, flags: &str, edition: impl Fn(u64) -> u64) {
        let mut csv = String::from("id,value\n");
        (0..rows).for_each(|id| writeln!(csv, "{id},{}", value(id, edition(id))).unwrap());
        self.sandbox.write("rows.csv", csv);
        self.sandbox
            .run(&format!("build rows.csv --key id --type id=int64 --to {URL} {flags}"))
            .ok();
    }

    pub(crate) fn entry(&self, version: u64) -> LogEntry {
        let bytes = std::fs::read(self.file(&paths::log_entry(Version(version)))).unwrap();
        LogEntry::decode(&bytes, Version(version), &"entry").unwrap()
    }

    /// Writes a log entry straight into the bucket, whole or not at all.
    pub(crate) fn put_entry(&self, entry: &LogEntry) {
        self.server.put("draft", entry.encode());
        std::fs::rename(self.server.file("draft"), self.file(&paths::log_entry(entry.version)))
            .unwrap();
    }

    /// Where the server keeps a file of the table.
    pub(crate) fn file(&self, path: &str) -> std::path::PathBuf {
        self.server.file(&format!("t/{path}"))
    }

    /// The path in the table of one file of a version's shard.
    pub(crate) fn shard_file(&self, version: u64, shard: usize, name: &str) -> String {
        let published = block_on(self.server.store("t").published(Some(Version(version)))).unwrap();
        format!("{}/{name}", paths::shard(published.manifest.shards[shard].id()))
    }

    /// A replica in the folder `cache` that moves only when it is told to.
    pub(crate) fn replica(&self) -> ReplicaBuilder {
        let builder = Replica::builder(URL, self.sandbox.path("cache"));
        builder.settings(self.server.env()).poll_interval(Duration::MAX)
    }

    pub(crate) fn remote(&self) -> RemoteOptions {
        Remote::options().settings(self.server.env())
    }

    /// The GETs of paths that contain `part`, since the last look at the requests.
    pub(crate) fn gets(&self, part: &str) -> Vec<Request> {
        let mut requests = self.server.take_requests();
        requests.retain(|request| request.method == "GET" && request.path.contains(part));
        // Like the listing, the hint is part of a poll and not of a download.
        requests.retain(|request| !request.path.ends_with("/latest"));
        requests
    }

    /// How many versions the folder `cache` has the rows of.
    pub(crate) fn cached_versions(&self) -> usize {
        std::fs::read_dir(self.sandbox.path("cache/shards")).unwrap().count().div_ceil(4)
    }
}

pub(crate) fn bytes_of(requests: &[Request]) -> u64 {
    requests.iter().map(|request| request.bytes_out).sum()
}

/// Asserts that the first [`ROWS`] rows of `table` are all of `edition`.
#[track_caller]
pub(crate) fn assert_edition(table: &Table, edition: u64) {
    for id in 0..ROWS {
        assert_eq!(
            table.get(id).unwrap().unwrap().get::<&str>("value").unwrap(),
            value(id, edition)
        );
    }
}

/// Waits for something that another thread or process brings about.
#[track_caller]
pub(crate) fn eventually(mut holds: impl FnMut() -> bool) {
    let start = Instant::now();
    while !holds() {
        assert!(start.elapsed() < Duration::from_secs(60), "it never came about");
        std::thread::sleep(Duration::from_millis(5));
    }
}
