//! Keeps the pages of disk files within the cap, where no cgroup does.
//!
//! The kernel serves their faults unseen, so the page cache is measured very often. When it is too large, the
//! holders are paused until it has been written back and trimmed. The kernel drops only pages that no process has
//! mapped. So those go first that have not been touched since the last trim, which unmapped them all.

use std::time::{Duration, Instant};

use super::disk::DiskFile;
use super::objects::Objects;
use crate::sys::page_cache;
use crate::tenancy::sharing::messages::Order;

/// How often to measure: while the size is changing, once it has not for a while, and if all would fit.
const BUSY: Duration = Duration::from_millis(1);
const QUIET: Duration = Duration::from_millis(4);
const ROOMY: Duration = Duration::from_millis(20);
const QUIET_AFTER: Duration = Duration::from_secs(1);
/// The most of its time that the keeper spends measuring is one part in so many.
const MEASURING_PART: u32 = 4;
/// How long the holders are given to pause. One that is late adds to the cache meanwhile.
const PAUSE_TIMEOUT: Duration = Duration::from_millis(50);
/// Pages that are in use are dropped by parts of their file, each at least as large as a huge page.
const PARTS: u64 = 64;
const LEAST_PART: u64 = 2 << 20;

pub struct Cache {
    is_needless: bool,
    due: Instant,
    /// The last size that was measured, and since when it has been so.
    last: (u64, Instant),
    /// The part of each file that is dropped next.
    hand: u64,
}

fn cached(files: &[(&DiskFile, u64)]) -> u64 {
    files.iter().map(|(disk, size)| disk.cached_bytes(0..*size)).sum()
}

impl Cache {
    pub fn new(kernel_reclaims: bool) -> Self {
        Self {
            is_needless: kernel_reclaims,
            due: Instant::now(),
            last: (0, Instant::now()),
            hand: 0,
        }
    }

    /// Returns how soon it must be called again, if at all.
    pub fn keep_within_cap(&mut self, objects: &mut Objects) -> Option<Duration> {
        let start = Instant::now();
        if self.is_needless {
            return None;
        } else if start < self.due {
            return Some(self.due - start);
        }
        let Objects { on_disk, budget, clients, .. } = objects;
        let sized =
            || on_disk.values().map(|it| (&it.disk, it.disk.status().size)).collect::<Vec<_>>();
        let files = sized();
        let (most, now) =
            (files.iter().fold(0u64, |sum, it| sum.saturating_add(it.1)), cached(&files));
        let (allowed, spent) = (budget.charge_for_cache(most, now), start.elapsed());
        let &(first, _) = files.first()?;
        if now != self.last.0 {
            self.last = (now, start);
        }
        // A quarter is left for what is added before the holders have paused.
        if most > allowed && now > allowed / 4 * 3 {
            let stopped = clients.stop(Order::Pause, PAUSE_TIMEOUT);
            let files = sized();
            for (disk, size) in &files {
                page_cache::write_back(&disk.file, disk.is_overlaid);
                page_cache::drop_unused(&disk.file, 0..*size);
            }
            let holders: Vec<_> =
                stopped.holders.iter().map(|(token, _)| (*token, Vec::new())).collect();
            clients.command(Order::Unmap { device: first.mapped.device }, &holders);
            self.drop_down_to(allowed / 2, &files);
            clients.resume(stopped);
            // What is locked or pinned cannot be dropped, and trying again at once would only stop the run.
            if cached(&files) > allowed / 4 * 3 {
                self.due = Instant::now() + start.elapsed().max(ROOMY);
                return Some(self.due - Instant::now());
            }
        }
        let period = match self.last.1.elapsed() < QUIET_AFTER {
            true => BUSY,
            false if most > allowed => QUIET,
            false => ROOMY,
        };
        let period = period.max(spent * (MEASURING_PART - 1));
        self.due = Instant::now() + period;
        Some(period)
    }

    fn drop_down_to(&mut self, target: u64, files: &[(&DiskFile, u64)]) {
        let mut left = cached(files);
        for _ in 0..PARTS {
            for (disk, size) in files {
                if left <= target {
                    return;
                }
                let len = size.div_ceil(PARTS).next_multiple_of(LEAST_PART);
                let part = self.hand * len..(self.hand + 1) * len;
                let before = disk.cached_bytes(part.start..part.end.min(*size));
                if before > 0 {
                    page_cache::drop_unused(&disk.file, part);
                    left = left.saturating_sub(before);
                }
            }
            self.hand = (self.hand + 1) % PARTS;
        }
    }
}
