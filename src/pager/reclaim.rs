//! Frees frames: ahead of need and in batches, between two watermarks.

use super::engine::Engine;
use super::pages::{FrameId, State};
use crate::sys::{self, memory::push_joined};
use crate::tracking::uffd::Parked;

/// Pages that may be closed for each eviction. Pacing keeps a policy that clears every R at once
/// from stalling the program, and from closing pages that were only just read ahead.
const CLOSES_PER_EVICTION: usize = 16;

impl Engine {
    /// Returns whether a frame may be taken for `page` now. If not, the fault must wait.
    pub fn make_room(&mut self, page: u64) -> bool {
        if self.free_frames() == 0 && self.buffered.is_empty() && self.writing == 0 {
            // Give each frame the chance to be chosen, before deciding that none can go.
            let tries = if self.full.is_some() {
                0
            } else {
                2 * self.pages.seated() / self.budget.batch + 1
            };
            if !(0..tries).any(|_| self.evict(self.budget.batch, Some(page))) && self.io.is_idle() {
                // Right bytes come before the cap.
                return true;
            }
        }
        if self.free_frames() == 0 {
            self.drop_buffered();
        }
        self.free_frames() > 0 || (self.full.is_some() && self.buffered.is_empty())
    }

    /// One step of background work. Returns whether it did any.
    pub fn reclaim(&mut self) -> bool {
        if self.budget.exact {
            return false;
        }
        let leaving = self.writing + self.buffered.len();
        let short = self.pages.held() + self.budget.headroom() > self.budget.frames + leaving;
        // Bounded, so that shrinking the cap does not queue the whole excess at once.
        let may_write = self.full.is_none() && self.writing < self.budget.headroom();
        let evicted = short && may_write && self.evict(self.budget.batch, None);
        let dropping = self.free_frames() < 2 * self.budget.batch && !self.buffered.is_empty();
        if dropping {
            self.drop_buffered();
        }
        evicted || dropping
    }

    /// Asks the policy for victims and sends them on their way. Returns whether any could go.
    pub fn evict(&mut self, count: usize, incoming: Option<u64>) -> bool {
        let (mut victims, mut kept) = (Vec::new(), Vec::new());
        while victims.len() < count && self.pages.seated() > 0 {
            let id = self.pages.retire(incoming);
            let frame = &self.pages[id];
            if self.is_pinned(frame.page)
                || self.recent.contains(&frame.page)
                || (frame.dirty && self.full.is_some())
            {
                kept.push(id);
            } else {
                victims.push(id);
            }
        }
        victims.sort_unstable_by_key(|id| self.pages[*id].page);
        let (mut clean, mut mapped_dirty, mut dirty) = (Vec::new(), Vec::new(), Vec::new());
        for &id in &victims {
            self.pages[id].marker = false;
            match (self.pages[id].state, self.pages[id].dirty) {
                (State::Parked(slot), true) => dirty.push((id, slot)),
                (State::Parked(slot), false) => {
                    self.pages[id].state = State::Buffered(slot);
                    self.buffered.push_back(id);
                }
                (_, true) => mapped_dirty.push(id),
                (_, false) => clean.push(id),
            }
        }
        let mut evicted = victims.len();
        mapped_dirty.iter().for_each(|id| self.unguard(*id));
        for (id, parked) in mapped_dirty.iter().zip(self.park(&mapped_dirty)) {
            match parked {
                Parked::At(slot) => dirty.push((*id, slot)),
                Parked::Refused => {
                    kept.push(*id);
                    evicted -= 1;
                }
            }
        }
        for id in kept {
            self.pages.admit(id, self.pages[id].state);
        }
        self.shared.counters.evictions.add(evicted as u64);
        self.close_credit =
            (self.close_credit + CLOSES_PER_EVICTION * evicted).min(self.budget.frames);
        self.write_back(dirty);
        self.drop_mapped(&clean);
        evicted > 0
    }

    /// Frees clean pages where they are. They cannot turn dirty meanwhile: that takes this thread.
    fn drop_mapped(&mut self, ids: &[FrameId]) {
        let mut ranges = Vec::new();
        ids.iter().for_each(|id| push_joined(&mut ranges, self.span(self.pages[*id].page, 1)));
        self.memory.discard(&ranges);
        ids.iter().for_each(|id| self.unguard(*id));
        self.vacate(ids);
    }

    /// Frees the oldest batch of buffered pages.
    fn drop_buffered(&mut self) {
        let ids: Vec<FrameId> =
            self.buffered.drain(..self.budget.batch.min(self.buffered.len())).collect();
        let slots = ids.iter().map(|id| match self.pages[*id].state {
            State::Buffered(slot) => slot,
            other => unreachable!("a buffered frame is {other:?}"),
        });
        self.parking.release(&mut self.memory, slots.collect());
        self.vacate(&ids);
    }

    fn vacate(&mut self, ids: &[FrameId]) {
        let pages: Vec<u64> = ids.iter().map(|id| self.pages[*id].page).collect();
        ids.iter().for_each(|id| self.pages.vacate(*id));
        self.free_page_tables(&pages);
    }

    /// Page tables outlive their pages, unless all that one maps is discarded in one call.
    pub fn free_page_tables(&mut self, pages: &[u64]) {
        let per_table = (sys::table_span() / self.budget.page).max(1);
        let mut firsts: Vec<u64> =
            pages.iter().map(|page| page - page % per_table as u64).collect();
        firsts.dedup();
        firsts.retain(|first| !self.pages.any_held(*first..first + per_table as u64));
        let ranges: Vec<_> = firsts.iter().map(|first| self.span(*first, per_table)).collect();
        self.memory.discard(&ranges);
    }
}
