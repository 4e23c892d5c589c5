//! The log's cleaner: it reads an extent that is mostly dead, and writes its live pages end to end elsewhere.
//!
//! That takes transfers and saves only space, so it waits until most of the log is dead, or the store is short.

use std::io;
use std::ops::Range;

use super::budget::EXTENT_BYTES;
use super::extent::BufferRun;
use super::log::{ExtentId, Member, Use};
use super::memory::Memory;
use crate::collections::List;
use crate::store::storage::{SwapSlot, Transfer};
use crate::vm::interface::Vm;

/// The log may hold this many times the slots that its live pages would fill, and a quarter of the cap.
const MOST_INFLATION: usize = 3;
/// Extents that are looked at in one step.
const STEP_EXTENTS: usize = 32;

#[derive(Default)]
pub struct Cleaner {
    next: u32,
    /// The extents that have been looked at since one was worth cleaning, or since the last tick.
    passed: usize,
    is_busy: bool,
}

impl Cleaner {
    pub fn on_tick(&mut self) {
        self.passed = 0;
    }

    fn is_due(&self, memory: &Memory) -> bool {
        let ((held, live), budget) = (memory.pages.log().occupancy(), &memory.budget);
        let is_short = memory.pages.swap().available() < 2 * budget.headroom();
        (is_short || held > MOST_INFLATION * live + budget.frames / 4)
            && !self.is_busy
            && self.passed < memory.pages.log().ids().len()
    }

    /// Looks at a few extents. Returns `None` if there is nothing to do, and else perhaps a ticket.
    pub fn step(&mut self, memory: &mut Memory, vm: &impl Vm) -> Option<Option<Clean>> {
        self.is_due(memory).then_some(())?;
        let count = memory.pages.log().ids().len();
        let found = (0..STEP_EXTENTS.min(count)).find_map(|_| {
            (self.next, self.passed) = ((self.next + 1) % count as u32, self.passed + 1);
            Clean::begin(ExtentId(self.next), memory, vm)
        });
        self.is_busy = found.is_some();
        Some(found)
    }

    /// Returns the ticket for the write, after the read.
    pub fn finish(&mut self, clean: Clean, memory: &mut Memory, vm: &impl Vm) -> Option<Clean> {
        if clean.is_read && clean.error.is_none() {
            memory.note_read(clean.transfer());
            return Some(Clean { is_read: false, ..clean });
        }
        self.is_busy = false;
        if clean.error.is_none() {
            self.passed = 0;
        }
        clean.end(memory, vm);
        None
    }
}

/// The ticket for each of the two transfers.
pub struct Clean {
    extent: ExtentId,
    members: Vec<Member>,
    from: Range<u32>,
    to: Range<u32>,
    buffers: BufferRun,
    is_read: bool,
    error: Option<io::Error>,
}

impl Clean {
    /// `None` unless that would free half of the extent's slots.
    fn begin(extent: ExtentId, memory: &mut Memory, vm: &impl Vm) -> Option<Self> {
        let (log, swap) = (memory.pages.log(), memory.pages.swap());
        let from = log.slots(extent);
        let bytes: usize = log.members(extent).map(|member| member.packed.len as usize).sum();
        let needed = bytes.div_ceil(vm.page_bytes());
        let is_free = log.usage(extent) == Use::Idle && !log.is_damaged(extent);
        let pays = needed > 0 && 2 * needed <= from.len() && swap.is_unshared(SwapSlot(from.start));
        let members = (is_free && pays).then(|| log.members(extent).collect())?;
        let buffers = BufferRun::take(from.len(), 2, memory, vm)?;
        let Some(to) = memory.pages.swap_mut().take_whole_run(needed, memory.budget.stripe())
        else {
            buffers.free(memory, vm);
            return None;
        };
        memory.pages.log_mut().0.begin_cleaning(extent);
        Some(Self { extent, members, from, to, buffers, is_read: true, error: None })
    }

    pub fn transfer(&self) -> Transfer {
        self.buffers.transfer(!self.is_read, if self.is_read { &self.from } else { &self.to })
    }

    /// After the read, it closes the gaps. A wrong byte must not be written back as the only copy.
    pub fn complete(&mut self, outcome: io::Result<()>, vm: &impl Vm) {
        self.error = outcome.err();
        if self.is_read && self.error.is_none() {
            let mut bytes = List::default();
            bytes.reserve(EXTENT_BYTES);
            let is_intact = self.members.iter().all(|member| {
                let start = bytes.len();
                self.buffers.copy_out(&self.from, member, &mut bytes, vm);
                member.packed.matches(&bytes[start..])
            });
            self.buffers.append(0, &bytes, vm);
            self.error = (!is_intact).then(|| io::ErrorKind::InvalidData.into());
        }
    }

    fn end(self, memory: &mut Memory, vm: &impl Vm) {
        self.buffers.free(memory, vm);
        if self.is_read {
            memory.tenants.totals().store_errors.add(1);
            memory.pages.log_mut().0.mark_damaged(self.extent);
        } else {
            memory.note_write(self.transfer(), self.error.as_ref());
        }
        let (log, swap) = memory.pages.log_mut();
        match self.error {
            None => log.relocate(self.extent, &self.members, self.to, swap),
            Some(_) => swap.free_run(self.to),
        }
        log.end_use(self.extent, swap);
    }
}
