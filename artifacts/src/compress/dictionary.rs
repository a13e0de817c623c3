//! The few values of a column, each stored once and named by its number.

use std::sync::OnceLock;

use xxhash_rust::xxh3::xxh3_64;

/// Values by code. The code after the last stands for a value that is not among them.
pub struct Dictionary {
    bytes: Vec<u8>,
    /// Where each value starts, and where the last ends.
    bounds: Vec<u32>,
    /// Codes in an open-addressed table, which only a writer needs.
    codes: OnceLock<Vec<u32>>,
}

impl Dictionary {
    /// A dictionary of these values, unless they pass 4 GiB.
    pub fn new<'a>(values: impl IntoIterator<Item = &'a [u8]>) -> Option<Self> {
        let (mut bytes, mut bounds) = (Vec::new(), vec![0]);
        for value in values {
            bytes.extend_from_slice(value);
            bounds.push(bytes.len().try_into().ok()?);
        }
        Some(Self { bytes, bounds, codes: OnceLock::new() })
    }

    /// The code of a value that is not in the dictionary.
    pub(super) fn unknown(&self) -> u32 {
        self.bounds.len() as u32 - 1
    }

    /// The bytes of a code.
    pub fn code_width(&self) -> usize {
        super::bytes_for(self.unknown().into())
    }

    /// The bits of a code, where every value is in the dictionary.
    pub fn code_bits(&self) -> usize {
        super::bits_for(self.unknown().saturating_sub(1).into())
    }

    /// The value with this code.
    #[inline]
    pub(super) fn value(&self, code: u64) -> Option<&[u8]> {
        let [start, end] = *self.bounds.get(code as usize..)?.first_chunk()?;
        self.bytes.get(start as usize..end as usize)
    }

    pub(super) fn values(&self) -> impl Iterator<Item = &[u8]> {
        (0..self.unknown()).filter_map(|code| self.value(code.into()))
    }

    /// The code of `value`, if it is in the dictionary.
    pub fn code(&self, value: &[u8]) -> Option<u32> {
        let codes = self.codes.get_or_init(|| {
            let mut codes = vec![self.unknown(); (self.bounds.len() * 2).next_power_of_two()];
            for (code, value) in (0..).zip(self.values()) {
                let slot = self.slot(&codes, value);
                codes[slot] = codes[slot].min(code);
            }
            codes
        });
        Some(codes[self.slot(codes, value)]).filter(|&code| code != self.unknown())
    }

    /// The slot that holds `value`, or the free one where it would go.
    fn slot(&self, codes: &[u32], value: &[u8]) -> usize {
        let mut slot = xxh3_64(value) as usize & (codes.len() - 1);
        while self.value(codes[slot].into()).is_some_and(|stored| stored != value) {
            slot = (slot + 1) & (codes.len() - 1);
        }
        slot
    }
}
