//! Joins the hosts of a job, so that their workers run one dataflow and end with one outcome.
//!
//! ```text
//! connect ─ greeting ─┬─ control ─ hub    heartbeats, agreement, the first error, the outcome
//!                     └─ wire ─ timely    rows
//! ```
//!
//! Timely's own set-up has no authentication and waits for ever, and its threads panic when a
//! peer dies. So the sockets are opened, proven and watched here, and only then handed to it.

mod connect;
mod control;
mod facts;
mod greeting;
mod hub;
#[cfg(test)]
mod tests;
mod wire;

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use keyship_artifacts::{Error, Result};
use serde::Serialize;
use serde::de::DeserializeOwned;
use timely::communication::allocator::ProcessBuilder;
use timely::communication::allocator::zero_copy::initialize::{
    CommsGuard, initialize_networking_from_sockets,
};
use timely::communication::{AllocatorBuilder, Hooks};

pub(crate) use facts::Facts;
pub use greeting::check_greeting;

use crate::Monitor;
use crate::options::Roster;
use control::Message;
use hub::Hub;
use wire::WireEnd;

/// How soon a signal or a deadline is noticed.
const TICK: Duration = Duration::from_millis(50);
/// After this long, a host says whom it is waiting for.
const QUIET_WAIT: Duration = Duration::from_secs(5);
/// How long a host stays to get its last word to the others, those still starting included.
const LINGER: Duration = Duration::from_secs(1);

/// This host's connections to all the others. Dropping it says goodbye.
pub(crate) struct Cluster {
    hub: Arc<Hub>,
    control_thread: Option<JoinHandle<()>>,
}

impl Cluster {
    /// Returns once every other host has proven the secret.
    pub(crate) fn join(roster: Roster, monitor: &Monitor) -> Result<Self> {
        let failed = |error| Error::io("starting the cluster's thread", &error);
        let hub = Arc::new(Hub::new(roster, monitor));
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build();
        let (runtime, shared) = (runtime.map_err(failed)?, hub.clone());
        let thread = std::thread::Builder::new().name("keyship-cluster".into()).spawn(move || {
            runtime.block_on(serve(&shared));
            // A name server that does not answer must not keep the job from ending.
            runtime.shutdown_background();
        });
        let cluster = Self { hub, control_thread: Some(thread.map_err(failed)?) };
        cluster.hub.wait_for_all()?;
        Ok(cluster)
    }

    pub(crate) fn roster(&self) -> &Roster {
        &self.hub.roster
    }

    /// The job's first error on any host, if it has had one.
    pub(crate) fn check(&self) -> Result<()> {
        if self.hub.monitor.cancel_flag().load(Relaxed) {
            self.hub.interrupt();
        }
        self.hub.check()
    }

    /// Ends the job on every host unless it has failed already, and returns its first error.
    pub(crate) fn fail(&self, error: Error) -> Error {
        self.hub.fail_here(error)
    }

    /// The bytes that this host's workers have sent to other hosts.
    pub(crate) fn bytes_sent(&self) -> u64 {
        self.roster().others().map(|host| self.hub.wire(host).sent()).sum()
    }

    /// Every host hands in a value, and gets all of them, by host.
    pub(crate) fn share<T: Serialize + DeserializeOwned>(&self, mine: T) -> Result<Vec<T>> {
        self.hub.broadcast(&self.encode(&mine)?);
        self.collect(mine)
    }

    /// Fails on every host unless all have the same `facts`. `advice` is the way out.
    pub(crate) fn agree(&self, facts: Facts, advice: &str) -> Result<()> {
        let digests = self.share(facts.digest())?;
        let Some(odd) = digests.iter().position(|digest| *digest != digests[0]) else {
            return Ok(());
        };
        // A listing may be long, so only two hosts spell theirs out.
        let is_asked = [0, odd].contains(&self.roster().me);
        let all = self.share(if is_asked { facts } else { Facts::default() })?;
        let (name, differences) = (self.roster().name(odd), all[0].differences(&all[odd], odd));
        Err(self
            .hub
            .fail(Error::call(format_args!("{name} and host 0 differ in {differences}; {advice}"))))
    }

    /// The job's last step. Host 0 calls `commit` once every host is here, and all get its
    /// result, even if another host is lost or interrupted meanwhile.
    pub(crate) fn conclude<V: Serialize + DeserializeOwned>(
        &self,
        commit: impl FnOnce() -> Result<V>,
    ) -> Result<V> {
        self.check()?;
        let outcome = if self.roster().me == 0 {
            self.collect(())?;
            self.hub.begin_commit()?;
            let outcome = commit().map_err(|error| self.fail(error))?;
            self.hub.broadcast(&self.encode(&outcome)?);
            outcome
        } else {
            self.hub.begin_commit()?;
            self.hub.send(0, self.encode(&())?);
            self.receive(0)?
        };
        self.hub.end_commit();
        Ok(outcome)
    }

    /// Starts timely's network threads for the `local` workers. The wires serve one such run.
    pub(crate) fn network(
        &self,
        local: Vec<ProcessBuilder>,
    ) -> Result<(Vec<AllocatorBuilder>, Network<'_>)> {
        let (me, workers, mut hooks) = (self.roster().me, local.len(), Hooks::default());
        // Otherwise every pair of worker and host keeps the buffers of its busiest moment.
        hooks.refill.limit = Some(1);
        let end = |host| (host != me).then(|| WireEnd::new(self.hub.wire(host)));
        let ends = (0..self.roster().addresses.len()).map(end).collect();
        let (builders, threads) =
            initialize_networking_from_sockets(local, ends, me, workers, hooks)
                .map_err(|error| self.fail(Error::io("starting the network's threads", &error)))?;
        let builders = builders.into_iter().map(AllocatorBuilder::Tcp).collect();
        Ok((builders, Network { hub: &self.hub, _threads: threads }))
    }

    fn encode(&self, value: &impl Serialize) -> Result<Message> {
        let json = serde_json::to_string(value).map_err(|cause| self.garbled(&cause))?;
        Ok(Message::Value(json))
    }

    fn receive<T: DeserializeOwned>(&self, host: usize) -> Result<T> {
        serde_json::from_str(&self.hub.receive(host)?).map_err(|cause| self.garbled(&cause))
    }

    fn collect<T: DeserializeOwned>(&self, mine: T) -> Result<Vec<T>> {
        let theirs = self.roster().others().map(|host| self.receive(host));
        let mut all = theirs.collect::<Result<Vec<T>>>()?;
        all.insert(self.roster().me, mine);
        self.check().map(|()| all)
    }

    fn garbled(&self, cause: &serde_json::Error) -> Error {
        self.fail(Error::retry(format_args!(
            "a message between hosts is garbled: {cause}; run the same build of keyship on all"
        )))
    }
}

impl Drop for Cluster {
    fn drop(&mut self) {
        if std::thread::panicking() {
            self.fail(Error::retry("it crashed, which is a fault in keyship"));
        }
        self.hub.close();
        self.control_thread.take().map(JoinHandle::join);
        self.hub.monitor.set_failure(None);
    }
}

/// Timely's network threads. Drop it once the workers have ended, and it waits for them.
pub(crate) struct Network<'a> {
    hub: &'a Hub,
    _threads: CommsGuard,
}

impl Drop for Network<'_> {
    fn drop(&mut self) {
        for wire in self.hub.roster.others().map(|host| self.hub.wire(host)) {
            wire.release();
            // Nobody needs another byte, and a lost host would no longer be given up on.
            if self.hub.is_committing() {
                wire.cut();
            }
        }
    }
}

/// The control thread's life: connect, pass signals on, and see the last words out.
async fn serve(hub: &Arc<Hub>) {
    let (started, limit) = (Instant::now(), hub.roster.connect_timeout);
    let (mut connecting, mut has_spoken) = (Some(connect::start(hub)), false);
    let mut closed_at = None;
    loop {
        tokio::time::timeout(TICK, hub.stirred.notified()).await.ok();
        if hub.monitor.cancel_flag().load(Relaxed) {
            hub.interrupt();
        }
        connecting.take_if(|_| hub.absent().is_empty());
        if hub.is_closing() {
            let is_heard = connecting.is_none() && !hub.has_open_links();
            if is_heard || closed_at.get_or_insert_with(Instant::now).elapsed() > LINGER {
                return;
            }
        } else if connecting.is_some() && hub.check().is_ok() {
            if started.elapsed() > limit {
                hub.fail(Error::retry(format_args!(
                    "{} did not join host {} within {} (--connect-timeout); start every host, \
                     and check that each can reach the others' ports",
                    hub.describe_absent(),
                    hub.roster.me,
                    humantime::format_duration(limit),
                )));
            } else if started.elapsed() > QUIET_WAIT && !std::mem::replace(&mut has_spoken, true) {
                hub.monitor.note(format!("waiting for {}", hub.describe_absent()));
            }
        }
    }
}
