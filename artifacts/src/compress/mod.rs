//! Compression that leaves each row readable on its own.
//!
//! A [`Codebook`] belongs to the whole table and is handed from version to version. What only
//! a shard's rows can tell, such as how narrow an integer can be, is in that shard's
//! [`FieldCoding`]s.
//!
//! ```text
//! codebook   "KEYSHIPC", then for each column a kind (0 none, 1 symbols, 2 dictionary,
//!            3 pieces) and, unless 0, a varint count and that many strings, each behind its length
//! ```

mod dictionary;
mod packing;
mod pieces;
mod survey;
mod symbols;

use std::sync::Arc;

pub use dictionary::Dictionary;
pub use packing::{FieldCoding, integer};
pub(crate) use packing::{Packer, RecordPacker};
pub use pieces::{Pieces, TextSample};
pub(crate) use survey::Survey;
pub use symbols::Symbols;

use crate::varint;

const MAGIC: &[u8] = b"KEYSHIPC";

/// How the cells of one column are shortened.
#[derive(Clone)]
pub enum ColumnCode {
    /// By nothing but narrowing, if they are integers.
    None,
    /// By symbols for frequent strings of bytes.
    Symbols(Arc<Symbols>),
    /// By a number for each whole value.
    Dictionary(Arc<Dictionary>),
    /// By a large set of frequent strings, and by copies. Since format 2.
    Pieces(Arc<Pieces>),
}

impl ColumnCode {
    fn push_to(&self, out: &mut Vec<u8>) {
        fn push_all(out: &mut Vec<u8>, kind: u8, strings: Vec<impl AsRef<[u8]>>) {
            out.push(kind);
            varint::push(out, strings.len() as u64);
            strings.iter().for_each(|string| varint::push_field(out, string.as_ref()));
        }
        match self {
            Self::None => out.push(0),
            Self::Symbols(table) => push_all(out, 1, table.symbols().collect()),
            Self::Dictionary(words) => push_all(out, 2, words.values().collect()),
            Self::Pieces(pieces) => push_all(out, 3, pieces.learned().collect()),
        }
    }

    /// What it takes of the codebook.
    pub fn stored_bytes(&self) -> usize {
        let mut out = Vec::new();
        self.push_to(&mut out);
        out.len()
    }
}

/// A [`ColumnCode`] for each column of a table.
#[derive(Clone)]
pub struct Codebook(pub Vec<ColumnCode>);

impl Codebook {
    /// The stored file.
    pub fn encode(&self) -> Vec<u8> {
        let mut out = MAGIC.to_vec();
        self.0.iter().for_each(|code| code.push_to(&mut out));
        out
    }

    /// Reads the codebook of a table of `columns` columns.
    pub(crate) fn decode(bytes: &[u8], columns: usize) -> Option<Self> {
        let mut rest = bytes.strip_prefix(MAGIC)?;
        let codes = (0..columns).map(|_| {
            let kind = *rest.split_off_first()?;
            if kind == 0 {
                return Some(ColumnCode::None);
            }
            let count = varint::take(&mut rest)?;
            let strings: Vec<_> =
                (0..count).map(|_| varint::take_field(&mut rest)).collect::<Option<_>>()?;
            match kind {
                1 => Some(ColumnCode::Symbols(Symbols::new(strings)?.into())),
                2 => Some(ColumnCode::Dictionary(Dictionary::new(strings)?.into())),
                3 => Some(ColumnCode::Pieces(Pieces::new(strings)?.into())),
                _ => None,
            }
        });
        codes.collect::<Option<_>>().filter(|_| rest.is_empty()).map(Self)
    }
}

/// The fewest bits that hold `number`.
pub fn bits_for(number: u64) -> usize {
    (u64::BITS - number.leading_zeros()) as usize
}

/// The fewest bytes that hold `number`.
pub fn bytes_for(number: u64) -> usize {
    bits_for(number).div_ceil(8)
}
