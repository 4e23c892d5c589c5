//! Self-checking workloads, and what they cost under a pager.
//!
//! Each thread owns an equal part of the memory and runs the pattern there, so every word has one
//! right value at all times and no lock is needed to know it.

mod hash;
mod matmul;
mod model;
mod sort;
mod walk;

use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use indicatif::ProgressBar;

pub use model::Costs;

use crate::options::Options;
use crate::timeline::Timeline;
use crate::{Pager, Stats};

/// The bytes that one step of a walk stands for, whatever the pager's page size.
const BLOCK: usize = 4096;
const BLOCK_WORDS: usize = BLOCK / size_of::<u64>();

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

/// What to run.
#[derive(Clone, Copy, Debug)]
pub struct Spec {
    pub pattern: Pattern,
    pub size: usize,
    /// Operations over all threads. Each pattern has a default.
    pub ops: Option<u64>,
    pub threads: usize,
    /// The share of operations that write.
    pub writes: f64,
    pub seed: u64,
}

/// What the timed part of a run did.
pub struct Outcome {
    pub references: u64,
    pub elapsed: Duration,
    pub stats: Stats,
    pub timeline: Timeline,
}

/// One thread's work. Its memory starts as its [`Noise`].
trait Job: Send {
    /// About how many ticks `run` makes.
    fn ticks(&self) -> u64;

    /// Does the work, and returns the references that it made.
    fn run(&mut self, words: &mut [u64], progress: &ProgressBar) -> Result<u64>;

    /// Checks every word.
    fn verify(&self, words: &[u64]) -> Result<()>;
}

/// Operations between updates of the progress bar.
const TICK: u64 = 1024;

/// Calls `step` with each of `0..ops`.
fn repeat(ops: u64, progress: &ProgressBar, mut step: impl FnMut(u64) -> Result<()>) -> Result<()> {
    (0..ops).try_for_each(|op| {
        if op % TICK == TICK - 1 {
            progress.inc(1);
        }
        step(op)
    })
}

/// Incompressible contents that can be recomputed: SplitMix64, which never repeats a value.
#[derive(Clone, Copy)]
struct Noise(u64);

impl Noise {
    fn at(self, index: usize) -> u64 {
        let mut x = self.0.wrapping_add((index as u64 + 1).wrapping_mul(0x9e37_79b9_7f4a_7c15));
        x = (x ^ (x >> 30)).wrapping_mul(0xbf58_476d_1ce4_e5b9);
        x = (x ^ (x >> 27)).wrapping_mul(0x94d0_49bb_1331_11eb);
        x ^ (x >> 31)
    }
}

#[inline]
fn check(index: usize, found: u64, expected: u64) -> Result<()> {
    ensure!(found == expected, "wrong data: word {index} is {found:#x}, not {expected:#x}");
    Ok(())
}

/// What one thread is given.
#[derive(Clone, Copy)]
struct Part {
    words: usize,
    noise: Noise,
    ops: Option<u64>,
    writes: f64,
}

impl Spec {
    fn parts(&self) -> impl Iterator<Item = Part> {
        let threads = self.threads as u64;
        (0..threads).map(move |thread| Part {
            words: self.size / BLOCK / self.threads * BLOCK_WORDS,
            noise: Noise(Noise(self.seed).at(thread as usize)),
            ops: self.ops.map(|ops| ops / threads + u64::from(thread < ops % threads)),
            writes: self.writes,
        })
    }

    fn jobs(&self) -> Vec<Box<dyn Job>> {
        let job = |part| -> Box<dyn Job> {
            match self.pattern {
                Pattern::Sort => Box::new(sort::Sort::new(part)),
                Pattern::Matmul => Box::new(matmul::Matmul::new(part)),
                Pattern::Hash => Box::new(hash::Hash::new(part)),
                pattern => Box::new(walk::Walk::new(pattern, part)),
            }
        };
        self.parts().map(job).collect()
    }

    /// Gives each thread its part of `words`, filled with its noise.
    fn fill<'a>(&self, words: &'a mut [u64], progress: &ProgressBar) -> Vec<&'a mut [u64]> {
        begin(progress, "filling", (self.size / BLOCK) as u64 / TICK);
        let mut rest = words;
        let fill = |part: Part| {
            let (words, others) = std::mem::take(&mut rest).split_at_mut(part.words);
            rest = others;
            let stretch = TICK as usize * BLOCK_WORDS;
            for (start, chunk) in (0..).step_by(stretch).zip(words.chunks_mut(stretch)) {
                (start..).zip(chunk).for_each(|(index, word)| *word = part.noise.at(index));
                progress.inc(1);
            }
            words
        };
        self.parts().map(fill).collect()
    }
}

fn begin(progress: &ProgressBar, stage: &'static str, ticks: u64) {
    progress.reset();
    progress.set_length(ticks);
    progress.set_message(stage);
}

/// Runs each job on its own thread. Returns the references made and the time taken.
fn race(
    jobs: &mut [Box<dyn Job>],
    parts: &mut [&mut [u64]],
    progress: &ProgressBar,
) -> Result<(u64, Duration)> {
    let start = Instant::now();
    let references = std::thread::scope(|scope| {
        let spawned = jobs.iter_mut().zip(parts).map(|(job, words)| {
            std::thread::Builder::new().spawn_scoped(scope, || job.run(words, progress))
        });
        let threads = spawned.collect::<Result<Vec<_>, _>>()?;
        let joined = threads.into_iter().map(|thread| thread.join());
        joined
            .map(|result| result.unwrap_or_else(|panic| std::panic::resume_unwind(panic)))
            .sum::<Result<u64>>()
    })?;
    Ok((references, start.elapsed()))
}

/// Fills a region, times the pattern on it, and then checks every byte.
pub fn run(spec: &Spec, options: &Options, progress: &ProgressBar) -> Result<Outcome> {
    let pager = Pager::from_options(options)?;
    let mut region = pager.region(spec.size)?;
    let mut parts = spec.fill(region.as_mut_slice_of(), progress);
    let mut jobs = spec.jobs();

    begin(progress, "running", jobs.iter().map(|job| job.ticks()).sum());
    let before = pager.stats();
    let (running, ended) = mpsc::channel::<()>();
    let (raced, stats, mut timeline) = std::thread::scope(|scope| {
        let so_far = || pager.stats().since(&before);
        let watcher = scope.spawn(move || {
            let mut timeline = Timeline::new();
            while ended.recv_timeout(timeline.step()) == Err(RecvTimeoutError::Timeout) {
                timeline.note(so_far);
            }
            timeline
        });
        let (raced, stats) = (race(&mut jobs, &mut parts, progress), so_far());
        drop(running);
        (raced, stats, watcher.join().expect("the watcher does not panic"))
    });
    let (references, elapsed) = raced?;
    timeline.close(stats.clone());
    pager.call(|engine| engine.ports.recorder = None)?;

    begin(progress, "checking", jobs.len() as u64);
    for (job, words) in jobs.iter().zip(&parts) {
        job.verify(words)?;
        progress.inc(1);
    }
    Ok(Outcome { references, elapsed, stats, timeline })
}

#[cfg(test)]
mod tests {
    use clap::ValueEnum;

    use super::*;

    #[test]
    fn every_pattern_notices_one_flipped_bit() {
        let (size, progress) = (MINIMUM_PART, ProgressBar::hidden());
        for &pattern in Pattern::value_variants() {
            let spec = Spec { pattern, size, ops: Some(500), threads: 1, writes: 0.5, seed: 1 };
            let mut words = vec![0; size / 8];
            let (mut parts, mut jobs) = (spec.fill(&mut words, &progress), spec.jobs());
            race(&mut jobs, &mut parts, &progress).unwrap();
            jobs[0].verify(&words).unwrap();
            for index in [0, 1001, 6000, words.len() - 1] {
                words[index] ^= 4;
                assert!(jobs[0].verify(&words).is_err(), "{pattern:?} missed word {index}");
                words[index] ^= 4;
            }
        }
    }
}
