//! The loops that every store is timed in. Each is compiled anew around each store's `get`, and
//! checks every answer.

use std::time::{Duration, Instant};

use anyhow::{Result, ensure};

use crate::workloads::{Probe, Probes};

/// The keys in a batch, and between two looks at the clock.
pub const BATCH: usize = 256;

/// One thread's way into a store.
pub trait Reader: Send + Sized + 'static {
    /// Whether [`Reader::get_many`] is the store's own.
    const BATCHES: bool = false;

    /// A reader of the same store for another thread.
    fn another(&self) -> Result<Self>;

    /// Does now what the store would do on first use.
    fn warm(&self) -> Result<()> {
        Ok(())
    }

    /// The fingerprint of the key's value, or `ABSENT`.
    fn get(&mut self, probe: Probe) -> Result<u64>;

    /// Gives `answer` what `get` would return for each probe, in order.
    fn get_many(&mut self, batch: &[Probe; BATCH], mut answer: impl FnMut(u64)) -> Result<()> {
        batch.iter().try_for_each(|&probe| self.get(probe).map(&mut answer))
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Pattern {
    /// The processor may overlap one lookup with the next.
    Independent,
    /// Which key comes next is computed from the value just read.
    Dependent,
    Batched,
    /// The clock is read after each lookup.
    OneByOne,
}

/// Lookups from `start` on, until `time` has passed or `most` are done.
#[derive(Clone, Copy)]
pub struct Job<'a> {
    pub pattern: Pattern,
    pub probes: &'a Probes,
    pub start: usize,
    pub time: Duration,
    pub most: usize,
}

impl<'a> Job<'a> {
    pub fn timed(pattern: Pattern, probes: &'a Probes, time: Duration) -> Self {
        Self { pattern, probes, start: 0, time, most: usize::MAX }
    }

    pub fn counted(pattern: Pattern, probes: &'a Probes, most: usize) -> Self {
        Self { pattern, probes, start: 0, time: Duration::MAX, most }
    }
}

#[derive(Default)]
pub struct Timing {
    pub lookups: usize,
    pub elapsed: Duration,
    /// In ascending order; only for [`Pattern::OneByOne`].
    latencies: Vec<Duration>,
}

impl Timing {
    /// The mean time of a lookup.
    pub fn nanoseconds(&self) -> f64 {
        self.elapsed.as_nanos() as f64 / self.lookups as f64
    }

    /// The nanoseconds that `percent` of lookups stayed within.
    pub fn percentile(&self, percent: usize) -> f64 {
        self.latencies[self.latencies.len() * percent / 100].as_nanos() as f64
    }
}

/// A [`Reader`] of any type.
pub trait Store: Send {
    fn batches(&self) -> bool;
    fn share(&self) -> Result<Box<dyn Store>>;
    fn prepare(&self) -> Result<()>;
    /// Fails if any answer is wrong.
    fn run(&mut self, job: Job) -> Result<Timing>;
}

impl<R: Reader> Store for R {
    fn batches(&self) -> bool {
        R::BATCHES
    }

    fn share(&self) -> Result<Box<dyn Store>> {
        Ok(Box::new(self.another()?))
    }

    fn prepare(&self) -> Result<()> {
        self.warm()
    }

    fn run(&mut self, job: Job) -> Result<Timing> {
        let (step, count): (Step<R>, _) = match job.pattern {
            Pattern::Independent => (independent::<R, BATCH>, BATCH),
            Pattern::Dependent => (dependent, BATCH),
            Pattern::Batched => (batched, BATCH),
            Pattern::OneByOne => (independent::<R, 1>, 1),
        };
        let mut timing = Timing::default();
        let start = Instant::now();
        while timing.elapsed < job.time && timing.lookups < job.most {
            let position = job.start + timing.lookups;
            let wrong = step(self, job.probes, position)?;
            let elapsed = start.elapsed();
            ensure!(wrong == 0, "a wrong answer among the {count} lookups from number {position}");
            if job.pattern == Pattern::OneByOne {
                timing.latencies.push(elapsed - timing.elapsed);
            }
            timing.elapsed = elapsed;
            timing.lookups += count;
        }
        timing.latencies.sort_unstable();
        Ok(timing)
    }
}

/// Some lookups from a position on. It returns the bits in which any answer was wrong.
type Step<R> = fn(&mut R, &Probes, usize) -> Result<u64>;

fn independent<R: Reader, const COUNT: usize>(
    reader: &mut R,
    probes: &Probes,
    start: usize,
) -> Result<u64> {
    let mut wrong = 0;
    for position in start..start + COUNT {
        let probe = probes.at(position);
        wrong |= reader.get(probe)? ^ probe.answer;
    }
    Ok(wrong)
}

fn dependent<R: Reader>(reader: &mut R, probes: &Probes, start: usize) -> Result<u64> {
    let mut wrong = 0;
    for position in start..start + BATCH {
        // `wrong` stays zero, but the processor cannot know that before the last value is in.
        let probe = probes.at(position ^ wrong as usize);
        wrong |= reader.get(probe)? ^ probe.answer;
    }
    Ok(wrong)
}

fn batched<R: Reader>(reader: &mut R, probes: &Probes, start: usize) -> Result<u64> {
    let batch = std::array::from_fn(|offset| probes.at(start + offset));
    let (mut wrong, mut expected) = (0, batch.iter());
    reader.get_many(&batch, |answer| {
        wrong |= expected.next().map_or(1, |probe| probe.answer ^ answer);
    })?;
    Ok(wrong | expected.len() as u64)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::workloads::Workload;

    /// Right, but for the probe at one position.
    struct WrongAt(usize);

    impl Reader for WrongAt {
        fn another(&self) -> Result<Self> {
            Ok(Self(self.0))
        }

        fn get(&mut self, probe: Probe) -> Result<u64> {
            Ok(probe.answer ^ u64::from(probe.position == self.0))
        }
    }

    #[test]
    fn one_wrong_answer_fails_every_pattern() {
        let probes = Probes::hits(&Workload::ids("ids", 100, "".as_ref()), 1024);
        for pattern in
            [Pattern::Independent, Pattern::Dependent, Pattern::Batched, Pattern::OneByOne]
        {
            let job = Job::counted(pattern, &probes, 512);
            assert_eq!(WrongAt(512).run(job).unwrap().lookups, 512);
            assert!(WrongAt(511).run(job).is_err());
        }
    }
}
