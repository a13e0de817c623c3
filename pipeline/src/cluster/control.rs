//! The connection on which two hosts exchange heartbeats, small values and the job's first error.
//!
//! It has a thread to itself, so a host whose workers are busy or blocked still answers. Each
//! message is a byte that says whether it is a value, a little-endian `u64` of its size, and then
//! the value's bytes or else JSON.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use bytes::Bytes;
use keyship_artifacts::{Error, ErrorKind};
use serde::{Deserialize, Serialize};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt, BufReader};
use tokio::sync::mpsc::UnboundedReceiver;
use tokio::time::{sleep, timeout};

use super::state::{AnotherSecret, ClusterState};
use super::tls::is_forgery;

const BEAT: Duration = Duration::from_millis(200);
/// When the rows' connection breaks, the other host has this many beats to report the real cause.
const BEATS_FOR_A_CAUSE: u32 = 10;
/// This much of a message leaves with its size, so that a small one is a single packet.
const ONE_PACKET: usize = 1024;
/// An error's kind travels as its position in this list.
const KINDS: [ErrorKind; 6] = {
    use ErrorKind::{FetchAgain, FixCall, FixInput, Retry, Review, Upgrade};
    [Retry, FixCall, FixInput, FetchAgain, Upgrade, Review]
};

/// What one host tells another. Nothing follows a `Failure` or a `Done`.
#[derive(Clone, Serialize, Deserialize)]
pub(super) enum Message {
    /// With the bytes sent so far on the rows' connection.
    Beat(u64),
    #[serde(skip)]
    Value(Bytes),
    AnotherSecret(AnotherSecret),
    Failure(usize, String),
    Done,
}

impl Message {
    pub(super) fn failure(error: &Error) -> Self {
        let kind = KINDS.iter().position(|&kind| kind == error.kind());
        Self::Failure(kind.unwrap_or(0), error.to_string())
    }
}

/// What the listening half of a connection tells the half that keeps watch.
#[derive(Default)]
struct PeerSignals {
    anything: AtomicBool,
    has_ended: AtomicBool,
    bytes_sent: AtomicU64,
}

/// Serves the connection to `host` from now on.
pub(super) fn start(
    shared: &Arc<ClusterState>,
    host: usize,
    socket: impl AsyncRead + AsyncWrite + Send + 'static,
) {
    let Some(outbox) = shared.open_link(host) else { return };
    let (shared, (reader, writer)) = (shared.clone(), tokio::io::split(socket));
    tokio::spawn(async move {
        let heard = PeerSignals::default();
        let talk = async {
            // A failed write shows on the reading side too, after whatever is still to be read.
            tokio::join!(
                speak(&shared, host, writer, outbox),
                listen(&shared, host, reader, &heard)
            )
            .0
            .ok();
            shared.close_link();
        };
        tokio::join!(talk, keep_watch(&shared, host, &heard));
    });
}

async fn speak(
    shared: &ClusterState,
    host: usize,
    mut socket: impl AsyncWrite + Unpin,
    mut outbox: UnboundedReceiver<Message>,
) -> io::Result<()> {
    loop {
        let queued = timeout(BEAT, outbox.recv()).await.ok().flatten();
        let message = queued.unwrap_or_else(|| Message::Beat(shared.wire(host).sent()));
        let (is_value, mut body) = match &message {
            Message::Value(value) => (true, value.clone()),
            other => (false, serde_json::to_vec(other)?.into()),
        };
        let size = (body.len() as u64).to_le_bytes();
        let start = body.split_to(body.len().min(ONE_PACKET));
        socket.write_all(&[&[u8::from(is_value)][..], &size, &start].concat()).await?;
        socket.write_all(&body).await?;
        socket.flush().await?;
        if matches!(message, Message::Failure(..) | Message::Done) {
            return Ok(());
        }
    }
}

async fn listen(
    shared: &ClusterState,
    host: usize,
    socket: impl AsyncRead + Unpin,
    heard: &PeerSignals,
) {
    let mut socket = BufReader::new(socket);
    loop {
        match read(&mut socket, heard).await {
            Ok(Message::Beat(bytes)) => heard.bytes_sent.store(bytes, Relaxed),
            Ok(Message::Value(value)) => shared.deliver(host, value),
            Ok(Message::Failure(kind, message)) => {
                let kind = KINDS.get(kind).copied().unwrap_or(ErrorKind::Retry);
                break shared.hear_failure(host, Error::new(kind, message));
            }
            Ok(Message::Done) => break shared.hear_done(host),
            Ok(Message::AnotherSecret(sighting)) => _ = shared.note_another_secret(sighting),
            Err(error) if is_forgery(&error) => break shared.lose(host, &forged(shared)),
            Err(_) => {
                break shared
                    .lose(host, "is gone: it was killed, ran out of memory or lost its network");
            }
        }
    }
    heard.has_ended.store(true, Relaxed);
}

async fn read(socket: &mut (impl AsyncRead + Unpin), heard: &PeerSignals) -> io::Result<Message> {
    let (is_value, size) = (socket.read_u8().await? != 0, socket.read_u64_le().await?);
    // Grown as it arrives, and every piece is a sign of life.
    let (mut body, mut rest) = (Vec::new(), socket.take(size));
    while rest.read_buf(&mut body).await? > 0 {
        heard.anything.store(true, Relaxed);
    }
    if rest.limit() > 0 {
        return Err(io::ErrorKind::UnexpectedEof.into());
    }
    Ok(if is_value { Message::Value(body.into()) } else { serde_json::from_slice(&body)? })
}

fn forged(shared: &ClusterState) -> String {
    let me = shared.host_list.me;
    format!("sent bytes that were altered on their way to host {me}, by a fault or on purpose")
}

/// Time is counted in beats, so that a host that was itself paused does not blame the others.
async fn keep_watch(shared: &ClusterState, host: usize, heard: &PeerSignals) {
    let (wire, limit) = (shared.wire(host), shared.host_list.host_timeout);
    let (mut silent, mut stalled, mut broken, mut received) = (0, 0, 0, 0);
    let count = |beats: u32, goes_on: bool| if goes_on { beats + 1 } else { 0 };
    let (me, time) = (shared.host_list.me, humantime::format_duration(limit));
    loop {
        sleep(BEAT).await;
        let before = std::mem::replace(&mut received, wire.received());
        let is_owed = wire.is_read() && received < heard.bytes_sent.load(Relaxed);
        silent =
            count(silent, !heard.anything.swap(false, Relaxed) && !heard.has_ended.load(Relaxed));
        stalled = count(stalled, is_owed && received == before && !shared.is_committing());
        broken = count(broken, wire.is_broken() && !shared.is_committing());
        let cause = if BEAT * silent >= limit {
            format!(
                "has not answered host {me} for {time} (--host-timeout): it is frozen or cut off"
            )
        } else if BEAT * stalled >= limit + BEAT * 2 {
            format!("sends rows that have not reached host {me} for {time} (--host-timeout)")
        } else if broken > 0 && wire.is_forged() {
            forged(shared)
        } else if broken >= BEATS_FOR_A_CAUSE {
            format!("lost the connection that carries its rows to host {me}")
        } else {
            continue;
        };
        return shared.lose(host, &cause);
    }
}
