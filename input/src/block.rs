//! A few thousand rows of cells. A text cell stays in the buffer that the file was read into.

use serde::{Deserialize, Serialize};

/// Where a row came from. Origins increase in input order: files by name, then rows.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Origin(pub u64);

/// Marks a span that lies in `Cells::made` and not in `Block::text`.
const MADE: u32 = 1 << 31;
const NULL: Span = Span { start: u32::MAX, end: 0 };

/// A block of made cells ends at either size, so that it stays in the processor's cache.
const FULL_BYTES: usize = 256 << 10;
const FULL_CELLS: usize = 64 << 10;

#[derive(Clone, Copy)]
struct Span {
    start: u32,
    end: u32,
}

/// Rows of cells in canonical form. Passing the same block again reuses its memory.
#[derive(Default)]
pub struct Block {
    pub(crate) text: Vec<u8>,
    pub(crate) cells: Cells,
}

impl Block {
    /// How many rows it has.
    pub fn rows(&self) -> usize {
        self.cells.origins.len()
    }

    /// Where the row came from.
    #[inline]
    pub fn origin(&self, row: usize) -> Origin {
        self.cells.origins[row]
    }

    /// The cell, or `None` for a null.
    #[inline]
    pub fn cell(&self, row: usize, column: usize) -> Option<&[u8]> {
        let Span { start, end } = self.cells.spans[row * self.cells.columns + column];
        match start {
            0..MADE => Some(&self.text[start as usize..end as usize]),
            u32::MAX => None,
            _ => Some(&self.cells.made[(start - MADE) as usize..end as usize]),
        }
    }
}

/// Some columns of a block, in a form that can be sent to another host.
#[derive(Serialize, Deserialize)]
pub(crate) struct PackedBlock {
    origins: Vec<u64>,
    /// Row by row. `None` is a null.
    lengths: Vec<Option<u32>>,
    bytes: Vec<u8>,
}

impl PackedBlock {
    /// The cells of the `columns` that are marked.
    pub(crate) fn of(block: &Block, columns: &[bool]) -> Self {
        let origins = block.cells.origins.iter().map(|origin| origin.0).collect();
        let mut packed = Self { origins, lengths: Vec::new(), bytes: Vec::new() };
        for row in 0..block.rows() {
            for column in (0..columns.len()).filter(|&column| columns[column]) {
                let cell = block.cell(row, column);
                packed.lengths.push(cell.map(|cell| cell.len() as u32));
                packed.bytes.extend_from_slice(cell.unwrap_or_default());
            }
        }
        packed
    }

    /// Fills `block`, with nulls in the columns that were left out. `None` if they were others.
    pub(crate) fn unpack(self, columns: &[bool], block: &mut Block) -> Option<()> {
        let (mut lengths, mut start) = (self.lengths.into_iter(), 0_u32);
        block.cells.reset(columns.len());
        block.text = self.bytes;
        for origin in self.origins {
            for &is_there in columns {
                match if is_there { lengths.next()? } else { None } {
                    Some(length) => {
                        let end = start.checked_add(length)?;
                        block.cells.push_borrowed(std::mem::replace(&mut start, end), end);
                    }
                    None => block.cells.push_null(),
                }
            }
            block.cells.end_row(origin);
        }
        (start as usize == block.text.len()).then_some(())
    }
}

/// The half of a block that a reader writes while it looks at the other.
#[derive(Default)]
pub(crate) struct Cells {
    columns: usize,
    spans: Vec<Span>,
    origins: Vec<Origin>,
    made: Vec<u8>,
}

impl Cells {
    pub(crate) fn reset(&mut self, columns: usize) {
        self.columns = columns;
        self.spans.clear();
        self.origins.clear();
        self.made.clear();
        self.made.shrink_to(8 * FULL_BYTES);
    }

    pub(crate) fn rows(&self) -> usize {
        self.origins.len()
    }

    /// The cells that were not borrowed, back to back.
    pub(crate) fn made(&self) -> &[u8] {
        &self.made
    }

    pub(crate) fn made_bytes(&self) -> usize {
        self.made.len()
    }

    pub(crate) fn is_full(&self) -> bool {
        self.made.len() >= FULL_BYTES || self.spans.len() >= FULL_CELLS
    }

    /// Adds a cell that lies in the block's text.
    #[inline]
    pub(crate) fn push_borrowed(&mut self, start: u32, end: u32) {
        self.spans.push(Span { start, end });
    }

    #[inline]
    pub(crate) fn push_null(&mut self) {
        self.spans.push(NULL);
    }

    /// Adds the cell that `write` appends, or a null if it returns false.
    #[inline]
    pub(crate) fn push_with<E>(
        &mut self,
        write: impl FnOnce(&mut Vec<u8>) -> Result<bool, E>,
    ) -> Result<(), E> {
        let start = self.made.len() as u32 | MADE;
        let present = write(&mut self.made)?;
        self.spans.push(if present { Span { start, end: self.made.len() as u32 } } else { NULL });
        Ok(())
    }

    pub(crate) fn push_copy(&mut self, cell: Option<&[u8]>) {
        let Ok(()) = self.push_with::<std::convert::Infallible>(|out| {
            out.extend_from_slice(cell.unwrap_or_default());
            Ok(cell.is_some())
        });
    }

    #[inline]
    pub(crate) fn end_row(&mut self, origin: u64) {
        self.origins.push(Origin(origin));
    }

    /// Keeps only the first `rows` rows.
    pub(crate) fn truncate(&mut self, rows: usize) {
        self.origins.truncate(rows);
        self.drop_row();
    }

    /// Forgets the cells of a row that was not ended.
    pub(crate) fn drop_row(&mut self) {
        self.spans.truncate(self.origins.len() * self.columns);
    }
}
