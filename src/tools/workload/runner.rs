//! Runs a pattern on threads, times it, and checks the memory.

use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::{Duration, Instant};

use anyhow::Result;
use indicatif::ProgressBar;

use super::job::{BLOCK, BLOCK_WORDS, Job, Noise, Part, Pattern, TICK};
use super::{hash, matmul, sort, walk};
use crate::options::Options;
use crate::pager::api::Pager;
use crate::stats::Stats;
use crate::timeline::Timeline;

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

    pub(super) fn jobs(&self) -> Vec<Box<dyn Job>> {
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
    pub(super) fn fill<'a>(
        &self,
        words: &'a mut [u64],
        progress: &ProgressBar,
    ) -> Vec<&'a mut [u64]> {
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
pub(super) fn run_threads(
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
    time(spec, options, progress, true)
}

/// The same without the last check, for a run that only the model needs.
pub(super) fn calibrate(spec: &Spec, options: &Options, progress: &ProgressBar) -> Result<Outcome> {
    time(spec, options, progress, false)
}

fn time(
    spec: &Spec,
    options: &Options,
    progress: &ProgressBar,
    is_reported: bool,
) -> Result<Outcome> {
    let pager = Pager::from_options(options)?;
    let mut region = pager.region(spec.size)?;
    let mut parts = spec.fill(region.as_mut_slice_of(), progress);
    let mut jobs = spec.jobs();

    let stage = if is_reported { "running" } else { "calibrating" };
    begin(progress, stage, jobs.iter().map(|job| job.ticks()).sum());
    let before = pager.stats();
    let (running, ended) = mpsc::channel::<()>();
    let (timed, stats, mut timeline) = std::thread::scope(|scope| {
        let so_far = || pager.stats().since(&before);
        let watcher = scope.spawn(move || {
            let mut timeline = Timeline::new();
            while ended.recv_timeout(timeline.step()) == Err(RecvTimeoutError::Timeout) {
                timeline.note(so_far);
            }
            timeline
        });
        let (timed, stats) = (run_threads(&mut jobs, &mut parts, progress), so_far());
        drop(running);
        (timed, stats, watcher.join().expect("the watcher does not panic"))
    });
    let (references, elapsed) = timed?;
    timeline.close(stats.clone());
    pager.call(|engine| engine.stop_recording())?;

    begin(progress, "checking", jobs.len() as u64);
    for (job, words) in jobs.iter().zip(&parts).filter(|_| is_reported) {
        job.verify(words)?;
        progress.inc(1);
    }
    Ok(Outcome { references, elapsed, stats, timeline })
}

#[cfg(test)]
mod tests {
    use clap::ValueEnum;

    use super::*;
    use crate::tools::workload::job::MINIMUM_PART;

    #[test]
    fn every_pattern_notices_one_flipped_bit() {
        let (size, progress) = (MINIMUM_PART, ProgressBar::hidden());
        for &pattern in Pattern::value_variants() {
            let spec = Spec { pattern, size, ops: Some(500), threads: 1, writes: 0.5, seed: 1 };
            let mut words = vec![0; size / 8];
            let (mut parts, mut jobs) = (spec.fill(&mut words, &progress), spec.jobs());
            run_threads(&mut jobs, &mut parts, &progress).unwrap();
            jobs[0].verify(&words).unwrap();
            for index in [0, 1001, 6000, words.len() - 1] {
                words[index] ^= 4;
                assert!(jobs[0].verify(&words).is_err(), "{pattern:?} missed word {index}");
                words[index] ^= 4;
            }
        }
    }
}
