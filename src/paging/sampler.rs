//! Estimates each tenant's working set, and how far short of it the tenant's frames fall.
//!
//! A few hundred pages, spread evenly by a hash, are closed at the start of a window. Those that
//! are opened again, or brought in, stand for the pages touched in it. A window lasts half a second,
//! and longer while the program is mostly stalled and still finding new pages.

use std::time::Duration;

use rustc_hash::FxHashMap;

use super::memory::Memory;
use super::pages::State;
use super::table::FrameId;
use super::tenants::TenantId;
use crate::vm::page::Page;

const WINDOW: Duration = Duration::from_millis(500);
const LONGEST_WINDOW: Duration = Duration::from_secs(8);
/// Samples among the resident pages: this many, up to twice as many.
const SAMPLES: usize = 192;
/// One page in `1 << level` is a sample.
const LOWEST_LEVEL: u32 = 3;
/// The level at which evicted pages are timed until they come back.
const GHOST_LEVEL: u32 = 6;

/// Multiples of the golden ratio leave nearly even gaps, so any range holds its fair share.
fn is_sample(page: Page, level: u32) -> bool {
    page.0.wrapping_mul(0x9e37_79b9_7f4a_7c15) >> (u64::BITS - level) == 0
}

#[derive(Clone, Default)]
struct Refaults {
    /// Pages that have given up a frame.
    departures: u32,
    /// How many did while some sampled page was away. That many more frames would have kept it.
    distances: Vec<u32>,
}

pub struct Sampler {
    level: u32,
    seen: FxHashMap<Page, TenantId>,
    /// When the window began, and the time stalled until then.
    began: (Duration, Duration),
    /// The size of `seen` at the last two ticks.
    found: [usize; 2],
    /// Evicted samples, with their tenant's count of departures at the time.
    ghosts: FxHashMap<Page, u32>,
    refaults: Vec<Refaults>,
}

impl Sampler {
    pub fn new() -> Self {
        let (seen, began, found, ghosts, refaults) = Default::default();
        Self { level: LOWEST_LEVEL, seen, began, found, ghosts, refaults }
    }

    fn refaults(&mut self, tenant: TenantId) -> &mut Refaults {
        self.refaults.resize(self.refaults.len().max(tenant.index() + 1), Refaults::default());
        &mut self.refaults[tenant.index()]
    }

    pub fn on_opened(&mut self, page: Page, tenant: TenantId) {
        if is_sample(page, self.level) {
            self.seen.insert(page, tenant);
        }
    }

    pub fn on_forgotten(&mut self, page: Page) {
        if is_sample(page, LOWEST_LEVEL) {
            self.seen.remove(&page);
            self.ghosts.remove(&page);
        }
    }

    pub fn on_departed(&mut self, page: Page, tenant: TenantId, kept: bool) {
        let departures = self.refaults(tenant).departures.wrapping_add(1);
        self.refaults(tenant).departures = departures;
        if kept && is_sample(page, GHOST_LEVEL) {
            self.ghosts.insert(page, departures);
        }
    }

    pub fn on_returned(&mut self, page: Page, tenant: TenantId) {
        if is_sample(page, GHOST_LEVEL)
            && let Some(then) = self.ghosts.remove(&page)
        {
            let refaults = self.refaults(tenant);
            refaults.distances.push(refaults.departures.wrapping_sub(then));
        }
    }

    pub fn on_tenant_removed(&mut self, tenant: TenantId) {
        *self.refaults(tenant) = Refaults::default();
    }

    /// Whether the estimates would change if the program did nothing more.
    pub fn is_active(&self, memory: &Memory) -> bool {
        !self.seen.is_empty() || memory.tenants.totals().working_set_bytes.get() > 0
    }

    /// One tick's work. Returns the pages to close, if a new window begins, and it `may_close` any.
    pub fn tick(&mut self, now: Duration, may_close: bool, memory: &mut Memory) -> Vec<FrameId> {
        let stalled = Duration::from_nanos(memory.tenants.totals().major_service_ns.get());
        let (elapsed, found) = (now.saturating_sub(self.began.0), self.seen.len());
        let running = elapsed.saturating_sub(stalled.saturating_sub(self.began.1));
        let finding = found > self.found[0] + found / 50;
        let over = may_close
            && elapsed >= WINDOW
            && (!finding || running >= WINDOW || elapsed >= LONGEST_WINDOW);
        self.found = [self.found[1], found];
        self.publish(over, memory);
        if !over {
            return Vec::new();
        }
        (self.began, self.found) = ((now, stalled), [0; 2]);
        self.begin_window(memory)
    }

    /// Within a window an estimate can only grow.
    fn publish(&mut self, window_over: bool, memory: &Memory) {
        let mut found = FxHashMap::<usize, u64>::default();
        self.seen.values().for_each(|tenant| *found.entry(tenant.index()).or_default() += 1);
        let (page_size, mut whole, mut shortfall) = (memory.budget.page_size as u64, 0, 0);
        for id in memory.tenants.ids() {
            let (counters, touched) =
                (memory.tenants.counters(id), memory.pages.usage(id).touched as u64);
            let least = if window_over { 0 } else { counters.working_set_bytes.get() };
            let seen = (found.get(&id.index()).unwrap_or(&0) << self.level) * page_size;
            counters.working_set_bytes.set(seen.max(least).min(touched * page_size));
            whole += counters.working_set_bytes.get();
            let distances = &mut self.refaults(id).distances;
            let count = distances.len();
            if count >= 8 || (window_over && count > 0) {
                let (_, median, _) = distances.select_nth_unstable(count / 2);
                counters.shortfall_bytes.set(u64::from(*median).max(1) * page_size);
                distances.clear();
            }
            shortfall += counters.shortfall_bytes.get();
        }
        memory.tenants.totals().working_set_bytes.set(whole);
        memory.tenants.totals().shortfall_bytes.set(shortfall);
    }

    fn begin_window(&mut self, memory: &mut Memory) -> Vec<FrameId> {
        let pages = &mut memory.pages;
        let level = (pages.total().frames / SAMPLES).max(1).ilog2().max(LOWEST_LEVEL);
        let seen = std::mem::take(&mut self.seen);
        // Only what was seen is open, unless there are to be new samples.
        let mut open: Vec<FrameId> = if level < self.level {
            pages.ids().collect()
        } else {
            seen.into_keys().filter_map(|page| pages.entry(page).frame()).collect()
        };
        open.retain(|id| pages[*id].state == State::Mapped && is_sample(pages[*id].page, level));
        open.iter().for_each(|id| pages.mark_sampled(*id));
        self.level = level;
        open
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::paging::fixture::{TENANT, map_zeros, memory};
    use crate::vm::fake::FakeVm;

    #[test]
    fn the_estimate_follows_the_pages_that_are_opened_in_a_window() {
        let (vm, mut sampler) = (FakeVm::default(), Sampler::new());
        let mut memory = memory(4000, &vm);
        map_zeros(0..3000, &mut memory, &vm);
        for (window, used) in [(1, 3000), (2, 800)] {
            (0..used).for_each(|page| sampler.on_opened(Page(page), TENANT));
            let closed = sampler.tick(WINDOW * window, true, &mut memory).len() as u64;
            let estimate = memory.tenants.totals().working_set_bytes.get() / 4096;
            assert!(
                estimate.abs_diff(used) <= used / 20 && closed.abs_diff(used / 8) < 5,
                "{estimate}, {closed}"
            );
        }
    }

    #[test]
    fn the_shortfall_is_how_many_pages_leave_before_one_comes_back() {
        let (vm, mut sampler) = (FakeVm::default(), Sampler::new());
        let mut memory = memory(100, &vm);
        for page in 0..2000 {
            sampler.on_departed(Page(page + 300), TENANT, true);
            sampler.on_returned(Page(page), TENANT);
        }
        sampler.tick(Duration::ZERO, false, &mut memory);
        assert_eq!(memory.tenants.totals().shortfall_bytes.get(), 300 * 4096);
    }
}
