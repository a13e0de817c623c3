//! Starting a replica without waiting for it, and stopping one without waiting for it.

use std::sync::{Mutex, mpsc};
use std::time::Duration;

use keyship_reader::{ErrorKind, Replica, StartingReplica};
use keyship_tests::s3::Fault;

use crate::fixture::{Origin, URL, assert_edition, eventually};

const LONG: Duration = Duration::from_secs(60);

fn once_serving(starting: &StartingReplica) -> Replica {
    let mut replica = None;
    eventually(|| {
        replica = starting.wait(LONG).ok().flatten();
        replica.is_some()
    });
    replica.unwrap()
}

/// Lets no download end, and tells of each that begins.
fn stall_downloads(origin: &Origin) -> mpsc::Receiver<()> {
    let (begun, has_begun) = mpsc::channel();
    origin.server.on_request(move |request| {
        let is_download = request.method == "GET" && request.path.ends_with("data.bin");
        is_download.then(|| begun.send(()).ok()).map(|_| Fault::Stall(60 * LONG))
    });
    has_begun
}

#[test]
fn after_a_failed_first_load_the_next_poll_starts_afresh() {
    let origin = Origin::new();
    let builder = origin.replica().poll_interval(Duration::from_millis(20));
    let starting = builder.start_in_background().unwrap();
    assert!(starting.wait(LONG).unwrap_err().to_string().contains("no table here"));
    origin.server.go_down();
    eventually(|| starting.wait(LONG).is_err_and(|error| error.kind() == ErrorKind::Retry));
    origin.server.recover();
    origin.publish(1);
    let replica = once_serving(&starting);
    drop(starting);
    assert_edition(&replica.snapshot(), 1);
    assert!(replica.status().failures >= 2 && replica.status().last_error.is_none());
    origin.publish(2);
    eventually(|| replica.snapshot().version() == 2);
}

#[test]
fn a_start_in_the_background_serves_the_folder_when_the_store_is_down() {
    let origin = Origin::with_table();
    origin.sandbox.run(&format!("sync {URL} cache")).ok();
    origin.server.go_down();
    let replica = origin.replica().start_in_background().unwrap().wait(LONG).unwrap().unwrap();
    assert_edition(&replica.snapshot(), 1);
    assert_eq!(replica.status().failures, 1);
}

#[test]
fn a_start_that_is_dropped_in_mid_download_leaves_the_folder_to_the_next() {
    let origin = Origin::with_table();
    let has_begun = stall_downloads(&origin);
    let starting = origin.replica().start_in_background().unwrap();
    has_begun.recv_timeout(LONG).unwrap();
    assert!(starting.wait(Duration::from_millis(1)).unwrap().is_none());
    drop(starting);
    origin.server.recover();
    assert_edition(&once_serving(&origin.replica().start_in_background().unwrap()).snapshot(), 1);
}

#[test]
fn stopping_ends_a_refresh_in_mid_download_and_snapshots_go_on() {
    let origin = Origin::with_table();
    let replica = origin.replica().start().unwrap();
    origin.publish(2);
    let has_begun = stall_downloads(&origin);
    std::thread::scope(|scope| {
        let refreshing = scope.spawn(|| replica.refresh());
        has_begun.recv_timeout(LONG).unwrap();
        replica.stop();
        assert!(refreshing.join().unwrap().unwrap_err().to_string().contains("stopped"));
    });
    assert!(replica.refresh().is_err());
    assert_edition(&replica.snapshot(), 1);
}

#[test]
fn a_stopped_replica_is_dropped_without_waiting_for_its_hook() {
    let origin = Origin::with_table();
    let ((entered, has_entered), (leave, may_leave)) = (mpsc::channel(), mpsc::channel());
    let may_leave = Mutex::new(may_leave);
    let builder = origin.replica().poll_interval(Duration::from_millis(20)).on_swap(move |_| {
        entered.send(()).unwrap();
        may_leave.lock().unwrap().recv_timeout(LONG).ok();
    });
    let replica = builder.start().unwrap();
    origin.publish(2);
    has_entered.recv_timeout(LONG).unwrap();
    replica.stop();
    drop(replica);
    leave.send(()).expect("the hook still waits");
}
