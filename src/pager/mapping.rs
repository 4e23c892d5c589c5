//! Maps pages in, and closes them again so that the tracker sees their next touch.

use std::sync::atomic::Ordering::SeqCst;

use nix::errno::Errno;

use super::engine::Engine;
use super::pages::{FrameId, Holding, State};
use crate::policy::Watch;
use crate::store::slots::Slot;
use crate::sys::memory::{Access, not_resident, push_joined};
use crate::sys::uffd::Stopped;
use crate::sys::{self, fatal, vm::READ_WRITE};
use crate::tracking::uffd::Parked;

/// The most pages to close, and the most separate runs of them, before looking for faults again.
const CLOSE_PAGES: usize = 256;
const CLOSE_RUNS: usize = 4;

impl Engine {
    /// Maps a copy of the bytes at `from` into neighbouring pages, all dirty or all clean.
    pub fn map(&mut self, run: &[FrameId], from: usize) {
        let (first, dirty) = (self.pages[run[0]].page, self.pages[run[0]].dirty);
        let protect = !dirty && !self.guard(run, Access::Read);
        run.iter().for_each(|id| self.pages[*id].protected = protect);
        self.publish();
        let range = self.span(first, run.len());
        let (mut done, mut step) = (0, range.len());
        while done < range.len() {
            let end = range.end.min(range.start + done + step);
            match self.uffd.copy(range.start + done..end, from + done, protect) {
                Ok(()) => done = end - range.start,
                // The run crosses mappings that `mprotect` has split.
                Err(Stopped { done: part, cause: Errno::ENOENT }) if step > sys::page_size() => {
                    (done, step) = (done + part, sys::page_size());
                }
                Err(stop) => {
                    fatal(&format!("cannot map the page at {:#x}: {}", range.start, stop.cause))
                }
            }
        }
    }

    /// Gives frames of zeros to untouched neighbours.
    pub fn fill_zeros(&mut self, first: u64, count: usize, dirty: bool) {
        let tenant = self.areas.get(first).expect("only paged memory is filled").tenant;
        let run: Vec<FrameId> =
            (first..).take(count).map(|page| self.pages.hold(page, tenant, None)).collect();
        for &id in &run {
            self.pages[id].dirty = dirty;
            self.pages.admit(id, State::Mapped);
            self.opened(id);
        }
        self.map(&run, self.zeros.range().start);
    }

    /// Maps neighbours, all dirty or all clean, from neighbouring parking slots.
    pub fn unpark(&mut self, run: &[FrameId], first: Slot) {
        let Holding { page, dirty, .. } = self.pages[run[0]];
        run.iter().for_each(|id| self.pages[*id].protected = false);
        // A move drops write protection, so a clean page is copied: it is never writable unseen.
        let home = self.span(page, run.len());
        let moved = if dirty { self.parking.move_home(&self.uffd, first, home) } else { 0 };
        if moved < run.len() {
            let slots: Vec<Slot> = (first.0..).take(run.len()).skip(moved).map(Slot).collect();
            self.map(&run[moved..], self.parking.bytes(slots[0]).start);
            self.parking.release(&mut self.ports.memory, slots);
        }
    }

    /// Gives a mapped page all the access that its M bit allows.
    pub fn reopen(&mut self, id: FrameId) {
        let frame = &self.pages[id];
        let read_only = !frame.dirty && !frame.protected;
        if !(read_only && self.guard(&[id], Access::Read)) {
            if read_only {
                self.set_protected(id, true);
            }
            self.unguard(id);
        }
        if self.pages[id].dirty && self.pages[id].protected {
            self.set_protected(id, false);
        }
    }

    pub fn set_protected(&mut self, id: FrameId, on: bool) {
        self.pages[id].protected = on;
        self.uffd.write_protect(self.span(self.pages[id].page, 1), on);
    }

    /// Restricts neighbouring pages with `mprotect`. Returns false under the `uffd` tracker, or when
    /// mappings have run out: the caller then does as that tracker would, and loses nothing.
    fn guard(&mut self, run: &[FrameId], access: Access) -> bool {
        let Some(guards) = &self.guards else { return false };
        let new = run.iter().filter(|id| self.pages[**id].access == Access::Full).count();
        if !guards.reserve(new) {
            return false;
        }
        let range = self.span(self.pages[run[0]].page, run.len());
        let done = self.ports.memory.protect(range, access).is_ok();
        run.iter().for_each(|id| self.pages[*id].access = access);
        if !done {
            // The call may have changed some of the run.
            self.unguard_all();
        }
        done
    }

    /// Lifts `mprotect` from a page that is dirty, write-protected or absent.
    pub fn unguard(&mut self, id: FrameId) {
        let Some(guards) = self.guards.as_ref().filter(|_| self.pages[id].access != Access::Full)
        else {
            return;
        };
        if self.ports.memory.protect(self.span(self.pages[id].page, 1), Access::Full).is_ok() {
            guards.release(1);
            self.pages[id].access = Access::Full;
        } else {
            self.unguard_all();
        }
    }

    /// The process is out of mappings: merge ours again. R loses precision; M passes to userfaultfd.
    fn unguard_all(&mut self) {
        self.guards.iter_mut().for_each(|guards| guards.back_off());
        for id in self.pages.ids() {
            if std::mem::replace(&mut self.pages[id].access, Access::Full) != Access::Full {
                self.guards.iter().for_each(|guards| guards.release(1));
                if !self.pages[id].dirty {
                    self.set_protected(id, true);
                }
            }
        }
        for (pages, _) in self.areas.all() {
            let range = self.bytes_of(&pages);
            Self::must(self.ports.memory.protect(range, Access::Full), "unprotect a region");
        }
    }

    /// Takes mapped pages, in address order, out of their areas. They must not be guarded.
    pub fn park(&mut self, ids: &[FrameId]) -> Vec<Parked> {
        if !ids.is_empty() {
            self.keep_uffd_open();
        }
        let (mut shared, mut read, mut outcome) = (Vec::new(), Vec::new(), Vec::new());
        // `UFFDIO_MOVE` takes only plain, writable memory that no child shares. `None` cannot be read.
        let mut movable = |id: FrameId| {
            let Holding { page, dirty, forks, .. } = self.pages[id];
            let area = self.areas.get(page).filter(|area| area.is_readable())?;
            let (plain, own) = (area.prot == READ_WRITE, forks == self.pages.forks);
            if plain && dirty && !own && self.uffd.can_move {
                push_joined(&mut shared, self.span(page, 1));
            }
            if !(plain && own && self.uffd.can_move) {
                push_joined(&mut read, self.span(page, 1));
            }
            Some(plain && (own || dirty))
        };
        let ways: Vec<(usize, Option<bool>)> =
            ids.iter().map(|id| (self.span(self.pages[*id].page, 1).start, movable(*id))).collect();
        // This thread would wait for itself at a page that is not there.
        read.into_iter().flat_map(not_resident).for_each(|address| self.refill(address));
        for range in shared {
            let _ = self.ports.memory.advise(range, libc::MADV_POPULATE_WRITE);
        }
        for alike in ways.chunk_by(|a, b| a.1 == b.1) {
            let addresses: Vec<usize> = alike.iter().map(|(address, _)| *address).collect();
            outcome.extend(match alike[0].1 {
                Some(movable) => {
                    self.parking.park(&self.uffd, &mut self.ports.memory, &addresses, movable)
                }
                None => vec![Parked::Refused; alike.len()],
            });
        }
        outcome
    }

    pub fn close(&mut self, mut ids: Vec<FrameId>) {
        ids.retain(|id| {
            let frame = &self.pages[*id];
            frame.state == State::Mapped
                && frame.access != Access::None
                && !self.is_pinned(frame.page)
        });
        ids.sort_unstable_by_key(|id| self.pages[*id].page);
        ids.dedup();
        let runs: Vec<&[FrameId]> =
            ids.chunk_by(|a, b| self.pages[*a].page + 1 == self.pages[*b].page).collect();
        let mut rest = Vec::new();
        for run in runs {
            if !self.guard(run, Access::None) {
                for &id in run {
                    if self.pages[id].access == Access::Full || !self.guard(&[id], Access::None) {
                        rest.push(id);
                    }
                }
            }
        }
        for (id, parked) in rest.iter().zip(self.park(&rest)) {
            match parked {
                Parked::At(slot) => self.pages[*id].state = State::Parked(slot),
                Parked::Refused => self.stays_mapped(*id),
            }
        }
    }

    /// A page could not be parked. Part of it may have been put back, writable.
    pub fn stays_mapped(&mut self, id: FrameId) {
        if self.budget.page > sys::page_size() && !self.pages[id].dirty {
            self.pages.soil(id);
            self.reopen(id);
        }
    }

    /// Notes that a page is about to be open to the program.
    pub fn opened(&mut self, id: FrameId) {
        self.sampler.saw(self.pages[id].page, self.pages[id].tenant);
        if matches!(self.pages.watch, Watch::Switches | Watch::Every) {
            self.openings = self.openings.wrapping_add(1);
            self.pages[id].opened = self.openings;
            self.window.push_back((id, self.openings));
            if self.window.len() > 2 * self.budget.frames + 2 {
                let pages = &self.pages;
                self.window.retain(|(id, opened)| pages[*id].opened == *opened);
            }
        }
        if self.budget.exact {
            let mut due = self.due(usize::MAX, 1);
            if due.contains(&id) {
                // The program has yet to make the access that it was stopped for.
                due.retain(|other| *other != id);
                self.closing.push_back(id);
                self.shared.unsettled.store(true, SeqCst);
            }
            self.close(due);
        }
    }

    /// Up to `most` pages that should be closed, leaving `open` pages in the window.
    fn due(&mut self, most: usize, open: usize) -> Vec<FrameId> {
        self.closing.extend(self.pages.drain_cleared());
        let (mut due, mut runs) = (Vec::<FrameId>::new(), 0);
        while due.len() < most && (runs < CLOSE_RUNS || self.budget.exact) {
            let (id, current) = if let Some(id) = self.closing.pop_front() {
                (id, self.pages.is_unreferenced(id))
            } else if self.window.len() > open
                && let Some((id, opened)) = self.window.pop_front()
            {
                (id, self.pages[id].opened == opened)
            } else {
                break;
            };
            if current {
                let page = self.pages[id].page;
                runs += usize::from(
                    due.last().is_none_or(|last| self.pages[*last].page.abs_diff(page) != 1),
                );
                due.push(id);
            }
        }
        due
    }

    /// Closes a few pages. Evictions earn the credit, so tracking is free while memory is plentiful.
    pub fn close_some(&mut self) -> bool {
        if self.budget.exact || self.close_credit == 0 {
            return false;
        }
        let mut due = self.due(self.close_credit.min(CLOSE_PAGES), self.budget.open_window());
        self.close_credit -= due.len();
        let any = !due.is_empty();
        if self.outside.has_kin() {
            // Parking a page that another process shares would make a second copy of it.
            due.retain(|id| self.pages[*id].forks == self.pages.forks);
        }
        self.close(due);
        any
    }

    /// In exact mode, closes the page last touched, if the policy needs its next reference.
    #[cfg(feature = "cli")]
    pub fn settle(&mut self) {
        let due = self.due(usize::MAX, usize::from(self.pages.watch != Watch::Every));
        self.close(due);
    }
}
