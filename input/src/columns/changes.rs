//! Finds a table's columns in files of changes, where a file of deletes needs only the key.

use std::collections::HashSet;

use keyship_artifacts::schema::{Column, DataType};
use keyship_artifacts::text::quoted;
use keyship_artifacts::{Error, Result};

use super::lookup::{ColumnLookup, Position};
use super::{Changes, Wanted};
use crate::decoder::{CellSource, FileSchema, ReadRequest};
use crate::division::Division;
use crate::file::{InputFile, describe};
use crate::options::Settings;

/// Returns the columns of `wanted.types` and the key's positions, and sets each file's sources.
pub(super) fn resolve(
    files: &mut [InputFile],
    wanted: &Wanted,
    changes: &Changes,
    settings: &Settings,
    division: &Division,
) -> Result<(Vec<Column>, Vec<usize>)> {
    let fixed = super::fixed_types(wanted, settings)?;
    let markers = changes
        .markers
        .iter()
        .filter(|name| !wanted.types.iter().any(|column| column.name == **name));
    let markers = markers.map(|name| {
        Column::new(name, fixed.get(name.as_str()).map_or(DataType::Text, |&given| given.clone()))
    });
    let columns: Vec<Column> = wanted.types.iter().cloned().chain(markers).collect();
    // Only a member that is given a type remembers the row that it was first seen in.
    let is_refused = |name: &str| !changes.ignore_extra && columns.iter().all(|c| c.name != name);
    let in_json = super::survey_json(files, &is_refused, None, division)?;
    let request = ReadRequest {
        declared: &settings.types,
        inherited: &wanted.types,
        ..ReadRequest::default()
    };
    for at in 0..files.len() {
        let file = &files[at];
        if file.decoder.is_none() {
            continue;
        }
        let (lookup, mut used, mut sources) =
            (ColumnLookup::new(file, &in_json), HashSet::new(), Vec::new());
        for column in &columns {
            let name = &column.name;
            // Another spelling will do, unless it is that of another column.
            let position = lookup.find(name)?.filter(|&position| {
                let found = lookup.name(position);
                (found == name || columns.iter().all(|other| other.name != found))
                    && used.insert(position)
            });
            sources.push(match position {
                Some(position) => super::cell_source(file, position, column, settings, request)?,
                None if wanted.key.contains(name) || changes.markers.contains(name) => {
                    return Err(lookup.unknown(name));
                }
                None => CellSource::Constant(None),
            });
        }
        // A folder such as date=2026-01-31 only sorts the changes, unless the table has that column.
        let is_extra = |position: &Position| {
            matches!(position, Position::Field(_)) && !used.contains(position)
        };
        if let Some(extra) = lookup.positions().find(is_extra).filter(|_| !changes.ignore_extra) {
            let name = lookup.name(extra);
            let seen =
                in_json.iter().find(|found| found.name == name).and_then(|found| found.origin);
            let place = match (file.schema(), seen) {
                (Some(FileSchema::InRows), Some(origin)) => describe(files, origin),
                _ => file.name.to_string(),
            };
            return Err(Error::input(format!(
                "{place}: the table has no column {}; name it with --op-column or --sequence, \
                 pass --ignore-extra-columns, or add it with a full build",
                quoted(name)
            )));
        }
        files[at].sources = sources;
    }
    let names: Vec<String> = columns.iter().map(|column| column.name.clone()).collect();
    Ok((columns, super::key_positions(&names, wanted)?))
}
