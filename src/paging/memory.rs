//! What paging works on: the pages, and what they are divided among.

use std::io;

use super::areas::Areas;
use super::budget::Budget;
use super::buffers::Buffers;
use super::pages::Pages;
use super::reserve::Reserve;
use super::tenants::Tenants;
use super::tier::Tier;
use crate::store::storage::{Place, SwapSlot, Transfer};
use crate::vm::interface::Vm;

pub struct Memory {
    pub budget: Budget,
    pub pages: Pages,
    pub areas: Areas,
    pub tenants: Tenants,
    pub buffers: Buffers,
    pub tier: Tier,
    pub reserve: Reserve,
    /// The bytes that it may have of its own, if that is less than the budget. What is borrowed is extra.
    pub allowance: Option<usize>,
    /// Whether writes are held back because the store has refused one. Faults then go over the cap.
    pub is_store_full: bool,
    /// The frames that the tier's records took when they were lent.
    pub(super) borrowed_records: usize,
}

impl Memory {
    pub fn new(budget: Budget, pages: Pages, tenants: Tenants) -> Self {
        let (areas, buffers, reserve, allowance, is_store_full, borrowed_records) =
            Default::default();
        let tier = Tier::new(budget.page_size);
        Self {
            budget,
            pages,
            areas,
            tenants,
            buffers,
            tier,
            reserve,
            allowance,
            is_store_full,
            borrowed_records,
        }
    }

    /// What counts against the budget's frames.
    pub fn used_frames(&self) -> usize {
        self.pages.total().frames + self.pages.surplus() + self.tier.frames()
    }

    /// The most frames to use. Where calls cannot do without more than their budget, it rises so that the
    /// program has a quarter of the usual number to run in.
    pub fn frame_limit(&self) -> usize {
        let Budget { frames, .. } = self.budget;
        let excess = self.areas.held().saturating_sub(self.budget.holdable());
        frames + excess.min((self.areas.pinned() + frames / 4).saturating_sub(frames))
    }

    pub fn free_frames(&self) -> usize {
        // Buffers that are to be given up stay until the last is out of use.
        let extra_buffers = self.buffers.resident().saturating_sub(self.budget.buffers);
        self.frame_limit().saturating_sub(self.used_frames() + extra_buffers)
    }

    pub fn borrowed_frames(&self) -> usize {
        match self.pages.loan().len() {
            0 => 0,
            len => len + self.borrowed_records.min(self.tier.record_frames()),
        }
    }

    /// What counts against the allowance.
    pub fn own_bytes(&self) -> usize {
        let buffers = self.buffers.count().max(self.buffers.resident());
        self.used_frames().saturating_sub(self.borrowed_frames()) * self.budget.frame_bytes()
            + buffers * self.budget.page_size
    }

    /// The frames that the allowance has room for. It gives way to what is pinned.
    pub fn own_room(&self) -> usize {
        let Some(allowance) = self.allowance else { return usize::MAX };
        let size = self.budget.frame_bytes();
        allowance.max(self.areas.pinned() * size * 3 / 2).saturating_sub(self.own_bytes()) / size
    }

    /// The same, less what is kept for the copies that evicting borrowed pages makes.
    pub fn room_for_faults(&self) -> usize {
        let allowance = self.allowance.filter(|_| self.pages.loan().len() > 0).unwrap_or(0);
        let kept = (allowance / self.budget.page_size / 4).min(2 * self.budget.batch + 2);
        self.own_room().saturating_sub(kept)
    }

    /// The frames that can be taken now.
    pub fn available_frames(&self) -> usize {
        self.free_frames().min(self.room_for_faults())
    }

    /// How many pages all system calls together may hold.
    pub fn holdable(&self) -> usize {
        let allowance = self.allowance.filter(|_| self.pages.loan().len() > 0);
        self.budget.holdable().min(allowance.unwrap_or(usize::MAX) / self.budget.page_size / 4)
    }

    /// Has as many buffers as the budget says, but adds none until frames have made room for them.
    pub fn fit_buffers(&mut self, vm: &impl Vm) {
        let (now, mut wanted) = (self.buffers.count(), self.budget.buffers);
        if wanted > now {
            if self.used_frames() > self.budget.frames && now > 0 {
                return;
            }
            let room = self.own_room() / if self.pages.loan().len() > 0 { 3 } else { 1 };
            while wanted > now.max(2) && wanted - now > room {
                wanted /= 2;
            }
        }
        self.buffers.resize(wanted, vm);
    }

    /// Whether a parking slot that still holds memory is as good as an empty one. Parking must copy, not move.
    pub fn keeps_slots_warm(&self, vm: &impl Vm) -> bool {
        vm.capabilities().closes_pages && self.pages.loan().len() == 0
    }

    /// Frees what the tier has abandoned, as far as there is room for the borrowed slots that this copies.
    /// Returns whether it freed any.
    pub fn compact_tier(&mut self, vm: &impl Vm) -> bool {
        let mut any = false;
        while (self.pages.loan().len() == 0 || self.room_for_faults() >= 2)
            && self.tier.fill_gap(&mut self.pages, vm)
        {
            any = true;
        }
        any
    }

    /// How many pages can be brought in on a guess, leaving a frame and a buffer for a fault.
    pub fn room_for_guesses(&self) -> usize {
        // Taking an item from the tier can copy two of its slots.
        let cost = if self.pages.loan().len() > 0 { 3 } else { 1 };
        let frames = self.free_frames().min(self.room_for_faults() / cost);
        // No frame will be free again soon, and without guesses every page would be read by itself.
        let frames = if self.is_store_full { frames.max(self.budget.batch) } else { frames };
        frames.min(self.buffers.available()).saturating_sub(1)
    }

    /// The frames that a share of the cap comes to, leaving out those kept free.
    pub fn frames_in_share(&self, bytes: usize) -> usize {
        let usable = self.budget.frames.saturating_sub(self.budget.headroom() + self.tier.frames());
        (usable as f64 * bytes as f64 / self.budget.cap_bytes as f64) as usize
    }

    pub fn note_read(&self, Transfer { place, pages, .. }: Transfer) {
        if matches!(place, Place::Swap(_)) {
            self.tenants.totals().swap_read_bytes.add((pages * self.budget.page_size) as u64);
        }
    }

    /// Call it before the slots of a write that has failed are freed.
    pub fn note_write(
        &mut self,
        Transfer { place, pages, .. }: Transfer,
        error: Option<&io::Error>,
    ) {
        self.tenants.totals().store_errors.add(error.is_some().into());
        let Place::Swap(SwapSlot(first)) = place else { return };
        let slots = first..first + pages as u32;
        match error.map(io::Error::kind) {
            None => {
                self.tenants
                    .totals()
                    .swap_written_bytes
                    .add((pages * self.budget.page_size) as u64);
                self.pages.swap_mut().note_written(slots);
            }
            Some(io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded) => {
                self.pages.swap_mut().note_no_space(slots)
            }
            Some(_) => self.pages.swap_mut().lift_confinement(),
        }
    }

    /// Brings the sizes in the statistics up to date.
    pub fn publish(&self) {
        let counters = self.tenants.totals();
        let bytes = |pages: usize| (pages * self.budget.page_size) as u64;
        counters.cap_bytes.set(self.budget.cap_bytes as u64);
        counters.page_bytes.set(bytes(1));
        counters.set_resident(bytes(self.used_frames() + self.buffers.resident()));
        counters.touched_bytes.set(bytes(self.pages.total().touched));
        counters.stored_bytes.set(bytes(self.pages.swap().used()));
        counters.compressed_bytes.set(bytes(self.tier.frames()));
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::paging::fixture::{map_zeros, memory};
    use crate::paging::pace::Pipeline;
    use crate::vm::fake::FakeVm;

    #[test]
    fn frames_and_buffers_each_wait_for_the_other_to_make_room() {
        let vm = FakeVm::default();
        let mut memory = memory(2048, &vm);
        let wide = memory.budget;
        let buffer = memory.buffers.take(1, &vm).unwrap();
        memory.budget = Budget::with_pipeline(wide.cap_bytes, 4096, 0, Pipeline::Narrow);
        memory.fit_buffers(&vm);
        assert!(memory.free_frames() <= wide.frames);
        memory.buffers.free(buffer, &vm);
        assert_eq!(memory.free_frames(), memory.budget.frames);

        map_zeros(0..memory.budget.frames as u64, &mut memory, &vm);
        let narrow = std::mem::replace(&mut memory.budget, wide);
        memory.fit_buffers(&vm);
        assert!(memory.buffers.available() == narrow.buffers && narrow.buffers < wide.buffers);
    }
}
