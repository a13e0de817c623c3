//! The pass over all text files that `--infer-types` makes.

use keyship_artifacts::Result;
use keyship_artifacts::schema::{Column, DataType};

use super::offer::Slot;
use crate::cells::escaped;
use crate::input::file::{Body, Feed, File};
use crate::input::options::Settings;
use crate::input::parallel;
use crate::input::reading::Reading;
use crate::input::text::{self, Candidates, TextReader};

/// A note lists this many inferred types.
const NOTED_TYPES: usize = 30;

/// Gives each of the `open` columns the type that its values have, and returns a note on that.
/// `slots` says where each file has each column.
pub(super) fn infer_types(
    files: &[File],
    slots: &[Vec<Slot>],
    columns: &mut [Column],
    open: &[usize],
    key: &[usize],
    settings: &Settings,
) -> Result<Option<String>> {
    let mut found = vec![Candidates::ALL; open.len()];
    let mut splits = Vec::new();
    for (file, slots) in files.iter().zip(slots).filter(|(_, slots)| !slots.is_empty()) {
        for (candidates, &column) in found.iter_mut().zip(open) {
            match (slots[column], &file.body) {
                (Slot::Partition(at), _) => {
                    let value = file.partitions[at].value.as_deref().unwrap_or_default();
                    candidates.see(value, &settings.spelling, &mut Vec::new());
                }
                (Slot::Field(_), Body::Text(_)) => {}
                (Slot::Field(_), _) => candidates.merge(Candidates::NONE),
            }
        }
        if let Body::Text(text) = &file.body {
            splits.extend((0..text.lines.split_count()).map(|index| (file, text, slots, index)));
        }
    }
    let as_text: Vec<Column> = open.iter().map(|&column| columns[column].clone()).collect();
    let read = |(): &mut (), at: usize| {
        let (file, text, slots, index) = splits[at];
        let feed = |&column: &usize| match slots[column] {
            Slot::Field(field) => Feed::Field(field),
            Slot::Partition(_) => Feed::Constant(None),
        };
        let (feeds, nulls) = (&open.iter().map(feed).collect::<Vec<_>>(), &settings.nulls);
        let reading = Reading { columns: &as_text, feeds, nulls, ..Reading::default() };
        TextReader::new(file, text, text.lines.split(index), reading)
            .and_then(|reader| text::infer(reader, open.len(), &text.spelling))
            .map_err(|error| file.explain(error))
    };
    parallel::in_order(parallel::threads(false), splits.len(), read, |in_split| {
        found.iter_mut().zip(in_split).for_each(|(all, in_split)| all.merge(in_split));
        Ok(())
    })?;
    let mut typed = Vec::new();
    for (&at, candidates) in open.iter().zip(found) {
        let column = &mut columns[at];
        column.data_type = candidates.data_type(key.contains(&at));
        if column.data_type != DataType::Text && typed.len() < NOTED_TYPES {
            typed.push(escaped(&format!("{}={}", column.name, column.data_type)));
        }
    }
    Ok((!typed.is_empty()).then(|| format!("inferred {}", typed.join(", "))))
}
