//! Two processes' store operations, merged in every order with up to three switches, and in
//! seeded random orders; and a failure at each operation in turn.

use std::collections::VecDeque;
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, Condvar, Mutex};
use std::thread;

use keyship::internal::Outcome;
use keyship_store::{Store, block_on};
use keyship_tests::faults::{Failure, FaultyStore, Operation};
use object_store::memory::InMemory;

use crate::fixture::*;

/// A turn that lasts to its actor's end.
const ALL: usize = 1000;

/// Whose turn it is, and for how many operations. When the turns run out, both run freely.
struct Schedule {
    turns: VecDeque<(usize, usize)>,
    /// An actor holds the store from the start of one operation until it asks for its next.
    holder: Option<usize>,
    done: [bool; 2],
    operations: [usize; 2],
}

struct Scheduler(Mutex<Schedule>, Condvar);

impl Scheduler {
    fn wait_for_turn(&self, actor: usize, is_waiting_for_gc: bool) {
        let mut schedule = self.0.lock().unwrap();
        schedule.holder.take_if(|holder| *holder == actor);
        schedule.operations[actor] += 1;
        loop {
            let done = schedule.done;
            schedule.turns.retain(|&(whose, left)| left > 0 && !done[whose]);
            self.1.notify_all();
            let is_free = schedule.holder.is_none();
            match schedule.turns.front_mut() {
                None if is_free => return,
                Some((whose, left)) if *whose == actor && is_free => {
                    *left -= 1;
                    if is_waiting_for_gc {
                        schedule.turns = [(1 - actor, ALL)].into();
                    }
                    schedule.holder = Some(actor);
                    return;
                }
                _ => schedule = self.1.wait(schedule).unwrap(),
            }
        }
    }

    /// Runs an actor's `work`. Even if that panics, the other must get its turns.
    fn run<T>(&self, actor: usize, work: impl FnOnce() -> T) -> T {
        let result = catch_unwind(AssertUnwindSafe(work));
        let mut schedule = self.0.lock().unwrap();
        schedule.holder.take_if(|holder| *holder == actor);
        schedule.done[actor] = true;
        drop(schedule);
        self.1.notify_all();
        result.unwrap_or_else(|panic| resume_unwind(panic))
    }
}

fn table_with(versions: &[&[&str]]) -> (Arc<InMemory>, Store) {
    let objects = Arc::new(InMemory::new());
    let store = FaultyStore::new(objects.clone(), |_, _| None).table();
    for shards in versions {
        build(&store, shards).unwrap();
    }
    (objects, store)
}

/// Runs `first` and `second` on a table of `versions` under many schedules, then `check`.
fn interleave<A: Send, B: Send>(
    versions: &[&[&str]],
    first: impl Fn(&Store) -> A + Sync,
    second: impl Fn(&Store) -> B + Sync,
    check: impl Fn(&Store, A, B) + Sync,
) {
    let (template, _) = table_with(versions);
    let run = |turns: Vec<(usize, usize)>| {
        let objects = Arc::new(template.fork());
        let schedule =
            Schedule { turns: turns.into(), holder: None, done: [false; 2], operations: [0; 2] };
        let scheduler = Arc::new(Scheduler(Mutex::new(schedule), Condvar::new()));
        let store_of = |actor| {
            let (scheduler, has_read_gc) = (scheduler.clone(), AtomicBool::new(false));
            let decide = move |operation, path: &str| {
                // Only a writer that is waiting lists gc's claims right after reading them.
                let reads_gc = operation == Operation::Get && path.starts_with("gc/");
                scheduler.wait_for_turn(actor, has_read_gc.swap(reads_gc, SeqCst) && path == "gc");
                None
            };
            FaultyStore::new(objects.clone(), decide).table()
        };
        let (a, b) = thread::scope(|scope| {
            let b = scope.spawn(|| scheduler.run(1, || second(&store_of(1))));
            (scheduler.run(0, || first(&store_of(0))), b.join().unwrap())
        });
        check(&FaultyStore::new(objects, |_, _| None).table(), a, b);
        scheduler.0.lock().unwrap().operations
    };
    let counts = [run(vec![(0, ALL)])[0], run(vec![(1, ALL)])[1]];
    let mut schedules = Vec::new();
    for (a, b) in [(0, 1), (1, 0)] {
        for i in 1..counts[a] {
            schedules.extend((1..=counts[b]).map(|j| vec![(a, i), (b, j), (a, ALL)]));
        }
    }
    let mut rng = fastrand::Rng::with_seed(1);
    schedules.extend((0..100).map(|_| (0..40).map(|n| (n % 2, rng.usize(0..6))).collect()));
    rng.shuffle(&mut schedules);
    // A writer that waits for gc sleeps, so several schedules run at once.
    thread::scope(|scope| {
        for share in schedules.chunks(schedules.len().div_ceil(8)) {
            scope.spawn(|| share.iter().for_each(|turns| _ = run(turns.clone())));
        }
    });
}

/// No version may be left half there.
fn assert_whole_or_collected(store: &Store) {
    for version in block_on(store.versions()).unwrap() {
        if let Err(error) = read(store, Some(version.0)) {
            assert!(error.to_string().contains("was collected"), "{error}");
        }
    }
}

#[test]
fn gc_takes_nothing_from_a_build_that_reuses_a_condemned_shard() {
    let check = |store: &Store, built: keyship::Result<Outcome>, ()| {
        assert!(matches!(built, Ok(Outcome::Published(_))), "{built:?}");
        assert_eq!(read(store, None).unwrap(), ["old"]);
        assert_whole_or_collected(store);
    };
    interleave(&[&["old"], &["base"]], |s| build(s, &["old"]), |s| _ = gc(s, 1).unwrap(), check);
}

#[test]
fn a_rollback_beside_gc_restores_a_whole_version_or_says_that_it_was_collected() {
    let outcomes = [AtomicUsize::new(0), AtomicUsize::new(0)];
    let check = |store: &Store, rolled: keyship::Result<()>, ()| {
        outcomes[usize::from(rolled.is_ok())].fetch_add(1, SeqCst);
        assert_eq!(read(store, None).unwrap(), [if rolled.is_ok() { "old" } else { "new" }]);
        if rolled.is_err() {
            refused(rolled, &["version 1 was collected"]);
        }
        assert_whole_or_collected(store);
    };
    let roll = |store: &Store| rollback(store, Some(1), false).map(drop);
    interleave(&[&["old"], &["new"]], roll, |store| _ = gc(store, 1).unwrap(), check);
    assert!(outcomes.iter().all(|count| count.load(SeqCst) > 0));
}

/// The table in `objects`, where another writer publishes just before each of the first `times`
/// operations that `is_raced` picks.
fn beside_a_busy_writer(
    objects: &Arc<InMemory>,
    times: usize,
    is_raced: fn(Operation, &str) -> bool,
) -> Store {
    let rival = FaultyStore::new(objects.clone(), |_, _| None).table();
    let races = AtomicUsize::new(0);
    let decide = move |operation, path: &str| {
        let nth = is_raced(operation, path).then(|| races.fetch_add(1, SeqCst));
        if let Some(nth) = nth.filter(|&nth| nth < times) {
            thread::scope(|scope| _ = scope.spawn(|| build(&rival, &[&nth.to_string()]).unwrap()));
        }
        None
    };
    FaultyStore::new(objects.clone(), decide).table()
}

#[test]
fn a_rollback_goes_on_top_of_a_busy_writer_and_keeps_its_target() {
    let is_commit = |operation, path: &str| operation == Operation::Put && path.starts_with("log/");
    let (objects, store) = table_with(&[&["good"], &["bad"]]);
    let report = rollback(&beside_a_busy_writer(&objects, 5, is_commit), None, true).unwrap();
    assert_eq!((report.version, report.rows_of, report.held), (8, 1, true));
    assert_eq!(read(&store, None).unwrap(), ["good"]);
    refused(build(&store, &["later"]), &["held"]);
}

#[test]
fn a_writer_that_is_always_overtaken_gives_up_and_says_what_to_do() {
    let (objects, _) = table_with(&[&["good"], &["bad"]]);
    let is_commit = |operation, path: &str| operation == Operation::Put && path.starts_with("log/");
    let rolled = rollback(&beside_a_busy_writer(&objects, ALL, is_commit), None, false);
    refused(rolled, &["kept publishing first", "pause them"]);

    let (objects, _) = table_with(&[&["base"]]);
    let looks_for_gc = |operation, path: &str| operation == Operation::List && path == "gc";
    refused(begin(&beside_a_busy_writer(&objects, ALL, looks_for_gc)), &["kept publishing first"]);
}

#[test]
fn two_rollbacks_to_one_version_publish_once() {
    let roll = |store: &Store| rollback(store, Some(1), true).unwrap();
    interleave(&[&["old"], &["new"]], roll, roll, |store, a, b| {
        assert!(a.published != b.published && [a.version, b.version] == [3, 3]);
        assert_eq!(read(store, None).unwrap(), ["old"]);
    });
}

#[test]
fn a_reader_that_opens_the_newest_version_beside_a_build_and_gc_always_finds_one() {
    let open = |store: &Store| block_on(store.published(None)).map(|found| found.entry.version.0);
    let replace = |store: &Store| _ = build(store, &["new"]).and(gc(store, 1)).unwrap();
    interleave(&[&["old"]], open, replace, |_, found, ()| assert!(matches!(found, Ok(1 | 2))));
}

#[test]
fn of_two_builds_from_one_base_one_wins_and_the_other_names_it() {
    let build_from_base = |data: &'static str| {
        move |store: &Store| {
            let publisher = begin(store).unwrap();
            let base = publisher.base().unwrap().entry.version;
            (base, publisher.commit(version(&[data, "x"])).unwrap())
        }
    };
    let versions: [&[&str]; 2] = [&["a", "b", "x"], &["x", "x"]];
    interleave(&versions, build_from_base("a"), build_from_base("b"), |store, a, b| {
        let latest = block_on(store.published(None)).unwrap().entry;
        match (a.1, b.1) {
            (Outcome::Published(_), Outcome::Published(_)) => assert_ne!(a.0, b.0),
            (Outcome::Published(won), Outcome::LostRace(named))
            | (Outcome::LostRace(named), Outcome::Published(won)) => {
                assert_eq!([&won, &named], [&latest; 2]);
            }
            other => panic!("{other:?}"),
        }
    });
}

/// Runs `work` with its first operation failing, then its second, and so on: that one alone, and
/// all from that one on, as when its process dies.
fn fail_each_operation<T>(
    versions: &[&[&str]],
    work: impl Fn(&Store) -> keyship::Result<T>,
    check: impl Fn(&Store, keyship::Result<T>),
) {
    for (failure, lasts) in
        [(Failure::Refused, 1), (Failure::LostReply, 1), (Failure::LostReply, 999)]
    {
        for at in 0.. {
            let (objects, store) = table_with(versions);
            let count = Arc::new(AtomicUsize::new(0));
            let counted = count.clone();
            let decide = move |_, _: &str| match counted.fetch_add(1, SeqCst) {
                n if n == at => Some(failure),
                n => (at..at + lasts).contains(&n).then_some(Failure::Refused),
            };
            let result = work(&FaultyStore::new(objects.clone(), decide).table());
            if count.load(SeqCst) <= at {
                assert!(result.is_ok() && at > 10);
                break;
            }
            assert_whole_or_collected(&store);
            let_claims_lapse(&store);
            check(&store, result);
        }
    }
}

fn let_claims_lapse(store: &Store) {
    use object_store::ObjectStoreExt;
    for file in files(store).iter().filter(|f| f.starts_with("leases/") || f.starts_with("gc/")) {
        block_on(store.objects().delete(&store.object_path(file))).unwrap();
    }
}

#[test]
fn whichever_operation_of_a_build_fails_it_tells_the_truth_and_a_rerun_succeeds() {
    let work = |store: &Store| build(store, &["kept", "new"]);
    fail_each_operation(&[&["kept", "old"]], work, |store, result| {
        let now = read(store, None).unwrap();
        match result {
            Ok(outcome) => assert!(matches!(outcome, Outcome::Published(_)) && now[1] == "new"),
            Err(error) => assert!(now[1] == "old" || error.to_string().contains("cannot tell")),
        }
        work(store).and(gc(store, 1)).unwrap();
        assert_eq!(block_on(store.versions()).unwrap().len(), 2);
        assert_holds_only(store, &["kept", "new"]);
    });
}

#[test]
fn whichever_operation_of_gc_fails_the_kept_versions_are_whole_and_a_rerun_finishes() {
    fail_each_operation(
        &[&["kept", "old"], &["kept", "new"]],
        |s| gc(s, 1),
        |store, _| {
            assert_eq!(read(store, None).unwrap(), ["kept", "new"]);
            gc(store, 1).unwrap();
            assert_holds_only(store, &["kept", "new"]);
        },
    );
}

#[test]
fn whichever_operation_of_a_rollback_fails_a_rerun_leaves_one_new_version() {
    let work = |store: &Store| rollback(store, Some(1), true);
    fail_each_operation(&[&["old"], &["new"]], work, |store, _| {
        assert_eq!(work(store).unwrap().version, 3);
        assert_eq!(read(store, None).unwrap(), ["old"]);
    });
}
