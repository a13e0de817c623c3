//! Rows from all over the input, at positions that depend on the input alone.

use keyship_artifacts::Result;
use keyship_artifacts::manifest::Plan;
use keyship_artifacts::row::RowShape;
use keyship_input::Input;

use super::encode::key_of;
use crate::compression_trial::ByteStrings;

/// A sample stops growing here, so that huge rows do not take the memory.
const MOST_BYTES: usize = 32 << 20;
/// Enough to learn symbols from, and to tell whether values repeat.
const CELL_ROWS: usize = 1 << 14;

/// The key records of about `rows` rows.
pub(super) fn keys(input: &Input, plan: &Plan, rows: usize) -> Result<ByteStrings> {
    let (shape, mut keys, mut buffer) = (RowShape::new(plan), ByteStrings::default(), Vec::new());
    input.sample(rows, input.key(), &mut |block| {
        for row in 0..block.rows() {
            if let Some(key) =
                key_of(&shape, block, row, &mut buffer).filter(|_| keys.bytes() < MOST_BYTES)
            {
                keys.push(key);
            }
        }
    })?;
    Ok(keys)
}

/// For each column, some of its cells that are not null.
pub(super) fn cells(input: &Input) -> Result<Vec<ByteStrings>> {
    let mut columns = vec![ByteStrings::default(); input.columns().len()];
    let share = MOST_BYTES / columns.len();
    let all: Vec<usize> = (0..columns.len()).collect();
    input.sample(CELL_ROWS, &all, &mut |block| {
        for (column, cells) in columns.iter_mut().enumerate() {
            for cell in (0..block.rows()).filter_map(|row| block.cell(row, column)) {
                if cells.bytes() + 8 * cells.count() < share {
                    cells.push(cell);
                }
            }
        }
    })?;
    Ok(columns)
}
