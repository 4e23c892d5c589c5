//! Faults as a function of the number of frames.

use std::panic::resume_unwind;
use std::thread;

use rustc_hash::FxHashMap;

use crate::error::Result;
use crate::policy::catalogue::OPT;
use crate::tools::sim::{Simulator, Tuning};
use crate::tools::trace::Reference;

/// Counts of marked positions, by prefix.
struct Fenwick(Vec<u32>);

impl Fenwick {
    fn add(&mut self, position: usize, amount: i32) {
        let mut index = position + 1;
        while let Some(cell) = self.0.get_mut(index) {
            *cell = cell.wrapping_add_signed(amount);
            index += index & index.wrapping_neg();
        }
    }

    /// The marks before `end`.
    fn before(&self, mut end: usize) -> usize {
        let mut sum = 0;
        while end > 0 {
            sum += self.0[end] as usize;
            end &= end - 1;
        }
        sum
    }
}

/// LRU's faults with 1, 2, ... frames, up to one for each distinct page, in one pass.
///
/// A reference hits in `n` frames exactly when at most `n` distinct pages, itself included, were
/// used since its page last was. Marking each page's latest use makes that a range count.
pub fn lru(trace: &[Reference]) -> Vec<u64> {
    let mut marks = Fenwick(vec![0; trace.len() + 1]);
    let (mut latest, mut hits_at_depth) = (FxHashMap::default(), Vec::<u64>::new());
    for (now, reference) in trace.iter().enumerate() {
        match latest.insert(reference.page, now) {
            None => hits_at_depth.push(0),
            Some(then) => {
                hits_at_depth[latest.len() - marks.before(then) - 1] += 1;
                marks.add(then, -1);
            }
        }
        marks.add(now, 1);
    }
    let mut faults = trace.len() as u64;
    let fewer = |hits: u64| {
        faults -= hits;
        faults
    };
    hits_at_depth.into_iter().map(fewer).collect()
}

/// About `count` sizes from 1 to `most`, evenly spaced on a log scale.
pub fn sample_sizes(most: usize, count: usize) -> Vec<usize> {
    if most <= count {
        return (1..=most).collect();
    }
    let size = |step: usize| (most as f64).powf(step as f64 / (count - 1) as f64).round() as usize;
    let mut sizes: Vec<usize> = (0..count).map(size).collect();
    sizes.dedup();
    sizes
}

/// The frame counts that fault more than one frame fewer does, given faults from 1 frame up.
pub fn anomalies(faults: &[u64]) -> impl Iterator<Item = usize> + '_ {
    (1..faults.len()).filter(|index| faults[*index] > faults[index - 1]).map(|index| index + 1)
}

/// One policy on one trace, at any size.
pub struct Curve<'a> {
    policy: &'a str,
    trace: &'a [Reference],
    tuning: Tuning,
}

impl<'a> Curve<'a> {
    pub fn new(policy: &'a str, trace: &'a [Reference]) -> Self {
        let mut tuning = Tuning::default();
        if policy == OPT {
            tuning.set_future(trace);
        }
        Self { policy, trace, tuning }
    }

    fn faults(&self, frames: usize) -> Result<u64> {
        let mut simulator = Simulator::new(self.tuning.policy(self.policy)?, frames)?;
        simulator.run(self.trace);
        Ok(simulator.counts.faults)
    }

    /// The faults at each size. The sizes are shared among the processor's cores.
    pub fn at(&self, sizes: &[usize], done: impl Fn() + Sync) -> Result<Vec<u64>> {
        let cores = thread::available_parallelism().map_or(1, usize::from);
        let one = |frames: &usize| self.faults(*frames).inspect(|_| done());
        thread::scope(|scope| {
            let shares = sizes.chunks(sizes.len().div_ceil(cores).max(1));
            let workers: Vec<_> = shares
                .map(|share| scope.spawn(move || share.iter().map(one).collect::<Vec<_>>()))
                .collect();
            let joined = workers.into_iter().map(|worker| worker.join());
            joined.flat_map(|share| share.unwrap_or_else(|panic| resume_unwind(panic))).collect()
        })
    }

    /// The fewest frames with at most `allowed` faults. `known` holds the faults from 1 frame up,
    /// and `sampled` those at rising sizes, of which the last must be enough.
    ///
    /// Past the end of `known` it bisects: exact if faults never rise with frames, and otherwise a
    /// size that meets the target where one frame fewer misses it.
    pub fn smallest(
        &self,
        known: &[u64],
        sampled: impl Iterator<Item = (usize, u64)>,
        allowed: u64,
    ) -> Result<usize> {
        if let Some(index) = known.iter().position(|faults| *faults <= allowed) {
            return Ok(index + 1);
        }
        let (mut low, mut high) = (known.len() + 1, 0);
        for (frames, faults) in sampled {
            high = frames;
            if faults <= allowed {
                break;
            }
            low = low.max(frames + 1);
        }
        while low < high {
            let middle = low.midpoint(high);
            if self.faults(middle)? <= allowed {
                high = middle;
            } else {
                low = middle + 1;
            }
        }
        Ok(high)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_one_pass_curve_equals_simulation_at_each_size() {
        for seed in 0..50 {
            let mut random = fastrand::Rng::with_seed(seed);
            let reference =
                |_| Reference { page: random.u64(..30).min(random.u64(..30)), write: false };
            let trace: Vec<Reference> = (0..400).map(reference).collect();
            let curve = lru(&trace);
            let sizes: Vec<usize> = (1..=curve.len()).collect();
            assert_eq!(curve, Curve::new("lru", &trace).at(&sizes, || ()).unwrap(), "seed {seed}");
        }
    }
}
