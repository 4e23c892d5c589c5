//! An extent's bytes on their way between buffers and the store.

use std::ops::Range;

use super::log::Member;
use super::memory::Memory;
use crate::collections::List;
use crate::store::storage::{Place, SwapSlot, Transfer};
use crate::vm::interface::Vm;
use crate::vm::page::{BufferId, Location};

/// Neighbouring buffers.
#[derive(Clone, Copy)]
pub struct BufferRun {
    pub first: BufferId,
    pub len: usize,
}

impl BufferRun {
    /// `None` if that would leave fewer than `spare`.
    pub fn take(len: usize, spare: usize, memory: &mut Memory, vm: &impl Vm) -> Option<Self> {
        let has_room = len + spare <= memory.buffers.available();
        Some(Self { first: has_room.then(|| memory.buffers.take(len, vm))??, len })
    }

    pub fn free(self, memory: &mut Memory, vm: &impl Vm) {
        (0..self.len as u32).for_each(|nth| memory.buffers.free(BufferId(self.first.0 + nth), vm));
    }

    pub fn nth(self, nth: usize) -> Location {
        debug_assert!(nth < self.len);
        Location::Buffer(BufferId(self.first.0 + nth as u32))
    }

    pub fn transfer(self, write: bool, slots: &Range<u32>) -> Transfer {
        let place = Place::Swap(SwapSlot(slots.start));
        Transfer { write, place, buffer: self.first, pages: slots.len() }
    }

    /// Puts bytes at an offset, with zeros after them to the end of their last buffer. Returns where they end.
    pub fn append(self, mut at: usize, mut bytes: &[u8], vm: &impl Vm) -> usize {
        let size = vm.page_bytes();
        while let Some(part) =
            bytes.split_off(..bytes.len().min(size - at % size)).filter(|it| !it.is_empty())
        {
            vm.write(self.nth(at / size), |buffer| {
                buffer[at % size..][..part.len()].copy_from_slice(part);
                if at.is_multiple_of(size) {
                    buffer[part.len()..].fill(0);
                }
            });
            at += part.len();
        }
        at
    }

    /// Adds a member's bytes to `out`, once these slots have been read.
    pub fn copy_out(self, slots: &Range<u32>, member: &Member, out: &mut List<u8>, vm: &impl Vm) {
        let size = vm.page_bytes();
        let [mut at, end] = [member.start, member.end()].map(|it| it - slots.start as usize * size);
        while at < end {
            let len = (end - at).min(size - at % size);
            vm.read(self.nth(at / size), |buffer| out.append_bytes(&buffer[at % size..][..len]));
            at += len;
        }
    }
}
