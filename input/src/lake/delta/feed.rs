//! The files that hold a Delta table's changes between two versions.
//!
//! A commit that has change files says all in them. In any other, the rows of an added file are
//! inserted and those of a removed file deleted. The commits are read here, since the kernel offers
//! a feed only as rows, and these must pass through the same reader as those of a full build.

use std::collections::HashMap;

use delta_kernel::Snapshot;
use delta_kernel::actions::deletion_vector::DeletionVectorDescriptor;
use delta_kernel::scan::state::DvInfo;
use keyship_artifacts::text::{escaped, quoted};
use keyship_artifacts::{Error, ErrorKind, Result};
use serde::Deserialize;
use serde::de::IgnoredAny;

use super::data_file::FileAction;
use super::log::DeltaLog;
use super::schema::TableSchema;
use crate::columns::Wanted;
use crate::lake::{CHANGE_TYPE, COMMIT_VERSION, commit_path};
use crate::{parallel, partition};

const REBUILD: &str = "run `keyship build` on the Delta table, and follow it from there";

/// One line of a commit.
#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct Line {
    add: Option<LoggedFile>,
    remove: Option<LoggedFile>,
    cdc: Option<LoggedFile>,
    meta_data: Option<IgnoredAny>,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct LoggedFile {
    path: String,
    size: Option<u64>,
    partition_values: Option<HashMap<String, Option<String>>>,
    data_change: Option<bool>,
    deletion_vector: Option<DeletionVectorDescriptor>,
}

/// The files with the changes after the version that was last taken, up to `snapshot`.
pub(super) fn actions(
    log: &DeltaLog,
    snapshot: &Snapshot,
    wanted: &mut Wanted,
) -> Result<Vec<FileAction>> {
    let (name, now) = (&log.name, log.version_of(snapshot));
    let changes = wanted.changes.as_mut().expect("a feed is read for changes");
    let taken = match &changes.since {
        Some(taken) if taken.id == now.id => taken.version,
        Some(taken) => {
            return Err(Error::call(format!(
                "{name}: the table's rows came from another Delta table, which was at {}; {REBUILD}",
                escaped(&taken.location)
            )));
        }
        None => {
            return Err(Error::call(format!(
                "{name}: this is a Delta table, whose changes apply only to a table that was built from it; {REBUILD}"
            )));
        }
    };
    if snapshot.table_properties().enable_change_data_feed != Some(true) {
        return Err(Error::call(format!(
            "{name}: its change feed is off; set the table property delta.enableChangeDataFeed to true, or run `keyship build` on it each time"
        )));
    }
    if now.version < taken {
        return Err(Error::call(format!(
            "{name}: the table has taken its version {taken} already, so version {} has no changes for it; to go back, run `keyship build` with --source-version",
            now.version
        )));
    }
    if changes.markers.iter().any(|marker| marker != CHANGE_TYPE && marker != COMMIT_VERSION) {
        return Err(Error::call(format!(
            "{name}: a Delta table's feed says itself what a row does and when; drop --op-column and --sequence"
        )));
    }
    changes.markers = vec![CHANGE_TYPE.into(), COMMIT_VERSION.into()];
    changes.ignore_extra |= changes.took_some_columns;

    let (mut actions, mut has_new_schema) = (Vec::new(), false);
    let read = |nth: usize| read_commit(log, taken + 1 + nth as u64);
    parallel::in_order(
        parallel::threads(log.is_remote()),
        (now.version - taken) as usize,
        read,
        |(files, sets_schema)| {
            actions.extend(files);
            has_new_schema |= sets_schema;
            Ok(())
        },
    )?;
    if has_new_schema {
        // A column can be dropped, renamed or widened without a row in the feed.
        let before = log.snapshot(Some(taken)).map_err(|error| match error.kind() {
            ErrorKind::Retry => error,
            _ => cleaned_up(log, taken),
        })?;
        let [before, after] =
            [&*before, snapshot].map(|snapshot| TableSchema::new(name, snapshot, false));
        if let Some(column) =
            wanted.types.iter().find(|column| !after.keeps_column(&before, &column.name))
        {
            let column = quoted(&column.name);
            return Err(Error::input(format!(
                "{name}: column {column} was dropped, renamed or given another type since version {taken}; {REBUILD}"
            )));
        }
    }
    Ok(actions)
}

fn cleaned_up(log: &DeltaLog, version: u64) -> Error {
    Error::input(format!(
        "{}: version {version} was cleaned out of its log, so the changes since cannot be applied; {REBUILD}",
        log.name
    ))
}

/// The commit's files of changes, and whether it sets the table's metadata.
fn read_commit(log: &DeltaLog, version: u64) -> Result<(Vec<FileAction>, bool)> {
    let file = log.file(&commit_path(version), None)?.ok_or_else(|| cleaned_up(log, version))?;
    let bytes = file.head(usize::MAX)?;
    let lines =
        serde_json::Deserializer::from_slice(&bytes).into_iter().collect::<Result<Vec<Line>, _>>();
    let lines = lines.map_err(|cause| {
        Error::input(format!(
            "{}: not a Delta commit: {}; check that it was copied whole",
            file.name,
            escaped(&cause.to_string())
        ))
    })?;
    let action = |file: &LoggedFile, operation| FileAction {
        path: file.path.clone(),
        size: file.size,
        // An old writer's `remove` leaves them out.
        partition_values: file.partition_values.clone().unwrap_or_else(|| {
            let folders = partition::of(&partition::unescape(&file.path), 0).into_iter();
            folders.map(|folder| (folder.name, folder.value)).collect()
        }),
        deleted: vector_of(file),
        among: DvInfo::default(),
        change: Some((version, operation)),
    };
    let mut actions: Vec<_> =
        lines.iter().flat_map(|line| &line.cdc).map(|file| action(file, None)).collect();
    if actions.is_empty() {
        // Compaction changes no data.
        let changes_data = |file: &&LoggedFile| file.data_change != Some(false);
        let added: Vec<_> = lines.iter().flat_map(|line| &line.add).filter(changes_data).collect();
        let removed: Vec<_> =
            lines.iter().flat_map(|line| &line.remove).filter(changes_data).collect();
        for (files, others, operation) in
            [(&removed, &added, "delete"), (&added, &removed, "insert")]
        {
            let others: HashMap<_, _> =
                others.iter().map(|file| (&file.path, vector_of(file))).collect();
            // A file that is removed and added again has a new deletion vector. Only the rows
            // that one of the two vectors has are changes.
            actions.extend(files.iter().filter_map(|file| match others.get(&file.path) {
                None => Some(action(file, Some(operation))),
                Some(other) => {
                    other.has_vector().then(|| FileAction {
                        among: other.clone(),
                        ..action(file, Some(operation))
                    })
                }
            }));
        }
    }
    Ok((actions, lines.iter().any(|line| line.meta_data.is_some())))
}

fn vector_of(file: &LoggedFile) -> DvInfo {
    file.deletion_vector.clone().map(DvInfo::from).unwrap_or_default()
}
