//! What the secret protects: who may join, and what the network can read or change.

use std::sync::atomic::Ordering::SeqCst;

use keyship_tests::cluster::{Hosts, Process};

use crate::fixture::*;

#[test]
fn with_a_secret_the_network_sees_no_row_no_column_and_no_sample() {
    for (secret, is_readable) in [("", true), ("long and random", false)] {
        let sandbox = on_disk(6000).with_env([(SECRET, secret)]);
        let hosts = Hosts::new(&sandbox, 2);
        let relay = Relay::new(&hosts, usize::MAX);
        let runs = wait_all(relay.start(&sandbox, &hosts, &format!("{TO_DISK} --compress")));
        assert_eq!(common_report(&runs)["rows"], 6000);
        let overheard =
            String::from_utf8_lossy(&relay.state.overheard.lock().unwrap()).into_owned();
        assert!(overheard.len() > 200_000);
        for text in ["user-59", "of edition 1", "bytes_uploaded", "city 4"] {
            assert_eq!(overheard.contains(text), is_readable, "{text}");
        }
    }
}

#[test]
fn a_bit_that_flips_on_either_connection_ends_the_job_and_publishes_nothing() {
    let sandbox = on_disk(6000);
    for (is_rows, at, cause) in [
        (true, 50_000, "altered on their way"),
        (false, 6000, "altered on their way"),
        (true, 300, "could not be secured"),
    ] {
        let hosts = Hosts::new(&sandbox, 2);
        let relay = Relay::new(&hosts, usize::MAX);
        relay.state.flips_at[usize::from(is_rows)].store(at, SeqCst);
        let line = format!("{TO_DISK} --compress --host-timeout 5s");
        let runs = wait_all(relay.start(&sandbox, &hosts, &line));
        runs.iter().for_each(|run| run.fails(&["nothing was published"]));
        assert!(runs.iter().any(|run| run.stderr.contains(cause)), "{}", runs[0].stderr);
    }
    assert!(sandbox.files("table/log").is_empty());
}

#[test]
fn every_host_hears_of_one_with_another_secret_and_none_waits_out_the_connect_timeout() {
    let sandbox = on_disk(60);
    let line = format!("{TO_DISK} --connect-timeout 10m --host-timeout 2s");
    for odd in [0, 1, 2] {
        let hosts = Hosts::new(&sandbox, 3);
        let start = |host| {
            let secret = if host == odd { "yesterday's" } else { "today's" };
            Process::start(hosts.command(host, &line).env(SECRET, secret))
        };
        // The odd one may have come and gone before the last one starts.
        let early = [start(0), start(1)];
        std::thread::sleep(std::time::Duration::from_millis(200));
        for run in wait_all(early.into_iter().chain([start(2)])) {
            run.fails(&[SECRET, "give every host the same value"]);
        }
    }
}
