//! Opens each file on one host, and gives the others a stand-in for it.
//!
//! A stand-in knows what planning asks of a file: its columns, its length and its splits. It opens
//! the file only if this host turns out to read it, as when several hosts share a large one. A
//! file that had to be unpacked is read by the host that has the copy.

use std::any::Any;
use std::path::{Path, PathBuf};
use std::sync::{Arc, OnceLock};

use keyship_artifacts::schema::DataType;
use keyship_artifacts::{Error, Result};
use serde::{Deserialize, Serialize};

use crate::decoder::{
    BlockReader, CellSource, Decoder, Extent, FileColumn, FileSchema, ReadRequest, Split,
};
use crate::division::{Division, garbled};
use crate::file::InputFile;
use crate::file_bytes::changed;
use crate::formats::Unpacker;
use crate::parallel;
use crate::spelling::Spelling;
use crate::spool::Spool;

/// Opens the file at a position, and adds what it guesses to the notes.
type Open = dyn Fn(usize, &mut Unpacker<'_>, &mut Vec<String>) -> Opened + Send + Sync;
type Opened = Result<Option<Box<dyn Decoder>>>;

/// What all files of an input are opened with.
pub(crate) struct FileOpener<'a> {
    pub(crate) division: &'a Division,
    pub(crate) scratch: &'a Path,
    pub(crate) spelling: Spelling,
}

impl FileOpener<'_> {
    /// Gives each of `files` its decoder, or a stand-in. Every host calls this.
    pub(crate) fn open_all(&self, files: &mut [InputFile], open: Arc<Open>) -> Result<()> {
        let size = |file: &InputFile| file.original.as_ref().map_or(0, |bytes| bytes.len);
        let openers = self.division.spread(files.iter().map(|file| (size(file), None)));
        let (own, mut opened) = (self.division.own(&openers), Vec::new());
        parallel::in_order_with(
            parallel::threads(files.iter().any(InputFile::is_remote)),
            own.len(),
            || Unpacker::new(Spool::new(self.scratch)),
            |unpacker, nth| {
                let (before, mut notes) = (unpacker.bytes_copied(), Vec::new());
                let decoder = open(own[nth], unpacker, &mut notes)
                    .map_err(|error| files[own[nth]].explain(error))?;
                Ok((decoder, notes, unpacker.bytes_copied() > before))
            },
            |file| {
                opened.push(file);
                Ok(())
            },
        )?;
        for (file, &opener) in files.iter_mut().zip(&openers) {
            file.opener = opener;
        }
        for (&at, opened) in own.iter().zip(opened) {
            let file = &mut files[at];
            (file.decoder, file.notes, file.is_copy) = opened;
        }
        if self.division.is_alone() { Ok(()) } else { self.introduce(files, &openers, open) }
    }

    /// Tells the other hosts of the files that this one has opened, and hears of theirs.
    fn introduce(&self, files: &mut [InputFile], openers: &[usize], open: Arc<Open>) -> Result<()> {
        let columns = |at: usize| files[at].schema().map(SharedColumns::of);
        let outline = |at: usize| {
            let (file, own) = (&files[at], columns(at));
            let repeats = at > 0 && openers[at - 1] == openers[at] && columns(at - 1) == own;
            let is_text =
                matches!(file.schema(), Some(FileSchema::Header { .. } | FileSchema::InRows));
            Ok(FileOutline {
                columns: own.filter(|_| !repeats),
                extent: file.decoder.as_ref().map(|decoder| decoder.extent()),
                splits: if is_text { file.decoder().splits(&[]) } else { Vec::new() },
                notes: file.notes.clone(),
                is_copy: file.is_copy,
            })
        };
        let (mut theirs, mut latest) = (Vec::new(), None);
        self.division.in_order(1, openers, outline, |at, mut outline: FileOutline| {
            if let Some(columns) = outline.columns.take() {
                latest = Some(Arc::new(columns.restore(self.spelling)));
            }
            if !self.division.is_me(openers[at]) {
                theirs.push((at, outline, latest.clone()));
            }
            Ok(())
        })?;
        for (at, FileOutline { extent, splits, notes, is_copy, .. }, schema) in theirs {
            let file = &mut files[at];
            (file.notes, file.is_copy) = (notes, is_copy);
            let Some(extent) = extent else { continue };
            file.decoder = Some(Box::new(StandIn {
                name: file.name.clone(),
                schema: schema.ok_or_else(|| garbled("a file has no columns"))?,
                extent,
                splits,
                open: (open.clone(), at, self.scratch.into()),
                opened: OnceLock::new(),
            }));
        }
        Ok(())
    }
}

/// The splits of all `files`, each with the position of its file, once their columns are resolved.
/// Every host calls this.
pub(crate) fn splits_of(
    files: &mut [InputFile],
    division: &Division,
) -> Result<Vec<(usize, Split)>> {
    let openers: Vec<usize> = files.iter().map(|file| file.opener).collect();
    // Only a file's own decoder is sure where its cells are. Mostly they are in the input's order.
    let is_moved = |(column, source): &(usize, CellSource)| !matches!(source, CellSource::Field(field) if field == column);
    let cut = |at: usize| {
        let InputFile { decoder, sources, .. } = &files[at];
        let moved: Vec<_> = sources.iter().cloned().enumerate().filter(is_moved).collect();
        Ok((decoder.as_ref().map_or(Vec::new(), |decoder| decoder.splits(sources)), moved))
    };
    let (mut splits, mut theirs) = (Vec::new(), Vec::new());
    division.in_order(1, &openers, cut, |at, (of_file, moved)| {
        splits.extend(of_file.into_iter().map(|split| (at, split)));
        theirs.extend((!division.is_me(openers[at])).then_some((at, moved)));
        Ok(())
    })?;
    for (at, moved) in theirs {
        let sources = &mut files[at].sources;
        *sources = (0..sources.len()).map(CellSource::Field).collect();
        for (column, source) in moved {
            *sources.get_mut(column).ok_or_else(|| garbled("there is no such column"))? = source;
        }
    }
    Ok(splits)
}

/// Gives the files at the `wanted` positions their own decoders, where they have stand-ins.
pub(crate) fn replace_stand_ins(files: &mut [InputFile], wanted: &[usize]) -> Result<()> {
    let threads = parallel::threads(files.iter().any(InputFile::is_remote));
    let stands_in = |&at: &usize| (files[at].decoder() as &dyn Any).is::<StandIn>();
    let wanted: Vec<usize> = wanted.iter().copied().filter(stands_in).collect();
    let open = |nth: usize| own_decoder(&files[wanted[nth]]).map(drop);
    parallel::in_order(threads, wanted.len(), open, Ok)?;
    for at in wanted {
        let decoder = files[at].decoder.as_deref_mut().map(|decoder| decoder as &mut dyn Any);
        let opened = decoder.and_then(|it| it.downcast_mut::<StandIn>()?.opened.take());
        files[at].decoder = opened.transpose()?;
    }
    Ok(())
}

/// The decoder of a file's own format, even if that means opening the file on this host too.
pub(crate) fn own_decoder(file: &InputFile) -> Result<&dyn Decoder> {
    match (file.decoder() as &dyn Any).downcast_ref::<StandIn>() {
        Some(stand_in) => stand_in.opened().map_err(|error| file.explain(error)),
        None => Ok(file.decoder()),
    }
}

/// What a host tells the others of a file.
#[derive(Serialize, Deserialize)]
struct FileOutline {
    /// Left out if the file before it has the same.
    columns: Option<SharedColumns>,
    /// `None` if it has no rows.
    extent: Option<Extent>,
    /// Those of text, which may be read to find the columns.
    splits: Vec<Split>,
    notes: Vec<String>,
    is_copy: bool,
}

/// A [`FileSchema`] as it travels.
#[derive(PartialEq, Serialize, Deserialize)]
enum SharedColumns {
    Header { names: Vec<String>, repeated: Vec<String>, point_may_group: bool },
    Typed(Vec<(String, Result<DataType, String>)>),
    InRows,
}

/// A [`FileSchema`] as a stand-in holds it.
enum HeldSchema {
    Header { names: Vec<String>, repeated: Vec<String>, spelling: Spelling },
    Typed(Vec<FileColumn>),
    InRows,
}

impl SharedColumns {
    fn of(schema: FileSchema<'_>) -> Self {
        let typed = |FileColumn { name, data_type, .. }: &FileColumn| {
            (name.clone(), data_type.clone().map_err(|error| error.to_string()))
        };
        match schema {
            FileSchema::Header { names, repeated, spelling: Spelling { point_may_group, .. } } => {
                Self::Header { names: names.into(), repeated: repeated.into(), point_may_group }
            }
            FileSchema::Typed(columns) => Self::Typed(columns.iter().map(typed).collect()),
            FileSchema::InRows => Self::InRows,
        }
    }

    /// `given` is the spelling that the options give.
    fn restore(self, given: Spelling) -> HeldSchema {
        let typed = |(name, data_type): (String, Result<DataType, String>)| FileColumn {
            name,
            data_type: data_type.map_err(Error::input),
            origin: None,
        };
        match self {
            Self::Header { names, repeated, point_may_group } => HeldSchema::Header {
                names,
                repeated,
                spelling: Spelling { point_may_group, ..given },
            },
            Self::Typed(columns) => HeldSchema::Typed(columns.into_iter().map(typed).collect()),
            Self::InRows => HeldSchema::InRows,
        }
    }
}

/// The decoder of a file that another host has opened.
struct StandIn {
    name: Arc<str>,
    schema: Arc<HeldSchema>,
    extent: Extent,
    /// As in [`FileOutline`]. Those of the wanted columns come from [`splits_of`].
    splits: Vec<Split>,
    /// With the file's position, and the folder to unpack it in.
    open: (Arc<Open>, usize, PathBuf),
    opened: OnceLock<Result<Box<dyn Decoder>>>,
}

impl StandIn {
    fn opened(&self) -> Result<&dyn Decoder> {
        let (open, at, scratch) = &self.open;
        let opened = self.opened.get_or_init(|| {
            let decoder = open(*at, &mut Unpacker::new(Spool::new(scratch)), &mut Vec::new())?;
            let is_alike = |decoder: &dyn Decoder| {
                decoder.extent() == self.extent
                    && SharedColumns::of(decoder.schema()) == SharedColumns::of(self.schema())
            };
            let decoder = decoder.filter(|decoder| is_alike(&**decoder));
            decoder.ok_or_else(|| changed(&self.name, "is not what another host found it to be"))
        });
        opened.as_deref().map_err(Error::clone)
    }
}

impl Decoder for StandIn {
    fn schema(&self) -> FileSchema<'_> {
        match &*self.schema {
            HeldSchema::Header { names, repeated, spelling } => {
                FileSchema::Header { names, repeated, spelling: *spelling }
            }
            HeldSchema::Typed(columns) => FileSchema::Typed(columns),
            HeldSchema::InRows => FileSchema::InRows,
        }
    }

    fn extent(&self) -> Extent {
        self.extent
    }

    fn splits(&self, _sources: &[CellSource]) -> Vec<Split> {
        self.splits.clone()
    }

    fn reader<'a>(
        &'a self,
        split: &Split,
        request: ReadRequest<'a>,
    ) -> Result<Box<dyn BlockReader + 'a>> {
        self.opened()?.reader(split, request)
    }

    fn describe(&self, at: u64) -> String {
        self.opened().map_or_else(|_| self.name.to_string(), |decoder| decoder.describe(at))
    }
}
