//! The instructions that not every processor has. This is the crate's only `unsafe` code.
//!
//! A lookup is generic over [`Cpu`] and is compiled twice, so the choice is made once a call
//! and a binary built for any x86-64 still gets `pdep` and `popcnt` where they exist.

#![allow(unsafe_code)]

/// A way to do the bit operations of a lookup.
pub trait Cpu: Copy {
    /// The position of the set bit that has `n` set bits below it, or 64. `n` is below 64.
    fn select(self, word: u64, n: u32) -> u32;
}

/// Plain arithmetic, for any processor.
#[derive(Clone, Copy, Debug)]
pub struct Portable;

impl Cpu for Portable {
    #[inline]
    fn select(self, word: u64, mut n: u32) -> u32 {
        if word.count_ones() <= n {
            return 64;
        }
        let mut position = 0;
        for width in [32, 16, 8, 4, 2, 1] {
            let below = (word >> position & ((1 << width) - 1)).count_ones();
            let is_above = u32::from(n >= below);
            n -= below * is_above;
            position += width * is_above;
        }
        position
    }
}

/// Proof that the processor has BMI1, BMI2, LZCNT and POPCNT.
#[derive(Clone, Copy, Debug)]
pub struct Bmi2(());

#[cfg(target_arch = "x86_64")]
impl Bmi2 {
    /// The proof, if the instructions are there and quick.
    pub fn detect() -> Option<Self> {
        static USABLE: std::sync::LazyLock<bool> = std::sync::LazyLock::new(|| {
            // AMD's family 17h (up to Zen 2) runs `pdep` in microcode, slower than `Portable`.
            let signature = std::arch::x86_64::__cpuid(1).eax;
            let family = (signature >> 8 & 0xf) + (signature >> 20 & 0xff);
            is_x86_feature_detected!("bmi1")
                && is_x86_feature_detected!("bmi2")
                && is_x86_feature_detected!("lzcnt")
                && is_x86_feature_detected!("popcnt")
                && !matches!(family, 0x15 | 0x17)
        });
        USABLE.then_some(Self(()))
    }

    /// Calls `work`, and compiles whatever is inlined into it with the instructions allowed.
    #[inline(always)]
    pub fn run<T>(self, work: impl FnOnce() -> T) -> T {
        #[target_feature(enable = "bmi1,bmi2,lzcnt,popcnt")]
        fn with_bmi2<T>(work: impl FnOnce() -> T) -> T {
            work()
        }
        // SAFETY: a `Bmi2` exists only if `detect` found all four features.
        unsafe { with_bmi2(work) }
    }
}

#[cfg(not(target_arch = "x86_64"))]
impl Bmi2 {
    /// There is no BMI2 on this architecture.
    pub fn detect() -> Option<Self> {
        None
    }

    /// Calls `work`.
    pub fn run<T>(self, work: impl FnOnce() -> T) -> T {
        work()
    }
}

impl Cpu for Bmi2 {
    #[inline(always)]
    fn select(self, word: u64, n: u32) -> u32 {
        #[cfg(target_arch = "x86_64")]
        // SAFETY: a `Bmi2` exists only if `detect` found the feature.
        return unsafe { std::arch::x86_64::_pdep_u64(1 << (n & 63), word) }.trailing_zeros();
        #[cfg(not(target_arch = "x86_64"))]
        Portable.select(word, n)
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn both_selects_equal_a_walk_over_the_bits() {
        let mut rng = fastrand::Rng::with_seed(1);
        let random = (0..500).map(|_| rng.u64(..) & rng.u64(..));
        for word in random.chain([0, 1, 1 << 63, u64::MAX]) {
            for n in 0..64 {
                let expected = (0..64).filter(|bit| word >> bit & 1 == 1).nth(n).unwrap_or(64);
                assert_eq!(Portable.select(word, n as u32), expected);
                if let Some(cpu) = Bmi2::detect() {
                    assert_eq!(cpu.run(|| cpu.select(word, n as u32)), expected);
                }
            }
        }
    }
}
