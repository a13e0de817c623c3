//! The columns that one file has, and finding one by name.

use std::collections::{HashMap, HashSet};

use keyship_artifacts::schema::DataType;
use keyship_artifacts::text::{nearest, quoted};
use keyship_artifacts::{Error, Result};

use crate::decoder::{FileColumn, FileSchema, folded};
use crate::file::InputFile;

/// An error lists this many of a file's columns.
const LISTED_COLUMNS: usize = 12;

/// One of a file's own columns, or one that its folders give.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) enum Position {
    Field(usize),
    Partition(usize),
}

pub(super) struct ColumnLookup<'a> {
    file: &'a InputFile,
    fields: Vec<&'a str>,
    typed: &'a [FileColumn],
    /// `None` where several columns have the name.
    exact: HashMap<&'a str, Option<Position>>,
    /// For a text file, the same by folded name.
    loose: HashMap<String, Option<Position>>,
}

impl<'a> ColumnLookup<'a> {
    /// All JSON files have the same columns, `in_json`.
    pub(super) fn new(file: &'a InputFile, in_json: &'a [FileColumn]) -> Self {
        let (names, repeated, typed): (&[String], &[String], _) = match file.schema() {
            Some(FileSchema::Header { names, repeated, .. }) => (names, repeated, &[][..]),
            Some(FileSchema::Typed(columns)) => (&[], &[], columns),
            Some(FileSchema::InRows) | None => (&[], &[], in_json),
        };
        let fields = names.iter().chain(typed.iter().map(|column| &column.name));
        let fields: Vec<&str> = fields.map(String::as_str).collect();
        let (mut exact, mut loose) = (HashMap::new(), HashMap::new());
        for (at, &name) in fields.iter().enumerate() {
            exact
                .entry(name)
                .and_modify(|position| *position = None)
                .or_insert(Some(Position::Field(at)));
        }
        for (at, name) in names.iter().chain(repeated).enumerate() {
            loose
                .entry(folded(name))
                .and_modify(|s| *s = None)
                .or_insert(Some(Position::Field(at)));
        }
        for (at, partition) in file.partitions.iter().enumerate() {
            exact.entry(&*partition.name).or_insert(Some(Position::Partition(at)));
        }
        Self { file, fields, typed, exact, loose }
    }

    /// The file's own columns, then those of its folders that it does not have itself.
    pub(super) fn positions(&self) -> impl Iterator<Item = Position> {
        let partitions = (0..self.file.partitions.len()).map(Position::Partition);
        let partitions =
            partitions.filter(|&position| self.exact[self.name(position)] == Some(position));
        (0..self.fields.len()).map(Position::Field).chain(partitions)
    }

    pub(super) fn name(&self, position: Position) -> &'a str {
        match position {
            Position::Field(at) => self.fields[at],
            Position::Partition(at) => &self.file.partitions[at].name,
        }
    }

    pub(super) fn is_optional(&self, position: Position) -> bool {
        matches!(position, Position::Partition(at) if self.file.partitions[at].given)
    }

    pub(super) fn data_type(&self, position: Position) -> Result<DataType> {
        match position {
            Position::Field(at) if at < self.typed.len() => self.typed[at].data_type.clone(),
            _ => Ok(DataType::Text),
        }
    }

    /// The column that a user means by `name`. One that the header repeats is ambiguous.
    pub(super) fn find(&self, name: &str) -> Result<Option<Position>> {
        match self.file.schema() {
            Some(FileSchema::Header { repeated, .. })
                if repeated.iter().any(|repeated| repeated == name) =>
            {
                Err(self.ambiguous(name))
            }
            _ => self.by_name(name),
        }
    }

    fn by_name(&self, name: &str) -> Result<Option<Position>> {
        let found = self.exact.get(name).or_else(|| self.loose.get(&folded(name)));
        found.map(|position| position.ok_or_else(|| self.ambiguous(name))).transpose()
    }

    /// Where the file has each of `names`, which `first` has, and notes on that. With `all`, it
    /// must have no others.
    pub(super) fn locate(
        &self,
        names: &[String],
        all: bool,
        first: &InputFile,
    ) -> Result<(Vec<Position>, Vec<String>)> {
        let differs = |has: &str, name: &str, other_has: &str| {
            Error::input(format!(
                "{}: {has} column {}, but {} {other_has}; name the columns that all files have \
                 with --values, or leave this file out",
                self.file.name,
                quoted(name),
                first.name
            ))
        };
        let (mut positions, mut used, mut notes) = (Vec::new(), HashSet::new(), Vec::new());
        for name in names {
            let position = self.by_name(name)?.filter(|position| used.insert(*position));
            let position = position.ok_or_else(|| differs("has no", name, "has"))?;
            if self.name(position) != name {
                notes.push(format!(
                    "column {} is read as {}",
                    quoted(self.name(position)),
                    quoted(name)
                ));
            }
            positions.push(position);
        }
        match self
            .positions()
            .find(|position| all && !used.contains(position) && !self.is_optional(*position))
        {
            Some(extra) => Err(differs("has a", self.name(extra), "has not")),
            None => Ok((positions, notes)),
        }
    }

    fn ambiguous(&self, name: &str) -> Error {
        let way_out = match self.file.schema() {
            Some(FileSchema::Header { .. }) => {
                "rename one, or name them all with --skip-lines 1 --columns"
            }
            _ => "rename one, or leave them out with --values",
        };
        let (file, name) = (&self.file.name, quoted(name));
        Error::input(format!("{file}: more than one column is called {name}; {way_out}"))
    }

    pub(super) fn unknown(&self, name: &str) -> Error {
        let names: Vec<&str> = self.positions().map(|position| self.name(position)).collect();
        let mut listed: Vec<String> =
            names.iter().take(LISTED_COLUMNS).map(|n| quoted(n)).collect();
        if names.len() > LISTED_COLUMNS {
            listed.push(format!("and {} more", names.len() - LISTED_COLUMNS));
        }
        let listed = if listed.is_empty() { "none".into() } else { listed.join(", ") };
        let near = nearest(name, names.iter().copied());
        let guess = near.map(|near| format!(" (did you mean {}?)", quoted(near)));
        let way_out = match (self.file.schema(), near) {
            (Some(FileSchema::Header { .. }), None) => {
                "; if that is not its header, see --columns, --skip-lines and --delimiter"
            }
            _ => "",
        };
        Error::call(format!(
            "{}: no column {}{}; its columns are {listed}{way_out}",
            self.file.name,
            quoted(name),
            guess.unwrap_or_default()
        ))
    }
}
