//! How much of a memory limit is left for the cap.
//!
//! Unpaged memory, page tables and other processes count against the limit too, and the kernel kills a
//! process when it is reached. So the cap shrinks as they grow, and also while the page cache is thrashing.
//! What they take between two measurements comes out of a reserve.

use std::time::{Duration, Instant};

use super::rss_scan;
use crate::paging::budget::with_records;
use crate::sys::cgroup::{self, Cgroup, Usage};
use crate::sys::info::page_size;

/// How often to look while a limit is near.
pub const PERIOD: Duration = Duration::from_millis(20);
/// How often the page cache's share is weighed, and the peak of what lies outside the cap forgotten.
const EPOCH: Duration = Duration::from_millis(100);
/// How often a cgroup that has no limit is looked at again.
const LIMITS_PERIOD: Duration = Duration::from_secs(1);
/// This is kept free beside the reserve.
const MARGIN: u64 = 1 << 20;
/// The page cache grows by this part of the limit in an epoch, and shrinks more slowly.
const CACHE_STEP: u64 = 8;
const CACHE_DECAY: u64 = 128;
/// It shrinks by this part while only the run misses. It may have grown for a file that was read just once more.
const IDLE_CACHE_DECAY: u64 = 32;
/// Fewer bytes of page-cache refaults than this in an epoch are noise.
const FEW_REFAULTS: u64 = 512 << 10;

/// It is smaller until the run pages, as until then it holds nothing.
fn reserve_for(limit: u64, is_paging: bool) -> u64 {
    (limit / if is_paging { 8 } else { 12 }).min((48 << 20) + limit / 64).max(3 << 20)
}

/// What the run has inside the cap. Sizes are bytes.
#[derive(Clone, Copy, Default)]
pub struct Inside {
    pub resident: u64,
    /// The objects of shared memory that are in RAM, whether or not they have been touched.
    pub shared: u64,
    /// Whether some heap may be counted twice, as relatives share it.
    pub may_share: bool,
    pub is_paging: bool,
    /// What its major faults have read.
    pub faulted: u64,
}

/// One measurement, under the tightest limit. Sizes are bytes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Room {
    pub limit: u64,
    pub for_cap: u64,
    pub reserve: u64,
    /// Whether pages that the kernel can take may fill the reserve. They cannot be told from others without a
    /// cgroup.
    pub fills_reserve: bool,
    /// All that lies outside the cap, and the parts of it that are shared memory and the kernel's.
    pub outside: u64,
    pub shared: u64,
    pub kernel: u64,
}

/// Which part of the kernel's memory is only caches, where a cgroup does not say. It is taken to be what has
/// come and gone together with the whole machine's caches.
#[derive(Default)]
struct KernelCaches {
    bytes: u64,
    /// The cgroup's kernel memory and the machine's caches, at the last look.
    before: Option<(u64, u64)>,
}

impl KernelCaches {
    fn follow(&mut self, kernel: u64, machine: u64) {
        self.bytes = match self.before.replace((kernel, machine)) {
            None => kernel.saturating_sub(4 << 20).min(machine),
            Some(old) if kernel >= old.0 => {
                self.bytes + (kernel - old.0).min(machine.saturating_sub(old.1))
            }
            Some(old) => {
                self.bytes.saturating_sub((old.0 - kernel).min(old.1.saturating_sub(machine)))
            }
        }
        .min(kernel);
    }
}

/// What has been learnt of one limit.
#[derive(Default)]
struct Estimate {
    /// The most that lay outside the cap in the last epoch, and in this one.
    outside: [u64; 2],
    cache: u64,
    kernel_caches: KernelCaches,
    /// The cgroup's refaults and the run's major faults, in bytes, when this epoch began.
    before: Option<(u64, u64)>,
}

impl Estimate {
    fn room(&mut self, limit: u64, usage: Usage, inside: Inside, new_epoch: bool) -> Room {
        let now = (usage.refaulted, inside.faulted);
        if new_epoch && let Some(before) = self.before.replace(now) {
            let (theirs, ours) = (now.0.saturating_sub(before.0), now.1.saturating_sub(before.1));
            self.cache = if theirs > ours.max(FEW_REFAULTS) {
                self.cache + limit / CACHE_STEP
            } else if theirs == 0 && ours > 0 {
                self.cache.saturating_sub(limit / IDLE_CACHE_DECAY)
            } else {
                self.cache.saturating_sub(limit / CACHE_DECAY)
            };
            // What is counted twice inside the cap hides as much outside it, so a fall is believed slowly.
            let kept = if inside.may_share { self.outside[1] - self.outside[1] / 32 } else { 0 };
            self.outside = [self.outside[1], kept];
        }
        let caches = self.kernel_caches.bytes.min(usage.kernel);
        let (kernel, all) = (usage.kernel - caches, usage.used.saturating_sub(caches));
        let charged = usage.shared.min(inside.shared);
        let outside =
            all.saturating_sub(with_records(inside.resident, page_size() as u64) + charged);
        self.outside[1] = self.outside[1].max(outside).max(kernel + usage.shared - charged);
        let (outside, reserve) =
            (self.outside[0].max(self.outside[1]), reserve_for(limit, inside.is_paging));
        let room = limit.saturating_sub(outside + reserve + MARGIN);
        // The kernel's read-ahead swells its count of misses, so by that alone it could take everything.
        self.cache = self.cache.min(room / 8 * 5);
        let (for_cap, shared) = (room - self.cache, usage.shared);
        Room { limit, for_cap, reserve, fills_reserve: true, outside, shared, kernel }
    }
}

/// A limit, and where to read what counts against it.
enum Source {
    Cgroup(Cgroup),
    /// The user's. Without a cgroup that holds little else, the run's own processes are measured.
    Given(u64, Option<Cgroup>),
}

pub struct Headroom {
    /// Each with its estimate while it has a limit.
    sources: Vec<(Source, Option<Estimate>)>,
    epoch: Option<Instant>,
    limits_read: Option<Instant>,
    measured: Option<Instant>,
    /// The last measurement, if there is any limit.
    pub room: Option<Room>,
}

/// Whether so long has passed. If so, the time starts again.
fn is_due(since: &mut Option<Instant>, period: Duration) -> bool {
    let is_due = since.is_none_or(|since| since.elapsed() >= period);
    if is_due {
        *since = Some(Instant::now());
    }
    is_due
}

impl Headroom {
    pub fn new(given: Option<u64>) -> Self {
        let given = given.map(|limit| {
            let holds_little = |group: &Cgroup| group.usage().is_some_and(|it| it.used < limit / 2);
            Source::Given(limit, Cgroup::own().into_iter().next().filter(holds_little))
        });
        let sources = Cgroup::own().into_iter().map(Source::Cgroup).chain(given);
        let (epoch, limits_read, measured, room) = Default::default();
        let sources = sources.map(|source| (source, None)).collect();
        Self { sources, epoch, limits_read, measured, room }
    }

    /// Has the next call measure.
    pub fn expire(&mut self) {
        self.measured = None;
    }

    /// Measures again, unless it has only just. Returns whether it did. `refresh` must bring `inside` up to date.
    pub fn measure(
        &mut self,
        inside: impl Fn() -> Inside,
        refresh: impl Fn(),
        processes: impl Fn() -> Vec<i32>,
    ) -> bool {
        if !is_due(&mut self.measured, PERIOD / 2) {
            return false;
        }
        let (new_epoch, reads_all) =
            (is_due(&mut self.epoch, EPOCH), is_due(&mut self.limits_read, LIMITS_PERIOD));
        let rooms = self.sources.iter_mut().filter_map(|(source, estimate)| {
            let (limit, group) = match source {
                Source::Cgroup(_) if estimate.is_none() && !reads_all => return None,
                Source::Cgroup(group) => (group.limit(), Some(&*group)),
                Source::Given(limit, group) => (Some(*limit), group.as_ref()),
            };
            estimate.take_if(|_| limit.is_none());
            let (limit, estimate) = (limit?, estimate.get_or_insert_default());
            // What the run gains or gives up during the reading must not seem to lie outside it.
            let before = inside().resident;
            let usage = group.map_or_else(
                || Some(rss_scan::usage(processes(), inside().shared)),
                Cgroup::usage,
            )?;
            refresh();
            let mut inside = inside();
            inside.resident = inside.resident.max(before);
            if usage.kernel_has_caches && (new_epoch || estimate.kernel_caches.before.is_none()) {
                estimate.kernel_caches.follow(usage.kernel, cgroup::machine_caches());
            }
            let room = estimate.room(limit, usage, inside, new_epoch);
            Some(Room { fills_reserve: group.is_some(), ..room })
        });
        self.room = rooms.min_by_key(|room| room.for_cap);
        true
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const MIB: u64 = 1 << 20;
    const LIMIT: u64 = 128 * MIB;

    fn inside(faulted: u64) -> Inside {
        Inside { resident: 64 * MIB, shared: 0, may_share: false, is_paging: true, faulted }
    }

    fn usage(outside: u64, refaulted: u64) -> Usage {
        let used = with_records(64 * MIB, page_size() as u64) + outside * MIB;
        Usage { used, refaulted, ..Usage::default() }
    }

    #[test]
    fn room_shrinks_at_once_and_comes_back_after_two_epochs() {
        let mut estimate = Estimate::default();
        let looks = [(5, true), (20, false), (5, false), (5, true), (5, true)];
        let rooms = looks.map(|(outside, new)| {
            estimate.room(LIMIT, usage(outside, 0), inside(0), new).for_cap / MIB
        });
        assert_eq!(rooms, [106, 91, 91, 91, 106]);
    }

    #[test]
    fn pages_that_are_counted_twice_hide_neither_the_kernels_memory_nor_what_was_outside() {
        let twice = Inside { resident: 128 * MIB, may_share: true, ..inside(0) };
        let mut estimate = Estimate::default();
        estimate.room(LIMIT, usage(32, 0), inside(0), true);
        let outside = [(); 3].map(|()| estimate.room(LIMIT, usage(32, 0), twice, true).outside);
        assert!(outside[2] > 29 * MIB, "{outside:?}");
        let usage = Usage { kernel: 40 * MIB, ..usage(40, 0) };
        assert_eq!(estimate.room(LIMIT, usage, twice, false).outside, 40 * MIB);
    }

    #[test]
    fn the_page_cache_takes_up_to_five_eighths_of_the_room_while_it_misses_more_than_the_run() {
        for (faulted, outside, room) in [(0, 7, 39), (0, 79, 12), (40 * MIB, 5, 106)] {
            let mut estimate = Estimate::default();
            let look = |epoch: u64| {
                let usage = usage(outside, epoch * 8 * MIB);
                estimate.room(LIMIT, usage, inside(epoch * faulted), true).for_cap
            };
            assert_eq!((0..20).map(look).min(), Some(room * MIB));
        }
    }

    #[test]
    fn a_page_cache_that_has_stopped_missing_soon_gives_way_to_a_run_that_faults() {
        let mut estimate = Estimate::default();
        let look = |epoch: u64| {
            let usage = usage(5, epoch.min(8) * 8 * MIB);
            estimate.room(LIMIT, usage, inside(epoch * MIB), true).for_cap / MIB
        };
        let rooms: Vec<u64> = (0..28).map(look).collect();
        assert_eq!([rooms[8], rooms[27]], [39, 106]);
    }

    #[test]
    fn kernel_memory_is_cache_only_as_far_as_the_machines_caches_grew_with_it() {
        let mut caches = KernelCaches::default();
        let looks = [(2, 500), (62, 500), (92, 540), (72, 520), (5, 520)];
        let found = looks.map(|(kernel, machine)| {
            caches.follow(kernel * MIB, machine * MIB);
            caches.bytes / MIB
        });
        assert_eq!(found, [0, 0, 30, 10, 5]);
    }
}
