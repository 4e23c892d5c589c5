//! Frees frames ahead of need, between two watermarks, in steps short enough to hide behind a read.

use super::engine::Engine;
use super::pages::{FrameId, State, TenantId};
use crate::sys::{self, memory::push_joined};
use crate::tracking::uffd::Parked;

/// Pages that may be closed for each eviction. Pacing keeps a policy that clears every R at once
/// from stalling the program, and from closing pages that were only just read ahead.
const CLOSES_PER_EVICTION: usize = 16;
/// Separate runs of victims in one background step. Each costs a system call.
const STEP_RUNS: usize = 8;

impl Engine {
    /// Returns whether a frame may be taken for `page` now. If not, the fault must wait.
    pub fn make_room(&mut self, page: u64) -> bool {
        if self.free_frames() == 0 && self.buffered.is_empty() && self.writing == 0 {
            let (batch, full) = (self.budget.batch, self.full.is_some());
            // Give each frame the chance to be chosen, before deciding that none can go.
            let tries = if full { 0 } else { 2 * self.pages.all_seated() / batch + 1 };
            let some = !self.unwritten.is_empty()
                || (0..tries).any(|_| self.evict(self.payer(), batch, usize::MAX, Some(page)))
                || self.evict_from_anyone();
            if !full {
                self.write_back();
            }
            if (full || !some) && self.ports.io.is_idle() {
                // Right bytes come before the cap.
                return true;
            }
        }
        if self.free_frames() == 0 {
            self.drop_buffered();
        }
        self.free_frames() > 0 || (self.full.is_some() && self.buffered.is_empty())
    }

    /// The tenant that should pay may have nothing but pinned pages.
    fn evict_from_anyone(&mut self) -> bool {
        let apart = self.pages.is_apart() && self.full.is_none();
        let tenants: Vec<TenantId> =
            self.tenants.iter().map(|(id, _)| id).filter(|_| apart).collect();
        tenants.into_iter().any(|id| self.evict(id, self.budget.batch, usize::MAX, None))
    }

    /// One step of background work. Returns whether it did any.
    pub fn reclaim(&mut self) -> bool {
        if self.budget.exact {
            return false;
        }
        let (batch, storing) = (self.budget.batch, self.full.is_none());
        if storing && self.unwritten.len() >= batch && self.write_back() {
            return true;
        }
        if self.free_frames() < 2 * batch && !self.buffered.is_empty() {
            self.drop_buffered();
            return true;
        }
        // Bounded, so that shrinking the cap does not queue the whole excess at once.
        if !storing || self.writing + self.unwritten.len() >= self.budget.headroom() {
            return false;
        }
        let leaving = self.writing + self.buffered.len() + self.unwritten.len();
        let short = self.pages.held() + self.budget.headroom() > self.budget.frames + leaving;
        let over = self.pages.is_apart().then(|| self.tenant_over_its_maximum()).flatten();
        match over {
            _ if self.spill() => true,
            Some((id, excess)) => self.evict(id, excess.min(batch), STEP_RUNS, None),
            None => short && self.evict(self.payer(), batch, STEP_RUNS, None),
        }
    }

    fn tenant_over_its_maximum(&mut self) -> Option<(TenantId, usize)> {
        let allowances = self.tenants.iter().map(|(id, _)| (id, self.allowance(id)));
        let (id, allowance) = allowances.min_by_key(|pair| pair.1).filter(|pair| pair.1 < 0)?;
        // What it gives up must leave memory too, though there may be frames to spare.
        self.write_back();
        self.drop_buffered();
        Some((id, allowance.unsigned_abs()))
    }

    /// Asks a tenant's policy for up to `count` victims, in up to `most_runs` runs of neighbours,
    /// and sends them on their way. Returns whether any could go.
    pub fn evict(
        &mut self,
        payer: TenantId,
        count: usize,
        most_runs: usize,
        incoming: Option<u64>,
    ) -> bool {
        let (mut victims, mut kept, mut runs) = (Vec::<FrameId>::new(), Vec::new(), 0);
        while victims.len() < count && runs < most_runs && self.pages.seated(payer) > 0 {
            let id = self.pages.retire(payer, incoming);
            let frame = &self.pages[id];
            if self.is_pinned(frame.page)
                || self.progress.needs(frame.page)
                || (frame.dirty && self.full.is_some())
            {
                kept.push(id);
            } else {
                let last = victims.last().map(|last| self.pages[*last].page);
                runs += usize::from(last.is_none_or(|last| last.abs_diff(frame.page) != 1));
                victims.push(id);
            }
        }
        victims.sort_unstable_by_key(|id| self.pages[*id].page);
        let (mut clean, mut mapped_dirty, mut parked) = (Vec::new(), Vec::new(), Vec::new());
        for &id in &victims {
            self.pages[id].marker = false;
            match self.pages[id].state {
                State::Parked(slot) => parked.push((id, slot)),
                _ if self.pages[id].dirty => mapped_dirty.push(id),
                _ => clean.push(id),
            }
        }
        let mut evicted = victims.len();
        mapped_dirty.iter().for_each(|id| self.unguard(*id));
        for (id, outcome) in mapped_dirty.iter().zip(self.park(&mapped_dirty)) {
            match outcome {
                Parked::At(slot) => parked.push((*id, slot)),
                Parked::Refused => {
                    kept.push(*id);
                    evicted -= 1;
                }
            }
        }
        for id in clean.iter().chain(parked.iter().map(|(id, _)| id)) {
            self.count(self.pages[*id].tenant, |counters| counters.evictions.add(1));
        }
        for id in kept {
            self.pages.admit(id, self.pages[id].state);
        }
        self.close_credit =
            (self.close_credit + CLOSES_PER_EVICTION * evicted).min(self.budget.frames);
        self.send_off(parked);
        self.drop_mapped(&clean);
        evicted > 0
    }

    /// Frees clean pages where they are. They cannot turn dirty meanwhile: that takes this thread.
    pub fn drop_mapped(&mut self, ids: &[FrameId]) {
        let (mut ranges, mut packed) = (Vec::new(), Vec::new());
        for &id in ids {
            packed.push(self.pack_mapped(id));
            push_joined(&mut ranges, self.span(self.pages[id].page, 1));
        }
        self.ports.memory.discard(&ranges);
        ids.iter().for_each(|id| self.unguard(*id));
        self.vacate(ids.iter().copied().zip(packed));
    }

    /// Frees the oldest batch of buffered pages.
    pub fn drop_buffered(&mut self) {
        let ids: Vec<FrameId> =
            self.buffered.drain(..self.budget.batch.min(self.buffered.len())).collect();
        let slots = ids.iter().filter_map(|id| self.pages[*id].state.place());
        self.parking.release(&mut self.ports.memory, slots.collect());
        self.vacate(ids.into_iter().map(|id| (id, None)));
    }

    /// Frees frames whose memory is gone. Each is clean, or has its bytes in the entry given.
    pub fn vacate(&mut self, frames: impl Iterator<Item = (FrameId, Option<super::pages::Entry>)>) {
        let mut pages = Vec::new();
        for (id, entry) in frames {
            pages.push(self.pages[id].page);
            self.departs(id);
            match entry {
                Some(entry) => self.pages.vacate_to(id, entry),
                None => self.pages.vacate(id),
            }
        }
        self.free_page_tables(&pages);
    }

    /// Page tables outlive their pages, unless all that one maps is discarded in one call.
    pub fn free_page_tables(&mut self, pages: &[u64]) {
        let per_table = (sys::table_span() / self.budget.page).max(1) as u64;
        let mut tables: Vec<u64> = pages.iter().map(|page| page - page % per_table).collect();
        tables.dedup();
        let empty = tables
            .into_iter()
            .map(|first| first..first + per_table)
            .filter(|table| !self.pages.any_held(table.clone()) && self.areas.cover(table.clone()));
        let ranges: Vec<_> = empty.map(|table| self.bytes_of(&table)).collect();
        self.ports.memory.discard(&ranges);
    }
}
