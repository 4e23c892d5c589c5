//! The ticket that frees memory: clean victims where they are, and stale parking slots.

use super::memory::Memory;
use super::protection;
use super::table::FrameId;
use crate::collections::List;
use crate::vm::interface::Vm;
use crate::vm::page::{Page, PageRange, ParkingSlot};

pub struct Discard {
    ids: Vec<FrameId>,
    ranges: Vec<PageRange>,
    slots: List<ParkingSlot>,
}

impl Discard {
    /// Takes clean, mapped victims in address order. They cannot turn dirty meanwhile: a write traps,
    /// and waits.
    pub fn begin_mapped(ids: Vec<FrameId>, memory: &mut Memory) -> Self {
        ids.iter().for_each(|id| memory.pages.begin_drop(*id));
        let ranges = PageRange::runs(ids.iter().map(|id| memory.pages[*id].page)).collect();
        Self { ids, ranges, slots: List::default() }
    }

    pub fn begin_stale(memory: &mut Memory) -> Self {
        Self { ids: Vec::new(), ranges: Vec::new(), slots: memory.pages.take_stale() }
    }

    pub fn complete(&self, vm: &impl Vm) {
        vm.discard(&self.ranges);
        vm.discard_parked(&self.slots);
    }

    pub fn finish(self, memory: &mut Memory, vm: &impl Vm) {
        memory.pages.free_discarded(&self.slots);
        protection::unrestrict(&self.ids, memory, vm);
        self.ids.into_iter().for_each(|id| memory.pages.finish_drop(id));
        free_page_tables(self.ranges.iter().flat_map(|range| range.iter()), memory, vm);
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
