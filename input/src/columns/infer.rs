//! `--infer-types`: the type that every value of a column has, judged on all of the input.
//!
//! A column gets a type only if no value loses anything by it: `007`, `+1` and a number of thirty
//! digits stay text.

use keyship_artifacts::Result;
use keyship_artifacts::schema::{Column, DataType, TimeUnit};
use keyship_artifacts::text::escaped;

use super::lookup::Position;
use crate::block::Block;
use crate::decoder::{BlockReader, CellSource, FileSchema, ReadRequest};
use crate::division::Division;
use crate::file::InputFile;
use crate::options::Settings;
use crate::parallel;
use crate::spelling::Spelling;

/// A note lists this many inferred types.
const NOTED_TYPES: usize = 30;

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
#[derive(Clone, Copy, serde::Serialize, serde::Deserialize)]
struct Candidates(u8);

impl Candidates {
    /// Before any value.
    const ALL: Self = Self(u8::MAX);
    const NONE: Self = Self(0);

    fn merge(&mut self, other: Self) {
        self.0 &= other.0;
    }

    fn see(&mut self, text: &str, spelling: &Spelling, scratch: &mut Vec<u8>) {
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

    fn data_type(self, is_key: bool) -> DataType {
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
fn candidates_in(
    reader: &mut dyn BlockReader,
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

/// Gives each of the `open` columns the type that its values have, and returns a note on that.
/// `positions` says where each file has each column.
pub(super) fn infer_types(
    files: &[InputFile],
    positions: &[Vec<Position>],
    columns: &mut [Column],
    open: &[usize],
    key: &[usize],
    settings: &Settings,
    division: &Division,
) -> Result<Option<String>> {
    let mut found = vec![Candidates::ALL; open.len()];
    let mut splits = Vec::new();
    for (file, positions) in
        files.iter().zip(positions).filter(|(_, positions)| !positions.is_empty())
    {
        for (candidates, &column) in found.iter_mut().zip(open) {
            match (positions[column], file.schema()) {
                (Position::Partition(at), _) => {
                    let value = file.partitions[at].value.as_deref().unwrap_or_default();
                    candidates.see(value, &settings.spelling, &mut Vec::new());
                }
                (Position::Field(_), Some(FileSchema::Header { .. })) => {}
                (Position::Field(_), _) => candidates.merge(Candidates::NONE),
            }
        }
        if let Some(FileSchema::Header { spelling, .. }) = file.schema() {
            let of_file = file.decoder().splits(&[]).into_iter();
            splits.extend(of_file.map(|split| (file, spelling, positions, split)));
        }
    }
    let as_text: Vec<Column> = open.iter().map(|&column| columns[column].clone()).collect();
    let read = |at: usize| {
        let (file, spelling, positions, split) = &splits[at];
        let source = |&column: &usize| match positions[column] {
            Position::Field(field) => CellSource::Field(field),
            Position::Partition(_) => CellSource::Constant(None),
        };
        let (sources, nulls) = (&open.iter().map(source).collect::<Vec<_>>(), &settings.nulls);
        let request = ReadRequest { columns: &as_text, sources, nulls, ..ReadRequest::default() };
        candidates_in(&mut *file.decoder().reader(split, request)?, open.len(), spelling)
    };
    let readers = division.spread(splits.iter().map(|(file, .., split)| file.piece(split)));
    division.in_order(parallel::threads(false), &readers, read, |_, in_split| {
        found.iter_mut().zip(in_split).for_each(|(all, in_split)| all.merge(in_split));
        Ok(())
    })?;
    let mut typed = Vec::new();
    for (&at, candidates) in open.iter().zip(found) {
        let column = &mut columns[at];
        column.data_type = candidates.data_type(key.contains(&at));
        if column.data_type != DataType::Text && typed.len() < NOTED_TYPES {
            typed.push(escaped(&format!("{}={}", column.name, column.data_type)));
        }
    }
    Ok((!typed.is_empty()).then(|| format!("inferred {}", typed.join(", "))))
}
