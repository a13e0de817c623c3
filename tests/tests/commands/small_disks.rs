//! A disk that is really full, and a spill folder that is really in memory. Each is a tmpfs in a
//! mount namespace of the test's own, which goes with its process.
#![cfg(target_os = "linux")]

use std::fs::File;
use std::io::Write;
use std::process::Command;

use keyship_tests::cluster::wait_until;
use keyship_tests::{Run, Sandbox};
use serde_json::json;

/// `fill` leaves no byte free on `disk`, and `build N` publishes rows that differ for each `N`.
const PRELUDE: &str = r#"set -eu
mkdir disk && mount -t tmpfs -o size=4m tmpfs disk
fill() { cat /dev/zero >> disk/filler 2>/dev/null || true; ! echo x 2>/dev/null > disk/probe || exit 9; }
build() {
  (echo k,v; echo a,$1; seq 3000 | sed 's/$/,0/') > in.csv
  "$KEYSHIP" build in.csv --key k --to disk/t ${2:-}
}
"#;

/// Runs a shell `script`, or says that this machine lets no test mount.
fn with_tmpfs(script: &str) -> Option<Run> {
    let sandbox = Sandbox::new();
    let run = |script: &str| {
        let mut command = Command::new("unshare");
        command.args(["--map-root-user", "--mount", "sh", "-c", script]);
        command.env_clear().env("PATH", std::env::var_os("PATH").unwrap_or_default());
        command.env("KEYSHIP", sandbox.command("").get_program()).current_dir(sandbox.path(""));
        command.output().map(Run::from).ok()
    };
    if run("mount -t tmpfs tmpfs tmp").is_none_or(|run| run.status != Some(0)) {
        // Written directly, since the test runner swallows `eprintln!` in a test that passes.
        writeln!(std::io::stderr(), "skipped: this test needs `unshare` to mount a tmpfs").ok();
        return None;
    }
    run(&format!("{PRELUDE}{script}"))
}

#[test]
fn gc_frees_a_full_disk_even_one_with_no_room_for_a_folder() {
    for fill in ["fill", "fill; n=0; while touch disk/$n 2>/dev/null; do n=$((n+1)); done"] {
        let script = format!(
            r#"mount -o remount,nr_inodes=100 disk; build 1; build 2; build 3; {fill}
            "$KEYSHIP" gc disk/t --keep 1 --grace 0s --json
            "$KEYSHIP" verify disk/t --json
            echo room > disk/room"#
        );
        let Some(run) = with_tmpfs(&script) else { return };
        let reports = run.ok().json_lines();
        assert_eq!(reports[0]["versions_collected"], json!([1, 2]));
        assert_eq!(reports[1]["versions"], 1);
    }
}

#[test]
fn a_rollback_and_a_release_find_room_on_a_full_disk_or_say_that_there_is_none() {
    let script = r#"build 1; build 2; fill
        "$KEYSHIP" rollback disk/t --hold --json; fill
        "$KEYSHIP" release disk/t --json; fill
        "$KEYSHIP" rollback disk/t 2 || echo $?
        "$KEYSHIP" verify disk/t --json
        "$KEYSHIP" get disk/t a
        "$KEYSHIP" gc disk/t --keep 1 --grace 0s >&2
        rm disk/filler; build 3; cat disk/t/latest"#;
    let Some(run) = with_tmpfs(script) else { return };
    let lines = run.ok().says(&["latest is deleted", "free some disk space"]).json_lines();
    assert_eq!(
        [&lines[0]["rows_of"], &lines[1]["version"], &lines[2]],
        [&json!(1), &json!(4), &json!(2)]
    );
    assert_eq!(
        [&lines[3]["versions"], &lines[4]["v"], &lines[5]],
        [&json!(4), &json!("1"), &json!(5)]
    );
}

#[test]
fn a_writer_waits_for_a_gc_that_could_announce_nothing() {
    let sandbox = Sandbox::new();
    for value in [1, 2] {
        sandbox.write("in.csv", format!("k,v\na,{value}\n"));
        sandbox.run("build in.csv --key k --to t").ok();
    }
    let gc = File::open(sandbox.path("t/shards")).unwrap();
    gc.lock().unwrap();
    let log = sandbox.path("log");
    let mut command = sandbox.command("rollback t");
    let mut rollback = command.stderr(File::create(&log).unwrap()).spawn().unwrap();
    wait_until("it waits", || std::fs::read_to_string(&log).unwrap().contains("waiting for a gc"));
    assert_eq!(sandbox.files("t/log").len(), 2);
    gc.unlock().unwrap();
    assert!(rollback.wait().unwrap().success());
}

#[test]
fn spilling_to_memory_is_warned_of_and_avoided_where_a_disk_is_at_hand() {
    // The sandbox and the program may be under /tmp, so both are held open across that mount.
    let script = r#"(echo k; seq 40000) > in.csv
        exec 3<"$KEYSHIP" 4<in.csv
        spill() { /proc/self/fd/3 build /proc/self/fd/4 --format csv --key k --memory 1MiB --workers 1 --to $1 2>&1 | grep -c "$2 is in memory" || true; }
        TMPDIR=disk spill a disk
        [ "$(stat -f -c %T /var/tmp)" != tmpfs ] || { echo 0; exit; }
        cd /; mount -t tmpfs tmpfs /tmp
        spill /tmp/b tmp; test -f /tmp/b/latest"#;
    let Some(run) = with_tmpfs(script) else { return };
    assert_eq!(run.ok().json_lines(), [1, 0]);
}
