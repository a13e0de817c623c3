//! Joins every pair of hosts by two connections, one for control and one for rows.
//!
//! A host calls those before it in the list, and answers those after it. Calls are repeated, and
//! names looked up afresh, so hosts may start in any order. Only a caller who proves the secret
//! can affect the job, but for one at an absent host's own address, who shortens the wait for it.

use std::collections::VecDeque;
use std::io;
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};
use std::sync::Arc;
use std::time::{Duration, Instant};

use keyship_artifacts::Error;
use socket2::{SockRef, TcpKeepalive};
use tokio::net::{TcpListener, TcpStream};
use tokio::task::{AbortHandle, JoinSet};
use tokio::time::{sleep, timeout};

use super::control::{self, Message};
use super::greeting::{self, Greeting, Purpose, Refusal};
use super::row_socket::{RowSecrets, RowSocket};
use super::state::{AnotherSecret, ClusterState};
use super::tls::{self, ConnectionKeys};
use crate::options::{SECRET, is_loopback};

/// For one address to accept a call, and again for the greetings.
const PATIENCE: Duration = Duration::from_secs(5);
const FIRST_PAUSE: Duration = Duration::from_millis(2);
const LONGEST_PAUSE: Duration = Duration::from_millis(500);
/// How long the port may still be held, as by a job that has just ended.
const PORT_PATIENCE: Duration = Duration::from_secs(1);
/// The unproven connections that are kept beside one for each host. Beyond that, the oldest goes.
const MOST_STRANGERS: usize = 128;
/// Keeps a firewall from forgetting the connection for rows during a long stage without any.
const KEEPALIVE: Duration = Duration::from_secs(30);

/// Listens and calls until the tasks are dropped.
pub(super) fn start(shared: &Arc<ClusterState>) -> JoinSet<()> {
    let mut tasks = JoinSet::new();
    tasks.spawn(listen(shared.clone()));
    for host in 0..shared.host_list.me {
        tasks.spawn(call(shared.clone(), host));
    }
    tasks
}

/// The addresses that `address` stands for just now.
async fn resolve(address: &str) -> io::Result<Vec<SocketAddr>> {
    #[cfg(test)]
    if let Some(answer) = super::tests::resolve(address) {
        return answer;
    }
    Ok(tokio::net::lookup_host(address).await?.collect())
}

/// Where to try to listen, in order, for the own `address` that resolves to `found`.
///
/// Every interface is the last resort: for a name that leads to a service or a NAT in front of
/// this host, or to loopback on this host alone, as Debian's `/etc/hosts` has it.
pub(super) fn addresses_to_listen_on(address: &str, found: &[SocketAddr]) -> Vec<SocketAddr> {
    let is_local = is_loopback(address);
    let mut candidates: Vec<_> = found
        .iter()
        .copied()
        .filter(|candidate| candidate.ip().is_loopback() == is_local)
        .collect();
    if let Some(first) = candidates.first().or(found.first()).filter(|_| !is_local) {
        let any = if first.is_ipv4() {
            Ipv4Addr::UNSPECIFIED.into()
        } else {
            Ipv6Addr::UNSPECIFIED.into()
        };
        candidates.push(SocketAddr::new(any, first.port()));
    }
    candidates
}

async fn bind(shared: &ClusterState) -> io::Result<TcpListener> {
    let (me, address) = (shared.host_list.me, &shared.host_list.addresses[shared.host_list.me]);
    let found = loop {
        match resolve(address).await {
            Ok(found) => break found,
            Err(error) => shared.note_obstacle(me, error),
        }
        sleep(LONGEST_PAUSE).await;
    };
    let started = Instant::now();
    let mut last = io::Error::from(io::ErrorKind::AddrNotAvailable);
    for candidate in addresses_to_listen_on(address, &found) {
        last = loop {
            match TcpListener::bind(candidate).await {
                Ok(listener) => {
                    if candidate.ip().is_unspecified() && !found.contains(&candidate) {
                        shared.monitor.note(format!(
                            "{address} is not an address at which others reach this machine directly, so it listens on {candidate}"
                        ));
                    }
                    return Ok(listener);
                }
                Err(error) if error.kind() != io::ErrorKind::AddrInUse => break error,
                Err(error) if started.elapsed() > PORT_PATIENCE => return Err(error),
                Err(_) => sleep(PORT_PATIENCE / 20).await,
            }
        };
    }
    Err(last)
}

async fn listen(shared: Arc<ClusterState>) {
    let listener = match bind(&shared).await {
        Ok(listener) => listener,
        Err(error) => {
            shared.fail_here(Error::call(format_args!(
                "cannot listen: {error}; choose a free port, and give each host its own --host-index"
            )));
            return;
        }
    };
    shared.set_listening();
    let (mut tasks, mut unproven) = (JoinSet::new(), VecDeque::<AbortHandle>::new());
    loop {
        let Ok((socket, from)) = listener.accept().await else {
            sleep(LONGEST_PAUSE).await;
            continue;
        };
        while tasks.try_join_next().is_some() {}
        unproven.retain(|task| !task.is_finished());
        if unproven.len() >= shared.host_list.addresses.len() + MOST_STRANGERS {
            unproven.pop_front().inspect(|oldest| oldest.abort());
        }
        unproven.push_back(tasks.spawn(answer(shared.clone(), socket, from)));
    }
}

async fn answer(shared: Arc<ClusterState>, mut socket: TcpStream, from: SocketAddr) {
    socket.set_nodelay(true).ok();
    let claim = |call: &Greeting| shared.claim(call.from as usize, call.purpose);
    match timeout(PATIENCE, greeting::answer(&mut socket, &shared.host_list, claim)).await {
        Ok(Ok((keys, call))) => {
            // A task of its own, which no flood of strangers can push out.
            tokio::spawn(adopt(shared, call.from as usize, call.purpose, socket, keys));
        }
        Ok(Err(Refusal::Mismatch(error))) => _ = shared.fail(error),
        Ok(Err(Refusal::Secret(host)))
            if shared.host_list.others().any(|it| it == host as usize) =>
        {
            let (host, caller) = (host as usize, from.ip().to_canonical());
            let found = resolve(&shared.host_list.addresses[host]).await.unwrap_or_default();
            let is_its_address = found.iter().any(|address| address.ip() == caller);
            let sighting = AnotherSecret { host, caller: caller.to_string(), is_its_address };
            if shared.note_another_secret(sighting.clone()) {
                shared.broadcast(&Message::AnotherSecret(sighting));
            }
        }
        _ => {}
    }
}

async fn call(shared: Arc<ClusterState>, host: usize) {
    let name = shared.host_list.name(host);
    for purpose in [Purpose::Control, Purpose::Rows] {
        let mut pause = FIRST_PAUSE;
        let (socket, keys) = loop {
            let error = match call_once(&shared, host, purpose).await {
                Ok(proven) => break proven,
                Err(Refusal::Stray(error)) => {
                    shared.note_obstacle(host, error);
                    sleep(pause).await;
                    pause = (pause + pause / 4).min(LONGEST_PAUSE);
                    continue;
                }
                Err(Refusal::Mismatch(error)) => error,
                Err(Refusal::Secret(_)) => Error::call(format_args!(
                    "{name} and host {} differ in {SECRET}; give every host the same value",
                    shared.host_list.me
                )),
                Err(Refusal::Taken) => Error::call(format_args!(
                    "{name} has met another host {} already; give each host its own --host-index",
                    shared.host_list.me
                )),
            };
            shared.fail(error);
            return;
        };
        adopt(shared.clone(), host, purpose, socket, keys).await;
    }
}

async fn call_once(
    shared: &ClusterState,
    host: usize,
    purpose: Purpose,
) -> Result<(TcpStream, Option<ConnectionKeys>), Refusal> {
    let silent = |_| io::Error::new(io::ErrorKind::TimedOut, "nothing answers there");
    let mut socket = Err(io::Error::other("its name has no address"));
    for candidate in resolve(&shared.host_list.addresses[host]).await? {
        if socket.is_err() {
            socket =
                timeout(PATIENCE, TcpStream::connect(candidate)).await.map_err(silent).flatten();
        }
    }
    let mut socket = socket?;
    socket.set_nodelay(true)?;
    let greeting = Greeting::new(&shared.host_list, host as u32, purpose)?;
    let keys = timeout(PATIENCE, greeting::call(&mut socket, &shared.host_list, greeting))
        .await
        .map_err(silent)??;
    Ok((socket, keys))
}

/// Encrypts a proven connection, and puts it to its use.
async fn adopt(
    shared: Arc<ClusterState>,
    host: usize,
    purpose: Purpose,
    socket: TcpStream,
    keys: Option<ConnectionKeys>,
) {
    let set_up = async {
        let Some(keys) = keys else {
            return match purpose {
                Purpose::Control => {
                    control::start(&shared, host, socket);
                    Ok(())
                }
                _ => carry_rows(&shared, host, socket, None),
            };
        };
        let is_caller = host < shared.host_list.me;
        match (
            purpose,
            if is_caller { keys.call(socket).await? } else { keys.answer(socket).await? },
        ) {
            (Purpose::Control, stream) => {
                control::start(&shared, host, stream);
                Ok(())
            }
            (_, stream) => {
                let (socket, secrets) = tls::leave_for_rows(stream)?;
                carry_rows(&shared, host, socket, Some(secrets))
            }
        }
    };
    let done = timeout(shared.host_list.host_timeout, set_up).await.map_err(io::Error::from);
    if let Err(cause) = done.flatten() {
        let cause = format!(
            "greeted host {}, but their connection could not be secured ({cause})",
            shared.host_list.me
        );
        shared.lose(host, &cause);
    }
}

fn carry_rows(
    shared: &ClusterState,
    host: usize,
    socket: TcpStream,
    secrets: Option<RowSecrets>,
) -> io::Result<()> {
    SockRef::from(&socket).set_tcp_keepalive(&TcpKeepalive::new().with_time(KEEPALIVE)).ok();
    let socket = socket.into_std()?;
    socket.set_nonblocking(false)?;
    shared.attach_wire(host, RowSocket::new(socket, secrets));
    Ok(())
}
