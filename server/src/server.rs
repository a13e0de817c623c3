//! Starts the threads, accepts connections and hands each to one of them, and drains.

use std::future::poll_fn;
use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::task::Poll;
use std::time::{Duration, Instant};

use keyship_reader::{Error, ErrorKind, Result};
use socket2::{SockRef, TcpKeepalive};
use tokio::net::{TcpListener, TcpSocket, TcpStream};
use tokio::runtime::{Builder, Handle};
use tokio::sync::Semaphore;
use tokio::time::{MissedTickBehavior, sleep, timeout};
use tokio_rustls::TlsAcceptor;

use crate::budget::Budget;
use crate::drain::Drain;
use crate::metrics::{Metrics, Protocol, Refusal};
use crate::options::Options;
use crate::state::State;
use crate::stream::{self, Stream};
use crate::tables::Tables;
use crate::tls::Certificate;
use crate::token::Token;
use crate::{http, resp, system};

/// How often the signal is looked at.
const TICK: Duration = Duration::from_millis(50);
/// Clients wait this long for the tables at the start, so a quick restart answers no `LOADING`.
const START_PATIENCE: Duration = Duration::from_millis(500);
/// For each answering thread, the threads that may wait for the disk at once.
const WAITING_THREADS: usize = 64;
/// Connections over the limit that are told so at one time. Any more are just closed.
const REFUSALS_AT_ONCE: usize = 128;
/// Descriptors that are kept for refusals, downloads and tables.
const RESERVED_FILES: usize = 256 + REFUSALS_AT_ONCE;
/// After this much silence, the system checks that a client is still there.
const KEEPALIVE: Duration = Duration::from_secs(300);

/// Serves until `stop` is set, and then until the open requests are answered.
///
/// # Errors
///
/// If an address, the certificate or a table's `--value` cannot work.
pub fn serve(options: Options, stop: &AtomicBool) -> Result<()> {
    let runtime = Builder::new_current_thread().enable_all().build().map_err(cannot_start)?;
    runtime.block_on(async {
        let mut server = Server::start(options)?;
        server.accept_until(stop).await?;
        server.drain().await;
        Ok(())
    })
}

fn cannot_start(error: io::Error) -> Error {
    Error::new(ErrorKind::Retry, format_args!("cannot start a thread: {error}; lower --threads"))
}

struct Server {
    state: Arc<State>,
    listeners: Vec<(Protocol, TcpListener)>,
    certificate: Option<Certificate>,
    workers: Vec<Worker>,
    refusals: Arc<Semaphore>,
    accepted: u64,
    say: fn(&str),
}

/// A thread with connections of its own.
struct Worker {
    runtime: Handle,
    connections: Arc<AtomicUsize>,
}

impl Worker {
    fn start() -> io::Result<Self> {
        let mut builder = Builder::new_current_thread();
        builder.enable_all().max_blocking_threads(WAITING_THREADS).thread_name("keyship-wait");
        let runtime = builder.build()?;
        let worker = Self { runtime: runtime.handle().clone(), connections: Arc::default() };
        let thread = std::thread::Builder::new().name("keyship-serve".into());
        thread.spawn(move || runtime.block_on(std::future::pending::<()>()))?;
        Ok(worker)
    }
}

/// Counts a connection for as long as it lives.
struct Seat {
    state: Arc<State>,
    protocol: Protocol,
    on_thread: Arc<AtomicUsize>,
}

impl Seat {
    fn take(state: &Arc<State>, protocol: Protocol, worker: &Worker) -> Self {
        state.metrics.connections[protocol as usize].fetch_add(1, Relaxed);
        worker.connections.fetch_add(1, Relaxed);
        Self { state: state.clone(), protocol, on_thread: worker.connections.clone() }
    }
}

impl Drop for Seat {
    fn drop(&mut self) {
        self.state.metrics.connections[self.protocol as usize].fetch_sub(1, Relaxed);
        self.on_thread.fetch_sub(1, Relaxed);
    }
}

impl Server {
    fn start(options: Options) -> Result<Self> {
        let Options { mut limits, say, .. } = options;
        let certificate =
            options.tls.map(|(chain, key)| Certificate::load(chain, key)).transpose()?;
        let mut listeners = Vec::new();
        for ((protocol, name), address) in
            Protocol::ALL.into_iter().zip([options.redis, options.http])
        {
            let Some(address) = address else { continue };
            let (listener, address) = listen(address).map_err(|error| {
                let cause = format_args!(
                    "cannot listen on {address}: {error}; give --{name} another address"
                );
                Error::new(ErrorKind::FixCall, cause)
            })?;
            say(&format!(
                "listening on {name}{}://{address}",
                if certificate.is_some() { "s" } else { "" }
            ));
            listeners.push((protocol, listener));
        }
        limits.connections = affordable_connections(limits.connections, listeners.len());
        let workers: io::Result<Vec<_>> = (0..options.threads).map(|_| Worker::start()).collect();
        let is_local =
            options.http.is_some_and(|address| address.ip().to_canonical().is_loopback());
        let state = Arc::new(State {
            metrics: Metrics::new(options.threads, options.tables.len()),
            tables: Tables::follow(options.tables, say).map_err(cannot_start)?,
            token: options.token.as_deref().map(Token::new),
            allowed_hosts: is_local.then_some(options.allowed_hosts),
            budget: Budget::new(limits.buffered_bytes),
            drain: Drain::default(),
            started: Instant::now(),
            limits,
        });
        let (workers, refusals) =
            (workers.map_err(cannot_start)?, Arc::new(Semaphore::new(REFUSALS_AT_ONCE)));
        Ok(Self { state, listeners, certificate, workers, refusals, accepted: 0, say })
    }

    async fn accept_until(&mut self, stop: &AtomicBool) -> Result<()> {
        while self.state.tables.is_starting() && self.state.started.elapsed() < START_PATIENCE {
            sleep(Duration::from_millis(2)).await;
        }
        let (mut ticks, mut seconds) = (tokio::time::interval(TICK), 0);
        ticks.set_missed_tick_behavior(MissedTickBehavior::Skip);
        while !stop.load(Relaxed) {
            tokio::select! {
                biased;
                _ = ticks.tick() => {
                    self.state.tables.check_start()?;
                    let now = self.state.started.elapsed().as_secs();
                    if std::mem::replace(&mut seconds, now) != now {
                        self.state.metrics.sample();
                        self.state.tables.pass_a_second();
                        self.certificate.iter_mut().for_each(Certificate::renew);
                    }
                }
                (protocol, accepted) = self.accept() => match accepted {
                    Ok(socket) => self.hand_over(protocol, socket),
                    Err(error) if error.kind() == io::ErrorKind::ConnectionAborted => {}
                    Err(error) => {
                        tracing::warn!(%error, "cannot accept a connection");
                        sleep(TICK).await;
                    }
                },
            }
        }
        Ok(())
    }

    async fn accept(&self) -> (Protocol, io::Result<std::net::TcpStream>) {
        poll_fn(|context| {
            // They take turns to be asked first, so that a flood on one does not starve the other.
            let listeners = self.listeners.iter().cycle().skip(self.accepted as usize % 2);
            for (protocol, listener) in listeners.take(self.listeners.len()) {
                if let Poll::Ready(accepted) = listener.poll_accept(context) {
                    return Poll::Ready((
                        *protocol,
                        accepted.and_then(|(socket, _)| socket.into_std()),
                    ));
                }
            }
            Poll::Pending
        })
        .await
    }

    fn hand_over(&mut self, protocol: Protocol, socket: std::net::TcpStream) {
        self.accepted += 1;
        let (state, id) = (self.state.clone(), self.accepted);
        let tls = self.certificate.as_ref().map(|certificate| certificate.acceptor.clone());
        let workers = self.workers.iter().enumerate();
        let idlest = workers.min_by_key(|(_, worker)| worker.connections.load(Relaxed));
        let (Some((thread, worker)), Ok(address)) = (idlest, socket.local_addr()) else { return };
        if state.metrics.open_connections(protocol) >= state.limits.connections {
            state.metrics.refuse(Refusal::Connections);
            let Ok(permit) = self.refusals.clone().try_acquire_owned() else { return };
            worker.runtime.spawn(async move {
                let words = match protocol {
                    Protocol::Redis => resp::TOO_MANY_CLIENTS.into(),
                    Protocol::Http => http::too_many_connections(&state.limits),
                };
                if let Some(stream) = open(socket, tls, &state).await {
                    stream::close(stream, words.as_bytes()).await;
                }
                drop(permit);
            });
            return;
        }
        let seat = Seat::take(&state, protocol, worker);
        worker.runtime.spawn(async move {
            match (open(socket, tls, &state).await, protocol) {
                (Some(stream), Protocol::Redis) => {
                    resp::serve(stream, state, thread, id, address).await
                }
                (Some(stream), Protocol::Http) => {
                    Box::pin(http::serve(stream, state, thread)).await
                }
                (None, _) => {}
            }
            drop(seat);
        });
    }

    async fn drain(mut self) {
        // Closing a listener resets the connections that wait in its queue, so those are taken.
        let since = Instant::now();
        while since.elapsed() < TICK
            && let Ok((protocol, Ok(socket))) =
                timeout(Duration::from_millis(1), self.accept()).await
        {
            self.hand_over(protocol, socket);
        }
        self.listeners.clear();
        self.state.drain.begin();
        (self.say)("draining: open requests are answered, and no new connection is taken");
        let open =
            || self.workers.iter().map(|worker| worker.connections.load(Relaxed)).sum::<usize>();
        while open() > 0 && since.elapsed() < self.state.limits.drain_timeout {
            sleep(Duration::from_millis(5)).await;
        }
        if open() > 0 {
            tracing::warn!("--drain-timeout has passed; closing the connections that are left");
        }
    }
}

fn listen(address: SocketAddr) -> io::Result<(TcpListener, SocketAddr)> {
    let socket = if address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
    // A restart must not wait for the old process's closed connections to time out.
    socket.set_reuseaddr(cfg!(unix))?;
    socket.bind(address)?;
    let address = socket.local_addr()?;
    Ok((socket.listen(4096)?, address))
}

/// `wanted`, or as many connections for each listener as the limit on open files leaves room for.
fn affordable_connections(wanted: usize, listeners: usize) -> usize {
    let files =
        system::allow_open_files(wanted.saturating_mul(listeners).saturating_add(RESERVED_FILES));
    let affordable = files.saturating_sub(RESERVED_FILES).max(files / 4) / listeners.max(1);
    if affordable < wanted {
        tracing::warn!(
            "only {files} files may be open, so --max-connections is {affordable}; raise the limit with ulimit -n"
        );
    }
    affordable.min(wanted)
}

/// Makes `socket` one of this thread's, and shakes hands. `None` if the client does not.
async fn open(
    socket: std::net::TcpStream,
    tls: Option<TlsAcceptor>,
    state: &State,
) -> Option<Stream> {
    socket.set_nodelay(true).ok();
    SockRef::from(&socket).set_tcp_keepalive(&TcpKeepalive::new().with_time(KEEPALIVE)).ok();
    let socket = TcpStream::from_std(socket).ok()?;
    let Some(tls) = tls else { return Some(Box::new(socket)) };
    let refusal = match timeout(state.limits.client_timeout, Box::pin(tls.accept(socket))).await {
        Ok(Ok(stream)) => return Some(Box::new(stream)),
        Ok(Err(_)) => Refusal::Malformed,
        Err(_) => Refusal::Timeout,
    };
    state.metrics.refuse(refusal);
    None
}
