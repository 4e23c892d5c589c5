//! Sorting in place.

use anyhow::{Result, ensure};
use indicatif::ProgressBar;

use super::job::{Job, Noise, Part};

const COMPARISONS_A_TICK: u64 = 1 << 20;

pub struct Sort(Part);

impl Sort {
    pub fn new(part: Part) -> Self {
        Self(part)
    }
}

/// A digest that ignores order.
fn digest(words: impl Iterator<Item = u64>) -> u64 {
    words.fold(0, |sum, word| sum.wrapping_add(Noise(word).at(0)))
}

impl Job for Sort {
    fn ticks(&self) -> u64 {
        self.0.words as u64 * u64::from(self.0.words.ilog2() + 1) / COMPARISONS_A_TICK
    }

    /// A comparison counts as two references.
    fn run(&mut self, words: &mut [u64], progress: &ProgressBar) -> Result<u64> {
        let mut comparisons = 0u64;
        words.sort_unstable_by(|a, b| {
            comparisons += 1;
            if comparisons.is_multiple_of(COMPARISONS_A_TICK) {
                progress.inc(1);
            }
            a.cmp(b)
        });
        Ok(2 * comparisons)
    }

    fn verify(&self, words: &[u64]) -> Result<()> {
        ensure!(words.is_sorted(), "wrong data: the sorted words are out of order");
        let given = digest((0..words.len()).map(|index| self.0.noise.at(index)));
        ensure!(digest(words.iter().copied()) == given, "wrong data: sorting changed the words");
        Ok(())
    }
}
