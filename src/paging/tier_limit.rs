//! How large the compressed tier may be.
//!
//! Under `auto` the limit starts at nothing, and each tick moves it a step by comparing what the last
//! step's worth of items saved in reads with what it cost in faults. Both costs are measured: the tier
//! does not pay beside a fast disk, for reads that each bring many pages, or with no processor to spare.

use std::time::Duration;

use crate::options::Compress;

/// The limit is counted in these parts of the frames.
pub const STEPS: usize = 32;
const MOST_STEPS: usize = 20;
/// Reads that make the tier worth trying, in a tick or in a row of ticks spent waiting for a slow store.
const MANY_READS: u64 = 100;
/// A tick with this much waiting, and few reads, shows that the store is slow.
const SLOW_STORE: Duration = Duration::from_millis(10);
/// In microseconds: what a fault on the tier is taken to last until one has been timed, and what it
/// costs besides, in its signal and in compressing another page.
const FIRST_GUESS: f64 = 12.0;
const UNTIMED: f64 = 20.0;
/// The tier grows only while a page from the store costs this many hits.
const WORTH_GROWING: f64 = 2.0;
/// The share of an old timing that a tick keeps, with new ones and without.
const KEPT: [f64; 2] = [0.7, 0.98];

/// Totals. In a forked child most start again from nothing.
#[derive(Clone, Copy, Default)]
pub struct Faults {
    /// Those that began a read, and the time that all major faults took.
    pub reads: u64,
    pub major_stall: Duration,
    /// The pages that those reads brought along and that were likely wanted.
    pub neighbours: f64,
    pub minor: u64,
    pub minor_stall: Duration,
}

pub struct TierLimit {
    mode: Compress,
    steps: usize,
    /// Since a step was last weighed: hits among the newest step's worth of items, and among the oldest.
    hits: [usize; 2],
    /// Until a step was last weighed.
    before: Faults,
    /// The time that major faults took until the last tick.
    stalled: Duration,
    /// Microseconds for a fault on the tier.
    hit_time: f64,
}

impl TierLimit {
    pub fn new(mode: Compress) -> Self {
        let (hits, before, stalled) = Default::default();
        Self { mode, steps: 0, hits, before, stalled, hit_time: FIRST_GUESS }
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

    /// One tick's work. `full` says if the tier is at its limit.
    pub fn adjust(&mut self, faults: Faults, full: bool) {
        let stalled = std::mem::replace(&mut self.stalled, faults.major_stall);
        let waited = faults.major_stall.saturating_sub(stalled);
        let reads = faults.reads.saturating_sub(self.before.reads);
        let many = reads >= MANY_READS;
        if !many && waited > SLOW_STORE {
            return;
        }
        let before = std::mem::replace(&mut self.before, faults);
        let [newest, oldest] = std::mem::take(&mut self.hits).map(|hits| hits as f64);
        let micros = |now: Duration, then: Duration| now.saturating_sub(then).as_secs_f64() * 1e6;
        let minor = faults.minor.saturating_sub(before.minor) as f64;
        let (kept, timed) = if newest + oldest > 0.0 && minor > 0.0 {
            (KEPT[0], micros(faults.minor_stall, before.minor_stall) / minor)
        } else {
            (KEPT[1], FIRST_GUESS)
        };
        self.hit_time = kept * self.hit_time + (1.0 - kept) * timed;
        let hit = self.hit_time + UNTIMED;
        let pages = reads as f64 + faults.neighbours - before.neighbours;
        // With no reads to time, the tier may be what saves them.
        let miss = if reads > 0 {
            micros(faults.major_stall, before.major_stall) / pages
        } else {
            3.0 * hit
        };
        // A step less would turn the oldest hits into reads, and the newest into no fault at all.
        let gain = oldest * (miss - hit) - newest * hit;
        if many && miss > WORTH_GROWING * hit && (self.steps == 0 || (full && gain > 0.0)) {
            self.steps = (self.steps + 1 + self.steps / 2).min(MOST_STEPS);
        } else if many && miss < hit {
            self.steps /= 2;
        } else if gain < 0.0 || (many && full && oldest == 0.0) {
            self.steps = self.steps.saturating_sub(1);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The limit after each tick of 200 reads, that take `read` µs and bring `neighbours` each.
    fn limits<const N: usize>(
        read: u64,
        neighbours: f64,
        hit: u64,
        newest: [bool; N],
    ) -> [usize; N] {
        let (mut limit, mut faults) = (TierLimit::new(Compress::Auto), Faults::default());
        newest.map(|newest| {
            faults.reads += 200;
            faults.major_stall += Duration::from_micros(200 * read);
            faults.neighbours += 200.0 * neighbours;
            if limit.steps > 0 {
                limit.count_hit(newest, !newest);
                faults.minor += 1;
                faults.minor_stall += Duration::from_micros(hit);
            }
            limit.adjust(faults, true);
            assert_eq!(limit.frames(STEPS, false), 0);
            limit.frames(STEPS, true)
        })
    }

    #[test]
    fn the_limit_grows_while_its_oldest_pages_are_hit_and_shrinks_when_only_its_newest_are() {
        assert_eq!(limits(120, 0.0, 12, [false, false, false, true, true]), [1, 2, 4, 3, 2]);
    }

    #[test]
    fn there_is_no_tier_beside_reads_that_are_fast_or_that_bring_many_pages() {
        assert_eq!(limits(40, 0.0, 12, [false; 3]), [0; 3]);
        assert_eq!(limits(200, 7.0, 12, [false; 3]), [0; 3]);
    }

    #[test]
    fn a_tier_whose_hits_turn_out_slow_is_given_up() {
        assert_eq!(limits(120, 0.0, 400, [false; 4]), [1, 0, 0, 0]);
    }

    #[test]
    fn the_reads_of_a_slow_store_add_up_over_several_ticks() {
        let mut limit = TierLimit::new(Compress::Auto);
        for tick in 1..=4 {
            let major_stall = Duration::from_millis(90 * tick);
            limit.adjust(Faults { reads: 30 * tick, major_stall, ..Faults::default() }, false);
        }
        assert_eq!(limit.frames(STEPS, true), 1);
    }
}
