//! `keyship update`: what a change means, what is refused, and what happens in a race.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use arrow_array::{
    ArrayRef, Int32Array, Int64Array, RecordBatch, StringArray, TimestampMillisecondArray,
};
use keyship_tests::cluster::{Hosts, Process, wait_until};
use keyship_tests::faults::damage_byte;
use keyship_tests::s3::S3Server;
use keyship_tests::{Run, Sandbox};
use serde_json::{Value, json};

/// A table `t` whose ids 0 to 39 have `n` = 10 × id.
fn table(flags: &str) -> Sandbox {
    let sandbox = Sandbox::new();
    build(&sandbox, "t", flags);
    sandbox
}

fn build(sandbox: &Sandbox, table: &str, flags: &str) {
    let rows: String = (0..40).map(|id| format!("{id},{},name{id}\n", id * 10)).collect();
    sandbox.write("in.csv", format!("id,n,name\n{rows}"));
    sandbox
        .run(&format!("build in.csv --key id --type id=int64 --type n=int32 --to {table} {flags}"))
        .ok();
}

fn update(sandbox: &Sandbox, changes: &str, flags: &str) -> Run {
    sandbox.write("c.csv", changes);
    sandbox.run(&format!("update t c.csv {flags}"))
}

/// The `n` of each of `ids`.
fn numbers(sandbox: &Sandbox, ids: &str) -> Value {
    sandbox.run(&format!("get t {ids}")).json_lines().iter().map(|row| row["n"].clone()).collect()
}

fn info(sandbox: &Sandbox) -> Value {
    sandbox.run("info t --json").ok().json()
}

#[test]
fn the_last_change_to_a_key_wins_whatever_its_value() {
    let sandbox = table("--shards 2");
    let changes = "op,id,n,name\nd,99,,\nDELETE,1,,\ninsert,1,5,back\nu,2,900,z\nUpdate,2,3,a\n\
                   c,50,1,new\nd,50,,\nr,51,,\ni,52,7,x\nupsert,52,6,x\nd,3,,\n";
    let report = update(&sandbox, changes, "--op-column op --json").ok().json();
    assert_eq!((&report["version"], &report["rows"]), (&json!(2), &json!(41)));
    assert_eq!(numbers(&sandbox, "1 2 3 4 52"), json!([5, 3, null, 40, 6]));
    let rows = sandbox.run("get t 50 51 99").exits(1).json_lines();
    assert_eq!(rows, [json!(null), json!({"id": 51, "n": null, "name": ""}), json!(null)]);
}

#[test]
fn untouched_shards_are_reused_and_changes_that_change_nothing_publish_nothing() {
    let sandbox = table("--shards 4");
    let before = info(&sandbox);
    let report = update(&sandbox, "id,n,name\n7,1,x\n", "--json").ok().json();
    let same = (0..4).filter(|&nth| report["shards"][nth] == before["shards"][nth]).count();
    assert_eq!((same, &report["uploads"]["shards_uploaded"]), (3, &json!(1)));
    for changes in ["op,id,n,name\n", "op,id,n,name\nu,7,1,x\nd,99,,\nu,98,1,y\nd,98,,\n"] {
        let run = update(&sandbox, changes, "--op-column op --json");
        assert_eq!(run.ok().says(&["unchanged"]).json()["version"], 2);
    }
}

#[test]
fn a_lower_sequence_loses_within_a_batch_however_many_epochs_late() {
    let sandbox = table("");
    let filler: String = (100..6000).map(|id| format!("u,50,{id},0,filler\n")).collect();
    let changes = format!(
        "op,seq,id,n,name\nu,100,1,1,a\nd,100,2,,\nu,9,3,1,a\n{filler}u,99,1,2,b\nu,99,2,2,b\nu,9,3,0,b\n"
    );
    update(&sandbox, &changes, "--op-column op --sequence seq --memory 1MiB").ok();
    assert_eq!(numbers(&sandbox, "1 2 3 5999"), json!([1, null, 0, 0]));
}

#[test]
fn a_lower_sequence_in_a_later_batch_is_refused_through_builds_and_rollbacks() {
    let sandbox = table("");
    // It changes no row, and still moves the sequence.
    update(&sandbox, "seq,id,n,name\n18446744073709551615,1,10,name1\n", "--sequence seq").ok();
    update(&sandbox, "seq,id,n,name\n18446744073709551615,1,2,b\n", "--sequence seq").ok();
    let late = "seq,id,n,name\n-5,1,3,c\n";
    let message = ["c.csv:2", "\"-5\" is lower than 18446744073709551615", "--allow-late"];
    sandbox.run("rollback t").ok();
    update(&sandbox, late, "--sequence seq").fails(&message);
    build(&sandbox, "t", "--index compact");
    update(&sandbox, late, "--sequence seq").fails(&message);
    update(&sandbox, late, "--sequence seq --allow-late").ok();
    assert_eq!(numbers(&sandbox, "1"), json!([3]));
    update(&sandbox, "seq,id,n,name\n7,1,4,d\n", "--sequence seq").fails(&["is lower than"]);
}

#[test]
fn parquet_changes_take_the_tables_types_and_timestamps_order_them_across_formats() {
    let sandbox = table("");
    let columns: [(&str, ArrayRef); 4] = [
        ("name", Arc::new(StringArray::from(vec!["later", "earlier"]))),
        ("at", Arc::new(TimestampMillisecondArray::from(vec![86_400_500, 86_400_100]))),
        ("n", Arc::new(Int64Array::from(vec![1, 2]))),
        ("id", Arc::new(Int32Array::from(vec![1, 2]))),
    ];
    let batch = RecordBatch::try_from_iter(columns).unwrap();
    let mut writer =
        parquet::arrow::ArrowWriter::try_new(Vec::new(), batch.schema(), None).unwrap();
    writer.write(&batch).unwrap();
    sandbox.write("c/1.parquet", writer.into_inner().unwrap());
    sandbox.write(
        "c/2.csv",
        "id,n,name,at\n1,8,x,1970-01-02 00:00:00.3\n2,9,y,1970-01-02T01:00:00.3+01:00\n",
    );
    sandbox.run("update t c --sequence at").ok();
    assert_eq!(numbers(&sandbox, "1 2"), json!([1, 9]));
    sandbox.run("update t c --sequence at").fails(&["is lower than \"1970-01-02T00:00:00.5"]);
}

#[test]
fn a_sequence_that_the_table_has_as_a_column_stays_stored() {
    let sandbox = table("");
    update(&sandbox, "id,n,name\n1,20,new\n1,3,old\n", "--sequence n").ok();
    assert_eq!(sandbox.run("get t 1").ok().json(), json!({"id": 1, "n": 20, "name": "new"}));
}

#[test]
fn a_delete_needs_only_its_key_even_beside_files_of_whole_rows() {
    let sandbox = table("");
    sandbox.write("c/day=1/1.csv", "id,op\n1,d\n");
    sandbox.write("c/day=1/2.tsv", "Name\top\tid\tn\nx\tu\t2\t0\n");
    sandbox.write("c/day=2/3.jsonl", "{\"id\":3,\"op\":\"d\"}\n{\"id\":4,\"op\":\"u\",\"n\":1}\n");
    sandbox.run("update t c --op-column op").ok().says(&["no change has the column \"name\""]);
    assert_eq!(numbers(&sandbox, "1 2 3"), json!([null, 0, null]));
    assert_eq!(sandbox.run("get t 4").ok().json(), json!({"id": 4, "n": 1, "name": null}));
}

#[test]
fn changes_that_do_not_fit_the_table_are_refused_with_their_place() {
    let sandbox = table("");
    for (changes, flags, message) in [
        ("id,n\n1,2\n", "", &["c.csv:2", "no column \"name\""][..]),
        ("op,id\nd,1\nu,2\n", "--op-column op", &["c.csv:3", "no column \"n\""]),
        ("op,id,n,name\nd,1,,\n", "", &["c.csv", "table has no column \"op\"", "--op-column"]),
        ("key,n,name\n1,2,a\n", "", &["c.csv", "no column \"id\""]),
        ("id,n,name\n1,2,a\n", "--op-column op", &["c.csv", "no column \"op\""]),
        ("id,n,name\n1,2,a\n2,3000000000,b\n", "", &["c.csv:3", "\"n\"", "int32"]),
        ("id,n,name\n1,2,a\n", "--type n=text", &["that column is int32 in the table"]),
        ("id,n,name\n,2,a\n", "", &["c.csv:2", "a key cannot be"]),
        ("op,id,n,name\nx,1,2,a\n", "--op-column op", &["c.csv:2", "\"x\" is not an operation"]),
        ("op,id,n,name\n,1,2,a\n", "--op-column op", &["c.csv:2", "is not an operation"]),
        ("s,id,n,name\n,1,2,a\n", "--sequence s", &["c.csv:2", "is not a sequence"]),
        ("s,id,n,name\n1.5,1,2,a\n", "--sequence s", &["c.csv:2", "\"1.5\" is not a sequence"]),
    ] {
        update(&sandbox, changes, flags).fails(message);
    }
    sandbox.write("c.jsonl", "{\"id\":1,\"n\":1}\n{\"id\":2,\"nmae\":\"x\"}\n");
    sandbox.run("update t c.jsonl").fails(&["c.jsonl:2", "no column \"nmae\""]);
    assert_eq!(info(&sandbox)["version"], 1);
    update(&sandbox, "id,n,name,more\n1,2,a,b\n", "--ignore-extra-columns").ok();
    assert_eq!(sandbox.run("get t 1").ok().json(), json!({"id": 1, "n": 2, "name": "a"}));
}

#[test]
fn a_table_that_is_keyless_absent_or_damaged_is_refused() {
    let sandbox = table("--keyless 8");
    sandbox.run("update t no-such-file.csv").fails(&["--keyless", "keyship build"]);
    sandbox.run("update t . --follow").fails(&["--keyless"]);
    sandbox.run("update nowhere in.csv").fails(&["no table here"]);
    assert!(!sandbox.path("nowhere").exists());
    sandbox.run("update t").fails(&["no CHANGES"]);

    let sandbox = table("");
    let id = info(&sandbox)["shards"][0]["id"].as_str().unwrap().to_owned();
    damage_byte(sandbox.path(&format!("t/shards/{id}/data.bin")), 100);
    update(&sandbox, "id,n,name\n1,2,a\n", "").fails(&["data.bin", "damaged"]);
    assert_eq!(sandbox.files("t/log").len(), 1);
}

#[test]
fn gates_and_holds_apply_and_a_forced_update_can_empty_every_shard() {
    let sandbox = table("--shards 3");
    let first = info(&sandbox)["digest"].clone();
    let deletes: String = (0..40).map(|id| format!("d,{id}\n")).collect();
    update(&sandbox, &format!("op,id\n{deletes}"), "--op-column op").exits(3).says(&["empty"]);
    sandbox.run("update t c.csv --op-column op --force").ok();
    assert_eq!(sandbox.run("scan t").ok().stdout, "");
    assert_eq!(sandbox.run("update t in.csv --json").ok().json()["digest"], first);
    sandbox.run("rollback t --hold").ok();
    sandbox.run("update t in.csv --force").exits(3).says(&["held"]);
}

#[test]
fn in_a_list_the_upserts_since_the_last_delete_replace_all_rows_of_their_key() {
    let sandbox = table("--on-duplicate list");
    let lists = || {
        let lists = sandbox.run("get t 1 2 3").json_lines();
        let numbers = |rows: &Vec<Value>| rows.iter().map(|row| row["n"].clone()).collect();
        lists.iter().map(|list| list.as_array().map_or(Value::Null, numbers)).collect::<Value>()
    };
    let changes =
        "op,id,n,name\nu,1,9,\nu,1,9,\nu,1,2,\nu,2,1,\nd,2,,\nu,2,5,\nu,2,4,\nu,3,1,\nd,3,,\n";
    update(&sandbox, changes, "--op-column op").ok();
    assert_eq!(lists(), json!([[9, 9, 2], [5, 4], null]));
    update(&sandbox, "id,n,name\n1,9,\n1,9,\n", "").ok();
    assert_eq!(lists(), json!([[9, 9], [5, 4], null]));
    update(&sandbox, "id,n,name\n2,5,\n2,4,\n", "").ok().says(&["unchanged"]);
}

#[test]
fn links_keep_to_the_version_that_was_linked_and_indexes_follow_the_rows() {
    let sandbox = Sandbox::new();
    let names: String = (0..50).map(|id| format!("name{id}\n")).collect();
    sandbox.write("names.csv", format!("name\n{names}"));
    sandbox.run("build names.csv --key name --to names").ok();
    build(&sandbox, "t", "--link name=names --also-by n --shards 2");
    std::fs::remove_dir_all(sandbox.path("names")).unwrap();
    update(&sandbox, "op,id,n,name\nu,1,20,name49\nd,3,,\n", "--op-column op").ok();
    assert_eq!(sandbox.run("get t 1").ok().json(), json!({"id": 1, "n": 20, "name": "name49"}));
    let found = sandbox.run("get t --by n 10 20 30").json_lines();
    assert_eq!(
        found.iter().map(|rows| rows.as_array().map(Vec::len)).collect::<Vec<_>>(),
        [None, Some(2), None]
    );
    update(&sandbox, "id,n,name\n1,1,nobody\n", "").fails(&["c.csv:2", "\"nobody\" is not a key"]);
}

#[test]
fn a_composite_key_a_config_file_and_the_library_update_alike() {
    let sandbox = Sandbox::new();
    sandbox.write("in.csv", "a,v,b\nx,1,y\nx,2,z\nw,3,z\n");
    sandbox.run("build in.csv --key b,a --to t").ok();
    sandbox.write("c.csv", "b,a,v,op\ny,x,,d\nz,x,7,u\n");
    sandbox.write("u.toml", "table = 't'\nchanges = ['c.csv']\nop-column = 'op'\njson = true\n");
    assert_eq!(sandbox.run("update --config u.toml").ok().json()["rows"], 2);

    let mut options = keyship::options::UpdateOptions::default();
    options.table = sandbox.path("t").to_str().map(String::from);
    options.changes = vec![sandbox.write("d.csv", "a,b,v\nw,z,8\n").to_str().unwrap().into()];
    assert_eq!(keyship::update(&options, &keyship::Monitor::default()).unwrap().table.version, 3);
    let rows = sandbox.run(r#"get t ["y","x"] ["z","x"] ["z","w"]"#).json_lines();
    assert_eq!(rows.iter().map(|row| row["v"].clone()).collect::<Value>(), json!([null, "7", "8"]));
}

#[test]
fn updates_that_race_all_take_effect() {
    let sandbox = table("--shards 2");
    let start = |id: u32| {
        sandbox.write(&format!("{id}.csv"), format!("id,n,name\n{id},-1,raced\n"));
        Process::start(&mut sandbox.command(&format!("update t {id}.csv --workers 1")))
    };
    (0..5).map(start).collect::<Vec<_>>().into_iter().for_each(|process| _ = process.wait().ok());
    assert_eq!(numbers(&sandbox, "0 1 2 3 4 5"), json!([-1, -1, -1, -1, -1, 50]));
    assert_eq!(info(&sandbox)["version"], 6);
}

/// Runs `slow` against a bucket, and publishes another update while its first shard is uploading.
fn lose_a_race(slow: impl FnOnce(&Sandbox, &str) -> Vec<Run> + Send) {
    let server = S3Server::start();
    let (sandbox, table) = (Sandbox::new().with_env(server.env()), server.url("t"));
    build(&sandbox, &table, "--shards 2");
    sandbox.write("slow.csv", "id,n,name\n1,-1,slow\n");
    sandbox.write("quick.csv", "id,n,name\n1,-2,quick\n2,-2,quick\n");
    let flags = Arc::new([AtomicBool::new(false), AtomicBool::new(false)]);
    let ([is_stalled, is_over], shared) = (&*flags, Arc::clone(&flags));
    server.on_request(move |request| {
        if request.method == "PUT"
            && request.path.contains("shards/")
            && !shared[0].swap(true, SeqCst)
        {
            tokio::task::block_in_place(|| {
                wait_until("the race is over", || shared[1].load(SeqCst))
            });
        }
        None
    });
    std::thread::scope(|scope| {
        let slow = scope.spawn(|| slow(&sandbox, &table));
        wait_until("the slow update uploads", || is_stalled.load(SeqCst));
        sandbox.run(&format!("update {table} quick.csv")).ok();
        is_over.store(true, SeqCst);
        for run in slow.join().unwrap() {
            assert_eq!(run.ok().says(&["another writer published first"]).json()["version"], 3);
        }
    });
    let changed = sandbox.run(&format!("diff {table} 1 3")).exits(1).json_lines();
    let mut names: Vec<_> =
        changed.iter().map(|key| key["after"]["name"].as_str().unwrap()).collect();
    names.sort_unstable();
    assert_eq!(names, ["quick", "slow"]);
    sandbox.run(&format!("verify {table}")).ok();
}

#[test]
fn an_update_from_standard_input_that_loses_a_race_is_applied_on_the_winner() {
    lose_a_race(|sandbox, table| {
        let changes = std::fs::read(sandbox.path("slow.csv")).unwrap();
        vec![sandbox.run_with_input(&format!("update {table} - --json"), changes)]
    });
}

#[test]
fn two_hosts_that_lose_a_race_apply_their_changes_on_the_winner() {
    lose_a_race(|sandbox, table| {
        Hosts::new(sandbox, 2).run(&format!("update {table} slow.csv --json"))
    });
}
