//! The columns of an Arrow schema, whether a Parquet file, an Arrow file or a stream has it.

use std::ops::Range;
use std::sync::Arc;

use arrow_schema::{FieldRef, Fields, Schema};
use keyship_artifacts::schema::{Column, DataType, TimeUnit};
use keyship_artifacts::text::quoted;
use keyship_artifacts::{Error, Result};

use super::readings::Reading;
use super::types::{Context, Leaf, TypeWalk};
use super::writer_notes::{WriterNotes, spark_field};
use crate::decoder::{CellSource, FileColumn, ReadRequest, fields_of};

/// What is known beside the schema.
#[derive(Default)]
pub(crate) struct SchemaExtras<'a> {
    /// For Parquet, what each leaf column is.
    pub(crate) leaves: Vec<Leaf>,
    pub(crate) created_by: &'a str,
    /// The fields whose declared type is a stand-in for an integer of over 64 bits.
    pub(crate) too_wide: Vec<usize>,
    /// Unless it is a stream.
    pub(crate) rows: Option<u64>,
}

/// A wanted field, as its arrays hold it.
pub(crate) struct DecodedField {
    /// Its position among the columns.
    pub(crate) field: usize,
    pub(crate) data_type: DataType,
    /// What to ask Parquet's decoder for.
    pub(crate) asked: Option<FieldRef>,
    /// Its INT96 leaves, and the unit that each is read in.
    pub(crate) int96: Vec<(usize, TimeUnit)>,
    /// How to read each of its leaves.
    pub(super) readings: Vec<Reading>,
    /// If no array holds it: its value in the first row, and its step.
    pub(super) counted: Option<(i64, i64)>,
}

pub(crate) struct ArrowColumns {
    file: Arc<str>,
    /// The schema's fields, and then perhaps the range index of pandas.
    pub(crate) columns: Vec<FileColumn>,
    /// The fields as Parquet's decoder is asked for them, unless a wanted type says otherwise.
    pub(crate) asked: Fields,
    /// For each field, its leaves.
    pub(crate) spans: Vec<Range<usize>>,
    declared: Fields,
    leaves: Vec<Leaf>,
    too_wide: Vec<usize>,
    notes: WriterNotes,
}

impl ArrowColumns {
    pub(crate) fn new(file: Arc<str>, schema: &Schema, extras: SchemaExtras<'_>) -> Self {
        let mut notes = WriterNotes::new(schema, extras.created_by);
        // Tools that filter or cut up a frame leave its metadata as it was.
        notes.range_index.take_if(|index| {
            extras.rows.is_some_and(|rows| rows != index.rows)
                || schema.fields().find(&index.name).is_some()
        });
        let SchemaExtras { leaves, too_wide, .. } = extras;
        let (columns, spans, asked) = Default::default();
        let declared = schema.fields().clone();
        let mut all = Self { file, columns, asked, spans, declared, leaves, too_wide, notes };
        let (mut asked, mut leaf) = (Vec::new(), 0);
        for (at, field) in schema.fields().iter().enumerate() {
            let (walk, field_asked, data_type) = all.walk(at, leaf, None);
            let span = leaf..walk.leaf;
            leaf = span.end;
            all.columns.push(FileColumn { name: field.name().clone(), data_type, origin: None });
            all.spans.push(span);
            asked.push(field_asked);
        }
        all.asked = asked.into();
        all.columns.extend(all.notes.range_index.iter().map(|index| FileColumn {
            name: index.name.clone(),
            data_type: Ok(DataType::Int64),
            origin: None,
        }));
        all
    }

    fn walk(
        &self,
        at: usize,
        first_leaf: usize,
        wanted: Option<&DataType>,
    ) -> (TypeWalk<'_>, FieldRef, Result<DataType>) {
        let (field, notes) = (&self.declared[at], &self.notes);
        let spark = spark_field(&notes.spark_schema, at, field.name());
        let pandas = notes.pandas_types.get(field.name()).map_or("", String::as_str);
        let mut walk = TypeWalk::new(&self.leaves, first_leaf, notes);
        let (asked, mut data_type) = walk.field(field, Context { spark, pandas, wanted, field });
        if self.too_wide.contains(&at) {
            data_type = Err("integers of 128 bits are not supported; cast it to a decimal".into());
        }
        let data_type = data_type.map_err(|cause| {
            let (file, column) = (&self.file, quoted(field.name()));
            Error::input(format!("{file}: column {column}: {cause}, or leave it out with --values"))
        });
        (walk, asked, data_type)
    }

    /// The schema's own fields among `sources`, in its order.
    pub(crate) fn stored_fields(&self, sources: &[CellSource]) -> Vec<usize> {
        let mut fields = fields_of(sources);
        fields.retain(|&field| field < self.declared.len());
        fields
    }

    /// How each field among the sources of `request` is decoded.
    pub(crate) fn decoded(&self, request: &ReadRequest<'_>) -> Result<Vec<DecodedField>> {
        let decode = |field: usize, column: &Column| {
            let Some(span) = self.spans.get(field) else {
                let counted =
                    self.notes.range_index.as_ref().map(|index| (index.start, index.step));
                let (int96, readings, data_type) = (Vec::new(), Vec::new(), DataType::Int64);
                return Ok(DecodedField {
                    field,
                    data_type,
                    asked: None,
                    int96,
                    readings,
                    counted,
                });
            };
            let (walk, asked, data_type) = self.walk(field, span.start, Some(&column.data_type));
            let TypeWalk { int96, readings, .. } = walk;
            Ok(DecodedField {
                field,
                data_type: data_type?,
                asked: Some(asked),
                int96,
                readings,
                counted: None,
            })
        };
        let wanted = request.sources.iter().zip(request.columns);
        let decoded = wanted.filter_map(|(source, column)| match source {
            CellSource::Field(field) => Some(decode(*field, column)),
            CellSource::Constant(_) => None,
        });
        decoded.collect()
    }

    /// Refuses a wanted range index that turns out not to be that of these `rows`.
    pub(crate) fn check_range_index(&self, sources: &[CellSource], rows: u64) -> Result<()> {
        let is_wanted = fields_of(sources).contains(&self.declared.len());
        match self.notes.range_index.as_ref().filter(|index| is_wanted && index.rows != rows) {
            Some(index) => Err(Error::input(format!(
                "{}: column {}: it is a pandas index of {} rows, but there are {rows}; call \
                 reset_index() before rows are dropped or added, or leave it out with --values",
                self.file,
                quoted(&index.name),
                index.rows
            ))),
            None => Ok(()),
        }
    }
}
