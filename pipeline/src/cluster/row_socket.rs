//! A blocking connection that one thread reads while another writes, encrypted or not.
//!
//! The two share one TLS session. Neither holds it while it waits for the network, or two hosts
//! that both had much to send would wait for each other.

use std::io::{self, ErrorKind, Read, Write};
use std::net::{Shutdown, TcpStream};
use std::ops::Range;
use std::sync::{Mutex, MutexGuard, PoisonError};

use rustls::Connection;

/// How much is encrypted or decrypted at a time: few system calls, and still in the cache.
const PIECE_BYTES: usize = 128 << 10;

pub(super) struct RowSocket {
    socket: TcpStream,
    session: Option<Mutex<Connection>>,
}

/// One thread's encrypted bytes: those that it is about to send, or has yet to decrypt.
#[derive(Default)]
pub(super) struct Ciphertext {
    bytes: Vec<u8>,
    unread: Range<usize>,
}

fn lock(session: &Mutex<Connection>) -> MutexGuard<'_, Connection> {
    session.lock().unwrap_or_else(PoisonError::into_inner)
}

impl RowSocket {
    pub(super) fn new(socket: TcpStream, mut session: Option<Connection>) -> Self {
        // What it holds to be sent is bounded here, a piece at a time.
        session.iter_mut().for_each(|session| session.set_buffer_limit(None));
        Self { socket, session: session.map(Mutex::new) }
    }

    pub(super) fn shutdown(&self, how: Shutdown) {
        self.socket.shutdown(how).ok();
    }

    pub(super) fn write_all(&self, plain: &[u8], sealed: &mut Ciphertext) -> io::Result<()> {
        let Some(session) = &self.session else { return (&self.socket).write_all(plain) };
        for piece in plain.chunks(PIECE_BYTES) {
            sealed.bytes.clear();
            let mut session = lock(session);
            session.writer().write_all(piece)?;
            while session.wants_write() {
                session.write_tls(&mut sealed.bytes)?;
            }
            drop(session);
            (&self.socket).write_all(&sealed.bytes)?;
        }
        Ok(())
    }

    /// As [`Read::read`]. No byte is returned before its record has proven authentic.
    pub(super) fn read(&self, plain: &mut [u8], sealed: &mut Ciphertext) -> io::Result<usize> {
        let Some(session) = &self.session else { return (&self.socket).read(plain) };
        loop {
            let filled = decrypt(&mut lock(session), sealed, plain)?;
            if filled > 0 || plain.is_empty() {
                return Ok(filled);
            }
            sealed.bytes.resize(PIECE_BYTES, 0);
            sealed.unread = 0..(&self.socket).read(&mut sealed.bytes)?;
            if sealed.unread.is_empty() {
                return Ok(0);
            }
        }
    }
}

/// Fills as much of `plain` as the bytes that have arrived allow.
fn decrypt(
    session: &mut Connection,
    sealed: &mut Ciphertext,
    plain: &mut [u8],
) -> io::Result<usize> {
    let mut filled = 0;
    while filled < plain.len() {
        match session.reader().read(&mut plain[filled..]) {
            // A host's rows end with timely's last message, and never with the end of the session.
            Ok(0) => return Err(ErrorKind::UnexpectedEof.into()),
            Ok(bytes) => filled += bytes,
            Err(error) if error.kind() != ErrorKind::WouldBlock => return Err(error),
            Err(_) if sealed.unread.is_empty() => break,
            Err(_) => {
                sealed.unread.start +=
                    session.read_tls(&mut &sealed.bytes[sealed.unread.clone()])?;
                session.process_new_packets().map_err(io::Error::other)?;
            }
        }
    }
    Ok(filled)
}
