//! How much of a cgroup's limit is left for the cap.
//!
//! Unpaged memory, page tables and other processes count against the limit too, and the kernel kills a
//! process when it is reached. So the cap shrinks as they grow, and also while the page cache is thrashing.

use std::time::{Duration, Instant};

use crate::paging::budget::with_records;
use crate::stats::Stats;
use crate::sys::cgroup::{Cgroup, Usage};

/// How often to look while a limit is near.
pub const PERIOD: Duration = Duration::from_millis(20);
/// How often the page cache's share is weighed, and the peak of what lies outside the cap forgotten.
const EPOCH: Duration = Duration::from_millis(100);
/// This and a 64th of the limit are kept free, for memory that grows between two polls.
const MARGIN: u64 = 1 << 20;
/// This and a 64th of the limit are what a pager allocates for itself when it starts to evict.
const START: u64 = 3 << 20;
/// The page cache grows by this part of the limit in an epoch, and shrinks more slowly.
const CACHE_STEP: u64 = 8;
const CACHE_DECAY: u64 = 128;
/// Fewer bytes of page-cache refaults than this in an epoch are noise.
const FEW_REFAULTS: u64 = 512 << 10;

/// What the kernel's records of the mappings of a few processes can take, without userfaultfd.
const MAPPINGS: u64 = 32 << 20;

/// What has been learnt of one cgroup.
#[derive(Default)]
struct Estimate {
    /// The most that lay outside the cap in the last epoch, and in this one.
    outside: [u64; 2],
    cache: u64,
    /// The cgroup's refaults and the run's major faults, in bytes, when this epoch began.
    before: Option<(u64, u64)>,
}

impl Estimate {
    fn room(&mut self, usage: Usage, run: &Stats, new_epoch: bool) -> u64 {
        let Usage { limit, unreclaimable, refaulted } = usage;
        let now = (refaulted, run.major_faults * run.page_bytes);
        if new_epoch && let Some(before) = self.before.replace(now) {
            let (theirs, ours) = (now.0.saturating_sub(before.0), now.1.saturating_sub(before.1));
            self.cache = if theirs > ours.max(FEW_REFAULTS) {
                self.cache + limit / CACHE_STEP
            } else {
                self.cache.saturating_sub(limit / CACHE_DECAY)
            };
            self.outside = [self.outside[1], 0];
        }
        let outside =
            unreclaimable.saturating_sub(with_records(run.resident_bytes, run.page_bytes));
        self.outside[1] = self.outside[1].max(outside);
        let start = if run.evictions == 0 { START + limit / 64 } else { 0 };
        let taken = self.outside[0].max(self.outside[1]) + start + MARGIN + limit / 64;
        let room = limit.saturating_sub(taken);
        // The kernel's read-ahead swells its count of misses, so by that alone it could take everything.
        self.cache = self.cache.min(room / 8 * 5);
        room - self.cache
    }
}

pub struct Headroom {
    groups: Vec<(Cgroup, Estimate)>,
    has_userfaultfd: bool,
    epoch: Instant,
    /// The last answer, and when it was found.
    last: Option<(Option<usize>, Instant)>,
}

impl Headroom {
    pub fn new(has_userfaultfd: bool) -> Self {
        let groups = Cgroup::limited().into_iter().map(|group| (group, Estimate::default()));
        Self { groups: groups.collect(), has_userfaultfd, epoch: Instant::now(), last: None }
    }

    /// The largest cap that every limit allows, if there is any limit.
    pub fn measure(&mut self, run: impl Fn() -> Stats) -> Option<usize> {
        if let Some((room, _)) = self.last.filter(|(_, when)| when.elapsed() < PERIOD / 2) {
            return room;
        }
        let new_epoch = self.epoch.elapsed() >= EPOCH;
        if new_epoch {
            self.epoch = Instant::now();
        }
        let mappings = if self.has_userfaultfd { 0 } else { MAPPINGS };
        let rooms = self.groups.iter_mut().filter_map(|(group, estimate)| {
            // What the run gains or gives up during the reading must not seem to lie outside it.
            let (before, usage, mut run) = (run().resident_bytes, group.usage(mappings)?, run());
            run.resident_bytes = before.max(run.resident_bytes);
            Some(estimate.room(usage, &run, new_epoch) as usize)
        });
        let room = rooms.min();
        self.last = Some((room, Instant::now()));
        room
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const MIB: u64 = 1 << 20;

    fn run(major_faults: u64) -> Stats {
        let mut run = Stats::default();
        (run.page_bytes, run.resident_bytes, run.evictions, run.major_faults) =
            (4096, 64 * MIB, 1, major_faults);
        run
    }

    fn usage(outside: u64, refaulted: u64) -> Usage {
        Usage {
            limit: 128 * MIB,
            unreclaimable: with_records(64 * MIB, 4096) + outside * MIB,
            refaulted,
        }
    }

    #[test]
    fn room_shrinks_at_once_and_comes_back_after_two_epochs() {
        let mut estimate = Estimate::default();
        let looks = [(5, true), (20, false), (5, false), (5, true), (5, true)];
        let rooms =
            looks.map(|(outside, new)| estimate.room(usage(outside, 0), &run(0), new) / MIB);
        assert_eq!(rooms, [120, 105, 105, 105, 120]);
    }

    #[test]
    fn the_page_cache_takes_up_to_five_eighths_of_the_room_while_it_misses_more_than_the_run() {
        for (faults_an_epoch, outside, room) in [(0, 5, 45), (0, 93, 12), (10_000, 5, 120)] {
            let mut estimate = Estimate::default();
            let look = |epoch: u64| {
                estimate.room(usage(outside, epoch * 8 * MIB), &run(epoch * faults_an_epoch), true)
            };
            assert_eq!((0..20).map(look).min(), Some(room * MIB));
        }
    }
}
