//! Gives every column of a text file a name of its own, and knows the header when it comes again.

use std::collections::HashSet;

use keyship_artifacts::Result;
use keyship_artifacts::text::quoted;

use super::dialect::Layout;
use super::encoding::mark_length;
use crate::options::Settings;

/// After this many, the notes on renamed columns stop.
const MOST_NOTES: usize = 8;

pub(super) struct Header {
    pub(super) names: Vec<String>,
    pub(super) repeated: Vec<String>,
    pub(super) width: usize,
}

pub(super) fn name_columns(
    layout: &Layout,
    settings: &Settings,
    notes: &mut Vec<String>,
    decode: impl Fn(&[u8]) -> Result<String>,
) -> Result<Header> {
    let (width, mut repeated) = (layout.first.len(), Vec::new());
    if !settings.columns.is_empty() {
        if layout.first.iter().eq(settings.columns.iter().map(String::as_bytes)) {
            let note = "the first line repeats --columns, and is read as a row; \
                if it is a header, drop --columns";
            notes.push(note.into());
        }
        let names = settings.columns.clone();
        return Ok(Header { width: names.len(), names, repeated });
    }
    if settings.no_header {
        return Ok(Header { names: (0..width).map(numbered).collect(), repeated, width });
    }
    let mut names = layout.first.iter().map(|name| decode(name)).collect::<Result<Vec<_>>>()?;
    if names.iter().any(|name| name.trim() != name) {
        let note = "spaces around the header's names are dropped; --trim drops those around values";
        notes.extend((!settings.trim).then(|| note.into()));
        names.iter_mut().for_each(|name| *name = name.trim().into());
    }
    while names.len() > layout.filled.max(1) && names.pop_if(|name| name.is_empty()).is_some() {}
    let mut taken: HashSet<String> = names.iter().cloned().collect();
    let mut seen = HashSet::new();
    let mut copies = std::collections::HashMap::new();
    for (index, name) in names.iter_mut().enumerate() {
        if !name.is_empty() && seen.insert(name.clone()) {
            continue;
        }
        let mut new = if name.is_empty() { numbered(index) } else { name.clone() };
        let stem = new.clone();
        while !taken.insert(new.clone()) {
            let copy = copies.entry(stem.clone()).or_insert(1);
            *copy += 1;
            new = format!("{stem}_{copy}");
        }
        if notes.len() < MOST_NOTES {
            let fault = if name.is_empty() { "has no name" } else { "repeats a name" };
            notes.push(format!("column {} {fault}, and is called {}", index + 1, quoted(&new)));
        }
        repeated.extend(Some(std::mem::replace(name, new)).filter(|old| !old.is_empty()));
    }
    Ok(Header { names, repeated, width })
}

/// The header's line, which files that were joined with `cat` have once each.
pub(super) struct HeaderLine {
    text: Vec<u8>,
    /// Its first bytes and their mask, which rule out nearly every row in one comparison.
    prefix: (u64, u64),
}

impl HeaderLine {
    /// `None` for a single column, in which the header's word may well be a key too.
    pub(super) fn new(layout: &Layout, head: &[u8]) -> Option<Self> {
        let text = head[layout.first_at..layout.start.min(head.len())].trim_ascii_end().to_vec();
        let names = layout.first.iter().filter(|name| !name.is_empty()).count();
        let prefix =
            text.iter().take(8).rev().fold((0, 0), |(word, mask), &byte| {
                (word << 8 | u64::from(byte), mask << 8 | 0xff)
            });
        (names > 1 && !text.is_empty()).then_some(Self { text, prefix })
    }

    /// The length of the line that `rest` starts with, if that is the header.
    #[inline(always)]
    pub(super) fn length_at(&self, rest: &[u8], newline: u8) -> Option<usize> {
        let word = rest.first_chunk().map(|word| u64::from_le_bytes(*word));
        // 0xef starts a byte-order mark.
        let differs = |word: u64| word & self.prefix.1 != self.prefix.0 && word as u8 != 0xef;
        if word.is_some_and(differs) { None } else { self.compare(rest, newline) }
    }

    fn compare(&self, rest: &[u8], newline: u8) -> Option<usize> {
        let after = rest[mark_length(rest)..].strip_prefix(&self.text[..])?;
        let end = memchr::memchr(newline, after)?;
        after[..end].trim_ascii().is_empty().then_some(rest.len() - after.len() + end + 1)
    }
}

fn numbered(index: usize) -> String {
    format!("column_{}", index + 1)
}
