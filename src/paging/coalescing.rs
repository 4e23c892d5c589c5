//! Lets the pages of one page table share a mapping, where a `Vm` has too few for all that is in use.
//!
//! Such a `Vm` closes pages unknown to paging. A trap at one of those shows that its neighbourhood is wanted.
//! Three things keep neighbours from having the same protection:
//!
//! | A page that is | |
//! |---|---|
//! | absent | is guarded by the `Vm` |
//! | closed, to see its next touch | is parked, and so absent |
//! | clean, among dirty ones | all are opened only for reading. If writes keep trapping, all count as dirty |

use super::memory::Memory;
use super::pages::{FrameEntry, State};
use super::park::Park;
use super::protection;
use super::table::FrameId;
use super::tenants::Backing;
use crate::collections::Queue;
use crate::vm::interface::{Access, Vm};
use crate::vm::page::{Page, PageRange};
use crate::vm::sparse::SparseMap;

/// The blocks that may wait. One that finds no room is asked for again by its next trap.
const MOST_QUEUED: usize = 64;
/// With fewer touched pages, a block's guards would take more to record than they save.
const LEAST_TOUCHED: usize = 8;
/// So many traps cost about as much as writing a block's clean pages again.
const WRITES_BEFORE_DIRTYING: u8 = 32;

#[derive(Clone, Copy, PartialEq, Eq)]
struct Request {
    block: PageRange,
    makes_dirty: bool,
}

#[derive(Default)]
pub struct Coalescer {
    queue: Queue<Request>,
    /// How many writes to dirty pages have trapped in each block, by its number.
    writes: SparseMap<u8>,
}

impl Coalescer {
    /// A touch has trapped only because the `Vm` had taken access back.
    pub fn on_reopened(&mut self, page: Page, write: bool, vm: &impl Vm) {
        let block = PageRange::block(page, vm.pages_to_a_table());
        let number = Page(block.start.0 / block.len() as u64);
        let writes = if write { self.writes.get(number).unwrap_or(0) + 1 } else { 0 };
        let request = Request { block, makes_dirty: writes == WRITES_BEFORE_DIRTYING };
        if request.makes_dirty {
            self.writes.remove(number);
        } else if write {
            self.writes.insert(number, writes);
        }
        let has_room = self.queue.len() < MOST_QUEUED && self.queue.iter().all(|it| *it != request);
        if (writes <= 1 || request.makes_dirty) && has_room {
            self.queue.push(request);
        }
    }

    pub fn has_work(&self) -> bool {
        !self.queue.is_empty()
    }

    /// Sees to one block, and returns whether there was one. `may_share` says whether another process may have
    /// the pages that were there at a fork.
    pub fn step(&mut self, may_share: bool, memory: &mut Memory, vm: &impl Vm) -> bool {
        let Some(Request { block, makes_dirty }) = self.queue.pop() else { return false };
        if memory.pages.count_touched(block) < LEAST_TOUCHED {
            return true;
        }
        // Parking a page that is shared would make a second copy of it.
        let is_closed = |it: &FrameEntry| it.access == Access::None && !(may_share && it.shared);
        for ids in mapped_in(block, is_closed, memory).chunks(memory.budget.close_batch()) {
            Park::run(ids.iter().copied(), memory, vm);
        }
        if makes_dirty && !memory.budget.exact {
            let tenants = &memory.tenants;
            // A file that others share must not get bytes that the program never wrote.
            let is_open = |it: &FrameEntry| {
                it.access != Access::None && tenants.backing(it.tenant) != Backing::SharedSource
            };
            for id in mapped_in(block, is_open, memory) {
                memory.pages.mark_dirty(id);
                protection::grant(id, memory, vm);
            }
        }
        block
            .gaps(memory.pages.lost_in(block).map(|(page, _)| page))
            .for_each(|part| vm.coalesce(part));
        true
    }
}

/// Those that are `chosen`, and neither pinned nor borrowed.
fn mapped_in(
    block: PageRange,
    chosen: impl Fn(&FrameEntry) -> bool,
    Memory { pages, areas, .. }: &Memory,
) -> Vec<FrameId> {
    let is_wanted = |id: &FrameId| {
        let frame = &pages[*id];
        frame.state == State::Mapped
            && chosen(frame)
            && !(pages.is_borrowed(*id) || areas.is_pinned(frame.page))
    };
    pages.frames_in(block).filter(is_wanted).collect()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::paging::fixture::{map_zeros, memory};
    use crate::vm::fake::FakeVm;

    #[test]
    fn closed_pages_are_parked_and_clean_ones_turn_dirty_only_when_writes_keep_trapping() {
        let (vm, mut coalescer) = (FakeVm::with_mprotect(9), Coalescer::default());
        let mut memory = memory(512, &vm);
        map_zeros(0..16, &mut memory, &vm);
        let [closed, clean] = [3, 5].map(|page| memory.pages.entry(Page(page)).frame().unwrap());
        assert!(protection::restrict(&[closed], Access::None, &mut memory, &vm));
        protection::write_protect(clean, true, &mut memory, &vm);
        memory.pages.mark_clean(clean);
        for write in 1..=WRITES_BEFORE_DIRTYING {
            coalescer.on_reopened(Page(9), true, &vm);
            while coalescer.step(false, &mut memory, &vm) {}
            assert!(matches!(memory.pages[closed].state, State::Parked(_)));
            let is_dirty = write == WRITES_BEFORE_DIRTYING;
            assert_eq!(
                [memory.pages[clean].dirty, vm.access(Page(5), true).is_ok()],
                [is_dirty; 2]
            );
        }
        memory.pages.check();
    }
}
