//! Text as a string of *pieces*: up to 65,152 learned strings of up to 32 bytes, each named by a
//! code of 9 to 16 bits. Each value decodes on its own.
//!
//! The large dictionary follows OnPair, as in the `onpair` crate. What a long value repeats of
//! itself is copied, as in LZ77, so one coding serves both short keys and documents.
//!
//! ```text
//! code   0..256    that byte
//!        256..384  a copy of (code − 248) bytes; then 16 bits: how far back it starts, less 1
//!        384..     a learned piece
//! ```

mod learn;
mod matcher;
mod parse;
#[cfg(test)]
mod tests;

use std::sync::OnceLock;

pub use learn::TextSample;

use super::bits_for;
use crate::cpu::differing_bytes;
use crate::manifest::MAX_ROW_BYTES;
use crate::row::RowBuffer;
use matcher::Matcher;
use parse::{Token, parse};

/// A piece is copied or compared as this many bytes, whatever its length.
const LONGEST_PIECE: usize = 32;
const FIRST_COPY: usize = 256;
const FIRST_LEARNED: usize = 384;
const SHORTEST_COPY: usize = 8;
const LONGEST_COPY: usize = SHORTEST_COPY + (FIRST_LEARNED - FIRST_COPY) - 1;
const DISTANCE_BITS: usize = 16;
/// More codes than this save a further 3% of Debian's paths, and no longer fit a processor's cache.
const MOST_CODES: usize = 1 << 16;

/// The pieces of one column.
pub struct Pieces {
    /// By code: where its bytes start, above 8 bits of their length. 0 for a copy.
    spans: Box<[u32]>,
    /// With [`LONGEST_PIECE`] spare bytes at either end.
    bytes: Box<[u8]>,
    code_bits: usize,
    /// Which only a writer needs.
    matcher: OnceLock<Matcher>,
}

impl Pieces {
    /// These pieces, unless they are too many or one has the wrong size.
    pub fn new<'a>(learned: impl IntoIterator<Item = &'a [u8]>) -> Option<Self> {
        let mut bytes: Vec<u8> = [0; LONGEST_PIECE].into_iter().chain(0..=255).collect();
        let mut spans: Vec<u32> =
            (LONGEST_PIECE..bytes.len()).map(|start| (start << 8 | 1) as u32).collect();
        spans.resize(FIRST_LEARNED, 0);
        for piece in learned {
            if spans.len() == MOST_CODES || !(1..=LONGEST_PIECE).contains(&piece.len()) {
                return None;
            }
            spans.push((bytes.len() << 8 | piece.len()) as u32);
            bytes.extend_from_slice(piece);
        }
        bytes.extend([0; LONGEST_PIECE]);
        let code_bits = bits_for(spans.len() as u64 - 1);
        Some(Self { spans: spans.into(), bytes: bytes.into(), code_bits, matcher: OnceLock::new() })
    }

    /// The learned pieces, by code.
    pub(super) fn learned(&self) -> impl Iterator<Item = &[u8]> {
        let piece = |&span: &u32| &self.bytes[span as usize >> 8..][..span as usize & 0xff];
        self.spans[FIRST_LEARNED..].iter().map(piece)
    }

    /// Appends the codes of `text`.
    pub fn encode(&self, text: &[u8], out: &mut Vec<u8>) {
        let matcher = self.matcher.get_or_init(|| Matcher::new(self.learned()));
        let (mut pending, mut filled) = (0_u64, 0);
        parse(matcher, text, |token| {
            let (field, bits) = match token {
                Token::Piece(code) => (code as usize, self.code_bits),
                Token::Copy { length, distance } => (
                    (FIRST_COPY + length - SHORTEST_COPY) | (distance - 1) << self.code_bits,
                    self.code_bits + DISTANCE_BITS,
                ),
            };
            (pending, filled) = (pending | (field as u64) << filled, filled + bits);
            if filled >= 32 {
                out.extend_from_slice(&(pending as u32).to_le_bytes());
                (pending, filled) = (pending >> 32, filled - 32);
            }
        });
        out.extend_from_slice(&pending.to_le_bytes()[..filled.div_ceil(8)]);
    }

    /// Appends the text of `codes`. `None` if they are malformed.
    #[inline]
    pub fn decode(&self, codes: &[u8], out: &mut RowBuffer) -> Option<()> {
        match self.code_bits {
            16 => self.decode_from(WholeCodes(codes), out),
            bits => self.decode_from(ShortCodes { codes, bits, at: 0 }, out),
        }
    }

    #[inline(always)]
    fn decode_from(&self, mut codes: impl Codes, out: &mut RowBuffer) -> Option<()> {
        let start = out.len();
        let (mut room, mut end) = (out.room_for(start), start);
        while let Some(code) = codes.code() {
            let span = *self.spans.get(code)? as usize;
            let length = if span == 0 { code - FIRST_COPY + SHORTEST_COPY } else { span & 0xff };
            let needed = end + if span == 0 { length } else { LONGEST_PIECE };
            if needed > room.len() {
                if end > MAX_ROW_BYTES {
                    return None;
                }
                out.truncate(end);
                room = out.room_for(needed);
            }
            if span == 0 {
                let from = end.checked_sub(codes.distance()?).filter(|&from| from >= start)?;
                copy_forward(&mut room[from..needed], length);
            } else {
                *room[end..].first_chunk_mut()? = *self.window(span >> 8)?;
            }
            end += length;
        }
        out.truncate(end);
        Some(())
    }

    /// Whether `codes` stand for `text`, without decoding them. `None` if they are malformed.
    #[inline]
    pub fn stand_for(&self, codes: &[u8], text: &[u8]) -> Option<bool> {
        match self.code_bits {
            16 => self.compare(WholeCodes(codes), text),
            bits => self.compare(ShortCodes { codes, bits, at: 0 }, text),
        }
    }

    /// No branch here depends on a piece's bytes, so all pieces load at the same time.
    #[inline(always)]
    fn compare(&self, mut codes: impl Codes, text: &[u8]) -> Option<bool> {
        let mut short = [0; LONGEST_PIECE];
        let padded = if text.len() < LONGEST_PIECE {
            short[..text.len()].copy_from_slice(text);
            &short
        } else {
            text
        };
        let (mut at, mut differing) = (0, 0);
        while let Some(code) = codes.code() {
            let span = *self.spans.get(code)? as usize;
            let length = if span == 0 { code - FIRST_COPY + SHORTEST_COPY } else { span & 0xff };
            if at + length > text.len() {
                return Some(false);
            }
            if span == 0 {
                let from = at.checked_sub(codes.distance()?)?;
                differing |= u64::from(text[from..from + length] != text[at..at + length]);
            } else {
                // Near the text's end, the window starts before the piece.
                let early = at.saturating_sub(padded.len() - LONGEST_PIECE);
                let ours = self.window((span >> 8) - early)?;
                let bytes = differing_bytes(ours, padded[at - early..].first_chunk()?);
                differing |= u64::from(bytes) >> early & ((1 << length) - 1);
            }
            at += length;
        }
        Some(differing == 0 && at == text.len())
    }

    #[inline(always)]
    fn window(&self, start: usize) -> Option<&[u8; LONGEST_PIECE]> {
        self.bytes.get(start..start + LONGEST_PIECE)?.try_into().ok()
    }
}

/// Fills the last `length` of `bytes` from their start. Where the two overlap, the bytes repeat.
fn copy_forward(bytes: &mut [u8], length: usize) {
    let distance = bytes.len() - length;
    if distance >= length {
        bytes.copy_within(..length, distance);
    } else {
        (0..length).for_each(|at| bytes[distance + at] = bytes[at]);
    }
}

/// The fields of one value. What is left after the last is too short for a code.
trait Codes {
    fn code(&mut self) -> Option<usize>;
    fn distance(&mut self) -> Option<usize>;
}

/// Codes of 16 bits, as large tables have.
struct WholeCodes<'a>(&'a [u8]);

impl Codes for WholeCodes<'_> {
    #[inline(always)]
    fn code(&mut self) -> Option<usize> {
        let (code, rest) = self.0.split_first_chunk()?;
        self.0 = rest;
        Some(u16::from_le_bytes(*code).into())
    }

    #[inline(always)]
    fn distance(&mut self) -> Option<usize> {
        Some(self.code()? + 1)
    }
}

struct ShortCodes<'a> {
    codes: &'a [u8],
    bits: usize,
    at: usize,
}

impl ShortCodes<'_> {
    /// A field of 9 to 16 bits, which lies in two bytes or three.
    #[inline(always)]
    fn field(&mut self, bits: usize) -> Option<usize> {
        let (first, shift) = (self.at / 8, self.at % 8);
        self.at += bits;
        let last = usize::from(*self.codes.get((self.at - 1) / 8)?);
        let two = usize::from(u16::from_le_bytes(*self.codes.get(first..)?.first_chunk()?));
        Some((two | last << 16) >> shift & ((1 << bits) - 1))
    }
}

impl Codes for ShortCodes<'_> {
    #[inline(always)]
    fn code(&mut self) -> Option<usize> {
        self.field(self.bits)
    }

    #[inline(always)]
    fn distance(&mut self) -> Option<usize> {
        Some(self.field(DISTANCE_BITS)? + 1)
    }
}
