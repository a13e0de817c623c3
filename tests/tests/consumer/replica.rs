//! `Replica` following a table on an S3 server, when all goes well.

use std::sync::{Arc, Mutex, OnceLock};
use std::time::{Duration, Instant};

use keyship_reader::{ErrorKind, Replica, Table};

use crate::fixture::{Origin, ROWS, URL, assert_edition, bytes_of, eventually, value};

#[test]
fn a_replica_follows_by_itself_and_an_old_snapshot_keeps_its_version_until_dropped() {
    let (origin, (told, swaps)) = (Origin::with_table(), std::sync::mpsc::channel());
    let builder = origin.replica().poll_interval(Duration::from_millis(50));
    let replica =
        builder.on_swap(move |table| told.send(table.version()).unwrap()).start().unwrap();
    let old = replica.snapshot();
    origin.publish(2);
    assert_eq!(swaps.recv_timeout(Duration::from_secs(60)), Ok(2));
    assert_edition(&replica.snapshot(), 2);
    let status = replica.status();
    assert_eq!((status.version, status.newest_seen, status.last_error), (2, Some(2), None));

    assert_edition(&old, 1);
    assert_eq!(origin.cached_versions(), 2);
    drop(old);
    eventually(|| origin.cached_versions() == 1);
    assert!(swaps.try_recv().is_err());
    origin.sandbox.run("verify cache").ok();
}

#[test]
fn a_replica_starts_refreshes_and_ends_inside_a_runtime_of_one_thread() {
    let origin = Origin::with_table();
    tokio::runtime::Builder::new_current_thread().build().unwrap().block_on(async {
        let replica = origin.replica().start().unwrap();
        origin.publish(2);
        assert_edition(&replica.refresh().unwrap(), 2);
    });
}

#[test]
fn a_pin_holds_through_new_versions_and_a_restart_until_it_is_lifted() {
    let origin = Origin::with_table();
    origin.publish(2);
    let replica = origin.replica().start().unwrap();
    assert_edition(&replica.pin(1).unwrap(), 1);
    origin.publish(3);
    assert_eq!((replica.refresh().unwrap().version(), replica.status().newest_seen), (1, Some(3)));
    assert_eq!(replica.pin(9).unwrap_err().kind(), ErrorKind::FixCall);
    assert_eq!(replica.refresh().unwrap().version(), 1);
    drop(replica);

    origin.server.go_down();
    let replica = origin.replica().pin(1).start().unwrap();
    assert_edition(&replica.snapshot(), 1);
    origin.server.recover();
    assert_edition(&replica.unpin().unwrap(), 3);
}

#[test]
fn an_added_column_reaches_new_snapshots_and_an_old_handle_still_reads_its_own_column() {
    let origin = Origin::with_table();
    let replica = origin.replica().start().unwrap();
    let (old, handle) = (replica.snapshot(), replica.snapshot().column("value").unwrap());
    origin.sandbox.write("wider.csv", "id,added,value\n7,new,seven\n");
    origin
        .sandbox
        .run(&format!("build wider.csv --key id --type id=int64 --to {URL} --force"))
        .ok();
    let new = replica.refresh().unwrap();
    let (old_row, new_row) = (old.get(7).unwrap().unwrap(), new.get(7).unwrap().unwrap());
    assert_eq!((new_row.get(&handle), new_row.get("added")), (Ok("seven"), Ok("new")));
    assert_eq!(old_row.get(new.column("value").unwrap()), Ok(value(7, 1)));
    assert_eq!(
        old_row.get::<&str>(new.column("added").unwrap()).unwrap_err().kind(),
        ErrorKind::FixCall
    );
}

#[test]
fn a_folder_that_was_filled_ahead_is_adopted_with_no_download() {
    let origin = Origin::with_table();
    origin.sandbox.run(&format!("sync {URL} synced")).ok();
    // A plain copy of the bucket, and a replica that was made under another name.
    for (source, cache) in [(origin.file(""), "copied"), (origin.sandbox.path("synced"), "baked")] {
        for file in origin.sandbox.files(source.to_str().unwrap()) {
            let name = format!("{cache}/{}", file.strip_prefix(&source).unwrap().display());
            origin.sandbox.write(&name, std::fs::read(&file).unwrap());
        }
        origin.server.take_requests();
        let builder =
            Replica::builder(URL, origin.sandbox.path(cache)).settings(origin.server.env());
        assert_edition(&builder.start().unwrap().snapshot(), 1);
        assert_eq!(origin.gets("shards/").len(), 0, "{cache}");
    }
}

#[test]
fn lookups_from_many_threads_and_inside_a_scan_do_not_disturb_each_other() {
    let origin = Origin::new();
    origin.publish_rows(ROWS, "--shards 4 --compress", |_| 1);
    let replica = origin.replica().hot_keys(64 << 10).start().unwrap();
    let read = || {
        let (table, mut seen) = (replica.snapshot(), Vec::new());
        for row in table.scan().map(Result::unwrap) {
            let id: u64 = row.get("id").unwrap();
            assert_eq!(table.get(id / 7).unwrap().unwrap().get("value"), Ok(value(id / 7, 1)));
            assert_eq!(row.get("value"), Ok(value(id, 1)));
            seen.push(id);
        }
        seen.sort_unstable();
        assert!(seen.into_iter().eq(0..ROWS));
    };
    std::thread::scope(|scope| (0..4).for_each(|_| drop(scope.spawn(read))));
}

#[test]
fn replicas_of_different_shards_share_a_folder_and_refuse_each_others_keys() {
    let origin = Origin::with_table();
    origin.server.take_requests();
    let even = origin.replica().shards(|shard| shard % 2 == 0).start().unwrap().snapshot();
    assert_eq!(origin.gets("data.bin").len(), 2);
    let odd = origin.replica().shards(|shard| shard % 2 == 1).start().unwrap().snapshot();
    assert_eq!(origin.gets("data.bin").len(), 2);
    for id in 0..ROWS + 100 {
        let shard = even.shard_of(id).unwrap().unwrap();
        let (holder, other) = if even.holds_shard(shard) { (&even, &odd) } else { (&odd, &even) };
        assert_eq!(holder.get(id).unwrap().is_some(), id < ROWS);
        let error = other.get(id).unwrap_err();
        assert_eq!(error.kind(), ErrorKind::FixCall);
        assert!(error.to_string().contains(&format!("does not hold shard {shard}")), "{error}");
        assert_eq!(other.get_many([id]).next().unwrap().unwrap_err(), error);
    }
    assert!(even.scan().last().unwrap().is_err());
    assert_edition(&Table::open(origin.sandbox.path("cache")).unwrap(), 1);
}

#[test]
fn hot_keys_hit_at_once_after_a_swap_and_give_the_new_rows() {
    let origin = Origin::with_table();
    let replica = origin.replica().hot_keys(1 << 20).start().unwrap();
    replica.snapshot().preload(0..100).unwrap();
    origin.publish(2);
    let table = replica.refresh().unwrap();
    (0..100)
        .for_each(|id| assert_eq!(table.get(id).unwrap().unwrap().get("value"), Ok(value(id, 2))));
    assert_eq!(table.hot_stats().map(|stats| (stats.hits, stats.misses)), Some((100, 0)));
}

#[test]
fn a_rate_limit_paces_the_download_and_every_byte_is_counted() {
    const RATE: u64 = 100_000;
    let origin = Origin::with_table();
    origin.server.take_requests();
    let start = Instant::now();
    let replica = origin.replica().rate_limit(RATE).start().unwrap();
    let (elapsed, sent) = (start.elapsed(), origin.gets(""));
    assert_eq!(replica.status().bytes_downloaded, bytes_of(&sent));
    assert!(sent.iter().all(|request| request.bytes_out <= RATE / 4));
    // The manifest and the last range wait for nothing.
    assert!(elapsed.as_secs_f64() > (bytes_of(&sent) - RATE / 4) as f64 / RATE as f64);
}

#[test]
fn a_table_made_anew_is_followed_but_another_table_is_refused_the_folder() {
    let origin = Origin::with_table();
    origin.publish(2);
    let replica = origin.replica().start().unwrap();
    // First with a lower version than is served, and then with the same.
    for edition in [3, 4] {
        std::fs::remove_dir_all(origin.file("")).unwrap();
        origin.publish(edition);
        assert_edition(&replica.refresh().unwrap(), edition);
        assert_edition(&Table::open(origin.sandbox.path("cache")).unwrap(), edition);
    }
    origin.sandbox.run("build rows.csv --key id --to s3://bucket/other").ok();
    let other = || {
        Replica::builder("s3://bucket/other", origin.sandbox.path("cache"))
            .settings(origin.server.env())
    };
    assert!(other().start().unwrap_err().to_string().contains("follows another table"));
    origin.server.go_down();
    assert_eq!(other().start().unwrap_err().kind(), ErrorKind::Retry);
}

#[test]
fn a_hook_that_panics_or_updates_its_own_replica_stops_nothing() {
    let origin = Origin::with_table();
    let (own, seen) = (Arc::new(Mutex::new(None::<Replica>)), Arc::new(OnceLock::new()));
    let (held, outcome) = (own.clone(), seen.clone());
    let builder = origin.replica().on_swap(move |_| {
        let Some(replica) = held.lock().unwrap().take() else { return };
        outcome.set(replica.refresh().map(drop)).unwrap();
        std::panic::resume_unwind(Box::new("on purpose"));
    });
    let replica = builder.start().unwrap();
    *own.lock().unwrap() = Some(replica.clone());
    origin.publish(2);
    assert!(replica.refresh().unwrap_err().to_string().contains("panicked"));
    assert!(matches!(seen.get(), Some(Err(error)) if error.kind() == ErrorKind::FixCall));
    assert_edition(&replica.refresh().unwrap(), 2);
}
