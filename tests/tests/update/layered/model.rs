//! Random builds, updates, folds, rollbacks, collections, kills and syncs, after each of which every
//! reader equals a plain map.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use fastrand::Rng;
use keyship_reader::{Remote, Replica, Table};
use keyship_store::{Store, block_on};
use keyship_tests::Sandbox;
use keyship_tests::cluster::{Hosts, Process, wait_until};
use keyship_tests::s3::S3Server;
use serde_json::{Value, json};

use super::readers::{KEYS, Rows, WORDS, by_key, check_remote, check_subset, check_table};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Step {
    Layered,
    /// A layered update that is killed at some moment.
    Killed,
    /// A layered follower that takes some files, and is then killed.
    Followed,
    Plain,
    Compact,
    Build,
    Rollback,
    Gc,
}

#[derive(Clone, Copy, PartialEq)]
enum Place {
    Folder,
    Bucket,
    TwoHosts,
}

struct World {
    sandbox: Sandbox,
    rng: Rng,
    table: String,
    store: Store,
    layout: &'static str,
    place: Place,
    /// The rows of each version that was not collected.
    versions: BTreeMap<u64, Rows>,
    /// Those of the last version without an overlay, which some changes go back to.
    in_base: Rows,
    files: u64,
}

fn csv_line(row: &Value) -> String {
    let (text, n) = (|column: &str| row[column].as_str().unwrap(), row["n"].as_i64());
    let n = n.map(|n| n.to_string()).unwrap_or_default();
    format!("{},{n},{},{}\n", text("id"), text("word"), text("tag"))
}

impl World {
    fn rows(&self) -> Rows {
        self.versions.last_key_value().map(|(_, rows)| rows.clone()).unwrap_or_default()
    }

    fn newest(&self) -> u64 {
        block_on(self.store.latest()).unwrap().unwrap().0
    }

    fn random_rows(&mut self, key: &str) -> Vec<Value> {
        let count = if self.layout.contains("list") { self.rng.usize(1..4) } else { 1 };
        let rng = &mut self.rng;
        let row = |_| {
            let n = (rng.u8(..9) > 0).then(|| rng.i64(..) >> rng.u32(..64));
            let (word, tag) = (format!("word{}", rng.u8(..WORDS)), format!("tag{}", rng.u8(..3)));
            json!({"id": key, "n": n, "word": word, "tag": tag})
        };
        (0..count).map(row).collect()
    }

    /// A file of changes, many to a few keys, and the rows after it.
    fn changes(&mut self) -> (String, Rows) {
        let (mut csv, mut rows) = (String::from("op,id,n,word,tag\n"), self.rows());
        for _ in 0..[1, 8, 60][self.rng.usize(..3)] {
            let keys = if self.rng.bool() { 12 } else { KEYS };
            let key = format!("k{}", self.rng.u64(..keys));
            let new = match self.rng.u8(..8) {
                0 | 1 => Vec::new(),
                2 | 3 => self.in_base.get(&key).cloned().unwrap_or_default(),
                4 => rows.get(&key).cloned().unwrap_or_default(),
                _ => self.random_rows(&key),
            };
            csv += &format!("d,{key},,,\n");
            csv.extend(new.iter().map(|row| format!("u,{}", csv_line(row))));
            rows.remove(&key);
            rows.extend(by_key(new));
        }
        (csv, rows)
    }

    fn job(&self, line: &str) -> Value {
        match self.place {
            Place::TwoHosts => {
                let runs = Hosts::new(&self.sandbox, 2).run(&format!("{line} --workers 1 --json"));
                runs[1].ok();
                runs[0].ok().json()
            }
            _ => self.sandbox.run(&format!("{line} --memory 1MiB --workers 2 --json")).ok().json(),
        }
    }

    fn build(&mut self, rows: &Rows) -> Value {
        let lines: String = rows.values().flatten().map(csv_line).collect();
        self.sandbox.write("all.csv", format!("id,n,word,tag\n{lines}"));
        let (table, layout) = (&self.table, self.layout);
        self.job(&format!("build all.csv --key id --type n=int64 {layout} --to {table}"))
    }

    /// Takes one step, and notes the rows of the versions that it publishes.
    fn take(&mut self, step: Step) {
        let (table, before) = (self.table.clone(), self.rows());
        let (csv, changed) = self.changes();
        self.sandbox.write("changes.csv", csv);
        let update = format!("update {table} changes.csv --op-column op");
        let rows = match step {
            Step::Layered => {
                let report = self.job(&format!("{update} --layered"));
                assert!(report["published"] == (changed != before) || report["overlay"].is_null());
                changed
            }
            Step::Killed => {
                let (version, line) = (self.newest(), format!("{update} --layered"));
                let mut job = Process::start(&mut self.sandbox.command(&line));
                std::thread::sleep(Duration::from_millis(self.rng.u64(..60)));
                job.signal(libc::SIGKILL);
                drop(job.wait());
                if self.newest() == version { before } else { changed }
            }
            Step::Followed => return self.follow(),
            Step::Plain | Step::Compact => {
                let (line, rows) = match step {
                    Step::Plain => (update, changed),
                    _ => (format!("compact {table}"), before),
                };
                let folded = self.job(&line);
                assert_eq!(folded["overlay"], Value::Null);
                assert!(folded["format"] == 1 || self.layout.contains("max"));
                assert_eq!(self.build(&rows)["digest"], folded["digest"]);
                rows
            }
            Step::Build => {
                let keys: Vec<_> = (0..KEYS).filter(|_| self.rng.u8(..5) > 0).collect();
                let rows = by_key(keys.iter().flat_map(|key| self.random_rows(&format!("k{key}"))));
                self.build(&rows);
                rows
            }
            Step::Rollback => {
                let (version, rows) = self.rng.choice(&self.versions).unwrap();
                self.sandbox.run(&format!("rollback {table} {version}")).ok();
                rows.clone()
            }
            Step::Gc => {
                self.sandbox.run(&format!("gc {table} --keep 2 --grace 0s")).ok();
                let newest = self.newest();
                self.versions.retain(|&version, _| version + 2 > newest);
                before
            }
        };
        self.versions.insert(self.newest(), rows);
    }

    fn follow(&mut self) {
        std::fs::create_dir_all(self.sandbox.path("in")).unwrap();
        let flags = "--op-column op --layered --follow --interval 10ms --workers 2";
        let line = format!("update {} in {flags}", self.table);
        let mut followers = match self.place {
            Place::TwoHosts => Hosts::new(&self.sandbox, 2).start_all(&line),
            _ => vec![Process::start(&mut self.sandbox.command(&line))],
        };
        for _ in 0..4 {
            let ((csv, rows), version) = (self.changes(), self.newest() + 1);
            self.files += 1;
            let name = self.sandbox.path(&format!("in/{:05}.csv", self.files));
            std::fs::rename(self.sandbox.write("draft", csv), name).unwrap();
            wait_until("the follower's version", || self.newest() == version);
            self.versions.insert(version, rows);
        }
        followers.iter_mut().for_each(|follower| follower.signal(libc::SIGKILL));
    }

    /// Compares the newest version with some other, by the command.
    fn check_diff(&mut self) {
        let (from, old) = self.rng.choice(&self.versions).unwrap();
        let (new, line) = (self.rows(), format!("diff {} {from} {}", self.table, self.newest()));
        let side = |rows: &Rows, key| match rows.get(key) {
            Some(rows) if self.layout.contains("list") => json!(rows),
            rows => json!(rows.map(|rows| &rows[0])),
        };
        let keys: BTreeSet<_> = old.keys().chain(new.keys()).collect();
        let differing = keys.into_iter().filter(|key| old.get(*key) != new.get(*key));
        let expected =
            differing.map(|key| json!({"before": side(old, key), "after": side(&new, key)}));
        let (mut expected, run) = (Vec::from_iter(expected), self.sandbox.run(&line));
        let mut found = run.exits(i32::from(!expected.is_empty())).json_lines();
        expected.sort_by_key(Value::to_string);
        found.sort_by_key(Value::to_string);
        assert_eq!(found, expected);
    }
}

fn check(seed: u64, layout: &'static str, place: Place, rounds: usize) {
    use Step::{Build, Compact, Followed, Gc, Killed, Layered, Plain, Rollback};
    let server = (place == Place::Bucket).then(S3Server::start);
    let settings = server.as_ref().map(S3Server::env).unwrap_or_default();
    let sandbox = Sandbox::new().with_env(settings.clone());
    let table = server.as_ref().map_or(sandbox.path("t").display().to_string(), |it| it.url("t"));
    sandbox.write("tags.csv", "tag\ntag0\ntag1\ntag2\n");
    sandbox.run("build tags.csv --key tag --to tags").ok();
    let store = Store::open_with(&table, &settings).unwrap();
    let (rng, versions, in_base) = (Rng::with_seed(seed), BTreeMap::new(), Rows::new());
    let mut world =
        World { sandbox, rng, table, store, layout, place, versions, in_base, files: 0 };
    world.take(Build);

    let replica = |folder: &str| {
        let builder = Replica::builder(&world.table, world.sandbox.path(folder));
        builder.settings(settings.clone()).poll_interval(Duration::MAX)
    };
    let whole = replica("whole").hot_keys(1 << 20).start().unwrap();
    let part = replica("part").shards(|shard| shard % 2 == 1).start().unwrap();
    let remote = Remote::options().settings(settings.clone()).hot_keys(1 << 20);
    let mut remote = block_on(remote.open(&world.table)).unwrap();
    let sync = format!("sync {} synced", world.table);
    world.sandbox.run(&sync).ok();
    let mut reopened = Table::open(world.sandbox.path("synced")).unwrap();

    let mut steps = [Killed, Followed, Plain, Compact, Build, Rollback, Gc, Layered].repeat(rounds);
    world.rng.shuffle(&mut steps);
    let mut layered_versions = 0;
    // Each step meets an overlay.
    for step in steps.into_iter().flat_map(|step| [Layered, step]) {
        world.take(step);
        let rows = world.rows();
        println!("{step:?} led to version {}", world.newest());
        match block_on(world.store.published(None)).unwrap().manifest.overlay {
            Some(_) => layered_versions += 1,
            None => world.in_base = rows.clone(),
        }
        check_table(&whole.refresh().unwrap(), &rows);
        // The others fall behind, and catch up over several versions.
        match world.rng.u8(..4) {
            0 => check_subset(&part.refresh().unwrap(), &rows),
            1 => {
                remote = block_on(remote.reopen()).unwrap().unwrap_or(remote);
                check_remote(&remote, &rows);
            }
            2 => {
                world.sandbox.run(&sync).ok();
                reopened = reopened.reopen().unwrap().unwrap_or(reopened);
                check_table(&reopened, &rows);
                reopened.warm().unwrap();
                world.sandbox.run("verify synced").ok();
            }
            _ => world.check_diff(),
        }
    }
    world.take(Layered);
    let rows = world.rows();
    check_subset(&part.refresh().unwrap(), &rows);
    check_remote(&block_on(remote.reopen()).unwrap().unwrap_or(remote), &rows);
    world.check_diff();
    assert!(by_key(world.sandbox.run(&format!("scan {}", world.table)).ok().json_lines()) == rows);
    for table in [&world.table, "part"] {
        world.sandbox.run(&format!("verify {table}")).ok();
    }
    assert!(layered_versions >= 8 * rounds);
}

const LAYOUTS: [(&str, Place); 6] = [
    ("--shards 3", Place::Folder),
    ("--shards 2 --compress --also-by word --link tag=tags", Place::Folder),
    ("--shards 2 --on-duplicate list --index sparse --also-by word", Place::Bucket),
    ("--shards 3 --on-duplicate list --compress", Place::TwoHosts),
    ("--shards 2 --compress-level max --also-by word", Place::Folder),
    // So many that the overlay has two.
    ("--shards 128", Place::Folder),
];

fn check_layout(nth: usize) {
    check(nth as u64, LAYOUTS[nth].0, LAYOUTS[nth].1, 1);
}

#[test]
fn every_reader_of_a_layered_table_equals_a_map() {
    check_layout(0);
}

#[test]
fn so_with_compression_an_index_and_a_link() {
    check_layout(1);
}

#[test]
fn so_with_lists_in_a_bucket() {
    check_layout(2);
}

#[test]
fn so_on_two_hosts() {
    check_layout(3);
}

#[test]
#[ignore = "slow: many more steps and seeds, and an overlay of several shards"]
fn so_over_long_histories() {
    for (seed, (layout, place)) in (100..).zip(LAYOUTS.into_iter().rev()) {
        check(seed, layout, place, 4);
    }
}
