//! `update --layered` and `compact`.

mod costs;
mod last_release;
mod model;
mod readers;
mod rules;

use std::fmt::Write;

use keyship_tests::Sandbox;
use serde_json::Value;

/// `count` rows of an `id` and a `v` of `bytes` that does not compress, as CSV.
fn numbered_rows(count: u64, bytes: usize) -> String {
    let (mut csv, mut rng) = (String::from("id,v\n"), fastrand::Rng::with_seed(count));
    let pool: String = (0..bytes + 50_000).map(|_| rng.alphanumeric()).collect();
    (0..count)
        .for_each(|id| writeln!(csv, "{id},{}", &pool[rng.usize(..50_000)..][..bytes]).unwrap());
    csv
}

/// Applies `rows` of `op,id,v` to `table` with `--layered`, and returns the report.
fn layer(sandbox: &Sandbox, table: &str, rows: &str) -> Value {
    sandbox.write("changes.csv", format!("op,id,v\n{rows}\n"));
    sandbox.run(&format!("update {table} changes.csv --op-column op --layered --json")).ok().json()
}

/// The `v` of each of `keys`, or null.
fn values(sandbox: &Sandbox, table: &str, keys: &str) -> Value {
    let rows = sandbox.run(&format!("get {table} {keys}")).json_lines();
    rows.iter().map(|row| row["v"].clone()).collect()
}
