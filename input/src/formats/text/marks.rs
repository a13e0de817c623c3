//! Finds the delimiters, line breaks and quotation marks among 64 bytes at once.

/// Bit `i` is set if `bytes[i]` is one of `marks`.
#[cfg(target_arch = "x86_64")]
#[inline]
#[allow(unsafe_code)]
pub(super) fn find(bytes: &[u8; 64], marks: [u8; 3]) -> u64 {
    use std::arch::x86_64::{
        _mm_cmpeq_epi8, _mm_loadu_si128, _mm_movemask_epi8, _mm_or_si128, _mm_set1_epi8,
    };
    let mut found = 0;
    for (index, lane) in bytes.as_chunks::<16>().0.iter().enumerate() {
        // SAFETY: every x86-64 processor has SSE2, and the unaligned load reads `lane`'s 16 bytes.
        let bits = unsafe {
            let lane = _mm_loadu_si128(lane.as_ptr().cast());
            let a = _mm_cmpeq_epi8(lane, _mm_set1_epi8(marks[0] as i8));
            let b = _mm_cmpeq_epi8(lane, _mm_set1_epi8(marks[1] as i8));
            let c = _mm_cmpeq_epi8(lane, _mm_set1_epi8(marks[2] as i8));
            _mm_movemask_epi8(_mm_or_si128(_mm_or_si128(a, b), c))
        };
        found |= (bits as u64) << (16 * index);
    }
    found
}

#[cfg(not(target_arch = "x86_64"))]
pub(super) use find_portably as find;

/// The same, eight bytes to a word.
#[cfg(any(test, not(target_arch = "x86_64")))]
#[inline]
pub(super) fn find_portably(bytes: &[u8; 64], marks: [u8; 3]) -> u64 {
    const LOW_SEVEN: u64 = u64::from_le_bytes([0x7f; 8]);
    // Moves the low bit of each byte into the top byte.
    const GATHER: u64 = 0x0102_0408_1020_4080;
    let mut found = 0;
    for (index, word) in bytes.as_chunks::<8>().0.iter().enumerate() {
        let [a, b, c] = marks.map(|mark| {
            let difference = u64::from_le_bytes(*word) ^ u64::from_le_bytes([mark; 8]);
            !(((difference & LOW_SEVEN) + LOW_SEVEN) | difference | LOW_SEVEN)
        });
        found |= (((a | b | c) >> 7).wrapping_mul(GATHER) >> 56) << (8 * index);
    }
    found
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn both_paths_find_exactly_the_marks() {
        let (mut random, marks) = (fastrand::Rng::with_seed(1), *b",\n\"");
        for _ in 0..2000 {
            let bytes = [(); 64].map(|()| random.choice(*b",\n\"-\x0b\xac\0a").unwrap());
            let expected =
                (0..64).map(|at| u64::from(marks.contains(&bytes[at])) << at).sum::<u64>();
            assert_eq!([find(&bytes, marks), find_portably(&bytes, marks)], [expected; 2]);
        }
    }
}
