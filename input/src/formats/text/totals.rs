//! Tells a totals row under the data from a last row whose key happens to be "Total".
//!
//! The label alone is no proof, so the columns above it are added up.

use keyship_artifacts::schema::DataType;

use crate::spelling::{DecimalMark, Spelling};

const LABELS: [&str; 12] = [
    "total",
    "totals",
    "grand total",
    "sum",
    "summe",
    "gesamt",
    "gesamtergebnis",
    "totale",
    "totaal",
    "total général",
    "итого",
    "合計",
];
const MARKS: [DecimalMark; 2] = [DecimalMark::Point, DecimalMark::Comma];

/// Whether `cell` is what a spreadsheet or a report calls its totals.
pub(super) fn is_label(cell: &[u8]) -> bool {
    let label = String::from_utf8_lossy(&cell[..cell.len().min(64)]).to_lowercase();
    LABELS.contains(&label.trim().trim_end_matches(':'))
}

/// The sum of one column under each decimal mark, or `None` once a cell was no number under it.
#[derive(Clone, Copy)]
pub(super) struct ColumnSum([Option<f64>; 2]);

impl ColumnSum {
    pub(super) const ZERO: Self = Self([Some(0.0); 2]);

    pub(super) fn add(&mut self, cell: &[u8]) {
        // Empty cells and words such as "n/a" count for nothing, as in a spreadsheet.
        if cell.iter().any(u8::is_ascii_digit) {
            for (sum, mark) in self.0.iter_mut().zip(MARKS) {
                *sum = sum.and_then(|sum| Some(sum + number(cell, mark)?));
            }
        }
    }

    /// Whether `cell` is this sum, to the digits that it shows. A sum of zero proves nothing.
    pub(super) fn is(self, cell: &[u8]) -> bool {
        self.0.into_iter().zip(MARKS).any(|(sum, mark)| {
            let point = if mark == DecimalMark::Point { b'.' } else { b',' };
            let fraction = cell.iter().skip_while(|&&byte| byte != point);
            let digits = fraction.filter(|byte| byte.is_ascii_digit()).count().min(20);
            let rounding = 0.5 / 10_f64.powi(digits as i32);
            sum.zip(number(cell, mark)).is_some_and(|(sum, total)| {
                total != 0.0 && (sum - total).abs() <= rounding + 1e-9 * total.abs()
            })
        })
    }
}

fn number(cell: &[u8], mark: DecimalMark) -> Option<f64> {
    let text = String::from_utf8_lossy(cell).replace(['$', '€', '£', '¥', '%'], "");
    let (spelling, mut cell) =
        (Spelling { decimal: Some(mark), ..Spelling::default() }, Vec::new());
    spelling.parse(&DataType::Float64, &text, &mut cell).ok()?;
    Some(f64::from_le_bytes(cell.try_into().ok()?))
}
