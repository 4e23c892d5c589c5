//! Starts a [loan](super::loan) at a fork, and tidies up after it.

use super::memory::Memory;
use super::pages::State;
use super::table::FrameId;
use crate::collections::List;
use crate::vm::interface::{Access, Vm};
use crate::vm::page::{Page, PageRange};

/// Makes all that is in memory borrowed, but for pinned pages, which the kernel may write unseen. No page
/// may be busy, and no slot stale.
pub fn lend_all(memory: &mut Memory, vm: &impl Vm) {
    let Memory { pages, areas, tier, .. } = memory;
    let (mut writable, has_pins) = (Vec::new(), areas.pinned() > 0);
    for id in pages.ids() {
        let frame = &pages[id];
        if let Some(slot) = frame.state.parked_at() {
            pages.loan_mut().add_slot(slot);
        } else if frame.state == State::Mapped && !(has_pins && areas.is_pinned(frame.page)) {
            if frame.dirty && !frame.write_protected {
                writable.push(frame.page);
                pages.set_write_protected(id, true);
            }
            pages.loan_mut().add_frame(id);
        }
    }
    tier.slots().for_each(|slot| pages.loan_mut().add_slot(slot));
    writable.sort_unstable();
    PageRange::runs(writable).for_each(|run| vm.write_protect(run, true));
    memory.borrowed_records = memory.tier.record_frames();
}

/// Lifts the write protection that a loan has left on a page's neighbours, to save each a trap.
pub fn unprotect_around(page: Page, memory: &mut Memory, vm: &impl Vm) {
    let pages = &mut memory.pages;
    let is_left = |id: &FrameId| {
        let frame = &pages[*id];
        (frame.state, frame.access) == (State::Mapped, Access::Full)
            && (frame.dirty && frame.write_protected && frame.page != page)
    };
    let block = PageRange::block(page, vm.pages_to_a_table());
    let ids: List<FrameId> = pages.frames_in(block).filter(is_left).collect();
    ids.iter().for_each(|id| pages.set_write_protected(*id, false));
    PageRange::runs(ids.iter().map(|id| pages[*id].page))
        .for_each(|run| vm.write_protect(run, false));
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::paging::fixture::{map_zeros, memory};
    use crate::vm::fake::FakeVm;

    #[test]
    fn all_but_pinned_pages_are_lent_and_trap_at_a_write_until_they_are_unprotected() {
        let vm = FakeVm::default();
        let mut memory = memory(512, &vm);
        map_zeros(0..3, &mut memory, &vm);
        memory.areas.pin(PageRange::single(Page(1)));
        let writable = || [0, 1, 2].map(|page| vm.access(Page(page), true).is_ok());
        for _ in 0..2 {
            lend_all(&mut memory, &vm);
            assert_eq!((memory.borrowed_frames(), writable()), (2, [false, true, false]));
        }
        unprotect_around(Page(0), &mut memory, &vm);
        assert_eq!(writable(), [false, true, true]);
    }
}
