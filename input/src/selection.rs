//! Which of the listed files are data, where a writer has left its own list of them.
//!
//! Spark's streaming sink logs the parts that it committed. Redshift and others put a manifest
//! beside the parts, which is no data itself.

use std::collections::{BTreeSet, HashSet};

use keyship_artifacts::{Error, Result};
use serde::Deserialize;

use crate::file_bytes::changed;
use crate::listing::{self, FoundFile, ListedFile, Listing, shown};
use crate::options::InputOptions;
use crate::partition::unescape;

const SINK_LOG: &str = "_spark_metadata/";
/// A larger file is data, whatever it is called.
const LARGEST_MANIFEST: u64 = 16 << 20;

/// The data files that `inputs` name. A folder or a glob may have none.
///
/// # Errors
/// If an input does not exist or cannot be listed.
pub fn list_files(inputs: &[String], options: &InputOptions) -> Result<Vec<ListedFile>> {
    let selection = Selection::new(inputs, options.bare_files, false)?;
    Ok(selection.listing.files.into_iter().map(|found| found.listed).collect())
}

pub(crate) struct Selection {
    pub(crate) listing: Listing,
    /// The folders of Spark's sinks whose logs were followed, each with its slash.
    pub(crate) sinks: Vec<String>,
    /// What was left out.
    pub(crate) notes: Vec<String>,
}

impl Selection {
    /// With `is_whole`, an input without files is an error, and so is a missing part.
    pub(crate) fn new(inputs: &[String], bare_files: bool, is_whole: bool) -> Result<Self> {
        let listing = listing::find(inputs, is_whole)?;
        let mut selection = Self { listing, sinks: Vec::new(), notes: Vec::new() };
        if !bare_files {
            selection.follow_sink_logs()?;
            selection.follow_manifests(is_whole)?;
        }
        if is_whole && selection.listing.files.is_empty() {
            return Err(Error::call(format!(
                "no input files are left: {}",
                selection.notes.join("; ")
            )));
        }
        Ok(selection)
    }

    /// Keeps the files `only`, which an earlier listing had.
    pub(crate) fn keep_only(&mut self, only: &[ListedFile]) -> Result<()> {
        let files = &mut self.listing.files;
        files.retain(|found| found.listed.is_in(only));
        let is_found = |nth: usize| files.get(nth).is_some_and(|found| found.listed == only[nth]);
        match (0..only.len()).find(|&nth| !is_found(nth)) {
            Some(nth) => Err(changed(&shown(&only[nth].name), "was modified or is gone")),
            None => Ok(()),
        }
    }

    fn follow_sink_logs(&mut self) -> Result<()> {
        let sinks = self.listing.passed_over.iter().filter_map(|name| name.split_once(SINK_LOG));
        let sinks: BTreeSet<_> =
            sinks.map(|(sink, _)| sink.to_owned()).filter(|sink| sink.ends_with('/')).collect();
        for sink in sinks {
            let (log, committed) = (format!("{sink}{SINK_LOG}"), committed_parts(&sink)?);
            self.leave_out(&log, |name| {
                name.starts_with(&sink) && !committed.contains(base_name(name))
            });
            self.sinks.push(sink);
        }
        Ok(())
    }

    fn follow_manifests(&mut self, is_whole: bool) -> Result<()> {
        #[derive(Deserialize)]
        struct RedshiftManifest {
            entries: Vec<Entry>,
        }
        #[derive(Deserialize)]
        struct Entry {
            url: String,
        }
        let files = &self.listing.files;
        let candidates = files.iter().filter(|found| {
            !found.is_named()
                && base_name(&found.listed.name).to_ascii_lowercase().contains("manifest")
                && found.bytes.as_ref().is_some_and(|bytes| bytes.len <= LARGEST_MANIFEST)
        });
        let candidates = candidates.map(|found| Ok((found.listed.name.clone(), text_of(found)?)));
        let candidates = candidates.collect::<Result<Vec<_>>>()?;
        let present: HashSet<String> = files
            .iter()
            .filter(|_| !candidates.is_empty())
            .map(|found| base_name(&found.listed.name).into())
            .collect();
        for (name, text) in candidates {
            let redshift = serde_json::from_str::<RedshiftManifest>(&text).ok();
            let mut words = text.split(['"', '\n', '\r']).map(base_name);
            let names_others = words.any(|word| word != base_name(&name) && present.contains(word));
            if redshift.is_none() && !names_others {
                continue;
            }
            self.listing.files.retain(|found| found.listed.name != name);
            self.notes.push(format!(
                "{}: a list of the files beside it, so not read as rows",
                shown(&name)
            ));
            // UNLOAD gives the manifest and the parts one prefix. Parts of an earlier run may remain.
            let (Some(redshift), Some(prefix)) = (redshift, name.strip_suffix("manifest")) else {
                continue;
            };
            let parts: BTreeSet<_> =
                redshift.entries.iter().map(|entry| base_name(&entry.url)).collect();
            if let Some(missing) = parts.iter().find(|part| is_whole && !present.contains(**part)) {
                return Err(Error::input(format!(
                    "{}: it lists {}, which is missing; copy or unload it again, or pass --bare-files",
                    shown(&name),
                    shown(missing)
                )));
            }
            self.leave_out(&name, |file| {
                let own_name = file.strip_prefix(prefix).map(base_name);
                own_name.is_some_and(is_redshift_part) && !parts.contains(base_name(file))
            });
        }
        Ok(())
    }

    /// Drops the files that `list` does not have, by the test `is_unlisted` on their names.
    fn leave_out(&mut self, list: &str, is_unlisted: impl Fn(&str) -> bool) {
        let before = self.listing.files.len();
        self.listing.files.retain(|found| found.is_named() || !is_unlisted(&found.listed.name));
        if let count @ 1.. = before - self.listing.files.len() {
            self.notes.push(format!(
                "{}: does not list {count} of the files there, which are left out; --bare-files reads them all",
                shown(list)
            ));
        }
    }
}

/// Whether what follows the prefix is like `0003_part_00.parquet`.
fn is_redshift_part(name: &str) -> bool {
    name.split_once("_part_")
        .is_some_and(|(slice, _)| slice.bytes().all(|byte| byte.is_ascii_digit()))
}

fn base_name(path: &str) -> &str {
    path.rsplit('/').next().unwrap_or(path)
}

fn text_of(found: &FoundFile) -> Result<String> {
    let bytes = found.bytes.as_ref().map(|bytes| bytes.head(usize::MAX)).transpose()?;
    Ok(String::from_utf8_lossy(&bytes.unwrap_or_default()).into_owned())
}

/// The names of the parts that a sink has committed. They are unique, and outlast a move of the
/// folder, which the logged paths do not.
fn committed_parts(sink: &str) -> Result<HashSet<String>> {
    #[derive(Deserialize)]
    struct Part {
        path: String,
        action: String,
    }
    // A batch is called `7`, or `9.compact` if it repeats all before it.
    let files = listing::find(&[format!("{sink}{SINK_LOG}")], false)?.files;
    let batches = files.iter().filter_map(|found| {
        let name = base_name(&found.listed.name);
        Some((
            name.trim_end_matches(".compact").parse::<u64>().ok()?,
            name.ends_with(".compact"),
            found,
        ))
    });
    let mut batches: Vec<_> = batches.collect();
    batches.sort_by_key(|&(number, is_compact, _)| (number, is_compact));
    let first = batches.iter().rposition(|&(_, is_compact, _)| is_compact).unwrap_or(0);
    let mut committed = HashSet::new();
    for (_, _, found) in &batches[first..] {
        let text = text_of(found)?;
        let unreadable = || {
            let name = shown(&found.listed.name);
            Error::input(format!(
                "{name}: not a log of Spark's streaming sink that this release knows; pass --bare-files to read every file there"
            ))
        };
        for line in
            text.strip_prefix("v1").ok_or_else(unreadable)?.lines().filter(|line| !line.is_empty())
        {
            let Part { path, action } = serde_json::from_str(line).map_err(|_| unreadable())?;
            match (unescape(base_name(&path)), action == "add") {
                (name, true) => committed.insert(name),
                (name, false) => committed.remove(&name),
            };
        }
    }
    Ok(committed)
}
