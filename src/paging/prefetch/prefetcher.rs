//! The queue of pages to bring in ahead of need, and the guesses that fill it.

use super::around::{BLOCK_BYTES, Clock, NeighbourGuess, RINGS, Source};
use super::streams::{Cost, Sighting, Streams};
use super::writes::WriteGuess;
use crate::collections::{List, Queue};
use crate::paging::load::{Load, Wanted};
use crate::paging::log::ExtentId;
use crate::paging::memory::Memory;
use crate::paging::pages::{FrameEntry, State};
use crate::paging::protection;
use crate::paging::table::{Entry, Stored};
use crate::paging::ticket::Ticket;
use crate::paging::unpark::Unpark;
use crate::policy::bits::Arrival;
use crate::store::storage::Storage;
use crate::vm::interface::{Access, Vm};
use crate::vm::page::{Page, PageRange};

/// Bytes in the blocks that are filled with zeros together, largest first.
const FILL_BLOCKS: [usize; 3] = [2 << 20, 256 << 10, 64 << 10];
/// The most that one tracking trap opens.
const REOPENED_BYTES: usize = 64 << 10;
/// A neighbour is on trial while a third of the frames are filled anew, but no more than this many.
const LONGEST_TRIAL: usize = 4096;
/// The share of a ring that must be wanted, for those of its pages that need a transfer of their own.
const OWN_TRANSFER_PAYS: f32 = 0.35;

/// Whether a touch would come to the pager, though the page is in memory and not busy.
fn would_trap(frame: &FrameEntry, write: bool) -> bool {
    match frame.state {
        State::Mapped => match frame.access {
            Access::Full => write && frame.write_protected,
            Access::Read => write,
            Access::None => true,
        },
        state => state.parked_at().is_some(),
    }
}

/// The aligned block of `len` pages that holds a page, as far as the page's area goes.
fn block_of(page: Page, len: usize, memory: &Memory) -> PageRange {
    let area = memory.areas.at(page).map_or(PageRange::single(page), |(area, _)| area);
    PageRange::block(page, len).intersect(area)
}

fn clock(memory: &Memory) -> Clock {
    let horizon = (memory.budget.frames / 3).min(LONGEST_TRIAL);
    Clock { now: memory.pages.loads(), horizon: horizon as u64 }
}

/// Where a page would come from. `None` if it has a frame, needs only zeros, or is lost.
fn source_of(page: Page, entry: Entry, sourced: bool, memory: &Memory) -> Option<Source> {
    match entry {
        Entry::Resident(_) => None,
        Entry::Untouched if !sourced => None,
        Entry::Compressed(_) | Entry::Filled(_) => Some(Source::Tier),
        _ if memory.pages.is_lost(page) => None,
        _ => Some(if entry.log_slot().is_some() { Source::Log } else { Source::Store }),
    }
}

/// Whether a neighbour comes at no more cost than a copy, when `size` pages are brought in together.
fn shares_transfer(faulting: Entry, source: Source, neighbour: Entry, size: usize) -> bool {
    match (faulting, neighbour) {
        (Entry::Swapped(own), Entry::Swapped(theirs)) => match (own.at, theirs.at) {
            (Stored::Whole(own), Stored::Whole(theirs)) => {
                own.0.abs_diff(theirs.0) as usize <= size
            }
            (Stored::Packed(own), Stored::Packed(theirs)) => {
                ExtentId::of(own) == ExtentId::of(theirs)
            }
            _ => false,
        },
        (_, Entry::Compressed(_) | Entry::Filled(_)) => source != Source::Store,
        _ => true,
    }
}

pub struct Prefetcher {
    queue: Queue<Wanted>,
    streams: Streams,
    writes: WriteGuess,
    neighbours: NeighbourGuess,
    /// The page whose fault last brought in a block of its neighbours, and that block's size.
    clustered: Option<(Page, usize)>,
    /// The pages that every fault brings in together, whatever the guesses.
    cluster: usize,
    /// The pages that a tracking trap opens together: as many as the last fault found worth bringing in.
    reopened: usize,
}

impl Prefetcher {
    pub fn new(cluster: usize) -> Self {
        let (queue, streams, writes, neighbours, clustered) = Default::default();
        Self { queue, streams, writes, neighbours, clustered, cluster, reopened: 1 }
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

    pub fn on_write(&mut self, page: Page, memory: &Memory) {
        self.streams.on_write(page);
        if memory.pages.frame_of(page).is_some_and(|frame| !frame.dirty && frame.copy.is_some()) {
            self.writes.on_write();
        }
    }

    /// Whether a page that is about to be brought in for reading should be mapped writable.
    fn expects_write(&mut self, page: Page, memory: &Memory) -> bool {
        let sourced = memory.tenants.has_source(memory.areas.tenant_of(page));
        let has_copy = match memory.pages.entry(page) {
            Entry::Compressed(item) => memory.tier.copy_of(item).is_some(),
            entry => matches!(entry, Entry::Swapped(_)),
        };
        memory.budget.stream_window() > 0 && !sourced && has_copy && self.writes.on_read(page)
    }

    /// Every fault, even on a resident page, may show that a page on trial was wanted.
    pub fn end_trials(&mut self, page: Page, memory: &Memory) {
        self.neighbours.on_fault(page, clock(memory));
    }

    pub fn on_evicted(&mut self, page: Page, memory: &Memory) {
        self.neighbours.on_evicted(page, clock(memory));
    }

    /// The neighbours of a faulting page that are likely to be wanted, in order, each with whether it
    /// is on trial.
    fn likely_neighbours(&mut self, page: Page, memory: &Memory) -> List<(Page, bool)> {
        let (budget, pages) = (&memory.budget, &memory.pages);
        let sourced = memory.tenants.has_source(memory.areas.tenant_of(page));
        let entry = pages.entry(page);
        let source = source_of(page, entry, sourced, memory).expect("it is absent");
        let goes_with = |other: &Page| {
            let theirs = source_of(*other, pages.entry(*other), sourced, memory);
            *other != page
                && theirs.is_some_and(|theirs| theirs == source || source != Source::Tier)
        };
        let always = block_of(page, self.cluster, memory);
        if budget.stream_window() == 0 {
            return always.iter().filter(goes_with).map(|other| (other, false)).collect();
        }
        let sizes = BLOCK_BYTES.map(|bytes| budget.pages_in(bytes));
        let blocks = sizes.map(|size| block_of(page, size, memory));
        let ring_of = |other: Page| blocks.iter().position(|block| block.contains(other));
        let situation = self.neighbours.situation(source, page.0 / sizes[RINGS - 1] as u64);
        let tried = self.neighbours.try_one(situation, clock(memory), |ring, random| {
            let in_ring = blocks[ring].iter().filter(|other| ring_of(*other) == Some(ring));
            let candidates: List<Page> = in_ring.filter(goes_with).collect();
            candidates.get(random as usize % candidates.len().max(1)).copied()
        });
        let rings = self.neighbours.rings(situation);
        if rings > 1 {
            self.clustered = Some((page, sizes[rings - 1]));
        }
        let size = rings.checked_sub(1).map_or(1, |ring| sizes[ring]);
        self.reopened = size.min(budget.pages_in(REOPENED_BYTES));
        let mut pays = |other: &Page| {
            let same_transfer = shares_transfer(entry, source, pages.entry(*other), size);
            let advantage = ring_of(*other).map(|ring| self.neighbours.advantage(situation, ring));
            always.contains(*other) || same_transfer || advantage > Some(OWN_TRANSFER_PAYS)
        };
        let others = block_of(page, size.max(self.cluster), memory).iter().filter(goes_with);
        let is_tried = |other: Page| Some(other) == tried && !always.contains(other);
        others.filter(|other| pays(other)).map(|other| (other, is_tried(other))).collect()
    }

    /// The page that a fault needs, and the neighbours that are to come with it, in order.
    pub fn around(&mut self, page: Page, write: bool, memory: &Memory) -> List<Wanted> {
        let mut all = List::default();
        let mut others = self.likely_neighbours(page, memory);
        others.sort_unstable_by_key(|(other, _)| other.0.abs_diff(page.0));
        for (page, marker) in others.into_iter().take(memory.room_for_guesses()) {
            let write = self.expects_write(page, memory);
            all.push(Wanted { page, write, marker, arrival: Arrival::Neighbour });
        }
        all.push(Wanted {
            write: write || self.expects_write(page, memory),
            ..Wanted::plain(page)
        });
        all.sort_unstable_by_key(|wanted| wanted.page);
        all
    }

    /// At a tracking trap, takes the closed neighbours to be referenced too. The caller must open the page.
    pub fn reopen_around(&self, page: Page, memory: &mut Memory, vm: &impl Vm) {
        for other in block_of(page, self.reopened, memory).iter().filter(|other| *other != page) {
            let Some(id) = memory.pages.entry(other).frame() else { continue };
            let frame = &memory.pages[id];
            if frame.state == State::Mapped && frame.access == Access::None && !frame.sampled {
                memory.pages.touch(id, false);
                protection::grant(id, memory, vm);
            }
        }
    }

    /// `resident` says whether the page had a frame when it faulted.
    pub fn follow_streams(&mut self, page: Page, write: bool, resident: bool, memory: &Memory) {
        let (slack, largest_window) = (memory.budget.scan_slack(), memory.budget.stream_window());
        let Some((area, about)) = memory.areas.at(page).filter(|_| largest_window > 0) else {
            return;
        };
        let clustered = self.clustered.filter(|(last, _)| *last == page).map(|(_, size)| size);
        let fault = Sighting { page, write, resident, clustered, area, slack, largest_window };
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
        self.queue.extend(
            untouched.map(|other| Wanted { arrival: Arrival::Streamed, ..Wanted::plain(other) }),
        );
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
        let mut restricted = Vec::new();
        for wanted in batch {
            let area = memory.areas.get(wanted.page).filter(|area| area.is_readable());
            let area = area.filter(|area| {
                !memory.tenants.is_suspended(area.tenant) && !memory.pages.is_lost(wanted.page)
            });
            let Some(area) = area else { continue };
            match memory.pages.entry(wanted.page) {
                Entry::Resident(id)
                    if wanted.marker || !would_trap(&memory.pages[id], wanted.write) => {}
                Entry::Resident(id)
                    if memory.pages[id].state == State::Mapped
                        && memory.pages[id].access != Access::Full =>
                {
                    (wanted.write && !memory.pages[id].dirty).then(|| self.writes.on_write());
                    memory.pages.touch(id, wanted.write);
                    protection::grant(id, memory, vm);
                    restricted.push(wanted.page);
                }
                Entry::Resident(id) if memory.pages[id].state == State::Mapped => {
                    self.writes.on_write();
                    memory.pages.touch(id, true);
                    memory.pages.set_write_protected(id, false);
                    protected.push(wanted.page);
                }
                Entry::Resident(id) => parked.push((id, wanted.write)),
                Entry::Untouched if !memory.tenants.has_source(area.tenant) => {
                    zeros.extend(
                        (wanted.arrival == Arrival::Streamed && !wanted.marker)
                            .then_some(wanted.page),
                    );
                }
                _ => {
                    let write =
                        wanted.write || (!wanted.marker && self.expects_write(wanted.page, memory));
                    absent.push(Wanted { write, ..wanted });
                }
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
        for run in PageRange::runs(protected) {
            vm.write_protect(run, false);
            vm.open(run);
        }
        PageRange::runs(restricted).for_each(|run| _ = vm.open(run));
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
