//! The checks that stop a version which is sound in form but is probably a mistake.

use keyship_artifacts::manifest::{Manifest, Plan};
use keyship_artifacts::schema::DataType;
use keyship_artifacts::{Error, ErrorKind, Result};
use keyship_store::{Published, Store};

/// Refuses a changed key, and a dropped or retyped column: running consumers would break.
pub(super) fn check_schema(store: &Store, base: Option<&Published>, plan: &Plan) -> Result<()> {
    refuse(store, base.map(|base| schema_changes(base, plan)).unwrap_or_default())
}

/// The schema's gates, and those on rows: a cut-off input must not replace a whole one.
pub(super) fn check(store: &Store, base: Option<&Published>, manifest: &Manifest) -> Result<()> {
    let mut causes = base.map(|base| schema_changes(base, &manifest.plan)).unwrap_or_default();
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

fn schema_changes(base: &Published, plan: &Plan) -> Vec<String> {
    let (version, before) = (base.entry.version, &base.manifest.plan);
    let key_of = |plan: &Plan| plan.key_columns().map(|c| c.name.clone()).collect::<Vec<_>>();
    let mut causes = Vec::new();
    if key_of(plan) != key_of(before) {
        let (new, old) = (key_of(plan).join(","), key_of(before).join(","));
        causes.push(format!("the key would change from {old:?} in version {version} to {new:?}"));
    }
    let types: std::collections::HashMap<_, _> =
        plan.columns.iter().map(|column| (&column.name, &column.data_type)).collect();
    for column in &before.columns {
        let (name, old) = (&column.name, &column.data_type);
        match types.get(name) {
            None => causes.push(format!("column {name:?} of version {version} would be dropped")),
            // A column that held only nulls had no type for a consumer to rely on.
            Some(&new) if new != old && *old != DataType::Null => causes.push(format!(
                "column {name:?} would change type from {old} in version {version} to {new}"
            )),
            Some(_) => {}
        }
    }
    causes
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
