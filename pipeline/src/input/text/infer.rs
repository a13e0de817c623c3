//! `--infer-types`: the type that every value of a column has, judged on all of the input.
//!
//! A column gets a type only if no value loses anything by it: `007`, `+1` and a number of thirty
//! digits stay text.

use keyship_artifacts::Result;
use keyship_artifacts::schema::{DataType, TimeUnit};

use super::TextReader;
use crate::cells::Spelling;
use crate::input::block::Block;

const BOOL: u8 = 1;
const INT: u8 = 2;
const UINT: u8 = 4;
const FLOAT: u8 = 8;
const DATE: u8 = 16;
const LOCAL_TIME: u8 = 32;
const UTC_TIME: u8 = 64;

/// Any number of this many digits survives a trip through a `float64`.
const FLOAT_DIGITS: usize = 15;

/// The types that all values so far have.
#[derive(Clone, Copy)]
pub(in crate::input) struct Candidates(u8);

impl Candidates {
    /// Before any value.
    pub(in crate::input) const ALL: Self = Self(u8::MAX);
    pub(in crate::input) const NONE: Self = Self(0);

    pub(in crate::input) fn merge(&mut self, other: Self) {
        self.0 &= other.0;
    }

    pub(in crate::input) fn see(&mut self, text: &str, spelling: &Spelling, scratch: &mut Vec<u8>) {
        if text.is_empty() || self.0 == 0 {
            return;
        }
        let mut is = |data_type: &DataType| {
            scratch.clear();
            spelling.parse(data_type, text, scratch).is_ok()
        };
        let unsigned = text.strip_prefix('-').unwrap_or(text);
        let padded = matches!(unsigned.as_bytes(), [b'0', b'0'..=b'9', ..]);
        let mut found = 0;
        if text.eq_ignore_ascii_case("true") || text.eq_ignore_ascii_case("false") {
            found = BOOL;
        } else if unsigned.bytes().all(|byte| byte.is_ascii_digit()) {
            if !padded && text != "-0" && text != "-" {
                found |= if text.parse::<i64>().is_ok() { INT } else { 0 };
                found |= if text.parse::<u64>().is_ok() { UINT } else { 0 };
                found |= if unsigned.len() <= FLOAT_DIGITS { FLOAT } else { 0 };
            }
        } else if self.0 & FLOAT != 0
            && !padded
            && looks_like_float(unsigned)
            && is(&DataType::Float64)
        {
            found = FLOAT;
        } else if !text.contains(':') {
            found = if text.trim() == text && is(&DataType::Date) { DATE | LOCAL_TIME } else { 0 };
        } else if is(&timestamp(None)) {
            // Only a time with an offset can be read for a zone other than UTC.
            found = if is(&timestamp(Some("any"))) { UTC_TIME } else { LOCAL_TIME };
        }
        self.0 &= found;
    }

    pub(in crate::input) fn data_type(self, is_key: bool) -> DataType {
        match self.0 & self.0.wrapping_neg() {
            _ if self.0 == Self::ALL.0 => DataType::Text,
            BOOL => DataType::Bool,
            INT => DataType::Int64,
            UINT => DataType::UInt64,
            FLOAT if !is_key => DataType::Float64,
            DATE => DataType::Date,
            LOCAL_TIME => timestamp(None),
            UTC_TIME => timestamp(Some("UTC")),
            _ => DataType::Text,
        }
    }
}

fn timestamp(zone: Option<&str>) -> DataType {
    DataType::Timestamp { unit: TimeUnit::Microsecond, zone: zone.map(String::from) }
}

/// Codes such as `12E3` are not floats, and nor is a number with more digits than a float holds.
fn looks_like_float(unsigned: &str) -> bool {
    let mantissa = unsigned.split(['e', 'E']).next().unwrap_or_default();
    let digits = mantissa.trim_matches(['0', '.', ',']).bytes().filter(u8::is_ascii_digit).count();
    let ends = |c: char| c.is_ascii_digit();
    digits <= FLOAT_DIGITS + 2
        && unsigned.starts_with(ends)
        && unsigned.ends_with(ends)
        && (mantissa.contains(['.', ',']) || unsigned[mantissa.len()..].contains(['-', '+']))
}

/// The candidates of each of the `columns` of `reader`, which reads them as text.
pub(in crate::input) fn infer(
    mut reader: TextReader<'_>,
    columns: usize,
    spelling: &Spelling,
) -> Result<Vec<Candidates>> {
    let mut found = vec![Candidates::ALL; columns];
    let (mut block, mut scratch) = (Block::default(), Vec::new());
    while found.iter().any(|candidates| candidates.0 != 0) && reader.next(&mut block)? {
        for (column, candidates) in found.iter_mut().enumerate().filter(|(_, c)| c.0 != 0) {
            for cell in (0..block.rows()).filter_map(|row| block.cell(row, column)) {
                candidates.see(&String::from_utf8_lossy(cell), spelling, &mut scratch);
            }
        }
    }
    Ok(found)
}
