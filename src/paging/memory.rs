//! What paging works on: the pages, and what they are divided among.

use super::areas::Areas;
use super::budget::Budget;
use super::buffers::Buffers;
use super::pages::Pages;
use super::tenants::Tenants;
use super::tier::Tier;
use crate::vm::interface::Vm;

pub struct Memory {
    pub budget: Budget,
    pub pages: Pages,
    pub areas: Areas,
    pub tenants: Tenants,
    pub buffers: Buffers,
    pub tier: Tier,
}

impl Memory {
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

    /// Has as many buffers as the budget says, but adds none until frames have made room for them.
    pub fn fit_buffers(&mut self, vm: &impl Vm) {
        if self.budget.buffers <= self.buffers.count() || self.used_frames() <= self.budget.frames {
            self.buffers.resize(self.budget.buffers, vm);
        }
    }

    /// How many pages can be brought in on a guess, leaving a frame and a buffer for a fault.
    pub fn room_for_guesses(&self) -> usize {
        self.free_frames().min(self.buffers.available()).saturating_sub(1)
    }

    /// The frames that a share of the cap comes to, leaving out those kept free.
    pub fn frames_in_share(&self, bytes: usize) -> usize {
        let usable = self.budget.frames.saturating_sub(self.budget.headroom() + self.tier.frames());
        (usable as f64 * bytes as f64 / self.budget.cap_bytes as f64) as usize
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
