//! Write-protects scattered pages in one call, so that they can be parked by copying.
//!
//! Each call that unmaps or protects a page interrupts every processor that is running the program, and
//! that costs several times a copy. So short runs that lie near each other are protected as one span,
//! with the pages between them. Those bystanders are thawed in one more call.

use super::memory::Memory;
use super::pages::{FrameEntry, State};
use super::table::{Entry, FrameId};
use crate::vm::interface::{Access, Vm};
use crate::vm::page::{Page, PageRange};

/// A span has this many dirty runs at least, as it takes up to three calls where moving takes one a run.
const FEWEST_RUNS: usize = 3;
/// The most pages between two runs, and the most of those that are mapped.
const WIDEST_GAP: usize = 512;
const MOST_BYSTANDERS: usize = 24;

/// The dirty pages that were protected only for lying in a span, in address order, each with its version.
#[derive(Default)]
pub struct Frozen(Vec<(FrameId, u32)>);

/// From the first of some pages to the last.
fn span_of(pages: &[Page]) -> PageRange {
    PageRange { start: pages[0], end: pages[pages.len() - 1] + 1 }
}

/// Whether the pages from the end of one run to the start of another can change protection in one call.
fn can_join(
    (last, next): (Page, Page),
    memory: &Memory,
    may_pass: impl Fn(&FrameEntry) -> bool,
) -> bool {
    let (gap, Memory { pages, areas, .. }) = (PageRange { start: last + 1, end: next }, memory);
    let mut frames = pages.frames_in(gap).map(|id| &pages[id]);
    gap.len() <= WIDEST_GAP
        && areas.at(last).is_some_and(|(area, _)| area.contains(next))
        && pages.lost_in(gap).next().is_none()
        && frames.all(|frame| !frame.state.is_busy() && may_pass(frame))
}

fn can_bridge((last, next): (Page, Page), memory: &Memory) -> bool {
    let (gap, mapped) = (PageRange { start: last + 1, end: next }, std::cell::Cell::new(0));
    let may_pass = |frame: &FrameEntry| {
        mapped.set(mapped.get() + usize::from(frame.state == State::Mapped));
        frame.access == Access::Full && mapped.get() <= MOST_BYSTANDERS
    };
    can_join((last, next), memory, may_pass) && memory.areas.pins_within(gap).is_empty()
}

/// How many calls it would take to thaw the span of these pages: clean pages must stay protected.
fn thaws(leaving: &[Page], memory: &Memory) -> usize {
    let frames = memory.pages.frames_in(span_of(leaving)).map(|id| &memory.pages[id]);
    let staying = frames.filter(|frame| {
        frame.state == State::Mapped && leaving.binary_search(&frame.page).is_err()
    });
    let mut writable = false;
    staying
        .filter(|frame| !std::mem::replace(&mut writable, !frame.write_protected) && writable)
        .count()
}

impl Frozen {
    /// Protects those of the dirty, mapped pages that are `leaving`, in address order, for which that pays.
    /// Returns their spans too.
    pub fn freeze(leaving: &[Page], memory: &mut Memory, vm: &impl Vm) -> (Self, Vec<PageRange>) {
        let pays = |group: &&[Page]| {
            let runs = PageRange::runs(group.iter().copied()).count();
            runs >= FEWEST_RUNS && runs >= 2 + thaws(group, memory)
        };
        let spans: Vec<PageRange> = leaving
            .chunk_by(|a, b| *a + 1 == *b || can_bridge((*a, *b), memory))
            .filter(pays)
            .map(span_of)
            .collect();
        let mut bystanders = Vec::new();
        for span in &spans {
            let writable = |id: &FrameId| {
                memory.pages[*id].state == State::Mapped && !memory.pages[*id].write_protected
            };
            let ids: Vec<FrameId> = memory.pages.frames_in(*span).filter(writable).collect();
            for id in ids {
                memory.pages.set_write_protected(id, true);
                if leaving.binary_search(&memory.pages[id].page).is_err() {
                    bystanders.push((id, memory.pages[id].version));
                }
            }
            vm.write_protect(*span, true);
        }
        (Self(bystanders), spans)
    }

    /// Makes the bystanders writable again, unless they have changed meanwhile.
    pub fn thaw(self, memory: &mut Memory, vm: &impl Vm) {
        let is_frozen = |frame: &FrameEntry, version: u32| {
            (frame.version, frame.state) == (version, State::Mapped)
                && frame.dirty
                && frame.write_protected
        };
        let frames = self.0.into_iter().map(|(id, version)| (&memory.pages[id], version));
        let mut pages: Vec<Page> =
            frames.filter(|(it, version)| is_frozen(it, *version)).map(|(it, _)| it.page).collect();
        pages.sort_unstable();
        let may_pass = |frame: &FrameEntry| frame.state != State::Mapped || !frame.write_protected;
        for group in pages.chunk_by(|a, b| can_join((*a, *b), memory, may_pass)) {
            vm.write_protect(span_of(group), false);
        }
        for page in pages {
            if let Entry::Resident(id) = memory.pages.entry(page) {
                memory.pages.set_write_protected(id, false);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::paging::fixture::{map_zeros, memory};
    use crate::paging::protection;
    use crate::vm::fake::FakeVm;

    fn protected(vm: &FakeVm) -> Vec<u64> {
        (0..100).filter(|page| vm.access(Page(*page), true).is_err()).collect()
    }

    fn clean(page: u64, memory: &mut Memory, vm: &FakeVm) {
        let id = memory.pages.entry(Page(page)).frame().unwrap();
        protection::write_protect(id, true, memory, vm);
        memory.pages.mark_clean(id);
    }

    #[test]
    fn near_pages_are_protected_as_one_span_and_only_its_dirty_bystanders_are_thawed() {
        let vm = FakeVm::default();
        let mut memory = memory(300, &vm);
        map_zeros(0..100, &mut memory, &vm);
        clean(13, &mut memory, &vm);
        let (frozen, spans) = Frozen::freeze(&[10, 12, 16, 18, 90].map(Page), &mut memory, &vm);
        assert_eq!(
            (spans, protected(&vm)),
            (vec![PageRange::new(Page(10), 9)], (10..19).collect())
        );
        clean(15, &mut memory, &vm);
        frozen.thaw(&mut memory, &vm);
        assert_eq!(protected(&vm), [10, 12, 13, 15, 16, 18]);
    }

    #[test]
    fn a_span_never_covers_a_pin() {
        let vm = FakeVm::default();
        let mut memory = memory(300, &vm);
        map_zeros(0..100, &mut memory, &vm);
        memory.areas.pin(PageRange::single(Page(15)));
        Frozen::freeze(&[10, 12, 14, 16, 18].map(Page), &mut memory, &vm);
        assert_eq!(protected(&vm), [10, 11, 12, 13, 14]);
    }
}
