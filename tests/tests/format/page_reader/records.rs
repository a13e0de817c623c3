//! "Cells", "Records" and "Compression".

use serde_json::{Value, json};

use super::bytes::{Bits, Bytes, little, number, put_varint};

/// A cell for each column of a plan, with `None` for a null.
pub(crate) type Cells = Vec<Option<Vec<u8>>>;

/// A type's name, and its details if it has any.
fn named(kind: &Value) -> (&str, &Value) {
    match kind.as_object().and_then(|object| object.iter().next()) {
        Some((name, details)) => (name, details),
        None => (kind.as_str().unwrap(), &Value::Null),
    }
}

fn fixed_size(kind: &Value) -> Option<usize> {
    Some(match named(kind) {
        ("null", _) => 0,
        ("bool" | "int8" | "uint8", _) => 1,
        ("int16" | "uint16" | "float16", _) => 2,
        ("int32" | "uint32" | "float32" | "date", _) => 4,
        ("int64" | "uint64" | "float64" | "time" | "duration" | "timestamp", _) => 8,
        ("interval", _) => 16,
        ("decimal", details) => {
            4 << [9, 18, 38, 76].iter().position(|&most| number(&details["precision"]) <= most)?
        }
        ("fixedbinary", size) => number(size),
        _ => return None,
    })
}

fn signed(cell: &[u8]) -> i64 {
    let unused = 64 - 8 * cell.len();
    (little(cell) << unused) as i64 >> unused
}

/// A decimal with its point, by long division.
fn decimal(cell: &[u8], scale: usize) -> String {
    let is_negative = cell[cell.len() - 1] >= 128;
    let mut rest: Vec<u8> =
        cell.iter().map(|&byte| if is_negative { !byte } else { byte }).collect();
    let (mut carry, mut text) = (u32::from(is_negative), String::new());
    for place in 0..80 {
        let digit = carry
            + rest.iter_mut().rev().fold(0, |over, byte| {
                let both = over << 8 | u32::from(*byte);
                *byte = (both / 10) as u8;
                both % 10
            });
        text =
            format!("{}{}{text}", digit % 10, if place == scale && scale > 0 { "." } else { "" });
        carry = digit / 10;
    }
    let digits = text.trim_start_matches('0');
    let zero = if digits.is_empty() || digits.starts_with('.') { "0" } else { "" };
    format!("{}{zero}{digits}", if is_negative { "-" } else { "" })
}

/// A half float that is finite and not tiny.
fn half(bits: u64) -> f64 {
    f64::from_bits(bits >> 15 << 63 | ((bits >> 10 & 31) + 1008) << 52 | (bits & 1023) << 42)
}

/// The cell of a text or an integer.
pub(super) fn cell(kind: &Value, json: &Value) -> Vec<u8> {
    match json.as_number() {
        Some(number) => {
            number.as_i128().unwrap().to_le_bytes()[..fixed_size(kind).unwrap()].to_vec()
        }
        None => json.as_str().unwrap().into(),
    }
}

/// A cell as JSON: times as counts, binaries as lists of bytes, and maps as lists of pairs.
pub(super) fn value(kind: &Value, cell: Option<&[u8]>) -> Value {
    let Some(cell) = cell else { return Value::Null };
    let mut bytes = Bytes(cell);
    match named(kind) {
        ("null", _) => Value::Null,
        ("bool", _) => json!(cell[0] == 1),
        ("uint8" | "uint16" | "uint32" | "uint64", _) => json!(little(cell)),
        ("float16", _) => json!(half(little(cell))),
        ("decimal", details) => json!(decimal(cell, number(&details["scale"]))),
        ("float32", _) => json!(f32::from_bits(little(cell) as u32)),
        ("float64", _) => json!(f64::from_bits(little(cell))),
        ("interval", _) => json!([signed(&cell[..4]), signed(&cell[4..8]), signed(&cell[8..])]),
        ("text", _) => json!(str::from_utf8(cell).unwrap()),
        ("binary" | "fixedbinary", _) => json!(cell),
        ("list", item) => match bytes.take(1)[0] {
            0 => bytes.all(|bytes| value(item, Some(bytes.take(fixed_size(item).unwrap())))).into(),
            _ => bytes.all(|bytes| value(item, bytes.item())).into(),
        },
        ("struct", fields) => (fields.as_array().unwrap().iter())
            .map(|field| (field["name"].as_str().unwrap(), value(&field["type"], bytes.item())))
            .collect(),
        ("map", kinds) => bytes
            .all(|bytes| json!([value(&kinds[0], bytes.item()), value(&kinds[1], bytes.item())]))
            .into(),
        _ => json!(signed(cell)),
    }
}

/// The fewest bits that hold `number`.
fn bits_of(number: usize) -> usize {
    (usize::BITS - number.leading_zeros()) as usize
}

pub(crate) fn from_pieces(packed: &[u8], pieces: &[Vec<u8>]) -> Vec<u8> {
    let (width, mut bits, mut cell) = (bits_of(383 + pieces.len()), Bits(packed, 0), vec![]);
    while bits.1 + width <= 8 * packed.len() {
        match bits.field(width) as usize {
            byte @ ..256 => cell.push(byte as u8),
            copy @ ..384 => {
                let distance = bits.field(16) as usize + 1;
                (0..copy - 248).for_each(|_| cell.push(cell[cell.len() - distance]));
            }
            piece => cell.extend(&pieces[piece - 384]),
        }
    }
    cell
}

/// The symbols, the dictionary or the pieces of each column.
pub(super) fn codebook(file: &[u8]) -> Vec<Vec<Vec<u8>>> {
    Bytes(file.strip_prefix(b"KEYSHIPC").unwrap()).all(|bytes| match bytes.take(1)[0] {
        0 => vec![],
        _ => (0..bytes.varint()).map(|_| bytes.string().to_vec()).collect(),
    })
}

/// The fields of a key record or of a value record: each one's column, and its size if that is fixed.
pub(super) struct Fields(Vec<(usize, Option<usize>)>);

impl Fields {
    pub(super) fn new(plan: &Value, columns: impl Iterator<Item = usize>) -> Self {
        let mut fields: Vec<_> =
            columns.map(|column| (column, fixed_size(&plan["columns"][column]["type"]))).collect();
        fields.sort_by_key(|field| field.1.is_none());
        Self(fields)
    }

    pub(super) fn nulls_size(&self) -> usize {
        self.0.len().div_ceil(8)
    }

    /// The record of `cells`, without the nulls.
    pub(super) fn write(&self, cells: &Cells) -> Vec<u8> {
        let mut record = vec![];
        for (i, &(column, size)) in self.0.iter().enumerate() {
            let cell = cells[column].clone().unwrap_or(vec![0; size.unwrap_or(0)]);
            if size.is_none() && i + 1 < self.0.len() {
                put_varint(&mut record, cell.len());
            }
            record.extend(cell);
        }
        record
    }

    /// Fills in `cells` from a record. Unless it is packed, `codings` is null.
    pub(super) fn read(
        &self,
        nulls: &[u8],
        record: &[u8],
        codings: &Value,
        book: &[Vec<Vec<u8>>],
        cells: &mut Cells,
    ) {
        let coding_of = |column: usize| codings.get(column).map_or(("plain", &Value::Null), named);
        let strings_of = |column: usize| book.get(column).map_or(&[][..], Vec::as_slice);
        let bit_width = |column: usize| match coding_of(column) {
            ("bits", details) => Some(number(&details["bits"])),
            ("code_bits", _) => Some(bits_of(strings_of(column).len().max(1) - 1)),
            _ => None,
        };
        let mut record = Bytes(record);
        let all_bits: usize = self.0.iter().filter_map(|field| bit_width(field.0)).sum();
        let mut bits = Bits(record.take(all_bits.div_ceil(8)), 0);
        let last = self.0.iter().rposition(|field| bit_width(field.0).is_none());
        for (i, &(column, size)) in self.0.iter().enumerate() {
            let ((coding, details), strings) = (coding_of(column), strings_of(column));
            let code_size = bits_of(strings.len()).div_ceil(8);
            let field = bit_width(column).map(|width| bits.field(width).to_le_bytes());
            let packed = match (coding, size, &field) {
                (_, _, Some(field)) => field,
                ("plain", Some(size), _) => record.take(size),
                ("narrow", ..) => record.take(number(&details["width"])),
                ("code", ..) => record.take(code_size),
                _ if Some(i) == last => record.rest(),
                _ => record.string(),
            };
            let is_null = !nulls.is_empty() && Bits(nulls, i).bit();
            cells[column] = (!is_null).then(|| match coding {
                "plain" => packed.to_vec(),
                "narrow" | "bits" => {
                    details["least"].as_u64().unwrap().wrapping_add(little(packed)).to_le_bytes()
                        [..size.unwrap()]
                        .to_vec()
                }
                "code_bits" => strings[little(packed) as usize].clone(),
                "pieces" => from_pieces(packed, strings),
                "symbols" => Bytes(packed)
                    .all(|bytes| match bytes.take(1)[0] {
                        255 => bytes.take(1).to_vec(),
                        symbol => strings[usize::from(symbol)].clone(),
                    })
                    .concat(),
                _ => {
                    let (code, cell) = packed.split_at(code_size);
                    strings.get(little(code) as usize).map_or(cell, Vec::as_slice).to_vec()
                }
            });
        }
        assert!(record.0.is_empty(), "the fields fill their record");
    }
}
