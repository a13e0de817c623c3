//! The columns that one file offers, and finding one by name.

use std::collections::{HashMap, HashSet};

use keyship_artifacts::schema::DataType;
use keyship_artifacts::{Error, Result};

use crate::cells::{nearest, quoted};
use crate::input::file::{Body, File};

/// An error lists this many of a file's columns.
const LISTED_COLUMNS: usize = 12;

/// A column of a format that has types.
pub(in crate::input) struct Offer {
    pub(in crate::input) name: String,
    /// An error matters only if the column is wanted.
    pub(in crate::input) data_type: Result<DataType>,
    /// The row that gave it its type.
    pub(in crate::input) origin: Option<u64>,
}

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) enum Slot {
    Field(usize),
    Partition(usize),
}

fn folded(name: &str) -> String {
    name.trim().to_lowercase()
}

/// Whether two names differ only in letter case and surrounding spaces.
pub(in crate::input) fn same_name(a: &str, b: &str) -> bool {
    folded(a) == folded(b)
}

pub(super) struct Offers<'a> {
    file: &'a File,
    fields: Vec<&'a str>,
    typed: &'a [Offer],
    /// `None` where several columns have the name.
    exact: HashMap<&'a str, Option<Slot>>,
    /// For a text file, the same by folded name.
    loose: HashMap<String, Option<Slot>>,
}

impl<'a> Offers<'a> {
    /// All JSON files offer the same columns, `in_json`.
    pub(super) fn new(file: &'a File, in_json: &'a [Offer]) -> Self {
        let (names, repeated, typed): (&[String], &[String], _) = match &file.body {
            Body::Text(text) => (&text.names, &text.repeated, &[][..]),
            Body::Parquet(parquet) => (&[], &[], &parquet.offers[..]),
            Body::Json(_) | Body::Empty => (&[], &[], in_json),
        };
        let fields = names.iter().chain(typed.iter().map(|offer| &offer.name));
        let fields: Vec<&str> = fields.map(String::as_str).collect();
        let (mut exact, mut loose) = (HashMap::new(), HashMap::new());
        for (at, &name) in fields.iter().enumerate() {
            exact.entry(name).and_modify(|slot| *slot = None).or_insert(Some(Slot::Field(at)));
        }
        for (at, name) in names.iter().chain(repeated).enumerate() {
            loose.entry(folded(name)).and_modify(|s| *s = None).or_insert(Some(Slot::Field(at)));
        }
        for (at, partition) in file.partitions.iter().enumerate() {
            exact.entry(&*partition.name).or_insert(Some(Slot::Partition(at)));
        }
        Self { file, fields, typed, exact, loose }
    }

    /// The file's own columns, then those of its folders that it does not have itself.
    pub(super) fn slots(&self) -> impl Iterator<Item = Slot> {
        let partitions = (0..self.file.partitions.len()).map(Slot::Partition);
        let partitions = partitions.filter(|&slot| self.exact[self.name(slot)] == Some(slot));
        (0..self.fields.len()).map(Slot::Field).chain(partitions)
    }

    pub(super) fn name(&self, slot: Slot) -> &'a str {
        match slot {
            Slot::Field(at) => self.fields[at],
            Slot::Partition(at) => &self.file.partitions[at].name,
        }
    }

    pub(super) fn is_optional(&self, slot: Slot) -> bool {
        matches!(slot, Slot::Partition(at) if self.file.partitions[at].given)
    }

    pub(super) fn data_type(&self, slot: Slot) -> Result<DataType> {
        match slot {
            Slot::Field(at) if at < self.typed.len() => self.typed[at].data_type.clone(),
            _ => Ok(DataType::Text),
        }
    }

    /// The column that a user means by `name`. One that the header repeats is ambiguous.
    pub(super) fn find(&self, name: &str) -> Result<Option<Slot>> {
        match &self.file.body {
            Body::Text(text) if text.repeated.iter().any(|repeated| repeated == name) => {
                Err(self.ambiguous(name))
            }
            _ => self.lookup(name),
        }
    }

    fn lookup(&self, name: &str) -> Result<Option<Slot>> {
        let found = self.exact.get(name).or_else(|| self.loose.get(&folded(name)));
        found.map(|slot| slot.ok_or_else(|| self.ambiguous(name))).transpose()
    }

    /// Where the file has each of `names`, which `first` has, and notes on that. With `all`, it
    /// must have no others.
    pub(super) fn locate(
        &self,
        names: &[String],
        all: bool,
        first: &File,
    ) -> Result<(Vec<Slot>, Vec<String>)> {
        let differs = |has: &str, name: &str, other_has: &str| {
            Error::input(format!(
                "{}: {has} column {}, but {} {other_has}; name the columns that all files have \
                 with --values, or leave this file out",
                self.file.source.name,
                quoted(name),
                first.source.name
            ))
        };
        let (mut slots, mut used, mut notes) = (Vec::new(), HashSet::new(), Vec::new());
        for name in names {
            let slot = self.lookup(name)?.filter(|slot| used.insert(*slot));
            let slot = slot.ok_or_else(|| differs("has no", name, "has"))?;
            if self.name(slot) != name {
                notes.push(format!(
                    "column {} is read as {}",
                    quoted(self.name(slot)),
                    quoted(name)
                ));
            }
            slots.push(slot);
        }
        match self.slots().find(|slot| all && !used.contains(slot) && !self.is_optional(*slot)) {
            Some(extra) => Err(differs("has a", self.name(extra), "has not")),
            None => Ok((slots, notes)),
        }
    }

    fn ambiguous(&self, name: &str) -> Error {
        let way_out = match self.file.body {
            Body::Text(_) => "rename one, or name them all with --skip-lines 1 --columns",
            _ => "rename one, or leave them out with --values",
        };
        let (file, name) = (&self.file.source.name, quoted(name));
        Error::input(format!("{file}: more than one column is called {name}; {way_out}"))
    }

    pub(super) fn unknown(&self, name: &str) -> Error {
        let names: Vec<&str> = self.slots().map(|slot| self.name(slot)).collect();
        let mut listed: Vec<String> =
            names.iter().take(LISTED_COLUMNS).map(|n| quoted(n)).collect();
        if names.len() > LISTED_COLUMNS {
            listed.push(format!("and {} more", names.len() - LISTED_COLUMNS));
        }
        let listed = if listed.is_empty() { "none".into() } else { listed.join(", ") };
        let near = nearest(name, names.iter().copied());
        let guess = near.map(|near| format!(" (did you mean {}?)", quoted(near)));
        let way_out = match (&self.file.body, near) {
            (Body::Text(_), None) => {
                "; if that is not its header, see --columns, --skip-lines and --delimiter"
            }
            _ => "",
        };
        Error::call(format!(
            "{}: no column {}{}; its columns are {listed}{way_out}",
            self.file.source.name,
            quoted(name),
            guess.unwrap_or_default()
        ))
    }
}
