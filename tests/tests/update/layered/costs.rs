//! What a layered update reads and writes, and what a consumer does for it.

use std::collections::BTreeMap;
use std::time::Duration;

use keyship_reader::{Remote, Replica, Table};
use keyship_store::{Store, block_on};
use keyship_tests::Sandbox;
use keyship_tests::cluster::{Process, wait_until};
use keyship_tests::s3::S3Server;
use serde_json::{Value, json};

use super::{layer, numbered_rows, values};
use crate::follow::stop;

fn shard_ids(report: &Value) -> Vec<&str> {
    report["shards"].as_array().unwrap().iter().map(|it| it["id"].as_str().unwrap()).collect()
}

/// Has the follower of `in` take `rows` as its next version.
fn feed(sandbox: &Sandbox, store: &Store, rows: &str) {
    let newest = || block_on(store.latest()).unwrap().unwrap().0;
    let (version, draft) = (newest() + 1, sandbox.write("draft", format!("op,id,v\n{rows}\n")));
    std::fs::rename(draft, sandbox.path(&format!("in/{version:05}.csv"))).unwrap();
    wait_until("the follower's version", || newest() == version);
}

fn follow(sandbox: &Sandbox, table: &str) -> Process {
    std::fs::create_dir_all(sandbox.path("in")).unwrap();
    let flags = "--op-column op --layered --follow --interval 10ms --json";
    Process::start(&mut sandbox.command(&format!("update {table} in {flags}")))
}

#[test]
fn in_a_bucket_only_single_rows_of_the_shards_are_read_and_none_is_written() {
    let server = S3Server::start();
    let (sandbox, table) = (Sandbox::new().with_env(server.env()), server.url("t"));
    sandbox.write("all.csv", numbered_rows(4000, 500));
    let built = sandbox.run(&format!("build all.csv --key id --shards 2 --to {table} --json"));
    let built = built.ok().json();
    let of_shards = || {
        let mut requests = server.take_requests();
        requests.retain(|it| shard_ids(&built).iter().any(|id| it.path.contains(id)));
        requests
    };
    of_shards();
    assert_eq!(layer(&sandbox, &table, "u,1,a\nd,2,\nu,new,a")["rows"], 4000);
    let requests = of_shards();
    assert!(requests.iter().all(|request| request.method == "GET"));
    let rows = requests.iter().filter(|request| request.path.ends_with("data.bin"));
    assert!((1..100_000).contains(&rows.map(|request| request.bytes_out).sum::<u64>()));

    let remote = block_on(Remote::options().settings(server.env()).open(&table)).unwrap();
    block_on(remote.warm()).unwrap();
    for (key, is_there, requests) in [("1", true, 0), ("2", false, 0), ("3", true, 1)] {
        server.take_requests();
        assert_eq!(block_on(remote.get(key)).unwrap().is_some(), is_there);
        assert_eq!(server.take_requests().len(), requests);
    }

    // A follower reads nothing again: neither a key that it has had, nor the overlay that it wrote.
    let (follower, store) = (follow(&sandbox, &table), server.store("t"));
    feed(&sandbox, &store, "u,1,b\nu,5,b\nd,6,");
    server.take_requests();
    feed(&sandbox, &store, "d,1,\nu,5,c\nu,6,c");
    let requests = server.take_requests();
    assert!(!requests.iter().any(|it| it.method == "GET" && it.path.contains("/shards/")));
    assert_eq!(stop(follower)[1]["rows"], 3999);
    assert_eq!(values(&sandbox, &table, "1 2 5 6"), json!([null, null, "c", "c"]));
}

#[test]
fn a_consumer_fetches_the_change_and_keeps_its_maps_but_no_replaced_row() {
    let sandbox = Sandbox::new();
    sandbox.write("all.csv", numbered_rows(5000, 200));
    sandbox.run("build all.csv --key id --to t").ok();
    let many =
        numbered_rows(300, 200).lines().skip(1).map(|row| format!("u,{row}\n")).collect::<String>();
    let overlay_bytes = layer(&sandbox, "t", &many)["overlay"]["bytes"].as_u64().unwrap();
    let start = |folder: &str, hot_bytes| {
        let builder = Replica::builder(sandbox.path("t"), sandbox.path(folder));
        builder.poll_interval(Duration::MAX).hot_keys(hot_bytes).start().unwrap()
    };
    let (replica, cached) = (start("replica", 0), start("cached", 1 << 20));
    cached.snapshot().preload(["1", "1000", "1001"]).unwrap();
    let (opened, before) = (Table::open(sandbox.path("t")).unwrap(), replica.snapshot());
    opened.warm().unwrap();
    let downloaded = replica.status().bytes_downloaded;

    layer(&sandbox, "t", "u,1,new\nu,1000,new\nd,1001,");
    let address = |table: &Table| table.get("4000").unwrap().unwrap().as_bytes().as_ptr();
    assert_eq!(address(&replica.refresh().unwrap()), address(&before));
    assert_eq!(address(&opened.reopen().unwrap().unwrap()), address(&opened));
    assert!((replica.status().bytes_downloaded - downloaded) * 10 < overlay_bytes);
    let table = cached.refresh().unwrap();
    let found =
        ["1", "1000", "1001"].map(|key| table.get(key).unwrap().map(|row| row.as_bytes().to_vec()));
    assert_eq!(found, [Some(b"new".to_vec()), Some(b"new".to_vec()), None]);
    assert_eq!(table.hot_stats().unwrap().hits, 2);

    // A fold arrives as patches too.
    let (downloaded, whole) = (replica.status().bytes_downloaded, before.stored_bytes());
    sandbox.run("compact t").ok();
    assert_eq!(replica.refresh().unwrap().get("1").unwrap().unwrap().as_bytes(), b"new");
    assert!((replica.status().bytes_downloaded - downloaded) * 10 < whole);
}

#[test]
fn a_follower_folds_a_large_table_one_shard_at_a_time() {
    let (sandbox, mut rng) = (Sandbox::new(), fastrand::Rng::with_seed(1));
    let csv = numbered_rows(2400, 4000);
    let rows = csv.lines().skip(1).map(|line| line.split_once(',').unwrap());
    let mut model: BTreeMap<_, _> = rows.map(|(id, v)| (id.to_owned(), v.to_owned())).collect();
    sandbox.write("all.csv", &csv);
    let built = sandbox.run("build all.csv --key id --shards 4 --to t --json").ok().json();
    let store = Store::open_with(sandbox.path("t").to_str().unwrap(), &[]).unwrap();
    let replica = Replica::builder(sandbox.path("t"), sandbox.path("replica"));
    let (replica, follower) =
        (replica.poll_interval(Duration::MAX).start().unwrap(), follow(&sandbox, "t"));
    for batch in 0..24 {
        let mut rows = String::new();
        for _ in 0..40 {
            let keys = if rng.u8(..4) == 0 { 30 } else { 2600 };
            let (id, v) = (rng.u64(..keys).to_string(), format!("{batch:04}").repeat(1000));
            let is_delete = rng.u8(..5) == 0;
            rows += &if is_delete { format!("d,{id},\n") } else { format!("u,{id},{v}\n") };
            drop(if is_delete { model.remove(&id) } else { model.insert(id, v) });
        }
        feed(&sandbox, &store, &rows);
        let table = replica.refresh().unwrap();
        assert_eq!(table.row_count(), model.len() as u64);
        for id in (0..2600).map(|id: u64| id.to_string()) {
            let found = table.get(&id).unwrap();
            assert!(
                found.as_ref().map(|row| row.as_bytes()) == model.get(&id).map(String::as_bytes)
            );
        }
    }
    let reports = [vec![built], stop(follower)].concat();
    let folded = reports.windows(2).map(|pair| {
        let (old, new) = (shard_ids(&pair[0]), shard_ids(&pair[1]));
        old.iter().zip(&new).filter(|(old, new)| old != new).count()
    });
    let folded: Vec<_> = folded.collect();
    assert!(
        folded.iter().all(|&count| count <= 1) && folded.iter().sum::<usize>() >= 5,
        "{folded:?}"
    );
    assert!(reports[24]["overlay"]["rows"].as_u64().unwrap() < 450);
    sandbox.run("verify t").ok();
}

#[test]
fn the_temporary_files_of_a_killed_follower_go_with_the_next_job_and_a_live_ones_stay() {
    let server = S3Server::start();
    let (sandbox, table) = (Sandbox::new().with_env(server.env()), server.url("t"));
    sandbox.write("all.csv", numbered_rows(400, 50));
    std::fs::create_dir_all(sandbox.path("in")).unwrap();
    std::fs::create_dir_all(sandbox.path("scratch")).unwrap();
    let build = |to: &str| {
        sandbox.run(&format!("build all.csv --key id --temp-dir scratch --to {to}")).ok();
    };
    build(&table);
    // The follower downloads this overlay, and keeps the tombstones, which its batch leaves alone.
    layer(&sandbox, &table, "u,1,a\nd,2,");
    let follower = follow(&sandbox, &format!("{table} --temp-dir scratch"));
    feed(&sandbox, &server.store("t"), "u,3,b");
    let has_shards = || sandbox.files("scratch").iter().any(|file| file.ends_with("meta.bin"));

    build(&server.url("second"));
    assert!(has_shards());
    // Dropping a process kills it.
    drop(follower);
    assert!(has_shards());
    build(&server.url("third"));
    assert_eq!(std::fs::read_dir(sandbox.path("scratch")).unwrap().count(), 0);
}
