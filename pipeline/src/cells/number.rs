//! Numbers from text, exactly or not at all.

use arrow_buffer::i256;

use super::parsing::Cause;

/// `text` times 10^`scale` as an integer of at most `precision` digits.
pub(super) fn scaled(text: &str, precision: u8, scale: i8) -> Result<i256, Cause> {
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
        return Ok(i256::ZERO);
    }
    let trailing = digits.clone().rev().take_while(|&digit| digit == b'0').count();
    let significant = count - leading - trailing;
    let zeros = i64::from(exponent) + i64::from(scale) + trailing as i64 - fraction.len() as i64;
    let zeros = usize::try_from(zeros).or(Err(Cause::Inexact))?;
    if significant + zeros > precision.min(76).into() {
        return Err(Cause::Range);
    }
    let digits = digits.skip(leading).take(significant).chain(std::iter::repeat_n(b'0', zeros));
    let magnitude = digits.fold(i256::ZERO, |sum, digit| {
        sum.wrapping_mul(i256::from_i128(10)).wrapping_add(i256::from_i128((digit - b'0').into()))
    });
    Ok(if negative { magnitude.wrapping_neg() } else { magnitude })
}

/// A whole number. `7.0` is one; `1.2E+11` is not, since a spreadsheet has rounded it.
#[inline]
pub(super) fn integer(text: &str) -> Result<i128, Cause> {
    match text.parse::<i64>() {
        Ok(value) => Ok(value.into()),
        Err(_) if text.contains(['e', 'E']) => Err(Cause::Form),
        Err(_) => scaled(text, 38, 0).map(i256::as_i128),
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

pub(super) fn split_sign(text: &str) -> (bool, &str) {
    (text.starts_with('-'), text.strip_prefix(['-', '+']).unwrap_or(text))
}
