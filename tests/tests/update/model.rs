//! Any sequence of updates ends as a full build of the final rows does, to the byte, and a replica
//! that followed by patches ends the same.

use std::collections::BTreeMap;
use std::fs;

use fastrand::Rng;
use keyship_tests::Sandbox;
use keyship_tests::cluster::Hosts;
use serde_json::{Value, json};

const KEYS: u64 = 1500;
const BUILD: &str = "--key id --type n=int64 --shards 3";

/// A number, which may be null, and a word.
type Row = (Option<i64>, String);

/// What a table should hold.
#[derive(Default)]
struct Model {
    rows: BTreeMap<u64, Vec<Row>>,
    list: bool,
}

struct Change {
    key: u64,
    sequence: u64,
    row: Option<Row>,
}

fn cells(row: &Row) -> String {
    format!("{},{}", row.0.map(|n| n.to_string()).unwrap_or_default(), row.1)
}

/// The first rows all have one size. `wildness` brings nulls, wide numbers and longer words.
fn row(rng: &mut Rng, wildness: u32) -> Row {
    match rng.u32(..100) {
        roll if roll >= wildness => (Some(rng.i64(10..20)), format!("word{}", rng.u8(..4))),
        roll if roll % 3 == 0 => (None, String::new()),
        _ => (Some(rng.i64(..) >> rng.u32(..64)), "long".repeat(rng.usize(..9))),
    }
}

impl Model {
    fn csv(&self) -> String {
        let rows = self.rows.iter().flat_map(|(key, rows)| rows.iter().map(move |row| (key, row)));
        rows.fold("id,n,word\n".into(), |all, (key, row)| {
            all + &format!("k{key:04},{}\n", cells(row))
        })
    }

    /// As `scan` prints them, by key.
    fn printed(&self) -> Vec<Value> {
        let rows = self.rows.iter().flat_map(|(key, rows)| rows.iter().map(move |row| (key, row)));
        rows.map(|(key, row)| json!({"id": format!("k{key:04}"), "n": row.0, "word": row.1}))
            .collect()
    }

    fn apply(&mut self, changes: &[Change]) {
        let mut in_time: Vec<(usize, &Change)> = changes.iter().enumerate().collect();
        in_time.sort_by_key(|(_, change)| change.sequence);
        let mut outcomes: BTreeMap<u64, Vec<(usize, Row)>> = BTreeMap::new();
        for (nth, change) in in_time {
            let rows = outcomes.entry(change.key).or_default();
            if !self.list || change.row.is_none() {
                rows.clear();
            }
            rows.extend(change.row.clone().map(|row| (nth, row)));
        }
        for (key, mut rows) in outcomes {
            rows.sort();
            self.rows.insert(key, rows.into_iter().map(|(_, row)| row).collect());
        }
    }
}

/// Makes changes, many to a few keys, and writes them as a CSV and a JSON file in `folder`.
fn write_changes(
    sandbox: &Sandbox,
    rng: &mut Rng,
    folder: &str,
    round: u64,
    sequenced: bool,
) -> Vec<Change> {
    let (count, wildness) = [(6, 0), (8, 60), (1500, 10), (40, 0)][round as usize];
    let change = |_| Change {
        key: if rng.bool() { rng.u64(..count / 4) } else { rng.u64(..KEYS + KEYS / 8) },
        sequence: round * 1000 + if sequenced { rng.u64(..200) } else { 0 },
        row: (rng.u8(..4) > 0).then(|| row(rng, wildness)),
    };
    let changes: Vec<Change> = (0..count).map(change).collect();
    let (mut csv, mut lines) = ("op,seq,id,n,word\n".to_owned(), String::new());
    for (nth, Change { key, sequence, row }) in changes.iter().enumerate() {
        let (id, op) = (format!("k{key:04}"), if row.is_some() { "U" } else { "delete" });
        match row {
            _ if nth < changes.len() / 2 => {
                csv +=
                    &format!("{op},{sequence},{id},{}\n", row.as_ref().map_or(",".into(), cells));
            }
            Some((n, word)) => {
                lines += &format!(
                    "{}\n",
                    json!({"id": id, "op": op, "seq": sequence, "n": n, "word": word})
                );
            }
            None => lines += &format!("{}\n", json!({"id": id, "op": op, "seq": sequence})),
        }
    }
    sandbox.write(&format!("{folder}/1.csv"), csv);
    sandbox.write(&format!("{folder}/2.jsonl"), lines);
    changes
}

fn shard_files(sandbox: &Sandbox, table: &str, info: &Value) -> Vec<Vec<u8>> {
    let ids = info["shards"].as_array().unwrap().iter().map(|shard| shard["id"].as_str().unwrap());
    let files = ids.flat_map(|id| sandbox.files(&format!("{table}/shards/{id}")));
    files.map(|file| fs::read(file).unwrap()).collect()
}

fn copy_table(sandbox: &Sandbox, from: &str, to: &str) {
    for file in sandbox.files(from) {
        let copy = sandbox.path(to).join(file.strip_prefix(sandbox.path(from)).unwrap());
        fs::create_dir_all(copy.parent().unwrap()).unwrap();
        fs::copy(file, copy).unwrap();
    }
}

/// `update` runs one command line, on however many hosts, and returns its report.
fn check(seed: u64, layout: &str, sequenced: bool, update: impl Fn(&Sandbox, &str) -> Value) {
    let (sandbox, mut rng) = (Sandbox::new(), Rng::with_seed(seed));
    let mut model = Model { list: layout.contains("list"), ..Model::default() };
    // At the highest level, a build keeps only a codebook that has seen rows like those to come.
    let wildness = if layout.contains("max") { 30 } else { 0 };
    for key in 0..KEYS {
        let count = if model.list { 1 + key % 3 } else { 1 };
        model.rows.insert(key, (0..count).map(|_| row(&mut rng, wildness)).collect());
    }
    sandbox.write("all.csv", model.csv());
    sandbox.run(&format!("build all.csv {BUILD} {layout} --to t")).ok();
    // A build over the same first version inherits the same routing and codebook.
    copy_table(&sandbox, "t", "first");
    sandbox.run("sync t replica").ok();
    let flags = if sequenced { "--sequence seq" } else { "--ignore-extra-columns" };
    for round in 0..4 {
        let folder = format!("changes-{round}");
        model.apply(&write_changes(&sandbox, &mut rng, &folder, round, sequenced));
        let updated = update(&sandbox, &format!("update t {folder} --op-column op {flags} --json"));

        let mut scanned = sandbox.run("scan t").ok().json_lines();
        scanned.sort_by(|a, b| a["id"].as_str().cmp(&b["id"].as_str()));
        assert!(scanned == model.printed(), "the rows differ in round {round}");

        sandbox.write("all.csv", model.csv());
        let mut fresh = format!("built-{round}");
        copy_table(&sandbox, "first", &fresh);
        let mut built =
            sandbox.run(&format!("build all.csv {BUILD} {layout} --to {fresh} --json")).ok().json();
        if wildness > 0 && round >= 2 {
            // So many rows have changed that the build learns a new codebook.
            assert!(built["bytes"]["total"].as_u64() < updated["bytes"]["total"].as_u64());
            (fresh, built) = ("t".into(), updated.clone());
        }
        assert_eq!(updated["shards"], built["shards"], "round {round}");
        assert_eq!(updated["digest"], built["digest"], "round {round}");

        let synced = sandbox.run("sync t replica --json").ok().json();
        assert!(shard_files(&sandbox, "replica", &built) == shard_files(&sandbox, &fresh, &built));
        if round != 2 && !layout.contains("--also-by") {
            let (fetched, whole) = (&synced["bytes_downloaded"], &built["bytes"]["total"]);
            assert!(
                fetched.as_u64().unwrap() * 3 < whole.as_u64().unwrap(),
                "{fetched} of {whole}"
            );
        }
    }
    sandbox.run("verify t").ok();
}

/// So little memory that the larger batches take many epochs.
fn in_many_epochs(sandbox: &Sandbox, line: &str) -> Value {
    sandbox.run(&format!("{line} --memory 1MiB --workers 2")).ok().json()
}

#[test]
fn updates_in_the_order_of_the_input_equal_a_full_build() {
    check(1, "", false, in_many_epochs);
}

#[test]
fn updates_by_sequence_equal_a_full_build_with_its_second_index() {
    check(2, "--index compact --also-by word", true, in_many_epochs);
}

#[test]
fn updates_of_a_compressed_table_equal_a_full_build() {
    check(3, "--compress", true, |sandbox, line| sandbox.run(line).ok().json());
}

#[test]
fn updates_of_a_table_at_the_highest_level_equal_a_full_build() {
    check(7, "--compress-level max", true, |sandbox, line| {
        let updated = sandbox.run(line).ok().json();
        assert_eq!(updated["compress_level"], "max");
        updated
    });
}

#[test]
fn updates_of_a_list_equal_a_full_build() {
    check(4, "--on-duplicate list", true, in_many_epochs);
    check(5, "--on-duplicate list --compress --index sparse", false, in_many_epochs);
}

#[test]
fn updates_on_two_hosts_equal_a_full_build() {
    check(6, "", true, |sandbox, line| {
        let runs = Hosts::new(sandbox, 2).run(&format!("{line} --workers 1"));
        assert_eq!(runs[0].ok().json()["digest"], runs[1].ok().json()["digest"]);
        runs[0].json()
    });
}
