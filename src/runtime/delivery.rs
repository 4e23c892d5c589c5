//! Measures what a fault costs before the pager hears of it, and after the pager is done.
//!
//! No clock can be read at either end. So now and then a fault is sent back unserved. The thread makes the
//! same access at once, and the time until that arrives is one return and one delivery.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

/// The first so many faults are sent back, and then one in so many.
const FIRST: u64 = 2;
const SPACING: u64 = 128;
/// The mean is of about this many recent samples.
const RECENT: u64 = 32;
/// After longer than this, another thread has most likely served the page, and this is a new fault.
const LONGEST_NANOS: u64 = 200_000;

/// Threads that race here can lose or blur a sample, and nothing else.
#[derive(Default)]
pub struct Delivery {
    faults: AtomicU64,
    /// The fault that was last sent back, or 0, and when.
    probe: AtomicU64,
    sent_at: AtomicU64,
    samples: AtomicU64,
    mean: AtomicU64,
}

impl Delivery {
    /// The nanoseconds that a fault has cost outside the pager, or `None` if it is to be sent back. `fault`
    /// is any number but 0 that names its thread and page.
    pub fn on_arrival(&self, fault: u64, now: u64, may_send_back: bool) -> Option<u64> {
        if self.probe.load(Relaxed) == fault {
            self.probe.store(0, Relaxed);
            let (sample, mean) =
                (now.wrapping_sub(self.sent_at.load(Relaxed)), self.mean.load(Relaxed));
            if sample > LONGEST_NANOS {
                return Some(mean);
            }
            let weight = (self.samples.fetch_add(1, Relaxed) + 1).min(RECENT);
            let mean = (mean * (weight - 1) + sample) / weight;
            self.mean.store(mean, Relaxed);
            return Some(mean + sample);
        }
        let nth = self.faults.fetch_add(1, Relaxed);
        if may_send_back && (nth < FIRST || nth.is_multiple_of(SPACING)) {
            self.sent_at.store(now, Relaxed);
            self.probe.store(fault, Relaxed);
            return None;
        }
        Some(self.mean.load(Relaxed))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn few_faults_are_sent_back_and_every_trip_is_charged() {
        let (delivery, mut now, mut trips, mut charged) = (Delivery::default(), 0, 0, 0);
        for fault in 1..=1000 {
            charged += loop {
                (now, trips) = (now + 5000, trips + 1);
                if let Some(nanos) = delivery.on_arrival(fault, now, true) {
                    break nanos;
                }
            };
        }
        assert_eq!((trips, charged), (1009, 1009 * 5000));
    }

    #[test]
    fn a_fault_that_comes_back_much_later_is_no_sample() {
        let delivery = Delivery::default();
        assert_eq!(delivery.on_arrival(1, 0, true), None);
        assert_eq!(delivery.on_arrival(1, 1_000_000_000, true), Some(0));
        assert_eq!(delivery.on_arrival(2, 1_000_000_000, false), Some(0));
    }
}
