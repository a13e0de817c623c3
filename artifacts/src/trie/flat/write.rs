//! Writes the flat index in one pass over the sorted hashes, holding one group at a time.

use std::iter::Peekable;
use std::ops::Range;

use super::{
    BLOCK_BYTES, BLOCK_KEYS, EQUAL_HASHES, GROUP_BLOCKS, SLOT_BITS, STEP_BIAS, STEP_BYTES, Start,
    split,
};
use crate::bits::BitWriter;
use crate::hash::scale;

/// Writes the index of `keys` sorted hashes.
pub(crate) fn encode(hashes: impl Iterator<Item = u64>, keys: u64, out: &mut dyn FnMut(&[u8])) {
    let blocks = keys.div_ceil(BLOCK_KEYS);
    let mut hashes = hashes.peekable();
    let (mut steps, mut groups, mut held) = (Vec::new(), Vec::new(), Vec::new());
    let mut start = Start::default();
    for first in (0..blocks).step_by(GROUP_BLOCKS as usize) {
        if first > 0 {
            groups.extend([start.rank, start.byte].iter().flat_map(|word| word.to_le_bytes()));
        }
        let group = first..blocks.min(first + GROUP_BLOCKS);
        take_some(&mut hashes, blocks, group.end, &mut held);
        if let Some((bytes, group_steps)) = encode_group(&held, blocks, group.clone()) {
            out(&bytes);
            steps.extend(group_steps);
            start.rank += held.len() as u64;
            start.byte += bytes.len() as u64;
            continue;
        }
        steps.resize(steps.len() + ((group.end - first + 1) * STEP_BYTES) as usize, 0);
        while !held.is_empty() {
            held.iter().for_each(|hash| out(&hash.to_le_bytes()));
            start.rank += held.len() as u64;
            start.byte += held.len() as u64 * 8;
            take_some(&mut hashes, blocks, group.end, &mut held);
        }
    }
    out(&steps);
    out(&groups);
}

/// Fills `held` with the hashes below block `end`, stopping when they are too many for a group.
fn take_some(
    hashes: &mut Peekable<impl Iterator<Item = u64>>,
    blocks: u64,
    end: u64,
    held: &mut Vec<u64>,
) {
    let below_end = std::iter::from_fn(|| hashes.next_if(|&hash| scale(hash, blocks) < end));
    held.clear();
    held.extend(below_end.take((GROUP_BLOCKS * BLOCK_KEYS + STEP_BIAS) as usize));
}

/// The blocks and the steps of a group, unless a step cannot hold its distance.
fn encode_group(hashes: &[u64], blocks: u64, group: Range<u64>) -> Option<(Vec<u8>, Vec<u8>)> {
    let (mut writer, mut steps, mut rank) = (BitWriter::default(), Vec::new(), 0);
    for (nth, block) in (0..).zip(group.start..=group.end) {
        let biased = |actual: usize, mean: u64| {
            let biased = (actual as u64 + STEP_BIAS).checked_sub(nth * mean)?;
            (1..2 * STEP_BIAS).contains(&biased).then_some(biased)
        };
        let step = biased(rank, BLOCK_KEYS)? | biased(writer.bytes.len(), BLOCK_BYTES)? << 12;
        steps.extend_from_slice(&step.to_le_bytes()[..STEP_BYTES as usize]);
        if block < group.end {
            let count = hashes[rank..].partition_point(|&hash| scale(hash, blocks) <= block);
            encode_block(&hashes[rank..rank + count], blocks, &mut writer);
            rank += count;
        }
    }
    Some((writer.bytes, steps))
}

fn encode_block(hashes: &[u64], blocks: u64, writer: &mut BitWriter) {
    let below_block = || hashes.iter().map(|&hash| split(hash, blocks).1);
    let occupied = below_block().fold(0, |all, bits| all | 1_u128 << (bits >> (64 - SLOT_BITS)));
    writer.push(occupied as u64, 64);
    writer.push((occupied >> 64) as u64, 64);
    let shared = || below_block().zip(below_block().skip(1)).map(|(a, b)| (a ^ b).leading_zeros());
    writer.push(u64::from(!hashes.is_empty()), u32::from(!hashes.is_empty()));
    shared().for_each(|bits| writer.push(u64::from(bits < SLOT_BITS), 1));
    writer.push(1, 1);
    for bits in shared() {
        if bits == 64 {
            writer.push_unary(EQUAL_HASHES);
        } else {
            // No branch: a key that starts its slot has a code of no bits.
            let width = (bits + 1).saturating_sub(SLOT_BITS);
            writer.push(1 << width >> 1, width);
        }
    }
    writer.align();
}
