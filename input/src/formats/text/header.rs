//! Gives every column of a text file a name of its own.

use std::collections::HashSet;

use keyship_artifacts::Result;
use keyship_artifacts::text::quoted;

use super::dialect::Layout;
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

fn numbered(index: usize) -> String {
    format!("column_{}", index + 1)
}
