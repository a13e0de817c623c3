//! The connection that carries rows, as timely's network threads see it: one that never fails.
//!
//! Those threads panic on any error, and take the workers with them. So a write to a broken
//! connection is dropped, and a read waits until this host's workers have ended, then makes up an
//! orderly end of the stream. The control connection reports the break.

use std::io::{self, Read, Write};
use std::net::Shutdown;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};

use timely_communication::allocator::zero_copy::stream::Stream;

use super::row_socket::RowSocket;
use super::tls::is_forgery;

/// Timely's header is six big-endian `u64`s. The fifth is the body's size; 0 ends the stream.
const HEADER_WORDS: usize = 6;
const SIZE_WORD: usize = 4;

/// The rows' connection to one host.
#[derive(Default)]
pub(super) struct RowConnection {
    socket: OnceLock<RowSocket>,
    sent: AtomicU64,
    received: AtomicU64,
    is_read: AtomicBool,
    is_broken: AtomicBool,
    is_forged: AtomicBool,
    workers_ended: OnceLock<()>,
}

impl RowConnection {
    pub(super) fn attach(&self, socket: RowSocket) {
        self.socket.get_or_init(|| socket);
    }

    pub(super) fn is_attached(&self) -> bool {
        self.socket.get().is_some()
    }

    pub(super) fn sent(&self) -> u64 {
        self.sent.load(Relaxed)
    }

    pub(super) fn received(&self) -> u64 {
        self.received.load(Relaxed)
    }

    /// Whether timely has begun to read it.
    pub(super) fn is_read(&self) -> bool {
        self.is_read.load(Relaxed)
    }

    pub(super) fn is_broken(&self) -> bool {
        self.is_broken.load(Relaxed)
    }

    /// Whether it broke because bytes arrived that the other host did not send.
    pub(super) fn is_forged(&self) -> bool {
        self.is_forged.load(Relaxed)
    }

    /// Ends any read or write that waits for the other host.
    pub(super) fn cut(&self) {
        self.socket.get().inspect(|socket| socket.shutdown(Shutdown::Both));
    }

    /// Says that no worker is left to see what is read from now on.
    pub(super) fn release(&self) {
        self.workers_ended.get_or_init(|| ());
    }
}

/// One network thread's handle on a [`RowConnection`].
pub(super) struct TimelyStream {
    wire: Arc<RowConnection>,
    frames: Frames,
    has_failed: bool,
}

impl TimelyStream {
    pub(super) fn new(wire: &Arc<RowConnection>) -> Self {
        Self { wire: wire.clone(), frames: Frames::default(), has_failed: false }
    }

    fn fail(&mut self) {
        self.has_failed = true;
        self.wire.is_broken.store(true, Relaxed);
    }
}

impl Read for TimelyStream {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.wire.is_read.store(true, Relaxed);
        if self.frames.has_ended {
            return Ok(0);
        }
        while !self.has_failed {
            match self.wire.socket.wait().read(buffer) {
                Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
                Err(error) if is_forgery(&error) => {
                    self.wire.is_forged.store(true, Relaxed);
                    self.fail();
                }
                Ok(0) | Err(_) => self.fail(),
                Ok(bytes) => {
                    self.wire.received.fetch_add(bytes as u64, Relaxed);
                    self.frames.pass(&buffer[..bytes]);
                    return Ok(bytes);
                }
            }
        }
        self.wire.workers_ended.wait();
        // Zeros complete the message that was cut short, and then spell the last header.
        let bytes = self.frames.wanted().min(buffer.len());
        buffer[..bytes].fill(0);
        self.frames.pass(&buffer[..bytes]);
        Ok(bytes)
    }
}

impl Write for TimelyStream {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        // Counted first, so that the other host learns of a write that never returns.
        self.wire.sent.fetch_add(bytes.len() as u64, Relaxed);
        if !self.has_failed && self.wire.socket.wait().write_all(bytes).is_err() {
            self.fail();
        }
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl Stream for TimelyStream {
    fn try_clone(&self) -> io::Result<Self> {
        Ok(Self::new(&self.wire))
    }

    fn set_nonblocking(&self, _: bool) -> io::Result<()> {
        Ok(())
    }

    fn shutdown(&self, how: Shutdown) -> io::Result<()> {
        self.wire.socket.wait().shutdown(how);
        Ok(())
    }
}

/// Where a stream of timely's messages stands.
#[derive(Default)]
struct Frames {
    header: [[u8; 8]; HEADER_WORDS],
    header_bytes: usize,
    body_left: usize,
    has_ended: bool,
}

impl Frames {
    /// The bytes up to the end of the current header or body.
    fn wanted(&self) -> usize {
        if self.body_left > 0 { self.body_left } else { 8 * HEADER_WORDS - self.header_bytes }
    }

    fn pass(&mut self, mut bytes: &[u8]) {
        while !bytes.is_empty() {
            let piece;
            (piece, bytes) = bytes.split_at(self.wanted().min(bytes.len()));
            if self.body_left > 0 {
                self.body_left -= piece.len();
                continue;
            }
            self.header.as_flattened_mut()[self.header_bytes..][..piece.len()]
                .copy_from_slice(piece);
            self.header_bytes = (self.header_bytes + piece.len()) % (8 * HEADER_WORDS);
            if self.header_bytes == 0 {
                self.body_left = u64::from_be_bytes(self.header[SIZE_WORD]) as usize;
                self.has_ended = self.body_left == 0;
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use std::net::{TcpListener, TcpStream};

    use timely_communication::networking::MessageHeader;

    use super::*;

    #[test]
    fn a_stream_that_is_cut_at_any_byte_reads_as_whole_messages_and_an_orderly_end() {
        let mut stream = Vec::new();
        for length in [8, 304, 0] {
            let header = MessageHeader {
                channel: 1,
                source: 2,
                target_lower: 3,
                target_upper: 4,
                length,
                seqno: 5,
            };
            header.write_to(&mut stream).unwrap();
            stream.resize(stream.len() + length, 0xff);
        }
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        for cut in 0..=stream.len() {
            let (wire, mut read) = (Arc::new(RowConnection::default()), Vec::new());
            let socket = TcpStream::connect(listener.local_addr().unwrap()).unwrap();
            wire.attach(RowSocket::new(socket, None));
            listener.accept().unwrap().0.write_all(&stream[..cut]).unwrap();
            wire.release();
            TimelyStream::new(&wire).read_to_end(&mut read).unwrap();
            assert_eq!((&read[..cut], wire.is_broken()), (&stream[..cut], cut < stream.len()));
            let mut rest = &read[..];
            while !rest.is_empty() {
                let header = MessageHeader::try_read(rest).expect("a whole message");
                rest = &rest[header.required_bytes()..];
                assert_eq!(header.length == 0, rest.is_empty());
            }
        }
    }
}
