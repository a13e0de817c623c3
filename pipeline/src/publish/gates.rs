//! The checks that stop a version which is sound in form but is probably a mistake.

use std::collections::HashMap;

use keyship_artifacts::manifest::{Attachment, Manifest};
use keyship_artifacts::schema::DataType;
use keyship_artifacts::{Error, ErrorKind, Result, Version};
use keyship_store::{Published, Store};

/// Refuses whatever would make a consumer's call fail, or mean something else. It looks at no shard.
pub(super) fn check_schema(store: &Store, base: Option<&Published>, new: &Manifest) -> Result<()> {
    refuse(store, schema_changes(base, new))
}

/// The schema's gates, and those on rows: a cut-off input must not replace a whole one.
pub(super) fn check(store: &Store, base: Option<&Published>, manifest: &Manifest) -> Result<()> {
    let mut causes = schema_changes(base, manifest);
    let rows = manifest.rows();
    match base.map(|base| (base.entry.version, base.manifest.rows())) {
        _ if rows == 0 => causes.push("the table would be empty".to_owned()),
        Some((version, before)) if rows.saturating_mul(2) < before => causes.push(format!(
            "the table would have {rows} rows, under half of the {before} in version {version}"
        )),
        _ => {}
    }
    refuse(store, causes)
}

fn schema_changes(base: Option<&Published>, new: &Manifest) -> Vec<String> {
    base.map(|base| breaking_changes(base.entry.version, &base.manifest, new)).unwrap_or_default()
}

/// How `new` would break the calls that work on `old`, which is `version` or a table that it links to.
fn breaking_changes(version: Version, old: &Manifest, new: &Manifest) -> Vec<String> {
    let key_of =
        |table: &Manifest| Vec::from_iter(table.plan.key_columns().map(|it| it.name.clone()));
    let mut causes = Vec::new();
    if key_of(new) != key_of(old) {
        let (new, old) = (key_of(new).join(","), key_of(old).join(","));
        causes.push(format!("the key would change from {old:?} in version {version} to {new:?}"));
    }
    match (old.plan.list, new.plan.list) {
        (false, true) => causes.push(format!(
            "a key would have a list of rows (--on-duplicate list), where in version {version} it has one"
        )),
        (true, false) => causes.push(format!(
            "a key would have one row, where in version {version} it has a list (--on-duplicate list)"
        )),
        _ => {}
    }
    match (old.plan.keyless, new.plan.keyless) {
        (None, Some(_)) => causes.push(format!(
            "--keyless would drop the keys that version {version} stores, so absent ones could match"
        )),
        (Some(old), Some(new)) if new < old => causes.push(format!(
            "--keyless would fall from {old} bits in version {version} to {new}, so more absent keys would match"
        )),
        _ => {}
    }
    let columns = new.visible_columns();
    let positions: HashMap<_, _> = columns.iter().map(|column| &column.name).zip(0..).collect();
    for (old_at, column) in old.visible_columns().iter().enumerate() {
        let (name, old_type) = (&column.name, &column.data_type);
        let Some(&new_at) = positions.get(name) else {
            causes.push(format!("column {name:?} of version {version} would be dropped"));
            continue;
        };
        let new_type = &columns[new_at].data_type;
        // A column that held only nulls had no type for a consumer to rely on.
        if new_type != old_type && *old_type != DataType::Null {
            causes.push(format!(
                "column {name:?} would change type from {old_type} in version {version} to {new_type}"
            ));
        }
        if attached(&old.indexes, old_at).is_some() && attached(&new.indexes, new_at).is_none() {
            causes.push(format!(
                "column {name:?} would lose the --also-by index of version {version}"
            ));
        }
        match (attached(&old.links, old_at), attached(&new.links, new_at)) {
            (None, None) => {}
            (None, Some(_)) => causes.push(format!(
                "column {name:?} of version {version} would become a --link, which is followed and not read"
            )),
            (Some(_), None) => {
                causes.push(format!("column {name:?} would lose the --link of version {version}"))
            }
            (Some(old), Some(new)) => {
                let in_link = |cause| format!("in the table that {name:?} links to, {cause}");
                causes.extend(breaking_changes(version, old, new).into_iter().map(in_link));
            }
        }
    }
    causes
}

fn attached(tables: &[Attachment], column: usize) -> Option<&Manifest> {
    tables.iter().find(|table| table.column == column).map(|table| &table.manifest)
}

fn refuse(store: &Store, mut causes: Vec<String>) -> Result<()> {
    const SHOWN: usize = 5;
    if causes.is_empty() {
        return Ok(());
    }
    if causes.len() > SHOWN {
        let more = causes.drain(SHOWN..).count();
        causes.push(format!("and {more} more"));
    }
    let causes = causes.join(", ");
    let message = format!("{store}: not published: {causes}; check the input, or pass --force");
    Err(Error::new(ErrorKind::Review, message))
}
