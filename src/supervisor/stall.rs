//! Finds out when a run has spent most of some time stalled.

use std::collections::VecDeque;
use std::time::Duration;

/// The samples that are kept of a window.
const SAMPLES: u32 = 40;
const MOST: f64 = 0.5;

/// One sample of the run's counters.
#[derive(Clone, Copy)]
pub struct Sample {
    /// The time since the run began, and how much of that was spent stalled.
    pub elapsed: Duration,
    pub stalled: Duration,
    pub working_set: usize,
}

pub struct StallWatch {
    window: Duration,
    samples: VecDeque<Sample>,
}

impl StallWatch {
    pub fn new(window: Duration) -> Self {
        Self { window, samples: VecDeque::new() }
    }

    /// If most of the last window was spent stalled, returns that share and the largest working set in
    /// that time. The latest would not do, as the process that stalled may have ended.
    pub fn note(&mut self, now: Sample) -> Option<(f64, usize)> {
        if self
            .samples
            .back()
            .is_none_or(|then| now.elapsed >= then.elapsed + self.window / SAMPLES)
        {
            self.samples.push_back(now);
        }
        let window = self.window;
        let is_old = |then: &&Sample| now.elapsed - then.elapsed >= window;
        while self.samples.get(1).filter(is_old).is_some() {
            self.samples.pop_front();
        }
        let then = self.samples.front().filter(is_old)?;
        let share =
            now.stalled.saturating_sub(then.stalled).div_duration_f64(now.elapsed - then.elapsed);
        let working_set =
            self.samples.iter().map(|then| then.working_set).fold(now.working_set, usize::max);
        // A program that only fills its memory can stall for long before there is an estimate.
        (share > MOST && working_set > 0).then_some((share.min(1.0), working_set))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn sample(second: u64, stalled: u64, working_set: usize) -> Sample {
        let [elapsed, stalled] = [second, stalled].map(Duration::from_secs);
        Sample { elapsed, stalled, working_set }
    }

    /// The first second at which it speaks, given which seconds are stalled.
    fn first_report(is_stalled: impl Fn(u64) -> bool) -> Option<u64> {
        let (mut watch, mut stalled) = (StallWatch::new(Duration::from_secs(10)), 0);
        (0..100).find(|second| {
            let report = watch.note(sample(*second, stalled, 1));
            stalled += u64::from(is_stalled(*second));
            report.is_some()
        })
    }

    #[test]
    fn it_takes_most_of_ten_seconds_though_not_in_a_row() {
        assert_eq!(first_report(|_| true), Some(10));
        assert_eq!(first_report(|second| second % 3 != 0), Some(10));
        assert_eq!(first_report(|second| second >= 50), Some(56));
        assert_eq!(first_report(|second| second % 20 < 5), None);
    }

    #[test]
    fn the_working_set_is_that_of_the_process_that_stalled_though_it_has_ended() {
        let mut watch = StallWatch::new(Duration::from_secs(10));
        let mut look =
            |second| watch.note(sample(second, second, if second < 9 { 700 } else { 0 }));
        assert_eq!((0..=10).find_map(&mut look), Some((1.0, 700)));
        assert_eq!((11..30).map(look).last(), Some(None));
    }
}
