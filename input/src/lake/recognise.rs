//! Finds the lake table that a folder is, or that a file lies in, by the folder of its log.

use std::collections::{HashMap, HashSet};
use std::path::Path;

use futures::{StreamExt, TryStreamExt, future};
use keyship_artifacts::{Error, ErrorKind, Result};
use keyship_store::is_url;

use crate::listing::{self, FoundFile, is_web, shown};
use crate::options::InputOptions;
use crate::partition::unescape;
use crate::selection::Selection;

/// This many names of a `metadata` folder are looked at: one page of a listing.
const NAMES_LOOKED_AT: usize = 1000;

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Kind {
    Delta,
    Hudi,
    Iceberg,
    SparkSink,
}

impl Kind {
    /// Delta is first, since a Delta table may keep the others' metadata as well.
    const ALL: [Self; 4] = [Self::Delta, Self::Hudi, Self::Iceberg, Self::SparkSink];

    fn log_folder(self) -> &'static str {
        match self {
            Self::Delta => "_delta_log",
            Self::Hudi => ".hoodie",
            Self::Iceberg => "metadata",
            Self::SparkSink => "_spark_metadata",
        }
    }

    /// Whether a file of this name in the log folder shows the kind. Anyone may have a folder
    /// called `metadata`, so Iceberg needs names such as `v3.metadata.json` or `snap-….avro`.
    fn is_shown_by(self, name: &str) -> bool {
        let digits = name.trim_start_matches('v').split(['-', '.']).next().unwrap_or_default();
        let is_numbered =
            (name.starts_with('v') || digits.len() >= 5) && digits.parse::<u32>().is_ok();
        self != Self::Iceberg
            || (is_numbered && name.trim_end_matches(".gz").ends_with(".metadata.json"))
            || (name.starts_with("snap-") && name.ends_with(".avro"))
            || name.ends_with("-m0.avro")
    }

    fn refusal(self, file: &str, root: &str) -> Error {
        const STALE: &str = "whose files also hold deleted and overwritten rows";
        let (file, root) = (shown(file), shown(root.trim_end_matches('/')));
        let why = match self {
            Self::Delta => format!(
                "the Delta table {root}, {STALE}; name the table's own folder as the only input"
            ),
            Self::Hudi => format!(
                "the Hudi table {root}, {STALE}; export a snapshot of it to Parquet and name that"
            ),
            Self::Iceberg => format!(
                "the Iceberg table {root}, {STALE}; load the table with pyiceberg and call \
                 keyship.build(table.scan().to_arrow_batch_reader(), key=..., to=...) in Python"
            ),
            Self::SparkSink => format!(
                "Spark's streaming sink {root}, where only the files that _spark_metadata lists are committed; name the sink's own folder"
            ),
        };
        Error::call(format!(
            "{file}: it lies in {why}, or pass --bare-files to read the files as they are"
        ))
    }
}

/// The folder, with its slash, if the only input is a Delta table.
pub(crate) fn delta_root(inputs: &[String], options: &InputOptions) -> Result<Option<String>> {
    let ([input], false) = (inputs, options.bare_files) else { return Ok(None) };
    let input = input.strip_prefix("file://").map_or_else(|| input.clone(), unescape);
    let root = format!("{}/", input.trim_end_matches('/'));
    let may_be = !(input.is_empty()
        || input == "-"
        || is_web(&input)
        || is_url(&input) && input.contains('*'));
    Ok((may_be && probe(&root, &[Kind::Delta])?.is_some()).then_some(root))
}

/// Refuses files that lie in a lake table. One file that is named alone is taken to be meant;
/// several are what a shell makes of a glob.
pub(crate) fn refuse_lake_files(selection: &Selection) -> Result<()> {
    let files = &selection.listing.files;
    if matches!(&files[..], [only] if only.is_named()) {
        return Ok(());
    }
    let names = files.iter().map(|found| &found.listed.name).chain(&selection.listing.passed_over);
    let listed_roots = roots_among(names.filter(|name| is_url(name)));
    let (mut folders, mut asked) = (HashSet::new(), HashSet::new());
    for found in files.iter().filter(|found| found.bytes.is_some() && !is_web(&found.listed.name)) {
        let name = &found.listed.name;
        if !folders.insert(&name[..name.rfind('/').unwrap_or(0)]) {
            continue;
        }
        for (folder, was_listed) in folders_above(found) {
            let kind = match was_listed {
                true => listed_roots.get(&*folder).copied(),
                false if asked.insert(folder.clone()) => probe(&folder, &Kind::ALL)?,
                false => break,
            };
            match kind {
                Some(Kind::SparkSink)
                    if selection.sinks.iter().any(|sink| name.starts_with(sink)) => {}
                Some(kind) => return Err(kind.refusal(name, &folder)),
                None => {}
            }
        }
    }
    Ok(())
}

/// From the nearest on, each with its slash, and whether a bucket's listing had all that is in it.
fn folders_above(found: &FoundFile) -> Vec<(String, bool)> {
    let name = &found.listed.name;
    let Some(scheme) = name.find("://").filter(|_| is_url(name)) else {
        let folder = Path::new(name).parent().map(|folder| Path::new(".").join(folder));
        let folder = folder.and_then(|folder| folder.canonicalize().ok()).unwrap_or_default();
        let with_slash =
            |folder: &Path| format!("{}/", folder.to_string_lossy().trim_end_matches('/'));
        return folder.ancestors().map(|folder| (with_slash(folder), false)).collect();
    };
    let ends = name.rmatch_indices('/').map(|(slash, _)| slash + 1).filter(|&end| end > scheme + 3);
    ends.map(|end| (name[..end].to_owned(), end >= found.given)).collect()
}

/// The lake tables that have a file of their log among `names`, by folder.
fn roots_among<'a>(names: impl Iterator<Item = &'a String>) -> HashMap<&'a str, Kind> {
    let mut roots = HashMap::new();
    for name in names {
        for (slash, _) in name.match_indices('/') {
            let (root, below) = name.split_at(slash + 1);
            let Some((folder, file)) = below.split_once('/') else { continue };
            for kind in Kind::ALL {
                if kind.log_folder() == folder && kind.is_shown_by(file) {
                    roots.entry(root).and_modify(|known| *known = kind.min(*known)).or_insert(kind);
                }
            }
        }
    }
    roots
}

/// The first of `kinds` that `folder` is. What we may not list is taken to be no table.
fn probe(folder: &str, kinds: &[Kind]) -> Result<Option<Kind>> {
    if !is_url(folder) {
        let is_there = |kind: &Kind| {
            let names = std::fs::read_dir(Path::new(folder).join(kind.log_folder()));
            names
                .into_iter()
                .flatten()
                .flatten()
                .any(|entry| kind.is_shown_by(&entry.file_name().to_string_lossy()))
        };
        return Ok(kinds.iter().copied().find(is_there));
    }
    let (store, path) = keyship_store::open_url(folder)?;
    let is_there = async |kind: &Kind| {
        let objects = store.list(Some(&path.clone().join(kind.log_folder()))).take(NAMES_LOOKED_AT);
        objects
            .try_any(|object| {
                future::ready(kind.is_shown_by(object.location.filename().unwrap_or_default()))
            })
            .await
    };
    for (&kind, answer) in
        kinds.iter().zip(keyship_store::block_on(future::join_all(kinds.iter().map(is_there))))
    {
        match answer.map_err(|error| keyship_store::describe_error(listing::shown(folder), error)) {
            Ok(true) => return Ok(Some(kind)),
            Err(error) if error.kind() == ErrorKind::Retry => return Err(error),
            _ => {}
        }
    }
    Ok(None)
}
