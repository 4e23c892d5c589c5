//! What the program asks to have done to a range of pages: discards, moves, pins, flushes and forks.

use std::ops::Range;
use std::time::Duration;

use super::{BATCH, Env, Next, Paging};
use crate::mappings::area::Area;
use crate::paging::areas::Holder;
use crate::paging::discard::{Discard, free_page_tables};
use crate::paging::lending;
use crate::paging::load::Wanted;
use crate::paging::memory::Memory;
use crate::paging::pages::{FrameEntry, State};
use crate::paging::park::Park;
use crate::paging::protection;
use crate::paging::table::{Entry, FrameId};
use crate::paging::tenants::Backing;
use crate::paging::waiting::{Fault, Origin, Waiters};
use crate::store::storage::Storage;
use crate::store::storage::SwapSlot;
use crate::vm::interface::{Access, Vm};
use crate::vm::page::{Location, Page, PageRange};

/// Those that change pages need their range to be settled.
impl Paging {
    /// Whether no ticket has a page of the range. If one has, no more begin until this is true: the
    /// driver must see to those that there are, and ask again. Once it is true, the range is *settled*
    /// for as long as the lock is kept: nothing is queued for it, and those who waited are to try again.
    pub fn try_settle(&mut self, pages: PageRange, now: Duration) -> bool {
        self.paused = if pages == PageRange::ALL {
            self.has_tickets()
        } else {
            self.memory.pages.is_busy(pages)
        };
        if !self.paused {
            self.prefetcher.cancel(pages);
            self.waiters.end_within(pages, now, &self.memory.tenants);
        }
        !self.paused
    }

    /// Starts or stops paging a range, or changes how. Its pages stay as they are.
    pub fn set_area(&mut self, pages: PageRange, area: Option<Area>) {
        match area {
            Some(area) => self.memory.areas.set(pages, area),
            None => self.memory.areas.remove(pages),
        }
    }

    /// Calls `visit` with each touched page of a range.
    fn for_touched(
        &mut self,
        mut pages: PageRange,
        mut visit: impl FnMut(&mut Memory, Page, Entry),
    ) {
        while !pages.is_empty() {
            let batch: Vec<(Page, Entry)> =
                self.memory.pages.touched_in(pages).take(BATCH).collect();
            pages.start = batch.last().map_or(pages.end, |(page, _)| *page + 1);
            batch.into_iter().for_each(|(page, entry)| visit(&mut self.memory, page, entry));
            self.sync();
        }
    }

    /// Drops all record of the pages in a settled range, whose memory is gone.
    pub fn forget(&mut self, pages: PageRange, vm: &impl Vm) {
        vm.forget(pages);
        for (range, area) in self.memory.areas.within(pages) {
            self.for_touched(range, |memory, page, entry| {
                match entry {
                    Entry::Resident(id) => protection::unrestrict(&[id], memory, vm),
                    Entry::Compressed(item) => {
                        let copy = memory.tier.abandon(item);
                        copy.into_iter().for_each(|copy| memory.pages.free_copy(copy));
                    }
                    _ => _ = memory.reserve.remove(page),
                }
                memory.pages.forget(page, area.tenant);
            });
        }
        self.memory.compact_tier(vm);
        self.memory.pages.forget_lost(pages);
        Discard::begin_unused(&mut self.memory).run(&mut self.memory, vm);
        self.memory.publish();
    }

    /// Makes the pages of a settled range untouched again. Any that are pinned must then be fetched.
    pub fn discard(&mut self, pages: PageRange, vm: &impl Vm) {
        for (page, _) in self.memory.pages.lost_in(pages) {
            vm.unmap_sigbus(page, self.memory.areas.get(page).expect("it is in an area").prot);
        }
        vm.discard(&[pages]);
        self.forget(pages, vm);
        free_page_tables(
            pages.iter().next().into_iter().chain(pages.iter().next_back()),
            &self.memory,
            vm,
        );
    }

    /// Follows the pages of a settled range, which the kernel has moved to where there were none.
    pub fn relocate(&mut self, pages: PageRange, to: Page) {
        self.for_touched(pages, |memory, page, entry| {
            let moved = to + (page - pages.start);
            memory.pages.relocate(page, moved);
            memory.reserve.remove(page);
            if let Entry::Compressed(item) = entry {
                memory.tier.relocate(item, moved);
            }
        });
    }

    /// Has the kernel write-protect those pages of a settled range again that it should.
    pub fn reprotect(&self, pages: PageRange, vm: &impl Vm) {
        let frames = self.memory.pages.frames_in(pages).map(|id| &self.memory.pages[id]);
        let clean = frames.filter(|frame| frame.state == State::Mapped && frame.write_protected);
        PageRange::runs(clean.map(|frame| frame.page)).for_each(|run| vm.write_protect(run, true));
    }

    /// Parks those pages of a settled range that are `chosen`, up to `most`.
    pub fn park_now(
        &mut self,
        pages: PageRange,
        (chosen, most): (impl Fn(&FrameEntry) -> bool, usize),
        vm: &impl Vm,
    ) {
        let Memory { pages: known, areas, .. } = &self.memory;
        let is_open =
            |id: &FrameId| known[*id].state == State::Mapped && !areas.is_pinned(known[*id].page);
        let frames = known.frames_in(pages).filter(|id| chosen(&known[*id])).take(most);
        let frames: Vec<FrameId> = frames.filter(is_open).collect();
        Park::run(frames.into_iter(), &mut self.memory, vm);
    }

    /// Queues the pages of a range that need reading, up to half of the frames.
    pub fn prefetch(&mut self, pages: PageRange) {
        let Memory { pages: known, areas, tenants, budget, .. } = &self.memory;
        let room = (budget.frames / 2).saturating_sub(self.prefetcher.len());
        if areas.get(pages.start).is_some_and(|area| tenants.has_source(area.tenant)) {
            self.prefetcher.extend(pages.iter().take(room).map(Wanted::plain));
        } else {
            let absent = known.touched_in(pages).filter(|(_, entry)| entry.frame().is_none());
            self.prefetcher.extend(absent.take(room).map(|(page, _)| Wanted::plain(page)));
        }
    }

    /// Keeps pages from being closed or evicted, and queues those that are stored. They must then be fetched.
    pub fn pin(&mut self, pages: PageRange) {
        self.memory.areas.pin(pages);
        let absent =
            self.memory.pages.touched_in(pages).filter(|(_, entry)| entry.frame().is_none());
        self.prefetcher
            .extend(absent.map(|(page, _)| Wanted { write: true, ..Wanted::plain(page) }));
    }

    pub fn unpin(&mut self, pages: PageRange) {
        self.memory.areas.unpin(pages);
    }

    /// Pins pages for a system call. Once none of them is leaving, one that is touched stays open to that
    /// kind of touch.
    pub fn hold(&mut self, pages: PageRange, holder: Holder) {
        self.memory.areas.hold(pages, holder);
    }

    pub fn release(&mut self, holder: Holder) {
        self.memory.areas.release(|other| other == holder);
    }

    /// Takes over untouched pages of an area that the kernel has filled, each at a first touch.
    pub fn adopt(&mut self, pages: PageRange) {
        let tenant = self.memory.areas.tenant_of(pages.start);
        for page in pages.iter() {
            self.memory.pages.adopt(page, tenant);
            if self.memory.pages.pending_events() > BATCH {
                self.sync();
            }
        }
        self.memory
            .tenants
            .count(tenant, |counters| counters.count_first_touches(pages.len() as u64));
        self.memory.publish();
    }

    /// Lifts the tracker's `mprotect` from a settled range, which the program is about to change.
    pub fn unrestrict(&mut self, pages: PageRange, vm: &impl Vm) {
        let known = &self.memory.pages;
        let restricted: Vec<FrameId> =
            known.frames_in(pages).filter(|id| known[*id].access != Access::Full).collect();
        restricted.into_iter().for_each(|id| protection::lift(id, &mut self.memory, vm));
    }

    /// The parking area has grown.
    pub fn add_parking(&mut self, slots_in_all: usize) {
        self.memory.pages.add_parking(slots_in_all);
    }

    /// Works towards having pinned pages mapped and writable, but for those that are lost or unreadable.
    /// `rest` shrinks as they are. Until it is empty, the driver must take steps and call again.
    pub fn fetch(&mut self, rest: &mut PageRange, env: &Env<'_, impl Vm, impl Storage>) {
        while !rest.is_empty() {
            let readable =
                self.memory.areas.iter_within(*rest).find(|(_, area)| area.is_readable());
            let Some((PageRange { start: page, .. }, _)) = readable else {
                return rest.start = rest.end;
            };
            rest.start = page;
            let is_open = |frame: &FrameEntry| {
                (frame.state, frame.write_protected, frame.access)
                    == (State::Mapped, false, Access::Full)
            };
            if self.memory.pages.frame_of(page).is_some_and(is_open)
                || self.memory.pages.is_lost(page)
            {
                env.vm.open(PageRange::single(page));
                rest.start = page + 1;
                continue;
            }
            let fault = Fault { page, write: true, origin: Origin::Pager, thread: 0 };
            match self.begin(fault, env).0 {
                Next::Retry => {}
                Next::Run(ticket) => return self.hand_over(fault, ticket),
                Next::Wait | Next::Foreign => return,
            }
        }
    }

    /// The first dirty pages of a settled range, up to `most`, and where their bytes are. They stay
    /// unchanged, unless pinned, until [`end_flush`](Self::end_flush), which must come under the same lock.
    pub fn begin_flush(
        &mut self,
        pages: PageRange,
        most: usize,
        vm: &impl Vm,
    ) -> Vec<(Page, Location)> {
        let memory = &mut self.memory;
        let dirty: Vec<FrameId> =
            memory.pages.frames_in(pages).filter(|id| memory.pages[*id].dirty).take(most).collect();
        let locate = |id: FrameId| {
            let frame = memory.pages[id];
            let location =
                frame.state.parked_at().map_or(Location::Home(frame.page), Location::Parked);
            // A pinned page stays writable, and so stays dirty.
            if frame.state == State::Mapped && !memory.areas.is_pinned(frame.page) {
                protection::write_protect(id, true, memory, vm);
                protection::unrestrict(&[id], memory, vm);
            }
            let fingerprints = memory.tenants.fingerprints(frame.tenant);
            fingerprints.set(frame.page, vm.read(location, |bytes| fingerprints.key().hash(bytes)));
            (frame.page, location)
        };
        dirty.into_iter().map(locate).collect()
    }

    pub fn end_flush(&mut self, flushed: &[(Page, Location)], written: bool, vm: &impl Vm) {
        for (page, _) in flushed {
            let memory = &mut self.memory;
            let id = memory.pages.entry(*page).frame().expect("the lock was kept");
            let frame = memory.pages[id];
            memory.tenants.count(frame.tenant, |counters| counters.writebacks.add(written.into()));
            if written && !memory.areas.is_pinned(*page) {
                memory.pages.mark_clean(id);
                if matches!(frame.state, State::Unwritten(_)) {
                    self.reclaimer.on_cleaned(id, memory);
                }
            } else if frame.state == State::Mapped {
                protection::reopen(id, memory, vm);
            }
        }
    }

    /// All must be settled.
    pub fn before_fork(&mut self, vm: &impl Vm) {
        Discard::begin_unused(&mut self.memory).run(&mut self.memory, vm);
        self.memory.pages.mark_all_shared();
    }

    /// Before a fork that makes no room for a second copy: all that can be is borrowed from now on, here and
    /// in the child. It must follow [`before_fork`](Self::before_fork).
    pub fn lend(&mut self, vm: &impl Vm) {
        lending::lend_all(&mut self.memory, vm);
    }

    fn slot_of(&self, entry: Entry) -> Option<SwapSlot> {
        match entry {
            Entry::Swapped(copy) => copy.whole(),
            Entry::Resident(id) => self.memory.pages[id].copy?.whole(),
            Entry::Compressed(item) => self.memory.tier.copy_of(item)?.whole(),
            Entry::Untouched | Entry::Filled(_) => None,
        }
    }

    /// Moves what is stored in some of the ancestors' slots to this process's own. No page may be busy.
    /// `copy` copies up to `batch` slots, each to another, and returns whether it could.
    pub fn take_over_slots(
        &mut self,
        theirs: &[Range<usize>],
        batch: usize,
        mut copy: impl FnMut(&[SwapSlot], &[SwapSlot]) -> bool,
    ) {
        let is_theirs = |slot: &SwapSlot| theirs.iter().any(|it| it.contains(&(slot.0 as usize)));
        let (stripe, (log, swap)) = (self.memory.budget.stripe(), self.memory.pages.log_mut());
        for extent in log.ids() {
            let list = |slots: Range<u32>| slots.map(SwapSlot).collect::<Vec<_>>();
            let from = list(log.slots(extent));
            let Some(to) = from
                .first()
                .is_some_and(is_theirs)
                .then(|| swap.take_whole_run(from.len(), stripe))
                .flatten()
            else {
                continue;
            };
            if !copy(&from, &list(to.clone())) {
                return swap.free_run(to);
            }
            log.shift(extent, to.start, swap);
        }
        let mut rest = PageRange::ALL;
        loop {
            let stored = |(page, entry)| Some((page, self.slot_of(entry).filter(is_theirs)?));
            let (pages, from): (Vec<Page>, Vec<SwapSlot>) =
                self.memory.pages.touched_in(rest).filter_map(stored).take(batch).unzip();
            let Some(last) = pages.last() else { return };
            rest.start = *last + 1;
            let to: Vec<SwapSlot> = from.iter().map_while(|_| self.swap_space().take()).collect();
            if to.len() < from.len() || !copy(&from, &to) {
                return to.into_iter().for_each(|slot| self.swap_space().free(slot));
            }
            for (page, slot) in pages.into_iter().zip(to) {
                match self.memory.pages.entry(page) {
                    Entry::Compressed(item) => self.memory.tier.move_copy(item, slot),
                    _ => self.memory.pages.move_copy(page, slot),
                }
            }
            from.into_iter().for_each(|slot| self.swap_space().free(slot));
        }
    }

    /// In a forked child, once its areas are registered: drops what it must not keep. `has_run` says whether
    /// any of the program's code may have run in the child.
    pub fn after_fork(&mut self, has_run: bool, vm: &impl Vm) {
        self.waiters = Waiters::default();
        self.memory.areas.release(|_| true);
        self.memory.buffers.reset(vm);
        // It gets more as its allowance has room for them.
        self.memory.buffers.resize(self.memory.buffers.count().min(2), vm);
        for (pages, area) in self.memory.areas.within(PageRange::ALL) {
            if area.dont_fork {
                self.forget(pages, vm);
            } else if area.wipe_on_fork
                || self.memory.tenants.backing(area.tenant) == Backing::SharedSource
            {
                self.discard(pages, vm);
            }
            self.set_area(pages, area.inherited());
        }
        if vm.capabilities().closes_pages {
            return;
        }
        // The write protection of userfaultfd is not inherited, so a clean page could be written unseen.
        if has_run {
            let pages = &mut self.memory.pages;
            let is_clean = |id: &FrameId| pages[*id].state == State::Mapped && !pages[*id].dirty;
            let mut clean: Vec<FrameId> = pages.ids().filter(is_clean).collect();
            clean.sort_unstable_by_key(|id| pages[*id].page);
            clean.iter().for_each(|id| pages.withdraw(*id));
            Discard::begin_mapped(clean, &mut self.memory).run(&mut self.memory, vm);
        }
        self.reprotect(PageRange::ALL, vm);
    }

    /// In a forked child that is to have no pager: writes a page that is in memory, but not at home, there.
    pub fn copy_home(&mut self, page: Page, vm: &impl Vm) {
        let to = Location::Home(page);
        match self.memory.pages.entry(page) {
            Entry::Resident(id) => self.memory.pages[id]
                .state
                .parked_at()
                .into_iter()
                .for_each(|slot| vm.copy(to, Location::Parked(slot))),
            Entry::Compressed(item) => self.memory.tier.decompress(item, to, vm),
            Entry::Filled(word) => {
                vm.write(to, |bytes| bytes.as_chunks_mut().0.fill(word.to_ne_bytes()))
            }
            Entry::Untouched | Entry::Swapped(_) => {}
        }
    }
}
