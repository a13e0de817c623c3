//! From files to blocks of cells.
//!
//! ```text
//! inputs ─ listing ─ file (spool, sniff) ─ columns ─ splits ─ text | json | parquet ─ Block
//! ```
//!
//! The columns, the splits, the sample and every [`Origin`] depend on the input alone, so any
//! number of threads and hosts agree on them. What could be read in two ways is refused, with the
//! flag that settles it.

mod block;
mod columns;
mod file;
mod json;
mod listing;
mod options;
mod parallel;
mod parquet;
mod partition;
mod reading;
mod sample;
mod source;
mod spool;
mod text;

use std::collections::{HashMap, HashSet};
use std::path::Path;

use keyship_artifacts::schema::Column;
use keyship_artifacts::{Error, Result};

pub(crate) use self::parquet::panic_is_expected;
pub use crate::cells::{DateOrder, DecimalMark};
pub(crate) use block::{Block, Origin};
pub(crate) use listing::{ListedFile, list_files};
pub use options::{Format, InputOptions};
pub(crate) use reading::SplitReader;
pub use text::check_text_splitting;

use file::{Body, Feed, File, Split};
use options::Settings;
use reading::Reading;
use spool::Spool;

/// After this many different notes, the rest are dropped.
const MOST_NOTES: usize = 20;

/// The columns that the caller needs.
#[derive(Clone, Debug, Default)]
pub(crate) struct Wanted {
    pub(crate) key: Vec<String>,
    /// `None` means all the others.
    pub(crate) values: Option<Vec<String>>,
    /// Types that are already fixed. A name that the input lacks is passed over.
    pub(crate) types: Vec<Column>,
    /// If the files hold changes to a table, whose columns are then `types`.
    pub(crate) changes: Option<Changes>,
}

/// How files of changes are read. A column that one lacks is null, unless it is a key or a marker.
#[derive(Clone, Debug)]
pub(crate) struct Changes {
    /// The columns that say what a row does and when. They follow the table's, unless it has them.
    pub(crate) markers: Vec<String>,
    pub(crate) ignore_extra: bool,
    /// The only files to read of those that the inputs name, sorted by name.
    pub(crate) only: Option<Vec<ListedFile>>,
}

/// The opened input files.
pub(crate) struct Input {
    inputs: Vec<String>,
    /// Whether `inputs` may name other files too.
    is_partial: bool,
    settings: Settings,
    inherited: Vec<Column>,
    files: Vec<File>,
    listing: Vec<ListedFile>,
    columns: Vec<Column>,
    key: Vec<usize>,
    splits: Vec<Split>,
    notes: Vec<String>,
    /// For each file, whether `notes` says that it is Windows-1252.
    noted_encoding: Vec<bool>,
}

impl Input {
    /// Lists the files and settles their formats and columns. Streams are copied to `scratch`.
    pub(crate) fn open(
        inputs: &[String],
        options: &InputOptions,
        wanted: &Wanted,
        scratch: &Path,
    ) -> Result<Self> {
        let settings = Settings::new(options)?;
        if inputs.is_empty() {
            return Err(Error::call("no input; name a file, a folder, a glob or a URL"));
        }
        let only = wanted.changes.as_ref().and_then(|changes| changes.only.as_deref());
        let found = match only {
            Some(only) => listing::find_only(inputs, only)?,
            None => listing::find(inputs, true)?,
        };
        let remote = found.iter().filter_map(|found| found.source.as_ref()).any(|s| s.is_remote());
        let (mut files, mut base) = (Vec::with_capacity(found.len()), 0_u64);
        let open = |file: &mut _, at: usize| {
            File::open(&found[at], &settings, &wanted.key, &mut Spool { file, scratch })
        };
        parallel::in_order(parallel::threads(remote), found.len(), open, |mut file| {
            file.base = base;
            base = base.saturating_add(file.extent());
            files.push(file);
            Ok(())
        })?;
        let (columns, key) = columns::settle(&mut files, wanted, &settings)?;
        let noted_encoding: Vec<_> = files.iter().map(guessed_encoding).collect();
        for (file, _) in files.iter_mut().zip(&noted_encoding).filter(|(_, noted)| **noted) {
            file.notes.push(ENCODING_NOTE.into());
        }
        let notes =
            files.iter().flat_map(|file| file.notes.iter().map(move |note| (file, &**note)));
        Ok(Self {
            inputs: inputs.to_vec(),
            is_partial: only.is_some(),
            inherited: wanted.types.clone(),
            listing: files.iter().map(|file| file.listed.clone()).collect(),
            splits: files.iter().enumerate().flat_map(|(at, file)| file.splits(at)).collect(),
            notes: summarise(notes),
            settings,
            files,
            columns,
            key,
            noted_encoding,
        })
    }

    /// The wanted columns, in the input's order.
    pub(crate) fn columns(&self) -> &[Column] {
        &self.columns
    }

    /// The positions of the key among the columns, in the order asked for.
    pub(crate) fn key(&self) -> &[usize] {
        &self.key
    }

    /// What was guessed while opening.
    pub(crate) fn notes(&self) -> &[String] {
        &self.notes
    }

    /// What reading has added since: an encoding may show only far into a file.
    pub(crate) fn late_notes(&self) -> Vec<String> {
        let files = self.files.iter().zip(&self.noted_encoding);
        let late = files.filter(|(file, noted)| guessed_encoding(file) && !**noted);
        summarise(late.map(|(file, _)| (file, ENCODING_NOTE)))
    }

    pub(crate) fn listing(&self) -> &[ListedFile] {
        &self.listing
    }

    /// About how many bytes the wanted cells have.
    pub(crate) fn bytes(&self) -> u64 {
        self.splits.iter().fold(0, |sum, split| sum.saturating_add(split.bytes))
    }

    pub(crate) fn split_count(&self) -> usize {
        self.splits.len()
    }

    /// The split's share of [`Self::bytes`].
    pub(crate) fn split_bytes(&self, split: usize) -> u64 {
        self.splits[split].bytes
    }

    pub(crate) fn read(&self, split: usize) -> Result<SplitReader<'_>> {
        self.reader(&self.splits[split], None)
    }

    fn reader(&self, split: &Split, sample: Option<usize>) -> Result<SplitReader<'_>> {
        let file = &self.files[split.file];
        let reading = Reading {
            columns: &self.columns,
            feeds: &file.feeds,
            spelling: self.settings.spelling,
            nulls: &self.settings.nulls,
            declared: &self.settings.types,
            inherited: &self.inherited,
            sample,
        };
        SplitReader::new(file, split, reading)
    }

    /// `file:line` or `file: row N`. It may read the file up to there.
    pub(crate) fn describe(&self, origin: Origin) -> String {
        describe(&self.files, origin.0)
    }

    /// The first column that the file of `origin` lacks, and whether that file is JSON.
    pub(crate) fn absent_column(&self, origin: Origin) -> Option<(&Column, bool)> {
        let file = &self.files[self.files.partition_point(|file| file.base <= origin.0) - 1];
        let (column, _) = self.columns.iter().zip(&file.feeds).find(|(column, feed)| {
            matches!(feed, Feed::Constant(None))
                && file.partitions.iter().all(|partition| partition.name != column.name)
        })?;
        Some((column, matches!(file.body, Body::Json(_))))
    }

    /// Fails if a file has changed, come or gone since [`Self::open`].
    pub(crate) fn check_unchanged(&self) -> Result<()> {
        let originals =
            || self.files.iter().filter_map(|f| Some((&f.listed, f.original.as_ref()?)));
        originals().try_for_each(|(_, original)| original.check_unchanged())?;
        let streams: HashSet<_> =
            self.files.iter().filter(|f| f.original.is_none()).map(|f| &f.listed.name).collect();
        let inputs: Vec<_> = self.inputs.iter().filter(|i| !streams.contains(i)).cloned().collect();
        let now = listing::find(&inputs, false)?;
        let mut now: HashMap<_, _> = now.iter().map(|f| (&f.listed.name, &f.listed)).collect();
        for (listed, original) in originals() {
            match now.remove(&listed.name) {
                Some(same) if same == listed => {}
                Some(_) => return Err(source::changed(&original.name, "was modified")),
                None => return Err(source::changed(&original.name, "is gone")),
            }
        }
        now.keys()
            .min()
            .filter(|_| !self.is_partial)
            .map_or(Ok(()), |new| Err(source::changed(&listing::shown(new), "is new")))
    }
}

const ENCODING_NOTE: &str = "not UTF-8, so read as Windows-1252; --encoding says otherwise";

fn guessed_encoding(file: &File) -> bool {
    match &file.body {
        Body::Text(text) => text.charset.was_guessed(),
        Body::Json(json) => json.charset.was_guessed(),
        Body::Parquet(_) | Body::Empty => false,
    }
}

fn describe(files: &[File], origin: u64) -> String {
    let file = &files[files.partition_point(|file| file.base <= origin) - 1];
    file.describe(origin - file.base)
}

/// One line for each different note, however many files it is about.
fn summarise<'a>(notes: impl Iterator<Item = (&'a File, &'a str)>) -> Vec<String> {
    let mut kinds: Vec<(&str, &File, usize)> = Vec::new();
    for (file, note) in notes {
        match kinds.iter().position(|(known, ..)| *known == note) {
            Some(at) => kinds[at].2 += 1,
            None if kinds.len() < MOST_NOTES => kinds.push((note, file, 0)),
            None => {}
        }
    }
    let line = |(note, file, more): (&str, &File, usize)| match more {
        0 => format!("{}: {note}", file.source.name),
        more => format!("{} and {more} more: {note}", file.source.name),
    };
    kinds.into_iter().map(line).collect()
}
