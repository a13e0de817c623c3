//! Resolves the input's columns: which ones, of which types, and where each file has them.
//!
//! The first file gives their order. The others are matched to it by name, and a column that one
//! file has and another lacks is an error unless it is not wanted.

mod changes;
mod common_type;
mod infer;
mod lookup;

use std::any::Any;
use std::collections::{HashMap, HashSet};

use keyship_artifacts::manifest::MAX_COLUMNS;
use keyship_artifacts::schema::{Column, DataType};
use keyship_artifacts::text::{escaped, quoted};
use keyship_artifacts::{Error, Result};

use crate::decoder::{CellSource, FileColumn, FileSchema, ReadRequest};
use crate::division::Division;
use crate::file::{InputFile, describe};
use crate::formats::json::{self, JsonFile, RowsToSurvey};
use crate::listing::{DeltaVersion, ListedFile};
use crate::opening::own_decoder;
use crate::options::Settings;
use common_type::common_type;
use lookup::{ColumnLookup, Position};

/// The columns that the caller needs.
#[derive(Clone, Debug, Default)]
pub struct Wanted {
    /// The names of the key's columns, in its order.
    pub key: Vec<String>,
    /// `None` means all the others.
    pub values: Option<Vec<String>>,
    /// Types that are already fixed. A name that the input lacks is passed over.
    pub types: Vec<Column>,
    /// If the files hold changes to a table, whose columns are then `types`.
    pub changes: Option<Changes>,
}

/// How files of changes are read. A column that one lacks is null, unless it is a key or a marker.
#[derive(Clone, Debug)]
pub struct Changes {
    /// The columns that say what a row does and when. They follow the table's, unless it has them.
    pub markers: Vec<String>,
    /// Whether a column that the table lacks is passed over, and not refused.
    pub ignore_extra: bool,
    /// The only files to read of those that the inputs name, sorted by name.
    pub only: Option<Vec<ListedFile>>,
    /// The version of a Delta table that the table has taken, if it was built from one.
    pub since: Option<DeltaVersion>,
    /// Whether that build left columns out, which its change feed then leaves out too.
    pub took_some_columns: bool,
}

/// Returns the columns and the key's positions among them, and sets each file's sources.
pub(crate) fn resolve(
    files: &mut [InputFile],
    wanted: &Wanted,
    settings: &Settings,
    division: &Division,
) -> Result<(Vec<Column>, Vec<usize>)> {
    if let Some(changes) = &wanted.changes {
        return changes::resolve(files, wanted, changes, settings, division);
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
    let in_json = survey_json(files, &needs_type, all_typed.then_some(&mentioned), division)?;
    let first = files.iter().position(|file| file.decoder.is_some());
    let names = match first {
        Some(first) => {
            choose(&ColumnLookup::new(&files[first], &in_json), wanted, &asked, settings)?
        }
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
    let mut positions = vec![Vec::new(); files.len()];
    for at in 0..files.len() {
        let Some(first) = first.filter(|_| files[at].decoder.is_some()) else {
            continue;
        };
        let lookup = ColumnLookup::new(&files[at], &in_json);
        let (found, notes) = lookup.locate(&names, wanted.values.is_none(), &files[first])?;
        for (column, &position) in found.iter().enumerate().filter(|(c, _)| given[*c].is_none()) {
            let in_file = lookup.data_type(position)?;
            types[column] = Some(match types[column].take() {
                None => (in_file, at),
                Some((known, from)) => match common_type(&known, &in_file) {
                    Some(both) => (both, if known == DataType::Null { at } else { from }),
                    None => {
                        let (here, there) = ((&files[at], in_file), (&files[from], known));
                        return Err(types_differ(&names[column], here, there));
                    }
                },
            });
        }
        files[at].notes.extend(notes);
        positions[at] = found;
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
        let note =
            infer::infer_types(files, &positions, &mut columns, &open, &key, settings, division)?;
        files[first].notes.extend(note);
    }
    for &column in &key {
        check_key(&columns[column], files, &in_json)?;
    }
    let request = ReadRequest {
        declared: &settings.types,
        inherited: &wanted.types,
        ..ReadRequest::default()
    };
    for (file, positions) in files.iter_mut().zip(&positions) {
        let sources = positions
            .iter()
            .zip(&columns)
            .map(|(&position, column)| cell_source(file, position, column, settings, request));
        file.sources = sources.collect::<Result<_>>()?;
    }
    Ok((columns, key))
}

/// The columns of all JSON files, as [`json::survey`] finds them. If none has a row, they all
/// become empty files.
fn survey_json(
    files: &mut [InputFile],
    needs_type: &(dyn Fn(&str) -> bool + Sync),
    enough: Option<&[&str]>,
    division: &Division,
) -> Result<Vec<FileColumn>> {
    let is_json = |file: &InputFile| matches!(file.schema(), Some(FileSchema::InRows));
    let splits = files
        .iter()
        .filter(|file| is_json(file))
        .flat_map(|file| file.decoder().splits(&[]).into_iter().map(move |split| (file, split)));
    let splits: Vec<_> = splits.collect();
    let readers = division.spread(splits.iter().map(|(file, split)| file.piece(split)));
    let open = |at: usize| {
        let (file, split) = &splits[at];
        let json = (own_decoder(file)? as &dyn Any).downcast_ref::<JsonFile>();
        Ok((
            json.expect("only JSON has its names in its rows"),
            split.range.clone(),
            file.first_origin,
        ))
    };
    let rows = RowsToSurvey {
        division,
        readers: &readers,
        open: &open,
        name: &|at| splits[at].0.name.clone(),
    };
    let columns = json::survey(&rows, needs_type, enough, &|origin| describe(files, origin))?;
    for file in files.iter_mut().filter(|file| columns.is_none() && is_json(file)) {
        file.decoder = None;
    }
    Ok(columns.unwrap_or_default())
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
    lookup: &ColumnLookup<'_>,
    wanted: &Wanted,
    asked: &[&str],
    settings: &Settings,
) -> Result<Vec<String>> {
    let mut named: HashMap<Position, &str> = HashMap::new();
    for &name in asked {
        let position = lookup.find(name)?.ok_or_else(|| lookup.unknown(name))?;
        if let Some(other) = named.insert(position, name).filter(|other| *other != name) {
            let (name, other) = (quoted(name), quoted(other));
            return Err(Error::call(format!(
                "{name} and {other} are one column; spell it one way"
            )));
        }
    }
    let asked_for: HashSet<Position> = named.keys().copied().collect();
    for Column { name, .. } in &settings.types {
        let position = lookup.find(name)?.ok_or_else(|| lookup.unknown(name).at("--type"))?;
        if let Some(other) = named.insert(position, name).filter(|other| other != name) {
            let (name, other) = (quoted(name), quoted(other));
            return Err(Error::call(format!("--type: spell the column {name} as {other}")));
        }
    }
    let inherited: HashSet<&str> = wanted.types.iter().map(|column| &*column.name).collect();
    for Column { name, .. } in &wanted.types {
        if let Ok(Some(position)) = lookup.find(name)
            && (lookup.name(position) == name || !inherited.contains(lookup.name(position)))
        {
            named.entry(position).or_insert(name);
        }
    }
    let chosen = lookup.positions().filter(|position| match wanted.values {
        Some(_) => asked_for.contains(position),
        None => named.contains_key(position) || !lookup.is_optional(*position),
    });
    Ok(chosen
        .map(|position| named.get(&position).copied().unwrap_or(lookup.name(position)).into())
        .collect())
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

fn types_differ(name: &str, here: (&InputFile, DataType), there: (&InputFile, DataType)) -> Error {
    let [ours, theirs] = [&here.1, &there.1].map(|data_type| escaped(&data_type.to_string()));
    Error::input(format!(
        "{}: column {} is {ours} here, but {theirs} in {}; choose one with --type {}=TYPE",
        here.0.name,
        quoted(name),
        there.0.name,
        escaped(name)
    ))
}

fn check_key(column: &Column, files: &[InputFile], in_json: &[FileColumn]) -> Result<()> {
    if column.data_type.can_be_key() {
        return Ok(());
    }
    let seen =
        in_json.iter().find(|found| found.name == column.name).and_then(|found| found.origin);
    let place = match (seen, files.iter().find(|file| file.decoder.is_some())) {
        (Some(origin), _) => describe(files, origin),
        (None, Some(file)) if matches!(file.schema(), Some(FileSchema::Typed(_))) => {
            file.describe(0)
        }
        (None, file) => file.or(files.first()).map_or("the input", |file| &file.name).into(),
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

fn cell_source(
    file: &InputFile,
    position: Position,
    column: &Column,
    settings: &Settings,
    request: ReadRequest<'_>,
) -> Result<CellSource> {
    let value = match position {
        Position::Field(field) => return file.decoder().cell_source(field, column),
        Position::Partition(partition) => file.partitions[partition].value.as_deref(),
    };
    let value = value.filter(|value| settings.nulls.iter().all(|null| null != value));
    let is_text = column.data_type == DataType::Text;
    let Some(value) = value.filter(|value| is_text || !value.is_empty()) else {
        return Ok(CellSource::Constant(None));
    };
    let mut cell = Vec::new();
    settings
        .spelling
        .parse(&column.data_type, value, &mut cell)
        .map_err(|error| Error::input(request.unparsed(column, &error, None)).at(&file.name))?;
    Ok(CellSource::Constant(Some(cell.into())))
}
