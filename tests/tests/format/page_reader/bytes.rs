//! The page's opening conventions, and "Digests".

use serde_json::Value;
use xxhash_rust::xxh3::xxh3_128;

pub(crate) fn digest(file: &[u8]) -> String {
    let hashes: Vec<u8> = file.chunks(4096).flat_map(|page| xxh3_128(page).to_le_bytes()).collect();
    format!("{:032x}", xxh3_128(&hashes))
}

pub(super) fn number(json: &Value) -> usize {
    json.as_u64().unwrap_or_else(|| panic!("{json} is not a number")) as usize
}

pub(super) fn little(bytes: &[u8]) -> u64 {
    bytes.iter().rev().fold(0, |sum, &byte| sum << 8 | u64::from(byte))
}

/// `hi(a × b)` and `lo(a × b)`.
pub(super) fn product(a: u64, b: u64) -> (u64, u64) {
    let wide = u128::from(a) * u128::from(b);
    ((wide >> 64) as u64, wide as u64)
}

pub(super) fn put_varint(out: &mut Vec<u8>, mut value: usize) {
    while value >= 128 {
        out.push(value as u8 | 128);
        value >>= 7;
    }
    out.push(value as u8);
}

/// Bytes that are read from the front.
pub(super) struct Bytes<'a>(pub &'a [u8]);

impl<'a> Bytes<'a> {
    pub(super) fn take(&mut self, count: usize) -> &'a [u8] {
        self.0.split_off(..count).expect("the bytes end early")
    }

    pub(super) fn rest(&mut self) -> &'a [u8] {
        self.take(self.0.len())
    }

    pub(super) fn varint(&mut self) -> usize {
        let byte = usize::from(self.take(1)[0]);
        if byte < 128 { byte } else { byte & 127 | self.varint() << 7 }
    }

    pub(super) fn string(&mut self) -> &'a [u8] {
        let length = self.varint();
        self.take(length)
    }

    pub(super) fn item(&mut self) -> Option<&'a [u8]> {
        self.varint().checked_sub(1).map(|length| self.take(length))
    }

    /// Items up to a 0.
    pub(super) fn items(&mut self) -> Vec<&'a [u8]> {
        std::iter::from_fn(|| self.item()).collect()
    }

    /// Whatever `read` reads, until no byte is left.
    pub(super) fn all<T>(&mut self, mut read: impl FnMut(&mut Self) -> T) -> Vec<T> {
        std::iter::from_fn(|| (!self.0.is_empty()).then(|| read(self))).collect()
    }
}

/// Bytes, and the number of the next bit to read.
pub(super) struct Bits<'a>(pub &'a [u8], pub usize);

impl Bits<'_> {
    pub(super) fn bit(&mut self) -> bool {
        self.1 += 1;
        self.0[(self.1 - 1) / 8] >> ((self.1 - 1) % 8) & 1 == 1
    }

    pub(super) fn field(&mut self, width: usize) -> u64 {
        (0..width).map(|i| u64::from(self.bit()) << i).sum()
    }

    /// Counts the zeros before the next one, and passes that too.
    pub(super) fn zeros(&mut self) -> usize {
        (0..).find(|_| self.bit()).unwrap()
    }

    /// The position of set bit number `nth`, counted from here.
    pub(super) fn select(&mut self, nth: usize) -> usize {
        (0..=nth).map(|_| self.zeros()).sum::<usize>() + nth
    }
}
