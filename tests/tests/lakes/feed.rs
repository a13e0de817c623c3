//! A Delta table's change feed as the changes of an update.

use keyship_tests::Sandbox;
use keyship_tests::cluster::{Hosts, Process, wait_until};
use keyship_tests::s3::S3Server;
use serde_json::json;

use crate::fixture::*;

fn digest(sandbox: &Sandbox, table: &str) -> serde_json::Value {
    sandbox.run(&format!("info {table} --json")).ok().json()["digest"].clone()
}

#[test]
fn each_kind_of_commit_leaves_the_table_that_a_full_build_makes() {
    let sandbox = Sandbox::new();
    let mut lake = Lake::people(&sandbox, "lake");
    sandbox.run("build lake --key id --to stepwise").ok();
    sandbox.run("build lake --key id --to at-once").ok();
    let first = lake.add("a.parquet", &people(1..=5, "first"));
    let (second, third) = (
        lake.add("b.parquet", &people(4..=9, "second")),
        lake.add("c.parquet", &people([4, 7, 8, 9, 50], "second")),
    );
    let with = |kind, rows: &[u16]| changed(&second, kind, inline_vector(rows));
    // The key 5 becomes 50, and the new row comes first.
    let images = batch([
        ("id", longs([50, 5])),
        ("name", texts(&["second"; 2])),
        ("_change_type", texts(&["update_postimage", "update_preimage"])),
    ]);
    let images =
        changed(&lake.add("_change_data/d.parquet", &images), "cdc", json!({"dataChange": false}));
    let compacted = lake.add("e.parquet", &people([4, 7, 8, 9, 50], "second"));
    let commits = [
        vec![second.clone(), changed(&first, "remove", json!({}))],
        vec![changed(&second, "remove", json!({})), with("add", &[0])],
        vec![with("remove", &[0]), with("add", &[2])],
        vec![with("remove", &[2]), third.clone(), images],
        vec![
            changed(&third, "remove", json!({"dataChange": false})),
            changed(&compacted, "add", json!({"dataChange": false})),
        ],
    ];
    for (version, commit) in (2..).zip(commits) {
        lake.commit(commit);
        sandbox.run("update stepwise lake").ok();
        sandbox.run("build lake --key id --to full").ok();
        assert_eq!(
            (taken(&sandbox, "stepwise"), digest(&sandbox, "stepwise")),
            (Some(version), digest(&sandbox, "full"))
        );
    }
    assert_eq!(ids(&sandbox, "full"), [4, 7, 8, 9, 50]);
    sandbox.run("update at-once lake --source-version 3").ok();
    assert_eq!(ids(&sandbox, "at-once"), [5, 6, 7, 8, 9]);
    sandbox.run("update at-once lake").ok();
    assert_eq!(digest(&sandbox, "at-once"), digest(&sandbox, "full"));
    assert_eq!(sandbox.run("update at-once lake --json").ok().json()["published"], false);
}

#[test]
fn the_version_that_was_taken_belongs_to_the_rows() {
    let sandbox = Sandbox::new();
    let mut lake = Lake::people(&sandbox, "lake");
    sandbox.run("build lake --key id --values id --to t").ok();
    lake.commit([lake.add("b.parquet", &people([6], "second"))]);
    sandbox.run("update t lake").ok();
    sandbox.run("rollback t --hold").ok();
    sandbox.run("release t").ok();
    sandbox.write("more.csv", "id\n7\n");
    sandbox.run("update t more.csv").ok();
    assert_eq!((taken(&sandbox, "t"), ids(&sandbox, "t")), (Some(1), vec![1, 2, 3, 4, 5, 7]));
    std::fs::rename(sandbox.path("lake"), sandbox.path("moved")).unwrap();
    sandbox.run("update t moved").ok();
    assert_eq!((taken(&sandbox, "t"), ids(&sandbox, "t")), (Some(2), (1..=7).collect()));
    sandbox.run("verify t").ok();
    sandbox.run("build moved/a.parquet --key id --values id --to t").ok();
    sandbox
        .run("update t moved")
        .fails(&["only to a table that was built from it", "keyship build"]);
}

#[test]
fn a_feed_that_cannot_be_applied_says_what_to_do() {
    type Spoil = fn(&mut Lake<'_>);
    fn append(lake: &mut Lake<'_>) {
        lake.commit([lake.add("b.parquet", &people([6], "second"))]);
    }
    fn with_fields(lake: &mut Lake<'_>, fields: &[serde_json::Value]) {
        lake.commit([metadata(fields, &[], json!({"delta.enableChangeDataFeed": "true"}))]);
    }
    let cases: [(&str, Spoil, &[&str]); 7] = [
        ("", |lake| lake.commit([people_metadata(false)]), &["delta.enableChangeDataFeed"]),
        ("--on-duplicate last", append, &["duplicate", "keyship build"]),
        ("--on-duplicate list", append, &["duplicate", "keyship build"]),
        (
            "",
            |lake| with_fields(lake, &[field("id", "long")]),
            &["\"name\" was dropped", "keyship build"],
        ),
        (
            "",
            |lake| {
                with_fields(
                    lake,
                    &[field("id", "long"), field("name", "string"), field("age", "long")],
                )
            },
            &["no column \"age\"", "full build"],
        ),
        (
            "",
            |lake| {
                append(lake);
                std::fs::remove_file(lake.sandbox.path("lake/b.parquet")).unwrap();
            },
            &["VACUUM", "keyship build"],
        ),
        (
            "",
            |lake| {
                let mut other = people_metadata(true);
                other["metaData"]["id"] = "another".into();
                lake.commit([other]);
            },
            &["another Delta table", "keyship build"],
        ),
    ];
    for (flags, spoil, words) in cases {
        let sandbox = Sandbox::new();
        let mut lake = Lake::people(&sandbox, "lake");
        sandbox.run(&format!("build lake --key id --to t {flags}")).ok();
        spoil(&mut lake);
        sandbox.run("update t lake").fails(words);
        Process::start(&mut sandbox.command("update t lake --follow --interval 20ms"))
            .wait()
            .fails(words);
        assert_eq!(taken(&sandbox, "t"), Some(1));
    }
}

#[test]
fn two_followers_of_a_bucket_take_each_commit_once() {
    let server = S3Server::start();
    let sandbox = Sandbox::new().with_env(server.env());
    let (mut lake, url) = (Lake::people(&sandbox, "lake"), server.url("lake"));
    lake.upload(&server);
    sandbox.run(&format!("build {url} --key id --to t")).ok();
    let line = format!("update t {url} --follow --interval 20ms --workers 1");
    let followers = [(); 2].map(|()| Process::start(&mut sandbox.command(&line)));
    for version in 2..5 {
        let name = format!("{version}.parquet");
        lake.commit([lake.add(&name, &people([10 * version as i64], "later"))]);
        server.put(
            &format!("lake/{name}"),
            std::fs::read(sandbox.path(&format!("lake/{name}"))).unwrap(),
        );
        server.put("draft", std::fs::read(lake.commit_file(version)).unwrap());
        std::fs::rename(
            server.file("draft"),
            server.file(&format!("lake/_delta_log/{version:020}.json")),
        )
        .unwrap();
        wait_until("the commit is taken", || taken(&sandbox, "t") == Some(version));
    }
    for mut follower in followers {
        follower.signal(libc::SIGTERM);
        follower.wait().ok();
    }
    assert_eq!(ids(&sandbox, "t"), [1, 2, 3, 4, 5, 20, 30, 40]);
    assert_eq!(sandbox.run("info t --json").json()["version"], 4);
}

#[test]
fn hosts_divide_a_delta_table_and_its_feed() {
    let sandbox = Sandbox::new();
    let mut lake = Lake::people(&sandbox, "lake");
    let run = |line: &str| {
        for run in Hosts::new(&sandbox, 2).run(line) {
            run.ok();
        }
    };
    run("build lake --key id --shards 2 --to t");
    lake.commit([lake.add("b.parquet", &people(6..=9, "second"))]);
    run("update t lake");
    assert_eq!((taken(&sandbox, "t"), ids(&sandbox, "t")), (Some(2), (1..=9).collect()));
}

#[test]
fn in_an_exported_feed_an_old_image_yields_to_a_set_of_its_commit() {
    let sandbox = Sandbox::new();
    sandbox.write("all.csv", "id,name\n1,old\n2,old\n3,old\n4,old\n");
    sandbox.run("build all.csv --key id --type id=int64 --to t").ok();
    let rows = [
        "1,new,update_postimage,7",
        "1,old,update_preimage,7",
        "20,moved,update_postimage,7",
        "2,old,update_preimage,7",
        "3,new,insert,7",
        "3,old,delete,7",
        "4,new,update_preimage,8",
        "4,new,update_postimage,7",
    ];
    sandbox
        .write("feed.csv", format!("id,name,_change_type,_commit_version\n{}\n", rows.join("\n")));
    sandbox.run("update t feed.csv --op-column _change_type --sequence _commit_version").ok();
    let expected =
        [(1, "new"), (3, "new"), (20, "moved")].map(|(id, name)| json!({"id": id, "name": name}));
    assert_eq!(scan(&sandbox, "t"), expected);
}
