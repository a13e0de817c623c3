//! "`offsets.bin`": where a block's bytes are.

use serde_json::Value;

use super::bytes::{Bits, little, number};

/// `offset(i)` and `offset(i + 1)`, among `n` blocks.
pub(super) fn block(spacing: &Value, file: &[u8], n: usize, i: usize) -> [usize; 2] {
    let coding = &spacing["coding"];
    let excess = if coding == "none" {
        [0, 0]
    } else if let Some(array) = coding.get("array") {
        let width = number(&array["width"]);
        [i, i + 1].map(|i| little(&file[i * width..][..width]) as usize)
    } else if let Some(coding) = coding.get("lines") {
        lines(file, n, i, number(&coding["per_line"]), number(&coding["low_bits"]))
    } else {
        [i, i + 1].map(|i| select(file, n, i, number(&coding["select"]["low_bits"])))
    };
    [0, 1].map(|end| number(&spacing["least"]) * (i + end) + number(&spacing["step"]) * excess[end])
}

fn lines(file: &[u8], n: usize, i: usize, per_line: usize, low_bits: usize) -> [usize; 2] {
    let (line, j) = (&file[64 * (i / per_line)..][..64], i % per_line);
    let base = little(&line[16..22]) as usize;
    if line[..16] == [0; 16] {
        let record = &file[64 * n.div_ceil(per_line) + 8 * (per_line + 1) * base..];
        return [j, j + 1].map(|j| little(&record[8 * j..][..8]) as usize);
    }
    let end = |j: usize| {
        let low = Bits(line, 176 + j * low_bits).field(low_bits) as usize;
        base + ((Bits(line, 0).select(j) - j) << low_bits) + low
    };
    [j.checked_sub(1).map_or(base, end), end(j)]
}

fn select(file: &[u8], n: usize, i: usize, low_bits: usize) -> usize {
    let lows = 8 * (n + 1).div_ceil(256);
    let highs = lows + ((n + 1) * low_bits).div_ceil(8);
    let mark = little(&file[8 * (i / 256)..][..8]) as usize;
    let p = mark + Bits(&file[highs..], mark).select(i % 256);
    ((p - i) << low_bits) + Bits(&file[lows..], i * low_bits).field(low_bits) as usize
}
