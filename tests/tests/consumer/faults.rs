//! Whatever fails, a replica keeps serving its last good version, also after a restart.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::time::Duration;

use keyship_artifacts::log::LogEntry;
use keyship_artifacts::{Digest, FORMAT, FileInfo, Version, paths};
use keyship_reader::{ErrorKind, Replica, ReplicaBuilder, Table};
use keyship_store::block_on;
use keyship_tests::faults::damage_byte;
use keyship_tests::s3::Fault;

use crate::fixture::{Origin, assert_edition, bytes_of, eventually, value};

/// Asserts how an update fails, and that version 1 is then served on and after a restart.
#[track_caller]
fn assert_stays(origin: &Origin, replica: Replica, kind: ErrorKind, words: &str) {
    let error = replica.refresh().unwrap_err();
    assert!(error.kind() == kind && error.to_string().contains(words), "{error:?}");
    assert_eq!(replica.status().last_error, Some(error));
    assert_edition(&replica.snapshot(), 1);
    drop(replica);
    let restarted = origin.replica().start().unwrap();
    assert_edition(&restarted.snapshot(), 1);
    assert_eq!(restarted.status().last_error.map(|error| error.kind()), Some(kind));
    assert_edition(&Table::open(origin.sandbox.path("cache")).unwrap(), 1);
}

#[test]
fn a_store_that_is_down_shows_in_the_status_until_it_is_back() {
    let origin = Origin::with_table();
    origin.server.go_down();
    assert_eq!(origin.replica().start().unwrap_err().kind(), ErrorKind::Retry);
    origin.server.recover();
    let replica = origin.replica().start().unwrap();
    origin.publish(2);
    origin.server.go_down();
    assert_stays(&origin, replica, ErrorKind::Retry, "s3://bucket/t");

    let replica = origin.replica().poll_interval(Duration::from_millis(20)).start().unwrap();
    assert_eq!((replica.status().newest_seen, replica.status().last_contact), (None, None));
    origin.server.recover();
    eventually(|| replica.status().version == 2);
    assert_eq!(replica.status().last_error, None);
}

#[test]
fn a_silent_store_holds_up_neither_a_start_from_the_local_copy_nor_a_drop() {
    let origin = Origin::with_table();
    origin.replica().start().unwrap();
    let asked = Arc::new(AtomicUsize::new(0));
    let count = asked.clone();
    origin.server.on_request(move |_| {
        count.fetch_add(1, SeqCst);
        Some(Fault::Stall(Duration::from_secs(3600)))
    });
    let mut settings = origin.server.env();
    settings.push(("KEYSHIP_STORE_TIMEOUT_SECONDS".into(), "3600".into()));
    let replica =
        origin.replica().settings(settings).poll_interval(Duration::ZERO).start().unwrap();
    assert_edition(&replica.snapshot(), 1);
    eventually(|| asked.load(SeqCst) >= 2);
    drop(replica);
}

#[test]
fn bad_bytes_in_any_file_of_a_new_version_are_never_served() {
    let origin = Origin::with_table();
    origin.replica().start().unwrap();
    // With other keys, so that no file is one that the replica has.
    origin.publish_rows(2100, "--shards 4 --no-patches", |_| 2);
    let mut files =
        ["data.bin", "index.bin", "meta.bin"].map(|name| origin.shard_file(2, 3, name)).to_vec();
    files.extend([paths::manifest(origin.entry(2).manifest), paths::log_entry(Version(2))]);
    for file in files {
        damage_byte(origin.file(&file), 40);
        assert_stays(&origin, origin.replica().start().unwrap(), ErrorKind::FetchAgain, &file);
        damage_byte(origin.file(&file), 40);
    }
    assert_edition(&origin.replica().start().unwrap().snapshot(), 2);
}

#[test]
fn a_version_that_the_store_has_damaged_is_fetched_less_and_less_often_but_taken_once_mended() {
    let origin = Origin::with_table();
    origin.replica().start().unwrap();
    origin.publish(2);
    let file = origin.shard_file(2, 0, "data.bin");
    damage_byte(origin.file(&file), 0);
    origin.server.take_requests();
    let replica = origin.replica().poll_interval(Duration::ZERO).start().unwrap();
    let mut requests = Vec::new();
    eventually(|| {
        requests.extend(origin.server.take_requests());
        requests.iter().filter(|request| request.method == "LIST").count() >= 60
    });
    assert!(requests.iter().filter(|request| request.path.ends_with(&file)).count() < 12);
    damage_byte(origin.file(&file), 0);
    eventually(|| replica.status().version == 2);
}

#[test]
fn a_newer_format_asks_for_an_upgrade() {
    let origin = Origin::with_table();
    let replica = origin.replica().start().unwrap();
    origin.put_entry(&LogEntry { format: FORMAT + 1, version: Version(2), ..origin.entry(1) });
    assert_stays(&origin, replica, ErrorKind::Upgrade, "upgrade keyship");
}

#[test]
fn a_version_that_cannot_fit_on_the_disk_is_not_begun() {
    let origin = Origin::with_table();
    let replica = origin.replica().start().unwrap();
    let mut manifest = block_on(origin.server.store("t").published(None)).unwrap().manifest;
    manifest.shards[0].data = Some(FileInfo { bytes: 1 << 60, digest: Digest(1) });
    origin.server.put(&format!("t/{}", paths::manifest(manifest.digest())), manifest.encode());
    origin.put_entry(&LogEntry {
        version: Version(2),
        manifest: manifest.digest(),
        ..origin.entry(1)
    });
    origin.server.take_requests();
    assert_stays(&origin, replica, ErrorKind::Retry, "free some disk space");
    assert_eq!(origin.gets("shards/").len(), 0);
}

#[test]
fn a_stale_mirror_does_not_lead_a_replica_back() {
    let origin = Origin::new();
    origin.publish(7);
    origin.publish(1);
    let replica = origin.replica().start().unwrap();
    std::fs::remove_file(origin.file(&paths::log_entry(Version(2)))).unwrap();
    origin.server.put("t/latest", "1");
    assert_stays(&origin, replica, ErrorKind::Retry, "stale mirror");
}

#[test]
fn the_validator_runs_on_every_path_and_a_rollback_brings_everyone_together() {
    let origin = Origin::with_table();
    let refusing = |edition: u64| -> ReplicaBuilder {
        origin.replica().validate(move |table| {
            match table.get(0)?.unwrap().get::<&str>("value")? == value(0, edition) {
                true => Err("bad edition".into()),
                false => Ok(()),
            }
        })
    };
    let running = refusing(2).start().unwrap();
    origin.publish(2);
    let error = running.refresh().unwrap_err();
    assert!(
        error.kind() == ErrorKind::Review && error.to_string().contains("version 2: bad edition")
    );
    assert_eq!(Table::open(origin.sandbox.path("cache")).unwrap().version(), 1);
    eventually(|| origin.cached_versions() == 1);
    drop(running);

    assert_edition(&refusing(2).start().unwrap().snapshot(), 1);
    std::fs::remove_dir_all(origin.sandbox.path("cache")).unwrap();
    let cold = refusing(2).start().unwrap();
    assert_edition(&cold.snapshot(), 1);
    assert_eq!(cold.status().newest_seen, Some(2));
    assert_eq!(cold.pin(2).unwrap_err().kind(), ErrorKind::Review);

    origin.sandbox.run("rollback s3://bucket/t").ok();
    assert_eq!((cold.refresh().unwrap().version(), cold.status().last_error), (3, None));
    let panicking =
        origin.replica().validate(|_| std::panic::resume_unwind(Box::new("on purpose")));
    assert_eq!(panicking.start().unwrap_err().kind(), ErrorKind::Review);
    origin.server.go_down();
    assert!(refusing(1).start().is_err());
    assert!(refusing(2).start().is_ok());
}

#[test]
fn a_download_that_was_cut_carries_on_where_it_was_unless_that_part_is_damaged() {
    let origin = Origin::new();
    origin.publish_rows(10_000, "--shards 1", |_| 1);
    let file = origin.shard_file(1, 0, "data.bin");
    let size = origin.file(&file).metadata().unwrap().len();
    for is_damaged in [false, true] {
        std::fs::remove_dir_all(origin.sandbox.path("cache")).ok();
        origin.server.on_request(|request| {
            let range = request.headers.get("range")?.to_str().unwrap();
            (!range.starts_with("bytes=0-")).then_some(Fault::Reset)
        });
        // The limit makes ranges of 256 KiB.
        assert!(origin.replica().rate_limit(1 << 20).start().is_err());
        assert!(Table::open(origin.sandbox.path("cache")).is_err());
        if is_damaged {
            damage_byte(origin.sandbox.path(&file.replace("shards", "cache/replica.incoming")), 9);
        }
        origin.server.recover();
        origin.server.take_requests();
        assert_edition(&origin.replica().start().unwrap().snapshot(), 1);
        assert_eq!(
            bytes_of(&origin.gets("data.bin")),
            size - (256 << 10) + u64::from(is_damaged) * size
        );
    }
}

#[test]
fn cut_bodies_and_throttling_are_ridden_out() {
    let origin = Origin::with_table();
    for fault in [Fault::CutBody, Fault::Throttle] {
        std::fs::remove_dir_all(origin.sandbox.path("cache")).ok();
        origin.server.fail("GET", "data.bin", 2, fault);
        assert_edition(&origin.replica().start().unwrap().snapshot(), 1);
    }
}

#[test]
fn a_running_replica_mends_damage_on_request_and_a_wiped_folder_by_itself() {
    let origin = Origin::with_table();
    let replica = origin.replica().resident(false).start().unwrap();
    let file = origin.shard_file(1, 2, "data.bin");
    damage_byte(origin.sandbox.path("cache").join(&file), 5);
    origin.server.take_requests();
    assert_edition(&replica.repair().unwrap(), 1);
    assert_eq!(
        origin.gets("shards/").iter().map(|get| &get.path[2..]).collect::<Vec<_>>(),
        [&file]
    );

    let before = replica.snapshot();
    std::fs::rename(origin.sandbox.path("cache"), origin.sandbox.path("wiped")).unwrap();
    replica.refresh().unwrap();
    assert_edition(&before, 1);
    origin.sandbox.run("verify cache").ok();
}
