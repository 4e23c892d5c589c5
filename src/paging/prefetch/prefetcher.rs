//! The queue of pages to bring in ahead of need, and the guesses that fill it.

use super::around::{ClusterGuess, MEMORY, WriteGuess};
use super::streams::{Cost, Sighting, Streams};
use crate::collections::{List, Queue};
use crate::paging::load::{Load, Wanted};
use crate::paging::memory::Memory;
use crate::paging::pages::{FrameEntry, State};
use crate::paging::table::Entry;
use crate::paging::ticket::Ticket;
use crate::paging::unpark::Unpark;
use crate::store::storage::Storage;
use crate::vm::interface::{Access, Vm};
use crate::vm::page::{Page, PageRange};

/// Bytes in the blocks that are filled with zeros together, largest first.
const FILL_BLOCKS: [usize; 3] = [2 << 20, 256 << 10, 64 << 10];

/// Whether a touch would come to the pager, though the page is in memory and not busy.
fn would_trap(frame: &FrameEntry, write: bool) -> bool {
    match frame.state {
        State::Mapped => write && frame.write_protected && frame.access == Access::Full,
        state => state.parked_at().is_some(),
    }
}

/// The aligned block of `len` pages that holds a page, as far as the page's area goes.
fn block_of(page: Page, len: usize, memory: &Memory) -> PageRange {
    let area = memory.areas.at(page).map_or(PageRange::single(page), |(area, _)| area);
    PageRange::block(page, len).intersect(area)
}

pub struct Prefetcher {
    queue: Queue<Wanted>,
    streams: Streams,
    writes: WriteGuess,
    clusters: ClusterGuess,
    /// The page whose fault last read its neighbours.
    clustered: Option<Page>,
    /// The pages that every fault brings in together, whatever the guesses.
    cluster: usize,
}

impl Prefetcher {
    pub fn new(cluster: usize) -> Self {
        let (queue, streams, writes, clusters, clustered) = Default::default();
        Self { queue, streams, writes, clusters, clustered, cluster }
    }

    pub fn len(&self) -> usize {
        self.queue.len()
    }

    pub fn extend(&mut self, wanted: impl Iterator<Item = Wanted>) {
        self.queue.extend(wanted);
    }

    pub fn cancel(&mut self, pages: PageRange) {
        self.queue.retain(|wanted| !pages.contains(wanted.page));
    }

    /// Whether a page is about to be brought in with others, if its fault will wait.
    pub fn is_queued(&self, page: Page, memory: &Memory) -> bool {
        let mut soon = self.queue.iter().take(memory.budget.stream_window());
        !self.queue.is_empty()
            && self.streams.has_asked_for(page)
            && soon.any(|wanted| wanted.page == page)
    }

    pub fn on_write(&mut self, page: Page) {
        self.streams.on_write(page);
        self.writes.on_write(page);
    }

    /// The page that a fault needs, and the neighbours that are likely to be wanted, in order.
    pub fn around(&mut self, page: Page, write: bool, memory: &Memory) -> List<Wanted> {
        let (budget, pages) = (&memory.budget, &memory.pages);
        let (guessing, sourced) =
            (budget.stream_window() > 0, memory.tenants.has_source(memory.areas.tenant_of(page)));
        let write = write || (guessing && !sourced && self.writes.on_read(page));
        let needs_read = matches!(pages.entry(page), Entry::Swapped(_) | Entry::Untouched);
        let size = budget.read_block();
        // Among few blocks, two faults in one are no sign of anything.
        let memory_of_faults = (budget.frames / size / 8).min(MEMORY);
        let likely = guessing
            && needs_read
            && self.clusters.on_fault(page.0 / size as u64, memory_of_faults);
        self.clustered = likely.then_some(page).or(self.clustered);
        let is_absent = |other: &Page| match pages.entry(*other) {
            Entry::Resident(_) => false,
            Entry::Untouched if !sourced => false,
            _ => !pages.is_lost(*other),
        };
        let block = block_of(page, self.cluster.max(if likely { size } else { 1 }), memory);
        let others = block
            .iter()
            .filter(|other| *other != page)
            .filter(is_absent)
            .take(memory.room_for_guesses());
        let write_too = write && !sourced && self.writes.is_likely();
        let mut all: List<Wanted> =
            others.map(|other| Wanted { write: write_too, ..Wanted::plain(other) }).collect();
        let index = all.partition_point(|other| other.page < page);
        all.insert(index, Wanted { write, ..Wanted::plain(page) });
        all
    }

    /// Follows streams. `resident` says whether the page had a frame when it faulted.
    pub fn on_fault(&mut self, page: Page, write: bool, resident: bool, memory: &Memory) {
        let (block, largest_window) = (memory.budget.read_block(), memory.budget.stream_window());
        let Some((area, about)) = memory.areas.at(page).filter(|_| largest_window > 0) else {
            return;
        };
        let clustered = self.clustered == Some(page);
        let fault = Sighting { page, write, resident, clustered, area, block, largest_window };
        let verdict = self.streams.on_fault(fault, &mut self.queue, |page, write| {
            match memory.pages.entry(page) {
                Entry::Swapped(_) => Cost::Read,
                Entry::Untouched if memory.tenants.has_source(about.tenant) => Cost::Read,
                Entry::Resident(id) if !would_trap(&memory.pages[id], write) => Cost::Nothing,
                _ => Cost::NoRead,
            }
        });
        memory.tenants.totals().readahead_used.add(verdict.used);
        memory.tenants.totals().readahead_wasted.add(verdict.wasted);
        if verdict.sparse {
            self.clusters.doubt();
        }
    }

    /// After a first touch, asks for zeros all round it if the program is filling that part in.
    /// While frames are plentiful that takes little proof: a page filled in vain costs only time.
    pub fn on_first_touch(&mut self, page: Page, memory: &Memory) {
        let budget = &memory.budget;
        if !self.queue.is_empty() {
            return;
        }
        let plentiful = memory.free_frames() > budget.frames / 4;
        let most = if budget.stream_window() > 0 { budget.cap_bytes / 16 } else { 0 };
        let is_dense = |len: &usize| {
            let block = block_of(page, *len, memory);
            let touched = memory.pages.count_touched(block);
            touched > 1 && touched * if plentiful { 8 } else { 3 } >= block.len()
        };
        let mut sizes = FILL_BLOCKS
            .into_iter()
            .filter(|bytes| *bytes <= most)
            .map(|bytes| budget.pages_in(bytes));
        let block = block_of(page, sizes.find(is_dense).unwrap_or(1).max(self.cluster), memory);
        // Those that come after it are the likelier.
        let others = PageRange { start: page + 1, ..block }
            .iter()
            .chain(PageRange { end: page, ..block }.iter());
        let untouched = others.filter(|other| memory.pages.entry(*other) == Entry::Untouched);
        self.queue.extend(untouched.map(|other| Wanted { streamed: true, ..Wanted::plain(other) }));
    }

    /// How many of the queued pages to start on: none, unless there is room for a good run.
    fn batch_len(&self, memory: &Memory) -> usize {
        // A page takes buffers for the gap before it too.
        let (near, mut buffers, mut last) = (memory.budget.near() as u64, 0, None);
        let spans = self.queue.iter().map(|wanted| {
            let gap = last.replace(wanted.page.0).map(|last: u64| last.abs_diff(wanted.page.0));
            buffers += gap.filter(|gap| *gap <= near).unwrap_or(1).max(1) as usize;
            buffers
        });
        let spans: Vec<usize> =
            spans.take_while(|span| *span <= memory.budget.longest_run()).collect();
        let count = spans
            .partition_point(|span| *span < memory.buffers.available())
            .min(memory.room_for_guesses());
        if count < (spans.len() / 2).min(memory.budget.batch / 2) { 0 } else { count }
    }

    /// Starts on the next batch: it reads the pages that are stored, fills those that are new, and
    /// reopens those that the tracker has closed. Returns whether there was one.
    pub fn start_batch(
        &mut self,
        memory: &mut Memory,
        (vm, storage): (&impl Vm, &impl Storage),
        tickets: &mut Queue<Ticket>,
    ) -> bool {
        let count = self.batch_len(memory);
        let mut batch: Vec<Wanted> = (0..count).filter_map(|_| self.queue.pop()).collect();
        batch.sort_unstable_by_key(|wanted| wanted.page);
        batch.dedup_by_key(|wanted| wanted.page);
        let (mut absent, mut zeros, mut parked, mut protected) =
            (Vec::new(), Vec::new(), Vec::new(), Vec::new());
        for wanted in batch {
            let area = memory.areas.get(wanted.page).filter(|area| area.is_readable());
            let area = area.filter(|area| {
                !memory.tenants.is_suspended(area.tenant) && !memory.pages.is_lost(wanted.page)
            });
            let Some(area) = area else { continue };
            match memory.pages.entry(wanted.page) {
                Entry::Resident(id)
                    if wanted.marker || !would_trap(&memory.pages[id], wanted.write) => {}
                Entry::Resident(id) if memory.pages[id].state == State::Mapped => {
                    memory.pages.touch(id, true);
                    memory.pages.set_write_protected(id, false);
                    protected.push(wanted.page);
                }
                Entry::Resident(id) => parked.push((id, wanted.write)),
                Entry::Untouched if !memory.tenants.has_source(area.tenant) => {
                    zeros.extend((wanted.streamed && !wanted.marker).then_some(wanted.page));
                }
                _ => absent.push(wanted),
            }
        }
        tickets.extend(
            Load::begin_all(&absent, None, memory, (vm, storage)).into_iter().map(Ticket::Load),
        );
        tickets.extend(
            PageRange::runs(zeros)
                .map(|run| Ticket::Load(Load::begin_zeros(run, true, memory, vm))),
        );
        tickets.extend(Unpark::begin_all(&parked, memory, vm).into_iter().map(Ticket::Unpark));
        PageRange::runs(protected).for_each(|run| vm.write_protect(run, false));
        count > 0
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::paging::fixture::{map_zeros, memory};
    use crate::vm::fake::FakeVm;

    #[test]
    fn a_first_touch_fills_its_block_only_once_that_is_filling_up() {
        let (vm, mut prefetcher) = (FakeVm::default(), Prefetcher::new(1));
        let mut memory = memory(300, &vm);
        map_zeros(35..36, &mut memory, &vm);
        prefetcher.on_first_touch(Page(35), &memory);
        assert_eq!(prefetcher.len(), 0);
        map_zeros(44..45, &mut memory, &vm);
        prefetcher.on_first_touch(Page(44), &memory);
        let asked = prefetcher.queue.iter().map(|wanted| wanted.page.0);
        assert!(asked.eq((45..48).chain(32..35).chain(36..44)));
    }

    #[test]
    fn a_batch_leaves_a_frame_for_a_fault() {
        let (vm, mut prefetcher) = (FakeVm::default(), Prefetcher::new(1));
        let mut memory = memory(300, &vm);
        map_zeros(0..memory.budget.frames as u64 - 5, &mut memory, &vm);
        prefetcher.extend((500..600).map(|page| Wanted::plain(Page(page))));
        assert_eq!(prefetcher.batch_len(&memory), 4);
    }
}
