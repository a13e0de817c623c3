//! Moves one Redis client's bytes: a read, a turn of its session, a write.
//!
//! Reading goes on while replies wait, since a client may write a whole pipeline before it reads.
//! A client that is idle costs no timer; one that stalls halfway is closed.

use std::future::{Future, poll_fn};
use std::io;
use std::net::SocketAddr;
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;

use tokio::io::ReadBuf;
use tokio::time::{Instant, timeout};

use super::session::{Pause, Session};
use crate::budget::{FREE_BYTES, Share};
use crate::metrics::Refusal;
use crate::state::State;
use crate::stream::{self, Stream};

const FIRST_READ_BYTES: usize = 1 << 10;
/// Reads grow to this while they come back full. Only a longer request makes the buffer larger.
const MOST_READ_BYTES: usize = FREE_BYTES / 4;
/// The room for replies that is kept when they are sent.
const KEPT_REPLY_BYTES: usize = FREE_BYTES / 2;
/// How long a client that is at the limit of unsent replies gets to take some.
const FULL_PATIENCE: Duration = Duration::from_secs(2);
/// In a drain, a connection is closed once it has been silent this long...
const DRAIN_SILENCE: Duration = Duration::from_millis(100);
/// ...and after this long, as soon as it has no open request.
const DRAIN_COURTESY: Duration = Duration::from_secs(1);

struct Connection {
    stream: Stream,
    session: Session,
    share: Share,
    input: Vec<u8>,
    /// The part of `input` that is read and not yet answered.
    start: usize,
    end: usize,
    /// How much of the session's replies is written.
    sent: usize,
    is_flushed: bool,
    pause: Pause,
    has_input_ended: bool,
}

pub(crate) async fn serve(
    stream: Stream,
    state: Arc<State>,
    thread: usize,
    id: u64,
    address: SocketAddr,
) {
    let connection = Box::new(Connection {
        stream,
        session: Session::new(state.clone(), thread, id, address),
        share: state.budget.share(),
        input: vec![0; FIRST_READ_BYTES],
        start: 0,
        end: 0,
        sent: 0,
        is_flushed: true,
        pause: Pause::NeedsInput,
        has_input_ended: false,
    });
    // Polled once, it wakes this task at a drain. From then on a load of the flag is enough.
    let mut drained = pin!(state.drain.wait());
    let _ = poll_fn(|context| Poll::Ready(drained.as_mut().poll(context))).await;
    if let Some((stream, last_words)) = connection.run(&state).await {
        stream::close(stream, last_words.as_bytes()).await;
    }
}

impl Connection {
    /// Returns the stream and what is left to say, unless it is to be dropped as it is.
    async fn run(mut self: Box<Self>, state: &State) -> Option<(Stream, &'static str)> {
        let mut stranger_since = None;
        loop {
            if self.can_answer() {
                let was_full = self.end == self.input.len();
                self.turn(false);
                if self.pause == Pause::MayWait {
                    // The replies so far need not wait too.
                    poll_fn(|context| Poll::Ready(self.write(context))).await.ok()?;
                    self = tokio::task::spawn_blocking(move || {
                        self.turn(true);
                        self
                    })
                    .await
                    .ok()?;
                }
                poll_fn(|context| Poll::Ready(self.write(context))).await.ok()?;
                self.make_room(was_full);
                if !self.share.resize(self.held_bytes()) {
                    return self.refuse(Refusal::Buffered, "-ERR the server's buffers are full; try again, or raise --max-buffered\r\n");
                }
                if was_full || self.pause == Pause::HasMore {
                    tokio::task::yield_now().await;
                }
                if self.can_answer() {
                    continue;
                }
            }
            let is_sent = self.unsent() == 0 && self.is_flushed;
            if is_sent && (self.pause == Pause::Closing || self.has_input_ended) {
                return Some((self.stream, ""));
            }
            let is_idle = is_sent && self.start == self.end;
            let draining = state.drain.since();
            let is_leaving = draining.filter(|_| is_idle && self.session.transaction.is_none());
            stranger_since =
                (!self.session.is_logged_in).then(|| stranger_since.unwrap_or_else(Instant::now));
            let patience = match (is_leaving, stranger_since) {
                (Some(since), _) if since.elapsed() > DRAIN_COURTESY => {
                    return Some((self.stream, ""));
                }
                (Some(_), _) => Some(DRAIN_SILENCE),
                _ if self.is_full() => Some(FULL_PATIENCE),
                (_, Some(since)) => {
                    Some(state.limits.client_timeout.saturating_sub(since.elapsed()))
                }
                _ => (!is_idle).then_some(state.limits.client_timeout),
            };
            let moved = poll_fn(|context| match self.poll_move(context) {
                Poll::Pending if state.drain.since() != draining => Poll::Ready(Ok(())),
                moved => moved,
            });
            let moved = match patience {
                None => Some(moved.await),
                Some(Duration::ZERO) => None,
                Some(patience) => timeout(patience, moved).await.ok(),
            };
            match moved {
                Some(moved) => moved.ok()?,
                None if is_leaving.is_some() => return Some((self.stream, "")),
                None if self.is_full() => {
                    tracing::warn!(
                        "closed a Redis client that reads no replies; it may write less before it reads, or raise --max-unsent"
                    );
                    return self.refuse(Refusal::Unsent, "");
                }
                None if stranger_since.is_some() => {
                    return self.refuse(
                        Refusal::Timeout,
                        "-NOAUTH no AUTH came within --client-timeout\r\n",
                    );
                }
                None => {
                    return self.refuse(
                        Refusal::Timeout,
                        "-ERR the request stalled for longer than --client-timeout\r\n",
                    );
                }
            }
        }
    }

    /// A client that has replies waiting would not get to `words`, so it is only closed.
    fn refuse(
        self: Box<Self>,
        why: Refusal,
        words: &'static str,
    ) -> Option<(Stream, &'static str)> {
        self.session.state.metrics.refuse(why);
        (self.unsent() == 0).then_some((self.stream, words))
    }

    fn unsent(&self) -> usize {
        self.session.out.len() - self.sent
    }

    fn is_full(&self) -> bool {
        self.unsent() >= self.session.state.limits.unsent_bytes
    }

    fn can_answer(&self) -> bool {
        self.pause == Pause::HasMore && !self.is_full()
    }

    fn held_bytes(&self) -> usize {
        let queued = self.session.transaction.as_ref().map_or(0, |queued| queued.requests.len());
        self.input.len() + self.session.out.len() + queued
    }

    fn turn(&mut self, may_wait: bool) {
        let answered;
        (answered, self.pause) = self.session.turn(&self.input[self.start..self.end], may_wait);
        self.start += answered;
    }

    /// Makes room for the next read, and gives back what a large request took.
    fn make_room(&mut self, was_full: bool) {
        if self.pause != Pause::NeedsInput {
            return;
        }
        if self.start > 0 {
            self.input.copy_within(self.start..self.end, 0);
            (self.start, self.end) = (0, self.end - self.start);
        }
        let size = self.input.len();
        if self.end == size || was_full && size < MOST_READ_BYTES {
            self.input.resize(2 * size, 0);
        } else if size > MOST_READ_BYTES && self.end < MOST_READ_BYTES / 2 {
            self.input.truncate(MOST_READ_BYTES);
            self.input.shrink_to_fit();
        }
    }

    /// Writes what the socket takes now, and returns whether it took anything.
    fn write(&mut self, context: &mut Context<'_>) -> io::Result<bool> {
        let (out, mut has_moved) = (&mut self.session.out.bytes, false);
        while self.sent < out.len() {
            match Pin::new(&mut *self.stream).poll_write(context, &out[self.sent..])? {
                Poll::Ready(0) => return Err(io::ErrorKind::WriteZero.into()),
                Poll::Ready(written) => self.sent += written,
                Poll::Pending => break,
            }
            (self.is_flushed, has_moved) = (false, true);
        }
        // Dropping what is sent moves the rest, so it waits until that is the smaller part.
        if self.sent > 0 && self.sent >= out.len() / 2 {
            out.drain(..std::mem::take(&mut self.sent));
            out.shrink_to(KEPT_REPLY_BYTES.max(2 * out.len()));
        }
        if !self.is_flushed && out.is_empty() {
            self.is_flushed = Pin::new(&mut *self.stream).poll_flush(context)?.is_ready();
            has_moved |= self.is_flushed;
        }
        Ok(has_moved)
    }

    /// Is ready when some bytes have moved, in either direction.
    fn poll_move(&mut self, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        let mut has_moved = self.write(context)?;
        if has_moved {
            // It has only shrunk, which always fits.
            self.share.resize(self.held_bytes());
        }
        if self.pause == Pause::NeedsInput && !self.has_input_ended {
            let mut room = ReadBuf::new(&mut self.input[self.end..]);
            if Pin::new(&mut *self.stream).poll_read(context, &mut room)?.is_ready() {
                match room.filled().len() {
                    0 => self.has_input_ended = true,
                    read => (self.end, self.pause) = (self.end + read, Pause::HasMore),
                }
                has_moved = true;
            }
        }
        if has_moved { Poll::Ready(Ok(())) } else { Poll::Pending }
    }
}
