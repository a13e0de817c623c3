//! A store that is open and warm, and the rounds in which such stores take turns.

use std::path::{Path, PathBuf};
use std::sync::Barrier;
use std::thread;
use std::time::Duration;

use anyhow::Result;

use crate::bench::Bench;
use crate::pages::{self, Advice};
use crate::peers::Peer;
use crate::report::Report;
use crate::timing::{Job, Pattern, Store, Timing};
use crate::workloads::{Probes, Workload};

pub struct Contender<'a> {
    pub peer: &'a Peer,
    /// Its files, unless it lives in memory.
    pub folder: Option<PathBuf>,
    /// One for each thread.
    stores: Vec<Box<dyn Store>>,
    /// Every store walks the same ring of probes, and goes on where it stopped, so that no
    /// measurement finds the rows of the one before in the processor's caches.
    cursor: usize,
    slice: Duration,
}

/// Probes for a warm store: at full size they touch far more memory than the caches hold.
pub fn ring_size(bench: &Bench) -> usize {
    bench.size.pick(1 << 10, 1 << 18, 1 << 21)
}

/// Opens and warms each of `peers`.
pub fn gather<'a>(
    bench: &Bench,
    report: &mut Report,
    workload: &Workload,
    peers: &'a [Peer],
    hits: &Probes,
) -> Vec<Contender<'a>> {
    let open = |peer: &'a Peer| {
        report.attempt(&format!("{}, {}", workload.name, peer.name), |_| {
            let folder = peer.files(bench, workload)?;
            let store = peer.open(workload, folder.as_deref(), hits)?;
            let slice = bench.size.slice();
            let mut contender = Contender { peer, folder, stores: vec![store], cursor: 0, slice };
            contender.stores[0].prepare()?;
            contender.populate(hits)?;
            Ok(contender)
        })
    };
    peers.iter().filter_map(open).collect()
}

/// Gives each contender one `turn` a round. One that fails is reported and drops out.
pub fn take_turns(
    bench: &Bench,
    report: &mut Report,
    contenders: &mut Vec<Contender>,
    hits: &Probes,
    mut turn: impl FnMut(&mut Contender) -> Result<()>,
) {
    for _ in 0..bench.rounds() {
        contenders.retain_mut(|contender| {
            let outcome = report.attempt(contender.peer.name, |_| {
                // The others have pushed this one's index and page tables out of the caches.
                contender.run(Job::timed(Pattern::Independent, hits, 2 * contender.slice))?;
                turn(contender)
            });
            outcome.is_some()
        });
    }
}

impl Contender<'_> {
    /// Maps every page of its files, so that no measurement includes a page fault.
    pub fn populate(&mut self, hits: &Probes) -> Result<()> {
        // A store may map a file when it first needs it.
        for lookups in [1, 1024] {
            for store in &mut self.stores {
                store.run(Job::counted(Pattern::OneByOne, hits, lookups))?;
            }
            self.folder.iter().try_for_each(|folder| pages::advise(folder, Advice::Populate))?;
        }
        Ok(())
    }

    /// Its files, unless it has none or they are another contender's.
    pub fn own_files(&self) -> Option<&Path> {
        self.folder.as_deref().filter(|_| !self.peer.shares_files())
    }

    pub fn batches(&self) -> bool {
        self.stores[0].batches()
    }

    /// One slice of time on one thread.
    pub fn time(&mut self, pattern: Pattern, probes: &Probes) -> Result<Timing> {
        self.run(Job::timed(pattern, probes, self.slice))
    }

    fn run(&mut self, job: Job) -> Result<Timing> {
        let timing = self.stores[0].run(Job { start: self.cursor, ..job })?;
        self.cursor += timing.lookups;
        Ok(timing)
    }

    /// Millions of lookups a second, over one slice of time on each of `threads`.
    pub fn throughput(&mut self, hits: &Probes, threads: usize) -> Result<f64> {
        if self.stores.len() < threads {
            while self.stores.len() < threads {
                self.stores.push(self.stores[0].share()?);
            }
            self.populate(hits)?;
        }
        let job = Job::timed(Pattern::Independent, hits, self.slice);
        let (ready, cursor) = (&Barrier::new(threads), self.cursor);
        let timings = thread::scope(|scope| {
            let stores = self.stores.iter_mut().take(threads).enumerate();
            let running: Vec<_> = stores
                .map(|(thread, store)| {
                    scope.spawn(move || {
                        let start = cursor + thread * hits.count() / threads;
                        // This gives the scheduler time to move each thread to a core of its own.
                        let settled = store.run(Job { start, ..job });
                        ready.wait();
                        let start = start + settled?.lookups;
                        store.run(Job { start, ..job }).map(|timing| (start, timing))
                    })
                })
                .collect();
            let ended = running.into_iter().map(|thread| thread.join().expect("a lookup panicked"));
            ended.collect::<Result<Vec<_>>>()
        })?;
        self.cursor = timings[0].0 + timings[0].1.lookups;
        Ok(timings.iter().map(|(_, timing)| 1e3 / timing.nanoseconds()).sum())
    }
}
