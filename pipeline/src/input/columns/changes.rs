//! Finds a table's columns in files of changes, where a file of deletes needs only the key.

use std::collections::HashSet;

use keyship_artifacts::schema::{Column, DataType};
use keyship_artifacts::{Error, Result};

use super::offer::{Offers, Slot};
use crate::cells::quoted;
use crate::input::file::{Body, Feed, File};
use crate::input::options::Settings;
use crate::input::reading::Reading;
use crate::input::{Changes, Wanted, describe, json};

/// Returns the columns of `wanted.types` and the key's positions, and sets each file's feeds.
pub(super) fn settle(
    files: &mut [File],
    wanted: &Wanted,
    changes: &Changes,
    settings: &Settings,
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
    let in_json = json::survey(files, &is_refused, None)?;
    let reading =
        Reading { declared: &settings.types, inherited: &wanted.types, ..Reading::default() };
    for at in 0..files.len() {
        let file = &files[at];
        if matches!(file.body, Body::Empty) {
            continue;
        }
        let (offers, mut used, mut feeds) =
            (Offers::new(file, &in_json), HashSet::new(), Vec::new());
        for column in &columns {
            let name = &column.name;
            // Another spelling will do, unless it is that of another column.
            let slot = offers.find(name)?.filter(|&slot| {
                let found = offers.name(slot);
                (found == name || columns.iter().all(|other| other.name != found))
                    && used.insert(slot)
            });
            feeds.push(match slot {
                Some(slot) => super::feed(file, slot, column, settings, reading)?,
                None if wanted.key.contains(name) || changes.markers.contains(name) => {
                    return Err(offers.unknown(name));
                }
                None => Feed::Constant(None),
            });
        }
        // A folder such as date=2026-01-31 only sorts the changes, unless the table has that column.
        let is_extra = |slot: &Slot| matches!(slot, Slot::Field(_)) && !used.contains(slot);
        if let Some(extra) = offers.slots().find(is_extra).filter(|_| !changes.ignore_extra) {
            let name = offers.name(extra);
            let seen =
                in_json.iter().find(|offer| offer.name == name).and_then(|offer| offer.origin);
            let place = match (&file.body, seen) {
                (Body::Json(_), Some(origin)) => describe(files, origin),
                _ => file.source.name.to_string(),
            };
            return Err(Error::input(format!(
                "{place}: the table has no column {}; name it with --op-column or --sequence, \
                 pass --ignore-extra-columns, or add it with a full build",
                quoted(name)
            )));
        }
        files[at].feeds = feeds;
    }
    let names: Vec<String> = columns.iter().map(|column| column.name.clone()).collect();
    Ok((columns, super::key_positions(&names, wanted)?))
}
