//! The ticket that brings parked pages home.

use super::memory::Memory;
use super::protection;
use super::table::FrameId;
use crate::collections::List;
use crate::vm::interface::Vm;
use crate::vm::page::{Location, PageRange, ParkingSlot};

/// Shorter runs of neighbours are cheaper to copy than to move.
const WORTH_MOVING: usize = 8;

/// Neighbours in neighbouring slots, all dirty or all clean.
pub struct Unpark {
    ids: List<FrameId>,
    pages: PageRange,
    first: ParkingSlot,
    dirty: bool,
    write_protect: bool,
    /// Whether the slots are left to be discarded with others, which costs less.
    leaves_slots: bool,
}

impl Unpark {
    /// Takes parked frames, in address order, as touched, and some as written.
    pub fn begin_all(touched: &[(FrameId, bool)], memory: &mut Memory, vm: &impl Vm) -> List<Self> {
        let begin = |&(id, write): &(FrameId, bool)| {
            let slot = memory.pages.begin_unpark(id, write);
            memory.pages.loan_mut().remove_slot(slot);
            (id, (memory.pages[id].page, slot, memory.pages[id].dirty))
        };
        let begun: List<_> = touched.iter().map(begin).collect();
        let runs = begun.chunk_by(|(_, a), (_, b)| (a.0 + 1, ParkingSlot(a.1.0 + 1), a.2) == *b);
        runs.map(|run| {
            let (ids, (page, first, dirty)) =
                (run.iter().map(|(id, _)| *id).collect::<List<_>>(), run[0].1);
            let write_protect = !dirty && protection::watch_for_writes(&ids, memory, vm);
            let leaves_slots = (!dirty || ids.len() < WORTH_MOVING)
                && !memory.budget.exact
                && memory.available_frames() > ids.len() + memory.budget.batch / 2;
            memory.pages.expect_stale(if leaves_slots { ids.len() as isize } else { 0 });
            Self {
                pages: PageRange::new(page, ids.len()),
                ids,
                first,
                dirty,
                write_protect,
                leaves_slots,
            }
        })
        .collect()
    }

    pub fn pages(&self) -> PageRange {
        self.pages
    }

    fn slots(&self) -> impl Iterator<Item = ParkingSlot> + use<> {
        (self.first.0..).take(self.ids.len()).map(ParkingSlot)
    }

    pub fn complete(&self, vm: &impl Vm) {
        // A move drops write protection, so a clean page is copied: it is never writable unseen. A move
        // also interrupts other processors, so a short run is copied if there is room.
        let moved =
            if self.dirty && !self.leaves_slots { vm.unpark(self.pages, self.first) } else { 0 };
        let Some(first) = self.slots().nth(moved) else { return };
        let rest = PageRange { start: self.pages.start + moved, ..self.pages };
        vm.install(rest, Location::Parked(first), self.write_protect);
        if !self.leaves_slots {
            vm.discard_parked(&self.slots().skip(moved).collect::<List<_>>());
        }
    }

    pub fn finish(self, memory: &mut Memory) {
        for (&id, slot) in self.ids.iter().zip(self.slots()) {
            if protection::went_unwatched(id, memory) {
                memory.pages.mark_dirty(id);
            }
            memory.pages.finish_unpark(id);
            if self.leaves_slots {
                memory.pages.expect_stale(-1);
                memory.pages.mark_stale(slot);
            } else {
                memory.pages.free_parking_slot(slot);
            }
        }
    }
}
