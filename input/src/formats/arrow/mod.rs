//! From Arrow arrays to rows of cells, for every format whose decoder yields them.

mod arrays;
mod columns;
mod convert;
pub(crate) mod flat_schema;
mod readings;
mod types;
mod writer_notes;

use std::ops::Range;

use arrow_array::RecordBatch;
use keyship_artifacts::manifest::MAX_ROW_BYTES;
use keyship_artifacts::schema::DataType;
use keyship_artifacts::value::Value;
use keyship_artifacts::{Error, Result};

pub(crate) use arrays::Utf8;
pub(crate) use columns::{ArrowColumns, SchemaExtras};
pub(crate) use convert::convert;
pub(crate) use readings::Unfit;
pub(crate) use types::Leaf;

use crate::block::Cells;
use crate::decoder::{CellSource, ReadRequest, describe_row};
use arrays::Values;
use columns::DecodedField;

/// How one wanted column is made.
enum Recipe<'a> {
    Constant(Option<&'a [u8]>),
    /// The decoded column at this position has the wanted type.
    Exact(usize),
    /// It has this other type.
    Converted(usize, DataType),
}

/// Turns one batch after another into the rows that a request asks for.
pub(crate) struct ArrowRows<'a> {
    file: &'a str,
    request: ReadRequest<'a>,
    recipes: Vec<Recipe<'a>>,
    /// In the file's order, which is that of a batch's columns.
    decoded: Vec<DecodedField>,
    /// If the table lacks some rows: the first row of the split, and which it has from there on.
    live: Option<(u64, Vec<bool>)>,
    batch: Vec<Values>,
    /// The place in the file of the batch's first row.
    first_row: u64,
    /// The rows of `batch` that are not yet read.
    unread: Range<usize>,
    scratch: Vec<u8>,
}

impl<'a> ArrowRows<'a> {
    /// `decoded` has each field among the request's sources. `rows` are those that will be read.
    pub(crate) fn new(
        file: &'a str,
        request: ReadRequest<'a>,
        mut decoded: Vec<DecodedField>,
        rows: Range<u64>,
    ) -> Result<Self> {
        decoded.sort_by_key(|decoded| decoded.field);
        let recipes = request.sources.iter().zip(request.columns).map(|(source, column)| {
            let at = match source {
                CellSource::Constant(cell) => return Recipe::Constant(cell.as_deref()),
                CellSource::Field(field) => decoded.partition_point(|other| other.field < *field),
            };
            let DecodedField { field, data_type, .. } = &decoded[at];
            let stored = match request.view {
                Some(view) => view.renamed(*field, data_type.clone()),
                None => data_type.clone(),
            };
            match &column.data_type {
                wanted if stored == *wanted => Recipe::Exact(at),
                _ => Recipe::Converted(at, stored),
            }
        });
        let recipes = recipes.collect();
        let live = request.view.map_or(Ok(None), |view| view.live_rows(rows.clone()))?;
        let live = live.map(|live| (rows.start, live));
        let (batch, scratch) = (Vec::new(), Vec::new());
        Ok(Self {
            file,
            request,
            recipes,
            decoded,
            live,
            batch,
            first_row: 0,
            unread: 0..0,
            scratch,
        })
    }

    /// How many cells a row has.
    pub(crate) fn width(&self) -> usize {
        self.recipes.len()
    }

    /// Goes on to `batch`, which has just the stored fields and starts at the file's `first_row`.
    pub(crate) fn load(
        &mut self,
        batch: &RecordBatch,
        first_row: u64,
        utf8: Utf8,
    ) -> Result<(), &'static str> {
        let columns = self.decoded.iter().enumerate().map(|(at, decoded)| {
            let (data_type, readings) = (&decoded.data_type, &mut decoded.readings.iter());
            let Some((start, step)) = decoded.counted else {
                return Values::new(batch.columns().get(at)?, data_type, utf8, readings);
            };
            Some(Values::counted(start.wrapping_add((first_row as i64).wrapping_mul(step)), step))
        });
        self.batch = columns.collect::<Option<_>>().ok_or("a column has another type")?;
        (self.first_row, self.unread) = (first_row, 0..batch.num_rows());
        Ok(())
    }

    /// Frees the batch, so that two are not held while the next is decoded.
    pub(crate) fn unload(&mut self) {
        self.batch.clear();
        self.unread = 0..0;
    }

    pub(crate) fn has_more(&self) -> bool {
        !self.unread.is_empty()
    }

    /// Adds rows of the batch until it ends or `cells` is full.
    pub(crate) fn fill(&mut self, cells: &mut Cells) -> Result<()> {
        while !cells.is_full()
            && let Some(row) = self.unread.next()
        {
            let in_file = self.first_row + row as u64;
            if self.live.as_ref().is_some_and(|(first, live)| !live[(in_file - first) as usize]) {
                continue;
            }
            match self.push_row(row, cells) {
                Ok(()) => cells.end_row(self.request.first_origin + in_file),
                Err(_) if self.request.sample.is_some() => cells.drop_row(),
                Err(cause) => return Err(Error::input(cause).at(describe_row(self.file, in_file))),
            }
        }
        Ok(())
    }

    #[inline(always)]
    fn push_row(&mut self, row: usize, cells: &mut Cells) -> Result<(), String> {
        for (recipe, column) in self.recipes.iter().zip(self.request.columns) {
            let unfit = |unfit: Unfit| unfit.explain(column);
            match *recipe {
                Recipe::Constant(cell) => cells.push_copy(cell),
                Recipe::Exact(at) => {
                    cells.push_with(|out| self.batch[at].push(row, out)).map_err(unfit)?
                }
                Recipe::Converted(at, ref stored) => {
                    self.scratch.clear();
                    let value = match self.batch[at].push(row, &mut self.scratch) {
                        Err(Unfit::Infinite(word))
                            if column.data_type == DataType::Text && stored.nesting() == 0 =>
                        {
                            Ok(Value::Text(word))
                        }
                        present => {
                            Value::decode(stored, present.map_err(unfit)?.then_some(&self.scratch))
                        }
                    };
                    cells.push_with(|out| {
                        value
                            .map_err(|error| error.to_string())
                            .and_then(|value| {
                                convert(value, &column.data_type, &self.request.spelling, out)
                            })
                            .map_err(|cause| self.request.misfit(column, cause))
                    })?;
                }
            }
            if cells.made_bytes() > 2 * MAX_ROW_BYTES {
                return Err(unfit(Unfit::TooLong));
            }
        }
        Ok(())
    }
}
