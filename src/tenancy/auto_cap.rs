//! Finds the smallest cap that keeps the stall share under a target.
//!
//! The cap is the working set times a factor. The factor rises while the target is missed, and otherwise
//! falls until it is missed again. The lowest safe factor is remembered until the working set changes.

use std::ops::RangeInclusive;
use std::time::{Duration, Instant};

use super::claim::{Claim, room_for};

const FIRST: usize = 16 << 20;
/// How long the target must be met before each step down, and missed before each step up.
const MET_BEFORE_STEP_DOWN: Duration = Duration::from_millis(500);
const MISSED_BEFORE_STEP_UP: Duration = Duration::from_millis(1500);

pub struct AutoCap {
    bounds: RangeInclusive<usize>,
    target: f64,
    factor: f64,
    /// The least factor that is known to be safe, and the working set for which it is.
    bottom: (f64, usize),
    /// Whether the target is being missed, and since when it has been so, or not so.
    phase: (bool, Instant),
}

impl AutoCap {
    pub fn new(bounds: RangeInclusive<usize>, target: f64) -> Self {
        Self { bounds, target, factor: 1.0, bottom: (0.0, 0), phase: (false, Instant::now()) }
    }

    fn bounded(&self, cap: usize) -> usize {
        cap.max(*self.bounds.start()).min(*self.bounds.end())
    }

    pub fn first(&self) -> usize {
        self.bounded(FIRST)
    }

    pub fn next(&mut self, cap: usize, claims: &[&mut Claim], now: Instant) -> usize {
        let working_set: usize = claims.iter().map(|claim| claim.working_set).sum();
        let fit = room_for(working_set) + claims.len().saturating_sub(1) * self.bounds.start();
        let stall = claims.iter().map(|claim| claim.stall).fold(0.0, f64::max);
        let missed = stall > self.target;
        if missed != self.phase.0 {
            self.phase = (missed, now);
        }
        if working_set.abs_diff(self.bottom.1) > working_set / 4 {
            (self.factor, self.bottom) = (1.0, (0.25, working_set));
        }
        let due =
            now - self.phase.1 >= if missed { MISSED_BEFORE_STEP_UP } else { MET_BEFORE_STEP_DOWN };
        if due {
            self.phase.1 = now;
        }
        if missed && self.factor < 1.0 {
            self.factor = (self.factor * 1.1).min(1.0);
            self.bottom.0 = self.factor;
        } else if missed && due && cap < *self.bounds.end() {
            self.factor *= 1.15;
        } else if due && stall < self.target / 2.0 {
            self.factor = (self.factor * 0.98).min(1.0).max(self.bottom.0);
        }
        let wanted = self.bounded((fit as f64 * self.factor) as usize);
        match (missed, due) {
            (true, _) => wanted.max(cap),
            // An idle program tells nothing of what it needs.
            (false, true) if working_set > 0 => wanted.min(cap),
            _ => cap,
        }
    }
}
