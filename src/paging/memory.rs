//! What paging works on: the pages, and what they are divided among.

use super::areas::Areas;
use super::budget::Budget;
use super::buffers::Buffers;
use super::pages::Pages;
use super::tenants::Tenants;
use super::tier::Tier;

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

    pub fn free_frames(&self) -> usize {
        self.budget.frames.saturating_sub(self.used_frames())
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
