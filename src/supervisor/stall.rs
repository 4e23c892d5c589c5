//! Finds out when a run has spent most of ten seconds stalled.

use std::collections::VecDeque;
use std::time::Duration;

const WINDOW: Duration = Duration::from_secs(10);
const SPACING: Duration = Duration::from_millis(250);
const MOST: f64 = 0.5;

/// Times since the run began, each with the time stalled until then.
#[derive(Default)]
pub struct StallWatch(VecDeque<(Duration, Duration)>);

impl StallWatch {
    /// Returns the share of the last ten seconds that was spent stalled, if that is most of them.
    pub fn note(&mut self, now: Duration, stalled: Duration) -> Option<f64> {
        if self.0.back().is_none_or(|(then, _)| now >= *then + SPACING) {
            self.0.push_back((now, stalled));
        }
        while self.0.get(1).is_some_and(|(then, _)| now >= *then + WINDOW) {
            self.0.pop_front();
        }
        let (then, before) = self.0.front().filter(|(then, _)| now >= *then + WINDOW)?;
        let share = stalled.saturating_sub(*before).div_duration_f64(now - *then);
        (share > MOST).then_some(share.min(1.0))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The first second at which it speaks, given which seconds are stalled.
    fn first_report(is_stalled: impl Fn(u64) -> bool) -> Option<u64> {
        let (mut watch, mut stalled) = (StallWatch::default(), 0);
        (0..100).find(|second| {
            let report = watch.note(Duration::from_secs(*second), Duration::from_secs(stalled));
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
}
