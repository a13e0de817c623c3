//! Joins the hosts of a job, so that their workers run one dataflow and end with one outcome.
//!
//! ```text
//! connect ─ greeting ─ tls ─┬─ control ─ state ─ sharing  heartbeats, plans, errors, the outcome
//!                           └─ row_socket ─ wire ─ timely  rows
//! ```
//!
//! Timely's own set-up has no authentication and waits for ever, and its threads panic when a
//! peer dies. So the sockets are opened, proven, encrypted and watched here, and only then handed to it.

mod connect;
mod control;
mod facts;
mod greeting;
mod row_socket;
mod sharing;
mod state;
#[cfg(test)]
mod tests;
mod tls;
mod wire;

use std::sync::Arc;
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use keyship_artifacts::{Error, Result};
use keyship_input::Division;
use serde::Serialize;
use serde::de::DeserializeOwned;
use timely::communication::allocator::ProcessBuilder;
use timely::communication::allocator::zero_copy::initialize::{
    CommsGuard, initialize_networking_from_sockets,
};
use timely::communication::{AllocatorBuilder, Hooks};

pub(crate) use facts::JobFacts;
pub use greeting::check_greeting;

use crate::Monitor;
use crate::options::HostList;
use control::Message;
use state::ClusterState;
use wire::TimelyStream;

/// How soon a signal or a deadline is noticed.
const TICK: Duration = Duration::from_millis(50);
/// After this long, a host says whom it is waiting for.
const QUIET_WAIT: Duration = Duration::from_secs(5);
/// How long a host stays to get its final message to the others, those still starting included.
const LINGER: Duration = Duration::from_secs(1);

/// This host's connections to all the others. Dropping it tells them that this host is done.
pub(crate) struct Cluster {
    shared: Arc<ClusterState>,
    control_thread: Option<JoinHandle<()>>,
}

impl Cluster {
    /// Returns once every other host has proven the secret.
    pub(crate) fn join(host_list: HostList, monitor: &Monitor) -> Result<Self> {
        let failed = |error| Error::io("starting the cluster's thread", &error);
        let shared = Arc::new(ClusterState::new(host_list, monitor));
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build();
        let (runtime, for_thread) = (runtime.map_err(failed)?, shared.clone());
        let thread = std::thread::Builder::new().name("keyship-cluster".into()).spawn(move || {
            runtime.block_on(serve(&for_thread));
            // A name server that does not answer must not keep the job from ending.
            runtime.shutdown_background();
        });
        let cluster = Self { shared, control_thread: Some(thread.map_err(failed)?) };
        cluster.shared.wait_for_all()?;
        Ok(cluster)
    }

    pub(crate) fn host_list(&self) -> &HostList {
        &self.shared.host_list
    }

    /// The job's first error on any host, if it has had one.
    pub(crate) fn check(&self) -> Result<()> {
        self.shared.check_with_signals()
    }

    /// Ends the job on every host unless it has failed already, and returns its first error.
    pub(crate) fn fail(&self, error: Error) -> Error {
        self.shared.fail_here(error)
    }

    /// The bytes that this host's workers have sent to other hosts.
    pub(crate) fn bytes_sent(&self) -> u64 {
        self.host_list().others().map(|host| self.shared.wire(host).sent()).sum()
    }

    /// Every host hands in a value, and gets all of them, by host.
    pub(crate) fn share<T: Serialize + DeserializeOwned>(&self, mine: T) -> Result<Vec<T>> {
        self.shared.share(mine)
    }

    /// Fails on every host unless all have the same `facts`. `advice` is the way out.
    pub(crate) fn agree(&self, facts: JobFacts, advice: &str) -> Result<()> {
        self.shared.agree(facts, advice)
    }

    /// What lets the hosts open and sample an input together.
    pub(crate) fn division(&self) -> Division {
        Division::among(self.shared.clone())
    }

    /// The job's last step. Host 0 calls `commit` once every host is here, and all get its
    /// result, even if another host is lost or interrupted meanwhile.
    pub(crate) fn commit_once<V: Serialize + DeserializeOwned>(
        &self,
        commit: impl FnOnce() -> Result<V>,
    ) -> Result<V> {
        self.check()?;
        let outcome = if self.host_list().me == 0 {
            self.shared.collect(Default::default())?;
            self.shared.begin_commit()?;
            let outcome = commit().map_err(|error| self.fail(error))?;
            self.shared.broadcast(&Message::Value(self.shared.encode(&outcome)?));
            outcome
        } else {
            self.shared.begin_commit()?;
            self.shared.send(0, Message::Value(Default::default()));
            self.shared.decode(&self.shared.receive(0)?)?
        };
        self.shared.end_commit();
        Ok(outcome)
    }

    /// Starts timely's network threads for the `local` workers. The wires serve one such run.
    pub(crate) fn network(
        &self,
        local: Vec<ProcessBuilder>,
    ) -> Result<(Vec<AllocatorBuilder>, Network<'_>)> {
        let (me, workers, mut hooks) = (self.host_list().me, local.len(), Hooks::default());
        // Otherwise every pair of worker and host keeps the buffers of its busiest moment.
        hooks.refill.limit = Some(1);
        let end = |host| (host != me).then(|| TimelyStream::new(self.shared.wire(host)));
        let ends = (0..self.host_list().addresses.len()).map(end).collect();
        let (builders, threads) =
            initialize_networking_from_sockets(local, ends, me, workers, hooks)
                .map_err(|error| self.fail(Error::io("starting the network's threads", &error)))?;
        let builders = builders.into_iter().map(AllocatorBuilder::Tcp).collect();
        Ok((builders, Network { shared: &self.shared, _threads: threads }))
    }
}

impl Drop for Cluster {
    fn drop(&mut self) {
        if std::thread::panicking() {
            self.fail(Error::retry("it crashed, which is a fault in keyship"));
        }
        self.shared.close();
        self.control_thread.take().map(JoinHandle::join);
        self.shared.monitor.set_failure(None);
    }
}

/// Timely's network threads. Drop it once the workers have ended, and it waits for them.
pub(crate) struct Network<'a> {
    shared: &'a ClusterState,
    _threads: CommsGuard,
}

impl Drop for Network<'_> {
    fn drop(&mut self) {
        for wire in self.shared.host_list.others().map(|host| self.shared.wire(host)) {
            wire.release();
            // Nobody needs another byte, and a lost host would no longer be given up on.
            if self.shared.is_committing() {
                wire.cut();
            }
        }
    }
}

/// The control thread: it connects, passes signals on, and waits for the final messages to leave.
async fn serve(shared: &Arc<ClusterState>) {
    let (started, limit) = (Instant::now(), shared.host_list.connect_timeout);
    let (mut connecting, mut has_spoken) = (Some(connect::start(shared)), false);
    let mut closed_at = None;
    loop {
        tokio::time::timeout(TICK, shared.wake_control.notified()).await.ok();
        shared.check_with_signals().ok();
        connecting.take_if(|_| shared.absent().is_empty());
        if shared.is_closing() {
            let is_heard = connecting.is_none() && !shared.has_open_links();
            if is_heard || closed_at.get_or_insert_with(Instant::now).elapsed() > LINGER {
                return;
            }
        } else if connecting.is_some() && shared.check().is_ok() {
            if let Some(error) = shared.overdue_with_another_secret() {
                shared.fail(error);
            } else if started.elapsed() > limit {
                shared.fail(Error::retry(format_args!(
                    "{} did not join host {} within {} (--connect-timeout); start every host, \
                     and check that each can reach the others' ports",
                    shared.describe_absent(),
                    shared.host_list.me,
                    humantime::format_duration(limit),
                )));
            } else if started.elapsed() > QUIET_WAIT && !std::mem::replace(&mut has_spoken, true) {
                shared.monitor.note(format!("waiting for {}", shared.describe_absent()));
            }
        }
    }
}
