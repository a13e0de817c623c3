//! Copies a pipe, a compressed file or text in another encoding to the spool, as plain bytes.

use std::fs::File;
use std::io::{self, BufRead, BufReader, Read};
use std::sync::Arc;

use encoding_rs::{DecoderResult, Encoding};
use flate2::bufread::{GzDecoder, ZlibDecoder};
use keyship_artifacts::manifest::MAX_ROW_BYTES;
use keyship_artifacts::{Error, Result};
use lz4_flex::frame::FrameDecoder;
use xxhash_rust::xxh3::Xxh3Default;

use super::hadoop::{ChunkCodec, HadoopBlocks};
use super::text::too_long;
use crate::file_bytes::{FileBytes, Sequential};
use crate::spool::Spool;

const PIECE: usize = 256 << 10;

/// Text packs 3 to 50 times. Past both of these, a file is taken for a compression bomb.
const BOMB_RATIO: u64 = 400;
const BOMB_BYTES: u64 = 256 << 20;

/// The most that this many `packed` bytes may unpack to.
pub(super) fn most_unpacked(packed: u64) -> u64 {
    packed.saturating_mul(BOMB_RATIO).max(BOMB_BYTES)
}

/// What one thread copies files with.
pub(crate) struct Unpacker<'a> {
    pub(super) spool: Spool<'a>,
    /// Kept from file to file: allocating thousands of these fragments the heap by 25 KB each.
    gzip: Option<Deflated>,
}

#[derive(Clone, Copy)]
pub(super) enum Codec {
    Gzip,
    Zstd,
    /// Hadoop's `.deflate`.
    Zlib,
    Lz4Frames,
    SnappyFrames,
    Hadoop(ChunkCodec),
}

impl Codec {
    /// Hadoop's formats have no sure first bytes, so the file's `name` counts too.
    pub(super) fn of(head: &[u8], name: &str) -> Option<Self> {
        let extension = name.rsplit_once('.').unwrap_or_default().1;
        let is_named = |wanted: &str| extension.eq_ignore_ascii_case(wanted);
        Some(match head {
            [0x1f, 0x8b, ..] => Self::Gzip,
            [0x28, 0xb5, 0x2f, 0xfd, ..] | [0x50..=0x5f, 0x2a, 0x4d, 0x18, ..] => Self::Zstd,
            [4, 0x22, 0x4d, 0x18, ..] => Self::Lz4Frames,
            [0xff, 6, 0, 0, b's', b'N', ..] => Self::SnappyFrames,
            [0x78, 0x9c, ..] => Self::Zlib,
            [0x78, 0x01 | 0x5e | 0xda, ..] if is_named("deflate") => Self::Zlib,
            [0..=4, ..] if is_named("snappy") => Self::Hadoop(ChunkCodec::Snappy),
            [0..=4, ..] if is_named("lz4") => Self::Hadoop(ChunkCodec::Lz4),
            [0, ..] => {
                let unpacks =
                    |codec: &_| HadoopBlocks::new(head, *codec).read_exact(&mut [0]).is_ok();
                Self::Hadoop([ChunkCodec::Snappy, ChunkCodec::Lz4].into_iter().find(unpacks)?)
            }
            _ => return None,
        })
    }

    fn name(self) -> &'static str {
        match self {
            Self::Gzip => "gzip",
            Self::Zstd => "zstd",
            Self::Zlib => "deflate",
            Self::Lz4Frames | Self::Hadoop(ChunkCodec::Lz4) => "LZ4",
            Self::SnappyFrames | Self::Hadoop(ChunkCodec::Snappy) => "Snappy",
        }
    }
}

/// Reads one LZ4 frame after another.
struct Lz4Frames(FrameDecoder<Unended>);

impl Read for Lz4Frames {
    fn read(&mut self, out: &mut [u8]) -> io::Result<usize> {
        loop {
            let is_drained = self.0.get_mut().0.fill_buf()?.is_empty();
            if is_drained && self.0.get_ref().1 {
                return Ok(0);
            }
            let length = self.0.read(out)?;
            self.0.get_mut().1 = length == 0;
            if length > 0 || out.is_empty() {
                return Ok(length);
            }
        }
    }
}

/// Bytes, and whether a frame has just ended. Reading past their end is an error, since LZ4's
/// decoder takes a file that was cut between two blocks for a whole one.
struct Unended(Box<dyn BufRead>, bool);

impl Read for Unended {
    fn read(&mut self, out: &mut [u8]) -> io::Result<usize> {
        match self.0.read(out)? {
            0 if !out.is_empty() => Err(io::Error::other("it ends inside a frame")),
            length => Ok(length),
        }
    }
}

/// Reads one gzip member or zlib stream after another, as `cat` and `bgzip` leave them.
enum Deflated {
    Gzip(GzDecoder<Box<dyn BufRead>>),
    Zlib(ZlibDecoder<Box<dyn BufRead>>),
}

impl Deflated {
    fn start(&mut self, source: Box<dyn BufRead>) {
        match self {
            Self::Gzip(decoder) => decoder.reset(source),
            Self::Zlib(decoder) => decoder.reset(source),
        };
    }
}

impl Read for Deflated {
    fn read(&mut self, out: &mut [u8]) -> io::Result<usize> {
        loop {
            let (length, source) = match self {
                Self::Gzip(decoder) => (decoder.read(out)?, decoder.get_mut()),
                Self::Zlib(decoder) => (decoder.read(out)?, decoder.get_mut()),
            };
            if length > 0 || out.is_empty() || source.fill_buf()?.is_empty() {
                return Ok(length);
            }
            let rest = std::mem::replace(source, Box::new(io::empty()));
            self.start(rest);
        }
    }
}

impl<'a> Unpacker<'a> {
    pub(crate) fn new(spool: Spool<'a>) -> Self {
        Self { spool, gzip: None }
    }

    /// The size of all the copies that it has made.
    pub(crate) fn bytes_copied(&self) -> u64 {
        self.spool.len()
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
                let codec = codec.name();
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
                let gzip = gzip
                    .get_or_insert_with(|| Deflated::Gzip(GzDecoder::new(Box::new(io::empty()))));
                gzip.start(Box::new(bytes));
                Box::new(gzip)
            }
            Codec::Zstd => Box::new(zstd::Decoder::with_buffer(bytes).map_err(failed)?),
            Codec::Zlib => Box::new(Deflated::Zlib(ZlibDecoder::new(Box::new(bytes)))),
            Codec::Lz4Frames => {
                Box::new(Lz4Frames(FrameDecoder::new(Unended(Box::new(bytes), false))))
            }
            Codec::SnappyFrames => Box::new(snap::read::FrameDecoder::new(bytes)),
            Codec::Hadoop(codec) => Box::new(HadoopBlocks::new(bytes, codec)),
        };
        let mut left = most_unpacked(packed.len);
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
            let is_columnar = piece.starts_with(b"PAR1") || super::ipc::is_arrow(&piece);
            !json && !is_columnar && Codec::of(&piece, "").is_none()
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
