//! A large stretch of memory that is only paid for where it is touched, in huge pages.

#![allow(unsafe_code)]

use std::ops::{Deref, DerefMut, Range};

use keyship_artifacts::{Error, Result};
use memmap2::{MmapMut, MmapOptions, UncheckedAdvice};

pub(super) const HUGE_PAGE_BYTES: usize = 2 << 20;

pub(super) struct Memory(MmapMut);

impl Memory {
    /// `wanted` bytes, or fewer if the system refuses, but no fewer than `least`.
    pub(super) fn new(mut wanted: usize, least: usize) -> Result<Self> {
        loop {
            // Linux aligns a map of whole huge pages.
            let whole =
                if wanted < HUGE_PAGE_BYTES { wanted } else { wanted - wanted % HUGE_PAGE_BYTES };
            match MmapOptions::new().len(whole.max(least)).no_reserve_swap().map_anon() {
                Ok(map) => {
                    #[cfg(target_os = "linux")]
                    let _ = map.advise(memmap2::Advice::HugePage);
                    return Ok(Self(map));
                }
                Err(_) if wanted > least => wanted /= 4,
                Err(error) => {
                    return Err(Error::retry(format_args!(
                        "no memory to sort in: {error}; lower --memory or --workers"
                    )));
                }
            }
        }
    }

    /// Gives the whole pages `range` back to the system. What they held is lost.
    pub(super) fn release(&mut self, range: Range<usize>) {
        let length = self.0[range.clone()].len();
        // SAFETY: this zeroes bytes inside the map, and `&mut self` means that none is borrowed.
        let _ = unsafe {
            self.0.unchecked_advise_range(UncheckedAdvice::DontNeed, range.start, length)
        };
    }
}

impl Deref for Memory {
    type Target = [u8];

    #[inline(always)]
    fn deref(&self) -> &[u8] {
        &self.0
    }
}

impl DerefMut for Memory {
    #[inline(always)]
    fn deref_mut(&mut self) -> &mut [u8] {
        &mut self.0
    }
}
