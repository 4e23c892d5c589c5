//! C += A × B, on square matrices of wrapping integers, so that the check is exact.

use anyhow::Result;
use indicatif::ProgressBar;

use super::job::{Job, Noise, Part, TICK, check, repeat};

/// The rows of C that a run computes by default. Each takes one pass over B.
const DEFAULT_ROWS: u64 = 8;

pub struct Matmul {
    noise: Noise,
    side: usize,
    /// One operation adds a row of B, times an element of A, to a row of C.
    ops: usize,
}

impl Matmul {
    pub fn new(part: Part) -> Self {
        let side = (part.words / 3).isqrt();
        let ops = part.ops.unwrap_or(DEFAULT_ROWS * side as u64) as usize;
        Self { noise: part.noise, side, ops: ops.min(side * side) }
    }

    fn expected(&self, index: usize) -> u64 {
        let (side, area) = (self.side, self.side * self.side);
        let start = self.noise.at(index);
        let Some(cell) = index.checked_sub(2 * area) else { return start };
        let (row, column) = (cell / side * side, cell % side);
        (0..self.ops.saturating_sub(row).min(side)).fold(start, |sum, k| {
            let (a, b) = (self.noise.at(row + k), self.noise.at(area + k * side + column));
            sum.wrapping_add(a.wrapping_mul(b))
        })
    }
}

impl Job for Matmul {
    fn ticks(&self) -> u64 {
        self.ops as u64 / TICK
    }

    fn run(&mut self, words: &mut [u64], progress: &ProgressBar) -> Result<u64> {
        let side = self.side;
        let (a, rest) = words.split_at_mut(side * side);
        let (b, c) = rest.split_at_mut(side * side);
        repeat(self.ops as u64, progress, |op| {
            let op = op as usize;
            let (factor, row, k) = (a[op], op / side, op % side);
            for (sum, term) in c[row * side..][..side].iter_mut().zip(&b[k * side..]) {
                *sum = sum.wrapping_add(factor.wrapping_mul(*term));
            }
            Ok(())
        })?;
        Ok((self.ops * (2 * side + 1)) as u64)
    }

    fn verify(&self, words: &[u64]) -> Result<()> {
        (0..).zip(words).try_for_each(|(index, word)| check(index, *word, self.expected(index)))
    }
}
