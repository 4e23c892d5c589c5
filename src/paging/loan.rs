//! The memory that a process shares with relatives since a fork, and is not charged for.
//!
//! Such a page is *borrowed*. Writing or parking it makes a copy, which is the process's own and needs room
//! like a new frame. So borrowed pages are write-protected, even those that are dirty.

use super::table::FrameId;
use crate::collections::List;
use crate::vm::page::ParkingSlot;

/// Which frames at home, and which parking slots, are borrowed.
#[derive(Default)]
pub struct Loan {
    frames: Bits,
    slots: Bits,
    len: usize,
}

#[derive(Default)]
struct Bits(List<u64>);

impl Bits {
    fn get(&self, index: usize) -> bool {
        self.0.get(index / 64).is_some_and(|word| word >> (index % 64) & 1 != 0)
    }

    /// Returns whether that changed it.
    fn set(&mut self, index: usize, value: bool) -> bool {
        let changes = self.get(index) != value;
        if changes {
            let len = self.0.len().max(index / 64 + 1);
            self.0.resize(len, 0);
            self.0[index / 64] ^= 1 << (index % 64);
        }
        changes
    }
}

impl Loan {
    pub fn len(&self) -> usize {
        self.len
    }

    pub fn has_frame(&self, id: FrameId) -> bool {
        self.frames.get(id.index())
    }

    pub fn has_slot(&self, slot: ParkingSlot) -> bool {
        self.slots.get(slot.0 as usize)
    }

    pub fn add_frame(&mut self, id: FrameId) {
        self.len += usize::from(self.frames.set(id.index(), true));
    }

    pub fn add_slot(&mut self, slot: ParkingSlot) {
        self.len += usize::from(self.slots.set(slot.0 as usize, true));
    }

    /// Its page has been copied or freed.
    pub fn remove_frame(&mut self, id: FrameId) {
        self.len -= usize::from(self.frames.set(id.index(), false));
    }

    /// The same.
    pub fn remove_slot(&mut self, slot: ParkingSlot) {
        self.len -= usize::from(self.slots.set(slot.0 as usize, false));
    }
}
