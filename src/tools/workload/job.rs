//! What the patterns have in common.

use anyhow::{Result, ensure};
use indicatif::ProgressBar;

/// The bytes that one step of a walk stands for, whatever the pager's page size.
pub const BLOCK: usize = 4096;
pub const BLOCK_WORDS: usize = BLOCK / size_of::<u64>();

/// The least memory that a thread can run every pattern in.
pub const MINIMUM_PART: usize = 16 * BLOCK;

/// The order in which memory is touched.
#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub enum Pattern {
    /// Every page in order, again and again
    Seq,
    /// Every 17th page
    Stride,
    /// Any page, with equal chance
    Random,
    /// A few pages often and most rarely
    Zipf,
    /// Round and round a third of the memory
    Loop,
    /// At random within an eighth of the memory, which moves three times
    Phases,
    /// Sort all the 64-bit words in place
    Sort,
    /// Multiply two matrices, row by row
    Matmul,
    /// Insert and look up keys in an open-addressed table
    Hash,
}

/// One thread's work. Its memory starts as its [`Noise`].
pub trait Job: Send {
    /// About how many ticks `run` makes.
    fn ticks(&self) -> u64;

    /// Does the work, and returns the references that it made.
    fn run(&mut self, words: &mut [u64], progress: &ProgressBar) -> Result<u64>;

    /// Checks every word.
    fn verify(&self, words: &[u64]) -> Result<()>;
}

/// Operations between updates of the progress bar.
pub const TICK: u64 = 1024;

/// Calls `step` with each of `0..ops`.
pub fn repeat(
    ops: u64,
    progress: &ProgressBar,
    mut step: impl FnMut(u64) -> Result<()>,
) -> Result<()> {
    (0..ops).try_for_each(|op| {
        if op % TICK == TICK - 1 {
            progress.inc(1);
        }
        step(op)
    })
}

/// Incompressible contents that can be recomputed: SplitMix64, which never repeats a value.
#[derive(Clone, Copy)]
pub struct Noise(pub u64);

impl Noise {
    pub fn at(self, index: usize) -> u64 {
        let mut x = self.0.wrapping_add((index as u64 + 1).wrapping_mul(0x9e37_79b9_7f4a_7c15));
        x = (x ^ (x >> 30)).wrapping_mul(0xbf58_476d_1ce4_e5b9);
        x = (x ^ (x >> 27)).wrapping_mul(0x94d0_49bb_1331_11eb);
        x ^ (x >> 31)
    }
}

#[inline]
pub fn check(index: usize, found: u64, expected: u64) -> Result<()> {
    ensure!(found == expected, "wrong data: word {index} is {found:#x}, not {expected:#x}");
    Ok(())
}

/// What one thread is given.
#[derive(Clone, Copy)]
pub struct Part {
    pub words: usize,
    pub noise: Noise,
    pub ops: Option<u64>,
    pub writes: f64,
}
