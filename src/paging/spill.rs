//! The ticket that writes the tier's oldest pages to the store, still compressed, as one extent.
//!
//! They stay in the tier until that has succeeded, and a fault may take one back meanwhile.

use std::io;
use std::ops::Range;

use super::extent::BufferRun;
use super::log::{EXTENT_PAGES, ExtentId};
use super::memory::Memory;
use super::table::ItemId;
use super::tier::Standing;
use crate::store::storage::Transfer;
use crate::vm::interface::Vm;

pub struct Spill {
    extent: ExtentId,
    slots: Range<u32>,
    buffers: BufferRun,
    /// In the order of their pages, each with the number of its insertion.
    items: Vec<(ItemId, u32)>,
    error: Option<io::Error>,
}

/// Why nothing was begun.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Lack {
    Buffers,
    Slots,
}

/// The oldest items that have no copy, as far as they fit in so many bytes.
fn choose(mut bytes: usize, memory: &Memory) -> (Vec<ItemId>, usize) {
    let (tier, room) = (&memory.tier, bytes);
    let oldest = tier.evicted().take(4 * EXTENT_PAGES).filter(|id| tier.copy_of(*id).is_none());
    let fits = |id: &ItemId| {
        bytes.checked_sub(tier.packed(*id).len as usize).map(|left| bytes = left).is_some()
    };
    (oldest.take(EXTENT_PAGES).take_while(fits).collect(), room - bytes)
}

impl Spill {
    /// The oldest item must have no copy.
    pub fn begin(memory: &mut Memory, vm: &impl Vm) -> Result<Self, Lack> {
        let (size, budget) = (vm.page_bytes(), memory.budget);
        // Half of the buffers are left for faults.
        let (count, available) = (memory.buffers.count(), memory.buffers.available());
        let mut most = budget.extent_slots().min(count.div_ceil(2));
        if available < most + count / 2 && memory.tier.spilling_frames() > 0 {
            return Err(Lack::Buffers);
        }
        most = choose(most * size, memory).1.div_ceil(size);
        let halves = std::iter::successors(Some(most), |len| (*len > 1).then_some(len / 2));
        let buffers = halves
            .into_iter()
            .find_map(|len| BufferRun::take(len, 0, memory, vm))
            .ok_or(Lack::Buffers)?;
        let wanted = if memory.pages.log().has_room() { buffers.len } else { 0 };
        let mut slots = memory.pages.swap_mut().take_run(wanted, budget.stripe());
        let (mut chosen, bytes) = choose(slots.len() * size, memory);
        let end = slots.start + bytes.div_ceil(size) as u32;
        memory.pages.swap_mut().free_run(end..slots.end);
        slots.end = end;
        if chosen.is_empty() {
            buffers.free(memory, vm);
            return Err(Lack::Slots);
        }
        let Memory { tier, pages, .. } = memory;
        chosen.sort_unstable_by_key(|id| tier.page_of(*id));
        chosen.iter().fold(0, |at, id| buffers.append(at, tier.read(*id, vm), vm));
        let members = chosen.iter().map(|id| (tier.page_of(*id), tier.packed(*id)));
        let extent = pages.log_mut().0.add(slots.clone(), members);
        let items = chosen.into_iter().map(|id| (id, tier.begin_spill(id))).collect();
        Ok(Self { extent, slots, buffers, items, error: None })
    }

    pub fn transfer(&self) -> Transfer {
        self.buffers.transfer(true, &self.slots)
    }

    pub fn complete(&mut self, outcome: io::Result<()>) {
        self.error = outcome.err();
    }

    /// Returns the error, if there was one. The items are then the tier's oldest again.
    pub fn finish(self, memory: &mut Memory, vm: &impl Vm) -> Option<io::Error> {
        self.buffers.free(memory, vm);
        memory.note_write(self.transfer(), self.error.as_ref());
        let Memory { tier, pages, areas, tenants, .. } = memory;
        for (rank, &(id, born)) in self.items.iter().enumerate() {
            let copy = pages.log().member(self.extent.slot(rank)).copy();
            if tier.standing(id, born) != Standing::Spilling {
                pages.free_copy(copy);
            } else if self.error.is_some() {
                tier.abort_spill(id);
                pages.free_copy(copy);
            } else {
                let page = tier.page_of(id);
                tenants.count(areas.tenant_of(page), |counters| counters.writebacks.add(1));
                tier.abandon(id);
                pages.fall_back_on_copy(page, id, copy);
            }
        }
        let (log, swap) = pages.log_mut();
        log.end_use(self.extent, swap);
        memory.compact_tier(vm);
        self.error
    }
}
