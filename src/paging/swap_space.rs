//! Which slots of the store are in use, across forks.
//!
//! A child reads what its parent had stored, so the parent freezes those slots until the child is
//! gone. The child numbers its own slots above all of its parent's, and keeps them in its own store.

use std::ops::Range;

use super::slots::SlotAllocator;
use super::table::MOST_SLOTS;
use crate::store::storage::SwapSlot;

const WORD: usize = u64::BITS as usize;

pub struct SwapSpace {
    own: SlotAllocator,
    limit: usize,
    /// The first slot that is not an ancestor's, and how many of theirs are still in use here.
    base: usize,
    inherited: usize,
    /// For each child, the slots that were in use at its fork.
    frozen: Vec<(u64, Vec<u64>)>,
    /// Frozen slots that this process is done with.
    released: Vec<u64>,
}

impl SwapSpace {
    pub fn new(limit: usize) -> Self {
        let own = SlotAllocator::new(limit);
        Self { own, limit, base: 0, inherited: 0, frozen: Vec::new(), released: Vec::new() }
    }

    pub fn used(&self) -> usize {
        self.own.used() + self.inherited
    }

    pub fn available(&self) -> usize {
        self.own.available()
    }

    /// Whether any ancestor's slot is still needed.
    pub fn has_inherited(&self) -> bool {
        self.inherited > 0
    }

    pub fn take(&mut self) -> Option<SwapSlot> {
        self.own.take().map(|slot| SwapSlot(slot + self.base as u32))
    }

    fn frozen_in(&self, word: usize) -> u64 {
        self.frozen.iter().filter_map(|(_, words)| words.get(word)).fold(0, |all, one| all | one)
    }

    pub fn free(&mut self, slot: SwapSlot) {
        let Some(index) = (slot.0 as usize).checked_sub(self.base) else {
            self.inherited -= 1;
            return;
        };
        let (word, bit) = (index / WORD, 1 << (index % WORD));
        if self.frozen_in(word) & bit == 0 {
            self.own.free(index as u32);
        } else {
            self.released[word] |= bit;
        }
    }

    /// Keeps the slots now in use from being reused, until [`thaw`](Self::thaw).
    pub fn freeze(&mut self, child: u64) {
        self.released.resize(self.own.bitmap().len(), 0);
        let live = self.own.bitmap().iter().zip(&self.released).map(|(used, done)| used & !done);
        self.frozen.push((child, live.collect()));
    }

    pub fn thaw(&mut self, child: u64) {
        self.frozen.retain(|(other, _)| *other != child);
        for word in 0..self.released.len() {
            let mut free = self.released[word] & !self.frozen_in(word);
            self.released[word] &= !free;
            while free != 0 {
                self.own.free((word * WORD) as u32 + free.trailing_zeros());
                free &= free - 1;
            }
        }
    }

    /// In a child: all that is in use becomes an ancestor's. Returns the first slot of the child's
    /// own, a multiple of `align`.
    pub fn inherit(&mut self, align: usize) -> usize {
        let released: u32 = self.released.iter().map(|word| word.count_ones()).sum();
        let inherited = self.used() - released as usize;
        let end = (self.base + self.own.bitmap().len() * WORD).next_multiple_of(align);
        let base = if inherited > 0 { end.min(MOST_SLOTS) } else { 0 };
        let own = SlotAllocator::new(self.limit.min(MOST_SLOTS - base));
        *self = Self { own, base, inherited, ..Self::new(self.limit) };
        base
    }

    pub fn has_idle(&self) -> bool {
        self.own.has_idle()
    }

    /// Slots whose space can be given back, counted from this process's first.
    pub fn begin_release(&mut self) -> Vec<Range<usize>> {
        self.own.begin_release()
    }

    pub fn is_releasing(&self) -> bool {
        self.own.is_releasing()
    }

    pub fn end_release(&mut self) {
        self.own.end_release();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_slot_is_reused_only_when_every_child_that_saw_it_is_gone() {
        let mut space = SwapSpace::new(2);
        let first = space.take().unwrap();
        space.freeze(1);
        let second = space.take().unwrap();
        space.freeze(2);
        space.free(first);
        space.free(second);
        space.freeze(3);
        assert_eq!(space.take(), None);
        space.thaw(2);
        assert_eq!((space.take(), space.take()), (Some(second), None));
        space.thaw(1);
        assert_eq!(space.take(), Some(first));
    }

    #[test]
    fn a_child_takes_no_slot_of_its_parent() {
        let mut space = SwapSpace::new(1000);
        let theirs = space.take().unwrap();
        assert_eq!(space.inherit(512), 512);
        space.free(theirs);
        assert_eq!((space.has_inherited(), space.take()), (false, Some(SwapSlot(512))));
    }
}
