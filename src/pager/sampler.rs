//! Estimates each tenant's working set, and how far short of it the tenant's frames fall.
//!
//! A few hundred pages, spread evenly by a hash, are closed at the start of a window. Those that
//! are opened again, or brought in, stand for the pages touched in it. A window lasts half a second,
//! and longer while the program is mostly stalled and still finding new pages.

use std::time::{Duration, Instant};

use rustc_hash::FxHashMap;

use super::engine::Engine;
use super::pages::{Entry, FrameId, State, TenantId};

const WINDOW: Duration = Duration::from_millis(500);
const LONGEST_WINDOW: Duration = Duration::from_secs(8);
/// Samples among the resident pages: this many, up to twice as many.
const SAMPLES: usize = 192;
/// One page in `1 << level` is a sample.
const LOWEST_LEVEL: u32 = 3;
/// The level at which evicted pages are timed until they come back.
const GHOST_LEVEL: u32 = 6;

/// Multiples of the golden ratio leave nearly even gaps, so any range holds its fair share.
fn is_sample(page: u64, level: u32) -> bool {
    page.wrapping_mul(0x9e37_79b9_7f4a_7c15) >> (u64::BITS - level) == 0
}

pub struct Sampler {
    level: u32,
    seen: FxHashMap<u64, TenantId>,
    /// When the window began, and the time stalled until then.
    began: (Instant, u64),
    /// The size of `seen` at the last two ticks.
    found: [usize; 2],
    /// Evicted samples, with their tenant's count of departures at the time.
    ghosts: FxHashMap<u64, u32>,
}

impl Sampler {
    pub fn new() -> Self {
        let (seen, found, ghosts) = Default::default();
        Self { level: LOWEST_LEVEL, seen, began: (Instant::now(), 0), found, ghosts }
    }

    pub fn saw(&mut self, page: u64, tenant: TenantId) {
        if is_sample(page, self.level) {
            self.seen.insert(page, tenant);
        }
    }

    pub fn forget(&mut self, page: u64) {
        if is_sample(page, LOWEST_LEVEL) {
            self.seen.remove(&page);
            self.ghosts.remove(&page);
        }
    }
}

impl Engine {
    /// Notes that a page is about to give up its frame.
    pub fn departs(&mut self, id: FrameId) {
        let (page, tenant) = (self.pages[id].page, &mut self.tenants[self.pages[id].tenant]);
        tenant.departures = tenant.departures.wrapping_add(1);
        if is_sample(page, GHOST_LEVEL) && (self.pages[id].dirty || self.pages[id].copy.is_some()) {
            self.sampler.ghosts.insert(page, tenant.departures);
        }
    }

    /// Notes that a page is being read back. That many more frames would have kept it.
    pub fn returns(&mut self, page: u64, tenant: TenantId) {
        if is_sample(page, GHOST_LEVEL)
            && let Some(then) = self.sampler.ghosts.remove(&page)
        {
            let tenant = &mut self.tenants[tenant];
            tenant.absences.push(tenant.departures.wrapping_sub(then));
        }
    }

    /// One tick's work. Returns whether the estimates would change if the program did nothing more.
    pub fn sample(&mut self) -> bool {
        if self.budget.exact {
            return false;
        }
        let (sampler, stalled) = (&self.sampler, self.counters().major_stall_ns.get());
        let (elapsed, found) = (sampler.began.0.elapsed(), sampler.seen.len());
        let running =
            elapsed.saturating_sub(Duration::from_nanos(stalled.saturating_sub(sampler.began.1)));
        let finding = found > sampler.found[0] + found / 50;
        // Where a closed page fails system calls, close none while all of them fit.
        let allowed = self.uffd.kernel_faults || self.counters().evictions.get() > 0;
        let over = allowed
            && elapsed >= WINDOW
            && (!finding || running >= WINDOW || elapsed >= LONGEST_WINDOW);
        self.sampler.found = [sampler.found[1], found];
        self.publish_estimates(over);
        if over {
            self.begin_window(stalled);
        }
        allowed && (found > 0 || self.counters().working_set_bytes.get() > 0)
    }

    /// Within a window an estimate can only grow.
    fn publish_estimates(&mut self, window_over: bool) {
        let mut found = vec![0u64; self.tenants.places()];
        self.sampler.seen.values().for_each(|tenant| found[tenant.index()] += 1);
        let (page, mut whole, mut shortfall) = (self.budget.page as u64, 0, 0);
        for (id, tenant) in self.tenants.iter_mut() {
            let (counters, touched) = (&tenant.counters, self.pages.usage(id).touched as u64);
            let least = if window_over { 0 } else { counters.working_set_bytes.get() };
            let seen = (found[id.index()] << self.sampler.level) * page;
            counters.working_set_bytes.set(seen.max(least).min(touched * page));
            whole += counters.working_set_bytes.get();
            let count = tenant.absences.len();
            if count >= 8 || (window_over && count > 0) {
                let (_, median, _) = tenant.absences.select_nth_unstable(count / 2);
                counters.shortfall_bytes.set(u64::from(*median).max(1) * page);
                tenant.absences.clear();
            }
            shortfall += counters.shortfall_bytes.get();
        }
        self.counters().working_set_bytes.set(whole);
        self.counters().shortfall_bytes.set(shortfall);
    }

    fn begin_window(&mut self, stalled: u64) {
        let level = (self.pages.total.held / SAMPLES).max(1).ilog2().max(LOWEST_LEVEL);
        let seen = std::mem::take(&mut self.sampler.seen);
        // Only what was seen is open, unless there are to be new samples.
        let mut open: Vec<FrameId> = if level < self.sampler.level {
            self.pages.ids().collect()
        } else {
            let held = |page: u64| match self.pages.entry(page) {
                Entry::Held(id) => Some(id),
                _ => None,
            };
            seen.into_keys().filter_map(held).collect()
        };
        open.retain(|id| {
            self.pages[*id].state == State::Mapped && is_sample(self.pages[*id].page, level)
        });
        open.iter().for_each(|id| self.pages[*id].sampled = true);
        let sampler = &mut self.sampler;
        (sampler.level, sampler.began, sampler.found) = (level, (Instant::now(), stalled), [0; 2]);
        self.close(open);
    }
}
