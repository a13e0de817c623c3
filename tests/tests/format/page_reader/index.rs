//! "`index.bin`": the blocks that can hold a hash.

use std::ops::Range;

use super::bytes::{Bits, little, product};

fn path_bit(path: u64, depth: usize) -> bool {
    path << depth >> 63 == 1
}

/// How many of the ascending `hashes` are less than `hash`, and how many are at most that.
fn among(hashes: impl Iterator<Item = u64>, hash: u64) -> (usize, usize) {
    hashes.fold((0, 0), |(p, q), h| (p + usize::from(h < hash), q + usize::from(h <= hash)))
}

pub(super) fn fast(file: &[u8], keys: usize, hash: u64) -> Range<usize> {
    let rows = keys.div_ceil(160);
    let groups = rows.div_ceil(256);
    let starts = file.len() - 16 * (groups - 1);
    let steps = starts - 3 * (rows + groups);
    let start_of = |group: usize| match group {
        0 => (0, 0),
        _ if group == groups => (keys, steps),
        _ => {
            let at = &file[starts + 16 * (group - 1)..];
            (little(&at[..8]) as usize, little(&at[8..16]) as usize)
        }
    };
    let step = |i: usize| {
        let both = little(&file[steps + 3 * i..][..3]) as usize;
        (both & 4095, both >> 12)
    };

    let (row, low) = product(hash, rows as u64);
    let (row, slot, path) = (row as usize, (low >> 57) as usize, low << 7);
    let (group, j) = (row / 256, row % 256);
    let ((rank, byte), (a, b)) = (start_of(group), step(row + group));
    if a == 0 {
        let (p, q) = among(file[byte..start_of(group + 1).1].chunks(8).map(little), hash);
        return rank + p..rank + q;
    }
    let first_rank = rank + 160 * j + a - 2048;
    let count = 160 + step(row + group + 1).0 - a;

    let mut bits = Bits(file, 8 * (byte + 56 * j + b - 2048));
    let used: Vec<bool> = (0..128).map(|_| bits.bit()).collect();
    let is_first: Vec<bool> = (0..=count).map(|_| bits.bit()).collect();
    let depths: Vec<usize> =
        is_first.iter().map(|&first| if first { 0 } else { bits.zeros() }).collect();
    if !used[slot] {
        return 0..0;
    }
    let firsts: Vec<usize> = (0..=count).filter(|&key| is_first[key]).collect();
    let nth = used[..slot].iter().filter(|&&used| used).count();
    let (mut from, mut to) = (firsts[nth], firsts[nth + 1]);
    while let Some(key) =
        (from + 1..to).min_by_key(|&key| depths[key]).filter(|&key| depths[key] < 64)
    {
        if path_bit(path, depths[key]) { from = key } else { to = key }
    }
    first_rank + from..first_rank + to
}

fn unzigzag(value: u64) -> i64 {
    (value >> 1) as i64 ^ -((value & 1) as i64)
}

/// The dense form, or with `block_keys` the sparse one.
pub(super) fn counted(
    file: &[u8],
    keys: usize,
    block_keys: Option<usize>,
    hash: u64,
) -> Range<usize> {
    let entries = block_keys.map_or(keys, |block_keys| (keys - 1) / block_keys);
    let trailer = &file[file.len() - 8..];
    let slope = little(&trailer[4..6]) as i64;
    let (rank_width, bit_width) = (usize::from(trailer[6]), usize::from(trailer[7]));
    let buckets = entries.div_ceil(little(&trailer[..4]) as usize).max(1);
    let anchors = file.len() - 8 - 16 * (buckets / 32 + 2);
    let width = rank_width + bit_width;
    let corrections = anchors - ((buckets + 1) * width).div_ceil(8);
    let directory = |b: usize| {
        let line = |part: usize| {
            let anchor = |i: usize| little(&file[anchors + 16 * i + part..][..8]) as i64;
            anchor(b / 32) + (anchor(b / 32 + 1) - anchor(b / 32)) * (b % 32) as i64 / 32
        };
        let mut bits = Bits(file, 8 * corrections + b * width);
        let (dr, db) = (unzigzag(bits.field(rank_width)), unzigzag(bits.field(bit_width)));
        ((line(0) + dr) as usize, (line(8) + (dr * slope).div_euclid(16) + db) as usize)
    };

    let (bucket, path) = product(hash, buckets as u64);
    let ((rank, start), (next_rank, end)) =
        (directory(bucket as usize), directory(bucket as usize + 1));
    let n = next_rank - rank;
    let hashes = if block_keys.is_some() { 2 * n } else { n };
    let mut bits = Bits(file, start);
    if end - start == 64 * hashes {
        let (p, q) = among((0..hashes).map(|_| bits.field(64)), hash);
        return match block_keys {
            None => rank + p..rank + q,
            Some(_) => rank + p.div_ceil(2)..rank + q / 2 + 1,
        };
    }
    let before = match block_keys {
        None => dense(&mut bits, n, 0, path),
        Some(block_keys) => {
            let all = separators(&mut bits, n, 0, 0, block_keys.ilog2().min(16));
            all.iter().filter(|&&separator| separator <= path).count()
        }
    };
    assert_eq!(bits.1, end, "a trie fills its bucket");
    rank + before..rank + before + 1
}

/// Reads a whole node of `n` keys, and says how many come before the leaf that `path` leads to.
fn dense(bits: &mut Bits, n: usize, depth: usize, path: u64) -> usize {
    if n == 1 {
        return 0;
    }
    let left = if n <= 64 { huffman(bits, n) } else { gamma(bits, n) };
    if left == 0 {
        return dense(bits, n, depth + 1, path);
    }
    let (in_left, in_right) =
        (dense(bits, left, depth + 1, path), dense(bits, n - left, depth + 1, path));
    if path_bit(path, depth) { left + in_right } else { in_left }
}

fn gamma(bits: &mut Bits, n: usize) -> usize {
    let k = n.ilog2() as usize / 2;
    let w = bits.zeros() + k;
    let v = 1 << w | bits.field(w);
    (n as i64 / 2 + unzigzag(v - (1 << k))) as usize
}

/// The length and the symbol of each code for a node of `n` keys, in the order of the codes.
fn code_lengths(n: usize) -> Vec<(usize, usize)> {
    let choose =
        |s: usize| (0..s).fold(1, |ways: u128, i| ways * (n - i) as u128 / (i + 1) as u128);
    let weight = |s: usize| if s == 0 { 2 } else { choose(s) }.max((1 << n) / 4096);
    let mut trees: Vec<_> = (0..n).map(|s| (weight(s), vec![(0, s)])).collect();
    while trees.len() > 1 {
        // The sort is stable, which keeps older trees first.
        trees.sort_by_key(|tree| tree.0);
        let (a, b) = (trees.remove(0), trees.remove(0));
        trees.push((
            a.0 + b.0,
            a.1.iter().chain(&b.1).map(|&(length, s)| (length + 1, s)).collect(),
        ));
    }
    let mut codes = trees.remove(0).1;
    codes.sort();
    codes
}

fn huffman(bits: &mut Bits, n: usize) -> usize {
    thread_local!(static CODES: Vec<Vec<(usize, usize)>> = (2..=64).map(code_lengths).collect());
    CODES.with(|codes| {
        let (mut code, mut read, mut read_length) = (0, 0, 0);
        for &(length, symbol) in &codes[n - 2] {
            while read_length < length {
                (code, read, read_length) =
                    (code << 1, read << 1 | u64::from(bits.bit()), read_length + 1);
            }
            if read == code {
                return symbol;
            }
            code += 1;
        }
        unreachable!("a Huffman code leaves no bits unused")
    })
}

/// Reads a whole node of `n` separators, which all start with the first `depth` bits of `prefix`.
fn separators(bits: &mut Bits, n: usize, depth: usize, prefix: u64, usual_tail: u32) -> Vec<u64> {
    match n {
        0 => vec![],
        1 => {
            let v = 2 * bits.zeros() as u64 + u64::from(bits.bit());
            match (i64::from(usual_tail) + unzigzag(v)) as usize {
                0 => vec![prefix],
                t => vec![prefix | (bits.field(t - 1) << 1 | 1) << (64 - depth - t)],
            }
        }
        _ => {
            let left = (n as i64 / 2 - unzigzag(bits.zeros() as u64)) as usize;
            let mut all = separators(bits, left, depth + 1, prefix, usual_tail);
            all.extend(separators(
                bits,
                n - left,
                depth + 1,
                prefix | 1 << (63 - depth),
                usual_tail,
            ));
            all
        }
    }
}
