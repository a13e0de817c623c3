//! `keyship diff` agrees with a comparison of two scans, however the versions are stored.

use std::collections::{BTreeMap, BTreeSet};

use keyship_tests::Sandbox;
use keyship_tests::faults::damage_byte;
use keyship_tests::s3::S3Server;
use serde_json::{Value, json};

fn write_rows(sandbox: &Sandbox, edited: bool) {
    let row = |id: u32| match id % 100 {
        0 if edited => String::new(),
        1 if edited => format!("key{id},,name0\n"),
        2 if !edited => String::new(),
        _ => format!("key{id},{id},name{}\n", id % 9),
    };
    sandbox.write("in.csv", format!("id,n,name\n{}", (0..600).map(row).collect::<String>()));
}

fn build(sandbox: &Sandbox, table: &str, flags: &str) {
    sandbox.run(&format!("build in.csv --key id --to {table} --force {flags}")).ok();
}

fn two_versions(sandbox: &Sandbox, table: &str, flags: [&str; 2]) {
    for (edited, flags) in [false, true].into_iter().zip(flags) {
        write_rows(sandbox, edited);
        build(sandbox, table, flags);
    }
}

/// What the diff from version 1 to 2 prints, by key.
fn diff(sandbox: &Sandbox, table: &str) -> Vec<Value> {
    let mut lines = sandbox.run(&format!("diff {table} 1 2")).exits(1).json_lines();
    lines.sort_by_key(|line| {
        line["before"]["id"].as_str().or(line["after"]["id"].as_str()).map(String::from)
    });
    lines
}

fn compare_scans(sandbox: &Sandbox) -> Vec<Value> {
    let [before, after] = [1, 2].map(|version| {
        let rows = sandbox.run(&format!("scan t --version {version}")).ok().json_lines();
        rows.into_iter()
            .map(|row| (row["id"].as_str().unwrap().to_owned(), row))
            .collect::<BTreeMap<_, _>>()
    });
    let keys: BTreeSet<_> = before.keys().chain(after.keys()).collect();
    let differing = keys.into_iter().filter(|&key| before.get(key) != after.get(key));
    differing.map(|key| json!({"before": before.get(key), "after": after.get(key)})).collect()
}

#[test]
fn only_added_removed_and_changed_keys_are_printed_whatever_the_layouts() {
    for (flags, differing) in [
        (["--shards 3", ""], 18),
        (["--shards 2", "--shards 5 --routing full"], 18),
        (["--type n=int32 --index sparse", "--type n=int64 --compress"], 18),
        (["--type n=int32 --compress --shards 4", "--type n=int32 --shards 1"], 18),
        (["--values n", ""], 600),
    ] {
        let sandbox = Sandbox::new();
        two_versions(&sandbox, "t", flags);
        let expected = compare_scans(&sandbox);
        assert_eq!(expected.len(), differing);
        assert_eq!(diff(&sandbox, "t"), expected, "{flags:?}");
    }
}

#[test]
fn the_same_rows_are_no_difference_in_another_layout_or_order_of_columns() {
    let sandbox = Sandbox::new();
    sandbox.write("in.csv", "id,a,b\n1,x,y\n2,z,\n");
    build(&sandbox, "t", "");
    sandbox.write("in.csv", "b,a,id\n,z,2\ny,x,1\n");
    build(&sandbox, "t", "--shards 3 --compress");
    for versions in ["1 2", "2 1", "2 2"] {
        assert_eq!(sandbox.run(&format!("diff t {versions}")).ok().stdout, "");
    }
}

#[test]
fn a_link_is_compared_by_its_key_and_not_by_its_place() {
    let sandbox = Sandbox::new();
    for (edited, count) in [(false, 9), (true, 90)] {
        let names: String = (0..count).map(|nth| format!("name{nth}\n")).collect();
        sandbox.write("names.csv", format!("name\n{names}"));
        sandbox.run("build names.csv --key name --to names").ok();
        write_rows(&sandbox, edited);
        build(&sandbox, "t", "--link name=names");
    }
    assert_eq!(diff(&sandbox, "t").len(), 18);
    assert_eq!(diff(&sandbox, "t"), compare_scans(&sandbox));
}

#[test]
fn a_list_is_printed_whole_and_its_order_counts() {
    let sandbox = Sandbox::new();
    for rows in ["a,1\na,2\nb,1\nb,1\n", "a,2\na,1\nb,1\nb,1\n"] {
        sandbox.write("in.csv", format!("id,v\n{rows}"));
        build(&sandbox, "t", "--on-duplicate list");
    }
    let [one, two] = ["1", "2"].map(|v| json!({"id": "a", "v": v}));
    assert_eq!(diff(&sandbox, "t"), [json!({"before": [one, two], "after": [two, one]})]);
}

#[test]
fn a_bucket_and_a_web_server_give_the_same_diff_and_leave_no_files() {
    let server = S3Server::start();
    let sandbox = Sandbox::new().with_env(server.env());
    let flags = ["--shards 2 --compress", "--shards 3"];
    two_versions(&sandbox, "t", flags);
    two_versions(&sandbox, &server.url("t"), flags);
    for table in [server.url("t"), server.web_url("t")] {
        assert_eq!(diff(&sandbox, &table), compare_scans(&sandbox));
    }
    assert_eq!(sandbox.files("tmp").len(), 0);
}

#[test]
fn a_version_that_is_absent_damaged_collected_or_keyless_is_an_error() {
    let sandbox = Sandbox::new();
    two_versions(&sandbox, "t", ["", ""]);
    sandbox.run("diff t 1 3").fails(&["no version 3"]);
    let info = sandbox.run("info t --json").ok().json();
    let data = format!("t/shards/{}/data.bin", info["shards"][0]["id"].as_str().unwrap());
    damage_byte(sandbox.path(&data), 5000);
    sandbox.run("diff t 1 2").fails(&["data.bin", "damaged"]);
    build(&sandbox, "t", "--keyless 8");
    sandbox.run("diff t 1 3").fails(&["version 3", "--keyless"]);
    sandbox.run("gc t --keep 1 --grace 0s").ok();
    sandbox.run("diff t 1 3").fails(&["version 1 was collected"]);
}
