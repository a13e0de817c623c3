//! A symbol table in the manner of FSST (Boncz, Neumann and Leis, 2020): one byte stands for
//! up to eight, and each value decodes on its own.
//!
//! The pipeline learns the symbols with the `fsst-rs` crate. The coding is done here, because
//! a consumer that applies a patch must produce the very bytes that the builder did, in any
//! release: at each place the longest symbol that matches, or else [`ESCAPE`] and the byte.

use std::sync::OnceLock;

use crate::bits::{low_bits, word_at};
use crate::row::RowBuffer;

const ESCAPE: u8 = 255;
/// By a symbol's length, the bits of a word that it takes.
static LOW_BYTES: [u64; 16] = {
    let (mut masks, mut length) = ([u64::MAX; 16], 0);
    while length < 8 {
        masks[length] = (1 << (8 * length)) - 1;
        length += 1;
    }
    masks
};

/// Up to 255 symbols of one to eight bytes.
#[derive(Clone)]
pub struct Symbols {
    words: [u64; 256],
    /// 0 for a code that has no symbol.
    lengths: [u8; 256],
    matcher: OnceLock<Matcher>,
}

/// The codes of symbols by their first bytes, which only a writer needs.
#[derive(Clone)]
struct Matcher {
    single: [u8; 256],
    /// For each pair of bytes, where its codes start in `longer`.
    starts: Box<[u8]>,
    /// Codes of two bytes or more, by their first pair and then the longest first.
    longer: Vec<u8>,
}

impl Symbols {
    /// A table of these symbols, unless they are too many or one has the wrong size.
    pub fn new<'a>(symbols: impl IntoIterator<Item = &'a [u8]>) -> Option<Self> {
        let mut table = Self { words: [0; 256], lengths: [0; 256], matcher: OnceLock::new() };
        for (code, symbol) in symbols.into_iter().enumerate() {
            if code >= ESCAPE.into() || !(1..=8).contains(&symbol.len()) {
                return None;
            }
            (table.words[code], table.lengths[code]) = (word_at(symbol, 0), symbol.len() as u8);
        }
        Some(table)
    }

    /// The symbols, by code.
    pub(super) fn symbols(&self) -> impl Iterator<Item = Vec<u8>> {
        let used = self.words.iter().zip(self.lengths).take_while(|&(_, length)| length > 0);
        used.map(|(word, length)| word.to_le_bytes()[..length.into()].to_vec())
    }

    fn matcher(&self) -> Matcher {
        let (word, length) =
            (|code: u8| self.words[usize::from(code)], |code: u8| self.lengths[usize::from(code)]);
        let mut single = [ESCAPE; 256];
        for code in (0..ESCAPE).rev().filter(|&code| length(code) == 1) {
            single[word(code) as usize] = code;
        }
        let mut longer: Vec<u8> = (0..ESCAPE).filter(|&code| length(code) > 1).collect();
        longer.sort_by_key(|&code| (word(code) as u16, std::cmp::Reverse(length(code))));
        let start = |pair: u64| longer.partition_point(|&code| word(code) & 0xffff < pair) as u8;
        Matcher { single, starts: (0..=1 << 16).map(start).collect(), longer }
    }

    /// Appends the codes of `text`.
    pub fn encode(&self, text: &[u8], out: &mut Vec<u8>) {
        let matcher = self.matcher.get_or_init(|| self.matcher());
        let last_word = word_at(text, text.len().saturating_sub(8) as u64);
        let mut at = 0;
        while at < text.len() {
            let left = text.len() - at;
            let word = match text[at..].first_chunk() {
                Some(&chunk) => u64::from_le_bytes(chunk),
                None => last_word >> ((text.len().min(8) - left) * 8),
            };
            let pair = usize::from(word as u16);
            let candidates =
                &matcher.longer[matcher.starts[pair].into()..matcher.starts[pair + 1].into()];
            let longest = candidates.iter().copied().find(|&code| {
                let length = self.lengths[usize::from(code)];
                usize::from(length) <= left
                    && low_bits(word, u32::from(length) * 8) == self.words[usize::from(code)]
            });
            let code = longest.unwrap_or(matcher.single[usize::from(word as u8)]);
            out.push(code);
            if code == ESCAPE {
                out.push(word as u8);
            }
            at += usize::from(self.lengths[usize::from(code)].max(1));
        }
    }

    /// Whether `codes` stand for `text`, without decoding them.
    #[inline]
    pub(super) fn stand_for(&self, codes: &[u8], text: &[u8]) -> bool {
        let short = if text.len() < 8 { word_at(text, 0).to_le_bytes() } else { [0; 8] };
        let padded = if text.len() < 8 { &short } else { text };
        let (mut codes, mut at, mut differing) = (codes.iter(), 0, 0);
        while let Some(&code) = codes.next() {
            let (mut symbol, mut length) =
                (self.words[usize::from(code)], self.lengths[usize::from(code)]);
            if code == ESCAPE {
                (symbol, length) = (codes.next().copied().unwrap_or(0).into(), 1);
            }
            // Near the text's end, the word starts before the symbol.
            let start = at.min(padded.len() - 8);
            let word = word_at(padded, start as u64).wrapping_shr(((at - start) * 8) as u32);
            differing |= (word ^ symbol) & LOW_BYTES[usize::from(length) % 16];
            at += usize::from(length);
        }
        differing == 0 && at == text.len()
    }

    /// Appends the text of `codes`.
    #[inline]
    pub(super) fn decode(&self, mut codes: &[u8], out: &mut RowBuffer) {
        // Each symbol is stored as a whole word, so text is gathered where there is room to spare.
        const CODES: usize = 31;
        let mut text = [0; 256 + 8];
        while !codes.is_empty() {
            let (mut read, mut written) = (0, 0);
            while read < codes.len().min(CODES) {
                let code = usize::from(codes[read]);
                text[written % 256..][..8].copy_from_slice(&self.words[code].to_le_bytes());
                if code == usize::from(ESCAPE) {
                    text[written % 256] = codes.get(read + 1).copied().unwrap_or(0);
                    (read, written) = (read + 1, written + 1);
                }
                (read, written) = (read + 1, written + usize::from(self.lengths[code]));
            }
            out.extend_from_slice(&text[..written]);
            codes = codes.get(read..).unwrap_or(&[]);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn table() -> Symbols {
        Symbols::new([&b"a"[..], b"ab", b"abcdefgh", b"b\0", b"abc"]).unwrap()
    }

    #[test]
    fn the_longest_symbol_wins_and_other_bytes_are_escaped() {
        let mut codes = Vec::new();
        table().encode(b"abcdefghabcdaab", &mut codes);
        assert_eq!(codes, [2, 4, ESCAPE, b'd', 0, 1]);
    }

    #[test]
    fn any_text_reads_back_and_equals_only_itself() {
        let (table, mut rng) = (table(), fastrand::Rng::with_seed(5));
        let pieces = [&b"a"[..], b"b", b"\0", b"\xff", b"abcdefgh", b"c"];
        for count in 0..300 {
            let text = (0..count).map(|_| pieces[rng.usize(..6)]).collect::<Vec<_>>().concat();
            let (mut codes, mut decoded) = (Vec::new(), RowBuffer::default());
            table.encode(&text, &mut codes);
            table.decode(&codes, &mut decoded);
            assert_eq!(*decoded, text);
            assert!(table.stand_for(&codes, &text));
            assert!(!table.stand_for(&codes, &[&text[..], &[0]].concat()));
            for at in 0..text.len() {
                let mut other = text.clone();
                other[at] ^= 1;
                assert!(!table.stand_for(&codes, &other) && !table.stand_for(&codes, &text[..at]));
            }
        }
    }
}
