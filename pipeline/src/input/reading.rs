//! What every reader is told, and how it words a cell that does not fit.

use std::fmt::Display;

use keyship_artifacts::schema::Column;
use keyship_artifacts::{Error, Result};

use super::block::Block;
use super::file::{Body, Feed, File, Split};
use super::json::JsonReader;
use super::parquet::ParquetReader;
use super::text::TextReader;
use crate::cells::{ParseError, Spelling, escaped, quoted};

#[derive(Clone, Copy, Default)]
pub(super) struct Reading<'a> {
    pub(super) columns: &'a [Column],
    /// Where in the file each of the columns comes from.
    pub(super) feeds: &'a [Feed],
    pub(super) spelling: Spelling,
    pub(super) nulls: &'a [String],
    /// The types that `--type` gave.
    pub(super) declared: &'a [Column],
    /// The types that the table already has.
    pub(super) inherited: &'a [Column],
    /// When sampling, how many more rows to read. Bad rows are then passed over.
    pub(super) sample: Option<usize>,
}

pub(super) fn in_column(column: &Column, cause: impl Display) -> String {
    format!("column {}: {cause}", quoted(&column.name))
}

impl Reading<'_> {
    /// Says that a value is not of its column's type, and what to do.
    #[cold]
    pub(super) fn misfit(&self, column: &Column, cause: impl Display) -> String {
        let (name, data_type) = (escaped(&column.name), escaped(&column.data_type.to_string()));
        let way_out = if self.inherited.contains(column) {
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
    pub(super) fn unparsed(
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

/// Reads one split, a block at a time.
pub(crate) struct SplitReader<'a> {
    file: &'a File,
    format: FormatReader<'a>,
}

enum FormatReader<'a> {
    Text(TextReader<'a>),
    Json(JsonReader<'a>),
    Parquet(ParquetReader<'a>),
}

impl<'a> SplitReader<'a> {
    pub(super) fn new(file: &'a File, split: &Split, reading: Reading<'a>) -> Result<Self> {
        let range = split.range.clone();
        let format = match &file.body {
            Body::Text(text) => TextReader::new(file, text, range, reading).map(FormatReader::Text),
            Body::Json(json) => JsonReader::new(file, json, range, reading).map(FormatReader::Json),
            Body::Parquet(parquet) => {
                ParquetReader::new(file, parquet, split, reading).map(FormatReader::Parquet)
            }
            Body::Empty => Err(Error::call(format!("{}: has no splits", file.source.name))),
        };
        Ok(Self { file, format: format.map_err(|error| file.explain(error))? })
    }

    /// Fills `block` with at least one row, or returns false at the end of the split.
    pub(crate) fn next(&mut self, block: &mut Block) -> Result<bool> {
        let read = match &mut self.format {
            FormatReader::Text(reader) => reader.next(block),
            FormatReader::Json(reader) => reader.next(block),
            FormatReader::Parquet(reader) => reader.next(block),
        };
        read.map_err(|error| self.file.explain(error))
    }
}
