//! What a forked child can do with what it inherits. These tests have a process to themselves and
//! take turns, since a child would also inherit the pipes and locks of any other test.

#![cfg(unix)]
#![allow(unsafe_code)]

#[expect(dead_code, reason = "this test uses a part")]
#[path = "consumer/fixture.rs"]
mod fixture;

use std::io::Write;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use fixture::{Origin, ROWS, URL, assert_edition, eventually, value};
use keyship_store::block_on;
use keyship_tests::s3::Fault;

const OFTEN: Duration = Duration::from_millis(20);

fn take_turn() -> MutexGuard<'static, ()> {
    static TURN: Mutex<()> = Mutex::new(());
    TURN.lock().unwrap_or_else(PoisonError::into_inner)
}

/// A forked process, which does not outlive its test.
struct Child(Option<libc::pid_t>);

impl Child {
    fn fork(work: impl FnOnce()) -> Self {
        // SAFETY: the child runs only `work`, and leaves by `_exit`.
        let id = unsafe { libc::fork() };
        assert!(id >= 0);
        if id > 0 {
            return Self(Some(id));
        }
        // The test runner would keep the message in the child's memory.
        std::panic::set_hook(Box::new(|panic| drop(writeln!(std::io::stderr(), "child {panic}"))));
        let has_failed = catch_unwind(AssertUnwindSafe(work)).is_err();
        // SAFETY: it ends this process, with no destructor run on the parent's files.
        unsafe { libc::_exit(has_failed.into()) }
    }

    #[track_caller]
    fn succeeds(mut self) {
        let (id, mut status) = (self.0.unwrap(), 0);
        // SAFETY: `status` outlives the call.
        eventually(|| unsafe { libc::waitpid(id, &mut status, libc::WNOHANG) } == id);
        self.0 = None;
        assert_eq!(status, 0);
    }
}

impl Drop for Child {
    fn drop(&mut self) {
        if let Some(id) = self.0 {
            // SAFETY: the child was not waited for, so the id is still its own.
            unsafe { (libc::kill(id, libc::SIGKILL), libc::waitpid(id, std::ptr::null_mut(), 0)) };
        }
    }
}

/// Tells the other processes of a test that `step` was reached.
fn announce(origin: &Origin, step: &str) {
    origin.sandbox.write(step, "");
}

#[track_caller]
fn wait_for(origin: &Origin, step: &str) {
    eventually(|| origin.sandbox.path(step).exists());
}

/// Holds up the first GET of a file called `part`, and announces "stalled".
fn stall_once(origin: &Origin, part: &'static str, time: Duration) {
    let (is_first, note) = (AtomicBool::new(true), origin.sandbox.path("stalled"));
    origin.server.on_request(move |request| {
        (request.method == "GET" && request.path.ends_with(part) && is_first.swap(false, SeqCst))
            .then(|| {
                std::fs::write(&note, "").unwrap();
                Fault::Stall(time)
            })
    });
}

/// The rows of versions that are deleted, and that this process still maps.
fn maps_of_deleted_rows() -> usize {
    let maps = std::fs::read_to_string("/proc/self/maps").unwrap_or_default();
    maps.matches("data.bin (deleted)").count()
}

#[test]
fn four_children_follow_by_themselves_download_once_and_let_their_first_version_go() {
    let (_turn, origin) = (take_turn(), Origin::new());
    // Large enough to be mapped.
    let publish = |edition| origin.publish_rows(4 * ROWS, "--shards 4 --no-patches", |_| edition);
    publish(1);
    let replica = origin.replica().poll_interval(OFTEN).hot_keys(1 << 20).start().unwrap();
    let children = [(); 4].map(|()| {
        Child::fork(|| {
            eventually(|| replica.snapshot().version() == 2);
            assert_edition(&replica.snapshot(), 2);
            eventually(|| origin.cached_versions() == 1 && maps_of_deleted_rows() == 0);
            assert_eq!(replica.status().last_error, None);
        })
    });
    drop(replica);
    origin.server.take_requests();
    publish(2);
    children.into_iter().for_each(Child::succeeds);
    assert_eq!(origin.gets("data.bin").len(), 4);
}

#[test]
fn a_child_drops_its_replica_used_or_not_and_the_parent_follows_on() {
    let (_turn, origin) = (take_turn(), Origin::with_table());
    let mut replica = Some(origin.replica().poll_interval(OFTEN).start().unwrap());
    Child::fork(|| drop(replica.take())).succeeds();
    Child::fork(|| assert_edition(&replica.take().unwrap().refresh().unwrap(), 1)).succeeds();
    origin.publish(2);
    eventually(|| replica.as_ref().unwrap().snapshot().version() == 2);
}

#[test]
fn a_child_that_was_forked_in_mid_download_holds_up_nobody_and_keeps_its_snapshot() {
    let (_turn, origin) = (take_turn(), Origin::with_table());
    let replica = origin.replica().poll_interval(OFTEN).start().unwrap();
    stall_once(&origin, "data.bin", Duration::from_secs(1));
    origin.publish(2);
    wait_for(&origin, "stalled");
    let first = replica.snapshot();
    let child = Child::fork(|| {
        wait_for(&origin, "moved on");
        assert_edition(&first, 1);
        assert_edition(&replica.refresh().unwrap(), 3);
    });
    drop(first);
    origin.publish(3);
    eventually(|| replica.snapshot().version() == 3 && origin.cached_versions() == 1);
    announce(&origin, "moved on");
    child.succeeds();
}

#[test]
fn a_child_goes_on_when_its_parent_is_killed_in_mid_download() {
    let (_turn, origin) = (take_turn(), Origin::with_table());
    let replica = origin.replica().start().unwrap();
    origin.publish(2);
    stall_once(&origin, "data.bin", Duration::from_secs(3600));
    let parent = Child::fork(|| {
        std::thread::scope(|scope| {
            scope.spawn(|| replica.refresh());
            wait_for(&origin, "stalled");
            let _orphan = Child::fork(|| {
                announce(&origin, "forked");
                assert_edition(&replica.refresh().unwrap(), 2);
                announce(&origin, "refreshed");
            });
            wait_for(&origin, "refreshed");
        });
    });
    wait_for(&origin, "forked");
    drop(parent);
    wait_for(&origin, "refreshed");
    assert_edition(&replica.refresh().unwrap(), 2);
}

#[test]
fn a_child_keeps_its_parents_pin_and_one_that_idled_asks_the_store_before_its_first_answer() {
    let (_turn, origin) = (take_turn(), Origin::with_table());
    origin.publish(2);
    let replica = origin.replica().poll_interval(OFTEN).start().unwrap();
    replica.pin(1).unwrap();
    let child = Child::fork(|| {
        wait_for(&origin, "idled");
        let (since, status) = (std::time::Instant::now(), replica.status());
        // On a loaded machine the store may need longer than the child waits.
        assert!(status.newest_seen == Some(3) || since.elapsed() >= Duration::from_secs(1));
        assert_edition(&replica.refresh().unwrap(), 1);
    });
    origin.publish(3);
    std::thread::sleep(Duration::from_millis(1100));
    announce(&origin, "idled");
    child.succeeds();
}

#[test]
fn a_plain_table_stays_held_for_as_long_as_a_child_has_it() {
    let (_turn, origin) = (take_turn(), Origin::with_table());
    let sync = || origin.sandbox.run(&format!("sync {URL} cache")).exits(0).status;
    sync();
    let table = keyship_reader::Table::open(origin.sandbox.path("cache")).unwrap();
    let child = Child::fork(|| {
        wait_for(&origin, "moved on");
        assert_edition(&table, 1);
    });
    drop(table);
    origin.publish(2);
    sync();
    announce(&origin, "moved on");
    child.succeeds();
}

#[test]
fn a_remote_works_in_a_child_and_in_its_parent_at_once() {
    let (_turn, origin) = (take_turn(), Origin::with_table());
    let remote = block_on(origin.remote().open(URL)).unwrap();
    let read = || {
        for id in 0..50 {
            assert_eq!(block_on(remote.get(id)).unwrap().unwrap().get("value"), Ok(value(id, 1)));
        }
    };
    // Another thread is loading a shard's index when the child is forked.
    stall_once(&origin, "meta.bin", Duration::from_secs(1));
    std::thread::scope(|scope| {
        scope.spawn(read);
        wait_for(&origin, "stalled");
        let child = Child::fork(read);
        read();
        child.succeeds();
    });
}

/// Sets how many descriptors this process may have, and returns the limit before.
fn limit_descriptors(most: libc::rlim_t) -> libc::rlim_t {
    let mut limit = libc::rlimit { rlim_cur: 0, rlim_max: 0 };
    // SAFETY: `limit` outlives the call.
    assert_eq!(unsafe { libc::getrlimit(libc::RLIMIT_NOFILE, &mut limit) }, 0);
    let before = std::mem::replace(&mut limit.rlim_cur, most);
    // SAFETY: as above.
    assert_eq!(unsafe { libc::setrlimit(libc::RLIMIT_NOFILE, &limit) }, 0);
    before
}

#[test]
fn a_child_that_can_start_no_runtime_gets_errors_and_recovers() {
    let (_turn, origin) = (take_turn(), Origin::with_table());
    let remote = block_on(origin.remote().open(URL)).unwrap();
    let replica = origin.replica().start().unwrap();
    Child::fork(|| {
        let usual = limit_descriptors(0);
        for error in [block_on(remote.get(7)).err(), replica.refresh().err()] {
            let error = error.unwrap();
            assert_eq!(error.kind(), keyship_reader::ErrorKind::Retry);
            assert!(error.to_string().contains("ulimit -n"), "{error}");
        }
        limit_descriptors(usual);
        assert_eq!(block_on(remote.get(7)).unwrap().unwrap().get("value"), Ok(value(7, 1)));
        assert_edition(&replica.refresh().unwrap(), 1);
    })
    .succeeds();
}

#[test]
fn a_child_builds_a_table_after_its_parent_has() {
    let (_turn, sandbox) = (take_turn(), keyship_tests::Sandbox::new());
    let build = |rows: &str| {
        let mut options = keyship::options::BuildOptions::default();
        options.input = vec![sandbox.write("in.csv", rows).display().to_string()];
        options.key = vec!["id".into()];
        options.to = Some(sandbox.path("t").display().to_string());
        keyship::build(&options, &keyship::Monitor::default()).unwrap();
    };
    build("id,name\n1,Ada\n");
    Child::fork(|| build("id,name\n1,Grace\n")).succeeds();
    let table = keyship_reader::Table::open(sandbox.path("t")).unwrap();
    assert_eq!(table.get("1").unwrap().unwrap().get("name"), Ok("Grace"));
}

#[test]
#[ignore = "it forks 300 times"]
fn a_child_follows_whatever_moment_of_a_swap_it_was_forked_at() {
    let (_turn, origin) = (take_turn(), Origin::new());
    (1..=2).for_each(|edition| origin.publish_rows(100, "--shards 2", |_| edition));
    let builder = origin.replica().poll_interval(Duration::ZERO).hot_keys(1 << 20);
    let (replica, is_done) = (builder.start().unwrap(), AtomicBool::new(false));
    std::thread::scope(|scope| {
        let versions = [1, 2].into_iter().cycle().take_while(|_| !is_done.load(SeqCst));
        scope.spawn(|| versions.for_each(|version| drop(replica.pin(version).unwrap())));
        let forking = scope.spawn(|| {
            for version in [1, 2].repeat(150) {
                let read = || replica.pin(version).unwrap().get(7).unwrap().unwrap().get("value");
                Child::fork(|| assert_eq!(read(), Ok(value(7, version)))).succeeds();
            }
        });
        let forked = forking.join();
        is_done.store(true, SeqCst);
        forked.unwrap();
    });
}
