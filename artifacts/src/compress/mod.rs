//! Compression that leaves each row readable on its own.
//!
//! A [`Codebook`] belongs to the whole table and is handed from version to version. What only
//! a shard's rows can tell, such as how narrow an integer can be, is in that shard's
//! [`FieldCoding`]s.
//!
//! ```text
//! codebook   "KEYSHIPC", then for each column a kind (0 none, 1 symbols, 2 dictionary) and,
//!            unless 0, a varint count and that many strings, each behind its varint length
//! ```

mod dictionary;
mod packing;
mod symbols;

pub use dictionary::Dictionary;
pub use packing::FieldCoding;
pub(crate) use packing::{Packer, Survey};
pub use symbols::Symbols;

use crate::varint;

const MAGIC: &[u8] = b"KEYSHIPC";

/// How the cells of one column are shortened.
pub enum ColumnCode {
    /// By nothing but narrowing, if they are integers.
    None,
    /// By symbols for frequent strings of bytes.
    Symbols(Box<Symbols>),
    /// By a number for each whole value.
    Dictionary(Dictionary),
}

/// A [`ColumnCode`] for each column of a table.
pub struct Codebook(pub Vec<ColumnCode>);

impl Codebook {
    /// The stored file.
    pub fn encode(&self) -> Vec<u8> {
        fn push_all(out: &mut Vec<u8>, kind: u8, strings: Vec<impl AsRef<[u8]>>) {
            out.push(kind);
            varint::push(out, strings.len() as u64);
            strings.iter().for_each(|string| varint::push_field(out, string.as_ref()));
        }
        let mut out = MAGIC.to_vec();
        for code in &self.0 {
            match code {
                ColumnCode::None => out.push(0),
                ColumnCode::Symbols(table) => push_all(&mut out, 1, table.symbols().collect()),
                ColumnCode::Dictionary(words) => push_all(&mut out, 2, words.values().collect()),
            }
        }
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
                1 => Some(ColumnCode::Symbols(Box::new(Symbols::new(strings)?))),
                2 => Some(ColumnCode::Dictionary(Dictionary::new(strings)?)),
                _ => None,
            }
        });
        codes.collect::<Option<_>>().filter(|_| rest.is_empty()).map(Self)
    }
}

/// The fewest bytes that hold `number`.
pub fn bytes_for(number: u64) -> usize {
    (u64::BITS - number.leading_zeros()).div_ceil(8) as usize
}
