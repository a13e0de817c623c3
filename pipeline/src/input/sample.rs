//! Rows from evenly spaced places across the whole input.

use keyship_artifacts::{ErrorKind, Result};

use super::file::{Body, Split};
use super::{Block, Input, parallel};

/// Each place in text costs one small read.
const TEXT_PLACES: u64 = 256;
const TINY_PLACES: u64 = 2048;
const TINY_SPLIT: u128 = 16 << 10;
/// Each place in Parquet costs a page and a dictionary of every column.
const PARQUET_PLACES: u64 = 16;
/// However long the rows are, about this much is read in all.
const SAMPLE_BYTES: usize = 32 << 20;

impl Input {
    /// Passes about `rows` rows to `visit`, in input order. Bad rows are passed over.
    ///
    /// The rows show what the input is like, and no more: where a place falls inside a long quoted
    /// field, lines of that field may come as rows.
    pub(crate) fn sample(&self, rows: usize, visit: &mut dyn FnMut(&Block)) -> Result<()> {
        let places = self.places();
        let each = rows.div_ceil(places.len().max(1));
        let read = |(): &mut (), at: usize| {
            let mut blocks = Vec::new();
            let read = self.reader(&places[at], Some(each)).and_then(|mut reader| {
                let (mut block, mut bytes) = (Block::default(), 0);
                while bytes < SAMPLE_BYTES / places.len() && reader.next(&mut block)? {
                    bytes += block.text.len() + block.cells.made_bytes();
                    blocks.push(std::mem::take(&mut block));
                }
                Ok(())
            });
            match read {
                Err(error) if error.kind() != ErrorKind::FixInput => Err(error),
                _ => Ok(blocks),
            }
        };
        let remote = self.files.iter().any(|file| file.source.is_remote());
        let has_parquet = self.files.iter().any(|file| matches!(file.body, Body::Parquet(_)));
        // A Parquet reader is too large to have many of.
        let threads = parallel::threads(remote).min(if has_parquet { 2 } else { usize::MAX });
        parallel::in_order(threads, places.len(), read, |blocks| {
            blocks.iter().for_each(&mut *visit);
            Ok(())
        })
    }

    /// Parts of splits that do not overlap, spread by bytes.
    fn places(&self) -> Vec<Split> {
        let weight = |split: &Split| u128::from(split.bytes.max(1));
        let total: u128 = self.splits.iter().map(weight).sum();
        let (mut places, mut before) = (Vec::new(), 0);
        for split in &self.splits {
            let in_all = match self.files[split.file].body {
                Body::Parquet(_) => PARQUET_PLACES,
                // A tiny file has too few rows to stand for many others.
                _ if total < TINY_SPLIT * self.splits.len() as u128 => TINY_PLACES,
                _ => TEXT_PLACES,
            };
            let up_to = |bytes: u128| (bytes * u128::from(in_all)).div_ceil(total) as u64;
            let length = split.range.end - split.range.start;
            // In a small split, one place holds all that several would.
            let count = (up_to(before + weight(split)) - up_to(before)).min(length.div_ceil(256));
            before += weight(split);
            let cut = |at: u64| split.range.start + length * at / count;
            places.extend((0..count).map(|at| Split { range: cut(at)..cut(at + 1), ..*split }));
        }
        places
    }
}
