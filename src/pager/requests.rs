//! What the program's threads can ask of the engine.

use std::ops::Range;
use std::os::fd::RawFd;

use super::budget::Budget;
use super::engine::Engine;
use super::pages::{Entry, State};
use super::transfer::Wanted;
use crate::options::check_cap;
use crate::store::slots::Slots;
use crate::sys::memory::Access;
use crate::units::Bytes;
use crate::{Error, Result};

/// Pages forgotten at a time, which bounds the memory that a huge discard needs.
const FORGET_BATCH: usize = 4096;

impl Engine {
    fn pages_over(&self, bytes: &Range<usize>) -> Range<u64> {
        let first = self.page_at(bytes.start);
        first..if bytes.is_empty() { first } else { self.page_at(bytes.end - 1) + 1 }
    }

    /// Starts paging a fresh mapping. Returns where its SIGSEGVs go, if they are ours.
    pub fn attach(&mut self, bytes: Range<usize>) -> Result<Option<RawFd>> {
        // Touched once while whole, the pieces that `mprotect` later cuts can always merge again.
        self.memory.copy(bytes.start..bytes.start + 1, self.zeros.range().start);
        self.memory.discard(std::slice::from_ref(&bytes));
        self.uffd.register(bytes.clone(), true).map_err(Error::os("register a region"))?;
        let pages = self.pages_over(&bytes);
        self.regions.insert(pages.start, pages.end);
        Ok(self.guards.as_ref().map(|guards| guards.inlet()))
    }

    pub fn detach(&mut self, bytes: Range<usize>) {
        let pages = self.pages_over(&bytes);
        self.discard(bytes);
        self.regions.remove(&pages.start);
    }

    /// Makes whole pages untouched again.
    pub fn discard(&mut self, bytes: Range<usize>) {
        let pages = self.pages_over(&bytes);
        self.wanted.retain(|wanted| !pages.contains(&wanted.page));
        let in_transit = self.pages.touched_in(pages.clone()).any(|(_, entry)| {
            matches!(entry, Entry::Held(id) if matches!(self.pages[id].state, State::Loading | State::Writing(_)))
        });
        if in_transit {
            self.drain();
        }
        let lost: Vec<u64> = self.lost.range(pages.clone()).map(|(page, _)| *page).collect();
        for page in lost {
            self.lost.remove(&page);
            if !self.uffd.can_poison {
                Self::must(self.memory.renew(self.span(page, 1)), "replace a lost page");
                Self::must(self.uffd.register(self.span(page, 1), true), "replace a lost page");
            }
        }
        self.memory.discard(std::slice::from_ref(&bytes));
        loop {
            let batch: Vec<(u64, Entry)> =
                self.pages.touched_in(pages.clone()).take(FORGET_BATCH).collect();
            if batch.is_empty() {
                break;
            }
            let mut parked = Vec::new();
            for (page, entry) in batch {
                if let Entry::Held(id) = entry {
                    match self.pages[id].state {
                        State::Parked(slot) | State::Buffered(slot) | State::Unwritten(slot) => {
                            parked.push(slot)
                        }
                        _ if self.pages[id].access != Access::Full => self.unguard(id),
                        _ => {}
                    }
                }
                self.pages.forget(page, entry);
            }
            self.parking.release(&mut self.memory, parked);
        }
        self.buffered.retain(|id| self.pages[*id].state != State::Free);
        self.unwritten.retain(|id| self.pages[*id].state != State::Free);
        self.free_page_tables(&[pages.start, pages.end - 1]);
        // What is pinned must stay mapped.
        for pin in self.pins.clone() {
            for page in pin.start.max(pages.start)..pin.end.min(pages.end) {
                if self.pages.entry(page) == Entry::Untouched {
                    self.fill_zeros(page, 1, true);
                }
            }
        }
        self.publish();
    }

    fn pinned(&self) -> usize {
        self.pins.iter().map(|pin| (pin.end - pin.start) as usize).sum()
    }

    /// Keeps pages from being closed or evicted. The caller then touches them to bring them in.
    pub fn pin(&mut self, bytes: Range<usize>) -> Result<()> {
        let pages = self.pages_over(&bytes);
        let (count, room) =
            ((pages.end - pages.start) as usize, self.budget.pinnable() - self.pinned());
        if count > room {
            let size = |pages: usize| Bytes((pages * self.budget.page) as u64);
            return Err(Error::Invalid(format!(
                "cannot pin {}: half of the cap may be pinned, and {} of that is left; pin less at a \
                 time, or raise the cap",
                size(count),
                size(room),
            )));
        }
        self.pins.push(pages);
        self.prefetch(bytes);
        Ok(())
    }

    /// Lifts write protection from pinned pages that have been brought in.
    pub fn make_writable(&mut self, bytes: Range<usize>) {
        for page in self.pages_over(&bytes) {
            if let Entry::Held(id) = self.pages.entry(page)
                && self.pages[id].state == State::Mapped
            {
                self.pages.touch(id, true, false);
                self.reopen(id);
            }
        }
    }

    pub fn unpin(&mut self, bytes: Range<usize>) {
        let pages = self.pages_over(&bytes);
        if let Some(index) = self.pins.iter().position(|pin| *pin == pages) {
            self.pins.swap_remove(index);
        }
    }

    /// Queues the stored pages of a range for reading, up to half of the frames.
    pub fn prefetch(&mut self, bytes: Range<usize>) {
        let room = (self.budget.frames / 2).saturating_sub(self.wanted.len());
        let touched = self.pages.touched_in(self.pages_over(&bytes));
        let stored = touched.filter(|(_, entry)| matches!(entry, Entry::Stored(_))).take(room);
        self.wanted.extend(stored.map(|(page, _)| Wanted { page, write: false, marker: false }));
    }

    pub fn set_cap(&mut self, cap: usize) -> Result<()> {
        let Budget { page, readahead, .. } = self.budget;
        let budget = Budget::new(check_cap(cap, page)?, page, readahead);
        if self.pinned() > budget.pinnable() {
            return Err(Error::Invalid(format!(
                "a cap of {} is less than twice what is pinned; drop some pins first",
                Bytes(cap as u64)
            )));
        }
        self.drain();
        self.memory.discard(std::slice::from_ref(&self.buffers.range()));
        (self.budget, self.buffer_slots) = (budget, Slots::new(budget.buffers));
        self.pages.resize(budget.frames);
        self.recent.drain(..self.recent.len().saturating_sub(budget.recent()));
        while self.pages.held() > budget.frames && (self.reclaim() || !self.io.is_idle()) {
            self.drain();
        }
        self.publish();
        Ok(())
    }

    pub fn health(&self) -> Result<()> {
        self.lost
            .values()
            .next()
            .or(self.full.as_ref())
            .map_or(Ok(()), |text| Err(Error::Store(text.clone())))
    }
}
