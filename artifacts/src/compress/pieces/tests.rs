use super::*;

fn encode(pieces: &Pieces, text: &[u8]) -> Vec<u8> {
    let mut codes = Vec::new();
    pieces.encode(text, &mut codes);
    codes
}

/// Decodes behind other bytes, which a copy must not reach.
fn decode(pieces: &Pieces, codes: &[u8]) -> Option<Vec<u8>> {
    let mut out = RowBuffer::from(&b"before"[..]);
    pieces.decode(codes, &mut out)?;
    Some(out.strip_prefix(b"before").unwrap().to_vec())
}

fn random_text(length: usize, rng: &mut fastrand::Rng) -> Vec<u8> {
    (0..length).map(|_| b"aaab\0\xff"[rng.usize(..6)]).collect()
}

/// Random pieces, enough for codes of `bits`.
fn random_pieces(bits: usize, rng: &mut fastrand::Rng) -> (Vec<Vec<u8>>, Pieces) {
    let count = (1 << (bits - 1)) + 1 - FIRST_COPY;
    let learned: Vec<_> = (0..count).map(|_| random_text(rng.usize(1..=32), rng)).collect();
    let pieces = Pieces::new(learned.iter().map(Vec::as_slice)).unwrap();
    assert_eq!(pieces.code_bits, bits);
    (learned, pieces)
}

#[test]
fn codes_are_the_longest_pieces_in_fields_of_nine_bits() {
    let pieces = Pieces::new([&b"ab"[..], b"abcd"]).unwrap();
    let (abcd, ab, c) = (385_u32, 384, u32::from(b'c'));
    assert_eq!(encode(&pieces, b"abcdabc"), (abcd | ab << 9 | c << 18).to_le_bytes());
}

#[test]
fn a_long_text_copies_what_it_repeats() {
    let (x, copy_of_129, one_back) = (u64::from(b'x'), 256 + 129 - 8, 0);
    let expected = (x | copy_of_129 << 9 | one_back << 18).to_le_bytes();
    assert_eq!(encode(&Pieces::new([]).unwrap(), &[b'x'; 130]), expected[..5]);
}

#[test]
fn the_matcher_finds_what_a_search_of_all_pieces_does() {
    let mut rng = fastrand::Rng::with_seed(1);
    let (learned, pieces) = random_pieces(12, &mut rng);
    let matcher = Matcher::new(pieces.learned());
    for nth in 0..2000 {
        let text = [&learned[nth % learned.len()][..], &random_text(nth % 5, &mut rng)].concat();
        let text = &text[..rng.usize(1..=text.len())];
        let mut best = (u32::from(text[0]), 1);
        for (code, piece) in (FIRST_LEARNED as u32..).zip(&learned) {
            if piece.len() > best.1 && text.starts_with(piece) {
                best = (code, piece.len());
            }
        }
        assert_eq!(matcher.longest(text), best);
    }
}

#[test]
fn any_text_reads_back_and_equals_only_itself_at_every_width() {
    let mut rng = fastrand::Rng::with_seed(2);
    for bits in 9..=16 {
        let (learned, pieces) = random_pieces(bits, &mut rng);
        for length in (0..200).chain([1000, 70_000, 140_000]) {
            let mut text = Vec::new();
            while text.len() < length {
                match rng.u8(..4) {
                    0 => text.push(rng.u8(..)),
                    1 if !text.is_empty() => {
                        let from = rng.usize(..text.len());
                        text.extend_from_within(from..text.len().min(from + rng.usize(..300)));
                    }
                    _ => text.extend(&learned[rng.usize(..learned.len())]),
                }
            }
            text.truncate(length);
            let codes = encode(&pieces, &text);
            assert_eq!(decode(&pieces, &codes).as_ref(), Some(&text));
            assert_eq!(pieces.stand_for(&codes, &text), Some(true));
            assert_eq!(pieces.stand_for(&codes, &[&text[..], &[0]].concat()), Some(false));
            for at in (0..length).step_by(1 + length / 200 * 50) {
                assert_eq!(pieces.stand_for(&codes, &text[..at]), Some(false));
                text[at] ^= 1;
                assert_eq!(pieces.stand_for(&codes, &text), Some(false));
                text[at] ^= 1;
            }
        }
    }
}

#[test]
fn malformed_codes_are_refused() {
    let pieces = Pieces::new([&b"ab"[..]]).unwrap();
    let (ab, copy) = (384_u64, 256);
    let unknown_piece = &385_u16.to_le_bytes()[..];
    let copy_from_before = &(ab | copy << 9 | 2 << 18).to_le_bytes()[..5];
    let copy_without_distance = &(ab | copy << 9).to_le_bytes()[..4];
    for codes in [unknown_piece, copy_from_before, copy_without_distance] {
        assert_eq!(decode(&pieces, codes), None);
        assert_eq!(pieces.stand_for(codes, b"ababababab"), None);
    }
    let sound = &(ab | copy << 9 | 1 << 18).to_le_bytes()[..5];
    assert_eq!(decode(&pieces, sound).unwrap(), b"ababababab");
    assert!(Pieces::new([&[][..]]).is_none() && Pieces::new([&[0; 33][..]]).is_none());
    assert!(Pieces::new(vec![&b"ab"[..]; MOST_CODES - FIRST_LEARNED + 1]).is_none());
}

#[test]
fn codes_cannot_unpack_to_far_more_than_a_row() {
    let pieces = Pieces::new(vec![&[7; 32][..]; 40_000]).unwrap();
    let codes = 384_u16.to_le_bytes().repeat(MAX_ROW_BYTES / 32 * 3);
    assert_eq!(pieces.decode(&codes, &mut RowBuffer::default()), None);
}

#[test]
fn learning_finds_whole_phrases_and_keeps_no_piece_that_does_not_pay() {
    let mut rng = fastrand::Rng::with_seed(3);
    let mut word = |length| (0..length).map(|_| rng.alphanumeric()).collect::<String>();
    let phrases: Vec<_> = (0..50).map(|_| word(20)).collect();
    let repeating = (0..5000).map(|nth| [nth % 50, nth / 7 % 50].map(|at| &*phrases[at]).concat());
    let repeating: Vec<_> = repeating.collect();
    let random: Vec<_> = (0..20).map(|_| word(10)).collect();
    let learn = |texts: &[String]| {
        let cells: Vec<_> = texts.iter().map(String::as_bytes).collect();
        let column_bytes = cells.concat().len() as u64;
        TextSample { training: &cells, held_out: &cells, column_bytes }.learn_pieces()
    };
    let pieces = learn(&repeating);
    let bytes: usize = repeating.iter().map(|text| encode(&pieces, text.as_bytes()).len()).sum();
    assert!(bytes <= 4 * repeating.len(), "{bytes}");
    assert_eq!(learn(&random).learned().count(), 0);
}
