//! Learns pieces from a sample, in rounds.
//!
//! A round cuts the sample into the pieces known so far. Each pair of neighbours is then a
//! candidate, beside the known pieces, and those that would save the most are kept. So long pieces
//! grow from short ones, and a piece goes once longer ones have taken its uses.

use std::cmp::Ordering;

use super::matcher::Matcher;
use super::parse::{Token, parse};
use super::{FIRST_LEARNED, LONGEST_PIECE, MOST_CODES, Pieces};

/// The most pieces after each round. Growing slowly finds better ones, and the last round only
/// drops. Four more rounds save 1.5% of Debian's paths, and take a third longer.
const ROUND_PIECES: [usize; 13] = [
    1100,
    1800,
    2900,
    4700,
    7500,
    12_000,
    19_000,
    31_000,
    49_000,
    78_000,
    78_000,
    78_000,
    MOST_LEARNED,
];
const MOST_LEARNED: usize = MOST_CODES - FIRST_LEARNED;
/// A round reads this much of the sample for each piece that it may keep.
const BYTES_A_PIECE: usize = 200;
const CODE_BYTES: f64 = 2.0;

/// Some of a column's cells, in random order.
#[derive(Clone, Copy)]
pub struct TextSample<'a> {
    /// The cells to learn from.
    pub training: &'a [&'a [u8]],
    /// The cells to measure by. They are other ones, unless the sample is the whole column.
    pub held_out: &'a [&'a [u8]],
    /// The bytes of all the column's cells.
    pub column_bytes: u64,
}

impl TextSample<'_> {
    /// The bytes that `encode` would make of the whole column.
    pub fn coded_bytes(&self, mut encode: impl FnMut(&[u8], &mut Vec<u8>)) -> f64 {
        let (mut plain, mut coded, mut out) = (0, 0, Vec::new());
        for cell in self.held_out {
            out.clear();
            encode(cell, &mut out);
            (plain, coded) = (plain + cell.len(), coded + out.len());
        }
        self.column_bytes as f64 * if plain == 0 { 1.0 } else { coded as f64 / plain as f64 }
    }

    /// The pieces that make the column smallest, their own bytes included.
    pub fn learn_pieces(&self) -> Pieces {
        let mut ranked: Vec<Piece> = Vec::new();
        for (round, most) in (1..).zip(ROUND_PIECES) {
            ranked = self.improve(&ranked, most, round < ROUND_PIECES.len());
        }
        // Fewer pieces have shorter codes.
        let best_of = |count: usize| {
            let mut kept: Vec<&Piece> = ranked.iter().take(count).collect();
            // The pieces that lookups meet most then share their cache lines.
            kept.sort_by_key(|piece| std::cmp::Reverse(piece.uses));
            let stored: usize = kept.iter().map(|piece| piece.bytes().len() + 1).sum();
            let pieces = Pieces::new(kept.iter().map(|piece| piece.bytes()));
            let pieces = pieces.expect("no round keeps too many pieces, or too long a one");
            (stored as f64 + self.coded_bytes(|cell, out| pieces.encode(cell, out)), pieces)
        };
        let mut best = best_of(ranked.len());
        while let Some(count) = (1_usize << (best.1.code_bits - 1)).checked_sub(FIRST_LEARNED) {
            match best_of(count) {
                fewer if fewer.0 <= best.0 => best = fewer,
                _ => break,
            }
        }
        best.1
    }

    /// One round. It gives the `most` best pieces, the best first.
    fn improve(&self, known: &[Piece], most: usize, joins: bool) -> Vec<Piece> {
        let matcher = Matcher::new(known.iter().map(Piece::bytes));
        let (mut uses, mut pairs, mut read) = (vec![0; FIRST_LEARNED + known.len()], Vec::new(), 0);
        for cell in self.training {
            let mut previous = None;
            parse(&matcher, cell, |token| {
                let Token::Piece(code) = token else { return previous = None };
                uses[code as usize] += 1;
                if let Some(first) = previous.replace(code).filter(|_| joins) {
                    pairs.push(u64::from(first) << 32 | u64::from(code));
                }
            });
            read += cell.len();
            if read >= most * BYTES_A_PIECE {
                break;
            }
        }
        pairs.sort_unstable();

        // What was seen once may never come again, so one use does not count.
        let scale = self.column_bytes as f64 / read.max(1) as f64;
        let saving = |piece: &Piece, codes_saved: usize| {
            let uses = piece.uses.saturating_sub(1) as f64 + 0.1;
            uses * scale * codes_saved as f64 * CODE_BYTES - f64::from(piece.length + 1)
        };
        let mut candidates: Vec<Candidate> = Vec::new();
        for (piece, &uses) in
            known.iter().zip(&uses[FIRST_LEARNED..]).filter(|(_, uses)| **uses > 0)
        {
            let (bytes, mut codes_saved) = (piece.bytes(), 0);
            let (_, head) = matcher.longest(&bytes[..bytes.len() - 1]);
            parse(&matcher, &bytes[head..], |_| codes_saved += 1);
            let piece = Piece { uses, ..*piece };
            candidates.push((saving(&piece, codes_saved), piece));
        }
        let piece_of = |code: u32| match (code as usize).checked_sub(FIRST_LEARNED) {
            Some(nth) => known[nth],
            None => Piece { text: [code as u8; LONGEST_PIECE], length: 1, uses: 0 },
        };
        for run in pairs.chunk_by(|a, b| a == b).filter(|run| run.len() > 1) {
            let (first, second) = (piece_of((run[0] >> 32) as u32), piece_of(run[0] as u32));
            let joined = first.join(&second, run.len() as u32);
            candidates.extend(joined.map(|piece| (saving(&piece, 1), piece)));
            if candidates.len() >= most + most / 2 {
                keep_best(&mut candidates, most);
            }
        }
        keep_best(&mut candidates, most);
        candidates.sort_unstable_by(best_first);
        candidates.into_iter().map(|(_, piece)| piece).collect()
    }
}

/// A piece, with the bytes that it would save.
type Candidate = (f64, Piece);

fn best_first(a: &Candidate, b: &Candidate) -> Ordering {
    b.0.total_cmp(&a.0).then_with(|| (a.1.bytes(), a.1.uses).cmp(&(b.1.bytes(), b.1.uses)))
}

/// Keeps the `most` that save the most, in any order, and none that saves nothing.
fn keep_best(candidates: &mut Vec<Candidate>, most: usize) {
    candidates.retain(|(saving, _)| *saving > 0.0);
    if candidates.len() > most {
        candidates.select_nth_unstable_by(most, best_first);
        candidates.truncate(most);
    }
}

#[derive(Clone, Copy)]
struct Piece {
    text: [u8; LONGEST_PIECE],
    length: u8,
    /// In the last round.
    uses: u32,
}

impl Piece {
    fn bytes(&self) -> &[u8] {
        &self.text[..self.length.into()]
    }

    /// This piece and then `next`, unless that is too long.
    fn join(mut self, next: &Self, uses: u32) -> Option<Self> {
        let length = self.length + next.length;
        self.text.get_mut(self.length.into()..length.into())?.copy_from_slice(next.bytes());
        Some(Self { length, uses, ..self })
    }
}
