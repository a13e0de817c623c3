//! Copies what cannot be read by range to a temporary file: pipes, gzip, zstd, other encodings.
//!
//! The file has no name, so it goes however the process ends. Many inputs share one.

use std::fs::File;
use std::io::{self, BufRead, BufReader, Read};
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::sync::Arc;

use encoding_rs::{DecoderResult, Encoding};
use flate2::bufread::GzDecoder;
use keyship_artifacts::manifest::MAX_ROW_BYTES;
use keyship_artifacts::{Error, Result};
use xxhash_rust::xxh3::Xxh3Default;

use super::source::{Place, Sequential, Source};
use super::text::too_long;

const PIECE: usize = 256 << 10;

/// Text packs 3 to 50 times. Past both of these, a file is taken for a compression bomb.
const BOMB_RATIO: u64 = 400;
const BOMB_BYTES: u64 = 256 << 20;

/// The temporary file of one thread, made on first use.
#[derive(Default)]
pub(super) struct SpoolFile {
    file: Option<Arc<File>>,
    end: u64,
    /// Kept from file to file: allocating thousands of these fragments the heap by 25 KB each.
    gzip: Option<Gzip>,
}

/// Appends one input to a [`SpoolFile`].
pub(super) struct Spool<'a> {
    pub(super) file: &'a mut SpoolFile,
    pub(super) scratch: &'a Path,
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

impl Spool<'_> {
    /// A source of all that `produce` passes to its argument.
    pub(super) fn write(
        &mut self,
        name: &Arc<str>,
        produce: impl FnOnce(&mut dyn FnMut(&[u8]) -> Result<()>) -> Result<()>,
    ) -> Result<Source> {
        let failed =
            |error| Error::io(format!("{name}: copying it to {}", self.scratch.display()), &error);
        let file = match &self.file.file {
            Some(file) => file.clone(),
            None => Arc::new(tempfile::tempfile_in(self.scratch).map_err(failed)?),
        };
        self.file.file = Some(file.clone());
        let start = self.file.end;
        produce(&mut |bytes| {
            file.write_all_at(bytes, self.file.end).map_err(failed)?;
            self.file.end += bytes.len() as u64;
            Ok(())
        })?;
        let (len, place) = (self.file.end - start, Place::Open(file, start));
        Ok(Source { name: name.clone(), len, place })
    }

    /// Reads a pipe, or standard input for `-`. Also returns a hash of what it held.
    pub(super) fn stream(&mut self, path: &str) -> Result<(Source, u128)> {
        let name: Arc<str> = super::listing::shown(path).into();
        let failed = |error| Error::io(&name, &error);
        let reader: Box<dyn Read> = match path {
            "-" => Box::new(io::stdin()),
            path => Box::new(File::open(path).map_err(failed)?),
        };
        let mut hash = Xxh3Default::new();
        let source = self.write(&name, |write| {
            copy(&name, reader, failed, |piece| {
                hash.update(piece);
                write(piece)
            })
        })?;
        Ok((source, hash.digest128()))
    }

    pub(super) fn unpack(&mut self, packed: &Source, codec: Codec) -> Result<Source> {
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
        let mut gzip = self.file.gzip.take();
        let reader: Box<dyn Read> = match codec {
            Codec::Gzip => {
                let gzip = gzip.get_or_insert_with(|| Gzip(GzDecoder::new(Box::new(io::empty()))));
                gzip.0.reset(Box::new(bytes));
                Box::new(gzip)
            }
            Codec::Zstd => Box::new(zstd::Decoder::with_buffer(bytes).map_err(failed)?),
        };
        let mut left = packed.len.saturating_mul(BOMB_RATIO).max(BOMB_BYTES);
        let unpacked = self.write(name, |write| {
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
        self.file.gzip = gzip;
        unpacked
    }

    /// The same text in UTF-8, without a byte-order mark.
    pub(super) fn transcode(&mut self, text: &Source, from: &'static Encoding) -> Result<Source> {
        let mut cursor = text.open(text.len)?;
        let mut decoder = from.new_decoder_with_bom_removal();
        let size = text.len.min(PIECE as u64) as usize;
        let (mut piece, mut decoded) = (vec![0; size], vec![0; 3 * size + 16]);
        let (mut at, mut line) = (0, 1);
        self.write(&text.name, |write| {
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
