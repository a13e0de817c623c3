//! A long history costs nothing once it is collected, and a follower can collect its own.

use std::fs;
use std::path::Path;

use keyship_artifacts::log::{LogEntry, Reason};
use keyship_artifacts::{Digest, Version, paths};
use keyship_reader::Table;
use keyship_store::{block_on, folder};
use keyship_tests::cluster::wait_until;
use keyship_tests::faults::{damage_byte, overwrite};
use keyship_tests::s3::S3Server;
use serde_json::{Value, json};

use crate::follow::{Followed, stop};

/// Adds `count` versions that applied a file each and were collected, and then one with the rows
/// that the table had.
fn lengthen(table: &Path, count: u64) {
    let mut entry = folder::read_entry(table, folder::newest(table).unwrap()).unwrap();
    let rows = entry.manifest;
    for left in (0..=count).rev() {
        let version = Version(entry.version.0 + 1);
        entry = LogEntry {
            version,
            previous: Some(entry.digest()),
            commit_id: Digest(version.0.into()),
            manifest: if left == 0 { rows } else { Digest(version.0.into()) },
            reason: Reason::Update,
            patches: Vec::new(),
            applied: vec![format!("/gone/{version:08}.csv\t9 bytes\t")],
            ..entry
        };
        fs::write(table.join(paths::log_entry(version)), entry.encode()).unwrap();
    }
    overwrite(table.join(paths::LATEST), entry.version.to_string());
}

impl Followed {
    fn newest(&self) -> u64 {
        block_on(self.store.latest()).unwrap().unwrap().0
    }

    /// Has a running follower publish one version.
    fn apply(&self, name: &str, rows: &str) {
        let before = self.newest();
        self.put(name, rows);
        wait_until(name, || self.newest() > before);
    }

    fn listed(&self) -> Value {
        let listed = self.sandbox.run("versions t --json").ok().json();
        listed.as_array().unwrap().iter().map(|info| info["version"].clone()).collect()
    }
}

#[test]
fn commands_read_as_few_entries_after_many_collected_versions_as_after_a_few() {
    let entries_read = |versions| {
        let server = S3Server::start();
        let (followed, table) = (Followed::in_bucket(&server), server.url("t"));
        lengthen(&server.file("t"), versions);
        followed.sandbox.run(&format!("gc {table}")).ok();
        let count = || {
            let requests = server.take_requests();
            requests.iter().filter(|it| it.path.contains("/log/") && it.method == "GET").count()
        };
        count();
        followed.sandbox.run(&format!("gc {table}")).ok();
        let by_gc = count();
        followed.sandbox.run(&format!("versions {table}")).ok();
        let by_versions = count();
        followed.put("1.csv", "u,a,1");
        let follower = followed.start("in");
        let entry = server.file(&format!("t/{}", paths::log_entry(Version(versions + 3))));
        wait_until("the follower's version", || entry.exists());
        stop(follower);
        assert!(count() < 30, "the follower read the log");
        (by_gc, by_versions)
    };
    let few = entries_read(40);
    assert!(few.0 < 15 && few.1 < 15, "{few:?}");
    assert_eq!(entries_read(200), few);
}

#[test]
fn a_file_stays_applied_behind_a_checkpoint_be_that_sound_or_damaged() {
    let followed = Followed::new("");
    let follower = followed.start("in");
    followed.apply("2.csv", "u,a,old");
    followed.apply("3.csv", "u,a,new");
    stop(follower);
    lengthen(&followed.sandbox.path("t"), 1100);
    followed.sandbox.run("gc t").ok();
    for (nth, damaged) in ["", "applied-older", "applied"].into_iter().enumerate() {
        if !damaged.is_empty() {
            damage_byte(followed.sandbox.path(&format!("t/checkpoints/{damaged}")), 60);
        }
        // The same bytes, delivered again, and a new file whose name sorts among the old ones.
        followed.put("2.csv", "u,a,old");
        let follower = followed.start("in");
        followed.apply(&format!("1{nth}.csv"), &format!("u,b,{nth}"));
        assert_eq!(stop(follower).len(), 1);
        assert_eq!(followed.values("a b"), json!(["new", nth.to_string()]), "{damaged}");
    }
    followed.put("2.csv", "u,a,odd");
    followed.start("in").wait().fails(&["2.csv", "has changed since version 2 applied it"]);
}

#[test]
fn a_version_behind_a_checkpoint_is_still_listed_kept_and_collected() {
    let followed = Followed::new("");
    let table = followed.sandbox.path("t");
    let reader = Table::open(&table).unwrap();
    let update = |value: u32| {
        followed.sandbox.write("change.csv", format!("id,v\na,{value}\n"));
        followed.sandbox.run("update t change.csv").ok();
    };
    update(1);
    lengthen(&table, 100);
    update(2);
    let gc = |flags: &str| followed.sandbox.run(&format!("gc t --json {flags}")).ok().json();
    let report = gc("--keep 1 --grace 0s");
    assert_eq!(report["versions_collected"], json!([2, 103]));
    assert_eq!(report["versions_in_use"], json!([1]));
    assert!(table.join("checkpoints/collected").exists());
    assert_eq!(followed.listed(), json!([1, 104]));
    drop(reader);

    fs::write(table.join(paths::log_entry(Version(105)) + "#1"), "cut short").unwrap();
    assert_eq!(gc("--keep 1")["versions_in_grace"], json!([1]));
    assert!(!table.join(paths::log_entry(Version(105)) + "#1").exists());
    assert_eq!(gc("--keep 104 --grace 0s")["versions_collected"], json!([]));
    assert_eq!(gc("--keep 103 --grace 0s")["versions_collected"], json!([1]));
    assert_eq!(followed.listed(), json!([104]));
    let all = followed.sandbox.run("versions t --all --json").ok().json();
    assert_eq!(all.as_array().unwrap().len(), 104);
    followed.sandbox.run("verify t").ok();
}

#[test]
fn the_newest_of_a_long_log_is_found_whatever_the_hint_says() {
    let followed = Followed::new("");
    let table = followed.sandbox.path("t");
    lengthen(&table, 298);
    fs::remove_file(table.join(paths::log_entry(Version(298)))).unwrap();
    for hint in ["300", "299", "298", "297", "100", "3", "", "nonsense"] {
        overwrite(table.join(paths::LATEST), hint);
        assert_eq!(Table::open(&table).unwrap().version(), 300, "{hint}");
        assert_eq!(followed.newest(), 300, "{hint}");
    }
    overwrite(table.join(paths::LATEST), "301");
    assert!(Table::open(&table).unwrap_err().to_string().contains("301.json"));
}

#[test]
fn a_follower_with_a_grace_collects_only_its_own_versions_that_nobody_needs() {
    let followed = Followed::new("");
    let follower = followed.start("in --grace 1s");
    followed.apply("2.csv", "u,a,2");
    let reader = Table::open(followed.sandbox.path("t")).unwrap();
    followed.apply("3.csv", "u,a,3");
    followed.apply("4.csv", "u,a,4");
    followed.sandbox.run("rollback t").ok();
    followed.apply("6.csv", "u,a,6");
    followed.apply("7.csv", "u,a,7");
    // Version 3 has the rows of the rollback, which is not the follower's.
    wait_until("a collection", || followed.listed() == json!([1, 2, 3, 5, 7]));
    drop(reader);
    wait_until("a collection without the reader", || followed.listed() == json!([1, 3, 5, 7]));
    stop(follower);
    assert_eq!(fs::read_dir(followed.sandbox.path("t/shards")).unwrap().count(), 3);
    followed.sandbox.run("verify t").ok();
    followed.sandbox.run("update t in --grace 1s").fails(&["--grace is only for --follow"]);
}
