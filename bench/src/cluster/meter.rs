//! Stands before a server on loopback, and counts the bytes of its answers.

use std::io::{self, Read, Write};
use std::net::{Shutdown, SocketAddr, TcpListener, TcpStream};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::thread;

use anyhow::Result;

/// Stops listening when it is dropped.
pub struct Meter {
    pub address: SocketAddr,
    bytes: Arc<AtomicU64>,
    has_ended: Arc<AtomicBool>,
}

impl Meter {
    pub fn before(server: SocketAddr) -> Result<Self> {
        let listener = TcpListener::bind("127.0.0.1:0")?;
        let meter = Self {
            address: listener.local_addr()?,
            bytes: Arc::default(),
            has_ended: Arc::default(),
        };
        let (bytes, has_ended) = (meter.bytes.clone(), meter.has_ended.clone());
        thread::spawn(move || {
            for near in listener.incoming().flatten().take_while(|_| !has_ended.load(SeqCst)) {
                let bytes = bytes.clone();
                thread::spawn(move || {
                    let far = TcpStream::connect(server)?;
                    thread::scope(|scope| {
                        scope.spawn(|| carry(&near, &far, &AtomicU64::new(0)));
                        carry(&far, &near, &bytes)
                    })
                });
            }
        });
        Ok(meter)
    }

    /// The bytes since the last call.
    pub fn take_bytes(&self) -> u64 {
        self.bytes.swap(0, SeqCst)
    }
}

impl Drop for Meter {
    fn drop(&mut self) {
        self.has_ended.store(true, SeqCst);
        TcpStream::connect(self.address).ok();
    }
}

fn carry(mut from: &TcpStream, mut to: &TcpStream, count: &AtomicU64) -> io::Result<()> {
    let mut buffer = vec![0; 256 << 10];
    to.set_nodelay(true)?;
    while let Ok(bytes @ 1..) = from.read(&mut buffer) {
        count.fetch_add(bytes as u64, SeqCst);
        to.write_all(&buffer[..bytes])?;
    }
    to.shutdown(Shutdown::Write)
}
