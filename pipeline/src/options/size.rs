//! Sizes in bytes, as people write them.

use std::fmt;

/// Reads `512MiB`, `1.5GB`, `2g` or a plain number. A bare letter is the binary unit.
pub(crate) fn parse_size(text: &str) -> Result<u64, String> {
    let invalid = || format!("{text:?} is not a size; write one like 512MiB or 4GiB");
    let lower = text.trim().to_ascii_lowercase();
    let (number, unit) = lower.split_at(lower.find(char::is_alphabetic).unwrap_or(lower.len()));
    let number: f64 = number.trim().parse().map_err(|_| invalid())?;
    let power = unit.chars().next().and_then(|letter| "kmgt".find(letter)).map_or(0, |at| at + 1);
    let base: f64 = match &unit[power.min(1)..] {
        "" | "i" | "ib" => 1024.0,
        "b" => 1000.0,
        _ => return Err(invalid()),
    };
    Some((number * base.powi(power as i32)) as u64).filter(|&bytes| bytes > 0).ok_or_else(invalid)
}

/// Prints as `637.3 MB`.
pub(crate) struct Size(pub(crate) u64);

impl fmt::Display for Size {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let power = (self.0.max(1).ilog10() / 3).min(4);
        let unit = ["B", "kB", "MB", "GB", "TB"][power as usize];
        let digits = usize::from(power > 0);
        f.pad(&format!("{:.digits$} {unit}", self.0 as f64 / 1000_f64.powi(power as i32)))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sizes_are_read_in_binary_and_decimal_units() {
        let sizes = ["512MiB", "1.5 GB", "2g", "64Mi", "100"].map(parse_size);
        assert_eq!(sizes, [512 << 20, 1_500_000_000, 2 << 30, 64 << 20, 100].map(Ok));
        assert!(
            ["", "lots", "-1MiB", "5XB", "0", "1é"].iter().all(|text| parse_size(text).is_err())
        );
        assert_eq!([Size(7).to_string(), Size(637_273_220).to_string()], ["7 B", "637.3 MB"]);
    }
}
