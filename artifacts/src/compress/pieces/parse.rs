//! Cuts a text into pieces and copies.
//!
//! A consumer that applies a patch must produce the very bytes that the builder did, so the choices
//! made here are frozen with the patches' `encoder` number, and the golden tables hold them.

use super::matcher::Matcher;
use super::{DISTANCE_BITS, LONGEST_COPY, SHORTEST_COPY};

/// A shorter text seldom repeats itself, and is not searched for copies.
const SHORTEST_WITH_COPIES: usize = 128;
const MOST_SLOTS: usize = 1 << 15;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Token {
    Piece(u32),
    Copy { length: usize, distance: usize },
}

/// At each place it takes the longest piece, unless a copy reaches further than two pieces would.
#[inline(always)]
pub(super) fn parse(matcher: &Matcher, text: &[u8], mut visit: impl FnMut(Token)) {
    let mut earlier = (text.len() >= SHORTEST_WITH_COPIES).then(|| Earlier::new(text));
    let mut at = 0;
    while at < text.len() {
        let (code, piece) = matcher.longest(&text[at..]);
        let copy = earlier.as_mut().and_then(|earlier| earlier.find(at)).filter(|&(length, _)| {
            length > piece && length > piece + matcher.longest(&text[at + piece..]).1
        });
        visit(
            copy.map_or(Token::Piece(code), |(length, distance)| Token::Copy { length, distance }),
        );
        at += copy.map_or(piece, |(length, _)| length);
    }
}

/// Where in a text each string of eight bytes last stood, by its hash.
struct Earlier<'a> {
    text: &'a [u8],
    /// The low bits of a place, which are enough within the longest distance.
    places: Vec<u16>,
    /// The places before this one have been noted.
    noted: usize,
}

impl<'a> Earlier<'a> {
    fn new(text: &'a [u8]) -> Self {
        Self { text, places: vec![0; text.len().next_power_of_two().min(MOST_SLOTS)], noted: 0 }
    }

    /// The length and the distance of a copy for the text at `at`, which only ever rises.
    #[inline(always)]
    fn find(&mut self, at: usize) -> Option<(usize, usize)> {
        const _: () = assert!(DISTANCE_BITS == u16::BITS as usize && SHORTEST_COPY == 8);
        let (text, mask) = (self.text, self.places.len() - 1);
        let slot = |word: &[u8; 8]| {
            (u64::from_le_bytes(*word).wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 49) as usize & mask
        };
        let word = text[at..].first_chunk()?;
        for (place, word) in (self.noted..).zip(text[self.noted..at + 7].array_windows()) {
            self.places[slot(word)] = place as u16;
        }
        self.noted = at;
        let distance = usize::from((at as u16).wrapping_sub(self.places[slot(word)]));
        let source = text.get(at.checked_sub(distance)?..)?;
        if source.first_chunk() != Some(word) || distance == 0 {
            return None;
        }
        let pairs = source.iter().zip(&text[at..]).take(LONGEST_COPY);
        Some((pairs.take_while(|(a, b)| a == b).count(), distance))
    }
}
