//! Settles the input's columns: which ones, of which types, and where each file has them.
//!
//! The first file gives their order. The others are matched to it by name, and a column that one
//! file has and another lacks is an error unless it is not wanted.

mod changes;
mod common_type;
mod infer;
mod offer;

use std::collections::{HashMap, HashSet};

use keyship_artifacts::manifest::MAX_COLUMNS;
use keyship_artifacts::schema::{Column, DataType};
use keyship_artifacts::{Error, Result};

use super::file::{Body, Feed, File};
use super::options::Settings;
use super::reading::Reading;
use super::{Wanted, json};
use crate::cells::{escaped, quoted};
use common_type::common_type;
pub(super) use offer::{Offer, same_name};
use offer::{Offers, Slot};

/// Returns the columns and the key's positions among them, and sets each file's feeds.
pub(super) fn settle(
    files: &mut [File],
    wanted: &Wanted,
    settings: &Settings,
) -> Result<(Vec<Column>, Vec<usize>)> {
    if let Some(changes) = &wanted.changes {
        return changes::settle(files, wanted, changes, settings);
    }
    let fixed = fixed_types(wanted, settings)?;
    let asked: Vec<&str> =
        wanted.key.iter().chain(wanted.values.iter().flatten()).map(String::as_str).collect();
    let needs_type = |name: &str| {
        !fixed.contains_key(name) && (wanted.values.is_none() || asked.contains(&name))
    };
    let declared = settings.types.iter().map(|column| &*column.name);
    let mentioned: Vec<&str> = asked.iter().copied().chain(declared).collect();
    let all_typed = wanted.values.is_some() && !asked.iter().any(|name| needs_type(name));
    let in_json = json::survey(files, &needs_type, all_typed.then_some(&mentioned))?;
    let first = files.iter().position(|file| !matches!(file.body, Body::Empty));
    let names = match first {
        Some(first) => choose(&Offers::new(&files[first], &in_json), wanted, &asked, settings)?,
        None => names_without_rows(wanted, &asked, settings),
    };
    if names.len() > MAX_COLUMNS {
        return Err(Error::input(format!(
            "the input has more than the limit of {MAX_COLUMNS} columns; choose some with --values"
        )));
    }
    let key = key_positions(&names, wanted)?;

    let given: Vec<_> = names.iter().map(|name| fixed.get(name.as_str()).copied()).collect();
    let mut types: Vec<Option<(DataType, usize)>> = vec![None; names.len()];
    let mut slots = vec![Vec::new(); files.len()];
    for at in 0..files.len() {
        let Some(first) = first.filter(|_| !matches!(files[at].body, Body::Empty)) else {
            continue;
        };
        let offers = Offers::new(&files[at], &in_json);
        let (found, notes) = offers.locate(&names, wanted.values.is_none(), &files[first])?;
        for (column, &slot) in found.iter().enumerate().filter(|(c, _)| given[*c].is_none()) {
            let offered = offers.data_type(slot)?;
            types[column] = Some(match types[column].take() {
                None => (offered, at),
                Some((known, from)) => match common_type(&known, &offered) {
                    Some(both) => (both, if known == DataType::Null { at } else { from }),
                    None => {
                        let (here, there) = ((&files[at], offered), (&files[from], known));
                        return Err(types_differ(&names[column], here, there));
                    }
                },
            });
        }
        files[at].notes.extend(notes);
        slots[at] = found;
    }
    let columns = names.into_iter().zip(types).zip(&given).map(|((name, found), given)| {
        let found = found.map(|(data_type, _)| data_type);
        Column::new(name, given.cloned().or(found).unwrap_or(DataType::Text))
    });
    let mut columns: Vec<Column> = columns.collect();
    if let Some(first) = first.filter(|_| settings.infer_types) {
        let open = (0..columns.len())
            .filter(|&c| given[c].is_none() && columns[c].data_type == DataType::Text);
        let open: Vec<usize> = open.collect();
        let note = infer::infer_types(files, &slots, &mut columns, &open, &key, settings)?;
        files[first].notes.extend(note);
    }
    for &column in &key {
        check_key(&columns[column], files, &in_json)?;
    }
    let reading =
        Reading { declared: &settings.types, inherited: &wanted.types, ..Reading::default() };
    for (file, slots) in files.iter_mut().zip(&slots) {
        let feeds = slots
            .iter()
            .zip(&columns)
            .map(|(&slot, column)| feed(file, slot, column, settings, reading));
        file.feeds = feeds.collect::<Result<_>>()?;
    }
    Ok((columns, key))
}

fn fixed_types<'a>(
    wanted: &'a Wanted,
    settings: &'a Settings,
) -> Result<HashMap<&'a str, &'a DataType>> {
    let mut fixed = HashMap::new();
    for Column { name, data_type, .. } in wanted.types.iter().chain(&settings.types) {
        if let Some(other) = fixed.insert(&**name, data_type).filter(|other| *other != data_type) {
            return Err(Error::call(escaped(&format!(
                "--type {name}={data_type}: that column is {other} in the table; drop the flag"
            ))));
        }
    }
    Ok(fixed)
}

/// The wanted columns of the first file, spelled as they were asked for.
fn choose(
    offers: &Offers<'_>,
    wanted: &Wanted,
    asked: &[&str],
    settings: &Settings,
) -> Result<Vec<String>> {
    let mut named: HashMap<Slot, &str> = HashMap::new();
    for &name in asked {
        let slot = offers.find(name)?.ok_or_else(|| offers.unknown(name))?;
        if let Some(other) = named.insert(slot, name).filter(|other| *other != name) {
            let (name, other) = (quoted(name), quoted(other));
            return Err(Error::call(format!(
                "{name} and {other} are one column; spell it one way"
            )));
        }
    }
    let asked_for: HashSet<Slot> = named.keys().copied().collect();
    for Column { name, .. } in &settings.types {
        let slot = offers.find(name)?.ok_or_else(|| offers.unknown(name).at("--type"))?;
        if let Some(other) = named.insert(slot, name).filter(|other| other != name) {
            let (name, other) = (quoted(name), quoted(other));
            return Err(Error::call(format!("--type: spell the column {name} as {other}")));
        }
    }
    let inherited: HashSet<&str> = wanted.types.iter().map(|column| &*column.name).collect();
    for Column { name, .. } in &wanted.types {
        if let Ok(Some(slot)) = offers.find(name)
            && (offers.name(slot) == name || !inherited.contains(offers.name(slot)))
        {
            named.entry(slot).or_insert(name);
        }
    }
    let chosen = offers.slots().filter(|slot| match wanted.values {
        Some(_) => asked_for.contains(slot),
        None => named.contains_key(slot) || !offers.is_optional(*slot),
    });
    Ok(chosen.map(|slot| named.get(&slot).copied().unwrap_or(offers.name(slot)).into()).collect())
}

/// An input with no rows has the columns that it is said to have.
fn names_without_rows(wanted: &Wanted, asked: &[&str], settings: &Settings) -> Vec<String> {
    let typed = wanted.types.iter().chain(&settings.types).map(|column| &column.name);
    let known = settings.columns.iter().chain(typed).map(String::as_str);
    let known = known.filter(|name| wanted.values.is_none() || asked.contains(name));
    let mut seen = HashSet::new();
    known.chain(asked.iter().copied()).filter(|name| seen.insert(*name)).map(String::from).collect()
}

fn key_positions(names: &[String], wanted: &Wanted) -> Result<Vec<usize>> {
    let mut key = Vec::new();
    for name in &wanted.key {
        let position = names.iter().position(|known| known == name).filter(|at| !key.contains(at));
        let twice = || Error::call(format!("--key names the column {} twice", quoted(name)));
        key.push(position.ok_or_else(twice)?);
    }
    Ok(key)
}

fn types_differ(name: &str, here: (&File, DataType), there: (&File, DataType)) -> Error {
    let [ours, theirs] = [&here.1, &there.1].map(|data_type| escaped(&data_type.to_string()));
    Error::input(format!(
        "{}: column {} is {ours} here, but {theirs} in {}; choose one with --type {}=TYPE",
        here.0.source.name,
        quoted(name),
        there.0.source.name,
        escaped(name)
    ))
}

fn check_key(column: &Column, files: &[File], in_json: &[Offer]) -> Result<()> {
    if column.data_type.can_be_key() {
        return Ok(());
    }
    let seen =
        in_json.iter().find(|offer| offer.name == column.name).and_then(|offer| offer.origin);
    let place = match (seen, files.iter().find(|file| !matches!(file.body, Body::Empty))) {
        (Some(origin), _) => super::describe(files, origin),
        (None, Some(file)) if matches!(file.body, Body::Parquet(_)) => file.describe(0),
        (None, file) => file.unwrap_or(&files[0]).source.name.to_string(),
    };
    let (name, data_type) = (escaped(&column.name), escaped(&column.data_type.to_string()));
    let way_out = match &column.data_type {
        DataType::Null => "fill it in, or choose another --key".into(),
        nested if nested.nesting() > 0 => "choose another --key".into(),
        _ => format!("choose another --key, or pass --type {name}=int64 or --type {name}=text"),
    };
    Err(Error::input(format!(
        "{place}: column {} is {data_type}, which cannot be a key; {way_out}",
        quoted(&column.name)
    )))
}

fn feed(
    file: &File,
    slot: Slot,
    column: &Column,
    settings: &Settings,
    reading: Reading<'_>,
) -> Result<Feed> {
    let value = match slot {
        Slot::Field(field) => return Ok(Feed::Field(field)),
        Slot::Partition(partition) => file.partitions[partition].value.as_deref(),
    };
    let is_text = column.data_type == DataType::Text;
    let Some(value) = value.filter(|value| is_text || !value.is_empty()) else {
        return Ok(Feed::Constant(None));
    };
    let mut cell = Vec::new();
    settings.spelling.parse(&column.data_type, value, &mut cell).map_err(|error| {
        Error::input(reading.unparsed(column, &error, None)).at(&file.source.name)
    })?;
    Ok(Feed::Constant(Some(cell.into())))
}
