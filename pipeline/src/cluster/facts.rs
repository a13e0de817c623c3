//! What all hosts of a job must see alike, and how a difference is put into words.

use std::collections::BTreeMap;
use std::fmt::{Debug, Display};

use keyship_artifacts::Digest;
use keyship_input::{InputOptions, ListedFile};
use keyship_store::{Published, display_location};
use serde::{Deserialize, Serialize};

use crate::options::RunOptions;

/// A message names this many differences, and this many characters of each value.
const MOST_NAMED: usize = 3;
const LONGEST_VALUE: usize = 200;

/// Named values that the hosts compare before any row moves. None may hold a secret.
#[derive(Default, Serialize, Deserialize)]
pub(crate) struct JobFacts(BTreeMap<String, String>);

impl JobFacts {
    pub(crate) fn with(mut self, name: impl Display, value: impl Display) -> Self {
        // Names may repeat, as two signed URLs do once their queries are hidden.
        let known = self.0.entry(name.to_string()).or_default();
        *known += &format!("{}{value}", if known.is_empty() { "" } else { " and " });
        self
    }

    /// The flag `--name`, with the values that it was given.
    pub(crate) fn flag<T: Debug>(self, name: &str, values: impl IntoIterator<Item = T>) -> Self {
        values.into_iter().fold(self, |facts, value| {
            facts.with(format_args!("--{name}"), format_args!("{value:?}"))
        })
    }

    /// The flags that every job has. Those for a host's own resources may differ.
    pub(crate) fn options(self, reading: &InputOptions, run: &RunOptions) -> Self {
        let flags = reading.flags().into_iter();
        flags
            .fold(self, |facts, (name, value)| facts.with(format_args!("--{name}"), value))
            .flag("force", [run.force])
            .flag("repair", [run.repair])
            .flag("no-patches", [run.no_patches])
    }

    pub(crate) fn files(self, listing: &[ListedFile]) -> Self {
        listing.iter().fold(self, |facts, file| {
            facts.with(format_args!("the input {}", display_location(&file.name)), &file.identity)
        })
    }

    /// The version that the job starts from.
    pub(crate) fn base(self, base: Option<&Published>) -> Self {
        base.map(|base| &base.entry).into_iter().fold(self, |facts, entry| {
            let version = format!("version {} with digest {}", entry.version, entry.manifest);
            facts.with("the table's newest version", version)
        })
    }

    pub(crate) fn digest(&self) -> Digest {
        Digest::of(&serde_json::to_vec(self).unwrap_or_default())
    }

    /// Where host 0's facts, which these are, differ from `theirs` of `host`.
    pub(super) fn differences(&self, theirs: &Self, host: usize) -> String {
        let only_theirs = theirs.0.keys().filter(|name| !self.0.contains_key(*name));
        let names = self.0.keys().filter(|name| self.0.get(*name) != theirs.0.get(*name));
        let names: Vec<_> = names.chain(only_theirs).collect();
        let describe = |name: &&String| {
            format!(
                "{name}: host 0 has {}, and host {host} has {}",
                self.show(name),
                theirs.show(name)
            )
        };
        let named = names.iter().take(MOST_NAMED).map(describe).collect::<Vec<_>>().join("; ");
        match names.len().saturating_sub(MOST_NAMED) {
            0 => named,
            more => format!("{named}; and {more} more"),
        }
    }

    fn show(&self, name: &str) -> String {
        let Some(value) = self.0.get(name) else { return "none".into() };
        match value.char_indices().nth(LONGEST_VALUE) {
            Some((end, _)) => format!("{}...", &value[..end]),
            None => value.clone(),
        }
    }
}
