//! Which encoding a text file is in. A file is read in one encoding throughout, or refused.

use std::borrow::Cow;
use std::sync::OnceLock;

use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE, WINDOWS_1252};
use keyship_artifacts::Result;
use keyship_artifacts::text::quoted;

use crate::file_bytes::FileBytes;
use crate::options::Settings;

const UTF_8_MARK: &[u8] = b"\xef\xbb\xbf";
/// Western text has no more accented letters in a row; Greek, Cyrillic and Asian text does.
const LONGEST_WESTERN_RUN: usize = 4;

/// The length of the UTF-8 byte-order mark that `bytes` starts with, or 0.
pub(crate) fn mark_length(bytes: &[u8]) -> usize {
    if bytes.starts_with(UTF_8_MARK) { UTF_8_MARK.len() } else { 0 }
}

/// The encoding of a file that must be transcoded before it is split.
pub(crate) fn foreign_encoding(
    head: &[u8],
    given: Option<&'static Encoding>,
    notes: &mut Vec<String>,
) -> Option<&'static Encoding> {
    let marked = Encoding::for_bom(head).map(|(encoding, _)| encoding);
    let encoding = marked.or(given).or_else(|| {
        // In UTF-16, every other byte of ASCII is zero, and a line break is ASCII.
        let pairs = head[..head.len().min(512)].as_chunks::<2>().0;
        let zeros = |side: usize| pairs.iter().filter(|pair| pair[side] == 0).count();
        let (encoding, side) = if zeros(1) > zeros(0) { (UTF_16LE, 1) } else { (UTF_16BE, 0) };
        let is_utf16 = 4 * zeros(side) > pairs.len().max(8) && zeros(side) > 8 * zeros(1 - side);
        is_utf16.then(|| {
            notes.push(format!("read as {}; --encoding says otherwise", encoding.name()));
            encoding
        })
    });
    encoding.filter(|&encoding| encoding != UTF_8)
}

/// Reads a file as UTF-8 until a byte says otherwise, however far in that is.
///
/// The whole file is then checked once. It is Windows-1252 only if none of it is UTF-8 beyond
/// ASCII, so whatever was read before means the same in both.
pub(crate) struct Charset {
    is_western: OnceLock<Result<bool>>,
}

impl Charset {
    pub(crate) fn new(head: &[u8], settings: &Settings) -> Self {
        let declared = settings.encoding.is_some() || mark_length(head) > 0;
        Self { is_western: if declared { Ok(false).into() } else { OnceLock::new() } }
    }

    /// A note, if the file has turned out to be Windows-1252.
    pub(crate) fn note(&self) -> Option<&'static str> {
        matches!(self.is_western.get(), Some(Ok(true)))
            .then_some("not UTF-8, so read as Windows-1252; --encoding says otherwise")
    }

    /// `bytes` of `source` as text, or why they are not text.
    #[inline]
    pub(crate) fn decode<'a>(
        &self,
        source: &FileBytes,
        bytes: &'a [u8],
    ) -> Result<Result<Cow<'a, str>, String>> {
        match simdutf8::basic::from_utf8(bytes) {
            Ok(text) => Ok(Ok(text.into())),
            Err(_) => self.decode_otherwise(source, bytes),
        }
    }

    fn decode_otherwise<'a>(
        &self,
        source: &FileBytes,
        bytes: &'a [u8],
    ) -> Result<Result<Cow<'a, str>, String>> {
        if self.is_western.get_or_init(|| is_western(source)).clone()? {
            return Ok(Ok(WINDOWS_1252.decode_without_bom_handling(bytes).0));
        }
        let byte = bytes.utf8_chunks().find_map(|chunk| chunk.invalid().first());
        Ok(Err(format!(
            "the byte {:#04x} in {} is not valid UTF-8; fix it, or name the file's encoding, as \
             in --encoding windows-1252",
            byte.unwrap_or(&0),
            quoted(&String::from_utf8_lossy(bytes))
        )))
    }
}

fn is_western(source: &FileBytes) -> Result<bool> {
    let fits = |run: &[u8]| {
        // No character of Windows-1252 has these numbers.
        !run.iter().any(|byte| matches!(byte, 0x81 | 0x8d | 0x8f | 0x90 | 0x9d))
            && run.utf8_chunks().all(|chunk| chunk.valid().is_empty())
    };
    let (mut run, mut western) = (Vec::new(), true);
    source.visit(0..source.len, |mut piece| {
        while western && !piece.is_empty() {
            let ascii = Encoding::ascii_valid_up_to(piece);
            if ascii > 0 {
                western = fits(&run);
                run.clear();
            }
            run.extend(piece.get(ascii));
            western &= run.len() <= LONGEST_WESTERN_RUN;
            piece = piece.get(ascii + 1..).unwrap_or_default();
        }
        western
    })?;
    Ok(western && fits(&run))
}
