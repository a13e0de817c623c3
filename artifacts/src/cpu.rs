//! The instructions that not every processor has. This is the crate's only `unsafe` code.
//!
//! A lookup is generic over [`Cpu`] and is compiled once for each, so the choice is made once a
//! call and a binary built for any x86-64 still gets `pdep` and `popcnt` where they exist.

#![allow(unsafe_code)]

/// A way to do the bit operations of a lookup.
pub trait Cpu: Copy {
    /// The position of the set bit that has `n` set bits below it, or 64. `n` is below 64.
    fn select(self, word: u64, n: u32) -> u32;
}

/// Plain arithmetic, for any processor.
#[derive(Clone, Copy, Debug)]
pub struct Portable;

/// Proof that the processor has BMI1, BMI2, LZCNT and POPCNT, and whether to use `pdep`.
#[derive(Clone, Copy, Debug)]
pub struct Bmi2<const PDEP: bool>(());

/// A [`Cpu`] that is chosen at run time. [`on_cpu!`](crate::on_cpu) runs code on it.
#[derive(Clone, Copy, Debug)]
pub enum AnyCpu {
    /// Most of x86-64.
    Pdep(Bmi2<true>),
    /// AMD up to Zen 2, where `pdep` is microcode that takes a hundred cycles or more.
    SlowPdep(Bmi2<false>),
    /// All others.
    Portable(Portable),
}

/// Evaluates `$work` with `$cpu` as the [`Cpu`] in an [`AnyCpu`]. Whatever is inlined into it is
/// compiled with that processor's instructions.
#[macro_export]
macro_rules! on_cpu {
    ($any:expr, |$cpu:ident| $work:expr) => {
        match $any {
            $crate::cpu::AnyCpu::Pdep($cpu) => $cpu.run(
                #[inline(always)]
                move || $work,
            ),
            $crate::cpu::AnyCpu::SlowPdep($cpu) => $cpu.run(
                #[inline(always)]
                move || $work,
            ),
            $crate::cpu::AnyCpu::Portable($cpu) => $cpu.run(
                #[inline(always)]
                move || $work,
            ),
        }
    };
}

impl AnyCpu {
    /// The quickest on this processor.
    pub fn best() -> Self {
        static BEST: std::sync::LazyLock<AnyCpu> = std::sync::LazyLock::new(|| {
            let is_quick = |cpu: &AnyCpu| !(matches!(cpu, AnyCpu::Pdep(_)) && has_slow_pdep());
            AnyCpu::all().find(is_quick).unwrap_or(AnyCpu::Portable(Portable))
        });
        *BEST
    }

    /// All that this processor can run, quickly or not.
    pub fn all() -> impl Iterator<Item = Self> {
        let bmi2 = has_bmi2().then_some([Self::Pdep(Bmi2(())), Self::SlowPdep(Bmi2(()))]);
        bmi2.into_iter().flatten().chain([Self::Portable(Portable)])
    }
}

#[cfg(target_arch = "x86_64")]
fn has_bmi2() -> bool {
    is_x86_feature_detected!("bmi1")
        && is_x86_feature_detected!("bmi2")
        && is_x86_feature_detected!("lzcnt")
        && is_x86_feature_detected!("popcnt")
}

#[cfg(target_arch = "x86_64")]
fn has_slow_pdep() -> bool {
    let signature = std::arch::x86_64::__cpuid(1).eax;
    let family = (signature >> 8 & 0xf) + (signature >> 20 & 0xff);
    // Excavator; Zen to Zen 2; Hygon's Zen.
    matches!(family, 0x15 | 0x17 | 0x18)
}

#[cfg(not(target_arch = "x86_64"))]
fn has_bmi2() -> bool {
    false
}

#[cfg(not(target_arch = "x86_64"))]
fn has_slow_pdep() -> bool {
    false
}

impl Portable {
    /// Calls `work` out of line, so that the other paths do not pay for its registers and stack.
    #[inline(never)]
    pub fn run<T>(self, work: impl FnOnce() -> T) -> T {
        work()
    }
}

impl<const PDEP: bool> Bmi2<PDEP> {
    /// Calls `work`, and compiles whatever is inlined into it with the instructions allowed.
    #[inline(always)]
    pub fn run<T>(self, work: impl FnOnce() -> T) -> T {
        #[cfg_attr(target_arch = "x86_64", target_feature(enable = "bmi1,bmi2,lzcnt,popcnt"))]
        unsafe fn with_bmi2<T>(work: impl FnOnce() -> T) -> T {
            work()
        }
        // SAFETY: a `Bmi2` exists only if `has_bmi2` found all four features.
        unsafe { with_bmi2(work) }
    }
}

impl Cpu for Portable {
    /// Counts the bits of all eight bytes at once, and looks the last step up.
    #[inline(always)]
    fn select(self, word: u64, n: u32) -> u32 {
        const ONES: u64 = u64::MAX / 0xff;
        let in_pairs = word - (word >> 1 & (0x55 * ONES));
        let in_nibbles = (in_pairs & (0x33 * ONES)) + (in_pairs >> 2 & (0x33 * ONES));
        let through_byte = ((in_nibbles + (in_nibbles >> 4)) & (0x0f * ONES)).wrapping_mul(ONES);
        // A byte's top bit is set if its count is above `n`.
        let reached = (through_byte + u64::from(!n & 0x7f) * ONES) & (0x80 * ONES);
        if reached == 0 {
            return 64;
        }
        let shift = reached.trailing_zeros() - 7;
        let within = n - u32::from((through_byte << 8 >> shift) as u8);
        shift + u32::from(SET_BITS[usize::from((word >> shift) as u8)][within as usize % 8])
    }
}

/// The positions of each byte's set bits.
static SET_BITS: [[u8; 8]; 256] = {
    let mut positions = [[0; 8]; 256];
    let mut at = 0;
    while at < 256 * 8 {
        let (byte, bit) = (at / 8, at % 8);
        // The last bit to write a place is the set one that it is for.
        positions[byte][(byte & ((1_usize << bit) - 1)).count_ones() as usize] = bit as u8;
        at += 1;
    }
    positions
};

impl<const PDEP: bool> Cpu for Bmi2<PDEP> {
    #[inline(always)]
    fn select(self, word: u64, n: u32) -> u32 {
        #[cfg(target_arch = "x86_64")]
        if PDEP {
            // SAFETY: a `Bmi2` exists only if `has_bmi2` found the feature.
            return unsafe { std::arch::x86_64::_pdep_u64(1 << (n & 63), word) }.trailing_zeros();
        }
        Portable.select(word, n)
    }
}

/// Chooses at each operation, which is for tests: lookups go through [`on_cpu!`](crate::on_cpu).
impl Cpu for AnyCpu {
    fn select(self, word: u64, n: u32) -> u32 {
        on_cpu!(self, |cpu| cpu.select(word, n))
    }
}

/// Starts to load the cache line of `bytes[at]`. Any `at` will do, even one outside `bytes`.
#[inline(always)]
pub fn prefetch(bytes: &[u8], at: u64) {
    let address = bytes.as_ptr().wrapping_add(at as usize);
    #[cfg(target_arch = "x86_64")]
    // SAFETY: a prefetch never faults and has no effect that a program can see.
    unsafe {
        std::arch::x86_64::_mm_prefetch::<{ std::arch::x86_64::_MM_HINT_T0 }>(address.cast());
    }
    #[cfg(target_arch = "aarch64")]
    // SAFETY: as above.
    unsafe {
        std::arch::asm!("prfm pldl1keep, [{}]", in(reg) address, options(nostack, readonly, preserves_flags));
    }
    let _ = address;
}

/// A bit for each of `bytes` that is `wanted`.
///
/// Every x86-64 processor has SSE2, so this needs no choice at run time and can be inlined into
/// any caller, which is worth more than the few instructions that AVX2 would save.
#[inline(always)]
pub(crate) fn matching_bytes(bytes: &[u8; 32], wanted: u8) -> u32 {
    #[cfg(target_arch = "x86_64")]
    // SAFETY: SSE2 is part of x86-64, and both loads are inside `bytes`.
    return unsafe {
        use std::arch::x86_64::*;
        let wanted = _mm_set1_epi8(wanted as i8);
        let half = |at: usize| {
            let equal = _mm_cmpeq_epi8(_mm_loadu_si128(bytes.as_ptr().add(at).cast()), wanted);
            _mm_movemask_epi8(equal) as u32
        };
        half(0) | half(16) << 16
    };
    #[cfg(not(target_arch = "x86_64"))]
    by_words::matching_bytes(bytes, wanted)
}

/// A bit for each place at which `a` and `b` differ.
#[inline(always)]
pub(crate) fn differing_bytes(a: &[u8; 32], b: &[u8; 32]) -> u32 {
    #[cfg(target_arch = "x86_64")]
    // SAFETY: SSE2 is part of x86-64, and each load is inside one of two arrays of 32 bytes.
    return unsafe {
        use std::arch::x86_64::*;
        let half = |at: usize| {
            let load = |from: &[u8; 32]| _mm_loadu_si128(from.as_ptr().add(at).cast());
            _mm_movemask_epi8(_mm_cmpeq_epi8(load(a), load(b))) as u32
        };
        !(half(0) | half(16) << 16)
    };
    #[cfg(not(target_arch = "x86_64"))]
    by_words::differing_bytes(a, b)
}

/// The sum of the first `count` of `bytes`. `count` is below 32.
#[inline(always)]
pub(crate) fn sum_of_first(bytes: &[u8; 32], count: usize) -> u32 {
    #[cfg(target_arch = "x86_64")]
    // SAFETY: SSE2 is part of x86-64, and each load is inside one of two arrays of 32 bytes.
    return unsafe {
        use std::arch::x86_64::*;
        let mask = mask_of_first(count);
        let half = |at: usize| {
            let load = |from: &[u8; 32]| _mm_loadu_si128(from.as_ptr().add(at).cast());
            _mm_sad_epu8(_mm_and_si128(load(bytes), load(mask)), _mm_setzero_si128())
        };
        let sums = _mm_add_epi32(half(0), half(16));
        _mm_cvtsi128_si32(_mm_add_epi32(sums, _mm_unpackhi_epi64(sums, sums))) as u32
    };
    #[cfg(not(target_arch = "x86_64"))]
    by_words::sum_of_first(bytes, count)
}

/// `count` bytes of ones, and then zeros.
#[inline(always)]
fn mask_of_first(count: usize) -> &'static [u8; 32] {
    #[repr(align(64))]
    struct OneLine([[u8; 32]; 2]);
    static ONES_THEN_ZEROS: OneLine = OneLine([[0xff; 32], [0; 32]]);
    ONES_THEN_ZEROS.0.as_flattened()[32 - count % 32..].first_chunk().unwrap_or(&[0; 32])
}

/// The same on any processor, eight bytes at a time and with no branch.
#[cfg(any(test, not(target_arch = "x86_64")))]
mod by_words {
    const ONES: u64 = u64::MAX / 0xff;

    #[inline(always)]
    fn words(bytes: &[u8; 32]) -> [u64; 4] {
        std::array::from_fn(|nth| u64::from_le_bytes(bytes.as_chunks().0[nth]))
    }

    #[inline(always)]
    pub(super) fn matching_bytes(bytes: &[u8; 32], wanted: u8) -> u32 {
        let [a, b, c, d] = words(bytes).map(|word| {
            let (differing, low) = (word ^ (u64::from(wanted) * ONES), 0x7f * ONES);
            let top_bits = !(((differing & low) + low) | differing | low);
            // The product gathers the eight top bits in its highest byte.
            ((top_bits >> 7).wrapping_mul(0x0102_0408_1020_4080) >> 56) as u8
        });
        u32::from_le_bytes([a, b, c, d])
    }

    #[inline(always)]
    pub(super) fn differing_bytes(a: &[u8; 32], b: &[u8; 32]) -> u32 {
        !matching_bytes(&std::array::from_fn(|at| a[at] ^ b[at]), 0)
    }

    #[inline(always)]
    pub(super) fn sum_of_first(bytes: &[u8; 32], count: usize) -> u32 {
        const LANES: u64 = u64::MAX / 0xffff;
        let masked = words(bytes).into_iter().zip(words(super::mask_of_first(count)));
        let in_pairs = |word: u64| (word & (0xff * LANES)) + (word >> 8 & (0xff * LANES));
        let lanes: u64 = masked.map(|(word, mask)| in_pairs(word & mask)).sum();
        (lanes.wrapping_mul(LANES) >> 48) as u32
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn vector_and_word_code_both_equal_a_walk_over_the_bytes() {
        let mut rng = fastrand::Rng::with_seed(1);
        let edges = [0, 1, 0x7f, 0x80, 0x81, 0xfe, 0xff];
        for round in 0..2000 {
            let mut byte = || if round % 2 == 0 { rng.u8(..) } else { edges[rng.usize(..7)] };
            let bytes = if round == 1 { [0xff; 32] } else { std::array::from_fn(|_| byte()) };
            for at in 0..32 {
                let matching: u32 =
                    (0..32).map(|nth| u32::from(bytes[nth] == bytes[at]) << nth).sum();
                let sum: u32 = bytes[..at].iter().copied().map(u32::from).sum();
                assert_eq!(matching_bytes(&bytes, bytes[at]), matching);
                assert_eq!(by_words::matching_bytes(&bytes, bytes[at]), matching);
                assert_eq!(differing_bytes(&bytes, &[bytes[at]; 32]), !matching);
                assert_eq!(by_words::differing_bytes(&bytes, &[bytes[at]; 32]), !matching);
                assert_eq!(sum_of_first(&bytes, at), sum);
                assert_eq!(by_words::sum_of_first(&bytes, at), sum);
            }
        }
    }

    #[test]
    fn every_select_equals_a_walk_over_the_bits() {
        let mut rng = fastrand::Rng::with_seed(1);
        let random = (0..500).map(|_| rng.u64(..) & rng.u64(..));
        let bytes = (0..256).flat_map(|byte| [byte, byte << 56]);
        for word in random.chain(bytes).chain([u64::MAX]) {
            for n in 0..64 {
                let expected = (0..64).filter(|bit| word >> bit & 1 == 1).nth(n).unwrap_or(64);
                for cpu in AnyCpu::all() {
                    assert_eq!(cpu.select(word, n as u32), expected, "{cpu:?}");
                }
            }
        }
    }
}
