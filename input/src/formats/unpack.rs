//! Copies a pipe, a compressed file or text in another encoding to the spool, as plain bytes.

use std::fs::File;
use std::io::{self, BufRead, BufReader, Read};
use std::sync::Arc;

use encoding_rs::{DecoderResult, Encoding};
use flate2::bufread::GzDecoder;
use keyship_artifacts::manifest::MAX_ROW_BYTES;
use keyship_artifacts::{Error, Result};
use xxhash_rust::xxh3::Xxh3Default;

use super::text::too_long;
use crate::file_bytes::{FileBytes, Sequential};
use crate::spool::Spool;

const PIECE: usize = 256 << 10;

/// Text packs 3 to 50 times. Past both of these, a file is taken for a compression bomb.
const BOMB_RATIO: u64 = 400;
const BOMB_BYTES: u64 = 256 << 20;

/// What one thread copies files with.
pub(crate) struct Unpacker<'a> {
    pub(super) spool: Spool<'a>,
    /// Kept from file to file: allocating thousands of these fragments the heap by 25 KB each.
    gzip: Option<Gzip>,
}

#[derive(Clone, Copy)]
pub(super) enum Codec {
    Gzip,
    Zstd,
}

impl Codec {
    pub(super) fn of(head: &[u8]) -> Option<Self> {
        match head {
            [0x1f, 0x8b, ..] => Some(Self::Gzip),
            [0x28, 0xb5, 0x2f, 0xfd, ..] | [0x50..=0x5f, 0x2a, 0x4d, 0x18, ..] => Some(Self::Zstd),
            _ => None,
        }
    }
}

/// Reads one gzip member after another, as `cat` and `bgzip` leave them.
struct Gzip(GzDecoder<Box<dyn BufRead>>);

impl Read for Gzip {
    fn read(&mut self, out: &mut [u8]) -> io::Result<usize> {
        loop {
            let length = self.0.read(out)?;
            if length > 0 || out.is_empty() || self.0.get_mut().fill_buf()?.is_empty() {
                return Ok(length);
            }
            let rest = std::mem::replace(self.0.get_mut(), Box::new(io::empty()));
            self.0.reset(rest);
        }
    }
}

impl<'a> Unpacker<'a> {
    pub(crate) fn new(spool: Spool<'a>) -> Self {
        Self { spool, gzip: None }
    }

    /// Reads a pipe, or standard input for `-`. Also returns a hash of what it held.
    pub(crate) fn read_pipe(&mut self, path: &str) -> Result<(FileBytes, u128)> {
        let name: Arc<str> = crate::listing::shown(path).into();
        let failed = |error| Error::io(&name, &error);
        let reader: Box<dyn Read> = match path {
            "-" => Box::new(io::stdin()),
            path => Box::new(File::open(path).map_err(failed)?),
        };
        let mut hash = Xxh3Default::new();
        let source = self.spool.write(&name, |write| {
            copy(&name, reader, failed, |piece| {
                hash.update(piece);
                write(piece)
            })
        })?;
        Ok((source, hash.digest128()))
    }

    pub(super) fn unpack(&mut self, packed: &FileBytes, codec: Codec) -> Result<FileBytes> {
        let name = &packed.name;
        let failed = |error: io::Error| {
            error.downcast::<Error>().unwrap_or_else(|cause| {
                let codec = if matches!(codec, Codec::Gzip) { "gzip" } else { "zstd" };
                Error::input(format!(
                    "{name}: cannot unpack its {codec}: {cause}; the file may be truncated or \
                     damaged, so copy or write it again"
                ))
            })
        };
        let bytes = BufReader::with_capacity(64 << 10, Sequential::new(packed)?);
        let mut gzip = self.gzip.take();
        let reader: Box<dyn Read> = match codec {
            Codec::Gzip => {
                let gzip = gzip.get_or_insert_with(|| Gzip(GzDecoder::new(Box::new(io::empty()))));
                gzip.0.reset(Box::new(bytes));
                Box::new(gzip)
            }
            Codec::Zstd => Box::new(zstd::Decoder::with_buffer(bytes).map_err(failed)?),
        };
        let mut left = packed.len.saturating_mul(BOMB_RATIO).max(BOMB_BYTES);
        let unpacked = self.spool.write(name, |write| {
            copy(name, reader, failed, |piece| {
                left = left.checked_sub(piece.len() as u64).ok_or_else(|| {
                    Error::input(format!(
                        "{name}: unpacks to over {BOMB_RATIO} times its size, the limit against \
                         compression bombs; if that is right, unpack it first"
                    ))
                })?;
                write(piece)
            })
        });
        self.gzip = gzip;
        unpacked
    }

    /// The same text in UTF-8, without a byte-order mark.
    pub(super) fn transcode(
        &mut self,
        text: &FileBytes,
        from: &'static Encoding,
    ) -> Result<FileBytes> {
        let mut cursor = text.open(text.len)?;
        let mut decoder = from.new_decoder_with_bom_removal();
        let size = text.len.min(PIECE as u64) as usize;
        let (mut piece, mut decoded) = (vec![0; size], vec![0; 3 * size + 16]);
        let (mut at, mut line) = (0, 1);
        self.spool.write(&text.name, |write| {
            while at < text.len {
                piece.truncate((text.len - at).min(size as u64) as usize);
                cursor.read(at, &mut piece)?;
                let last = at + piece.len() as u64 == text.len;
                let (result, read, written) =
                    decoder.decode_to_utf8_without_replacement(&piece, &mut decoded, last);
                line += memchr::memchr_iter(b'\n', &decoded[..written]).count();
                if let DecoderResult::Malformed(..) = result {
                    return Err(Error::input(format!(
                        "{}:{line}: not valid {}; name the file's encoding with --encoding",
                        text.name,
                        from.name()
                    )));
                }
                write(&decoded[..written])?;
                at += read as u64;
            }
            Ok(())
        })
    }
}

/// Passes all of `reader` to `write`, but stops at a line that no row could be.
fn copy(
    name: &str,
    mut reader: impl Read,
    failed: impl Fn(io::Error) -> Error,
    mut write: impl FnMut(&[u8]) -> Result<()>,
) -> Result<()> {
    let (mut piece, mut has_lines) = (Vec::new(), None);
    let (mut copied, mut line_start) = (0, 0);
    loop {
        piece.clear();
        if reader.by_ref().take(PIECE as u64).read_to_end(&mut piece).map_err(&failed)? == 0 {
            return Ok(());
        }
        let has_lines = *has_lines.get_or_insert_with(|| {
            let json = matches!(super::json::first_mark(&piece), Some(b'[' | b'{'));
            !json && !piece.starts_with(b"PAR1") && Codec::of(&piece).is_none()
        });
        if let Some(end) = memchr::memrchr2(b'\n', b'\r', &piece) {
            line_start = copied + end as u64 + 1;
        }
        copied += piece.len() as u64;
        if has_lines && copied - line_start > MAX_ROW_BYTES as u64 {
            return Err(Error::input(too_long()).at(format!("{name}: byte {line_start}")));
        }
        write(&piece)?;
    }
}
