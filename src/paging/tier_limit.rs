//! How large the compressed tier may be, and which codec fills it.
//!
//! Both follow from measured costs: how long faults wait for the store, and how long the codecs take.

use std::time::Duration;

use super::codec::Codec;
use crate::options::Compress;

/// The limit is counted in these parts of the frames. Even the least gathers pages for the log.
pub const STEPS: usize = 32;
const LEAST_STEPS: usize = 1;
const MOST_STEPS: usize = 20;
/// In microseconds: what a fault on the tier costs besides the codec, in its signal and in moving two pages.
const HIT_OVERHEAD: f64 = 20.0;
/// In microseconds: a page from the store, and a page in each codec, until one has been timed.
const FIRST_MISS: f64 = 20.0;
const FIRST_CODECS: [f64; 2] = [4.0, 10.0];
/// The part of the time in the store that Zstandard saves, as it leaves that much less to move.
const ZSTD_SAVES: f64 = 0.5;
/// The program must have been stalled for this long before anything is changed.
const EVIDENCE: Duration = Duration::from_millis(50);
/// The tier grows while the store has more than the first share of the stall, and may shrink under the second.
const STORE_SHARE: (f64, f64) = (0.4, 0.15);
/// The weight of a new timing.
const WEIGHT: f64 = 1.0 / 8.0;

/// Totals. In a forked child they start again from nothing.
#[derive(Clone, Copy, Default)]
pub struct Waits {
    pub for_store: Duration,
    pub in_all: Duration,
    pub pages_read: u64,
}

pub struct TierLimit {
    mode: Compress,
    steps: usize,
    codec: Codec,
    /// Until the last change was weighed.
    before: Waits,
    /// Since then: the pages compressed, and the hits among the newest step's worth of items and the oldest.
    compressed: usize,
    hits: [usize; 2],
    /// Microseconds: for a page from the store, when that last held the program up, and for compressing a page with each codec.
    miss_time: f64,
    codec_times: [f64; 2],
}

impl TierLimit {
    pub fn new(mode: Compress) -> Self {
        Self {
            mode,
            steps: if mode == Compress::On { MOST_STEPS } else { LEAST_STEPS },
            codec: Codec::Lz4,
            before: Waits::default(),
            compressed: 0,
            hits: [0; 2],
            miss_time: FIRST_MISS,
            codec_times: FIRST_CODECS,
        }
    }

    pub fn mode(&self) -> Compress {
        self.mode
    }

    /// Whether the tier is there to save reads, and not only to gather pages for the log.
    pub fn is_above_least(&self) -> bool {
        self.steps > LEAST_STEPS
    }

    pub fn codec(&self) -> Codec {
        self.codec
    }

    /// Of so many frames. `may_guess` is false without read-ahead, and `auto` is a guess.
    pub fn frames(&self, frames: usize, may_guess: bool, store_refuses: bool) -> usize {
        let steps = match self.mode {
            Compress::Off => 0,
            Compress::Auto if !may_guess => 0,
            _ if store_refuses => MOST_STEPS,
            _ => self.steps,
        };
        frames * steps / STEPS
    }

    pub fn count_hit(&mut self, among_newest: bool, among_oldest: bool) {
        self.hits[0] += usize::from(among_newest);
        self.hits[1] += usize::from(among_oldest);
    }

    pub fn time_codec(&mut self, codec: Codec, took: Duration, pages: usize) {
        let mean = &mut self.codec_times[codec as usize];
        // A thread that was descheduled meanwhile says little of the codec.
        *mean += WEIGHT * ((micros(took) / pages as f64).min(2.0 * *mean) - *mean);
        self.compressed += pages;
    }

    /// One tick's work. `used` is the tier's size, in steps.
    pub fn adjust(&mut self, waits: Waits, used: f64) {
        if waits.in_all.abs_diff(self.before.in_all) < EVIDENCE {
            return;
        }
        let before = std::mem::replace(&mut self.before, waits);
        let for_store = micros(waits.for_store.saturating_sub(before.for_store));
        let share = for_store / micros(waits.in_all.abs_diff(before.in_all));
        let ([newest, oldest], compressed) =
            (std::mem::take(&mut self.hits), std::mem::take(&mut self.compressed));
        if share > STORE_SHARE.1 && waits.pages_read > before.pages_read {
            self.miss_time = for_store / (waits.pages_read - before.pages_read) as f64;
        }
        // A step less would turn the oldest hits into reads, and the newest into no fault at all.
        let hit_time = HIT_OVERHEAD + self.codec_times[self.codec as usize];
        let is_too_large = newest as f64 * hit_time > oldest as f64 * self.miss_time;
        if self.mode == Compress::Auto && share > STORE_SHARE.0 && used + 1.0 > self.steps as f64 {
            self.steps = (self.steps + 1 + self.steps / 4).min(MOST_STEPS);
        } else if self.mode == Compress::Auto
            && share < STORE_SHARE.1
            && is_too_large
            && used < self.steps as f64 + 0.5
        {
            self.steps = (used.round() as usize).saturating_sub(1).max(LEAST_STEPS);
        }
        // A tier that is there to save reads takes the program's frames, so it should be small.
        let [lz4, zstd] = self.codec_times;
        let saving = for_store
            * if self.codec == Codec::Lz4 { ZSTD_SAVES } else { ZSTD_SAVES / (1.0 - ZSTD_SAVES) };
        let pays = saving > compressed as f64 * (zstd - lz4)
            || (self.is_above_least() && used > LEAST_STEPS as f64);
        self.codec = if pays && compressed > 0 { Codec::Zstd } else { Codec::Lz4 };
    }
}

fn micros(time: Duration) -> f64 {
    time.as_secs_f64() * 1e6
}

#[cfg(test)]
mod tests {
    use super::*;

    struct Bench {
        limit: TierLimit,
        waits: Waits,
    }

    impl Bench {
        fn new() -> Self {
            Self { limit: TierLimit::new(Compress::Auto), waits: Waits::default() }
        }

        /// A stall of 100 ms with a full tier, in which 2000 pages are read and as many compressed.
        fn tick(&mut self, for_store: u64, hits: [usize; 2]) -> (usize, Codec) {
            self.waits.in_all += Duration::from_millis(100);
            self.waits.for_store += Duration::from_millis(for_store);
            self.waits.pages_read += 2000;
            (self.limit.compressed, self.limit.hits) = (2000, hits);
            self.limit.adjust(self.waits, self.limit.steps as f64);
            assert_eq!(self.limit.frames(STEPS, false, false), 0);
            (self.limit.frames(STEPS, true, false), self.limit.codec())
        }
    }

    #[test]
    fn beside_a_fast_store_the_tier_stays_small_and_its_codec_fast() {
        let mut bench = Bench::new();
        assert_eq!([(); 3].map(|()| bench.tick(5, [0, 100])), [(LEAST_STEPS, Codec::Lz4); 3]);
    }

    #[test]
    fn a_slower_store_gets_the_denser_codec_and_a_slow_one_a_larger_tier_too() {
        let mut bench = Bench::new();
        assert_eq!(bench.tick(30, [0; 2]), (LEAST_STEPS, Codec::Zstd));
        assert_eq!([(); 4].map(|()| bench.tick(80, [0; 2]).0), [2, 3, 4, 6]);
    }

    #[test]
    fn a_tier_that_has_ended_the_reads_shrinks_only_if_its_newest_pages_are_hit_more_than_its_oldest()
     {
        let mut bench = Bench::new();
        (0..4).for_each(|_| _ = bench.tick(80, [0; 2]));
        assert_eq!(
            [[100, 100], [0, 0], [300, 10], [300, 10]].map(|hits| bench.tick(0, hits).0),
            [6, 6, 5, 4]
        );
    }

    #[test]
    fn a_codec_that_is_timed_as_slow_is_not_chosen() {
        let mut bench = Bench::new();
        (0..50).for_each(|_| bench.limit.time_codec(Codec::Zstd, Duration::from_micros(800), 16));
        assert_eq!(bench.tick(30, [0; 2]).1, Codec::Lz4);
    }
}
