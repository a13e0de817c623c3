//! What this host knows of the job, shared between its workers and its connections.
//!
//! The first error is final, and is passed on to every host before any connection closes. Once
//! a host is ready to commit, only host 0 can end the job for it; so all report one outcome.

use std::collections::VecDeque;
use std::fmt::Display;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Condvar, Mutex, MutexGuard, OnceLock, PoisonError};
use std::time::Instant;

use bytes::Bytes;
use keyship_artifacts::{Error, Result};
use serde::{Deserialize, Serialize};
use tokio::sync::Notify;
use tokio::sync::mpsc::{UnboundedReceiver, UnboundedSender, unbounded_channel};

use super::control::Message;
use super::greeting::Purpose;
use super::row_socket::RowSocket;
use super::wire::RowConnection;
use crate::Monitor;
use crate::options::{HostList, SECRET};

/// A message names no more absent hosts than this.
const MOST_NAMED: usize = 3;

pub(super) struct ClusterState {
    pub(super) host_list: HostList,
    pub(super) monitor: Monitor,
    /// Wakes the control thread when the state has changed.
    pub(super) wake_control: Notify,
    failure: OnceLock<Error>,
    /// By host. This host's own are unused.
    wires: Vec<Arc<RowConnection>>,
    outboxes: Vec<UnboundedSender<Message>>,
    state: Mutex<State>,
    changed: Condvar,
}

#[derive(Clone, Copy, Default, PartialEq)]
pub(super) enum Phase {
    #[default]
    Working,
    Committing,
    /// The outcome is known, and losing a host no longer changes it.
    Concluded,
}

#[derive(Default)]
struct State {
    phase: Phase,
    is_listening: bool,
    is_closing: bool,
    open_links: usize,
    peers: Vec<Peer>,
}

#[derive(Default)]
struct Peer {
    /// What waits to be sent, until there is a connection to take it.
    unsent: Option<UnboundedReceiver<Message>>,
    claimed: Vec<Purpose>,
    inbox: VecDeque<Bytes>,
    is_done: bool,
    /// Why it has not been reached so far.
    obstacle: Option<String>,
    /// With the time at which this host heard of it.
    another_secret: Option<(AnotherSecret, Instant)>,
}

/// A caller that said it was a host of the job, and could not prove the secret.
#[derive(Clone, Serialize, Deserialize)]
pub(super) struct AnotherSecret {
    pub(super) host: usize,
    pub(super) caller: String,
    /// Whether it called from that host's address, and so is most likely that host.
    pub(super) is_its_address: bool,
}

impl Display for AnotherSecret {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "a caller at {} has another {SECRET}", self.caller)
    }
}

impl ClusterState {
    pub(super) fn new(host_list: HostList, monitor: &Monitor) -> Self {
        let channel = |_| {
            let (outbox, unsent) = unbounded_channel();
            (outbox, Peer { unsent: Some(unsent), ..Peer::default() })
        };
        let (outboxes, peers) = host_list.addresses.iter().map(channel).unzip();
        Self {
            wires: host_list.addresses.iter().map(|_| Arc::default()).collect(),
            host_list,
            monitor: monitor.clone(),
            wake_control: Notify::new(),
            failure: OnceLock::new(),
            outboxes,
            state: Mutex::new(State { peers, ..State::default() }),
            changed: Condvar::new(),
        }
    }

    pub(super) fn wire(&self, host: usize) -> &Arc<RowConnection> {
        &self.wires[host]
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn change<T>(&self, change: impl FnOnce(&mut State) -> T) -> T {
        let result = change(&mut self.state());
        self.changed.notify_all();
        self.wake_control.notify_one();
        result
    }

    fn wait_for<T>(&self, mut ready: impl FnMut(&mut State) -> Option<T>) -> T {
        let mut state = self.state();
        loop {
            if let Some(result) = ready(&mut state) {
                return result;
            }
            state = self.changed.wait(state).unwrap_or_else(PoisonError::into_inner);
        }
    }
}

/// Connecting.
impl ClusterState {
    pub(super) fn set_listening(&self) {
        self.change(|state| state.is_listening = true);
    }

    /// Whether this is the first such connection from `host`.
    pub(super) fn claim(&self, host: usize, purpose: Purpose) -> bool {
        let claimed = &mut self.state().peers[host].claimed;
        let is_free = !claimed.contains(&purpose);
        claimed.extend(is_free.then_some(purpose));
        is_free
    }

    pub(super) fn open_link(&self, host: usize) -> Option<UnboundedReceiver<Message>> {
        self.change(|state| state.peers[host].unsent.take().inspect(|_| state.open_links += 1))
    }

    pub(super) fn close_link(&self) {
        self.change(|state| state.open_links -= 1);
    }

    pub(super) fn attach_wire(&self, host: usize, socket: RowSocket) {
        self.change(|_| self.wires[host].attach(socket));
    }

    pub(super) fn note_obstacle(&self, host: usize, obstacle: impl Display) {
        self.state().peers[host].obstacle = Some(obstacle.to_string());
    }

    /// Says so, and returns whether it is news. Once its host has joined, it is none.
    pub(super) fn note_another_secret(&self, seen: AnotherSecret) -> bool {
        let (host, mut state) = (seen.host, self.state());
        let Some(peer) = state.peers.get_mut(host).filter(|_| host != self.host_list.me) else {
            return false;
        };
        let known = peer.another_secret.as_ref().map(|(known, _)| known.is_its_address);
        let is_news = peer.unsent.is_some() && known < Some(seen.is_its_address);
        if is_news {
            self.monitor.note(format!("{seen}, and was dropped; still waiting for host {host}"));
            peer.another_secret = Some((seen, Instant::now()));
        }
        is_news
    }

    /// The job's error, if a host that came with another secret has not come again in time.
    pub(super) fn overdue_with_another_secret(&self) -> Option<Error> {
        let limit = self.host_list.host_timeout;
        let is_overdue = |peer: &Peer| {
            let seen = peer.another_secret.as_ref().filter(|_| peer.unsent.is_some());
            seen.is_some_and(|(seen, since)| seen.is_its_address && since.elapsed() > limit)
        };
        let name = self.host_list.name(self.state().peers.iter().position(is_overdue)?);
        Some(Error::call(format_args!(
            "{name} came with another {SECRET} than host {}, and not again within {} \
             (--host-timeout); give every host the same value",
            self.host_list.me,
            humantime::format_duration(limit),
        )))
    }

    /// The hosts that this one is not yet connected to; itself, while it does not listen.
    pub(super) fn absent(&self) -> Vec<usize> {
        self.absent_in(&self.state())
    }

    fn absent_in(&self, state: &State) -> Vec<usize> {
        let is_absent = |&host: &usize| {
            if host == self.host_list.me {
                return !state.is_listening;
            }
            state.peers[host].unsent.is_some() || !self.wires[host].is_attached()
        };
        (0..self.wires.len()).filter(is_absent).collect()
    }

    /// The absent hosts in words, each with what is known of the reason.
    pub(super) fn describe_absent(&self) -> String {
        let (absent, state) = (self.absent(), self.state());
        let describe = |&host: &usize| match (self.host_list.name(host), &state.peers[host]) {
            (name, Peer { another_secret: Some((seen, _)), .. }) => format!("{name} [{seen}]"),
            (name, Peer { obstacle: Some(obstacle), .. }) => format!("{name} [{obstacle}]"),
            (name, _) => name,
        };
        let named = absent.iter().take(MOST_NAMED).map(describe).collect::<Vec<_>>().join(", ");
        match absent.len().saturating_sub(MOST_NAMED) {
            0 => named,
            more => format!("{named} and {more} more"),
        }
    }

    pub(super) fn wait_for_all(&self) -> Result<()> {
        self.wait_for(|state| match self.check() {
            Ok(()) => self.absent_in(state).is_empty().then_some(Ok(())),
            failed => Some(failed),
        })
    }
}

/// Talking.
impl ClusterState {
    pub(super) fn send(&self, host: usize, message: Message) {
        // If the connection is gone, its loss has been reported.
        self.outboxes[host].send(message).ok();
    }

    pub(super) fn broadcast(&self, message: &Message) {
        self.host_list.others().for_each(|host| self.send(host, message.clone()));
    }

    pub(super) fn deliver(&self, host: usize, value: Bytes) {
        self.change(|state| state.peers[host].inbox.push_back(value));
    }

    /// The next value from `host`. One that has arrived counts even if the job has failed since.
    pub(super) fn receive(&self, host: usize) -> Result<Bytes> {
        let received = self.wait_for(|state| {
            let peer = &mut state.peers[host];
            let is_over = peer.is_done || self.failure.get().is_some();
            peer.inbox.pop_front().map(Some).or(is_over.then_some(None))
        });
        received.ok_or_else(|| {
            self.fail(Error::retry(format_args!(
                "{} left the job early",
                self.host_list.name(host)
            )))
        })
    }

    pub(super) fn hear_done(&self, host: usize) {
        self.change(|state| state.peers[host].is_done = true);
    }

    /// Tells the others that this host is done. If it has sent an error, they read no further.
    pub(super) fn close(&self) {
        self.broadcast(&Message::Done);
        self.change(|state| (state.is_closing, state.phase) = (true, Phase::Concluded));
    }

    pub(super) fn is_closing(&self) -> bool {
        self.state().is_closing
    }

    pub(super) fn has_open_links(&self) -> bool {
        self.state().open_links > 0
    }
}

/// Failing.
impl ClusterState {
    pub(super) fn check(&self) -> Result<()> {
        self.failure.get().cloned().map_or(Ok(()), Err)
    }

    /// Ends the job on all hosts with `error` unless it has failed already; returns its first error.
    pub(super) fn fail(&self, error: Error) -> Error {
        self.change(|_| self.record(error))
    }

    /// [`ClusterState::fail`] for an error that arose on this host.
    pub(super) fn fail_here(&self, error: Error) -> Error {
        self.fail(error.at(self.host_list.name(self.host_list.me)))
    }

    fn record(&self, error: Error) -> Error {
        let first = self.failure.get_or_init(|| {
            self.broadcast(&Message::failure(&error));
            self.monitor.set_failure(Some(error.clone()));
            self.wires.iter().for_each(|wire| wire.cut());
            error
        });
        first.clone()
    }

    /// As [`ClusterState::check`], but a cancel of this host's job first ends it on all.
    pub(super) fn check_with_signals(&self) -> Result<()> {
        if self.monitor.cancel_flag().load(Relaxed) {
            self.interrupt();
        }
        self.check()
    }

    fn interrupt(&self) {
        let name = self.host_list.name(self.host_list.me);
        let error = Error::retry(format_args!("{name}: interrupted; the table is as it was"));
        if self.failure.get().is_none() && !self.is_committing() {
            self.change(|state| (state.phase == Phase::Working).then(|| self.record(error)));
        }
    }

    pub(super) fn hear_failure(&self, host: usize, error: Error) {
        self.fail_for(host, |_| error);
    }

    /// Gives `host` up for `cause`.
    pub(super) fn lose(&self, host: usize, cause: &str) {
        self.fail_for(host, |phase| {
            let result = match phase {
                Phase::Working => "nothing was published, so run the job again",
                _ => "it may or may not have published the version, and a rerun is safe",
            };
            Error::retry(format_args!("{} {cause}; {result}", self.host_list.name(host)))
        });
    }

    fn fail_for(&self, host: usize, error: impl FnOnce(Phase) -> Error) {
        self.change(|State { phase, .. }| {
            if *phase == Phase::Working || (*phase == Phase::Committing && host == 0) {
                self.record(error(*phase));
            }
        });
    }

    /// Passes the point of no return, unless the job has failed.
    pub(super) fn begin_commit(&self) -> Result<()> {
        self.change(|state| self.check().map(|()| state.phase = Phase::Committing))
    }

    pub(super) fn end_commit(&self) {
        self.change(|state| state.phase = Phase::Concluded);
    }

    /// Whether the commit has begun, after which no more rows move.
    pub(super) fn is_committing(&self) -> bool {
        self.state().phase != Phase::Working
    }
}
