//! `ptr_hash`, a minimal perfect hash function, over the plainest layout: rows in the order of
//! their index, behind 32-bit offsets unless they have one size. It gets huge pages, as keyship
//! does, and a batch prefetches stage by stage.

use std::fs::{self, File};
use std::path::Path;
use std::sync::Arc;

use anyhow::{Context, Result};
use epserde::prelude::{Deserialize, Flags, MemCase, Serialize};
use memmap2::{Advice, Mmap};
use ptr_hash::hash::NoHash;
use ptr_hash::{DefaultPtrHash, PtrHashParams};
use xxhash_rust::xxh3::xxh3_64;

use super::{Files, Form, Opened, value_if};
use crate::timing::{BATCH, Reader};
use crate::workloads::{
    ABSENT, DIMENSIONS, FEATURES, ITEM_BYTES, Kind, Probe, Workload, fingerprint,
};

/// What it is given is random already, for which its docs advise no further hash.
type Function = DefaultPtrHash<NoHash, u64>;

/// How far ahead of the row being read a batch prefetches.
const AHEAD: usize = 32;

pub(super) fn form() -> Form {
    Form::Files(Files { recipe: "", make, open })
}

/// The workloads' integers are random, so they stand for themselves.
#[inline(always)]
fn hash(key: &[u8]) -> u64 {
    key.try_into().map_or_else(|_| xxh3_64(key), u64::from_le_bytes)
}

fn width(kind: Kind) -> Option<usize> {
    match kind {
        Kind::Integer => Some(8),
        Kind::Item => Some(ITEM_BYTES),
        Kind::Features => Some(4 * FEATURES.len()),
        Kind::Embedding => Some(4 * DIMENSIONS),
        Kind::Text | Kind::Items => None,
    }
}

fn row_width(workload: &Workload) -> Option<usize> {
    Some(width(workload.key)? + width(workload.value)?)
}

fn make(workload: &Workload, folder: &Path) -> Result<()> {
    // A key of varying size is stored behind two bytes of length.
    let header = if width(workload.key).is_some() { 0 } else { 2 };
    let (mut hashes, mut lengths) = (Vec::new(), Vec::new());
    workload.each(|key, value| {
        hashes.push(hash(key));
        lengths.push((header + key.len() + value.len()) as u32);
        Ok(())
    })?;
    let function =
        Function::try_new(&hashes, PtrHashParams::default()).context("no function found")?;
    let mut offsets = vec![0_u32; workload.rows + 1];
    hashes
        .iter()
        .zip(lengths)
        .for_each(|(hash, length)| offsets[function.index(hash) + 1] = length);
    for index in 1..offsets.len() {
        offsets[index] = offsets[index].checked_add(offsets[index - 1]).context("over 4 GiB")?;
    }
    let mut rows = vec![0; offsets[workload.rows] as usize];
    workload.each(|key, value| {
        let mut row = &mut rows[offsets[function.index(&hash(key))] as usize..];
        for part in [&u16::try_from(key.len())?.to_le_bytes()[..header], key, value] {
            row.split_off_mut(..part.len()).context("the row has room")?.copy_from_slice(part);
        }
        Ok(())
    })?;
    fs::write(folder.join("rows"), rows)?;
    if row_width(workload).is_none() {
        let offsets: Vec<_> = offsets.iter().flat_map(|offset| offset.to_le_bytes()).collect();
        fs::write(folder.join("offsets"), offsets)?;
    }
    // SAFETY: the function holds only integers, so no padding is written out.
    Ok(unsafe { function.store(folder.join("function")) }?)
}

struct Layout<const FIXED: bool> {
    function: MemCase<Function>,
    offsets: Option<Mmap>,
    rows: Mmap,
    row_width: usize,
    keys_vary: bool,
}

fn open(workload: &Workload, folder: &Path) -> Opened {
    match row_width(workload) {
        Some(_) => Layout::<true>::open(workload, folder),
        None => Layout::<false>::open(workload, folder),
    }
}

fn map(path: &Path) -> Result<Mmap> {
    // SAFETY: the file is in the work folder, which this run has locked.
    let map = unsafe { Mmap::map(&File::open(path)?)? };
    // A kernel without huge pages refuses the hint.
    let _ = map.advise(Advice::HugePage);
    Ok(map)
}

impl<const FIXED: bool> Layout<FIXED> {
    fn open(workload: &Workload, folder: &Path) -> Opened {
        // SAFETY: `make` wrote the file from the same type.
        let function =
            unsafe { Function::load_mmap(folder.join("function"), Flags::TRANSPARENT_HUGE_PAGES) }?;
        Ok(Box::new(Arc::new(Self {
            function,
            offsets: (!FIXED).then(|| map(&folder.join("offsets"))).transpose()?,
            rows: map(&folder.join("rows"))?,
            row_width: row_width(workload).unwrap_or(0),
            keys_vary: width(workload.key).is_none(),
        })))
    }

    #[inline(always)]
    fn offsets(&self, index: usize) -> &[[u8; 4]] {
        &self.offsets.as_deref().unwrap_or_default().as_chunks().0[index..index + 2]
    }

    #[inline(always)]
    fn row(&self, index: usize) -> &[u8] {
        if FIXED {
            return &self.rows[index * self.row_width..][..self.row_width];
        }
        let offset = |side: usize| u32::from_le_bytes(self.offsets(index)[side]) as usize;
        &self.rows[offset(0)..offset(1)]
    }

    #[inline(always)]
    fn answer(&self, key: &[u8], index: usize) -> u64 {
        let mut row = Some(self.row(index));
        if !FIXED && self.keys_vary {
            row = row.and_then(|row| row.strip_prefix(&(key.len() as u16).to_le_bytes()));
        }
        row.and_then(|row| value_if(key, row)).map_or(ABSENT, fingerprint)
    }
}

impl<const FIXED: bool> Reader for Arc<Layout<FIXED>> {
    const BATCHES: bool = true;

    fn another(&self) -> Result<Self> {
        Ok(self.clone())
    }

    #[inline(always)]
    fn get(&mut self, Probe { key, .. }: Probe) -> Result<u64> {
        Ok(self.answer(key, self.function.uncase().index(&hash(key))))
    }

    fn get_many(&mut self, batch: &[Probe; BATCH], mut answer: impl FnMut(u64)) -> Result<()> {
        let indexes = self.function.uncase().index_batch(batch.map(|probe| hash(probe.key)));
        for step in 0..BATCH + 2 * AHEAD {
            let behind = |lag| step.checked_sub(lag).filter(|&place| place < BATCH);
            if !FIXED && step < BATCH {
                prefetch_index::prefetch_index(self.offsets(indexes[step]), 0);
            }
            if let Some(place) = behind(AHEAD) {
                let row = self.row(indexes[place]);
                for byte in (0..row.len()).step_by(64).chain([row.len() - 1]) {
                    prefetch_index::prefetch_index(row, byte);
                }
            }
            if let Some(place) = behind(2 * AHEAD) {
                answer(self.answer(batch[place].key, indexes[place]));
            }
        }
        Ok(())
    }
}
