//! Hosts that fail, die, freeze or are interrupted, and links that stall or break.

use std::sync::atomic::Ordering::SeqCst;
use std::time::{Duration, Instant};

use keyship_tests::Sandbox;
use keyship_tests::cluster::{Hosts, Process, wait_until};
use keyship_tests::s3::S3Server;
use libc::{SIGCONT, SIGINT, SIGKILL, SIGSTOP, SIGTERM};

use crate::fixture::*;

const TABLE: &str = "s3://bucket/table";
/// Long enough that a loaded machine is not taken for a frozen one.
const QUICK: &str = "--host-timeout 3s";

/// A bucket with one version, and an input that differs from it.
fn due_for_a_second_version() -> (Sandbox, S3Server) {
    let (sandbox, server) = with_bucket(1200);
    sandbox.run(TO_BUCKET).ok();
    write_input(&sandbox, 1200, 2);
    (sandbox, server)
}

/// The writers' heartbeats in the bucket.
fn leases(server: &S3Server) -> usize {
    let files = std::fs::read_dir(server.file("table/leases")).into_iter().flatten().flatten();
    files.filter(|file| file.path().extension().is_some_and(|page| page == "0")).count()
}

#[test]
fn an_error_on_one_host_ends_all_with_that_host_and_the_cause() {
    let sandbox = on_disk(600);
    let hosts = Hosts::new(&sandbox, 3);
    let odd = format!("{TO_DISK} --temp-dir nowhere");
    for run in wait_all([hosts.start(0, TO_DISK), hosts.start(1, &odd), hosts.start(2, TO_DISK)]) {
        run.fails(&[&hosts.name(1), "nowhere", "--temp-dir"]);
    }

    let rows = |file| (0..100).map(|row| format!("{file}-{row},{row}\n")).collect::<String>();
    (0..3).for_each(|n| _ = sandbox.write(&format!("typed/{n}.csv"), format!("id,n\n{}", rows(n))));
    sandbox.write("typed/2.csv", format!("id,n\n{}last,12O\n", rows(2)));
    for run in hosts.run("build typed --key id --type n=int32 --routing full --to table") {
        run.fails(&[&hosts.name(2), "typed/2.csv:102", "12O"]);
    }

    sandbox.write("in/clash.csv", "id,city,note\nuser-1,other,row\n");
    for run in hosts.run(TO_DISK) {
        run.fails(&["user-1", "in/1.csv:2", "in/clash.csv:2"]);
    }
    assert!(sandbox.files("table").is_empty() && sandbox.files("tmp").is_empty());
}

#[test]
fn a_gate_that_refuses_exits_3_on_every_host() {
    let sandbox = on_disk(600);
    sandbox.run(TO_DISK).ok();
    write_input(&sandbox, 60, 1);
    for line in [TO_DISK, "build in --key note --to table"] {
        for run in Hosts::new(&sandbox, 3).run(line) {
            run.exits(3).says(&["--force"]);
        }
    }
    assert_eq!(sound_version(&sandbox, "table"), 1);
}

#[test]
fn a_cluster_that_loses_a_race_names_the_winner_on_every_host() {
    let (sandbox, server) = due_for_a_second_version();
    let (hosts, hold) = (Hosts::new(&sandbox, 2), Hold::new(&server, "PUT", "/manifests/", 0));
    let processes = hosts.start_all(TO_BUCKET);
    hold.wait_for_a_request();
    server.recover();
    sandbox.write("rival.csv", part(0, 7200, 3));
    sandbox.run("build rival.csv --key id --to s3://bucket/table").ok();
    drop(hold);
    for run in wait_all(processes) {
        run.fails(&["another writer published version 2"]);
    }
}

/// Sends `signal` to one of three hosts while they upload; the others must say `cause`.
fn lose_a_host_during_uploads(victim: usize, signal: i32, cause: &str) {
    let (sandbox, server) = due_for_a_second_version();
    let hosts = Hosts::new(&sandbox, 3);
    // Of six shards of four files, some arrive whole.
    let hold = Hold::new(&server, "PUT", "/meta.bin", 3);
    let mut processes = hosts.start_all(&format!("{TO_BUCKET} {QUICK}"));
    hold.wait_for_a_request();
    let mut lost = processes.remove(victim);
    lost.signal(signal);
    for run in wait_all(processes) {
        run.fails(&[&hosts.name(victim), cause, "nothing was published"]);
    }
    drop(hold);
    if signal == SIGSTOP {
        lost.signal(SIGCONT);
        lost.wait().fails(&[&hosts.name(victim), cause]);
    }
    assert_eq!(sound_version(&sandbox, TABLE), 1);
    let rerun = common_report(&hosts.run(TO_BUCKET));
    assert!(rerun["uploads"]["shards_reused"].as_u64().unwrap() >= 3, "{rerun}");
    assert_eq!(sound_version(&sandbox, TABLE), 2);
}

#[test]
fn killing_the_committing_host_ends_the_job_and_the_rerun_reuses_its_uploads() {
    lose_a_host_during_uploads(0, SIGKILL, "killed");
}

#[test]
fn killing_another_host_ends_the_job_and_the_rerun_reuses_its_uploads() {
    lose_a_host_during_uploads(2, SIGKILL, "killed");
}

#[test]
fn freezing_the_committing_host_ends_the_job_even_once_it_thaws() {
    lose_a_host_during_uploads(0, SIGSTOP, "frozen");
}

#[test]
fn freezing_another_host_ends_the_job_even_once_it_thaws() {
    lose_a_host_during_uploads(1, SIGSTOP, "frozen");
}

#[test]
fn a_host_that_is_killed_while_rows_move_takes_no_thread_down_with_it() {
    let sandbox = on_disk(12_000);
    for victim in [0, 1] {
        let hosts = Hosts::new(&sandbox, 2);
        let relay = Relay::new(&hosts, 100_000);
        let mut processes = relay.start(&sandbox, &hosts, TO_DISK);
        relay.wait_for_the_stall();
        processes.remove(victim).signal(SIGKILL);
        let run = processes.remove(0).wait();
        run.fails(&[&format!("host {victim} ("), "killed"]);
        assert_eq!(run.stderr.lines().count(), 1, "{}", run.stderr);
    }
    assert!(sandbox.files("table/log").is_empty() && sandbox.files("tmp").is_empty());
}

#[test]
fn rows_that_stall_or_are_cut_off_end_the_job_though_heartbeats_get_through() {
    let sandbox = on_disk(12_000);
    for (cuts, cause) in [(true, "lost the connection"), (false, "have not reached")] {
        let hosts = Hosts::new(&sandbox, 2);
        let relay = Relay::new(&hosts, 100_000);
        relay.state.cuts.store(cuts, SeqCst);
        for run in wait_all(relay.start(&sandbox, &hosts, &format!("{TO_DISK} {QUICK}"))) {
            run.fails(&[cause, "nothing was published"]);
        }
    }
}

#[test]
fn a_host_that_waits_for_the_store_is_not_taken_for_frozen() {
    let (sandbox, server) = with_bucket(600);
    let (hosts, hold) = (Hosts::new(&sandbox, 2), Hold::new(&server, "PUT", "/meta.bin", 5));
    let processes = hosts.start_all(&format!("{TO_BUCKET} {QUICK}"));
    hold.wait_for_a_request();
    std::thread::sleep(Duration::from_secs(4));
    drop(hold);
    assert_eq!(common_report(&wait_all(processes))["published"], true);
}

#[test]
fn a_host_ends_even_while_it_is_blocked_on_its_input() {
    let (sandbox, server) = with_bucket(0);
    server.put("in/0.csv", part(0, 60, 1));
    let (hosts, hold) = (Hosts::new(&sandbox, 2), Hold::new(&server, "GET", "in/0.csv", 0));
    let mut processes = hosts.start_all("build s3://bucket/in/ --key id --to table");
    hold.wait_for_a_request();
    let started = Instant::now();
    processes[1].signal(SIGKILL);
    processes.remove(0).wait().fails(&[&hosts.name(1), "killed"]);
    assert!(started.elapsed() < Duration::from_secs(25));
}

#[test]
fn once_the_commit_has_begun_no_signal_and_no_lost_host_changes_what_the_rest_report() {
    let (sandbox, server) = due_for_a_second_version();
    let (hosts, hold) = (Hosts::new(&sandbox, 4), Hold::new(&server, "PUT", "/manifests/", 0));
    let mut processes = hosts.start_all(TO_BUCKET);
    hold.wait_for_a_request();
    for (process, signal) in processes.iter_mut().zip([SIGINT, SIGTERM, SIGSTOP, SIGKILL]) {
        process.signal(signal);
    }
    processes.pop();
    std::thread::sleep(Duration::from_millis(300));
    drop(hold);
    let mut frozen = processes.pop().unwrap();
    let mut runs = wait_all(processes);
    frozen.signal(SIGCONT);
    runs.push(frozen.wait());
    assert_eq!(common_report(&runs)["published"], true);
    assert_eq!(sound_version(&sandbox, TABLE), 2);
}

#[test]
fn if_the_committing_host_dies_just_after_its_commit_the_rerun_finds_nothing_to_do() {
    let (sandbox, server) = due_for_a_second_version();
    let (hosts, hold) = (Hosts::new(&sandbox, 3), Hold::new(&server, "PUT", "/latest", 0));
    let mut processes = hosts.start_all(TO_BUCKET);
    hold.wait_for_a_request();
    processes.remove(0).signal(SIGKILL);
    for run in wait_all(processes) {
        run.fails(&[&hosts.name(0), "may or may not have published"]);
    }
    drop(hold);
    assert_eq!(sound_version(&sandbox, TABLE), 2);
    let rerun = common_report(&hosts.run(TO_BUCKET));
    assert_eq!(
        (&rerun["published"], &rerun["uploads"]["bytes_uploaded"]),
        (&false.into(), &0.into())
    );
}

#[test]
fn after_a_kill_at_any_moment_the_table_verifies_and_no_host_misreports() {
    let (sandbox, mut random) = (on_disk(3000), fastrand::Rng::with_seed(4));
    let (hosts, started) = (Hosts::new(&sandbox, 3), Instant::now());
    let mut version = common_report(&hosts.run(TO_DISK))["version"].as_u64().unwrap();
    let whole = started.elapsed();
    for edition in 2..8 {
        write_input(&sandbox, 3000, edition);
        let hosts = Hosts::new(&sandbox, 3);
        let mut processes = hosts.start_all(&format!("{TO_DISK} --connect-timeout 2"));
        std::thread::sleep(whole.mul_f64(0.2 + random.f64()));
        processes.remove(edition % 3).signal(SIGKILL);
        let runs = wait_all(processes);
        let before = std::mem::replace(&mut version, sound_version(&sandbox, "table"));
        for run in runs.iter().filter(|run| !run.stderr.contains("may or may not")) {
            run.exits(if version > before { 0 } else { 2 });
        }
    }
    assert_eq!(common_report(&hosts.run(TO_DISK))["rows"], 3000);
}

#[test]
fn a_signal_to_any_host_makes_all_clean_up() {
    for (count, victim, signal) in
        [(1, 0, SIGINT), (1, 0, SIGTERM), (3, 0, SIGTERM), (3, 2, SIGINT)]
    {
        let (sandbox, server) = due_for_a_second_version();
        let (hosts, hold) =
            (Hosts::new(&sandbox, count), Hold::new(&server, "PUT", "/data.bin", 0));
        let mut processes = hosts.start_all(TO_BUCKET);
        hold.wait_for_a_request();
        assert!(leases(&server) >= count && !sandbox.files("tmp").is_empty());
        processes[victim].signal(signal);
        for run in wait_all(processes) {
            run.fails(&["interrupted; the table is as it was"]);
            assert_eq!(run.stderr.contains(&hosts.name(victim)), count > 1);
        }
        assert_eq!(std::fs::read_dir(sandbox.path("tmp")).unwrap().count(), 0);
        assert_eq!(sound_version(&sandbox, TABLE), 1);
        assert_eq!(leases(&server), 0);
    }
}

#[test]
fn an_interrupted_first_build_on_a_disk_leaves_no_file() {
    let sandbox = on_disk(12_000);
    let hosts = Hosts::new(&sandbox, 2);
    let relay = Relay::new(&hosts, 100_000);
    let mut processes = relay.start(&sandbox, &hosts, TO_DISK);
    relay.wait_for_the_stall();
    assert!(!sandbox.files("table").is_empty());
    // As a scheduler does.
    processes.iter_mut().for_each(|process| process.signal(SIGTERM));
    wait_all(processes).iter().for_each(|run| run.fails(&["interrupted"]));
    assert!(sandbox.files("table").is_empty() && sandbox.files("tmp").is_empty());
}

#[test]
fn a_signal_ends_the_wait_for_other_hosts() {
    let sandbox = on_disk(60);
    let hosts = Hosts::new(&sandbox, 2);
    let mut process = hosts.start(0, TO_DISK);
    wait_until("it listens", || std::net::TcpStream::connect(&hosts.ports[0].address).is_ok());
    process.signal(SIGINT);
    process.wait().fails(&["interrupted"]);
}

/// The number after `label` in one of the kernel's files on a process.
#[cfg(target_os = "linux")]
fn figure(process: &Process, file: &str, label: &str) -> u64 {
    let text = std::fs::read_to_string(format!("/proc/{}/{file}", process.id())).unwrap();
    text.split_once(label).unwrap().1.split_whitespace().next().unwrap().parse().unwrap()
}

#[test]
#[cfg(target_os = "linux")]
fn a_stalled_link_holds_the_readers_back_and_grows_no_memory() {
    let (sandbox, value) = (Sandbox::new().with_env([(SECRET, "s")]), "x".repeat(20_000));
    // All rows go to one worker, 80 MB of them over the link.
    for file in 0..2 {
        let rows: String = (0..4000).map(|row| format!("{file}-{row}\t{value}\n")).collect();
        sandbox.write(&format!("in/{file}.tsv"), format!("id\tvalue\n{rows}"));
    }
    let line = "build in --key id --shards 1 --workers 1 --memory 48MiB --quote none --routing full \
                --host-timeout 5m --json --to table";
    let hosts = Hosts::new(&sandbox, 2);
    let relay = Relay::new(&hosts, 1 << 20);
    let processes = relay.start(&sandbox, &hosts, line);
    relay.wait_for_the_stall();
    let bytes_read = || processes.iter().map(|host| figure(host, "io", "rchar:")).sum::<u64>();
    wait_until("the hosts stop reading", || {
        let before = bytes_read();
        std::thread::sleep(Duration::from_secs(1));
        bytes_read() < before + 10_000
    });
    for process in &processes {
        let kib = figure(process, "status", "RssAnon:");
        assert!(kib < 48 << 10, "it holds {kib} KiB");
    }
    relay.state.allowance.store(usize::MAX, SeqCst);
    assert_eq!(common_report(&wait_all(processes))["rows"], 8000);
    assert!(relay.state.carried.load(SeqCst) > 60_000_000);
}
