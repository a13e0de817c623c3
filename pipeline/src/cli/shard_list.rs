//! `--shards LIST`, of `sync` and `scan`.

use std::ops::RangeInclusive;
use std::str::FromStr;

use super::output::{counted, say};

/// Shard numbers as the user writes them.
#[derive(Clone)]
pub(super) enum ShardList {
    Ranges(Vec<RangeInclusive<u32>>),
    Every { nth: u32, from: u32 },
}

impl FromStr for ShardList {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let number = |text: &str| text.trim().parse::<u32>().ok();
        let range = |text: &str| {
            let (first, last) = text.split_once('-').unwrap_or((text, text));
            Some(number(first)?..=number(last)?).filter(|range| !range.is_empty())
        };
        let list = match text.split_once('/').map(|(from, nth)| (number(from), number(nth))) {
            Some((Some(from), Some(nth))) if from < nth => Some(Self::Every { nth, from }),
            _ => text.split(',').map(range).collect::<Option<_>>().map(Self::Ranges),
        };
        list.ok_or("write shard numbers as in 0,2,8-11, or as I/N with I from 0 to N-1")
    }
}

impl ShardList {
    pub(super) fn contains(&self, shard: u32) -> bool {
        match self {
            Self::Ranges(ranges) => ranges.iter().any(|range| range.contains(&shard)),
            Self::Every { nth, from } => shard % nth == *from,
        }
    }

    /// Says so if the list names shards that a table of `count` does not have.
    pub(super) fn note_excess(&self, count: u32) {
        let highest = match self {
            Self::Ranges(ranges) => ranges.iter().map(|range| *range.end()).max().unwrap_or(0),
            Self::Every { from, .. } => *from,
        };
        if highest >= count {
            let shards = counted(count.into(), "shard");
            say(format_args!(
                "note: there is no shard {highest}; the table has {shards}, counted from 0"
            ));
        }
    }
}
