//! The model of effective access time. Its times come from runs of their own, on other memory and
//! with another seed; the timed run gives it only counts.

use std::time::{Duration, Instant};

use anyhow::Result;
use indicatif::ProgressBar;

use super::job::{BLOCK, MINIMUM_PART, Pattern};
use super::runner::{Outcome, Spec, begin, race};
use super::walk::Walk;
use crate::options::Options;
use crate::pager::api::Pager;
use crate::stats::Stats;

/// The most accesses, and the most time, that one calibration takes.
const SAMPLES: u64 = 200_000;
const PATIENCE: Duration = Duration::from_secs(2);
/// The most accesses when all threads run: enough to outweigh the turmoil that follows the fill.
const CROWD_SAMPLES: u64 = 100_000;
/// The most ordinary memory that `t_mem` is measured on.
const RESIDENT: usize = 16 << 20;
/// The pages whose first touch is timed.
const FRESH_PAGES: usize = 16;

/// The kinds of slow access, in the order of [`counts`].
const MAJOR: usize = 0;
const MINOR: usize = 1;
const ZERO: usize = 2;
const TRAP: usize = 3;

fn counts(stats: &Stats) -> [f64; 4] {
    [stats.major_faults, stats.minor_faults, stats.zero_faults, stats.tracking_traps]
        .map(|count| count as f64)
}

/// The time of each kind of access, in nanoseconds, as one thread sees it.
pub struct Costs {
    memory: f64,
    slow: [f64; 4],
    threads: usize,
}

/// Timed accesses, by what the pager counted during each.
#[derive(Default)]
struct Samples {
    nanos: [f64; 4],
    events: [f64; 4],
}

impl Samples {
    fn time<T>(&mut self, pager: &Pager, access: impl FnOnce() -> T) -> T {
        let before = counts(&pager.stats());
        let start = Instant::now();
        let result = access();
        let nanos = start.elapsed().as_nanos() as f64;
        let after = counts(&pager.stats());
        // A fault that is followed by a trap is rare, and goes down as the fault.
        if let Some(kind) = (0..after.len()).find(|&kind| after[kind] > before[kind]) {
            self.nanos[kind] += nanos;
            self.events[kind] += after[kind] - before[kind];
        }
        result
    }

    /// A kind that never came up costs what the others without I/O do: a trip to the pager.
    fn means(&self) -> [f64; 4] {
        [MAJOR, MINOR, ZERO, TRAP].map(|kind| {
            let seen = [kind, MINOR, TRAP, ZERO].into_iter().find(|&kind| self.events[kind] > 0.0);
            seen.map_or(0.0, |kind| self.nanos[kind] / self.events[kind])
        })
    }
}

/// The time of a reference when the same pattern runs on ordinary memory.
fn memory_time(spec: &Spec, cap: usize) -> Result<f64> {
    let size = spec.size.min(cap).min(RESIDENT) / BLOCK * BLOCK;
    let spec = Spec { size, threads: 1, ops: Some(SAMPLES), ..*spec };
    let spec = if spec.pattern == Pattern::Matmul { Spec { ops: None, ..spec } } else { spec };
    let (mut memory, hidden) = (memmap2::MmapMut::map_anon(size)?, ProgressBar::hidden());
    let mut parts = spec.fill(bytemuck::cast_slice_mut(&mut memory), &hidden);
    let (references, elapsed) = race(&mut spec.jobs(), &mut parts, &hidden)?;
    Ok(elapsed.as_nanos() as f64 / references as f64)
}

/// A walk that loads the pager as `spec` does, and whose accesses can be timed one by one.
fn stand_in(spec: &Spec, cap: usize) -> Spec {
    let (pattern, writes, ops) = match spec.pattern {
        Pattern::Sort => (Pattern::Seq, 1.0, None),
        Pattern::Matmul => (Pattern::Seq, 0.0, None),
        Pattern::Hash => (Pattern::Random, spec.writes, spec.ops),
        pattern => (pattern, spec.writes, spec.ops),
    };
    let size = spec.size.min(cap.saturating_mul(16).max(spec.threads * MINIMUM_PART));
    Spec { pattern, writes, ops, size, seed: !spec.seed, ..*spec }
}

impl Costs {
    /// Measures each time under the load that `spec` makes, with a pager of its own.
    pub fn calibrate(spec: &Spec, options: &Options, progress: &ProgressBar) -> Result<Self> {
        let cap = options.cap_bytes()?;
        let memory = memory_time(spec, cap)?;
        let (load, pager) = (stand_in(spec, cap), Pager::from_options(options)?);
        let mut samples = Samples::default();

        let spacing = 2 * options.page_bytes()?.max(2 << 20);
        for page in pager.region(FRESH_PAGES * spacing)?.chunks_mut(spacing) {
            samples.time(&pager, || std::hint::black_box(page)[0] = 1);
        }

        let alone = Spec { threads: 1, ..load };
        let mut region = pager.region(load.size)?;
        let filled = alone.fill(region.as_mut_slice_of(), progress);
        let mut sampled = 0;
        for (part, words) in alone.parts().zip(filled) {
            let mut walk = Walk::new(alone.pattern, part);
            let (ops, start) = (walk.ops().min(SAMPLES), Instant::now());
            begin(progress, "calibrating", ops);
            while sampled < ops && start.elapsed() < PATIENCE {
                samples.time(&pager, || walk.step(sampled, words))?;
                sampled += 1;
                progress.inc(1);
            }
        }
        drop((region, pager));

        let costs = Self { memory, slow: samples.means(), threads: spec.threads };
        if spec.threads == 1 { Ok(costs) } else { costs.crowded(&load, options, progress) }
    }

    /// The counters cannot say which of several threads faulted. So the times of one thread are
    /// stretched by how much longer its faults take, on average, with the others running.
    fn crowded(mut self, load: &Spec, options: &Options, progress: &ProgressBar) -> Result<Self> {
        let ops = load.parts().map(|part| Walk::new(load.pattern, part).ops()).sum::<u64>();
        let crowd = Spec { ops: Some(ops.min(CROWD_SAMPLES)), ..*load };
        let Outcome { elapsed, stats, .. } = super::runner::run(&crowd, options, progress)?;
        let unhindered: f64 = self.spent(&stats).iter().sum();
        if unhindered > 0.0 {
            let stretch = elapsed.as_nanos() as f64 * self.threads as f64 / unhindered;
            self.slow = self.slow.map(|nanos| nanos * stretch);
        }
        Ok(self)
    }

    fn spent(&self, stats: &Stats) -> [f64; 4] {
        let counts = counts(stats);
        std::array::from_fn(|kind| counts[kind] * self.slow[kind])
    }

    /// The time of a reference that does not fault.
    pub fn t_mem(&self) -> f64 {
        self.memory
    }

    /// The time of a fault, for the mix of kinds in `stats`.
    pub fn t_fault(&self, stats: &Stats) -> f64 {
        self.spent(stats)[..TRAP].iter().sum::<f64>() / stats.faults.max(1) as f64
    }

    /// The time of a trap.
    pub fn t_trap(&self) -> f64 {
        self.slow[TRAP]
    }

    /// (1 − p)·t_mem + p·t_fault + (traps / references)·t_trap, over the threads that wait at once.
    pub fn eat(&self, outcome: &Outcome) -> f64 {
        let p = outcome.fault_rate();
        let traps = counts(&outcome.stats)[TRAP] / outcome.references as f64;
        let each = (1.0 - p).max(0.0) * self.memory
            + p * self.t_fault(&outcome.stats)
            + traps * self.t_trap();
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
