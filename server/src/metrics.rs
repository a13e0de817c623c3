//! What the server counts. Each thread has counters of its own, which are summed when read.

use std::collections::VecDeque;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed};
use std::sync::{Mutex, PoisonError};
use std::time::Duration;

/// The upper bounds of the latency histogram, in microseconds.
pub(crate) const LATENCY_BOUNDS: [u64; 14] =
    [5, 10, 25, 50, 100, 250, 500, 1_000, 2_500, 10_000, 25_000, 100_000, 250_000, 1_000_000];
/// The statuses that HTTP answers have.
pub(crate) const STATUSES: [u16; 10] = [200, 400, 401, 403, 404, 405, 408, 413, 500, 503];
/// At least the number of Redis commands that are counted apart.
pub(crate) const COMMAND_KINDS: usize = 64;
/// How many seconds of traffic the status page draws.
const TRAFFIC_SECONDS: usize = 120;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Protocol {
    Redis,
    Http,
}

impl Protocol {
    pub(crate) const ALL: [(Self, &str); 2] = [(Self::Redis, "redis"), (Self::Http, "http")];
}

/// Which guard turned a client away.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Refusal {
    Connections,
    RequestSize,
    Keys,
    Unsent,
    Buffered,
    Timeout,
    Token,
    Host,
    Malformed,
}

impl Refusal {
    pub(crate) const ALL: [(Self, &str); 9] = [
        (Self::Connections, "connections"),
        (Self::RequestSize, "request_size"),
        (Self::Keys, "keys"),
        (Self::Unsent, "unsent"),
        (Self::Buffered, "buffered"),
        (Self::Timeout, "timeout"),
        (Self::Token, "token"),
        (Self::Host, "host"),
        (Self::Malformed, "malformed"),
    ];
}

#[derive(Default)]
pub(crate) struct Counter(AtomicU64);

impl Counter {
    #[inline]
    pub(crate) fn add(&self, count: u64) {
        if count > 0 {
            self.0.fetch_add(count, Relaxed);
        }
    }

    pub(crate) fn get(&self) -> u64 {
        self.0.load(Relaxed)
    }
}

#[derive(Default)]
pub(crate) struct Latency {
    /// One for each bound, and one for the rest. They are not cumulative.
    pub(crate) buckets: [Counter; LATENCY_BOUNDS.len() + 1],
    pub(crate) nanoseconds: Counter,
}

impl Latency {
    /// Counts `requests` that each took `time`.
    pub(crate) fn record(&self, time: Duration, requests: u64) {
        let nanoseconds = time.as_nanos() as u64;
        let bucket = LATENCY_BOUNDS.iter().take_while(|&&bound| bound * 1000 < nanoseconds).count();
        self.buckets[bucket].add(requests);
        self.nanoseconds.add(nanoseconds.saturating_mul(requests));
    }
}

/// Aligned so that no two threads write to one cache line.
#[derive(Default)]
#[repr(align(128))]
pub(crate) struct TableCounters {
    pub(crate) hits: Counter,
    pub(crate) misses: Counter,
    pub(crate) errors: Counter,
}

#[repr(align(128))]
pub(crate) struct ThreadCounters {
    pub(crate) commands: [Counter; COMMAND_KINDS],
    pub(crate) statuses: [Counter; STATUSES.len()],
    pub(crate) latency: [Latency; Protocol::ALL.len()],
    /// Batches that were handed to a thread which may wait.
    pub(crate) handed_off: Counter,
    pub(crate) tables: Box<[TableCounters]>,
}

pub(crate) struct Metrics {
    pub(crate) threads: Box<[ThreadCounters]>,
    pub(crate) connections: [AtomicUsize; Protocol::ALL.len()],
    pub(crate) refusals: [Counter; Refusal::ALL.len()],
    /// For each table, its hits and misses so far, once a second.
    samples: Mutex<Vec<VecDeque<[u64; 2]>>>,
}

impl Metrics {
    pub(crate) fn new(threads: usize, tables: usize) -> Self {
        let thread = |_| ThreadCounters {
            commands: std::array::from_fn(|_| Counter::default()),
            statuses: Default::default(),
            latency: Default::default(),
            handed_off: Counter::default(),
            tables: (0..tables).map(|_| TableCounters::default()).collect(),
        };
        Self {
            threads: (0..threads).map(thread).collect(),
            connections: Default::default(),
            refusals: Default::default(),
            samples: Mutex::new(vec![VecDeque::from([[0, 0]]); tables]),
        }
    }

    pub(crate) fn sum(&self, counter: impl Fn(&ThreadCounters) -> &Counter) -> u64 {
        self.threads.iter().map(|thread| counter(thread).get()).sum()
    }

    pub(crate) fn refuse(&self, why: Refusal) {
        self.refusals[why as usize].add(1);
    }

    pub(crate) fn open_connections(&self, protocol: Protocol) -> usize {
        self.connections[protocol as usize].load(Relaxed)
    }

    pub(crate) fn hits_and_misses(&self, table: usize) -> [u64; 2] {
        [self.sum(|own| &own.tables[table].hits), self.sum(|own| &own.tables[table].misses)]
    }

    /// Ends a second of traffic.
    pub(crate) fn sample(&self) {
        let mut tables = self.samples.lock().unwrap_or_else(PoisonError::into_inner);
        for (table, samples) in tables.iter_mut().enumerate() {
            if samples.len() > TRAFFIC_SECONDS {
                samples.pop_front();
            }
            samples.push_back(self.hits_and_misses(table));
        }
    }

    /// The hits and the misses of each recent second, oldest first.
    pub(crate) fn traffic(&self, table: usize) -> [Vec<u64>; 2] {
        let samples = &self.samples.lock().unwrap_or_else(PoisonError::into_inner)[table];
        let seconds = || samples.iter().zip(samples.iter().skip(1));
        [0, 1].map(|kind| seconds().map(|(before, after)| after[kind] - before[kind]).collect())
    }
}
