//! A Parquet file as a Delta table sees it: the table's columns, and only its live rows.

use std::collections::HashMap;
use std::ops::Range;
use std::sync::Arc;

use delta_kernel::scan::state::DvInfo;
use keyship_artifacts::schema::{Column, DataType};
use keyship_artifacts::value::Value;
use keyship_artifacts::{Error, Result, text};

use super::log::DeltaLog;
use super::schema::TableSchema;
use crate::decoder::{
    BlockReader, CellSource, Decoder, Extent, FileSchema, ReadRequest, Split, TableView, in_column,
};
use crate::file::InputFile;
use crate::file_bytes::FileBytes;
use crate::formats::arrow::convert;
use crate::formats::parquet::ParquetFile;
use crate::lake::CHANGE_TYPE;
use crate::listing::shown;

/// What the log says about one data file.
#[derive(Clone, Default)]
pub(super) struct FileAction {
    pub(super) path: String,
    pub(super) size: Option<u64>,
    pub(super) partition_values: HashMap<String, Option<String>>,
    /// The rows that are not read.
    pub(super) deleted: DvInfo,
    /// If it has a vector, the only rows that are read.
    pub(super) among: DvInfo,
    /// In a change feed: the commit, and what every row does unless the file says so itself.
    pub(super) change: Option<(u64, Option<&'static str>)>,
}

pub(super) struct DeltaFile {
    log: Arc<DeltaLog>,
    schema: Arc<TableSchema>,
    action: FileAction,
    /// `None` for the entry that stands for the table itself.
    parquet: Option<ParquetFile>,
}

impl DeltaFile {
    pub(super) fn without_rows(log: &Arc<DeltaLog>, schema: &Arc<TableSchema>) -> InputFile {
        let file = Self {
            log: log.clone(),
            schema: schema.clone(),
            action: FileAction::default(),
            parquet: None,
        };
        InputFile { name: log.name.clone(), decoder: Some(Box::new(file)), ..InputFile::default() }
    }

    /// The file of `action`, not yet opened.
    pub(super) fn listed(log: &DeltaLog, action: &FileAction) -> Result<InputFile> {
        let bytes = log.file(&action.path, action.size)?.ok_or_else(|| gone(log, action))?;
        Ok(InputFile { name: bytes.name.clone(), original: Some(bytes), ..InputFile::default() })
    }

    pub(super) fn open(
        log: &Arc<DeltaLog>,
        schema: &Arc<TableSchema>,
        action: &FileAction,
        bytes: &FileBytes,
    ) -> Result<Self> {
        // A bucket was not asked about the file so far, so a failure may mean that it is gone.
        let parquet = ParquetFile::open(bytes.clone()).map_err(|error| {
            match log.file(&action.path, None) {
                Ok(None) => gone(log, action),
                _ => error,
            }
        })?;
        let (log, schema, action) = (log.clone(), schema.clone(), action.clone());
        Ok(Self { log, schema, action, parquet: Some(parquet) })
    }

    /// The cell that the log spells as `text`, for the table's column `at`, read as `column`.
    fn constant(&self, at: usize, text: Option<&str>, column: &Column) -> Result<CellSource> {
        let Some(text) = text.filter(|text| !text.is_empty()) else {
            return Ok(CellSource::Constant(None));
        };
        let refuse = |cause: String| {
            let cause = format!("the partition value of {}: {cause}", shown(&self.action.path));
            Error::input(in_column(column, cause)).at(&self.log.name)
        };
        let (data_type, mut own, mut cell) =
            (self.schema.columns[at].data_type.clone()?, Vec::new(), Vec::new());
        match data_type {
            DataType::Binary => own.extend_from_slice(text.as_bytes()),
            _ => text::parse(&data_type, text, &mut own)
                .map_err(|error| refuse(error.to_string()))?,
        }
        if data_type == column.data_type {
            return Ok(CellSource::Constant(Some(own.into())));
        }
        let value = Value::decode(&data_type, Some(&own))?;
        let present =
            convert(value, &column.data_type, &Default::default(), &mut cell).map_err(refuse)?;
        Ok(CellSource::Constant(present.then(|| cell.into())))
    }
}

fn gone(log: &DeltaLog, action: &FileAction) -> Error {
    let way_out = match action.change {
        Some(_) => {
            "its changes cannot be applied; run `keyship build` on the Delta table, and follow it from there"
        }
        None => "this version cannot be read; choose a later one, or restore the file",
    };
    Error::input(format!(
        "{}: its file {} is missing, as after a VACUUM, so {way_out}",
        log.name,
        shown(&action.path)
    ))
}

impl Decoder for DeltaFile {
    fn schema(&self) -> FileSchema<'_> {
        FileSchema::Typed(&self.schema.columns)
    }

    fn extent(&self) -> Extent {
        self.parquet.as_ref().map_or(Extent::Rows(0), ParquetFile::extent)
    }

    fn splits(&self, sources: &[CellSource]) -> Vec<Split> {
        self.parquet.as_ref().map_or_else(Vec::new, |parquet| parquet.splits(sources))
    }

    fn reader<'a>(
        &'a self,
        split: &Split,
        request: ReadRequest<'a>,
    ) -> Result<Box<dyn BlockReader + 'a>> {
        let parquet = self.parquet.as_ref().expect("only a data file has splits");
        parquet.reader(split, ReadRequest { view: Some(self), ..request })
    }

    fn column_memory(&self, split: &Split, sources: &[CellSource]) -> Result<Vec<u64>> {
        self.parquet.as_ref().expect("only a data file has splits").column_memory(split, sources)
    }

    fn footer_memory(&self) -> u64 {
        self.parquet.as_ref().map_or(0, ParquetFile::footer_memory)
    }

    fn describe(&self, at: u64) -> String {
        self.parquet
            .as_ref()
            .map_or_else(|| self.log.name.to_string(), |parquet| parquet.describe(at))
    }

    fn cell_source(&self, at: usize, column: &Column) -> Result<CellSource> {
        // A type that we lack is refused even if --type names another.
        self.schema.columns[at].data_type.as_ref().map_err(Error::clone)?;
        let Some(parquet) = &self.parquet else { return Ok(CellSource::Constant(None)) };
        let position = match (self.schema.fields.field_at_index(at), self.action.change) {
            (Some(field), _) => {
                match self.action.partition_values.get(self.schema.stored_name(field)) {
                    Some(value) => return self.constant(at, value.as_deref(), column),
                    None => self.schema.position(field, &parquet.fields),
                }
            }
            (None, Some((commit, _))) if self.schema.columns[at].name != CHANGE_TYPE => {
                return self.constant(at, Some(&commit.to_string()), column);
            }
            (None, Some((_, Some(operation)))) => {
                return self.constant(at, Some(operation), column);
            }
            (None, _) => parquet.fields.find(CHANGE_TYPE).map(|(position, _)| position),
        };
        let Some(position) = position else { return Ok(CellSource::Constant(None)) };
        if let FileSchema::Typed(stored) = parquet.schema() {
            stored[position].data_type.as_ref().map_err(Error::clone)?;
        }
        parquet.cell_source(position, column)
    }
}

impl TableView for DeltaFile {
    fn live_rows(&self, rows: Range<u64>) -> Result<Option<Vec<bool>>> {
        let (among, deleted) =
            (self.log.rows_in(&self.action.among)?, self.log.rows_in(&self.action.deleted)?);
        if among.is_none() && deleted.is_none() {
            return Ok(None);
        }
        let mut live = vec![among.is_none(); (rows.end - rows.start) as usize];
        for (listed, is_live) in [(among, true), (deleted, false)] {
            for row in listed.into_iter().flatten().filter(|row| rows.contains(row)) {
                live[(row - rows.start) as usize] = is_live;
            }
        }
        Ok(Some(live))
    }

    fn renamed(&self, position: usize, stored: DataType) -> DataType {
        let Some(ParquetFile { fields, .. }) = &self.parquet else { return stored };
        let is_plain = stored.nesting() == 0 && !matches!(stored, DataType::Timestamp { .. });
        let mut candidates = self.schema.fields.fields().take_while(|_| !is_plain);
        match candidates.find(|field| self.schema.position(field, fields) == Some(position)) {
            Some(field) => {
                self.schema.renamed(stored, fields[position].data_type(), field.data_type())
            }
            None => stored,
        }
    }
}
