//! The `uffd` tracker's parking area: pages that hold a frame but are unmapped from their region.
//! Every dirty victim passes through it too, under either tracker, and is written from it.

use std::ops::Range;

use nix::errno::Errno;

use crate::store::slots::{Slot, Slots};
use crate::sys::memory::{Mapping, Memory, push_joined};
use crate::sys::uffd::{Stopped, Uffd};
use crate::sys::{self, fatal};
use crate::{Error, Result};

/// What became of a page that was to be parked.
#[derive(Clone, Copy)]
pub enum Parked {
    At(Slot),
    /// The kernel has it pinned for I/O, or the area is full. It stays where it was.
    Refused,
}

pub struct Parking {
    area: Mapping,
    slots: Slots,
    page: usize,
}

impl Parking {
    /// An area for up to `bytes` of pages. It costs only address space.
    pub fn new(uffd: &Uffd, bytes: usize, page: usize) -> Result<Self> {
        let area = Mapping::new(bytes).map_err(Error::os("reserve the parking area"))?;
        let parking = Self { area, slots: Slots::new(bytes / page), page };
        parking.register(uffd).map_err(Error::os("register the parking area")).map(|()| parking)
    }

    /// `UFFDIO_MOVE` wants its destination registered.
    pub fn register(&self, uffd: &Uffd) -> nix::Result<()> {
        uffd.register(self.area.range(), false)
    }

    pub fn bytes(&self, slot: Slot) -> Range<usize> {
        slot.bytes(self.area.range().start, self.page)
    }

    /// Takes the pages at these rising addresses out of their region, neighbours together.
    /// They are moved if they can be, and else copied.
    pub fn park(
        &mut self,
        uffd: &Uffd,
        memory: &mut Memory,
        pages: &[usize],
        movable: bool,
    ) -> Vec<Parked> {
        let places: Vec<(usize, Slot)> =
            pages.iter().map_while(|address| Some((*address, self.slots.take()?))).collect();
        let (page, mut outcome, mut copied) = (self.page, Vec::new(), Vec::new());
        for mut run in places.chunk_by(|a, b| a.0 + page == b.0 && a.1.0 + 1 == b.1.0) {
            while let Some(&(from, first)) = run.first() {
                let to = self.bytes(first).start;
                let len = run.len() * page;
                let moved = if movable && uffd.can_move {
                    self.move_out(uffd, memory, to..to + len, from)
                } else {
                    // Protect first, or a write during the copy would be lost.
                    uffd.write_protect(from..from + len, true);
                    memory.copy(to..to + len, from);
                    push_joined(&mut copied, from..from + len);
                    run.len()
                };
                outcome.extend(run[..moved].iter().map(|(_, slot)| Parked::At(*slot)));
                run = &run[moved..];
                if moved == 0 {
                    self.slots.free(first);
                    outcome.push(Parked::Refused);
                    run = &run[1..];
                }
            }
        }
        memory.discard(&copied);
        outcome.resize(pages.len(), Parked::Refused);
        outcome
    }

    /// Moves as many whole pages as it can from the start of a run, and returns how many.
    fn move_out(&self, uffd: &Uffd, memory: &mut Memory, to: Range<usize>, from: usize) -> usize {
        let Err(Stopped { done, cause }) = uffd.move_pages(to.clone(), from) else {
            return to.len() / self.page;
        };
        if cause == Errno::EINVAL && done == 0 && to.len() > self.page {
            // The run crosses two mappings.
            return self.move_out(uffd, memory, to.start..to.start + self.page, from);
        }
        if cause == Errno::ENOENT && done == 0 && self.page == sys::page_size() {
            // A raw system call has dropped it, so it holds zeros, as the slot does.
            return 1;
        }
        let (whole, part) = (done / self.page * self.page, done % self.page);
        if part > 0 {
            let (home, parked) = (from + whole, to.start + whole);
            if let Err(stop) = uffd.copy(home..home + part, parked, false) {
                fatal(&format!("cannot put back part of the page at {home:#x}: {}", stop.cause));
            }
            memory.discard(std::slice::from_ref(&(parked..parked + part)));
        }
        whole / self.page
    }

    /// A slot of zeros, for the caller to fill.
    pub fn take(&mut self) -> Option<Slot> {
        self.slots.take()
    }

    /// Moves neighbours home, writable, and frees their slots. Returns how many went: the rest must
    /// be copied.
    pub fn move_home(&mut self, uffd: &Uffd, first: Slot, home: Range<usize>) -> usize {
        // A large page could stop half-way.
        if !uffd.can_move || self.page != sys::page_size() {
            return 0;
        }
        let outcome = uffd.move_pages(home.clone(), self.bytes(first).start);
        let moved = outcome.map_or_else(|stop| stop.done, |()| home.len()) / self.page;
        (first.0..).take(moved).for_each(|slot| self.slots.free(Slot(slot)));
        moved
    }

    /// Frees parked pages.
    pub fn release(&mut self, memory: &mut Memory, mut slots: Vec<Slot>) {
        slots.sort_unstable();
        let mut ranges = Vec::new();
        for slot in slots {
            push_joined(&mut ranges, self.bytes(slot));
            self.slots.free(slot);
        }
        memory.discard(&ranges);
    }
}
