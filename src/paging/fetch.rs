//! The part of a [load](super::load) that reads compressed pages from one extent.
//!
//! It may read all of the extent. The pages that were not asked for then go to the tier, still compressed: they
//! were evicted together, and are often wanted together.

use std::ops::Range;

use super::budget::EXTENT_BYTES;
use super::codec;
use super::extent::BufferRun;
use super::log::{ExtentId, Member, Use};
use super::memory::Memory;
use super::table::{Entry, LogSlot};
use crate::collections::List;
use crate::store::storage::{Place, Storage, SwapSlot, Transfer};
use crate::vm::interface::Vm;

pub struct Fetch {
    extent: ExtentId,
    slots: Range<u32>,
    /// The pages that were asked for are unpacked into the first of them.
    pub buffers: BufferRun,
    /// Those that were asked for, in the load's order, and then the others.
    members: List<Member>,
    asked: usize,
    /// Their bytes, once they have been read.
    bytes: List<u8>,
}

/// Whether a read of an extent may begin. No two calls of a user's store may overlap.
fn is_free(extent: ExtentId, memory: &Memory, storage: &impl Storage) -> bool {
    let log = memory.pages.log();
    match log.usage(extent) {
        Use::Idle => true,
        Use::Read { .. } => storage.is_swap_file(Place::Swap(SwapSlot(log.slots(extent).start))),
        Use::Exclusive => false,
    }
}

impl Fetch {
    /// Whether a fault could begin to read a page now, and would not find it in the tier by waiting.
    pub fn suits_fault(slot: LogSlot, memory: &Memory, storage: &impl Storage) -> bool {
        let (log, extent) = (memory.pages.log(), ExtentId::of(slot));
        is_free(extent, memory, storage)
            && !matches!(log.usage(extent), Use::Read { whole: true, .. })
            && memory.buffers.has_run(log.span([log.member(slot)]).len())
    }

    /// Starts on the first of some pages of one extent, and on as many of the others as there are buffers for. It
    /// leaves `asked` as it has taken them, in order. Unless it `is_for_fault`, it leaves a buffer for one, and brings no
    /// other pages: a stream asks for all that it wants.
    pub fn begin(
        asked: &mut List<LogSlot>,
        is_for_fault: bool,
        memory: &mut Memory,
        (vm, storage): (&impl Vm, &impl Storage),
    ) -> Option<Self> {
        let extent = Some(ExtentId::of(asked[0])).filter(|it| is_free(*it, memory, storage))?;
        let (log, is_borrowing) = (memory.pages.log(), memory.pages.loan().len() > 0);
        let is_absent = |it: &Member| memory.pages.entry(it.page).log_slot() == Some(it.slot);
        let may_bring_others = is_for_fault
            && log.usage(extent) == Use::Idle
            && !is_borrowing
            && memory.budget.readahead_bytes > 0;
        let mut others = List::<Member>::default();
        if may_bring_others && memory.tier.read_back.pays() {
            others.extend(
                log.members(extent).filter(|it| !asked.contains(&it.slot) && is_absent(it)),
            );
        }
        let (slots, buffers) = loop {
            let log = memory.pages.log();
            let slots =
                log.span(asked.iter().map(|slot| log.member(*slot)).chain(others.iter().copied()));
            match BufferRun::take(
                slots.len().max(asked.len()),
                usize::from(!is_for_fault),
                memory,
                vm,
            ) {
                Some(buffers) => break (slots, buffers),
                None if !others.is_empty() => others.clear(),
                None if asked.len() > 1 => {
                    let half = asked.len() / 2;
                    asked.truncate(half)
                }
                None => return None,
            }
        };
        asked.sort_unstable();
        if is_for_fault {
            memory.tier.read_back.count_read(!others.is_empty());
        }
        let log = memory.pages.log_mut().0;
        log.begin_read(extent, !others.is_empty());
        let members = asked.iter().map(|slot| log.member(*slot)).chain(others).collect();
        Some(Self { extent, slots, buffers, members, asked: asked.len(), bytes: List::default() })
    }

    pub fn transfer(&self) -> Transfer {
        self.buffers.transfer(false, &self.slots)
    }

    /// After the read: unpacks each page that was asked for, and tells `report` its rank and whether it is intact.
    pub fn unpack(&mut self, vm: &impl Vm, mut report: impl FnMut(usize, bool)) {
        // Always as much, as the allocator would keep a free block of each size.
        self.bytes.reserve(EXTENT_BYTES);
        self.members
            .iter()
            .for_each(|it| self.buffers.copy_out(&self.slots, it, &mut self.bytes, vm));
        let mut rest = &self.bytes[..];
        for (nth, Member { packed, .. }) in self.members[..self.asked].iter().enumerate() {
            let bytes = rest.split_off(..packed.len as usize).expect("they lie end to end");
            report(
                nth,
                vm.write(self.buffers.nth(nth), |page| codec::unpack(*packed, bytes, page)),
            );
        }
    }

    /// Puts the other pages in the tier, as far as they are intact and there is room.
    pub fn keep_others(&self, memory: &mut Memory, vm: &impl Vm) {
        let skipped = self.members[..self.asked].iter().map(|it| it.packed.len as usize).sum();
        let mut rest = self.bytes.get(skipped..).unwrap_or_default();
        for member @ &Member { page, packed, .. } in &self.members[self.asked..] {
            let Some(bytes) = rest.split_off(..packed.len as usize) else { return };
            let copy = member.copy();
            // The item and its record may each take a frame, and one is left for a fault.
            let has_room = memory.available_frames() > 3 && memory.pages.loan().len() == 0;
            let is_absent =
                memory.pages.entry(page) == Entry::Swapped(copy) && !memory.pages.is_lost(page);
            if has_room && is_absent && packed.matches(bytes) {
                let Memory { tier, pages, budget, .. } = memory;
                tier.insert_read_back(page, (packed, bytes), copy, budget.frames, (pages, vm));
            }
        }
    }

    /// For another attempt at some of the pages that were asked for, by their ranks.
    pub fn again(self, ranks: impl Iterator<Item = usize>, memory: &Memory) -> Self {
        let members: List<Member> = ranks.map(|nth| self.members[nth]).collect();
        let slots = memory.pages.log().span(members.iter().copied());
        Self { slots, asked: members.len(), members, bytes: List::default(), ..self }
    }

    pub fn end(self, memory: &mut Memory, vm: &impl Vm) {
        self.buffers.free(memory, vm);
        let (log, swap) = memory.pages.log_mut();
        log.end_use(self.extent, swap);
    }
}
