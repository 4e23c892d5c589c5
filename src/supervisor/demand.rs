//! The memory limit that a whole run would need, so as hardly to page.

use crate::stats::Stats;

/// What records and the reserve add.
const FACTOR: f64 = 1.12;
/// Buffers and free frames add this part, up to so many bytes.
const BUFFERS_PART: u64 = 13;
const MOST_BUFFERS: u64 = 10 << 20;

/// The most that the run has needed at one time, inside the cap and outside. Sizes are bytes.
#[derive(Default)]
pub struct Demand {
    /// If forked children have copied none of what they inherited, and if they have copied all.
    least: u64,
    most: u64,
}

impl Demand {
    pub fn note(&mut self, touched: u64, inherited: u64, outside: u64) {
        let most = touched.saturating_add(outside);
        self.least = self.least.max(most.saturating_sub(inherited));
        self.most = self.most.max(most);
    }

    /// A limit in whole MiB, or why none is known. That reads on from "as".
    pub fn limit(&self, run: &Stats) -> Result<u64, &'static str> {
        if self.most - self.least > self.least / 32 {
            Err("forked processes share an unknown part of their memory")
        } else if run.zero_evictions.saturating_mul(run.page_bytes) > self.most / 8 {
            Err("pages of zeros are dropped without a record")
        } else {
            let buffers = (self.most / BUFFERS_PART).min(MOST_BUFFERS);
            Ok(((self.most as f64 * FACTOR) as u64 + buffers).next_multiple_of(1 << 20))
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const MIB: u64 = 1 << 20;

    #[test]
    fn the_limit_covers_the_peak_and_is_not_guessed() {
        let (mut demand, mut run) = (Demand::default(), Stats::default());
        run.page_bytes = 4096;
        demand.note(390 * MIB, MIB, 10 * MIB);
        demand.note(100 * MIB, 50 * MIB, 10 * MIB);
        assert!((440 * MIB..=480 * MIB).contains(&demand.limit(&run).unwrap()));
        run.zero_evictions = 100_000;
        assert!(demand.limit(&run).is_err());
        demand.note(780 * MIB, 390 * MIB, 10 * MIB);
        assert!(demand.limit(&Stats::default()).is_err());
    }
}
