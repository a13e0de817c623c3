//! `keyship sync`, as real processes against an S3 server and a web server.

use std::fs;
use std::io::{BufRead, BufReader};
use std::process::{Child, Command, Stdio};
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::sync::mpsc;
use std::time::Duration;

use keyship_reader::Table;
use keyship_tests::Run;
use keyship_tests::faults::{damage_byte, overwrite};
use keyship_tests::s3::Fault;
use serde_json::Value;

use crate::fixture::{Origin, ROWS, URL, assert_edition, eventually};

const SYNC: &str = "sync s3://bucket/t cache --json";

/// A process that does not outlive its test.
struct Running(Child);

impl Drop for Running {
    fn drop(&mut self) {
        self.0.kill().ok();
        self.0.wait().ok();
    }
}

fn cached(origin: &Origin) -> Table {
    Table::open(origin.sandbox.path("cache")).unwrap()
}

#[test]
fn a_synced_folder_is_a_table_that_refuses_writes_and_can_go_back() {
    let origin = Origin::with_table();
    let sandbox = &origin.sandbox;
    origin.publish(2);
    assert_eq!(sandbox.run(SYNC).ok().json()["version"], 2);
    assert_eq!(
        sandbox.run("get cache 5").ok().stdout,
        sandbox.run(&format!("get {URL} 5")).ok().stdout
    );
    assert!(sandbox.run(SYNC).ok().json()["bytes_downloaded"].as_u64().unwrap() < 1000);
    sandbox.run("build rows.csv --key id --to cache").fails(&["replica"]);

    sandbox.run(&format!("{SYNC} --version 1")).ok();
    assert_edition(&cached(&origin), 1);
    assert_eq!(origin.cached_versions(), 1);
    sandbox.run(&format!("{SYNC} --version 3")).fails(&["no version 3"]);
    sandbox.run(SYNC).ok();
    assert_edition(&cached(&origin), 2);
    sandbox.run(&format!("gc {URL} --keep 1 --grace 0s")).ok();
    sandbox.run(&format!("{SYNC} --version 1")).fails(&["collected"]);
    sandbox.run("verify cache").ok();
}

#[test]
fn a_watcher_reports_each_version_and_a_plain_table_follows_its_folder() {
    let origin = Origin::with_table();
    let mut command = origin.sandbox.command(&format!("{SYNC} --watch --interval 30ms"));
    let mut watcher =
        Running(command.stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap());
    let mut lines = BufReader::new(watcher.0.stdout.take().unwrap()).lines().map(Result::unwrap);
    let mut messages = BufReader::new(watcher.0.stderr.take().unwrap()).lines().map(Result::unwrap);
    let mut next_version =
        || serde_json::from_str::<Value>(&lines.next().unwrap()).unwrap()["version"].clone();
    assert_eq!(next_version(), 1);
    let old = cached(&origin);
    assert!(old.reopen().unwrap().is_none());

    origin.server.go_down();
    assert!(messages.next().unwrap().starts_with("warning: no answer from 127.0.0.1"));
    assert!(messages.any(|message| message.starts_with("warning: s3://bucket/t")));
    origin.server.recover();
    origin.publish(2);
    assert_eq!(next_version(), 2);
    assert_edition(&old.reopen().unwrap().unwrap(), 2);
    // Its shards are first mapped now, after another process has replaced them.
    assert_edition(&old, 1);
    drop(old);
    eventually(|| origin.cached_versions() == 1);
}

#[test]
fn a_kill_at_any_request_leaves_the_old_version_whole_and_the_next_run_finishes() {
    let origin = Origin::with_table();
    origin.sandbox.run(SYNC).ok();
    origin.publish(2);
    // The last has no request left to be killed at, since each run keeps what it got.
    for served in 0.. {
        let ((reached, has_reached), seen) = (mpsc::channel(), AtomicUsize::new(0));
        origin.server.on_request(move |_| {
            let is_held = seen.fetch_add(1, SeqCst) >= served;
            is_held.then(|| reached.send(()).ok()).map(|_| Fault::Stall(Duration::from_secs(3600)))
        });
        let mut sync = Running(origin.sandbox.command(SYNC).stdout(Stdio::null()).spawn().unwrap());
        eventually(|| has_reached.try_recv().is_ok() || sync.0.try_wait().unwrap().is_some());
        if let Some(status) = sync.0.try_wait().unwrap() {
            assert!(status.success() && served > 3);
            break;
        }
        std::thread::sleep(Duration::from_millis(20));
        drop(sync);
        assert_edition(&cached(&origin), 1);
    }
    assert_edition(&cached(&origin), 2);
    assert_eq!(origin.cached_versions(), 1);
    assert!(!origin.sandbox.path("cache/replica.incoming").exists());
}

#[test]
fn a_kill_at_any_time_leaves_one_version_or_the_other() {
    let origin = Origin::with_table();
    origin.publish(2);
    let line =
        |version: u64| format!("sync {} cache --version {version}", origin.file("").display());
    let start = std::time::Instant::now();
    origin.sandbox.run(&line(1)).ok();
    let whole = start.elapsed();
    for step in 0..40 {
        let other = 3 - cached(&origin).version();
        let sync =
            Running(origin.sandbox.command(&line(other)).stdout(Stdio::null()).spawn().unwrap());
        std::thread::sleep(whole * step / 32);
        drop(sync);
        let table = cached(&origin);
        assert_edition(&table, table.version());
    }
    origin.sandbox.run(&line(2)).ok();
    origin.sandbox.run("verify cache").ok();
    assert_eq!(origin.cached_versions(), 1);
}

#[test]
fn processes_that_share_a_folder_download_each_file_once() {
    let origin = Origin::with_table();
    origin.server.take_requests();
    std::thread::scope(|scope| {
        (0..4).for_each(|_| {
            drop(scope.spawn(|| assert_eq!(origin.sandbox.run(SYNC).ok().json()["version"], 1)))
        });
    });
    assert_eq!(origin.gets("data.bin").len(), 4);
    assert_edition(&cached(&origin), 1);
}

#[test]
fn any_file_of_a_replica_that_is_flipped_cut_or_gone_is_mended() {
    let origin = Origin::new();
    origin.publish_rows(300, "--shards 2 --compress", |_| 1);
    let (sandbox, line) = (&origin.sandbox, format!("{SYNC} --shards 1"));
    sandbox.run(&line).ok();
    let contents = || -> Vec<_> {
        sandbox.files("cache").into_iter().map(|file| (fs::read(&file).unwrap(), file)).collect()
    };
    let sound = contents();
    for (bytes, file) in sound.iter().filter(|(bytes, _)| !bytes.is_empty()) {
        let harms: [&dyn Fn(); 3] = [
            &|| damage_byte(file, bytes.len() / 2),
            &|| overwrite(file, &bytes[..bytes.len() / 2]),
            &|| fs::remove_file(file).unwrap(),
        ];
        for (nth, harm) in harms.into_iter().enumerate() {
            harm();
            sandbox.run(&line).ok();
            assert!(contents() == sound, "harm {nth} to {}", file.display());
        }
    }
}

#[cfg(unix)]
#[test]
fn a_write_that_fails_names_the_file_and_loses_nothing() {
    let origin = Origin::with_table();
    origin.sandbox.run(SYNC).ok();
    origin.publish(2);
    let (sync, mut limited) = (origin.sandbox.command(SYNC), Command::new("/bin/sh"));
    limited
        .args(["-c", "trap '' XFSZ; ulimit -f 8; exec \"$0\" \"$@\""])
        .arg(sync.get_program())
        .args(sync.get_args());
    limited.current_dir(origin.sandbox.path("")).env_clear().envs(origin.server.env());
    Run::from(limited.output().unwrap()).fails(&["cache/replica.incoming", "data.bin"]);
    assert_edition(&cached(&origin), 1);
    origin.sandbox.run(SYNC).ok();
    assert_edition(&cached(&origin), 2);
}

#[test]
fn a_web_server_is_followed_with_no_listing_even_if_it_ignores_ranges() {
    let origin = Origin::new();
    let line = format!("sync {} cache --rate-limit 1MB", origin.server.web_url("t"));
    for edition in [1, 2] {
        origin.publish_rows(5000, "--shards 1 --no-patches", |_| edition);
        origin.server.on_request(move |_| (edition == 2).then_some(Fault::IgnoreHeader("range")));
        origin.server.take_requests();
        origin.sandbox.run(&line).ok();
        assert!(origin.server.take_requests().iter().all(|request| request.method != "LIST"));
        assert_edition(&cached(&origin), edition);
        origin.server.recover();
    }
}

#[test]
fn a_partial_replica_verifies_and_never_passes_off_its_part_as_the_whole() {
    let origin = Origin::with_table();
    let sandbox = &origin.sandbox;
    let report = sandbox.run(&format!("{SYNC} --shards 1/2")).ok().json();
    assert_eq!((&report["shards_held"], &report["shard_count"]), (&2.into(), &4.into()));
    sandbox.run("verify cache").ok();
    sandbox.run("info cache").ok();
    let key_in = |shard| (0..).find(|&id| cached(&origin).shard_of(id) == Ok(Some(shard))).unwrap();
    sandbox.run(&format!("get cache {}", key_in(3))).ok();
    sandbox.run(&format!("get cache {}", key_in(2))).fails(&["does not hold shard 2"]);
    sandbox.run("scan cache").fails(&["does not hold shard 0", "--shards"]);
    let rows = |line: &str| sandbox.run(line).ok().json_lines().len() as u64;
    assert_eq!(rows("scan cache --shards 1,3") + rows(&format!("scan {URL} --shards 0/2")), ROWS);

    let file = origin.shard_file(1, 1, "data.bin");
    fs::remove_file(sandbox.path("cache").join(&file)).unwrap();
    sandbox.run("verify cache").fails(&[&file]);
    sandbox.run(&format!("{SYNC} --shards 0-9")).ok().says(&["no shard 9"]);
    assert_edition(&cached(&origin), 1);
    sandbox.run(&format!("{SYNC} --shards 2/2")).fails(&["I/N"]);
}

#[test]
fn a_folder_that_is_a_table_of_its_own_is_never_taken_over() {
    let origin = Origin::with_table();
    let sandbox = &origin.sandbox;
    sandbox.run("build rows.csv --key id --to own").ok();
    sandbox.run("sync own copy").ok();
    let before = sandbox.files("own");
    sandbox.run("sync own own").fails(&["the table itself"]);
    sandbox.run("sync copy own").fails(&["the table itself"]);
    sandbox.run(&format!("sync {URL} own")).fails(&["another table"]);
    sandbox.run(&format!("sync own {URL}")).fails(&["local folder"]);
    assert_eq!(sandbox.files("own"), before);
    sandbox.run("sync nowhere cache --watch").fails(&["no table here"]);
}
