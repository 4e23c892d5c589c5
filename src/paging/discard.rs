//! The ticket that frees memory: clean victims where they are, and stale parking slots. It also passes
//! victims to the reserve, and empties the slots that this has given up.

use super::memory::Memory;
use super::protection;
use super::table::FrameId;
use crate::collections::List;
use crate::vm::interface::Vm;
use crate::vm::page::{Page, PageRange, ParkingSlot};

#[derive(Default)]
pub struct Discard {
    ids: Vec<FrameId>,
    ranges: Vec<PageRange>,
    slots: List<ParkingSlot>,
    /// For the reserve, in the order of their slots.
    kept: Vec<(ParkingSlot, FrameId)>,
    /// Those that count against no cap, in order.
    spent: List<ParkingSlot>,
}

impl Discard {
    /// Takes clean, mapped victims in address order. They cannot turn dirty meanwhile: a write traps,
    /// and waits.
    pub fn begin_mapped(ids: Vec<FrameId>, memory: &mut Memory) -> Self {
        ids.iter().for_each(|id| memory.pages.begin_drop(*id));
        let ranges = PageRange::runs(ids.iter().map(|id| memory.pages[*id].page)).collect();
        Self { ids, ranges, ..Self::default() }
    }

    /// Takes every slot that holds memory for no page.
    pub fn begin_unused(memory: &mut Memory) -> Self {
        let mut spent = memory.reserve.trim();
        spent.extend(memory.pages.take_warm());
        spent.sort_unstable();
        Self { slots: memory.pages.take_stale(), spent, ..Self::default() }
    }

    /// The same, amid evictions, and these buffered victims go to the reserve. Where parking copies, a batch of
    /// slots is kept for that, which saves freeing and faulting in a page for each victim.
    /// Less than another batch waits for its turn, unless frames are needed so much that it `is_urgent`.
    pub fn begin_stale(
        to_reserve: &[FrameId],
        is_urgent: bool,
        memory: &mut Memory,
        vm: &impl Vm,
    ) -> Option<Self> {
        let keep = |id: &FrameId| (memory.pages.begin_drop_buffered(*id), *id);
        let mut kept: Vec<_> = to_reserve.iter().map(keep).collect();
        kept.sort_unstable_by_key(|(slot, _)| *slot);
        let (batch, before) = (memory.budget.batch, memory.pages.stale());
        let mut spent = memory.reserve.trim();
        spent.sort_unstable();
        let mut may_wait = false;
        if memory.keeps_slots_warm(vm) {
            memory.pages.reuse(&mut spent, batch);
            may_wait =
                memory.pages.stale() < batch && (!is_urgent || memory.pages.stale() < before);
        }
        let slots = if may_wait { List::default() } else { memory.pages.take_stale() };
        (slots.len() + spent.len() + kept.len() > 0).then(|| Self {
            slots,
            spent,
            kept,
            ..Self::default()
        })
    }

    pub fn complete(&self, vm: &impl Vm) {
        vm.discard(&self.ranges);
        vm.discard_parked(&self.spent);
        vm.free_lazily(&self.kept.iter().map(|(slot, _)| *slot).collect::<List<_>>());
        vm.discard_parked(&self.slots);
    }

    pub fn finish(self, memory: &mut Memory, vm: &impl Vm) {
        memory.pages.free_discarded(&self.slots);
        protection::unrestrict(&self.ids, memory, vm);
        self.ids.into_iter().for_each(|id| memory.pages.finish_drop(id));
        self.spent.iter().for_each(|slot| memory.pages.free_parking_slot(*slot));
        for &(slot, id) in &self.kept {
            memory.reserve.insert(memory.pages[id].page, slot);
            memory.pages.finish_drop(id);
        }
        let kept = self.kept.iter().map(|(_, id)| memory.pages[*id].page);
        free_page_tables(self.ranges.iter().flat_map(|range| range.iter()).chain(kept), memory, vm);
    }

    /// All three steps, for a caller that keeps the lock.
    pub fn run(self, memory: &mut Memory, vm: &impl Vm) {
        self.complete(vm);
        self.finish(memory, vm);
    }
}

/// Page tables outlive their pages, unless all that one maps is discarded in one call. This needs the
/// lock, or a fault could install a page there meanwhile.
pub fn free_page_tables(vacated: impl Iterator<Item = Page>, memory: &Memory, vm: &impl Vm) {
    let mut tables: Vec<PageRange> =
        vacated.map(|page| PageRange::block(page, vm.pages_to_a_table())).collect();
    tables.dedup();
    tables.retain(|table| {
        memory.pages.frames_in(*table).next().is_none() && memory.areas.covers(*table)
    });
    vm.discard(&tables);
}
