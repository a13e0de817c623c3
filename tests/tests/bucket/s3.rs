//! A bucket that misbehaves: every kind of fault, at every request, over real HTTP.

use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::sync::{Condvar, Mutex, mpsc};
use std::thread;
use std::time::Duration;

use keyship::ErrorKind;
use keyship::internal::{Outcome, PublishOptions, Publisher};
use keyship::publish::GcReport;
use keyship_artifacts::log::LogEntry;
use keyship_artifacts::{Version, paths};
use keyship_store::{Store, block_on};
use keyship_tests::Sandbox;
use keyship_tests::s3::{Fault, Request, S3Server};

use crate::fixture::*;

fn store_with(server: &S3Server, name: &str, value: &str) -> Store {
    let mut settings = server.env();
    settings.push((name.into(), value.into()));
    Store::open_with(&server.url("t"), &settings).unwrap()
}

/// Just too large for one part.
fn large() -> String {
    "0123456789abcdef".repeat((8 << 20) / 16) + "tail"
}

fn is_part(request: &Request) -> bool {
    request.query.contains("partNumber")
}

#[test]
fn a_passing_fault_at_every_request_is_retried_and_one_version_is_published() {
    let faults =
        [Fault::Status(500), Fault::Status(429), Fault::Throttle, Fault::Reset, Fault::LostReply];
    let run = |fault: Fault| {
        let server = S3Server::start();
        let store = server.store("t");
        build(&store, &["old"]).unwrap();
        // Requests go one at a time here, so this fails the first try of each.
        let count = AtomicUsize::new(0);
        server.on_request(move |_| {
            count.fetch_add(1, SeqCst).is_multiple_of(2).then(|| fault.clone())
        });
        let outcome = build(&store, &["new"]).unwrap();
        assert!(matches!(outcome, Outcome::Published(entry) if entry.version == Version(2)));
        server.recover();
        assert_eq!(read(&store, None).unwrap(), ["new"]);
    };
    thread::scope(|scope| faults.into_iter().for_each(|fault| _ = scope.spawn(move || run(fault))));
}

#[test]
fn a_commit_that_times_out_but_arrives_is_recognised_as_our_own() {
    let server = S3Server::start();
    let store = store_with(&server, "KEYSHIP_STORE_TIMEOUT_SECONDS", "1");
    server.fail("PUT", "log/", 1, Fault::Stall(Duration::from_millis(1020)));
    assert!(matches!(build(&store, &["a"]), Ok(Outcome::Published(_))));
    assert_eq!(block_on(store.versions()).unwrap(), [Version(1)]);
}

#[test]
fn a_conflict_with_a_commit_that_then_fails_is_not_a_lost_race() {
    let server = S3Server::start();
    server.fail("PUT", "log/", 1, Fault::Status(409));
    assert!(matches!(build(&server.store("t"), &["a"]), Ok(Outcome::Published(_))));
}

#[test]
fn a_download_that_breaks_off_is_resumed() {
    let server = S3Server::start();
    let data = "resumed ".repeat(1000);
    build(&server.store("t"), &[&data]).unwrap();
    server.fail("GET", "data.bin", 2, Fault::CutBody);
    assert_eq!(read(&server.store("t"), None).unwrap(), [data]);
}

#[test]
fn a_store_that_is_down_or_refuses_is_named_with_the_way_out() {
    let server = S3Server::start();
    let no_bucket = Store::open_with("s3://other/t", &server.env()).unwrap();
    assert_eq!(refused(begin(&no_bucket), &["s3://other/t", "bucket's name"]), ErrorKind::FixCall);
    let wrong_key = store_with(&server, "AWS_SECRET_ACCESS_KEY", "wrong");
    assert_eq!(refused(begin(&wrong_key), &["403", "check the credentials"]), ErrorKind::FixCall);
    server.on_request(|_| Some(Fault::Status(301)));
    refused(begin(&server.store("t")), &["AWS_REGION"]);
    server.go_down();
    let parts = ["s3://bucket/t", "no answer from 127.0.0.1"];
    assert_eq!(refused(begin(&server.store("t")), &parts), ErrorKind::Retry);
}

#[test]
fn a_store_without_create_if_absent_is_refused_before_any_work() {
    for fault in [Fault::IgnoreHeader("if-none-match"), Fault::Status(400)] {
        let server = S3Server::start();
        server.on_request(move |r| r.headers.contains_key("if-none-match").then(|| fault.clone()));
        refused(begin(&server.store("t")), &["create-if-absent"]);
        assert!(files(&server.store("t")).is_empty());
    }
}

#[test]
fn a_store_whose_create_if_absent_fails_only_in_a_race_is_refused_before_any_work() {
    let server = S3Server::start();
    let (root, looked) = (server.file(""), (Mutex::new(Vec::new()), Condvar::new()));
    // It looks for the file and writes it in two steps, and a second request gets in between.
    server.on_request(move |request| {
        if !request.headers.contains_key("if-none-match") || root.join(&request.path).exists() {
            return None;
        }
        let mut paths = looked.0.lock().unwrap();
        paths.push(request.path.clone());
        looked.1.notify_all();
        let is_alone =
            |paths: &mut Vec<String>| paths.iter().filter(|it| **it == request.path).count() < 2;
        drop(looked.1.wait_timeout_while(paths, Duration::from_secs(20), is_alone));
        Some(Fault::IgnoreHeader("if-none-match"))
    });
    let sandbox = Sandbox::new().with_env(server.env());
    sandbox.write("in.csv", "k\na\n");
    let run = sandbox.run("build in.csv --key k --to s3://bucket/t");
    run.fails(&["create-if-absent", "racing requests created the same file"]);
    assert!(files(&server.store("t")).is_empty());
}

#[test]
fn a_commit_that_the_store_accepts_and_lets_a_rival_overwrite_is_a_lost_race() {
    let server = S3Server::start();
    let Ok(Outcome::Published(rival)) = build(&server.store("t"), &["rival"]) else { panic!() };
    let rival = LogEntry { version: Version(2), ..rival };
    let (entry, bytes) = (server.file("t").join(paths::log_entry(Version(2))), rival.encode());
    server.on_request(move |request| {
        let follows_commit = request.method == "PUT" && request.path.ends_with(paths::LATEST);
        follows_commit.then(|| std::fs::write(&entry, &bytes).unwrap()).and(None)
    });
    assert_eq!(build(&server.store("t"), &["ours"]), Ok(Outcome::LostRace(rival)));
}

#[test]
fn a_build_takes_a_fixed_number_of_requests_and_a_few_for_each_shard() {
    let server = S3Server::start();
    build(&server.store("t"), &["a", "b", "c"]).unwrap();
    server.take_requests();
    // Three requests for a shard, and one for each of its two files.
    build(&server.store("t"), &["d", "e", "f"]).unwrap();
    assert_eq!(server.take_requests().len(), 22 + 3 * (3 + 2));
    build(&server.store("t"), &["d", "e", "f"]).unwrap();
    assert_eq!(server.take_requests().len(), 17 + 3 * 2);
    // The race of create-if-absent, which the fixture leaves out, comes on top.
    drop(begin(&server.store("t")));
    let without = server.take_requests().len();
    drop(Publisher::begin_in(server.store("t"), PublishOptions::default()));
    assert_eq!(server.take_requests().len(), without + 32);
}

#[test]
fn a_shards_meta_is_put_last_and_a_rerun_sends_only_what_is_missing() {
    let server = S3Server::start();
    let store = server.store("t");
    server.fail("PUT", "meta.bin", 1, Fault::Status(403));
    refused(build(&store, &["a"]), &["meta.bin", "403"]);
    build(&store, &["a"]).unwrap();
    let puts = server.take_requests().into_iter().filter(|request| request.method == "PUT");
    let names: Vec<_> = puts
        .filter_map(|put| Some(put.path.strip_suffix(".bin")?.rsplit_once('/')?.1.to_owned()))
        .collect();
    assert_eq!(names, ["data", "meta", "meta"]);
}

#[test]
fn a_large_file_goes_up_in_parts_even_if_the_last_reply_is_lost_and_comes_down_in_ranges() {
    let (server, data) = (S3Server::start(), large());
    let completions = AtomicUsize::new(0);
    server.on_request(move |request| {
        let completes = request.method == "POST" && request.query.contains("uploadId");
        (completes && completions.fetch_add(1, SeqCst) == 0).then_some(Fault::LostReply)
    });
    let store = server.store("t");
    build(&store, &[&data]).unwrap();
    assert_eq!(server.take_requests().iter().filter(|request| is_part(request)).count(), 2);

    let scratch = tempfile::tempdir().unwrap();
    let local = block_on(store.local_shard(&shard(&data), scratch.path())).unwrap();
    assert!(std::fs::read(local.dir().join("data.bin")).unwrap() == data.as_bytes());
    assert!(server.take_requests().iter().all(|request| request.bytes_out <= 8 << 20));
    drop(local);
    assert_eq!(scratch.path().read_dir().unwrap().count(), 0);
}

#[test]
fn an_upload_in_parts_is_aborted_when_it_fails_or_its_publisher_is_dropped() {
    let (server, data) = (S3Server::start(), large());
    let store = server.store("t");
    server.on_request(|request| is_part(request).then_some(Fault::Status(403)));
    refused(build(&store, &[&data]), &["data.bin", "403"]);
    assert_eq!(server.open_uploads(), 0);

    let (arrived, arrival) = mpsc::channel();
    server.on_request(move |request| {
        is_part(request).then(|| (arrived.send(()), Fault::Stall(Duration::from_secs(600))).1)
    });
    let publisher = begin(&store).unwrap();
    publisher.put_shard(stage(&publisher, &data).unwrap()).unwrap();
    arrival.recv().unwrap();
    assert_eq!(server.open_uploads(), 1);
    drop(publisher);
    assert_eq!(server.open_uploads(), 0);
    assert!(files(&store).is_empty());
}

/// Runs gc until its report shows that a short lease has lapsed.
fn gc_until(store: &Store, shows: fn(GcReport) -> bool) {
    let pause = || thread::sleep(Duration::from_millis(300));
    assert!((0..200).inspect(|_| pause()).any(|_| shows(gc(store, 1).unwrap())));
}

#[test]
fn gc_aborts_the_upload_of_a_writer_that_was_cut_off() {
    let server = S3Server::start();
    let is_cut_off = AtomicUsize::new(0);
    server.on_request(move |request| {
        (is_cut_off.fetch_add(is_part(request).into(), SeqCst) > 0 || is_part(request))
            .then_some(Fault::Status(403))
    });
    refused(build(&store_with(&server, "KEYSHIP_LEASE_SECONDS", "1"), &[&large()]), &["403"]);
    assert_eq!(server.open_uploads(), 1);

    // A gc that may not abort it says so, and keeps the lease for one that may.
    let is_abort = |it: &Request| it.method == "DELETE" && it.query.contains("uploadId");
    server.on_request(move |request| is_abort(request).then_some(Fault::Status(403)));
    let mut result = Ok(GcReport::default());
    keyship_tests::cluster::wait_until("the lease lapses", || {
        thread::sleep(Duration::from_millis(200));
        result = gc(&server.store("t"), 1);
        result != Ok(GcReport::default())
    });
    refused(result, &["cannot abort", "data.bin", "403"]);
    server.recover();
    gc_until(&server.store("t"), |report| report.dead_writers_cleared > 0);
    assert_eq!(server.open_uploads(), 0);
    assert!(files(&server.store("t")).is_empty());
}

#[test]
fn a_lease_is_renewed_for_longer_than_it_would_last() {
    let server = S3Server::start();
    let store = store_with(&server, "KEYSHIP_LEASE_SECONDS", "1");
    // A busy machine can make any one short lease lapse, so there are several tries.
    let is_renewed = |_| {
        let (beat, beats) = mpsc::channel();
        let _writer = begin(&store).unwrap();
        server
            .on_request(move |request| (request.method == "PUT").then(|| beat.send(())).and(None));
        (0..12).all(|_| beats.recv_timeout(Duration::from_secs(1)).is_ok())
    };
    assert!((0..20).any(is_renewed));
}

#[test]
fn a_writer_whose_lease_lapsed_takes_a_new_one_and_never_commits_what_gc_took() {
    let server = S3Server::start();
    let store = server.store("t");
    build(&store, &["base"]).unwrap();
    let writer = begin(&store_with(&server, "KEYSHIP_LEASE_SECONDS", "1")).unwrap();
    ship(&writer, &["taken"]).unwrap();
    server.fail("PUT", "leases/", usize::MAX, Fault::Status(403));
    gc_until(&store, |report| report.shards_deleted > 0);
    server.recover();
    refused(writer.commit(version(&["taken"])), &["missing"]);
    // A busy machine can make the new lease lapse too.
    let outcome = (0..20).find_map(|_| writer.commit(version(&["base", "base"])).ok());
    assert!(outcome.is_some());
    assert_eq!(read(&store, None).unwrap(), ["base", "base"]);
}

#[test]
fn a_writer_that_stalls_past_its_lease_just_before_the_commit_does_not_commit() {
    let server = S3Server::start();
    let is_stalled = Mutex::new(false);
    server.on_request(move |request| {
        let mut is_stalled = is_stalled.lock().unwrap();
        let stalls = request.method == "PUT" && request.path.contains("manifests/");
        *is_stalled |= stalls;
        match () {
            () if stalls => Some(Fault::Stall(Duration::from_millis(1100))),
            () if *is_stalled && request.path.contains("leases/") => Some(Fault::Status(403)),
            () => None,
        }
    });
    let store = store_with(&server, "KEYSHIP_LEASE_SECONDS", "2");
    refused(build(&store, &["a"]), &["lost its lease"]);
    assert_eq!(block_on(store.latest()), Ok(None));
}

#[test]
fn a_log_longer_than_a_page_is_listed_whole_and_polled_with_two_requests() {
    let server = S3Server::start();
    (1..=1100).for_each(|n| server.put(&format!("t/{}", paths::log_entry(Version(n))), ""));
    server.put("t/latest", "9");
    let store = server.store("t");
    assert_eq!(block_on(store.versions()).unwrap().len(), 1100);
    assert_eq!(block_on(store.latest()), Ok(Some(Version(1100))));
    server.take_requests();
    assert_eq!(block_on(store.latest()), Ok(Some(Version(1100))));
    assert_eq!(server.take_requests().len(), 2);
}

#[test]
fn a_table_that_cannot_be_listed_is_read_with_a_hint_that_is_behind_or_garbled() {
    let server = S3Server::start();
    let web = Store::open_with(&server.web_url("t"), &[]).unwrap();
    refused(read(&web, None), &["no table here"]);
    for number in 1..=6 {
        build(&server.store("t"), &[&number.to_string()]).unwrap();
    }
    let public = store_with(&server, "AWS_SKIP_SIGNATURE", "true");
    for hint in ["6\n", "2", "0", "", "<html>", &"long ".repeat(9)] {
        server.put("t/latest", hint);
        for store in [&web, &public] {
            assert_eq!(read(store, None).unwrap(), ["6"], "{store} with the hint {hint:?}");
            assert_eq!(block_on(store.versions()).unwrap().len(), 6);
        }
    }
    // A CDN in front of a private bucket says 403 for a file that is not there.
    let root = server.file("");
    server.on_request(move |r| (!root.join(&r.path).exists()).then_some(Fault::Status(403)));
    assert_eq!(read(&web, None).unwrap(), ["6"]);
    refused(begin(&web), &["can only be read"]);
    server.on_request(|_| Some(Fault::Status(403)));
    refused(read(&web, None), &["403"]);
}

#[test]
fn a_range_is_exact_or_an_error_even_from_a_server_that_ignores_ranges() {
    let server = S3Server::start();
    server.put("t/file", "0123456789");
    for fault in [None, Some(Fault::IgnoreHeader("range"))] {
        server.on_request(move |_| fault.clone());
        let web = Store::open_with(&server.web_url("t"), &[]).unwrap();
        assert_eq!(block_on(web.read_range("file", 3..7)).unwrap(), "3456");
        refused(block_on(web.read_range("file", 8..12)), &["file", "ends before byte 12"]);
        refused(block_on(web.read_range("file", 20..30)), &["file", "ends before byte 30"]);
    }
}
