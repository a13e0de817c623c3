//! `keyship update --follow`: every file is applied once, whatever happens meanwhile.

use std::fs;
use std::time::Duration;

use keyship_artifacts::{Version, paths};
use keyship_store::{Store, block_on};
use keyship_tests::Sandbox;
use keyship_tests::cluster::{Hosts, Process, wait_until};
use keyship_tests::faults::damage_byte;
use keyship_tests::s3::{Fault, S3Server};
use serde_json::{Value, json};

const FLAGS: &str = "--follow --op-column op --interval 20ms --json --workers 1";

/// A table with the keys `a` to `d`, and a folder `in` for its changes.
pub(crate) struct Followed {
    pub(crate) sandbox: Sandbox,
    table: String,
    pub(crate) store: Store,
}

impl Followed {
    pub(crate) fn new(flags: &str) -> Self {
        let sandbox = Sandbox::new();
        let store = Store::open_with(sandbox.path("t").to_str().unwrap(), &[]).unwrap();
        Self { sandbox, table: "t".into(), store }.built(flags)
    }

    /// The same with the table and the changes in a bucket.
    pub(crate) fn in_bucket(server: &S3Server) -> Self {
        let sandbox = Sandbox::new().with_env(server.env());
        Self { sandbox, table: server.url("t"), store: server.store("t") }.built("")
    }

    fn built(self, flags: &str) -> Self {
        self.sandbox.write("all.csv", "id,v\na,0\nb,0\nc,0\nd,0\n");
        self.sandbox.run(&format!("build all.csv --key id --to {} {flags}", self.table)).ok();
        fs::create_dir_all(self.sandbox.path("in")).unwrap();
        self
    }

    pub(crate) fn start(&self, changes: &str) -> Process {
        Process::start(
            &mut self.sandbox.command(&format!("update {} {changes} {FLAGS}", self.table)),
        )
    }

    /// Puts a file of `rows` into the folder at one stroke.
    pub(crate) fn put(&self, name: &str, rows: &str) {
        let draft = self.sandbox.write("in/.draft", format!("op,id,v\n{rows}\n"));
        fs::rename(draft, self.sandbox.path(&format!("in/{name}"))).unwrap();
    }

    /// The name of every file that the log says was applied, in order.
    fn applied(&self) -> Vec<String> {
        let versions = block_on(self.store.versions()).unwrap().into_iter();
        let records = versions
            .flat_map(|version| block_on(self.store.entry(version)))
            .flat_map(|it| it.applied);
        let name = |record: String| record.split('\t').next()?.rsplit('/').next().map(String::from);
        records.filter_map(name).collect()
    }

    fn wait_for(&self, name: &str) {
        wait_until(name, || self.applied().iter().any(|applied| applied == name));
    }

    pub(crate) fn values(&self, keys: &str) -> Value {
        let rows = self.sandbox.run(&format!("get {} {keys}", self.table)).json_lines();
        rows.iter().map(|row| row["v"].clone()).collect()
    }
}

/// Ends a follower as a service manager would, and returns its reports.
pub(crate) fn stop(mut follower: Process) -> Vec<Value> {
    follower.signal(libc::SIGTERM);
    follower.wait().ok().json_lines()
}

#[test]
fn each_batch_is_a_version_and_one_that_cancels_out_uploads_nothing() {
    let followed = Followed::new("");
    followed.put("1.csv", "u,a,1");
    followed.put("2.csv", "u,a,2\nd,b,");
    followed.sandbox.write("in/0.csv.tmp", "op,id,v\nu,c,unfinished\n");
    let follower = followed.start("in");
    followed.wait_for("2.csv");
    followed.put("3.csv", "u,x,1\nd,x,\nu,a,2");
    followed.wait_for("3.csv");
    let reports = stop(follower);
    assert_eq!(followed.applied(), ["1.csv", "2.csv", "3.csv"]);
    assert_eq!(followed.values("a b c x"), json!(["2", null, "0", null]));
    assert_eq!(
        reports.iter().map(|report| report["version"].clone()).collect::<Value>(),
        json!([2, 3])
    );
    assert_eq!(reports[0]["digest"], reports[1]["digest"]);
    assert_eq!(reports[1]["uploads"]["bytes_uploaded"], 0);
}

#[test]
fn two_followers_that_are_killed_at_any_moment_apply_every_file_once() {
    let (followed, mut rng) = (Followed::new("--shards 2"), fastrand::Rng::with_seed(7));
    let names: Vec<String> = (10..26).map(|nth| format!("{nth}.csv")).collect();
    let mut followers = [followed.start("in"), followed.start("./in/")];
    for (nth, name) in names.iter().enumerate() {
        followed.put(name, &format!("u,a,{nth}\nu,key{nth},{nth}"));
        std::thread::sleep(Duration::from_millis(rng.u64(..150)));
        // Dropping a process kills it.
        followers[nth % 2] = followed.start("in");
    }
    followed.wait_for("25.csv");
    assert_eq!(followed.applied(), names);
    assert_eq!(followed.values("a key0 key15"), json!(["15", "0", "15"]));
    followed.sandbox.run("verify t").ok();
}

#[test]
fn the_record_outlives_a_plain_update_a_rollback_a_build_and_gc() {
    let followed = Followed::new("");
    followed.put("1.csv", "u,a,1");
    followed.sandbox.run("update t in/1.csv --op-column op").ok();
    followed.put("2.csv", "u,b,2");
    let follower = followed.start("in");
    followed.wait_for("2.csv");
    followed.sandbox.run("rollback t").ok();
    followed.put("3.csv", "u,c,3");
    followed.wait_for("3.csv");
    assert_eq!(followed.values("a b c"), json!(["1", "0", "3"]));
    drop(follower);

    let followed = followed.built("");
    followed.sandbox.run("gc t --keep 1 --grace 0s").ok();
    // The same contents with a new time, and a name that sorts before all that were applied.
    followed.put("1.csv", "u,a,1");
    followed.put("0.csv", "u,d,4");
    let _follower = followed.start(followed.sandbox.path("in").to_str().unwrap());
    followed.wait_for("0.csv");
    assert_eq!(followed.applied(), ["1.csv", "2.csv", "3.csv", "0.csv"]);
    assert_eq!(followed.values("a b c d"), json!(["0", "0", "0", "4"]));
}

#[test]
fn files_wait_while_the_table_is_held() {
    let followed = Followed::new("");
    followed.put("1.csv", "u,a,1");
    let mut follower = followed.start("in");
    followed.wait_for("1.csv");
    followed.sandbox.run("rollback t --hold").ok();
    followed.put("2.csv", "u,b,2");
    std::thread::sleep(Duration::from_millis(400));
    assert_eq!((follower.status(), followed.applied().len()), (None, 1));
    followed.sandbox.run("release t").ok();
    followed.wait_for("2.csv");
    assert_eq!(followed.values("a b"), json!(["0", "2"]));
}

#[test]
fn a_file_that_is_still_growing_is_not_read_and_holds_back_later_ones() {
    let followed = Followed::new("");
    let mut file = fs::File::create(followed.sandbox.write("in/1.csv", "")).unwrap();
    let mut append = |text: &str| std::io::Write::write_all(&mut file, text.as_bytes()).unwrap();
    append("op,id,v\nu,b,");
    followed.put("2.csv", "u,a,2");
    let line = "update t in --follow --op-column op --interval 1500ms";
    let _follower = Process::start(&mut followed.sandbox.command(line));
    for _ in 0..100 {
        append("1");
        std::thread::sleep(Duration::from_millis(20));
    }
    append("\nu,a,1\n");
    followed.wait_for("2.csv");
    assert_eq!(followed.applied(), ["1.csv", "2.csv"]);
    assert_eq!(followed.values("a b"), json!(["2", "1".repeat(100)]));
}

#[test]
fn a_rewritten_file_is_applied_again_only_if_nothing_was_applied_after_it() {
    let followed = Followed::new("");
    followed.put("1.csv", "u,a,1");
    let follower = followed.start("in");
    followed.wait_for("1.csv");
    followed.put("1.csv", "u,a,1\nu,b,1");
    wait_until("it is applied again", || followed.applied().len() == 2);
    followed.put("2.csv", "u,a,2");
    followed.wait_for("2.csv");
    followed.put("1.csv", "u,a,1\nu,b,1\nu,c,1");
    follower.wait().fails(&["in/1.csv", "has changed since version 3 applied it"]);
    assert_eq!(followed.values("a b c"), json!(["2", "1", "0"]));

    // Both ways out that the message names.
    followed.put("3.csv", "u,c,1");
    followed.sandbox.run("update t in/1.csv --op-column op --allow-late").ok();
    fs::remove_file(followed.sandbox.path("in/1.csv")).unwrap();
    let _follower = followed.start("in");
    followed.wait_for("3.csv");
}

#[test]
fn a_bad_file_or_a_gate_ends_it_with_nothing_skipped() {
    let followed = Followed::new("");
    followed.put("1.csv", "merge,a,1");
    followed.put("2.csv", "u,b,2");
    followed.start("in").wait().fails(&["in/1.csv:2", "is not an operation"]);
    followed.put("1.csv", "d,a,\nd,c,\nd,d,");
    followed.start("in").wait().exits(3).says(&["under half"]);
    followed.start("-").wait().fails(&["cannot read a stream"]);
    followed.start("elsewhere").wait().fails(&["elsewhere", "no such file"]);
    assert_eq!(followed.applied(), [""; 0]);
}

#[test]
fn a_list_takes_one_file_at_a_time_so_that_timing_does_not_decide_its_rows() {
    let followed = Followed::new("--on-duplicate list");
    followed.put("1.csv", "u,a,1\nu,a,2");
    followed.put("2.csv", "u,a,3\nu,a,4");
    let _follower = followed.start("in");
    followed.wait_for("2.csv");
    let rows = followed.sandbox.run("get t a").ok().json();
    assert_eq!(rows, json!([{"id": "a", "v": "3"}, {"id": "a", "v": "4"}]));
}

#[test]
fn a_prefix_is_followed_through_a_lost_reply_and_a_failing_bucket() {
    let server = S3Server::start();
    let followed = Followed::in_bucket(&server);
    let follower = followed.start(&server.url("in/"));
    server.fail("PUT", "t/log/", 1, Fault::LostReply);
    server.put("in/1.csv", "op,id,v\nu,a,1\n");
    followed.wait_for("1.csv");
    // More failures than the client outlasts by itself, at four tries for each of the files.
    server.fail("PUT", "t/shards/", 13, Fault::Status(500));
    server.put("in/2.csv", "op,id,v\nu,b,2\n");
    followed.wait_for("2.csv");
    assert_eq!(stop(follower).len(), 2);
    assert_eq!(followed.applied(), ["1.csv", "2.csv"]);
    assert_eq!(block_on(followed.store.latest()), Ok(Some(Version(3))));
    let changed = followed.sandbox.run(&format!("diff {} 1 3", followed.table));
    assert_eq!(changed.exits(1).json_lines().len(), 2);
}

#[test]
fn two_hosts_follow_together_and_end_together() {
    let followed = Followed::new("--shards 4");
    let hosts = Hosts::new(&followed.sandbox, 2);
    let mut processes = hosts.start_all(&format!("update t in {FLAGS}"));
    for nth in 1..=3 {
        followed.put(&format!("{nth}.csv"), &format!("u,a,{nth}\nu,b,{nth}\nu,key{nth},1\nd,c,"));
        followed.wait_for(&format!("{nth}.csv"));
    }
    assert_eq!(followed.applied(), ["1.csv", "2.csv", "3.csv"]);
    assert_eq!(followed.values("a b c key1"), json!(["3", "3", null, "1"]));
    followed.put("4.csv", "merge,a,4");
    processes.drain(..).for_each(|process| process.wait().fails(&["in/4.csv:2"]));
}

#[test]
fn an_empty_file_holds_back_later_ones_until_its_rows_arrive() {
    let followed = Followed::new("");
    followed.put("0.csv", "u,b,0");
    followed.sandbox.write("in/1.csv", "");
    followed.put("2.csv", "u,a,2");
    let line = "update t in --follow --op-column op --interval 500ms";
    let mut follower = Process::start(&mut followed.sandbox.command(line));
    followed.wait_for("0.csv");
    assert_eq!(followed.applied(), ["0.csv"]);
    followed.put("1.csv", "u,a,1\nu,b,1");
    followed.wait_for("2.csv");
    assert_eq!(followed.values("a b"), json!(["2", "1"]));
    follower.signal(libc::SIGTERM);
    follower.wait().ok().says(&["in/1.csv is empty, so later files wait"]);
}

#[test]
fn a_file_that_stays_empty_is_overtaken_and_its_late_rows_undo_nothing() {
    for flags in ["", "--on-duplicate list"] {
        let followed = Followed::new(flags);
        followed.sandbox.write("in/1.csv", "");
        followed.put("2.csv", "u,a,2");
        let follower = followed.start("in");
        followed.wait_for("2.csv");
        followed.put("1.csv", "u,a,1");
        follower.wait().fails(&["in/1.csv", "later files were applied since"]);
        assert_eq!(followed.applied(), ["1.csv", "2.csv"]);
    }
}

#[test]
fn with_a_sequence_a_file_that_grew_is_applied_again_and_its_old_rows_still_lose() {
    let server = S3Server::start();
    let (local, bucket) = (Followed::new(""), Followed::in_bucket(&server));
    let in_folder = (local.sandbox.path("in"), local, "in".to_owned());
    for (dir, followed, changes) in [in_folder, (server.file("in"), bucket, server.url("in/"))] {
        let put = |name: &str, rows: &str| {
            fs::create_dir_all(&dir).unwrap();
            fs::write(dir.join(".draft"), format!("op,seq,id,v\n{rows}")).unwrap();
            fs::rename(dir.join(".draft"), dir.join(name)).unwrap();
        };
        let start = || followed.start(&format!("{changes} --sequence seq"));
        let run_until = |files: usize| {
            let _follower = start();
            wait_until("the files are applied", || followed.applied().len() == files);
        };
        put("0.csv", "u,10,d,10\n");
        run_until(1);
        put("1.csv", "u,19,a,19\n");
        put("2.csv", "u,13,a,13\nu,14,b,14\n");
        run_until(3);
        put("2.csv", "u,13,a,13\nu,14,b,14\nu,20,c,20\n");
        run_until(4);
        put("2.csv", "u,13,a,13\nu,14,b,14\nu,20,c,20\nu,21,b,21\n");
        put("3.csv", "u,22,c,22\nu,23,x,23\n");
        run_until(6);
        assert_eq!(followed.values("a b c d"), json!(["19", "21", "22", "10"]));

        // What is late is still refused, whether it is added or replaces the file's rows.
        put("3.csv", "u,22,c,22\nu,23,x,23\nu,9,d,9\n");
        start().wait().fails(&["3.csv:4", "--allow-late"]);
        put("3.csv", "u,22,x,22\nu,24,c,24\nu,25,d,25\n");
        start().wait().fails(&["3.csv:2", "--allow-late"]);
        let _follower = followed.start(&format!("{changes} --sequence seq --allow-late"));
        wait_until("the way out leads out", || followed.applied().len() == 7);
    }
}

#[test]
fn with_a_sequence_a_list_whose_file_grew_keeps_its_earlier_rows() {
    let followed = Followed::new("--on-duplicate list");
    for (applied, rows) in [(1, "u,a,1\nu,a,2"), (2, "u,a,1\nu,a,2\nu,a,3")] {
        followed.put("1.csv", rows);
        let _follower = followed.start("in --sequence v");
        wait_until("it is applied", || followed.applied().len() == applied);
    }
    assert_eq!(followed.sandbox.run("get t a").ok().json().as_array().unwrap().len(), 3);
}

#[test]
fn a_repair_gets_it_past_a_lost_entry_and_no_old_change_comes_back() {
    let server = S3Server::start();
    let (local, bucket) = (Followed::new(""), Followed::in_bucket(&server));
    let in_folder = (local.sandbox.path(""), local, "in".to_owned());
    for (dir, followed, changes) in [in_folder, (server.file(""), bucket, server.url("in/"))] {
        let apply = |name: &str, rows: &str| {
            fs::create_dir_all(dir.join("in")).unwrap();
            fs::write(dir.join("in").join(name), format!("op,id,v\n{rows}\n")).unwrap();
            let mut follower = followed.start(&changes);
            followed.wait_for(name);
            follower.signal(libc::SIGTERM);
            follower.wait()
        };
        apply("1.csv", "u,a,1").ok();
        apply("2.csv", "u,a,2").ok();
        let entry = paths::log_entry(Version(2));
        damage_byte(dir.join("t").join(&entry), 70);
        followed.start(&changes).wait().fails(&[&entry, "--repair"]);

        followed.sandbox.write("all.csv", "id,v\na,2\nb,0\nc,0\nd,0\n");
        let repair = format!("build all.csv --key id --to {} --repair", followed.table);
        followed.sandbox.run(&repair).ok().says(&["is unchanged", "written off"]);
        apply("3.csv", "u,b,3").ok().says(&["1.csv: passed over"]);
        // A file with an early name that arrives only now is new.
        apply("0.csv", "u,c,4").ok();
        assert_eq!(followed.values("a b c"), json!(["2", "3", "4"]));
    }
}
