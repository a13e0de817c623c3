//! Where each bucket starts: an anchor for every 32, and a correction for each.

use super::bits::{MAX_FIELD_BITS, peek, unzigzag, zigzag};
use crate::bits::{BitWriter, low_bits};

const BUCKETS_PER_ANCHOR: u64 = 32;
const ANCHOR_BYTES: usize = 16;
const TRAILER_BYTES: usize = 8;

pub(super) fn bucket_count(entries: u64, bucket_entries: u32) -> u64 {
    entries.div_ceil(bucket_entries.into()).max(1)
}

/// The entries and the bits before a bucket.
#[derive(Clone, Copy)]
pub(super) struct Start {
    pub(super) rank: u64,
    pub(super) bit: u64,
}

impl Start {
    /// The point `steps / span` of the way to `end`. Damaged anchors wrap, and are caught later.
    #[inline(always)]
    fn toward(self, end: Self, steps: u64, span: u64) -> Self {
        let along = |from: u64, to: u64| {
            from.wrapping_add(to.wrapping_sub(from).wrapping_mul(steps) / span)
        };
        Self { rank: along(self.rank, end.rank), bit: along(self.bit, end.bit) }
    }
}

/// The bits that `entries` more entries are expected to take, at `slope` sixteenths of a bit each.
#[inline(always)]
fn bits_for(entries: i64, slope: u16) -> i64 {
    entries.wrapping_mul(slope.into()) >> 4
}

/// Appends corrections, anchors and trailer. `starts` ends with the end of the last bucket.
pub(super) fn write(starts: &[Start], bucket_entries: u32, out: &mut BitWriter) {
    let span = BUCKETS_PER_ANCHOR as usize;
    let buckets = starts.len() - 1;
    let end = starts[buckets];
    let slope = (end.bit * 16 / end.rank.max(1)) as u16;

    let mut anchors: Vec<Start> = starts.iter().copied().step_by(span).collect();
    // The last anchor carries on the line through the last buckets, to keep their corrections small.
    let last_buckets = (buckets % span).max(1) as u64;
    anchors.push(anchors[buckets / span].toward(end, BUCKETS_PER_ANCHOR, last_buckets));

    let corrections = starts.iter().enumerate().map(|(bucket, start)| {
        let (low, high) = (anchors[bucket / span], anchors[bucket / span + 1]);
        let guess = low.toward(high, (bucket % span) as u64, BUCKETS_PER_ANCHOR);
        let entries = start.rank as i64 - guess.rank as i64;
        (zigzag(entries), zigzag(start.bit as i64 - guess.bit as i64 - bits_for(entries, slope)))
    });
    let widest = corrections.clone().fold((0, 0), |all, one| (all.0 | one.0, all.1 | one.1));
    let [rank_width, bit_width] = [widest.0, widest.1].map(|all| u64::BITS - all.leading_zeros());

    out.align();
    for (rank, bit) in corrections {
        out.push(rank, rank_width);
        out.push(bit, bit_width);
    }
    out.align();
    for anchor in &anchors {
        out.push(anchor.rank, 64);
        out.push(anchor.bit, 64);
    }
    out.push(bucket_entries.into(), 32);
    out.push(slope.into(), 16);
    out.push(rank_width.into(), 8);
    out.push(bit_width.into(), 8);
}

/// Where the directory's parts are in a file.
#[derive(Clone, Copy, Debug)]
pub(super) struct Directory {
    pub(super) buckets: u64,
    /// Also where the buckets end.
    pub(super) corrections_bit: u64,
    anchors_byte: usize,
    slope: u16,
    rank_width: u32,
    bit_width: u32,
}

impl Directory {
    pub(super) fn parse(bytes: &[u8], entries: u64) -> Option<Self> {
        let (rest, &[k0, k1, k2, k3, s0, s1, rank_width, bit_width]) =
            bytes.split_last_chunk::<TRAILER_BYTES>()?;
        let bucket_entries = u32::from_le_bytes([k0, k1, k2, k3]);
        let (rank_width, bit_width) = (u32::from(rank_width), u32::from(bit_width));
        if bucket_entries == 0 || rank_width.max(bit_width) > MAX_FIELD_BITS {
            return None;
        }
        let buckets = bucket_count(entries, bucket_entries);
        let anchors = usize::try_from(buckets / BUCKETS_PER_ANCHOR + 2).ok()?;
        let anchors_byte = rest.len().checked_sub(anchors.checked_mul(ANCHOR_BYTES)?)?;
        let correction_bits =
            buckets.checked_add(1)?.checked_mul((rank_width + bit_width).into())?;
        let corrections_bit = (anchors_byte as u64).checked_sub(correction_bits.div_ceil(8))? * 8;
        let slope = u16::from_le_bytes([s0, s1]);
        Some(Self { buckets, corrections_bit, anchors_byte, slope, rank_width, bit_width })
    }

    /// About where `bucket` starts, from the anchors alone.
    #[inline(always)]
    pub(super) fn guess(&self, bytes: &[u8], bucket: u64) -> Option<Start> {
        let at = self.anchors_byte + (bucket / BUCKETS_PER_ANCHOR) as usize * ANCHOR_BYTES;
        let (words, _) = bytes.get(at..at + 2 * ANCHOR_BYTES)?.as_chunks();
        let anchor = |at: usize| Start {
            rank: u64::from_le_bytes(words[at]),
            bit: u64::from_le_bytes(words[at + 1]),
        };
        Some(anchor(0).toward(anchor(2), bucket % BUCKETS_PER_ANCHOR, BUCKETS_PER_ANCHOR))
    }

    #[inline(always)]
    pub(super) fn start(&self, bytes: &[u8], bucket: u64) -> Option<Start> {
        let guess = self.guess(bytes, bucket)?;
        let at = self.corrections_bit + bucket * u64::from(self.rank_width + self.bit_width);
        let entries = unzigzag(low_bits(peek(bytes, at)?, self.rank_width));
        let bits =
            unzigzag(low_bits(peek(bytes, at + u64::from(self.rank_width))?, self.bit_width));
        Some(Start {
            rank: guess.rank.wrapping_add_signed(entries),
            bit: guess.bit.wrapping_add_signed(bits_for(entries, self.slope) + bits),
        })
    }
}
