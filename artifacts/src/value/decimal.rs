//! Decimals of up to 76 digits.

use std::fmt;

/// An exact decimal. `Display` writes every digit, so `==` tells 1.5 from 1.50; a lookup does not.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct Decimal {
    /// The digits as an integer, in two's complement.
    cell: [u8; 32],
    scale: i8,
}

impl Decimal {
    /// `unscaled` times 10^-`scale`: `Decimal::new(1250, 2)` is 12.50.
    pub fn new(unscaled: i128, scale: i8) -> Self {
        Self::of_cell(&unscaled.to_le_bytes(), scale)
    }

    /// As [`Decimal::new`], for digits that need up to 256 bits, in two's complement.
    pub fn from_le_bytes(unscaled: [u8; 32], scale: i8) -> Self {
        Self { cell: unscaled, scale }
    }

    pub(super) fn of_cell(short: &[u8], scale: i8) -> Self {
        let mut cell = [if short.last().is_some_and(|&top| top >= 0x80) { 0xff } else { 0 }; 32];
        cell[..short.len()].copy_from_slice(short);
        Self { cell, scale }
    }

    /// The cell of this very number in a column of `width` bytes and `scale`, if it has one.
    #[doc(hidden)]
    pub fn to_cell(mut self, width: usize, scale: i8) -> Option<Vec<u8>> {
        if self.scale != scale {
            let (unscaled, places) = (self.unscaled()?, self.scale.abs_diff(scale));
            let factor = 10_i128.checked_pow(if unscaled == 0 { 0 } else { places.into() })?;
            let exact = (unscaled % factor == 0).then_some(unscaled / factor);
            let rescaled = if scale > self.scale { unscaled.checked_mul(factor) } else { exact };
            self = Self::new(rescaled?, scale);
        }
        let cell = self.cell.get(..width)?;
        (Self::of_cell(cell, scale) == self).then(|| cell.to_vec())
    }

    /// The digits as an integer, if they fit in an `i128`.
    pub fn unscaled(&self) -> Option<i128> {
        let value = i128::from_le_bytes(*self.cell.first_chunk()?);
        (Self::new(value, self.scale) == *self).then_some(value)
    }

    /// How many of the digits follow the point.
    pub fn scale(&self) -> i8 {
        self.scale
    }

    fn is_negative(&self) -> bool {
        self.cell[31] >= 0x80
    }

    /// The digits of the magnitude, lowest first; none for zero.
    fn digits(&self) -> Vec<u8> {
        let mut magnitude = self.cell.to_vec();
        if self.is_negative() {
            let mut carry = true;
            for byte in &mut magnitude {
                (*byte, carry) = (!*byte).overflowing_add(u8::from(carry));
            }
        }
        let mut digits = Vec::new();
        while magnitude.iter().any(|&byte| byte != 0) {
            let mut remainder = 0;
            for byte in magnitude.iter_mut().rev() {
                let part = remainder << 8 | u16::from(*byte);
                (*byte, remainder) = ((part / 10) as u8, part % 10);
            }
            digits.push(remainder as u8);
        }
        digits
    }
}

impl fmt::Display for Decimal {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut digits = self.digits();
        let fraction = self.scale.max(0) as usize;
        let zeros = if digits.is_empty() { 0 } else { self.scale.min(0).unsigned_abs().into() };
        digits.resize(digits.len().max(fraction + 1), 0);
        f.write_str(if self.is_negative() { "-" } else { "" })?;
        for (place, digit) in digits.iter().enumerate().rev() {
            write!(f, "{digit}{}", if place == fraction && place > 0 { "." } else { "" })?;
        }
        f.write_str(&"0".repeat(zeros))
    }
}

impl fmt::Debug for Decimal {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn decimals_print_every_digit() {
        for (unscaled, scale, text) in [
            (12345_i128, 2, "123.45"),
            (-5, 3, "-0.005"),
            (0, 2, "0.00"),
            (7, -2, "700"),
            (0, -2, "0"),
            (i128::MIN, 0, "-170141183460469231731687303715884105728"),
        ] {
            let decimal = Decimal::new(unscaled, scale);
            assert_eq!(decimal.to_string(), text);
            assert_eq!(decimal.unscaled(), Some(unscaled));
            assert_eq!(Decimal::from_le_bytes(decimal.cell, scale), decimal);
        }
    }
}
