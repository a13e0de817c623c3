//! One opened file of the input, whatever its format.

use std::sync::Arc;

use keyship_artifacts::{Error, Result};

use crate::bands::{BandReader, bands_within};
use crate::block::Block;
use crate::decoder::{BlockReader, CellSource, Decoder, Extent, FileSchema, ReadRequest, Split};
use crate::file_bytes::FileBytes;
use crate::formats::{self, Unpacker};
use crate::listing::{self, FoundFile};
use crate::options::Settings;
use crate::partition::{self, Partition};

#[derive(Default)]
pub(crate) struct InputFile {
    /// Its name, fit for a message.
    pub(crate) name: Arc<str>,
    /// Its bytes as they were listed, unless it is a stream.
    pub(crate) original: Option<FileBytes>,
    /// `None` if it has no rows, and so says nothing about columns.
    pub(crate) decoder: Option<Box<dyn Decoder>>,
    pub(crate) partitions: Vec<Partition>,
    /// What was guessed about it.
    pub(crate) notes: Vec<String>,
    /// The origin of its first byte or row.
    pub(crate) first_origin: u64,
    /// Where each wanted column comes from.
    pub(crate) sources: Vec<CellSource>,
    /// The host that opened it.
    pub(crate) opener: usize,
    /// Whether it is read from an unpacked copy, which only that host has.
    pub(crate) is_copy: bool,
}

impl InputFile {
    /// The file as it was `found`, not yet opened.
    pub(crate) fn listed(found: &FoundFile) -> Self {
        let original = found.bytes.clone();
        let shown = || listing::shown(&found.listed.name).into();
        let name = original.as_ref().map_or_else(shown, |bytes| bytes.name.clone());
        Self { name, original, partitions: partitions_of(found), ..Self::default() }
    }

    /// The size of one of its splits, and the host that must read it, if one must.
    pub(crate) fn piece(&self, split: &Split) -> (u64, Option<usize>) {
        (split.bytes, self.is_copy.then_some(self.opener))
    }

    /// The decoder of a file that is known to have columns or splits.
    pub(crate) fn decoder(&self) -> &dyn Decoder {
        self.decoder.as_deref().expect("an empty file has no columns and no splits")
    }

    pub(crate) fn schema(&self) -> Option<FileSchema<'_>> {
        self.decoder.as_ref().map(|decoder| decoder.schema())
    }

    pub(crate) fn extent(&self) -> Extent {
        self.decoder.as_ref().map_or(Extent::Rows(0), |decoder| decoder.extent())
    }

    pub(crate) fn is_remote(&self) -> bool {
        self.original.as_ref().is_some_and(FileBytes::is_remote)
    }

    /// `request` gets this file's origins.
    pub(crate) fn read<'a>(
        &'a self,
        split: &Split,
        request: ReadRequest<'a>,
    ) -> Result<SplitReader<'a>> {
        let request = ReadRequest { first_origin: self.first_origin, ..request };
        let reader = self.reader(split, request).map_err(|error| self.explain(error))?;
        Ok(SplitReader { file: self, split: split.clone(), reader, share_done: 0.0 })
    }

    fn reader<'a>(
        &'a self,
        split: &Split,
        request: ReadRequest<'a>,
    ) -> Result<Box<dyn BlockReader + 'a>> {
        let decoder = self.decoder();
        let is_field = |source: &&CellSource| matches!(source, CellSource::Field(_));
        if let Some(room) = request.room.filter(|room| split.memory > room.bytes)
            && request.sources.iter().filter(is_field).count() > 1
        {
            let bands = bands_within(&decoder.column_memory(split, request.sources)?, room.bytes);
            if bands.len() > 1 {
                let reader = BandReader::new(&self.name, decoder, split, request, bands, room);
                return Ok(Box::new(reader));
            }
        }
        decoder.reader(split, request)
    }

    /// `file:line` or `file: row N`, for the byte or row `at`.
    pub(crate) fn describe(&self, at: u64) -> String {
        self.decoder.as_ref().map_or_else(|| self.name.to_string(), |decoder| decoder.describe(at))
    }

    /// A file that changes under a reader looks malformed, but the change is the cause.
    pub(crate) fn explain(&self, error: Error) -> Error {
        self.original.as_ref().and_then(|file| file.check_unchanged().err()).unwrap_or(error)
    }
}

fn partitions_of(found: &FoundFile) -> Vec<Partition> {
    partition::of(&keyship_store::display_location(&found.listed.name), found.given)
}

/// Opens `found`, whose contents are `bytes`. Returns `None` if it has no rows.
pub(crate) fn open(
    (found, bytes): &(FoundFile, FileBytes),
    settings: &Settings,
    key: &[String],
    unpacker: &mut Unpacker<'_>,
    notes: &mut Vec<String>,
) -> Result<Option<Box<dyn Decoder>>> {
    let partitions = partitions_of(found);
    let in_header = key.iter().filter(|key| partitions.iter().all(|p| p.name != **key));
    let key: Vec<&str> = in_header.map(String::as_str).collect();
    let decoder = formats::open(bytes.clone(), settings, &key, unpacker, notes)?;
    let schema = decoder.as_ref().map(|decoder| decoder.schema());
    let has_names = matches!(schema, Some(FileSchema::Typed(_) | FileSchema::InRows));
    if has_names && !settings.columns.is_empty() {
        notes.push("names its own columns, so --columns is not used; see --values".into());
    }
    Ok(decoder)
}

/// The one of `files` that has `origin`.
pub(crate) fn file_of(files: &[InputFile], origin: u64) -> &InputFile {
    &files[files.partition_point(|file| file.first_origin <= origin) - 1]
}

/// `file:line` or `file: row N`.
pub(crate) fn describe(files: &[InputFile], origin: u64) -> String {
    let file = file_of(files, origin);
    file.describe(origin - file.first_origin)
}

/// Reads one split, a block at a time.
pub struct SplitReader<'a> {
    file: &'a InputFile,
    split: Split,
    reader: Box<dyn BlockReader + 'a>,
    share_done: f64,
}

impl SplitReader<'_> {
    /// Fills `block`, or returns false at the end of the split. While there is much to do before
    /// the first row, the block stays empty, so that the caller gets to see to other things.
    ///
    /// # Errors
    /// If a row is bad, or the file cannot be read or has changed.
    pub fn next(&mut self, block: &mut Block) -> Result<bool> {
        let has_more = self.reader.next(block).map_err(|error| self.file.explain(error))?;
        if has_more {
            let covered = || self.split.share_covered(block, self.file.first_origin);
            self.share_done = self.share_done.max(self.reader.share_done().unwrap_or_else(covered));
        }
        Ok(has_more)
    }

    /// How much of the split is done, from 0 to 1. It never falls.
    pub fn share_done(&self) -> f64 {
        self.share_done
    }
}
