//! Debian's list of files: the one workload that is real data.

use std::collections::HashSet;
use std::fs::File;
use std::io::{BufRead, BufReader, BufWriter, Write};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use memmap2::Mmap;
use xxhash_rust::xxh3::xxh3_128;

use super::Record;
use crate::cache;

pub const HOW_TO_GET_CONTENTS: &str = "pass `--contents FILE` or set `KEYSHIP_CONTENTS`; \
    `bench/debian-contents > FILE` makes the file of \"path TAB package\" lines";

/// A copy of the list without its few repeated paths, so that every store holds the same rows.
pub struct Lines {
    pub path: PathBuf,
    pub recipe: String,
    text: Mmap,
    ends: Vec<usize>,
}

impl Lines {
    /// One line in `every` of `file`.
    pub fn load(file: &Path, every: usize, folder: &Path) -> Result<Self> {
        let about = file.metadata().with_context(|| file.display().to_string())?;
        let recipe = format!("{} {} {every}", about.len(), about.mtime());
        let path = folder.join("input/rows.tsv");
        cache::keep(&folder.join("input"), &recipe, |_| copy_distinct(file, every, &path))?;
        // SAFETY: the file is in the work folder, which this run has locked.
        let text = unsafe { Mmap::map(&File::open(&path)?)? };
        let ends = memchr::memchr_iter(b'\n', &text).collect();
        Ok(Self { path, recipe, text, ends })
    }

    pub fn count(&self) -> usize {
        self.ends.len()
    }

    pub fn row(&self, number: usize, record: &mut Record) {
        let line = number % self.count();
        let start = line.checked_sub(1).map_or(0, |before| self.ends[before] + 1);
        let line = &self.text[start..self.ends[line]];
        let tab = memchr::memchr(b'\t', line).expect("the copy holds only lines with a tab");
        record.key.extend_from_slice(&line[..tab]);
        record.value.extend_from_slice(&line[tab + 1..]);
        if number >= self.count() {
            // No path has an empty component, so this key is absent, and much like a real one.
            record.key.extend_from_slice(b"//");
        }
    }
}

fn copy_distinct(file: &Path, every: usize, to: &Path) -> Result<()> {
    let (mut seen, mut out) = (HashSet::new(), BufWriter::new(File::create(to)?));
    for (number, line) in BufReader::new(File::open(file)?).lines().enumerate().step_by(every) {
        let place = || format!("{}:{}", file.display(), number + 1);
        let line = line.with_context(place)?;
        let fields = line.split_once('\t').filter(|(_, package)| !package.contains('\t'));
        let (path, _) = fields.with_context(|| format!("{}: not \"path TAB package\"", place()))?;
        if seen.insert(xxh3_128(path.as_bytes())) {
            writeln!(out, "{line}")?;
        }
    }
    ensure!(!seen.is_empty(), "{} is empty; {HOW_TO_GET_CONTENTS}", file.display());
    Ok(out.flush()?)
}
