//! A blocking connection that one thread reads while another writes, encrypted or not.
//!
//! ```text
//! u32 length | that many bytes in AES-128-GCM | tag      the nonce is the record's number
//! ```
//!
//! The keys are exported from the connection's TLS handshake, one for each direction. TLS's own
//! records are small, are copied several times, and have both threads share one session, which
//! costs a build a fifth of its time. These go straight from and into timely's buffers.

use std::io::{self, Read, Write};
use std::net::{Shutdown, TcpStream};
use std::ops::Range;
use std::sync::{Mutex, PoisonError};

use aws_lc_rs::aead::{AES_128_GCM, Aad, LessSafeKey, NONCE_LEN, Nonce, UnboundKey};

/// The most that a record holds: few system calls, and still in the cache.
const RECORD_BYTES: usize = 128 << 10;
const LENGTH_BYTES: usize = 4;
const TAG_BYTES: usize = 16;
/// At most 32 GiB, a tenth of what TLS 1.3 allows one key (RFC 8446, section 5.5).
const RECORDS_A_KEY: u64 = 1 << 18;

/// What the keys of the two directions are derived from.
pub(super) struct RowSecrets {
    pub(super) sending: [u8; 32],
    pub(super) receiving: [u8; 32],
}

pub(super) struct RowSocket {
    socket: TcpStream,
    // Only one thread takes each lock. No copy of a counter exists, so no nonce is used twice.
    sending: Option<Mutex<Records>>,
    receiving: Option<Mutex<Records>>,
}

/// One direction of a connection.
struct Records {
    secret: [u8; 32],
    count: u64,
    key: Option<LessSafeKey>,
    buffer: Vec<u8>,
    /// What `buffer` holds of a record that was too large for its reader.
    unread: Range<usize>,
}

impl RowSocket {
    pub(super) fn new(socket: TcpStream, secrets: Option<RowSecrets>) -> Self {
        let records = |secret| {
            Mutex::new(Records { secret, count: 0, key: None, buffer: Vec::new(), unread: 0..0 })
        };
        let both = secrets.map(|secrets| (records(secrets.sending), records(secrets.receiving)));
        let (sending, receiving) = both.unzip();
        Self { socket, sending, receiving }
    }

    pub(super) fn shutdown(&self, how: Shutdown) {
        self.socket.shutdown(how).ok();
    }

    pub(super) fn write_all(&self, plain: &[u8]) -> io::Result<()> {
        let Some(records) = &self.sending else { return (&self.socket).write_all(plain) };
        let mut records = records.lock().unwrap_or_else(PoisonError::into_inner);
        plain.chunks(RECORD_BYTES).try_for_each(|piece| records.write(piece, &self.socket))
    }

    /// As [`Read::read`]. No byte is returned before its record has proven authentic.
    pub(super) fn read(&self, plain: &mut [u8]) -> io::Result<usize> {
        let Some(records) = &self.receiving else { return (&self.socket).read(plain) };
        records.lock().unwrap_or_else(PoisonError::into_inner).read(plain, &self.socket)
    }
}

fn forged<T>(_: T) -> io::Error {
    io::Error::other(rustls::Error::DecryptError)
}

impl Records {
    /// The key and the nonce of the next record, and room for `bytes` of it.
    fn next(&mut self, bytes: usize) -> io::Result<(&LessSafeKey, Nonce, &mut [u8])> {
        let (number, mut nonce) = (self.count.to_le_bytes(), [0; NONCE_LEN]);
        nonce[..number.len()].copy_from_slice(&number);
        let key = match self.key.take().filter(|_| !self.count.is_multiple_of(RECORDS_A_KEY)) {
            Some(key) => key,
            None => {
                let derived = blake3::keyed_hash(&self.secret, &number);
                let key =
                    UnboundKey::new(&AES_128_GCM, &derived.as_bytes()[..AES_128_GCM.key_len()]);
                LessSafeKey::new(key.map_err(io::Error::other)?)
            }
        };
        self.count += 1;
        self.buffer.resize(self.buffer.len().max(bytes), 0);
        Ok((self.key.insert(key), Nonce::assume_unique_for_key(nonce), &mut self.buffer[..bytes]))
    }

    fn write(&mut self, plain: &[u8], mut socket: impl Write) -> io::Result<()> {
        let length = (plain.len() as u32).to_le_bytes();
        let (key, nonce, record) = self.next(LENGTH_BYTES + plain.len() + TAG_BYTES)?;
        record[..LENGTH_BYTES].copy_from_slice(&length);
        let (sealed, tag) = record[LENGTH_BYTES..].split_at_mut(plain.len());
        key.seal_out_of_place_scatter(nonce, Aad::from(length), plain, sealed, &[], tag)
            .map_err(io::Error::other)?;
        socket.write_all(record)
    }

    fn read(&mut self, plain: &mut [u8], mut socket: impl Read) -> io::Result<usize> {
        if self.unread.is_empty() {
            let mut length = [0; LENGTH_BYTES];
            socket.read_exact(&mut length)?;
            let bytes = u32::from_le_bytes(length) as usize;
            if !(1..=RECORD_BYTES).contains(&bytes) {
                return Err(forged(bytes));
            }
            let (key, nonce, record) = self.next(bytes + TAG_BYTES)?;
            socket.read_exact(record)?;
            if let Some(plain) = plain.get_mut(..bytes) {
                let (sealed, tag) = record.split_at(bytes);
                let opened = key.open_separate_gather(nonce, Aad::from(length), sealed, tag, plain);
                return opened.map(|()| bytes).map_err(forged);
            }
            key.open_in_place(nonce, Aad::from(length), record).map_err(forged)?;
            self.unread = 0..bytes;
        }
        let bytes = (&self.buffer[self.unread.clone()]).read(plain)?;
        self.unread.start += bytes;
        Ok(bytes)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::cluster::tls::is_forgery;

    /// Two records before the key changes.
    fn records(secret: u8) -> Records {
        let count = RECORDS_A_KEY - 2;
        Records { secret: [secret; 32], count, key: None, buffer: Vec::new(), unread: 0..0 }
    }

    /// All that `stream` gives a reader with this much room, and the error that ends it.
    fn open(secret: u8, mut stream: &[u8], room: usize) -> (Vec<u8>, io::Error) {
        let (mut receiving, mut read, mut plain) = (records(secret), Vec::new(), vec![0; room]);
        loop {
            match receiving.read(&mut plain, &mut stream) {
                Ok(bytes) => read.extend(&plain[..bytes]),
                Err(error) => return (read, error),
            }
        }
    }

    #[test]
    fn records_open_only_unchanged_in_their_order_and_under_their_secret() {
        let (text, mut sending) = (b"twenty bytes of rows", records(1));
        let sealed = [(); 4].map(|()| {
            let mut record = Vec::new();
            sending.write(text, &mut record).map(|()| record).unwrap()
        });
        let (stream, size) = (sealed.concat(), sealed[0].len());
        assert!(
            sealed
                .iter()
                .skip(1)
                .all(|record| record[..size - TAG_BYTES] != sealed[0][..size - TAG_BYTES])
        );
        for room in [7, 20, 100] {
            let (read, end) = open(1, &stream, room);
            assert_eq!((read, is_forgery(&end)), (text.repeat(4), false));
            assert!(is_forgery(&open(2, &stream, room).1));
            for order in [[0, 0], [0, 2]] {
                let (read, end) = open(1, &order.map(|nth| &sealed[nth][..]).concat(), room);
                assert_eq!((&read[..], is_forgery(&end)), (&text[..], true));
            }
            for at in 0..stream.len() {
                let mut changed = stream.clone();
                changed[at] ^= 1;
                assert_eq!(open(1, &changed, room).0, text.repeat(at / size));
                assert_eq!(open(1, &stream[..at], room).0, text.repeat(at / size));
            }
        }
    }
}
