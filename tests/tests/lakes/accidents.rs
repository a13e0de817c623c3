//! Files that a log or a manifest governs are not read as they lie, unless that is asked for.

use keyship_tests::Sandbox;
use keyship_tests::s3::S3Server;
use serde_json::json;

use crate::fixture::*;

/// Runs `check` with the prefix of a sandbox's folder `top`, on disk and then in a bucket.
fn on_disk_and_in_a_bucket(fill: impl Fn(&Sandbox), check: impl Fn(&Sandbox, &str)) {
    let server = S3Server::start();
    let sandbox = Sandbox::new().with_env(server.env());
    fill(&sandbox);
    upload(&sandbox, "top", &server);
    check(&sandbox, "top");
    check(&sandbox, &server.url("top"));
}

fn part(sandbox: &Sandbox, name: &str, id: i64) {
    sandbox.write(&format!("top/{name}"), parquet(&people([id], "someone")));
}

#[test]
fn a_folder_or_a_glob_in_or_around_a_lake_table_is_refused() {
    for (log, word) in [
        ("_delta_log/00000000000000000000.json", "Delta table"),
        (".hoodie/hoodie.properties", "Hudi table"),
        ("metadata/v2.metadata.json", "pyiceberg"),
    ] {
        let fill = |sandbox: &Sandbox| {
            sandbox.write(&format!("top/lake/{log}"), "{}");
            part(sandbox, "lake/data/a.parquet", 1);
            part(sandbox, "lake/data/b.parquet", 2);
        };
        on_disk_and_in_a_bucket(fill, |sandbox, top| {
            let both = format!("/lake/data/a.parquet {top}/lake/data/b.parquet");
            for inside in ["", "/lake/data", "/lake/data/*.parquet", "/*/data/*", &both] {
                sandbox
                    .run(&format!("build {top}{inside} --key id --to t"))
                    .fails(&[word, "--bare-files"]);
            }
            sandbox.run(&format!("build {top}/lake/data --key id --to bare --bare-files")).ok();
            sandbox.run(&format!("build {top}/lake/data/a.parquet --key id --to one")).ok();
        });
    }
}

#[test]
fn ordinary_folders_with_such_names_are_read() {
    let fill = |sandbox: &Sandbox| {
        sandbox.write("top/metadata/users.metadata.json", "{}");
        sandbox.write("top/other/_delta_log/00000000000000000000.json", "{}");
        sandbox.write("top/data/manifest.csv", "id,name\n1,cargo\n");
        sandbox.write("top/data/more.csv", "id,name\n2,crew\n");
    };
    on_disk_and_in_a_bucket(fill, |sandbox, top| {
        sandbox.run(&format!("build {top}/data --key id --type id=int64 --to t")).ok();
        assert_eq!(ids(sandbox, "t"), [1, 2]);
    });
}

#[test]
fn a_streaming_sink_has_only_its_committed_parts() {
    let fill = |sandbox: &Sandbox| {
        (1..=4).for_each(|id| part(sandbox, &format!("day=1/part-{id}.parquet"), id));
        for (batch, id) in [("8", 1), ("9.compact", 2), ("10", 3)] {
            let entry =
                json!({"path": format!("hdfs://old/day=1/part-{id}.parquet"), "action": "add"});
            sandbox.write(&format!("top/_spark_metadata/{batch}"), format!("v1\n{entry}"));
        }
    };
    on_disk_and_in_a_bucket(fill, |sandbox, top| {
        sandbox.run(&format!("build {top} --key id --to t")).ok().says(&["does not list 2"]);
        assert_eq!(ids(sandbox, "t"), [2, 3]);
        sandbox.run(&format!("build {top}/day=1 --key id --to t")).fails(&["_spark_metadata"]);
    });
}

#[test]
fn a_manifest_is_no_data_and_says_which_parts_are() {
    let fill = |sandbox: &Sandbox| {
        let entries =
            [0, 1].map(|slice| json!({"url": format!("s3://old/users_000{slice}_part_00")}));
        for (folder, parts) in [("whole", 3), ("short", 1)] {
            (0..parts).for_each(|id| part(sandbox, &format!("{folder}/users_000{id}_part_00"), id));
            sandbox.write(
                &format!("top/{folder}/users_manifest"),
                json!({"entries": entries}).to_string(),
            );
        }
        part(sandbox, "athena/20240131_0001", 7);
        sandbox.write("top/athena/4f2a-manifest.csv", "s3://old/athena/20240131_0001\n");
    };
    on_disk_and_in_a_bucket(fill, |sandbox, top| {
        for (folder, expected) in [("whole", &[0, 1][..]), ("athena", &[7])] {
            sandbox
                .run(&format!("build {top}/{folder} --key id --to {folder}"))
                .ok()
                .says(&["manifest"]);
            assert_eq!(ids(sandbox, folder), expected);
        }
        sandbox
            .run(&format!("build {top}/short --key id --to t"))
            .fails(&["users_0001_part_00", "missing"]);
    });
}
