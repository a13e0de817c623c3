//! Delta Lake. The kernel says which files and rows are live, and our own Parquet reader reads
//! them, so that workers and hosts divide a Delta table as they do plain files.

mod data_file;
mod feed;
mod log;
mod schema;

use std::sync::Arc;

use delta_kernel::scan::state::{DvInfo, ScanFile};
use keyship_artifacts::{Digest, Result};

use crate::columns::Wanted;
use crate::file::InputFile;
use crate::listing::{DeltaVersion, ListedFile};
use crate::opening::FileOpener;
use crate::parallel;
use data_file::{DeltaFile, FileAction};
use log::DeltaLog;
use schema::TableSchema;

pub(super) fn newest_version(root: &str) -> Result<u64> {
    Ok(DeltaLog::open(root)?.snapshot(None)?.version())
}

/// The files of the table at `version`, or else its newest. If changes are `wanted`, they are the
/// files of its change feed up to there, and `wanted` gets the feed's markers.
///
/// The first stands for the table itself: it has the columns, and no rows.
pub(crate) fn open(
    root: &str,
    version: Option<u64>,
    wanted: &mut Wanted,
    opener: &FileOpener<'_>,
) -> Result<(Vec<InputFile>, DeltaVersion)> {
    let log = Arc::new(DeltaLog::open(root)?);
    let snapshot = log.snapshot(version)?;
    // This also refuses the table features that the kernel lacks.
    let scan = log.ask(|_| snapshot.clone().scan_builder().without_row_transforms().build())?;
    let actions = match wanted.changes {
        Some(_) => feed::actions(&log, &snapshot, wanted)?,
        None => {
            let mut live = log.ask(|engine| {
                let add = |files: &mut Vec<ScanFile>, file| files.push(file);
                scan.scan_metadata(engine)?
                    .try_fold(Vec::new(), |files, part| part?.visit_scan_files(files, add))
            })?;
            live.sort_by(|a, b| {
                (a.modification_time, &a.path).cmp(&(b.modification_time, &b.path))
            });
            live.into_iter().map(live_file).collect()
        }
    };
    let schema = Arc::new(TableSchema::new(&log.name, &snapshot, wanted.changes.is_some()));
    let version = log.version_of(&snapshot);
    // Hosts name a file by its position, so they must have come to the same list.
    let paths: Vec<&str> = actions.iter().map(|action| &*action.path).collect();
    let identity =
        format!("{} with digest {}", paths.len(), Digest::of(paths.join("\n").as_bytes()));
    let live = ListedFile { name: format!("{root}*"), identity };
    opener.division.agree_on(&[version.listed_as(root), live])?;
    let (table, mut files) = (DeltaFile::without_rows(&log, &schema), Vec::new());
    let list = |at: usize| DeltaFile::listed(&log, &actions[at]);
    parallel::in_order(parallel::threads(log.is_remote()), actions.len(), list, |file| {
        files.push(file);
        Ok(())
    })?;
    let bytes: Vec<_> = files.iter().flat_map(|file| file.original.clone()).collect();
    let open = move |at: usize| DeltaFile::open(&log, &schema, &actions[at], &bytes[at]);
    opener.open_all(&mut files, Arc::new(move |at, _, _| Ok(Some(Box::new(open(at)?)))))?;
    files.insert(0, table);
    Ok((files, version))
}

fn live_file(file: ScanFile) -> FileAction {
    FileAction {
        path: file.path,
        size: file.size.try_into().ok(),
        partition_values: file
            .partition_values
            .into_iter()
            .map(|(name, value)| (name, Some(value)))
            .collect(),
        deleted: file.dv_info,
        among: DvInfo::default(),
        change: None,
    }
}
