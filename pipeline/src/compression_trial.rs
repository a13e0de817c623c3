//! Tries compression on a sample of one column's cells. A build chooses its codings by this, and
//! `info` estimates what `--compress` would save.

use std::collections::HashSet;

use keyship_artifacts::compress::Symbols;
use keyship_artifacts::schema::DataType;

/// A coding must bring a column down to this part of its size to be worth decoding.
pub(crate) const WORTHWHILE: f64 = 0.9;

/// What a sample says about one column.
pub(crate) struct CompressionTrial {
    /// The bytes of the sampled cells.
    pub(crate) plain: usize,
    /// Their bytes under the best symbols, where those pay.
    pub(crate) symbols: Option<(usize, Symbols)>,
    /// Whether cells repeat enough for a dictionary to be tried.
    pub(crate) repeats: bool,
}

impl CompressionTrial {
    pub(crate) fn new(data_type: &DataType, cells: &[&[u8]]) -> Self {
        let plain = cells.iter().map(|cell| cell.len()).sum();
        // Integers are narrowed instead, and a code for a byte or two saves nothing.
        let is_coded =
            data_type.signedness().is_none() && data_type.width().is_none_or(|width| width > 2);
        let distinct = cells.iter().collect::<HashSet<_>>().len();
        let repeats = is_coded && (distinct as f64) < WORTHWHILE * cells.len() as f64;
        let symbols = data_type.width().is_none().then(|| learn_symbols(cells)).flatten();
        let symbols = symbols.map(|symbols| (coded_bytes(&symbols, cells), symbols));
        Self {
            plain,
            symbols: symbols.filter(|&(coded, _)| (coded as f64) < WORTHWHILE * plain as f64),
            repeats,
        }
    }

    /// The bytes of the sampled cells without a dictionary.
    pub(crate) fn best_bytes(&self) -> usize {
        self.symbols.as_ref().map_or(self.plain, |&(coded, _)| coded)
    }
}

/// `None` if the cells have no bytes.
pub(crate) fn learn_symbols(cells: &[&[u8]]) -> Option<Symbols> {
    let cells: Vec<_> = cells.iter().copied().filter(|cell| !cell.is_empty()).collect();
    let trained = (!cells.is_empty()).then(|| fsst::Compressor::train(&cells))?;
    let words: Vec<_> =
        trained.symbol_table().iter().map(|symbol| symbol.to_u64().to_le_bytes()).collect();
    let symbols = words.iter().zip(trained.symbol_lengths()).take(trained.n_symbols());
    Symbols::new(symbols.map(|(word, &length)| &word[..length.into()]))
}

pub(crate) fn coded_bytes(symbols: &Symbols, cells: &[&[u8]]) -> usize {
    let mut codes = Vec::new();
    cells.iter().for_each(|cell| symbols.encode(cell, &mut codes));
    codes.len()
}

/// Strings of bytes, back to back.
#[derive(Clone, Default)]
pub(crate) struct ByteStrings {
    bytes: Vec<u8>,
    ends: Vec<usize>,
}

impl ByteStrings {
    pub(crate) fn push(&mut self, string: &[u8]) {
        self.bytes.extend_from_slice(string);
        self.ends.push(self.bytes.len());
    }

    pub(crate) fn bytes(&self) -> usize {
        self.bytes.len()
    }

    pub(crate) fn count(&self) -> usize {
        self.ends.len()
    }

    pub(crate) fn to_vec(&self) -> Vec<&[u8]> {
        let starts = std::iter::once(&0).chain(&self.ends);
        starts.zip(&self.ends).map(|(&start, &end)| &self.bytes[start..end]).collect()
    }
}
