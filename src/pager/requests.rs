//! What the program's threads can ask of the engine.

use std::io;
use std::ops::Range;

use super::areas::Area;
use super::budget::Budget;
use super::engine::{Engine, RUN_BYTES};
use super::pages::{Entry, FrameId, State, TenantId};
use super::tenants::Source;
use super::transfer::Wanted;
use crate::options::check_cap;
use crate::sys::memory::{Access, DUMPED};
use crate::units::Bytes;
use crate::{Error, Result};

/// Pages looked at in one go, which bounds the memory that a huge range needs.
const BATCH: usize = 4096;

impl Engine {
    /// Starts paging a fresh mapping, as a new tenant.
    pub fn attach(&mut self, bytes: Range<usize>, source: Option<Source>) -> Result<TenantId> {
        // Touched once while whole, the pieces that `mprotect` later cuts can always merge again.
        self.ports.memory.copy(bytes.start..bytes.start + 1, self.zeros.range().start);
        self.ports.memory.discard(std::slice::from_ref(&bytes));
        self.enlist(bytes.clone()).map_err(Error::os("register a region"))?;
        let dumped = bytes.start..bytes.end.min(bytes.start + DUMPED);
        let _ = self.ports.memory.advise(dumped, libc::MADV_DODUMP);
        let pages = self.pages_over(&bytes);
        let tenant = self.add_tenant(pages.clone(), source)?;
        self.areas.set(pages, Area::new(tenant));
        Ok(tenant)
    }

    /// Has the kernel send a mapping's faults here.
    pub fn enlist(&self, bytes: Range<usize>) -> nix::Result<()> {
        // This fails only on a kernel without huge pages.
        let _ = self.ports.memory.advise(bytes.clone(), libc::MADV_NOHUGEPAGE);
        self.ports.memory.advise(bytes.clone(), libc::MADV_DONTFORK)?;
        self.uffd.register(bytes, true)
    }

    pub fn detach(&mut self, tenant: TenantId) {
        let pages = self.tenants[tenant].pages.clone();
        self.pins.retain(|pin| !pages.contains(&pin.start));
        self.discard(pages.clone());
        self.areas.remove(pages);
        self.tenants.remove(tenant);
    }

    /// Leaves nothing under way in a range: no transfer, no read-ahead, no waiting fault.
    pub fn settle_range(&mut self, pages: &Range<u64>) {
        self.wanted.retain(|wanted| !pages.contains(&wanted.page));
        if !self.ports.io.is_idle()
            && self.pages.held_in(pages.clone()).any(|id| self.pages[id].state.is_in_transit())
        {
            self.drain();
        }
        self.dismiss_waiting(pages);
    }

    /// Calls `visit` with the touched pages of a range, a batch at a time.
    pub fn for_touched(
        &mut self,
        mut pages: Range<u64>,
        mut visit: impl FnMut(&mut Self, Vec<(u64, Entry)>),
    ) {
        while !pages.is_empty() {
            let batch: Vec<(u64, Entry)> =
                self.pages.touched_in(pages.clone()).take(BATCH).collect();
            pages.start = batch.last().map_or(pages.end, |(page, _)| page + 1);
            visit(self, batch);
        }
    }

    /// Drops all record of the pages in a settled range, whose memory is gone.
    pub fn forget(&mut self, pages: Range<u64>) {
        let mut any = false;
        for (range, area) in self.areas.within(pages.clone()) {
            self.for_touched(range, |engine, batch| {
                let mut parked = Vec::new();
                for (page, entry) in batch {
                    if let Entry::Held(id) = entry {
                        parked.extend(engine.pages[id].state.place());
                        engine.unguard(id);
                    }
                    engine.pages.forget(page, entry, area.tenant);
                    engine.sampler.forget(page);
                    any = true;
                }
                engine.parking.release(&mut engine.ports.memory, parked);
            });
        }
        self.lost.retain(|page, _| !pages.contains(page));
        if any {
            self.buffered.retain(|id| self.pages[*id].state != State::Free);
            self.unwritten.retain(|id| self.pages[*id].state != State::Free);
            self.ports.recorder.iter_mut().for_each(|recorder| recorder.discard(pages.clone()));
            self.publish();
        }
    }

    /// Makes pages of an area untouched again.
    pub fn discard(&mut self, pages: Range<u64>) {
        self.settle_range(&pages);
        for (&page, _) in self.lost.range(pages.clone()).filter(|_| !self.uffd.can_poison) {
            let (bytes, area) =
                (self.span(page, 1), self.areas.get(page).expect("it is in an area"));
            let renewed = self.ports.memory.renew(bytes.clone(), area.prot);
            Self::must(renewed.and_then(|()| self.enlist(bytes)), "replace a lost page");
        }
        let bytes = self.bytes_of(&pages);
        self.ports.memory.discard(&[bytes]);
        self.forget(pages.clone());
        self.free_page_tables(&[pages.start, pages.end - 1]);
        // What is pinned must stay mapped.
        for pin in self.pins.clone() {
            self.fetch(pin.start.max(pages.start)..pin.end.min(pages.end));
        }
    }

    pub fn pinned(&self) -> usize {
        self.pins.iter().map(|pin| (pin.end - pin.start) as usize).sum::<usize>() + self.locked
    }

    /// Brings in what is paged and writable of a range, and maps it so. Other faults wait meanwhile.
    pub fn fetch(&mut self, pages: Range<u64>) {
        self.pins.push(pages.clone());
        for (range, _) in
            self.areas.within(pages).into_iter().filter(|(_, area)| area.is_readable())
        {
            let touched = self.pages.touched_in(range.clone());
            let absent = touched.filter(|(_, entry)| !matches!(entry, Entry::Held(_)));
            self.wanted
                .extend(absent.map(|(page, _)| Wanted { write: true, ..Wanted::plain(page) }));
            for page in range {
                self.fetching = Some(page);
                while !self.bring(page, true) {
                    while self.read_ahead() || self.reclaim() {}
                    self.drain();
                }
            }
        }
        self.fetching = None;
        self.pins.pop();
        self.publish();
    }

    /// Brings pages in, and keeps them from being closed or evicted.
    pub fn pin(&mut self, bytes: Range<usize>) -> Result<()> {
        let pages = self.pages_over(&bytes);
        let count = (pages.end - pages.start) as usize;
        let room = self.budget.pinnable().saturating_sub(self.pinned());
        if count > room {
            let size = |pages: usize| Bytes((pages * self.budget.page) as u64);
            return Err(Error::Invalid(format!(
                "cannot pin {}: half of the cap may be pinned, and {} of that is left; pin less at a \
                 time, or raise the cap",
                size(count),
                size(room),
            )));
        }
        self.fetch(pages.clone());
        if let Some((_, why)) = self.lost.range(pages.clone()).next() {
            return Err(Error::Store(why.clone()));
        }
        self.pins.push(pages);
        Ok(())
    }

    pub fn unpin(&mut self, bytes: Range<usize>) {
        let pages = self.pages_over(&bytes);
        if let Some(index) = self.pins.iter().position(|pin| *pin == pages) {
            self.pins.swap_remove(index);
        }
    }

    /// Queues the pages of a range that need reading, up to half of the frames.
    pub fn prefetch(&mut self, pages: Range<u64>) {
        let room = (self.budget.frames / 2).saturating_sub(self.wanted.len());
        let absent: Vec<u64> = if self.source_of(pages.start).is_some() {
            pages.take(room).collect()
        } else {
            let touched = self.pages.touched_in(pages);
            let absent = touched.filter(|(_, entry)| !matches!(entry, Entry::Held(_)));
            absent.map(|(page, _)| page).take(room).collect()
        };
        self.wanted.extend(absent.into_iter().map(Wanted::plain));
    }

    /// Writes the first dirty pages from `next` on to their shared file. Returns where to go on.
    pub fn flush_some(&mut self, tenant: TenantId, next: u64) -> io::Result<Option<u64>> {
        let Some(source) = self.tenants[tenant].source.clone().filter(|source| source.shared)
        else {
            let why = "a shared file stays with the parent at a fork; map it again in the child";
            return Err(io::Error::new(io::ErrorKind::Unsupported, why));
        };
        let pages = self.tenants[tenant].pages.clone();
        self.drain();
        let dirty =
            self.pages.held_in(next.max(pages.start)..pages.end).filter(|id| self.pages[*id].dirty);
        let dirty: Vec<FrameId> = dirty.take((4 * RUN_BYTES / self.budget.page).max(1)).collect();
        let mut pieces: Vec<(u64, Range<usize>)> = Vec::new();
        for &id in &dirty {
            let page = self.pages[id].page;
            let bytes = self.pages[id].state.place().map(|slot| self.parking.bytes(slot));
            // A pinned page stays writable, and so stays dirty.
            if bytes.is_none() && !self.is_pinned(page) {
                self.set_protected(id, true);
                self.unguard(id);
            }
            let (bytes, offset) =
                (bytes.unwrap_or(self.span(page, 1)), self.bytes_of(&(0..page - pages.start)).end);
            self.tenants[tenant].fingerprints.update(page, self.ports.memory.bytes(bytes.clone()));
            match pieces.last_mut() {
                Some((at, last))
                    if last.end == bytes.start && *at as usize + last.len() == offset =>
                {
                    last.end = bytes.end
                }
                _ => pieces.push((offset as u64, bytes)),
            }
        }
        let batch =
            pieces.into_iter().map(|(offset, bytes)| (offset, self.ports.memory.bytes(bytes)));
        let outcome = source.store.write(&batch.collect::<Vec<_>>());
        for &id in &dirty {
            match self.pages[id].state {
                State::Mapped if outcome.is_err() => self.reopen(id),
                _ if outcome.is_err() || self.is_pinned(self.pages[id].page) => {}
                State::Unwritten(place) => self.buffer_victim(id, place, None),
                _ => self.pages[id].dirty = false,
            }
            debug_assert!(self.pages[id].dirty || self.pages[id].access == Access::Full);
        }
        self.unwritten.retain(|id| self.pages[*id].dirty);
        outcome?;
        self.count(tenant, |counters| counters.writebacks.add(dirty.len() as u64));
        Ok(dirty.last().map(|id| self.pages[*id].page + 1))
    }

    /// Takes a new cap, and leaves getting under it to reclaim. What is pinned has to fit.
    pub fn resize(&mut self, cap: usize) {
        let Budget { page, readahead, buffers, exact, .. } = self.budget;
        if !exact {
            self.budget = Budget::new(cap.max(2 * self.pinned() * page), page, readahead);
        }
        if self.budget.buffers != buffers {
            self.drain();
            self.buffers.reset(self.budget.buffers, &mut self.ports.memory);
        }
        if !self.pages.is_apart() {
            self.pages.resize(TenantId(0), self.budget.frames);
        }
        self.publish();
    }

    /// Takes a cap that is to stay.
    pub fn set_cap(&mut self, cap: usize) -> Result<()> {
        if self.pinned() > check_cap(cap, self.budget.page)? / self.budget.page / 2 {
            return Err(Error::Invalid(format!(
                "a cap of {} is less than twice what is pinned; drop some pins first",
                Bytes(cap as u64)
            )));
        }
        self.governor.fix_cap(cap);
        self.resize(cap);
        self.govern();
        Ok(())
    }

    /// Returns once the pager is under its cap, or can get no lower.
    pub fn shrink(&mut self) {
        while self.pages.held() > self.budget.frames {
            if !self.reclaim() {
                if self.ports.io.is_idle() {
                    break;
                }
                self.drain();
            }
            self.ports.io.submit();
        }
        self.publish();
    }

    pub fn health(&self) -> Result<()> {
        self.lost
            .values()
            .next()
            .or(self.full.as_ref())
            .map_or(Ok(()), |text| Err(Error::Store(text.clone())))
    }
}
