//! The buffers that pages pass through on their way from and to a store.
//!
//! They lie in huge pages, and a transfer gets neighbouring ones. Scattered in physical memory, each
//! page is a segment of its own to the disk, and on a virtual one that costs four times the transfer.

use std::ops::Range;

use super::budget::Budget;
use crate::store::slots::Slot;
use crate::sys::memory::{Mapping, Memory};
use crate::sys::table_span;

/// Buffers that fill less than one part in this many of a huge page do not get one, even for a moment.
const WORTH_A_HUGE_PAGE: usize = 16;
/// Nor do they where huge pages are larger than this, as it would all be above the cap.
const LARGEST_HUGE_PAGE: usize = 2 << 20;

pub struct Buffers {
    area: Mapping,
    page: usize,
    taken: Vec<bool>,
    available: usize,
    resident: bool,
}

impl Buffers {
    pub fn new(budget: &Budget, memory: &Memory) -> std::io::Result<Self> {
        let area = Mapping::new(Budget::most_buffers(budget.page) * budget.page)?;
        // Copying on write would break a huge page up.
        memory.advise(area.range(), libc::MADV_WIPEONFORK)?;
        let (taken, available) = (vec![false; budget.buffers], budget.buffers);
        Ok(Self { area, page: budget.page, taken, available, resident: false })
    }

    /// Gives their memory back, and changes their number. None may be in use.
    pub fn reset(&mut self, count: usize, memory: &mut Memory) {
        memory.discard(&[self.area.range()]);
        (self.taken, self.available, self.resident) = (vec![false; count], count, false);
    }

    pub fn available(&self) -> usize {
        self.available
    }

    /// The pages that they take of the cap.
    pub fn resident(&self) -> usize {
        if self.resident { self.taken.len() } else { 0 }
    }

    pub fn bytes(&self, slot: Slot) -> Range<usize> {
        slot.bytes(self.area.range().start, self.page)
    }

    fn populate(&mut self, memory: &mut Memory) {
        let (start, len) = (self.area.range().start, self.taken.len() * self.page);
        let whole = start..start + len.next_multiple_of(table_span());
        self.resident = true;
        if len * WORTH_A_HUGE_PAGE < whole.len()
            || table_span() > LARGEST_HUGE_PAGE
            || memory.advise(whole.clone(), libc::MADV_HUGEPAGE).is_err()
        {
            return;
        }
        if len < whole.len() {
            memory.fill(start..start + 1, |byte| byte[0] = 0);
            // This splits the huge page, so that the rest of it is really freed.
            let _ = memory.advise(start + len..whole.end, libc::MADV_COLD);
            let _ = memory.advise(whole.clone(), libc::MADV_NOHUGEPAGE);
            memory.discard(std::slice::from_ref(&(start + len..whole.end)));
        }
    }

    /// The first of `count` neighbours. A few are taken from the far end, to leave long runs whole.
    pub fn take(&mut self, count: usize, memory: &mut Memory) -> Option<Slot> {
        if !self.resident {
            self.populate(memory);
        }
        let mut run = 0;
        let mut completes = |index: &usize| {
            run = if self.taken[*index] { 0 } else { run + 1 };
            run == count
        };
        let first = if count * 32 <= self.taken.len() {
            (0..self.taken.len()).rev().find(completes)?
        } else {
            (0..self.taken.len()).find(&mut completes)? + 1 - count
        };
        self.taken[first..first + count].fill(true);
        self.available -= count;
        Some(Slot(first as u32))
    }

    pub fn free(&mut self, slot: Slot) {
        assert!(std::mem::take(&mut self.taken[slot.0 as usize]), "a buffer was freed twice");
        self.available += 1;
    }
}
