//! Keeps a process from growing while others have yet to make room.
//!
//! After a fork, a page that one side evicts stays in memory until the other evicts it too. Until both
//! have, each page that comes in is above the cap, and so is each copy that a write makes of a shared one.

use super::memory::Memory;
use super::pages::{Pages, State};
use super::table::FrameId;
use crate::vm::interface::Vm;
use crate::vm::page::PageRange;

#[derive(Default)]
pub struct GrowthLimit {
    /// The count of loads at which faults begin to wait.
    most_loads: Option<u64>,
    watches_shared: bool,
}

impl GrowthLimit {
    /// Allows only so many more pages, unless a limit is in force already. `None` lifts it.
    pub fn allow(&mut self, allowance: Option<u64>, pages: &Pages) {
        self.most_loads = allowance.map(|more| self.most_loads.unwrap_or(pages.loads() + more));
    }

    pub fn is_set(&self) -> bool {
        self.most_loads.is_some()
    }

    pub fn is_reached(&self, pages: &Pages) -> bool {
        self.most_loads.is_some_and(|most| pages.loads() >= most)
    }

    /// A shared page is about to be written.
    pub fn count_copy(&mut self) {
        self.most_loads = self.most_loads.map(|most| most.saturating_sub(1));
    }

    /// Has writes to shared pages trap, or no longer. Those to a clean page always do.
    pub fn watch_shared(&mut self, on: bool, memory: &mut Memory, vm: &impl Vm) {
        if std::mem::replace(&mut self.watches_shared, on) == on {
            return;
        }
        let Memory { pages, areas, .. } = memory;
        let changes = |id: &FrameId| {
            let frame = &pages[*id];
            (frame.state == State::Mapped && frame.shared && frame.dirty)
                && frame.write_protected != on
                && !(on && areas.is_pinned(frame.page))
        };
        let ids: Vec<FrameId> = pages.frames_in(PageRange::ALL).filter(changes).collect();
        ids.iter().for_each(|id| pages.set_write_protected(*id, on));
        PageRange::runs(ids.iter().map(|id| pages[*id].page))
            .for_each(|run| vm.write_protect(run, on));
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::paging::fixture::{map_zeros, memory};
    use crate::vm::fake::FakeVm;
    use crate::vm::page::Page;

    #[test]
    fn loads_and_copies_use_up_one_allowance_which_is_not_renewed() {
        let (vm, mut limit) = (FakeVm::default(), GrowthLimit::default());
        let mut memory = memory(512, &vm);
        limit.allow(Some(3), &memory.pages);
        map_zeros(0..2, &mut memory, &vm);
        assert!(!limit.is_reached(&memory.pages));
        limit.count_copy();
        limit.allow(Some(3), &memory.pages);
        assert!(limit.is_reached(&memory.pages));
        limit.allow(None, &memory.pages);
        assert!(!limit.is_reached(&memory.pages));
    }

    #[test]
    fn only_shared_pages_that_are_not_pinned_are_watched() {
        let (vm, mut limit) = (FakeVm::default(), GrowthLimit::default());
        let mut memory = memory(512, &vm);
        map_zeros(0..2, &mut memory, &vm);
        memory.pages.mark_all_shared();
        map_zeros(2..3, &mut memory, &vm);
        memory.areas.pin(PageRange::single(Page(1)));
        let writable = || [0, 1, 2].map(|page| vm.access(Page(page), true).is_ok());
        limit.watch_shared(true, &mut memory, &vm);
        assert_eq!(writable(), [false, true, true]);
        limit.watch_shared(false, &mut memory, &vm);
        assert_eq!(writable(), [true; 3]);
    }
}
