use super::*;
use crate::cpu::{AnyCpu, Portable};

/// Every block's span equals the running sum of the sizes, on every processor.
fn check(sizes: &[u64], block_keys: u64) -> (OffsetsHeader, Vec<u8>) {
    let mut tape = Tape::new(Box::new(io::Cursor::new(Vec::new())));
    sizes.iter().for_each(|&size| tape.push(size).unwrap());
    let mut bytes = Vec::new();
    let header = encode(&mut tape, block_keys, &mut |piece| bytes.extend(piece)).unwrap();
    let blocks = sizes.chunks(block_keys as usize);
    let offsets = Offsets::parse(header, bytes.clone().into(), blocks.len() as u64).unwrap();
    let mut start = 0;
    for (block, sizes) in (0..).zip(blocks) {
        let size = offsets.one_size().unwrap_or(sizes.iter().sum());
        assert!(size == sizes.iter().sum::<u64>() || size == sizes[0] * block_keys);
        let expected = start..start + size;
        for cpu in AnyCpu::all() {
            assert_eq!(offsets.span(cpu, block), expected, "block {block} of {header:?}");
        }
        start = expected.end;
    }
    (header, bytes)
}

fn sizes(count: usize, mut size: impl FnMut(&mut fastrand::Rng) -> u64) -> Vec<u64> {
    let mut rng = fastrand::Rng::with_seed(count as u64);
    (0..count).map(|_| size(&mut rng)).collect()
}

#[test]
fn rows_of_one_size_need_no_offsets() {
    for count in [0, 1, 5000] {
        let (header, bytes) = check(&vec![16; count], 1);
        assert_eq!((header.coding, bytes.len()), (Coding::None, 0));
    }
}

#[test]
fn a_few_rows_get_an_array_of_these_bytes() {
    let (header, bytes) = check(&[1000, 1030, 1010], 1);
    assert_eq!(header, OffsetsHeader { least: 1000, step: 10, coding: Coding::Array { width: 1 } });
    assert_eq!(bytes, [0, 0, 3, 4]);
}

#[test]
fn ordinary_rows_get_lines_of_under_twelve_bits_a_row() {
    let (header, bytes) = check(&sizes(50_000, |rng| rng.u64(40..200)), 1);
    assert!(matches!(header.coding, Coding::Lines { .. }), "{header:?}");
    assert!(bytes.len() * 8 < 12 * 50_000, "{}", bytes.len());
}

#[test]
fn sizes_of_any_spread_read_back_in_blocks_of_any_size() {
    for count in [2, 3, 55, 56, 57, 255, 256, 257, 1000, 1001, 20_000] {
        for spread in [2, 30, 1000, 1 << 20, 1 << 33] {
            check(&sizes(count, |rng| rng.u64(0..spread)), 1);
            check(&sizes(count, |rng| 5000 + rng.u64(0..spread)), 1);
            check(&sizes(count, |rng| 1 + (rng.u64(0..spread) >> rng.u32(0..20))), 8);
        }
    }
}

#[test]
fn a_rare_huge_row_widens_only_its_own_line() {
    let mut sizes = sizes(50_000, |rng| rng.u64(400..500));
    let (_, without) = check(&sizes, 1);
    (sizes[30_000], sizes[49_999]) = (5 << 30, 1 << 20);
    let (header, with) = check(&sizes, 1);
    assert!(matches!(header.coding, Coding::Lines { .. }), "{header:?}");
    assert!(with.len() < without.len() + 1200);
}

#[test]
fn ten_million_lists_of_about_two_items_take_under_three_megabytes() {
    let lists = sizes(10_000_000, |rng| 8 + 10 * u64::from(1 + rng.u64(..).trailing_zeros()));
    let (header, bytes) = check(&lists, 1);
    assert_eq!((header.least, header.step), (18, 10));
    assert!(matches!(header.coding, Coding::Select { .. }), "{header:?}");
    assert!(bytes.len() < 3_000_000, "{}", bytes.len());
}

#[test]
fn made_up_bytes_never_panic() {
    let mut rng = fastrand::Rng::with_seed(4);
    for _ in 0..5000 {
        let coding = match rng.u8(..3) {
            0 => Coding::Array { width: rng.u8(..10) },
            1 => Coding::Lines { per_line: rng.u8(..130), low_bits: rng.u8(..60) >> rng.u8(..5) },
            _ => Coding::Select { low_bits: rng.u8(..60) >> rng.u8(..5) },
        };
        let header = OffsetsHeader { least: rng.u64(..), step: rng.u64(..), coding };
        let sparse = rng.u8(..);
        let bytes: Vec<u8> = (0..rng.usize(..400)).map(|_| rng.u8(..) & sparse).collect();
        let blocks = rng.u64(1..600);
        if let Some(offsets) = Offsets::parse(header, bytes.into(), blocks) {
            (0..20).for_each(|_| _ = offsets.span(Portable, rng.u64(..blocks)));
        }
    }
}
