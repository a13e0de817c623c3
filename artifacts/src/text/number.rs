//! Numbers from text, exactly or not at all.

use super::parsing::Cause;

/// `text` times 10^`scale` as a little-endian integer of at most `precision` digits.
pub(super) fn scaled(text: &str, precision: u8, scale: i8) -> Result<[u8; 32], Cause> {
    let (negative, unsigned) = split_sign(text);
    let (mantissa, exponent) = match unsigned.split_once(['e', 'E']) {
        Some((mantissa, exponent)) => (mantissa, exponent.parse::<i32>().or(Err(Cause::Form))?),
        None => (unsigned, 0),
    };
    let (whole, fraction) = mantissa.split_once('.').unwrap_or((mantissa, ""));
    let digits = whole.bytes().chain(fraction.bytes());
    let count = whole.len() + fraction.len();
    if count == 0 || !digits.clone().all(|digit| digit.is_ascii_digit()) {
        return Err(Cause::Form);
    }
    let leading = digits.clone().take_while(|&digit| digit == b'0').count();
    if leading == count {
        return Ok([0; 32]);
    }
    let trailing = digits.clone().rev().take_while(|&digit| digit == b'0').count();
    let significant = count - leading - trailing;
    let zeros = i64::from(exponent) + i64::from(scale) + trailing as i64 - fraction.len() as i64;
    let zeros = usize::try_from(zeros).or(Err(Cause::Inexact))?;
    if significant + zeros > precision.min(76).into() {
        return Err(Cause::Range);
    }
    let digits = digits.skip(leading).take(significant).chain(std::iter::repeat_n(b'0', zeros));
    // Two's complement in four words. A negative number's digits are subtracted.
    let mut words = [0_u64; 4];
    for digit in digits {
        let mut carry = i128::from(digit - b'0') * if negative { -1 } else { 1 };
        for word in &mut words {
            carry += i128::from(*word) * 10;
            *word = carry as u64;
            carry >>= 64;
        }
    }
    Ok(std::array::from_fn(|at| words[at / 8].to_le_bytes()[at % 8]))
}

/// A whole number. `7.0` is one; `1.2E+11` is not, since a spreadsheet has rounded it.
#[inline]
pub(super) fn integer(text: &str) -> Result<i128, Cause> {
    match text.parse::<i64>() {
        Ok(value) => Ok(value.into()),
        Err(_) if text.contains(['e', 'E']) => Err(Cause::Form),
        Err(_) => {
            scaled(text, 38, 0).map(|wide| i128::from_le_bytes(std::array::from_fn(|at| wide[at])))
        }
    }
}

/// The nearest float. It refuses what overflows or vanishes, and whole numbers that would change.
pub(super) fn float<F>(text: &str) -> Result<F, Cause>
where
    F: std::str::FromStr + std::fmt::Display + Into<f64> + Copy,
{
    let value: F = text.parse().or(Err(Cause::Form))?;
    let magnitude = value.into().abs();
    if magnitude.is_infinite() || magnitude == 0.0 {
        let mut mantissa = text.bytes().take_while(|byte| !matches!(byte, b'e' | b'E'));
        if mantissa.any(|byte| matches!(byte, b'1'..=b'9')) {
            return Err(Cause::Range);
        }
    }
    let exact_below = if size_of::<F>() == 4 { 1_u64 << 24 } else { 1 << 53 };
    if magnitude >= exact_below as f64 {
        let digits = split_sign(text).1.trim_start_matches('0');
        let is = |printed: String| printed.trim_start_matches('-') == digits;
        let whole = digits.bytes().all(|byte| byte.is_ascii_digit());
        if whole && !is(format!("{value}")) && !is(format!("{value:.0}")) {
            return Err(Cause::Inexact);
        }
    }
    Ok(value)
}

/// Whether `text` starts with a minus, and what follows its sign.
pub fn split_sign(text: &str) -> (bool, &str) {
    (text.starts_with('-'), text.strip_prefix(['-', '+']).unwrap_or(text))
}
