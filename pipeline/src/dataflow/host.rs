//! One host's part in a job: its resources, its workers, and the first error, which stops them all.

use std::os::unix::ffi::OsStringExt;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::OnceLock;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::Duration;

use keyship_artifacts::{Error, Result};
use keyship_input::{BatchStream, DeltaWatch, Input, InputOptions, StreamLimits, Wanted};
use serde::Serialize;
use serde::de::DeserializeOwned;
use timely::communication::allocator::ProcessBuilder;
use timely::communication::{Allocator, AllocatorBuilder, Hooks};

use super::Worker;
use super::worker::CommitBarrier;
use crate::Monitor;
use crate::cluster::{Cluster, JobFacts};
use crate::options::{HostList, Resources, RunOptions};

const WATCH_EVERY: Duration = Duration::from_millis(50);
/// One part in this many of the memory holds an Arrow stream's batches; the rest go to disk.
const STREAM_SHARE: u64 = 4;

/// This host's part in a job.
pub(crate) struct HostContext {
    pub(crate) resources: Resources,
    pub(crate) monitor: Monitor,
    /// This host's number, and the number of hosts.
    pub(crate) index: usize,
    pub(crate) host_count: usize,
    /// The least [`Resources::sorter_bytes`] of any host.
    pub(super) least_sorter_bytes: usize,
    /// The bytes of an Arrow stream that may be held. They are no part of `resources`.
    stream_memory: u64,
    /// With several hosts. It then keeps the job's failure, in place of the two fields below.
    pub(crate) cluster: Option<Cluster>,
    failure: OnceLock<Error>,
    committing: AtomicBool,
}

impl HostContext {
    /// Joins the other hosts, if there are any, and begins the stage `plan`. From here on, hand
    /// every error to [`HostContext::fail`], so that they hear of it.
    pub(crate) fn new(options: &RunOptions, inputs: &[String], monitor: &Monitor) -> Result<Self> {
        let variable = |name: &str| std::env::var_os(name).map(OsStringExt::into_vec);
        let host_list = HostList::new(&options.cluster, variable)?;
        if host_list.is_some() && inputs.iter().any(|input| input == "-") {
            return Err(Error::call(
                "standard input cannot go with --hosts, since each host reads its own share of \
                 the input; save it where all can read it, and name that",
            ));
        }
        let join = |host_list| {
            monitor.enter("connect", 0);
            Cluster::join(host_list, monitor)
        };
        let cluster = host_list.map(join).transpose()?;
        monitor.enter("plan", 0);
        let (resources, least_sorter_bytes) = match &cluster {
            Some(cluster) => negotiate_resources(options, cluster, monitor)
                .map_err(|error| cluster.fail(error))?,
            None => Resources::new(options).map(|own| (own.clone(), own.sorter_bytes()))?,
        };
        let host_list = cluster.as_ref().map(Cluster::host_list);
        Ok(Self {
            resources,
            monitor: monitor.clone(),
            index: host_list.map_or(0, |host_list| host_list.me),
            host_count: host_list.map_or(1, |host_list| host_list.addresses.len()),
            least_sorter_bytes,
            stream_memory: 0,
            cluster,
            failure: OnceLock::new(),
            committing: AtomicBool::new(false),
        })
    }

    /// As [`HostContext::new`], for a job that reads an Arrow stream. A part of its memory is set
    /// aside for the stream's batches.
    pub(crate) fn for_stream(
        options: &RunOptions,
        named: &[String],
        monitor: &Monitor,
    ) -> Result<Self> {
        if !named.is_empty() || !options.cluster.hosts.is_empty() {
            return Err(Error::call(
                "an Arrow stream cannot go with named inputs or --hosts; leave them out, or save \
                 the stream as Parquet and name that",
            ));
        }
        let mut host = Self::new(options, &[], monitor)?;
        host.stream_memory = host.resources.memory / STREAM_SHARE;
        host.resources.memory -= host.stream_memory;
        host.least_sorter_bytes = host.resources.sorter_bytes();
        Ok(host)
    }

    /// Opens the named `inputs`, each host its share. All hosts read the version of a Delta table
    /// that the first one finds, whatever is committed while they start.
    pub(crate) fn open_files(
        &self,
        inputs: &[String],
        options: &InputOptions,
        wanted: &Wanted,
    ) -> Result<Input> {
        let mut options = options.clone();
        if self.cluster.is_some() && options.source_version.is_none() {
            let delta = if self.index == 0 { DeltaWatch::new(inputs, &options)? } else { None };
            let newest = delta.map(|delta| delta.newest_version()).transpose()?;
            options.source_version = self.share(newest)?[0];
        }
        let division = self.cluster.as_ref().map(Cluster::division).unwrap_or_default();
        Input::open(inputs, &options, wanted, &self.resources.scratch, &division)
    }

    /// Reads `stream` to its end, unless the job ends first.
    pub(crate) fn open_stream(
        &self,
        stream: BatchStream,
        options: &InputOptions,
        wanted: &Wanted,
    ) -> Result<Input> {
        let (scratch, memory) = (&self.resources.scratch, self.stream_memory);
        let limits = StreamLimits { scratch, memory, check: &|| self.check() };
        Input::open_stream(stream, options, wanted, &limits)
    }

    /// Fails on every host unless all have the same `facts`, naming those that differ and then
    /// giving `advice`. Every host calls this in the same order, outside [`HostContext::run`].
    pub(crate) fn agree(
        &self,
        facts: impl FnOnce(JobFacts) -> JobFacts,
        advice: &str,
    ) -> Result<()> {
        self.cluster
            .as_ref()
            .map_or(Ok(()), |cluster| cluster.agree(facts(JobFacts::default()), advice))
    }

    /// Every host hands in a value and gets all of them, by host. Call it as [`Self::agree`].
    pub(crate) fn share<T: Serialize + DeserializeOwned>(&self, mine: T) -> Result<Vec<T>> {
        match &self.cluster {
            Some(cluster) => cluster.share(mine),
            None => Ok(vec![mine]),
        }
    }

    /// The job's first error, if it has had one.
    pub(crate) fn check(&self) -> Result<()> {
        if let Some(cluster) = &self.cluster {
            return cluster.check();
        }
        if self.monitor.cancel_flag().load(Relaxed) && !self.committing.load(Relaxed) {
            self.fail(Error::retry("interrupted; the table is as it was"));
        }
        self.failure.get().cloned().map_or(Ok(()), Err)
    }

    /// From here a cancel is not heeded, since the table may no longer be as it was.
    pub(super) fn pass_point_of_no_return(&self) {
        self.committing.store(true, Relaxed);
    }

    /// Ends the job with `error` unless it has failed already, and returns its first error.
    pub(crate) fn fail(&self, error: Error) -> Error {
        match &self.cluster {
            Some(cluster) => cluster.fail(error),
            None => self.failure.get_or_init(|| error).clone(),
        }
    }

    /// Runs `job` on every worker, and returns what this host's first one made of it. If the
    /// job fails, `unblock` is called to end whatever its workers may be waiting for.
    ///
    /// With several hosts, a context runs one job; the next job needs a new one.
    pub(crate) fn run<T: Send>(
        &self,
        job: impl Fn(&mut Worker<'_>) -> Result<T> + Sync,
        unblock: impl Fn(),
    ) -> Result<T> {
        let local =
            ProcessBuilder::new_typed_vector(self.resources.workers, Hooks::default().refill, None);
        let (allocators, _network) = match &self.cluster {
            Some(cluster) => cluster.network(local).map(|(all, network)| (all, Some(network)))?,
            None => (local.into_iter().map(AllocatorBuilder::Process).collect(), None),
        };
        let commit_barrier = CommitBarrier::default();
        let work = &|allocator: AllocatorBuilder| {
            let allocator = match allocator {
                AllocatorBuilder::Thread(_) => unreachable!("none is made above"),
                AllocatorBuilder::Process(local) => Allocator::Process(local.build()),
                AllocatorBuilder::Tcp(networked) => Allocator::Tcp(networked.build()),
            };
            // Made outside `catch_unwind`: dropping it during a panic would panic the network's threads.
            let mut worker = Worker::new(allocator, self, &commit_barrier);
            let crashed = "a worker crashed, which is a fault in keyship; the table is as it was";
            catch_unwind(AssertUnwindSafe(|| worker.run(&job)))
                .unwrap_or_else(|_| Err(self.fail(Error::retry(crashed))))
        };
        let results: Vec<_> = std::thread::scope(|scope| {
            let (running, ended) = mpsc::channel::<()>();
            let spawn = |(allocator, running)| {
                scope.spawn(move || {
                    let _running = running;
                    work(allocator)
                })
            };
            let threads: Vec<_> =
                allocators.into_iter().zip(std::iter::repeat(running)).map(spawn).collect();
            while ended.recv_timeout(WATCH_EVERY) == Err(RecvTimeoutError::Timeout) {
                if self.check().is_err() {
                    unblock();
                }
            }
            threads.into_iter().flat_map(|thread| thread.join()).collect()
        });
        // Once the first worker has its result, the job is done, whatever became of the others.
        results.into_iter().next().unwrap_or_else(|| Err(Error::retry("no worker ran")))
    }
}

/// This host's resources in `cluster`, and the least budget of any host's sorters.
fn negotiate_resources(
    options: &RunOptions,
    cluster: &Cluster,
    monitor: &Monitor,
) -> Result<(Resources, usize)> {
    let own = Resources::new(options)?;
    let offers = cluster.share(own.workers)?;
    // Timely numbers its workers as if every host had as many.
    let (workers, smallest) = offers.iter().copied().zip(0..).min().unwrap_or((1, 0));
    if workers < own.workers {
        let (name, own) = (cluster.host_list().name(smallest), own.workers);
        monitor.note(format!("using {workers} of {own} workers, since {name} has no more"));
    }
    let resources = own.in_cluster(workers, offers.len());
    let budgets = cluster.share(resources.sorter_bytes())?;
    Ok((resources, budgets.into_iter().min().unwrap_or(0)))
}
