//! Hundreds of swaps under load. It is alone in its process, since it counts what that holds.

#![cfg(target_os = "linux")]
#![allow(unsafe_code)]

#[expect(dead_code, reason = "this test uses a part")]
#[path = "consumer/fixture.rs"]
mod fixture;

use std::alloc::{GlobalAlloc, Layout, System};
use std::fs;
use std::sync::atomic::{AtomicBool, AtomicIsize, Ordering::Relaxed};

use fixture::{Origin, eventually, value};
use keyship_artifacts::Version;
use keyship_artifacts::log::{LogEntry, Reason};

const SWAPS: u64 = 200;
const EDITIONS: u64 = 4;
/// Enough that each of two shards is mapped, and not read into memory.
const ROWS: u64 = 4000;

static HEAP_BYTES: AtomicIsize = AtomicIsize::new(0);

struct Counting;

// SAFETY: every call goes to the system's allocator as it came.
unsafe impl GlobalAlloc for Counting {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        HEAP_BYTES.fetch_add(layout.size() as isize, Relaxed);
        // SAFETY: the caller's promises are those that `System` asks for.
        unsafe { System.alloc(layout) }
    }

    unsafe fn dealloc(&self, pointer: *mut u8, layout: Layout) {
        HEAP_BYTES.fetch_sub(layout.size() as isize, Relaxed);
        // SAFETY: as above.
        unsafe { System.dealloc(pointer, layout) }
    }
}

#[global_allocator]
static ALLOCATOR: Counting = Counting;

/// What the process holds of the cache folder.
#[derive(Debug, PartialEq)]
struct Held {
    descriptors: usize,
    mappings: usize,
    files: usize,
    bytes: u64,
}

fn descriptors(part: &str) -> usize {
    let targets =
        fs::read_dir("/proc/self/fd").unwrap().filter_map(|fd| fs::read_link(fd.ok()?.path()).ok());
    targets.filter(|target| target.to_string_lossy().contains(part)).count()
}

fn held(origin: &Origin) -> Held {
    let cache = origin.sandbox.path("cache").canonicalize().unwrap().display().to_string();
    Held {
        descriptors: descriptors(&cache),
        mappings: fs::read_to_string("/proc/self/maps").unwrap().matches(&cache).count(),
        files: origin.sandbox.files("cache").len(),
        bytes: origin.bytes_in("cache/shards"),
    }
}

#[test]
fn readers_on_all_cores_see_no_error_and_no_mixed_version_and_nothing_leaks() {
    let origin = Origin::new();
    (0..EDITIONS)
        .for_each(|edition| origin.publish_rows(ROWS, "--shards 2 --no-patches", |_| edition));
    let replica = origin.replica().hot_keys(256 << 10).start().unwrap();
    let is_done = AtomicBool::new(false);
    let read = |seed| {
        let (mut random, mut newest, mut versions_seen) = (fastrand::Rng::with_seed(seed), 0, 0);
        while !is_done.load(Relaxed) {
            let table = replica.snapshot();
            assert!(table.version() >= newest);
            versions_seen += u64::from(std::mem::replace(&mut newest, table.version()) < newest);
            for id in (0..20).map(|nth| random.u64(..if nth % 2 == 0 { 20 } else { ROWS })) {
                assert_eq!(
                    table.get(id).unwrap().unwrap().get("value"),
                    Ok(value(id, (newest - 1) % EDITIONS))
                );
            }
            // Leaves the swaps some of the processor.
            std::thread::sleep(std::time::Duration::from_micros(500));
        }
        versions_seen
    };
    let swap = |versions: std::ops::Range<u64>| {
        for version in versions {
            origin.republish((version - 1) % EDITIONS + 1, version);
            assert_eq!(replica.refresh().map(|table| table.version()), Ok(version));
            origin.server.take_requests();
        }
    };
    let settle = || {
        eventually(|| {
            fs::read_dir(origin.sandbox.path("cache/shards")).unwrap().count() == 2
                && is_tidy(&origin)
        })
    };
    // The first few fill the pools of connections and threads.
    swap(EDITIONS + 1..3 * EDITIONS + 1);
    settle();
    let (before, heap, sockets) = (held(&origin), HEAP_BYTES.load(Relaxed), descriptors("socket:"));
    assert_eq!((before.descriptors, before.mappings), (1, 2));

    std::thread::scope(|scope| {
        let cores = std::thread::available_parallelism().unwrap().get() as u64;
        let readers: Vec<_> = (0..cores).map(|seed| scope.spawn(move || read(seed))).collect();
        let swapped = scope.spawn(|| swap(3 * EDITIONS + 1..3 * EDITIONS + 1 + SWAPS)).join();
        is_done.store(true, Relaxed);
        swapped.unwrap();
        readers.into_iter().for_each(|reader| assert!(reader.join().unwrap() > SWAPS / 10));
    });
    settle();
    assert_eq!(held(&origin), before);
    assert!(descriptors("socket:") <= sockets + 32);
    // Less than the caches of ten versions; the pools may have grown a little.
    assert!(HEAP_BYTES.load(Relaxed) - heap < 10 * (256 << 10));

    drop(replica);
    assert_eq!(held(&origin), Held { descriptors: 0, mappings: 0, ..before });
}

/// Whether the replica's thread is done with tidying.
fn is_tidy(origin: &Origin) -> bool {
    descriptors("replica.lock") == 0 && origin.sandbox.files("cache/manifests").len() == 1
}

impl Origin {
    /// Publishes the rows of version `of` as `version`, as a rollback does but with no process.
    fn republish(&self, of: u64, version: u64) {
        let (previous, reason) =
            (Some(self.entry(version - 1).digest()), Reason::Rollback(Version(of)));
        self.put_entry(&LogEntry { version: Version(version), previous, reason, ..self.entry(of) });
    }

    /// The size of all files in a folder of the sandbox.
    fn bytes_in(&self, folder: &str) -> u64 {
        self.sandbox
            .files(folder)
            .iter()
            .filter_map(|file| file.metadata().ok())
            .map(|file| file.len())
            .sum()
    }
}
