//! What a format implements, what its reader is told, and how it words a cell that does not fit.

use std::any::Any;
use std::fmt::Display;
use std::ops::Range;
use std::path::PathBuf;

use keyship_artifacts::Result;
use keyship_artifacts::schema::{Column, DataType};
use keyship_artifacts::text::{ParseError, escaped, quoted};
use serde::{Deserialize, Serialize};

use crate::block::Block;
use crate::spelling::{Spelling, has_half};

/// One opened file of some format.
pub(crate) trait Decoder: Any + Send + Sync {
    fn schema(&self) -> FileSchema<'_>;

    fn extent(&self) -> Extent;

    /// Cuts the file into parts that can be read apart from each other, in any order.
    fn splits(&self, sources: &[CellSource]) -> Vec<Split>;

    /// Reads a split. When sampling, or if it is divisible, its range may be only a part of one
    /// from [`Self::splits`].
    fn reader<'a>(
        &'a self,
        split: &Split,
        request: ReadRequest<'a>,
    ) -> Result<Box<dyn BlockReader + 'a>>;

    /// `file:line` or `file: row N`, for the byte or row `at`. It may read the file up to there.
    fn describe(&self, at: u64) -> String;

    /// Where the cells of the schema's `field`th column come from, if it is read as `column`.
    fn cell_source(&self, field: usize, _column: &Column) -> Result<CellSource> {
        Ok(CellSource::Field(field))
    }

    /// The bytes that a reader of `split` holds for each of `sources`, by a closer look than
    /// [`Split::memory`] had. It may read the file.
    fn column_memory(&self, _split: &Split, _sources: &[CellSource]) -> Result<Vec<u64>> {
        Ok(Vec::new())
    }

    /// The bytes that the decoder itself holds, if they grow with the file.
    fn footer_memory(&self) -> u64 {
        0
    }

    /// What has been guessed about the file so far, if that may show only far into it.
    fn late_notes(&self) -> Vec<&'static str> {
        Vec::new()
    }
}

/// Reads one split.
pub(crate) trait BlockReader {
    /// Fills `block`, or returns false at the end of the split. A reader that has much to do
    /// before its first row gives empty blocks meanwhile.
    fn next(&mut self, block: &mut Block) -> Result<bool>;

    /// How much of its work is done, from 0 to 1, unless the last block's origins tell that.
    fn share_done(&self) -> Option<f64> {
        None
    }
}

/// What a file says about its columns.
#[derive(Clone, Copy)]
pub(crate) enum FileSchema<'a> {
    /// Names alone, as in CSV. They match in any letter case, and every cell is text.
    Header {
        names: &'a [String],
        /// Names that the header has more than once.
        repeated: &'a [String],
        spelling: Spelling,
    },
    /// Names and types, as in Parquet.
    Typed(&'a [FileColumn]),
    /// Each row names its own, as in JSON, where a column that is left out is null.
    InRows,
}

/// A column of a format that has types.
#[derive(Clone)]
pub(crate) struct FileColumn {
    pub(crate) name: String,
    /// An error matters only if the column is wanted.
    pub(crate) data_type: Result<DataType>,
    /// The row that gave it its type, if a row did.
    pub(crate) origin: Option<u64>,
}

/// A file's length, in the unit that its splits and origins count in.
#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
pub(crate) enum Extent {
    Bytes(u64),
    Rows(u64),
}

/// Where in a file the cells of a wanted column are.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) enum CellSource {
    /// The file's own column at this position.
    Field(usize),
    /// The same cell in every row.
    Constant(Option<Box<[u8]>>),
}

/// The positions of the fields among `sources`, in the file's order.
pub(crate) fn fields_of(sources: &[CellSource]) -> Vec<usize> {
    let field = |source: &CellSource| match source {
        CellSource::Field(field) => Some(*field),
        CellSource::Constant(_) => None,
    };
    let mut fields: Vec<usize> = sources.iter().filter_map(field).collect();
    fields.sort_unstable();
    fields
}

/// A part of a file that one reader reads.
#[derive(Clone, Default, Serialize, Deserialize)]
pub(crate) struct Split {
    /// Which of the file's splits or row groups it is.
    pub(crate) index: usize,
    /// Bytes or rows, as the file's [`Extent`] is.
    pub(crate) range: Range<u64>,
    /// About how many bytes its wanted cells have.
    pub(crate) bytes: u64,
    /// The most that its reader holds beyond a few blocks, going by what is known of the file.
    pub(crate) memory: u64,
    /// The most of that for one column.
    pub(crate) column_memory: u64,
    /// Whether a reader can start at any of its rows without much of the work for those before.
    pub(crate) is_divisible: bool,
}

impl Split {
    /// The share of it that is read up to the end of `block`, in a file that starts at `first_origin`.
    pub(crate) fn share_covered(&self, block: &Block, first_origin: u64) -> f64 {
        let last = block.rows().checked_sub(1).map_or(0, |last| block.origin(last).0);
        let covered = last.saturating_sub(first_origin).saturating_sub(self.range.start);
        (covered as f64 / (self.range.end - self.range.start).max(1) as f64).min(1.0)
    }
}

/// What the readers of an input may hold.
#[derive(Clone, Debug)]
pub struct ReaderRoom {
    /// The memory of each. One that needs more reads a few columns at a time.
    pub bytes: u64,
    /// How many may be open at once.
    pub readers: usize,
    /// The folder in which those columns wait for the others.
    pub scratch: PathBuf,
}

/// How a lake table sees one of its data files.
pub(crate) trait TableView: Sync {
    /// For each of the file's `rows`, whether the table has it. `None` means that it has all.
    fn live_rows(&self, rows: Range<u64>) -> Result<Option<Vec<bool>>>;

    /// The `stored` type of a field, with the names that the table gives its nested fields. One
    /// that the table has dropped is called [`DROPPED_FIELD`].
    fn renamed(&self, field: usize, stored: DataType) -> DataType;
}

pub(crate) const DROPPED_FIELD: &str = "\0dropped";

/// What a reader is asked for.
#[derive(Clone, Copy, Default)]
pub(crate) struct ReadRequest<'a> {
    pub(crate) columns: &'a [Column],
    /// Where in the file each of the columns comes from.
    pub(crate) sources: &'a [CellSource],
    /// The origin of the file's first byte or row.
    pub(crate) first_origin: u64,
    pub(crate) spelling: Spelling,
    pub(crate) nulls: &'a [String],
    /// The types that `--type` gave.
    pub(crate) declared: &'a [Column],
    /// The types that the table already has.
    pub(crate) inherited: &'a [Column],
    /// When sampling, how many more rows to read. Bad rows are then passed over.
    pub(crate) sample: Option<usize>,
    /// If memory is limited.
    pub(crate) room: Option<&'a ReaderRoom>,
    /// If the file belongs to a lake table.
    pub(crate) view: Option<&'a dyn TableView>,
}

/// `name` as a header is matched: without letter case or surrounding spaces.
pub(crate) fn folded(name: &str) -> String {
    name.trim().to_lowercase()
}

/// `file: row N`, for the row that has `before` rows before it.
pub(crate) fn describe_row(file: &str, before: u64) -> String {
    format!("{file}: row {}", before + 1)
}

pub(crate) fn in_column(column: &Column, cause: impl Display) -> String {
    format!("column {}: {cause}", quoted(&column.name))
}

impl ReadRequest<'_> {
    /// Says that a value is not of its column's type, and what to do.
    #[cold]
    pub(crate) fn misfit(&self, column: &Column, cause: impl Display) -> String {
        let (name, data_type) = (escaped(&column.name), escaped(&column.data_type.to_string()));
        let way_out = if has_half(&column.data_type) && !self.spelling.rounds_to_half {
            format!(
                " or, to round it, pass --type '{name}={data_type}' and its like for each float16"
            )
        } else if self.inherited.contains(column) {
            ", since the table's column has that type".into()
        } else if self.declared.contains(column) {
            format!(" or drop --type {name}={data_type}")
        } else {
            format!(" or pass --type {name}=text")
        };
        in_column(column, format_args!("{cause}; fix the value{way_out}"))
    }

    /// The same for text that did not parse. `cell` is that text, if `--null` could apply to it.
    #[cold]
    pub(crate) fn unparsed(
        &self,
        column: &Column,
        error: &ParseError,
        cell: Option<&str>,
    ) -> String {
        let means_null = |cell: &&str| {
            let words = ["na", "n/a", "#n/a", "null", "none", "nan", "\\n", "-"];
            words.iter().any(|word| cell.eq_ignore_ascii_case(word))
        };
        match cell.filter(means_null) {
            _ if error.names_a_flag() => in_column(column, error),
            Some(cell) => {
                format!("{}; if it means null, pass --null '{cell}'", self.misfit(column, error))
            }
            None => self.misfit(column, error),
        }
    }
}
