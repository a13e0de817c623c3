//! Numbers, dates and booleans as people and spreadsheets write them.
//!
//! A spelling with one reading is accepted. One with two is refused until a flag decides it, so
//! that no value depends on which other values the file happens to hold.

use keyship_artifacts::schema::DataType;
use keyship_artifacts::text::calendar::{self, take_digits, take_mark};
use keyship_artifacts::text::{self, Cause, ParseError, split_sign};

const WHICH_MARK: Cause = Cause::Ambiguous(
    "pass --decimal comma if numbers are written 1.234,5 or --decimal point if 1,234.5",
);
const WHICH_ORDER: Cause =
    Cause::Ambiguous("pass --date-order dmy if the day comes first, or --date-order mdy");
const WHICH_CENTURY: Cause = Cause::Ambiguous("write the year with four digits");

/// Thousands separators that are never a decimal mark.
const GROUP_MARKS: [char; 5] = [' ', '\'', '\u{2019}', '\u{a0}', '\u{202f}'];
const MONTHS: &str =
    "january february march april may june july august september october november december";

/// What stands between a number's whole part and its fraction.
#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
#[non_exhaustive]
pub enum DecimalMark {
    /// 1,234.5
    Point,
    /// 1.234,5
    Comma,
}

/// How to read a date such as 01/02/2024.
#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
#[non_exhaustive]
pub enum DateOrder {
    /// The day comes first.
    Dmy,
    /// The month comes first.
    Mdy,
}

/// What is known about how a file spells its values.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Spelling {
    pub(crate) decimal: Option<DecimalMark>,
    pub(crate) date_order: Option<DateOrder>,
    /// Whether the file may come from where 1.234 is over a thousand, as one with semicolons may.
    pub(crate) point_may_group: bool,
    /// Whether a `float16` takes the nearest value, as it does where `--type` has asked for one.
    pub(crate) rounds_to_half: bool,
}

/// Whether a value of this type is or holds a `float16`.
pub(crate) fn has_half(data_type: &DataType) -> bool {
    match data_type {
        DataType::List(item) => has_half(item),
        DataType::Struct(fields) => fields.iter().any(|field| has_half(&field.data_type)),
        DataType::Map(key, value) => has_half(key) || has_half(value),
        other => *other == DataType::Float16,
    }
}

impl Spelling {
    /// Appends the cell that `text` spells.
    #[inline]
    pub(crate) fn parse(
        &self,
        data_type: &DataType,
        text: &str,
        out: &mut Vec<u8>,
    ) -> Result<(), ParseError> {
        self.push(data_type, text, out).map_err(|cause| ParseError::new(cause, data_type, text))
    }

    fn push(&self, data_type: &DataType, text: &str, out: &mut Vec<u8>) -> Result<(), Cause> {
        use DataType::*;
        let trimmed = text.trim();
        match data_type {
            Int8 | Int16 | Int32 | Int64 | UInt8 | UInt16 | UInt32 | UInt64 => {
                self.push_number(data_type, trimmed, true, out)
            }
            Float16 if self.rounds_to_half => {
                self.push_number(&Float64, trimmed, self.point_may_group, out)?;
                let wide = f64::from_le_bytes(*out.last_chunk().ok_or(Cause::Form)?);
                out.truncate(out.len() - size_of::<f64>());
                text::push_nearest_half(wide, out)
            }
            Float16 | Float32 | Float64 | Decimal { .. } => {
                self.push_number(data_type, trimmed, self.point_may_group, out)
            }
            Bool => {
                let is = |words: [&str; 5]| words.iter().any(|w| trimmed.eq_ignore_ascii_case(w));
                let yes = is(["true", "t", "yes", "y", "1"]);
                if !yes && !is(["false", "f", "no", "n", "0"]) {
                    return Err(Cause::Form);
                }
                out.push(yes.into());
                Ok(())
            }
            Date | Timestamp { .. } => {
                let mut rest = trimmed;
                let days = calendar::take_date(&mut rest).or_else(|_| {
                    rest = trimmed;
                    self.take_date(&mut rest)
                })?;
                text::push_moment(data_type, days, rest, out)
            }
            Time(_) => {
                if calendar::take_time(&mut { trimmed })? > calendar::DAY {
                    return Err(Cause::Range);
                }
                text::push(data_type, trimmed, out)
            }
            Text => text::push(data_type, text, out),
            _ => text::push(data_type, trimmed, out),
        }
    }

    fn push_number(
        &self,
        data_type: &DataType,
        text: &str,
        point_may_group: bool,
        out: &mut Vec<u8>,
    ) -> Result<(), Cause> {
        let may_group = |mark| is_grouped(split_sign(text).1, mark);
        let plain = match self.decimal {
            Some(DecimalMark::Comma) => !text.contains('.'),
            None if point_may_group && may_group('.') => return Err(WHICH_MARK),
            _ => true,
        };
        if plain {
            match text::push(data_type, text, out) {
                Err(Cause::Form) => {}
                outcome => return outcome,
            }
        }
        let read_as = |mark, out: &mut Vec<u8>| {
            text::push(data_type, &without_groups(text, mark).ok_or(Cause::Form)?, out)
        };
        match self.decimal {
            Some(mark) => read_as(mark, out),
            None if read_as(DecimalMark::Comma, &mut Vec::new()) != Err(Cause::Form)
                && text.contains([',', '.']) =>
            {
                Err(WHICH_MARK)
            }
            None => read_as(DecimalMark::Point, out),
        }
    }

    /// Takes a date that is not ISO 8601's, as days.
    fn take_date(&self, text: &mut &str) -> Result<i64, Cause> {
        if let Some(month) = take_month(text) {
            take_separator(text)?;
            let day = take_digits(text, 1..=2)?;
            return calendar::days(take_year(text)?, month, day);
        }
        match text.bytes().take_while(u8::is_ascii_digit).count() {
            8 => {
                let all = take_digits(text, 8..=8)?;
                calendar::days(all / 10_000, all / 100 % 100, all % 100)
            }
            4 => {
                let year = take_digits(text, 4..=4)?;
                take_separator(text)?;
                let month = take_month(text).map_or_else(|| take_digits(text, 1..=2), Ok)?;
                take_separator(text)?;
                calendar::days(year, month, take_digits(text, 1..=2)?)
            }
            _ => {
                let first = take_digits(text, 1..=2)?;
                let dotted = text.starts_with('.');
                take_separator(text)?;
                if let Some(month) = take_month(text) {
                    return calendar::days(take_year(text)?, month, first);
                }
                let second = take_digits(text, 1..=2)?;
                let year = take_year(text)?;
                let dmy = calendar::days(year, second, first);
                let mdy = calendar::days(year, first, second);
                match self.date_order {
                    Some(DateOrder::Dmy) => dmy,
                    Some(DateOrder::Mdy) => mdy,
                    None if dotted => dmy,
                    None if dmy.is_ok() && mdy.is_ok() && dmy != mdy => Err(WHICH_ORDER),
                    None => dmy.or(mdy),
                }
            }
        }
    }
}

/// Whether `digits` is in groups of three, or in India's groups, with `mark` between them.
fn is_grouped(digits: &str, mark: char) -> bool {
    let Some((front, last)) = digits.rsplit_once(mark) else { return false };
    let mut groups = front.split(mark);
    let first = groups.next().unwrap_or_default();
    let in_groups_of = |size| first.len() <= size && groups.clone().all(|g| g.len() == size);
    last.len() == 3
        && first.starts_with(|digit| matches!(digit, '1'..='9'))
        && (in_groups_of(3) || (mark == ',' && in_groups_of(2)))
        && digits.chars().all(|character| character == mark || character.is_ascii_digit())
}

/// `text` with no thousands separators and with a decimal point.
fn without_groups(text: &str, mark: DecimalMark) -> Option<String> {
    let (decimal, group) = if mark == DecimalMark::Point { ('.', ',') } else { (',', '.') };
    let (negative, text) = text.strip_prefix('\u{2212}').map_or(split_sign(text), |t| (true, t));
    let (whole, fraction) = text.split_once(decimal).unwrap_or((text, "0"));
    let digits = match whole.chars().find(|character| !character.is_ascii_digit()) {
        None if text.contains(|digit: char| digit.is_ascii_digit()) => whole.to_owned(),
        Some(mark) if (mark == group || GROUP_MARKS.contains(&mark)) && is_grouped(whole, mark) => {
            whole.replace(mark, "")
        }
        _ => return None,
    };
    let sign = if negative { "-" } else { "" };
    Some(match text.contains(decimal) {
        true => format!("{sign}{digits}.{fraction}"),
        false => format!("{sign}{digits}"),
    })
}

fn take_separator(text: &mut &str) -> Result<(), Cause> {
    let found = take_mark(text, &['-', '/', '.', ',', ' ']);
    take_mark(text, &[' ']);
    found.then_some(()).ok_or(Cause::Form)
}

fn take_year(text: &mut &str) -> Result<i64, Cause> {
    take_separator(text)?;
    let two_digits = take_digits(&mut { *text }, 2..=2).is_ok();
    if two_digits { Err(WHICH_CENTURY) } else { take_digits(text, 4..=4) }
}

/// Takes an English month's name, or at least three letters of it.
fn take_month(text: &mut &str) -> Option<i64> {
    let (word, rest) = text.split_at(text.bytes().take_while(u8::is_ascii_alphabetic).count());
    let word = (word.len() >= 3).then(|| word.to_ascii_lowercase())?;
    let month = MONTHS.split(' ').position(|month| month.starts_with(&word))?;
    *text = rest;
    Some(month as i64 + 1)
}

#[cfg(test)]
mod tests {
    use keyship_artifacts::text::write_plain;
    use keyship_artifacts::value::Value;

    use super::*;
    use crate::type_name::parse_type;

    #[test]
    fn a_spelling_is_read_rightly_or_refused() {
        let unset = Spelling::default();
        let semicolons = Spelling { point_may_group: true, ..unset };
        let german = Spelling { decimal: Some(DecimalMark::Comma), ..unset };
        let american = Spelling {
            decimal: Some(DecimalMark::Point),
            date_order: Some(DateOrder::Mdy),
            point_may_group: true,
            ..unset
        };
        for (spelling, name, text, expected) in [
            (&unset, "float64", " 1.234 ", Ok("1.234")),
            (&unset, "float64", "1,234.5", Ok("1234.5")),
            (&unset, "float64", "1,234", Err(WHICH_MARK)),
            (&unset, "float64", "12,5", Err(WHICH_MARK)),
            (&unset, "float64", "12,5O", Err(Cause::Form)),
            (&unset, "int64", "1.000", Err(WHICH_MARK)),
            (&unset, "int64", "-1'234'567", Ok("-1234567")),
            (&unset, "int64", "12 34", Err(Cause::Form)),
            (&unset, "int64", "-", Err(Cause::Form)),
            (&semicolons, "float64", "1.234", Err(WHICH_MARK)),
            (&semicolons, "float64", "0.234", Ok("0.234")),
            (&german, "float64", "1.234", Ok("1234.0")),
            (&german, "decimal(9,2)", "-1.234,5", Ok("-1234.50")),
            (&german, "float64", "1.5", Err(Cause::Form)),
            (&american, "int32", "12,34,567", Ok("1234567")),
            (&american, "float64", "12,5", Err(Cause::Form)),
            (&unset, "date", "01/02/2024", Err(WHICH_ORDER)),
            (&unset, "date", "31/1/2024", Ok("2024-01-31")),
            (&unset, "date", "01.02.2024", Ok("2024-02-01")),
            (&unset, "date", "1-Feb-24", Err(WHICH_CENTURY)),
            (&unset, "date", "Sept. 3, 2024", Ok("2024-09-03")),
            (&unset, "date", "2024/2/1", Ok("2024-02-01")),
            (&american, "date", "31/01/2024", Err(Cause::Form)),
            (&american, "timestamp", "1/2/2024 12:05 AM", Ok("2024-01-02T00:05:00")),
            (&unset, "time", "25:00", Err(Cause::Range)),
            (&unset, "bool", "No", Ok("false")),
        ] {
            let (data_type, mut cell) = (parse_type(name).unwrap(), Vec::new());
            let read = spelling.push(&data_type, text, &mut cell).map(|()| {
                let mut text = Vec::new();
                write_plain(&mut text, Value::decode(&data_type, Some(&cell)).unwrap()).unwrap();
                String::from_utf8(text).unwrap()
            });
            assert_eq!(read, expected.map(String::from), "{name} {text}");
        }
    }
}
