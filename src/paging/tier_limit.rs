//! How large the compressed tier may be.
//!
//! Under `auto` the limit starts at nothing, and each tick moves it a step by comparing what the last
//! step's worth of items saved in reads with what it cost in faults.

use std::time::Duration;

use crate::options::Compress;

/// The limit is counted in these parts of the frames.
pub const STEPS: usize = 32;
const MOST_STEPS: usize = 20;
/// A hit in the tier costs about this share of a read.
const HIT_COST: f64 = 0.35;
/// Reads in a tick, or in a row of ticks spent waiting for a slow store, that make the tier worth trying.
const MANY_READS: u64 = 100;
/// A tick with this much waiting, and few reads, shows that the store is slow.
const SLOW_STORE: Duration = Duration::from_millis(10);

pub struct TierLimit {
    mode: Compress,
    steps: usize,
    /// Since a step was last weighed: hits among the newest step's worth of items, and among the oldest.
    hits: [usize; 2],
    /// Lone reads until the last step was weighed.
    reads: u64,
    /// The time that major faults took until the last tick.
    stalled: Duration,
}

impl TierLimit {
    pub fn new(mode: Compress) -> Self {
        Self { mode, steps: 0, hits: [0; 2], reads: 0, stalled: Duration::ZERO }
    }

    pub fn mode(&self) -> Compress {
        self.mode
    }

    /// Of so many frames. `may_guess` is false without read-ahead, and `auto` is a guess.
    pub fn frames(&self, frames: usize, may_guess: bool) -> usize {
        let steps = match self.mode {
            Compress::On => MOST_STEPS,
            Compress::Auto if may_guess => self.steps,
            Compress::Auto | Compress::Off => 0,
        };
        frames * steps / STEPS
    }

    pub fn count_hit(&mut self, among_newest: bool, among_oldest: bool) {
        self.hits[0] += usize::from(among_newest);
        self.hits[1] += usize::from(among_oldest);
    }

    /// One tick's work. `lone_reads` and `stalled` are totals, and `full` says if the tier is at its limit.
    pub fn adjust(&mut self, lone_reads: u64, stalled: Duration, full: bool) {
        let waited = stalled.saturating_sub(std::mem::replace(&mut self.stalled, stalled));
        let many = lone_reads.saturating_sub(self.reads) >= MANY_READS;
        if !many && waited > SLOW_STORE {
            return;
        }
        self.reads = lone_reads;
        let [newest, oldest] = std::mem::take(&mut self.hits).map(|hits| hits as f64);
        // A step less would turn the oldest hits into reads, and the newest into no fault at all.
        let gain = oldest * (1.0 - HIT_COST) - newest * HIT_COST;
        if many && (self.steps == 0 || (full && gain > 0.0)) {
            self.steps = (self.steps + 1 + self.steps / 2).min(MOST_STEPS);
        } else if gain < 0.0 || (many && full && oldest == 0.0) {
            self.steps = self.steps.saturating_sub(1);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_limit_grows_while_its_oldest_pages_are_hit_and_shrinks_when_only_its_newest_are() {
        let mut limit = TierLimit::new(Compress::Auto);
        let mut tick = |reads: u64, newest: bool| {
            limit.count_hit(newest, !newest);
            limit.adjust(reads, Duration::ZERO, true);
            limit.frames(STEPS, true)
        };
        assert_eq!([10, 200, 400, 600].map(|reads| tick(reads, false)), [0, 1, 2, 4]);
        assert_eq!([800, 1000].map(|reads| tick(reads, true)), [3, 2]);
        assert_eq!(limit.frames(STEPS, false), 0);
    }

    #[test]
    fn the_reads_of_a_slow_store_add_up_over_several_ticks() {
        let mut limit = TierLimit::new(Compress::Auto);
        (1..=4).for_each(|tick| limit.adjust(30 * tick, Duration::from_millis(90 * tick), false));
        assert_eq!(limit.frames(STEPS, true), 1);
    }
}
