//! A rerun takes over the shards that an earlier run delivered, and only if they are the same.

use std::fs::{self, File};
use std::path::PathBuf;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use keyship_tests::Sandbox;
use keyship_tests::cluster::{Hosts, wait_until};
use keyship_tests::s3::{Fault, S3Server};
use serde_json::Value;

use crate::fixture::*;

fn receipts(table: PathBuf) -> Vec<PathBuf> {
    let files = fs::read_dir(table.join("leases")).into_iter().flatten().flatten();
    let receipts = files.filter(|file| file.file_name().to_string_lossy().starts_with("receipt-"));
    let mut paths: Vec<_> = receipts.map(|file| file.path()).collect();
    paths.sort();
    paths
}

fn resumed(report: &Value) -> u64 {
    report["uploads"]["shards_resumed"].as_u64().unwrap()
}

/// Runs `line` so that all its shards arrive, and its commit fails.
fn fail_at_the_commit(sandbox: &Sandbox, server: &S3Server, line: &str) {
    server.fail("PUT", "/manifests/", usize::MAX, Fault::Status(403));
    sandbox.run(line).fails(&["403"]);
    server.recover();
}

/// The folder of the shard that `receipt` names.
fn shard_of(table: PathBuf, receipt: &PathBuf) -> PathBuf {
    let text = fs::read_to_string(receipt).unwrap();
    let receipt: Value = serde_json::from_str(text.split_once('\n').unwrap().1).unwrap();
    table.join("shards").join(receipt["info"]["meta"]["digest"].as_str().unwrap())
}

#[test]
fn after_a_host_is_killed_any_number_of_hosts_send_and_write_only_the_missing_shards() {
    for count in [1, 4] {
        let (sandbox, server) = with_bucket(600);
        sandbox.write("in/again.csv", part(1, 60, 1));
        let line = TO_BUCKET.replace("--workers 2", "--workers 1 --compress --also-by city");
        let whole = sandbox.run(&line.replace("s3://bucket/table", "whole")).ok().json();

        // The codebook and four shards arrive, and the others lack their last file.
        let (hosts, hold) = (Hosts::new(&sandbox, 3), Hold::new(&server, "PUT", "/meta.bin", 5));
        let mut processes = hosts.start_all(&line);
        let has_meta = |shard: &fs::DirEntry| shard.path().join("meta.bin").exists();
        let shards = || fs::read_dir(server.file("table/shards")).into_iter().flatten().flatten();
        wait_until("all are written", || {
            receipts(server.file("table")).len() == 6 && shards().filter(has_meta).count() == 5
        });
        processes.remove(1).signal(libc::SIGKILL);
        wait_all(processes).iter().for_each(|run| run.fails(&["killed"]));
        server.recover();
        let is_whole = |receipt| shard_of(server.file("table"), receipt).join("meta.bin").exists();
        let arrived = receipts(server.file("table")).iter().filter(|it| is_whole(it)).count();

        let runs = Hosts::new(&sandbox, count).run(&line);
        let report = common_report(&runs);
        drop(hold);
        assert!((4..6).contains(&arrived));
        assert_eq!(resumed(&report), arrived as u64);
        runs.iter().for_each(|run| _ = run.says(&[&format!("resuming: {arrived} of 6 shards")]));
        for field in ["digest", "rows", "duplicates"] {
            assert_eq!(report[field], whole[field], "{field} on {count} hosts");
        }
        assert_eq!(sound_version(&sandbox, "s3://bucket/table"), 1);
        assert!(receipts(server.file("table")).is_empty());
    }
}

#[test]
fn the_rows_of_shards_that_arrived_are_not_sent_and_the_rest_are_spread_over_the_hosts() {
    let (sandbox, server) = with_bucket(6000);
    let line = TO_BUCKET.replace("--workers 2", "--workers 1");
    let sent = |report: &Value| report["hosts"][0]["bytes_sent"].as_u64().unwrap();
    let whole = common_report(&Hosts::new(&sandbox, 2).run(&line.replace("table", "whole")));
    fail_at_the_commit(&sandbox, &server, &line);
    // Both were one host's.
    let all = receipts(server.file("table"));
    fs::remove_dir_all(shard_of(server.file("table"), &all[0])).unwrap();
    fs::write(shard_of(server.file("table"), &all[2]).join("data.bin"), "cut short").unwrap();
    let report = common_report(&Hosts::new(&sandbox, 2).run(&line));
    assert_eq!((resumed(&report), &report["digest"]), (4, &whole["digest"]));
    assert!(sent(&report) < sent(&whole) / 2, "{report}");
    for host in 0..2 {
        assert_eq!(report["hosts"][host]["uploads"]["shards_uploaded"], 1);
    }
    assert_eq!(sound_version(&sandbox, "s3://bucket/table"), 1);
}

#[test]
fn no_shard_is_taken_over_once_the_input_an_option_or_the_table_differs() {
    let (sandbox, server) = with_bucket(600);
    sandbox.write("in/again.csv", part(1, 60, 2));
    let line = format!("{TO_BUCKET} --on-duplicate first");
    let edit_in_disguise = || {
        let file = sandbox.path("in/2.csv");
        let modified = file.metadata().unwrap().modified().unwrap();
        fs::write(&file, part(2, 600, 7)).unwrap();
        File::open(&file).unwrap().set_modified(modified).unwrap();
    };
    let add_a_file = || _ = sandbox.write("in/more.csv", "id,city,note\nnew,a,b\n");
    let changes: [(&dyn Fn(), String); 6] = [
        (&edit_in_disguise, line.clone()),
        (&add_a_file, line.clone()),
        (&|| (), line.replace("first", "last")),
        (&|| (), format!("{line} --values city")),
        (&|| (), format!("{line} --index compact")),
        (&|| (), format!("{line} --repair")),
    ];
    for (nth, (change, rerun)) in changes.into_iter().enumerate() {
        let table = format!("table-{nth}");
        fail_at_the_commit(&sandbox, &server, &line.replace("table", &table));
        assert_eq!(receipts(server.file(&table)).len(), 6);
        change();
        let report = sandbox.run(&rerun.replace("table", &table)).ok().json();
        let fresh = sandbox.run(&rerun.replace("s3://bucket/table", &table)).ok().json();
        assert_eq!((resumed(&report), &report["digest"]), (0, &fresh["digest"]), "{rerun}");
    }

    // This server gives an object's tag only if it is asked for by name.
    let from_bucket = TO_BUCKET.replace(" in ", " s3://bucket/in/0.csv ");
    for (nth, (input, edition, expected)) in
        [("in/0.csv", 2, 0), ("in/0.csv", 1, 6), ("in/", 1, 0)].into_iter().enumerate()
    {
        server.put("in/0.csv", part(0, 600, 1));
        let line =
            from_bucket.replace("in/0.csv", input).replace("table", &format!("tagged-{nth}"));
        fail_at_the_commit(&sandbox, &server, &line);
        if edition == 2 {
            server.put("in/0.csv", part(0, 600, 2));
        }
        assert_eq!(resumed(&sandbox.run(&line).ok().json()), expected);
    }

    // Patches lead from the version that was the newest.
    fail_at_the_commit(&sandbox, &server, &line);
    sandbox.run(&from_bucket).ok();
    assert_eq!(resumed(&sandbox.run(&line).ok().json()), 0);
}

#[test]
fn a_resumed_version_has_its_patches_and_a_damaged_receipt_or_a_lost_patch_costs_one_shard() {
    let (sandbox, server) = with_bucket(6000);
    let entry = |table: &str| -> Value {
        let entry = fs::read(server.file(&format!("{table}/log/{:020}.json", 2))).unwrap();
        serde_json::from_slice::<Value>(&entry).unwrap()["entry"].take()
    };
    let whole = TO_BUCKET.replace("table", "whole");
    sandbox.run(TO_BUCKET).ok();
    sandbox.run(&whole).ok();
    sandbox.write("in/0.csv", part(0, 600, 2));
    sandbox.run(&whole).ok();
    fail_at_the_commit(&sandbox, &server, TO_BUCKET);
    let all = receipts(server.file("table"));
    let shard = shard_of(server.file("table"), &all[0]);
    let leads_there = |patch: &PathBuf| {
        patch.to_string_lossy().ends_with(&*shard.file_name().unwrap().to_string_lossy())
    };
    let patches = fs::read_dir(server.file("table/patches")).unwrap().flatten();
    fs::remove_file(patches.map(|file| file.path()).find(leads_there).unwrap()).unwrap();
    let text = fs::read_to_string(&all[1]).unwrap();
    fs::write(&all[1], text.replace("\"duplicates\":0", "\"duplicates\":9")).unwrap();
    fs::copy(&all[3], &all[2]).unwrap();

    let report = sandbox.run(TO_BUCKET).ok().json();
    assert_eq!((resumed(&report), report["duplicates"].as_u64()), (3, Some(0)));
    assert_eq!(entry("table")["patches"].as_array().unwrap().len(), 6);
    assert_eq!(entry("table")["patches"], entry("whole")["patches"]);
    assert_eq!(sound_version(&sandbox, "s3://bucket/table"), 2);
}

#[test]
fn receipts_disturb_no_command_and_gc_clears_them_after_its_grace() {
    let sandbox = on_disk(1200);
    sandbox.run(TO_DISK).ok();
    write_input(&sandbox, 120, 2);
    sandbox.run(TO_DISK).exits(3);
    assert_eq!(sound_version(&sandbox, "table"), 1);
    for gentle in ["gc table --json", "gc table --json --grace 0s --dry-run"] {
        assert_eq!(sandbox.run(gentle).ok().json()["dead_writers_cleared"], 0);
        assert_eq!(receipts(sandbox.path("table")).len(), 6);
    }
    sandbox.run(TO_DISK).exits(3).says(&["resuming: 6 of 6"]);
    assert_eq!(sandbox.run("gc table --grace 0s --json").ok().json()["shards_deleted"], 6);
    assert!(!sandbox.path("table/leases").exists());
}

#[test]
fn a_store_that_refuses_receipts_fails_no_build() {
    let (sandbox, server) = with_bucket(600);
    let refused = std::sync::Arc::new(AtomicUsize::new(0));
    let counted = refused.clone();
    server.on_request(move |request| {
        let is_receipt = request.path.contains("/receipt-");
        counted.fetch_add(is_receipt.into(), SeqCst);
        is_receipt.then_some(Fault::Status(403))
    });
    assert_eq!(sandbox.run(TO_BUCKET).ok().json()["published"], true);
    assert_eq!(refused.load(SeqCst), 6);
}

#[test]
fn the_hosts_that_are_left_keep_their_shards_of_a_first_build_on_a_disk() {
    let (sandbox, server) = with_bucket(0);
    server.put("in.csv", part(0, 600, 1));
    let line = TO_DISK.replace(" in ", " s3://bucket/in.csv ");
    // Each host lists the input again once its shards have arrived, and then loses the store.
    let table = sandbox.path("table");
    server.on_request(move |request| {
        let shards = || fs::read_dir(table.join("shards")).map_or(0, Iterator::count);
        (request.method == "LIST" && shards() > 0).then(|| {
            wait_until("all have arrived", || shards() == 6 && receipts(table.clone()).len() == 6);
            Fault::Reset
        })
    });
    Hosts::new(&sandbox, 2).run(&line).iter().for_each(|run| _ = run.exits(2));
    server.recover();
    assert_eq!(resumed(&sandbox.run(&line).ok().json()), 6);
    assert_eq!(sound_version(&sandbox, "table"), 1);
}

#[test]
fn a_rerun_keeps_the_full_hash_that_the_earlier_run_fell_back_on() {
    let (sandbox, server) = with_bucket(0);
    let row = |id: u64, last: u64| {
        format!(
            "https://example.org/item/{id:016x}/details/and/a/long/tail/that/never/varies/{last:07}\n"
        )
    };
    // Repeats fill the sample, so it meets few of the keys that share one id.
    let varied = (0..200_000).map(|nth| row(0x9e37_79b9_7f4a_7c15_u64.wrapping_mul(nth % 6000), 0));
    sandbox.write("in.tsv", varied.chain((0..600).map(|last| row(1, last))).collect::<String>());
    let line = "build in.tsv --columns id --key id --shards 4 --json --to s3://bucket/table";
    server.fail("PUT", "/manifests/", usize::MAX, Fault::Status(403));
    sandbox.run(line).fails(&["starting again with the full hash", "403"]);
    server.recover();
    fs::remove_file(&receipts(server.file("table"))[1]).unwrap();
    let run = sandbox.run(line);
    let report = run.ok().json();
    assert!(!run.stderr.contains("starting again"));
    assert_eq!((resumed(&report), report["routing"]["kind"].as_str()), (3, Some("full")));
    assert_eq!(report["rows"], 6600);
    assert_eq!(report["uploads"]["shards_uploaded"], 0);
}
