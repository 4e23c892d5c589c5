//! Statistics over time, in bounded memory however long the run.

use std::time::{Duration, Instant};

use crate::stats::Stats;

const MOST_POINTS: usize = 400;
const FIRST_STEP: Duration = Duration::from_millis(20);

pub struct Timeline {
    start: Instant,
    step: Duration,
    points: Vec<(Duration, Stats)>,
}

impl Timeline {
    pub fn new() -> Self {
        Self { start: Instant::now(), step: FIRST_STEP, points: Vec::new() }
    }

    /// The time between snapshots.
    pub fn step(&self) -> Duration {
        self.step
    }

    /// Takes a snapshot, if one is due.
    pub fn note(&mut self, snapshot: impl FnOnce() -> Stats) {
        let now = self.start.elapsed();
        if self.points.last().is_none_or(|(last, _)| now - *last >= self.step) {
            self.points.push((now, snapshot()));
        }
        if self.points.len() > MOST_POINTS {
            self.points = self.points.drain(..).step_by(2).collect();
            self.step *= 2;
        }
    }

    pub fn close(&mut self, last: Stats) {
        self.points.push((self.start.elapsed(), last));
    }

    pub fn points(&self) -> &[(Duration, Stats)] {
        &self.points
    }
}
