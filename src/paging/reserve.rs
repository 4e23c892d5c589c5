//! Evicted pages that stay in memory for as long as the kernel can spare it.
//!
//! Each has an uncompressed copy in swap, and lies in a parking slot under `MADV_FREE`. So they count against no cap: when
//! memory that nobody announced reaches a cgroup's limit, the kernel takes these instead of killing. Until
//! then, they save reads.

use std::hint::black_box;

use super::table::{SwapCopy, checksum};
use crate::collections::{List, Queue};
use crate::vm::interface::Vm;
use crate::vm::page::{Location, Page, ParkingSlot};
use crate::vm::sparse::SparseMap;

#[derive(Default)]
pub struct Reserve {
    /// The most pages to keep.
    pub limit: usize,
    slots: SparseMap<u32>,
    len: usize,
    /// Oldest first, with some that have left.
    order: Queue<(Page, ParkingSlot)>,
    /// Slots that no page needs, and that have yet to be emptied.
    spent: List<ParkingSlot>,
}

impl Reserve {
    /// The slots that may hold memory.
    pub fn slots_used(&self) -> usize {
        self.len + self.spent.len()
    }

    pub fn has(&self, page: Page) -> bool {
        self.len > 0 && self.slots.get(page).is_some()
    }

    /// Takes over the slot of a page that has just become swapped.
    pub fn insert(&mut self, page: Page, slot: ParkingSlot) {
        debug_assert!(!self.has(page));
        self.slots.insert(page, slot.0);
        self.order.push((page, slot));
        self.len += 1;
    }

    /// For a page that is no longer swapped, or no longer at that address.
    pub fn remove(&mut self, page: Page) -> Option<ParkingSlot> {
        let slot = ParkingSlot((self.len > 0).then(|| self.slots.get(page))??);
        self.slots.remove(page);
        self.len -= 1;
        self.spent.push(slot);
        Some(slot)
    }

    /// Removes a page, and copies it to a buffer. Returns false if the kernel has taken it.
    pub fn copy_out(&mut self, page: Page, copy: SwapCopy, to: Location, vm: &impl Vm) -> bool {
        let Some(from) = self.remove(page).map(Location::Parked) else { return false };
        vm.copy(to, from);
        // What the kernel has taken reads as zeros. So if it does not now, it did not during the copy.
        vm.read(to, checksum) == copy.checksum
            && vm.read(from, |bytes| black_box(bytes).iter().any(|byte| *byte != 0))
    }

    /// Whether it has so many slots too many.
    pub fn is_over_by(&self, slots: usize) -> bool {
        self.len.saturating_sub(self.limit) + self.spent.len() >= slots
    }

    /// Gives up its oldest pages, until it is within its limit. Returns the slots to empty.
    pub fn trim(&mut self) -> List<ParkingSlot> {
        while (self.len > self.limit || self.order.len() > 2 * self.limit)
            && let Some((page, slot)) = self.order.pop()
        {
            if self.slots.get(page) == Some(slot.0) {
                self.remove(page);
            }
        }
        std::mem::take(&mut self.spent)
    }
}
