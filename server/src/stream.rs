//! A client's connection, with or without TLS.

use std::time::Duration;

use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};

/// How long a client gets to read our last words.
const LINGER: Duration = Duration::from_secs(1);

pub(crate) trait Duplex: AsyncRead + AsyncWrite + Send + Unpin {}

impl<S: AsyncRead + AsyncWrite + Send + Unpin> Duplex for S {}

pub(crate) type Stream = Box<dyn Duplex>;

/// Writes `last_words` and closes. Closing with input unread would reset the connection, and the
/// client could lose them, so that input is read and dropped for a moment.
pub(crate) async fn close(mut stream: Stream, last_words: &[u8]) {
    let closing = async {
        stream.write_all(last_words).await?;
        stream.shutdown().await?;
        let mut dropped = vec![0; 16 << 10];
        while stream.read(&mut dropped).await? > 0 {}
        std::io::Result::Ok(())
    };
    tokio::time::timeout(LINGER, closing).await.ok();
}
