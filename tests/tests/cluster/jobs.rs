//! Several processes build one table: how they meet, what they must agree on, what they make.

use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream};
use std::sync::atomic::Ordering::SeqCst;

use keyship_tests::Sandbox;
use keyship_tests::cluster::{Hosts, Process, wait_until};

use crate::fixture::*;

fn alone(sandbox: &Sandbox, line: &str) -> serde_json::Value {
    sandbox.run(&format!("{line}-alone")).ok().json()
}

fn wait_for_port(hosts: &Hosts<'_>, host: usize) {
    wait_until("the host listens", || TcpStream::connect(&hosts.ports[host].address).is_ok());
}

#[test]
fn three_hosts_build_what_one_process_builds_and_all_report_the_whole_job() {
    let sandbox = on_disk(12_000);
    sandbox.write("in/again.csv", part(1, 600, 1));
    let hosts = Hosts::new(&sandbox, 3);
    let (report, expected) = (common_report(&hosts.run(TO_DISK)), alone(&sandbox, TO_DISK));
    for field in ["digest", "rows", "shards", "published", "duplicates", "uploads"] {
        assert_eq!(report[field], expected[field], "{field}");
    }
    assert_eq!((report["duplicates"].as_u64(), expected.get("hosts")), (Some(100), None));
    assert_eq!(report["stages"][0]["stage"], "connect");
    for (host, port) in hosts.ports.iter().enumerate() {
        let part = &report["hosts"][host];
        assert_eq!(part["address"], port.address);
        assert_eq!(part["uploads"]["shards_uploaded"], 2);
        assert!((100_000..500_000).contains(&part["bytes_sent"].as_u64().unwrap()), "{part}");
    }
    assert_eq!(sound_version(&sandbox, "table"), 1);

    let again = hosts.run(TO_DISK);
    assert_eq!(common_report(&again)["published"], false);
    again.iter().for_each(|run| _ = run.says(&["unchanged"]));
    assert!(sandbox.files("tmp").is_empty() && sandbox.files("table/leases").is_empty());
}

#[test]
fn a_cluster_builds_from_and_to_a_bucket_with_compression_an_index_and_a_link() {
    let (sandbox, server) = with_bucket(0);
    let cities: String = (0..50).map(|city| format!("city {city},{}\n", city * 1000)).collect();
    sandbox.write("cities.csv", format!("name,people\n{cities}"));
    sandbox.run("build cities.csv --key name --shards 3 --to s3://bucket/cities").ok();
    let line = "build s3://bucket/in/ --key id --shards 4 --workers 2 --compress --also-by note \
                --link city=s3://bucket/cities --json --to s3://bucket/table";
    // The second version inherits the first one's routing and codebook.
    for edition in [1, 2] {
        (0..FILES).for_each(|n| server.put(&format!("in/{n}.csv"), part(n, 3000, edition)));
        let report = common_report(&Hosts::new(&sandbox, 3).run(line));
        assert_eq!(report["digest"], alone(&sandbox, line)["digest"]);
        assert_eq!(sound_version(&sandbox, "s3://bucket/table"), edition as u64);
    }
}

#[test]
fn hosts_of_different_sizes_and_more_hosts_than_splits_or_shards_give_the_same_bytes() {
    let sandbox = Sandbox::new();
    let rows: String = (0..20_000).map(|row| format!("{},{row}\n", row % 7000)).collect();
    sandbox.write("one.csv", format!("id,row\n{rows}"));
    let line = "build one.csv --key id --on-duplicate list --json --to table";
    let hosts = Hosts::new(&sandbox, 3);
    let sizes = ["--workers 3", "--workers 2 --memory 1MiB", "--workers 4 --memory 1GiB"];
    let runs =
        wait_all([0, 1, 2].map(|host| hosts.start(host, &format!("{line} {}", sizes[host]))));
    assert_eq!(common_report(&runs)["digest"], alone(&sandbox, line)["digest"]);
    runs[2].says(&["using 2 of 4 workers", &hosts.name(1)]);
}

#[test]
fn hosts_start_in_any_order_and_take_their_places_from_the_scheduler() {
    let sandbox = on_disk(600);
    let hosts = Hosts::new(&sandbox, 3);
    let start = |(host, variable): (usize, &str)| {
        let mut command = sandbox.command(&format!("{TO_DISK} --hosts {}", hosts.list()));
        let process = Process::start(command.env(variable, host.to_string()));
        if host > 0 {
            wait_for_port(&hosts, host);
        }
        process
    };
    let order = [(2, "SLURM_PROCID"), (1, "JOB_COMPLETION_INDEX"), (0, "AWS_BATCH_JOB_NODE_INDEX")];
    assert_eq!(common_report(&wait_all(order.map(start)))["rows"], 600);
}

#[test]
fn strays_and_a_host_with_another_secret_are_dropped_and_the_secret_is_never_sent() {
    let secret = "correct-horse-battery-staple";
    let sandbox = on_disk(600).with_env([(SECRET, secret)]);
    let hosts = Hosts::new(&sandbox, 2);
    let first = hosts.start(0, TO_DISK);
    wait_for_port(&hosts, 0);
    let stray = |bytes: &[u8]| {
        let mut socket = TcpStream::connect(&hosts.ports[0].address).unwrap();
        socket.write_all(bytes).ok();
        socket
    };
    let _left_open = [stray(b""), stray(b"GET /healthz HTTP/1.1\r\n\r\n"), stray(b"keyship\0")];
    let mut answer = Vec::new();
    stray(&[0xff; 500]).read_to_end(&mut answer).ok();
    assert_eq!(answer, b"");
    for other in ["yesterday's", ""] {
        Process::start(hosts.command(1, TO_DISK).env(SECRET, other)).wait().fails(&[SECRET]);
    }

    let relay = Relay::new(&hosts, usize::MAX);
    let runs = wait_all([first, relay.start_second(&sandbox, &hosts, TO_DISK)]);
    assert_eq!(common_report(&runs)["rows"], 600);
    runs[0].says(&["another KEYSHIP_CLUSTER_SECRET", "dropped"]);
    assert!(relay.state.carried.load(SeqCst) > 10_000);
    let overheard = String::from_utf8_lossy(&relay.state.overheard.lock().unwrap()).into_owned();
    assert!(overheard.contains("keyship") && !overheard.contains(secret));
    assert!(runs.iter().all(|run| !run.stderr.contains(secret) && !run.stdout.contains(secret)));
}

#[test]
fn a_host_that_never_comes_is_named_on_every_host() {
    let sandbox = on_disk(60);
    for absent in [0, 2] {
        let hosts = Hosts::new(&sandbox, 3);
        // One host's deadline ends the wait of the other.
        let patient = hosts.start(2 - absent, TO_DISK);
        wait_for_port(&hosts, 2 - absent);
        let hasty = hosts.start(1, &format!("{TO_DISK} --connect-timeout 2"));
        for run in wait_all([patient, hasty]) {
            run.fails(&[&hosts.name(absent), "did not join", "2s (--connect-timeout)"]);
        }
    }
    assert!(!sandbox.path("table").exists());
}

#[test]
fn options_that_differ_are_named_on_every_host() {
    let sandbox = on_disk(60);
    let line = "build in --key id --to table";
    for (other, difference) in [
        ("build in --key city --to table", r#"--key: host 0 has "id", and host 2 has "city""#),
        ("build in --key id --to table --shards 3", "--shards: host 0 has none, and host 2 has 3"),
        ("build in --key id --to table --type city=int32", "--type: host 0 has none"),
        ("build in --key id --to table --force", "--force: host 0 has false"),
        ("build in --key id --to other", "--to: "),
        ("build in/0.csv --key id --to table", "the input in/1.csv: host 0 has"),
    ] {
        let hosts = Hosts::new(&sandbox, 3);
        for run in wait_all([hosts.start(0, line), hosts.start(1, line), hosts.start(2, other)]) {
            run.fails(&[&hosts.name(2), difference]);
        }
    }
    assert!(!sandbox.path("table").exists());
}

#[test]
fn host_lists_that_differ_are_named_and_a_second_host_for_one_place_is_turned_away() {
    let sandbox = on_disk(60);
    let (mut hosts, spare) = (Hosts::new(&sandbox, 3), Hosts::new(&sandbox, 1));
    let (first, third) = (hosts.start(0, TO_DISK), hosts.ports.pop().unwrap());
    for run in wait_all([first, hosts.start(1, TO_DISK)]) {
        run.fails(&["--hosts: host 0 lists 3, and host 1 lists 2"]);
    }

    hosts.ports.push(third);
    let list = hosts.list().replace(&hosts.ports[1].address, &spare.list());
    let mut twin = sandbox.command(&format!("{TO_DISK} --hosts {list} --host-index 1"));
    let first = hosts.start(0, TO_DISK);
    let mut twins = [hosts.start(1, TO_DISK), Process::start(&mut twin)];
    wait_until("one is turned away", || twins.iter_mut().any(|twin| twin.status().is_some()));
    let loser = twins.iter_mut().position(|twin| twin.status().is_some()).unwrap();
    let mut rest = Vec::from(twins);
    rest.remove(loser).wait().fails(&["another host 1", "--host-index"]);
    rest.push(first);
    assert!(rest.iter_mut().all(|host| host.status().is_none()));
}

/// Runs `line` on two hosts, of which the second is in a sandbox of its own.
fn run_apart(here: &Sandbox, there: &Sandbox, line: &str) -> Vec<keyship_tests::Run> {
    let hosts = Hosts::new(here, 2);
    let second = Process::start(hosts.command(1, line).current_dir(there.path("")));
    wait_all([hosts.start(0, line), second])
}

#[test]
fn hosts_that_see_other_files_under_the_same_names_say_so() {
    let (here, there) = (on_disk(600), on_disk(601));
    for run in run_apart(&here, &there, TO_DISK) {
        run.fails(&["the input in/0.csv: host 0 has", "bytes", "same files"]);
    }
    for run in run_apart(&here, &Sandbox::new(), TO_DISK) {
        run.fails(&["host 1 (", "in: "]);
    }

    let input = here.path("in");
    for (sandbox, more) in [(&here, ""), (&there, "elsewhere\n")] {
        let cities: String = (0..50).map(|city| format!("city {city}\n")).collect();
        sandbox.write("cities.csv", format!("name\n{cities}{more}"));
        sandbox.run("build cities.csv --key name --to cities").ok();
    }
    let line = format!("build {} --key id --link city=cities --to table", input.display());
    for run in run_apart(&here, &there, &line) {
        run.fails(&[r#"the table that "city" links to: host 0 has digest"#]);
    }
}

#[test]
fn hosts_that_do_not_share_the_destination_are_caught_before_the_commit() {
    let (here, there) = (on_disk(600), Sandbox::new());
    let line = TO_DISK.replace(" in ", &format!(" {} ", here.path("in").display()));
    for run in run_apart(&here, &there, &line) {
        run.fails(&["not published", "same destination"]);
    }
    assert!(here.files("table").is_empty() && there.files("table").is_empty());

    here.run(&line).ok();
    for run in run_apart(&here, &there, &line) {
        run.fails(&["newest version: host 0 has version 1", "host 1 has none", "same destination"]);
    }
}

#[test]
fn what_cannot_work_is_refused_without_waiting_for_other_hosts() {
    let sandbox = on_disk(60);
    let hosts = Hosts::new(&sandbox, 2);
    hosts.start(0, "build - --key id --to table").wait().fails(&["standard input", "--hosts"]);
    hosts.start(2, TO_DISK).wait().fails(&["--host-index is 2", "0 to 1"]);
    hosts.start(0, &format!("{TO_DISK} --host-timeout 0.5")).wait().fails(&["a second or more"]);
    let _taken = TcpListener::bind(&hosts.ports[0].address).unwrap();
    hosts.start(0, TO_DISK).wait().fails(&[&hosts.name(0), "cannot listen"]);
}
