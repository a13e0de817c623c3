//! What it takes to read some splits, known before any row is read.

use std::cmp::Reverse;

use keyship_artifacts::Result;
use keyship_artifacts::schema::Column;
use keyship_artifacts::text::quoted;

use crate::decoder::Split;
use crate::file::InputFile;

/// A close look costs requests, so only this many of the splits that may need most get one.
const CLOSE_LOOKS: usize = 3;

/// The bytes of memory that reading takes, beyond a reader's few blocks.
#[derive(Clone, Debug, Default)]
pub struct ReadingMemory {
    /// What stays in memory of the opened files.
    pub footers: u64,
    /// What one reader holds if it reads all columns together.
    pub all_columns: u64,
    /// The least that one reader can do with.
    pub one_column: u64,
    /// The file and the column that need that much, if it is more than was called enough.
    pub largest_column: Option<String>,
}

/// Footers give bounds that may be far too high. Those of at most `enough` are taken as they are.
pub(crate) fn measure(
    files: &[InputFile],
    columns: &[Column],
    splits: Vec<&(usize, Split)>,
    enough: u64,
) -> Result<ReadingMemory> {
    let decoders = files.iter().flat_map(|file| &file.decoder);
    let footers = decoders.map(|decoder| decoder.footer_memory()).sum();
    let mut memory = ReadingMemory { footers, ..ReadingMemory::default() };
    let (mut large, small): (Vec<_>, Vec<_>) =
        splits.into_iter().partition(|(_, split)| split.memory > enough);
    for (_, split) in small {
        memory.all_columns = memory.all_columns.max(split.memory);
        memory.one_column = memory.one_column.max(split.column_memory);
    }
    large.sort_by_key(|(_, split)| Reverse(split.memory));
    let rest = CLOSE_LOOKS.min(large.len());
    large[rest..].sort_by_key(|(_, split)| Reverse(split.column_memory));
    for (file, split) in large.into_iter().take(2 * CLOSE_LOOKS) {
        let file = &files[*file];
        let each = file.decoder().column_memory(split, &file.sources);
        let each = each.map_err(|error| file.explain(error))?;
        let all = each.iter().copied().fold(0, u64::saturating_add);
        // The margin is for the splits that got no close look.
        memory.all_columns = memory.all_columns.max(all.saturating_add(all / 4));
        for (&bytes, column) in each.iter().zip(columns) {
            if bytes > memory.one_column {
                memory.one_column = bytes;
                memory.largest_column =
                    Some(format!("{}: column {}", file.name, quoted(&column.name)));
            }
        }
    }
    Ok(memory)
}
