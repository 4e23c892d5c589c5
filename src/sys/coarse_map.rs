//! A set of addresses that only grows, and errs towards having too many. It has no lock.

use std::ops::Range;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

const WORDS: usize = 1 << 15;
const GRAIN: u32 = 26;

/// A bit for each 64 MiB of the address space. It is large, so keep it where untouched zeros cost nothing.
pub struct CoarseMap([AtomicU64; WORDS]);

impl CoarseMap {
    pub const fn new() -> Self {
        Self([const { AtomicU64::new(0) }; WORDS])
    }

    /// The words that a range covers, each with its bits.
    fn grains(&self, at: usize, len: usize) -> impl Iterator<Item = (&AtomicU64, u64)> {
        let (first, last) = (at >> GRAIN, at.saturating_add(len.max(1) - 1) >> GRAIN);
        (first / 64..=last / 64).take(WORDS).map(move |word| {
            let (low, high) = (first.max(word * 64) % 64, last.min(word * 64 + 63) % 64);
            (&self.0[word % WORDS], u64::MAX << low & u64::MAX >> (63 - high))
        })
    }

    #[inline]
    pub fn may_overlap(&self, at: usize, len: usize) -> bool {
        self.grains(at, len).any(|(word, bits)| word.load(Relaxed) & bits != 0)
    }

    pub fn mark(&self, bytes: Range<usize>) {
        let grains = self.grains(bytes.start, bytes.len());
        grains.for_each(|(word, bits)| _ = word.fetch_or(bits, Relaxed));
    }
}
