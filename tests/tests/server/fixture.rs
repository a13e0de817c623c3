//! A running server, the tables that most tests serve, and the tools that some need.

use std::io::Write;
use std::path::PathBuf;
use std::process::Command;

use keyship_tests::cluster::{Port, Process, wait_until};
use keyship_tests::{Run, Sandbox};

use crate::wire::{Answer, Http, Redis};

pub(crate) const TOKEN: &str = "the-tests-own-token";

pub(crate) struct Server {
    pub(crate) process: Process,
    pub(crate) redis_port: Port,
    pub(crate) http_port: Port,
}

impl Server {
    /// `keyship serve ARGUMENTS` on two ports of its own, once it listens.
    pub(crate) fn listening(sandbox: &Sandbox, arguments: &str) -> Self {
        Self::of(&mut sandbox.command(&format!("serve {arguments}")))
    }

    pub(crate) fn of(command: &mut Command) -> Self {
        let (redis_port, http_port) = (Port::reserve(), Port::reserve());
        command.args(["--redis", &redis_port.address, "--http", &http_port.address]);
        let mut process = Process::start(command);
        wait_until("the server listens", || {
            process.status().is_some() || std::net::TcpStream::connect(&http_port.address).is_ok()
        });
        assert!(process.status().is_none(), "{:?}", process.wait());
        Self { process, redis_port, http_port }
    }

    /// The same, once every table is served.
    pub(crate) fn start(sandbox: &Sandbox, arguments: &str) -> Self {
        Self::listening(sandbox, arguments).ready()
    }

    pub(crate) fn ready(self) -> Self {
        wait_until("the server is ready", || self.get("/readyz").status == 200);
        self
    }

    pub(crate) fn redis(&self) -> Redis {
        Redis::connect(&self.redis_port.address)
    }

    pub(crate) fn http(&self) -> Http {
        Http::connect(&self.http_port.address)
    }

    pub(crate) fn get(&self, target: &str) -> Answer {
        self.http().request("GET", target, &[], "")
    }

    pub(crate) fn post(&self, target: &str, body: &str) -> Answer {
        self.http().request("POST", target, &[], body)
    }

    /// The sample that is spelled `keyship_SERIES`.
    #[track_caller]
    pub(crate) fn metric(&self, series: &str) -> f64 {
        let login = format!("Authorization: Bearer {TOKEN}");
        let (page, start) = (
            self.http().request("GET", "/metrics", &[&login], "").text(),
            format!("keyship_{series} "),
        );
        page.lines().find_map(|line| line.strip_prefix(&start)).expect(&page).parse().unwrap()
    }

    pub(crate) fn refusals(&self, reason: &str) -> f64 {
        self.metric(&format!("refusals_total{{reason=\"{reason}\"}}"))
    }

    pub(crate) fn wait_for_version(&self, table: &str, version: u64) {
        wait_until("the version is served", || {
            self.get(&format!("/v1/tables/{table}")).json()["version"] == version
        });
    }

    /// Ends it with SIGTERM.
    pub(crate) fn stop(mut self) -> Run {
        self.process.signal(libc::SIGTERM);
        self.process.wait()
    }
}

/// Publishes the JSON Lines `rows` as the next version of `table`.
pub(crate) fn build(sandbox: &Sandbox, table: &str, flags: &str, rows: impl AsRef<[u8]>) {
    sandbox.write("rows.jsonl", rows);
    sandbox.run(&format!("build rows.jsonl --to {table} --force --workers 1 {flags}")).ok();
}

/// Publishes the keys from 0 to `count`, each with the text that `value` gives in the column `v`.
pub(crate) fn build_numbered(
    sandbox: &Sandbox,
    table: &str,
    count: usize,
    value: impl Fn(usize) -> String,
) {
    let rows: String =
        (0..count).map(|id| format!("{{\"id\":{id},\"v\":\"{}\"}}\n", value(id))).collect();
    build(sandbox, table, "--key id --shards 2", rows);
}

/// The arguments that serve the tables of [`with_tables`].
pub(crate) const TABLES: &str = "names=names users=users tags=tags";

/// A table of one value column, one of several, and a list table.
pub(crate) fn with_tables() -> Sandbox {
    let sandbox = Sandbox::new();
    let names = r#"{"code":"FRA","city":"Frankfurt"}
        {"code":"a b/c:d","city":"line\r\nbreak"}
        {"code":"東京","city":"Tōkyō"}
        {"code":"empty","city":""}
        {"code":"null","city":null}"#;
    build(&sandbox, "names", "--key code", names);
    let users = r#"{"id":1,"name":"Ada","age":36,"score":1.5,"admin":true,"team":"red","langs":["en","fr"]}
        {"id":2,"name":"Grace","age":null,"score":-0.25,"admin":false,"team":"red","langs":null}
        {"id":-9007199254740993,"name":"Edsger","age":72,"score":null,"admin":null,"team":"blue","langs":[]}"#;
    build(&sandbox, "users", "--key id --also-by team", users);
    let tags = (0..5).map(|nth| format!("{{\"id\":7,\"tag\":\"t{nth}\"}}\n")).collect::<String>();
    build(&sandbox, "tags", "--key id --on-duplicate list", tags + r#"{"id":8,"tag":"only"}"#);
    sandbox
}

pub(crate) fn skip(what: &str) {
    // Written directly, since the test runner swallows `eprintln!` in a test that passes.
    writeln!(std::io::stderr(), "skipped: {what}").ok();
}

/// The path in `variable`, or `None`, with a note, if it is not set.
pub(crate) fn tool(variable: &str) -> Option<PathBuf> {
    let path = std::env::var_os(variable).filter(|path| !path.is_empty());
    path.is_none().then(|| skip(&format!("a test of the server needs {variable}")));
    path.map(PathBuf::from)
}
