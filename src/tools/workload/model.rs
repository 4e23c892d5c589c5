//! The model of effective access time. Its times come from runs of their own, on other memory and
//! with another seed; the timed run gives it only counts.
//!
//! With read-ahead, how many faults there are depends on how often the program catches up with the reads,
//! and the fewer there are the longer each takes. So what is modelled is the time for each page read.

use std::time::{Duration, Instant};

use anyhow::Result;
use indicatif::ProgressBar;

use super::job::{BLOCK, MINIMUM_PART, Pattern};
use super::runner::{self, Outcome, Spec, run_threads};
use crate::options::{Options, minimum_cap};
use crate::stats::Stats;

/// A calibration has at most this much memory, and makes at most this many operations.
const LARGEST: usize = 512 << 20;
const MOST_OPS: u64 = 1 << 18;
/// On each side of the timed run it is repeated, up to this many times, until it has taken this long.
const ROUNDS: usize = 3;
const CALIBRATION_TIME: Duration = Duration::from_secs(1);
/// The most ordinary memory that `t_mem` is measured on.
const RESIDENT: usize = 16 << 20;

/// Times in nanoseconds, as one thread sees them.
pub struct Costs {
    memory: f64,
    /// A page that is read from the store, by a fault or ahead of one.
    read: f64,
    /// A fault that needs no read.
    minor: f64,
    trap: f64,
    threads: usize,
}

/// How often each of the last three costs arose.
fn counts(stats: &Stats) -> [f64; 3] {
    [stats.pages_read, stats.minor_faults + stats.zero_faults, stats.tracking_traps]
        .map(|count| count as f64)
}

/// The time of a reference when the same pattern runs on ordinary memory.
fn memory_time(spec: &Spec, cap: usize) -> Result<f64> {
    let size = spec.size.min(cap).min(RESIDENT) / BLOCK * BLOCK;
    let ops = (spec.pattern != Pattern::Matmul).then_some(MOST_OPS);
    let spec = Spec { size, threads: 1, ops, seed: !spec.seed, ..*spec };
    let (mut memory, hidden) = (memmap2::MmapMut::map_anon(size)?, ProgressBar::hidden());
    let mut parts = spec.fill(bytemuck::cast_slice_mut(&mut memory), &hidden);
    let (references, elapsed) = run_threads(&mut spec.jobs(), &mut parts, &hidden)?;
    Ok(elapsed.as_nanos() as f64 / references as f64)
}

/// The same work, with its size, cap and operations made smaller in proportion if it is large.
fn scaled_down(spec: &Spec, options: &Options) -> Result<(Spec, Options)> {
    let size = spec.size.min(LARGEST.max(spec.threads * MINIMUM_PART));
    let scale = size as f64 / spec.size as f64;
    let ops =
        spec.ops.map(|ops| ((ops as f64 * scale) as u64).clamp(ops.min(MOST_OPS / 16), MOST_OPS));
    let cap =
        ((options.cap_bytes()? as f64 * scale) as usize).max(minimum_cap(options.page_bytes()?));
    let options = Options { cap: Some(cap), record: None, ..options.clone() };
    Ok((Spec { size, ops, seed: !spec.seed, ..*spec }, options))
}

/// Makes the timed run, and measures the model's times under the same load, with pagers of their own.
///
/// A disk's speed drifts by tens of percent within seconds, so they are measured both before and after.
pub fn run_calibrated(
    spec: &Spec,
    options: &Options,
    progress: &ProgressBar,
) -> Result<(Outcome, Costs)> {
    let memory = memory_time(spec, options.cap_bytes()?)?;
    let (load, load_options) = scaled_down(spec, options)?;
    let calibrate = || -> Result<Costs> {
        let (mut rounds, start) = (Vec::new(), Instant::now());
        while rounds.is_empty() || (rounds.len() < ROUNDS && start.elapsed() < CALIBRATION_TIME) {
            rounds.push(runner::calibrate(&load, &load_options, progress)?);
        }
        rounds.sort_by_key(|round| round.elapsed);
        let [low, high] = [rounds.len() - 1, rounds.len()]
            .map(|count| Costs::from_run(&rounds[count / 2], memory, spec.threads));
        Ok(low.mean(&high))
    };
    let (before, outcome) = (calibrate()?, runner::run(spec, options, progress)?);
    Ok((outcome, before.mean(&calibrate()?)))
}

impl Costs {
    fn mean(self, other: &Self) -> Self {
        Self {
            read: self.read.midpoint(other.read),
            minor: self.minor.midpoint(other.minor),
            trap: self.trap.midpoint(other.trap),
            ..self
        }
    }

    /// Traps and minor faults cost what the program stalled on them. The rest of the time that paging added
    /// goes to the pages read: with it go write-backs, interrupts, and caches that have gone cold.
    fn from_run(
        Outcome { references, elapsed, stats, .. }: &Outcome,
        memory: f64,
        threads: usize,
    ) -> Self {
        let added =
            (elapsed.as_nanos() as f64 * threads as f64 - *references as f64 * memory).max(0.0);
        let minor = stats.stall_ns.saturating_sub(stats.major_stall_ns + stats.trap_stall_ns);
        let ([reads, minors, traps], stalls) = (counts(stats), [minor, stats.trap_stall_ns]);
        let without_io = stalls.iter().sum::<u64>() as f64;
        // With no reads to take the rest, or with no rest, those two share all that there is.
        let stretch =
            if reads == 0.0 || without_io > added { added / without_io.max(1.0) } else { 1.0 };
        let mean = |nanos: u64, count: f64| (count > 0.0).then(|| nanos as f64 * stretch / count);
        let [minor, trap] = [mean(stalls[0], minors), mean(stalls[1], traps)];
        // A kind that never came up costs what the other does, or else a trip to the pager.
        let trip = stats.delivery_stall_ns as f64 / stats.faults.max(1) as f64;
        let (minor, trap) = (minor.or(trap).unwrap_or(trip), trap.or(minor).unwrap_or(trip));
        let read = (added - minors * minor - traps * trap).max(0.0) / reads.max(1.0);
        Self { memory, read, minor, trap, threads }
    }

    /// The time of a reference that does not fault.
    pub fn t_mem(&self) -> f64 {
        self.memory
    }

    /// The time of a page that is read.
    pub fn t_read(&self) -> f64 {
        self.read
    }

    /// The time of a fault, for the mix of kinds and the pages read in `stats`.
    pub fn t_fault(&self, stats: &Stats) -> f64 {
        let [reads, minors, _] = counts(stats);
        (reads * self.read + minors * self.minor) / stats.faults.max(1) as f64
    }

    /// The time of a trap.
    pub fn t_trap(&self) -> f64 {
        self.trap
    }

    /// (1 − p)·t_mem + p·t_fault + (traps / references)·t_trap, over the threads that wait at once.
    pub fn eat(&self, references: u64, stats: &Stats) -> f64 {
        let [p, traps] =
            [stats.faults, stats.tracking_traps].map(|count| count as f64 / references as f64);
        let each =
            (1.0 - p).max(0.0) * self.memory + p * self.t_fault(stats) + traps * self.t_trap();
        each / self.threads as f64
    }
}

impl Outcome {
    /// Faults a reference.
    pub fn fault_rate(&self) -> f64 {
        self.stats.faults as f64 / self.references as f64
    }

    /// Elapsed nanoseconds a reference.
    pub fn eat(&self) -> f64 {
        self.elapsed.as_nanos() as f64 / self.references as f64
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::timeline::Timeline;

    fn scan(pages: u64, faults: u64) -> Stats {
        let mut stats = Stats::default();
        (stats.pages_read, stats.faults, stats.major_faults) = (pages, faults, faults);
        stats
    }

    #[test]
    fn a_scan_costs_by_its_pages_however_many_faults_they_came_in_and_whatever_it_was_timed_at() {
        let mut stats = scan(1000, 10);
        (stats.tracking_traps, stats.trap_stall_ns, stats.stall_ns) = (5, 40_000, 2_000_000);
        let elapsed = Duration::from_nanos(1_000_000 * 10 + 40_000 + 1000 * 3000);
        let run = Outcome { references: 1_000_000, elapsed, stats, timeline: Timeline::new() };
        let costs = Costs::from_run(&run, 10.0, 1);
        assert_eq!([costs.t_read(), costs.t_trap()], [3000.0, 8000.0]);
        for (faults, stall_ns) in [(2, 0), (80, u64::MAX)] {
            let mut stats = scan(4000, faults);
            stats.stall_ns = stall_ns;
            assert!((costs.eat(1_000_000, &stats) - 22.0).abs() < 0.01);
        }
    }
}
