//! The opened input: its files, its columns and its splits.

use std::collections::{HashMap, HashSet};
use std::ops::Range;
use std::path::Path;
use std::sync::{Arc, OnceLock};

use keyship_artifacts::schema::Column;
use keyship_artifacts::{Digest, Error, Result};

use crate::block::{Block, Origin};
use crate::columns::{self, Wanted};
use crate::decoder::{CellSource, Extent, FileSchema, ReadRequest, ReaderRoom, Split};
use crate::division::Division;
use crate::file::{self, InputFile, SplitReader};
use crate::file_bytes::{FileBytes, changed};
use crate::formats::Unpacker;
use crate::listing::{self, DeltaVersion, FoundFile, ListedFile};
use crate::opening::{self, FileOpener};
use crate::options::{InputOptions, Settings};
use crate::reading_memory::{self, ReadingMemory};
use crate::sample::Sampler;
use crate::selection::Selection;
use crate::spelling::{Spelling, has_half};
use crate::spool::Spool;
use crate::stream::{BatchStream, StreamLimits, StreamRows};
use crate::{lake, parallel};

/// After this many different notes, the rest are dropped.
const MOST_NOTES: usize = 20;

/// Rows that can be read any number of times, a split at a time.
pub struct Input {
    settings: Arc<Settings>,
    division: Division,
    inherited: Vec<Column>,
    files: Vec<InputFile>,
    columns: Vec<Column>,
    key: Vec<usize>,
    /// Each with the position of its file.
    splits: Vec<(usize, Split)>,
    /// For each split, the host that reads it.
    readers: Vec<usize>,
    notes: Vec<String>,
    listing: Vec<ListedFile>,
    /// The inputs that are listed again at the end, and the files that they had.
    watched: (Vec<String>, Vec<ListedFile>),
    /// Whether those inputs may have other files too.
    is_partial: bool,
    bare_files: bool,
    delta: Option<DeltaVersion>,
    room: OnceLock<ReaderRoom>,
}

impl Input {
    /// Lists the files and finds their formats and columns. Pipes are copied to `scratch`.
    /// Every host of `division` calls this.
    ///
    /// # Errors
    /// If an option is wrong, or a file is missing, unreadable or at odds with the others.
    pub fn open(
        inputs: &[String],
        options: &InputOptions,
        wanted: &Wanted,
        scratch: &Path,
        division: &Division,
    ) -> Result<Self> {
        let settings = Arc::new(Settings::new(options)?);
        let opener = FileOpener { division, scratch, spelling: settings.spelling };
        if inputs.is_empty() {
            return Err(Error::call("no input; name a file, a folder, a glob or a URL"));
        }
        if let Some(root) = lake::delta_root(inputs, options)? {
            return Self::open_delta(
                &root,
                options.source_version,
                settings,
                wanted.clone(),
                &opener,
            );
        }
        let only = wanted.changes.as_ref().and_then(|changes| changes.only.as_deref());
        let mut selection = Selection::new(inputs, options.bare_files, only.is_none())?;
        if !options.bare_files {
            lake::refuse_lake_files(&selection)?;
        }
        if options.source_version.is_some() {
            return Err(Error::call(
                "--source-version is only for a Delta table, named as the only input; leave it out",
            ));
        }
        only.map_or(Ok(()), |only| selection.keep_only(only))?;
        let found = selection.listing.files;
        let (pipes, lasting): (Vec<_>, Vec<_>) =
            found.iter().map(|found| found.listed.clone()).partition(ListedFile::is_stream);
        let inputs = inputs.iter().filter(|input| pipes.iter().all(|pipe| pipe.name != **input));
        let mut files: Vec<_> = found.iter().map(InputFile::listed).collect();
        let found = read_pipes(found, scratch)?;
        let listing: Vec<_> = found.iter().map(|(found, _)| found.listed.clone()).collect();
        division.agree_on(&listing)?;
        let (shared, key) = (settings.clone(), wanted.key.clone());
        opener.open_all(
            &mut files,
            Arc::new(move |at, unpacker, notes| {
                file::open(&found[at], &shared, &key, unpacker, notes)
            }),
        )?;
        let input = Self::of_files(files, settings, wanted, division)?;
        Ok(Self {
            listing,
            notes: [selection.notes, input.notes].concat(),
            watched: (inputs.cloned().collect(), lasting),
            is_partial: only.is_some(),
            bare_files: options.bare_files,
            ..input
        })
    }

    fn open_delta(
        root: &str,
        version: Option<u64>,
        settings: Arc<Settings>,
        mut wanted: Wanted,
        opener: &FileOpener<'_>,
    ) -> Result<Self> {
        let (files, delta) = lake::open_delta(root, version, &mut wanted, opener)?;
        let input = Self::of_files(files, settings, &wanted, opener.division)?;
        Ok(Self { listing: vec![delta.listed_as(root)], delta: Some(delta), ..input })
    }

    /// Reads `stream` to its end, since rows are needed more than once. Its listing is empty.
    ///
    /// # Errors
    /// If an option is wrong, the stream fails or lacks a column, or `limits.check` fails.
    pub fn open_stream(
        stream: BatchStream,
        options: &InputOptions,
        wanted: &Wanted,
        limits: &StreamLimits<'_>,
    ) -> Result<Self> {
        let new_rows = || StreamRows::new("the Arrow stream".into(), stream.schema());
        let (header, mut rows) = (new_rows(), new_rows());
        let file = InputFile {
            name: rows.name.clone(),
            decoder: Some(Box::new(header)),
            ..InputFile::default()
        };
        let settings = Settings::new(options)?.into();
        let mut input = Self::of_files(vec![file], settings, wanted, &Division::default())?;
        let request = ReadRequest { sources: &input.files[0].sources, ..input.request() };
        rows.drain(stream, request, limits)?;
        input.files[0].decoder = Some(Box::new(rows));
        input.cut_into_splits()?;
        Ok(input)
    }

    fn of_files(
        mut files: Vec<InputFile>,
        settings: Arc<Settings>,
        wanted: &Wanted,
        division: &Division,
    ) -> Result<Self> {
        let mut next_origin = 0_u64;
        for file in &mut files {
            let (Extent::Bytes(length) | Extent::Rows(length)) = file.extent();
            (file.first_origin, next_origin) = (next_origin, next_origin.saturating_add(length));
        }
        let resolved = columns::resolve(&mut files, wanted, &settings, division);
        let (columns, key) = resolved
            .map_err(|error| files.iter().rfold(error, |error, file| file.explain(error)))?;
        for file in &mut files {
            file.notes.extend(late_notes(file).into_iter().map(String::from));
        }
        let notes =
            files.iter().flat_map(|file| file.notes.iter().map(move |note| (file, &**note)));
        let mut input = Self {
            inherited: wanted.types.clone(),
            division: division.clone(),
            splits: Vec::new(),
            readers: Vec::new(),
            notes: summarise(notes),
            settings,
            files,
            columns,
            key,
            listing: Vec::new(),
            watched: Default::default(),
            is_partial: false,
            bare_files: false,
            delta: None,
            room: OnceLock::new(),
        };
        input.cut_into_splits().map(|()| input)
    }

    /// Finds the splits and the host that reads each, and opens the files of this host's.
    fn cut_into_splits(&mut self) -> Result<()> {
        self.splits = opening::splits_of(&mut self.files, &self.division)?;
        let pieces = self.splits.iter().map(|(file, split)| self.files[*file].piece(split));
        self.readers = self.division.spread(pieces);
        let mut read: Vec<_> = self.own_splits().iter().map(|&at| self.splits[at].0).collect();
        read.dedup();
        opening::replace_stand_ins(&mut self.files, &read)
    }

    /// The splits that this host reads, in order.
    pub fn own_splits(&self) -> Vec<usize> {
        self.division.own(&self.readers)
    }

    /// The wanted columns, in the input's order.
    pub fn columns(&self) -> &[Column] {
        &self.columns
    }

    /// The positions of the key among the columns, in the order asked for.
    pub fn key(&self) -> &[usize] {
        &self.key
    }

    /// If the input is a Delta table: the version that is read, or whose changes are the last.
    pub fn delta_version(&self) -> Option<&DeltaVersion> {
        self.delta.as_ref()
    }

    /// What was guessed while opening.
    pub fn notes(&self) -> &[String] {
        &self.notes
    }

    /// What reading has added since: an encoding may show only far into a file.
    pub fn late_notes(&self) -> Vec<String> {
        let notes = self
            .files
            .iter()
            .flat_map(|file| late_notes(file).into_iter().map(move |note| (file, note)));
        summarise(notes.filter(|(file, note)| file.notes.iter().all(|known| known != note)))
    }

    /// What was read, in a form that hosts can compare.
    pub fn listing(&self) -> &[ListedFile] {
        &self.listing
    }

    /// The same for two inputs only if they have the same files, none of which was written to in
    /// between. `None` where nothing would show that: for an Arrow stream, or a URL without a tag.
    pub fn fingerprint(&self) -> Option<Digest> {
        // The listing tells what a pipe held, and names a Delta version, whose files never change.
        let files =
            self.files.iter().flat_map(|file| &file.original).filter(|_| self.delta.is_none());
        let revisions = files.map(|file| file.revision()).collect::<Option<Vec<_>>>()?;
        let json = serde_json::to_vec(&(&self.listing, revisions)).ok()?;
        (!self.listing.is_empty()).then(|| Digest::of(&json))
    }

    /// About how many bytes the wanted cells have, going by the files' sizes and footers.
    pub fn bytes(&self) -> u64 {
        self.splits.iter().fold(0, |sum, (_, split)| sum.saturating_add(split.bytes))
    }

    /// As [`Self::bytes`], but where rows are counted it goes by a sample. The same rows then give
    /// the same answer, whoever wrote them and however they are grouped. Every host calls this.
    ///
    /// # Errors
    /// If a file cannot be read.
    pub fn sampled_bytes(&self) -> Result<u64> {
        Ok(self.sampler().estimate_bytes()?.unwrap_or_else(|| self.bytes()))
    }

    /// How many splits there are.
    pub fn split_count(&self) -> usize {
        self.splits.len()
    }

    /// The split's share of [`Self::bytes`].
    pub fn split_bytes(&self, split: usize) -> u64 {
        self.splits[split].1.bytes
    }

    /// The most parts that several readers can take a split in.
    pub fn most_parts(&self, split: usize) -> u64 {
        let Split { range, is_divisible, .. } = &self.splits[split].1;
        if *is_divisible { range.end - range.start } else { 1 }
    }

    /// What it takes to read `splits`. Where a footer shows that `enough` will do, no more is read.
    ///
    /// # Errors
    /// If a file cannot be read.
    pub fn reading_memory(&self, splits: &[usize], enough: u64) -> Result<ReadingMemory> {
        let splits = splits.iter().map(|&split| &self.splits[split]).collect();
        reading_memory::measure(&self.files, &self.columns, splits, enough)
    }

    /// Holds all later readers to `room`, those of samples too. Only the first call counts.
    pub fn limit_readers(&self, room: ReaderRoom) {
        self.room.get_or_init(|| room);
    }

    /// How many readers may be open at once.
    pub fn most_readers(&self) -> usize {
        self.room.get().map_or(usize::MAX, |room| room.readers)
    }

    /// The number of rows, if every file counts them.
    pub fn counted_rows(&self) -> Option<u64> {
        self.sampler().rows()
    }

    /// Starts to read the `nth` of `parts` equal parts of a split; see [`Self::most_parts`].
    ///
    /// # Errors
    /// If its file cannot be read or has changed.
    pub fn read(&self, split: usize, nth: u64, parts: u64) -> Result<SplitReader<'_>> {
        let (file, split) = &self.splits[split];
        let (file, Range { start, end }) = (&self.files[*file], split.range.clone());
        let cut =
            |nth| start + (u128::from(end - start) * u128::from(nth) / u128::from(parts)) as u64;
        let part = Split { range: cut(nth)..cut(nth + 1), ..*split };
        file.read(&part, ReadRequest { sources: &file.sources, ..self.request() })
    }

    /// Passes about `rows` rows to `visit`, in input order. Bad rows are passed over. Only the
    /// cells of `columns` are there. Every host calls this, and gets the same rows.
    ///
    /// The rows show what the input is like, and no more: where sampling starts inside a long
    /// quoted field, lines of that field may come as rows.
    ///
    /// # Errors
    /// If a file cannot be read.
    pub fn sample(
        &self,
        rows: usize,
        columns: &[usize],
        visit: &mut dyn FnMut(&Block),
    ) -> Result<()> {
        self.sampler().sample(rows, columns, visit)
    }

    fn sampler(&self) -> Sampler<'_> {
        let Self { files, splits, readers, division, .. } = self;
        Sampler { files, splits, readers, division, request: self.request() }
    }

    fn request(&self) -> ReadRequest<'_> {
        ReadRequest {
            columns: &self.columns,
            spelling: Spelling { rounds_to_half: self.rounds_to_half(), ..self.settings.spelling },
            nulls: &self.settings.nulls,
            declared: &self.settings.types,
            inherited: &self.inherited,
            room: self.room.get(),
            ..ReadRequest::default()
        }
    }

    /// Whether `--type` asks for `float16`, and does so for each such column that the table has.
    fn rounds_to_half(&self) -> bool {
        let declared: HashSet<&str> = (self.settings.types.iter())
            .filter(|column| has_half(&column.data_type))
            .map(|column| column.name.as_str())
            .collect();
        let mut inherited = self.inherited.iter().filter(|column| has_half(&column.data_type));
        !declared.is_empty() && inherited.all(|column| declared.contains(column.name.as_str()))
    }

    /// `file:line` or `file: row N`. It may read the file up to there.
    pub fn describe(&self, origin: Origin) -> String {
        file::describe(&self.files, origin.0)
    }

    /// The first column that the file of `origin` lacks, and whether that file is JSON.
    pub fn absent_column(&self, origin: Origin) -> Option<(&Column, bool)> {
        let file = file::file_of(&self.files, origin.0);
        let (column, _) = self.columns.iter().zip(&file.sources).find(|(column, source)| {
            // In a Delta table, a column that a file lacks is null.
            self.delta.is_none()
                && matches!(source, CellSource::Constant(None))
                && file.partitions.iter().all(|partition| partition.name != column.name)
        })?;
        Some((column, matches!(file.schema(), Some(FileSchema::InRows))))
    }

    /// Looks at the inputs again.
    ///
    /// # Errors
    /// If a file has changed, come or gone since [`Self::open`].
    pub fn check_unchanged(&self) -> Result<()> {
        // A Delta version stays what it is, whatever is committed or vacuumed after it was read.
        if self.delta.is_some() {
            return Ok(());
        }
        self.files
            .iter()
            .flat_map(|file| &file.original)
            .try_for_each(|file| file.check_unchanged())?;
        let (inputs, before) = &self.watched;
        let now = Selection::new(inputs, self.bare_files, false)?.listing.files;
        let mut now: HashMap<_, _> =
            now.iter().map(|file| (&file.listed.name, &file.listed)).collect();
        for listed in before {
            match now.remove(&listed.name) {
                Some(same) if same == listed => {}
                Some(_) => return Err(changed(&listing::shown(&listed.name), "was modified")),
                None => return Err(changed(&listing::shown(&listed.name), "is gone")),
            }
        }
        let new = now.keys().min().filter(|_| !self.is_partial);
        new.map_or(Ok(()), |new| Err(changed(&listing::shown(new), "is new")))
    }
}

/// Gives each file with its bytes. A pipe's line in the listing then tells what it held.
fn read_pipes(mut found: Vec<FoundFile>, scratch: &Path) -> Result<Vec<(FoundFile, FileBytes)>> {
    let pipes: Vec<usize> = (0..found.len()).filter(|&at| found[at].bytes.is_none()).collect();
    let mut bytes: Vec<_> = found.iter().map(|found| found.bytes.clone()).collect();
    let mut copies = Vec::new();
    parallel::in_order(
        parallel::threads(false),
        pipes.len(),
        |nth| Unpacker::new(Spool::new(scratch)).read_pipe(&found[pipes[nth]].listed.name),
        |copy| {
            copies.push(copy);
            Ok(())
        },
    )?;
    for (at, (copy, hash)) in pipes.into_iter().zip(copies) {
        found[at].listed.identity = format!("{} bytes, hash {hash:032x}", copy.len);
        bytes[at] = Some(copy);
    }
    Ok(found.into_iter().zip(bytes.into_iter().flatten()).collect())
}

fn late_notes(file: &InputFile) -> Vec<&'static str> {
    file.decoder.as_ref().map_or(Vec::new(), |decoder| decoder.late_notes())
}

/// One line for each different note, however many files it is about.
fn summarise<'a>(notes: impl Iterator<Item = (&'a InputFile, &'a str)>) -> Vec<String> {
    let mut kinds: Vec<(&str, &InputFile, usize)> = Vec::new();
    for (file, note) in notes {
        match kinds.iter().position(|(known, ..)| *known == note) {
            Some(at) => kinds[at].2 += 1,
            None if kinds.len() < MOST_NOTES => kinds.push((note, file, 0)),
            None => {}
        }
    }
    let line = |(note, file, more): (&str, &InputFile, usize)| match more {
        0 => format!("{}: {note}", file.name),
        more => format!("{} and {more} more: {note}", file.name),
    };
    kinds.into_iter().map(line).collect()
}
