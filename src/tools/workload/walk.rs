//! The patterns that touch one word of a page at each step.

use anyhow::Result;
use indicatif::ProgressBar;

use super::job::{BLOCK_WORDS, Job, Noise, Part, Pattern, TICK, check, repeat};

const STRIDE: u64 = 17;
const PHASES: u64 = 4;
/// A prime above any count of blocks: multiplying by it scatters ranks, one to one.
const SCATTER: u128 = (1 << 61) - 1;

pub struct Walk {
    pattern: Pattern,
    noise: Noise,
    ops: u64,
    writes: f64,
    rng: fastrand::Rng,
    /// The writes to each block, which its first word counts too: a stale page shows.
    versions: Vec<u16>,
}

impl Walk {
    pub fn new(pattern: Pattern, part: Part) -> Self {
        let blocks = part.words / BLOCK_WORDS;
        let laps = if matches!(pattern, Pattern::Random | Pattern::Stride) { 1 } else { 2 };
        Self {
            pattern,
            noise: part.noise,
            ops: part.ops.unwrap_or(laps * blocks as u64),
            writes: part.writes,
            rng: fastrand::Rng::with_seed(part.noise.0),
            versions: vec![0; blocks],
        }
    }

    fn block(&mut self, op: u64) -> usize {
        let blocks = self.versions.len() as u64;
        let block = match self.pattern {
            Pattern::Seq => op % blocks,
            Pattern::Stride => op % blocks * STRIDE % blocks,
            Pattern::Loop => op % (blocks / 3),
            Pattern::Zipf => {
                // A log-uniform rank has a chance close to 1/rank, and needs no table.
                let rank = (blocks as f64 + 1.0).powf(self.rng.f64()) as u128;
                (rank * SCATTER % u128::from(blocks)) as u64
            }
            Pattern::Phases => {
                op / self.ops.div_ceil(PHASES) * (blocks / PHASES) + self.rng.u64(..blocks / 8)
            }
            _ => self.rng.u64(..blocks),
        };
        block as usize
    }

    fn expected(&self, index: usize) -> u64 {
        let counts = index.is_multiple_of(BLOCK_WORDS);
        self.noise.at(index) ^ if counts { self.versions[index / BLOCK_WORDS].into() } else { 0 }
    }

    /// Makes one reference.
    fn step(&mut self, op: u64, words: &mut [u64]) -> Result<()> {
        let block = self.block(op);
        let index = block * BLOCK_WORDS;
        if self.rng.f64() >= self.writes {
            return check(index, words[index], self.expected(index));
        }
        // Loading first would make a write two references: a read fault, then a trap. So the store
        // goes to the second word, and the first is checked once the page is in.
        let expected = self.expected(index);
        words[index + 1] = self.noise.at(index + 1);
        let words = std::hint::black_box(words);
        check(index, words[index], expected)?;
        self.versions[block] = self.versions[block].wrapping_add(1);
        words[index] = self.expected(index);
        Ok(())
    }
}

impl Job for Walk {
    fn ticks(&self) -> u64 {
        self.ops / TICK
    }

    fn run(&mut self, words: &mut [u64], progress: &ProgressBar) -> Result<u64> {
        repeat(self.ops, progress, |op| self.step(op, words)).map(|()| self.ops)
    }

    fn verify(&self, words: &[u64]) -> Result<()> {
        (0..).zip(words).try_for_each(|(index, word)| check(index, *word, self.expected(index)))
    }
}
