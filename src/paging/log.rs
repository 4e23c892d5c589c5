//! The map of the compressed pages in the store.
//!
//! Pages that leave the tier together are written end to end, as one *extent* of neighbouring swap slots. A
//! [`LogSlot`] is an extent's number and a page's rank in it, so the [cleaner](super::clean) can move an extent
//! without finding its pages.
//!
//! Invariants, which [`Log::check`] tests:
//! 1. A page that is *live* lies wholly in the slots that its extent holds.
//! 2. An extent that no transfer is using holds no slot before its first live page, or after its last.

use std::ops::Range;

use super::codec::Packed;
use super::swap_space::SwapSpace;
use super::table::{LogSlot, MOST_LOG_SLOTS, Stored, SwapCopy};
use crate::collections::List;
use crate::store::storage::SwapSlot;
use crate::vm::page::Page;

/// The most pages in an extent.
pub const EXTENT_PAGES: usize = u64::BITS as usize;
/// An extent lies in one stripe, so this many bits say where a page ends in it.
const END_BITS: u32 = 24;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ExtentId(pub u32);

impl ExtentId {
    pub fn of(slot: LogSlot) -> Self {
        Self(slot.0 / EXTENT_PAGES as u32)
    }

    pub fn slot(self, rank: usize) -> LogSlot {
        LogSlot(self.0 * EXTENT_PAGES as u32 + rank as u32)
    }
}

/// One page of an extent.
#[derive(Clone, Copy, Debug)]
pub struct Member {
    pub slot: LogSlot,
    /// Its address when it was written. The program may have moved it since.
    pub page: Page,
    /// In bytes, from the start of the store's first slot.
    pub start: usize,
    pub packed: Packed,
}

impl Member {
    pub fn end(&self) -> usize {
        self.start + self.packed.len as usize
    }

    /// What the page table has for it.
    pub fn copy(&self) -> SwapCopy {
        SwapCopy { at: Stored::Packed(self.slot), checksum: self.packed.checksum }
    }
}

/// A member as it is kept, in twelve bytes.
#[derive(Clone, Copy)]
struct Record {
    page_and_end: [u32; 2],
    checksum: u32,
}

impl Record {
    fn new(page: Page, end: usize, checksum: u32) -> Self {
        Self { page_and_end: bytemuck::cast(page.0 << END_BITS | end as u64), checksum }
    }

    fn page(self) -> Page {
        Page(bytemuck::cast::<_, u64>(self.page_and_end) >> END_BITS)
    }

    fn end(self) -> usize {
        bytemuck::cast::<_, u64>(self.page_and_end) as usize & ((1 << END_BITS) - 1)
    }
}

/// The transfers that an extent is in. Until they end, it keeps its slots.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Use {
    Idle,
    /// So many reads. If one is of the whole, its pages are about to be in memory.
    Read {
        count: u16,
        whole: bool,
    },
    /// It is being written, or cleaned.
    Exclusive,
}

struct Extent {
    /// The slot where its first page would start, and those from there on that it still holds.
    first: i64,
    held: Range<u16>,
    /// A bit for each rank.
    live: u64,
    records: List<Record>,
    usage: Use,
    /// The cleaner could not read it.
    is_damaged: bool,
}

impl Extent {
    fn slot(&self, nth: u16) -> SwapSlot {
        SwapSlot((self.first + i64::from(nth)) as u32)
    }

    fn bytes_of(&self, rank: usize) -> Range<usize> {
        rank.checked_sub(1).map_or(0, |before| self.records[before].end())..self.records[rank].end()
    }

    fn live_ranks(&self) -> impl DoubleEndedIterator<Item = usize> {
        (0..self.records.len()).filter(|rank| self.live >> rank & 1 != 0)
    }
}

pub struct Log {
    extents: List<Extent>,
    free_ids: List<ExtentId>,
    slot_bytes: usize,
    held_slots: usize,
    live_bytes: usize,
}

/// Questions.
impl Log {
    pub fn new(slot_bytes: usize) -> Self {
        let (extents, free_ids) = Default::default();
        Self { extents, free_ids, slot_bytes, held_slots: 0, live_bytes: 0 }
    }

    fn extent(&self, id: ExtentId) -> &Extent {
        &self.extents[id.0 as usize]
    }

    /// Every number that has been in use.
    pub fn ids(&self) -> impl ExactSizeIterator<Item = ExtentId> + use<> {
        (0..self.extents.len() as u32).map(ExtentId)
    }

    pub fn has_room(&self) -> bool {
        (self.extents.len() - self.free_ids.len() + 1) * EXTENT_PAGES <= MOST_LOG_SLOTS
    }

    /// The slots that all extents hold, and those that their live pages would fill.
    pub fn occupancy(&self) -> (usize, usize) {
        (self.held_slots, self.live_bytes / self.slot_bytes)
    }

    pub fn usage(&self, id: ExtentId) -> Use {
        self.extent(id).usage
    }

    pub fn is_damaged(&self, id: ExtentId) -> bool {
        self.extent(id).is_damaged
    }

    pub fn slots(&self, id: ExtentId) -> Range<u32> {
        let extent = self.extent(id);
        extent.slot(extent.held.start).0..extent.slot(extent.held.end).0
    }

    pub fn member(&self, slot: LogSlot) -> Member {
        let (extent, rank) = (self.extent(ExtentId::of(slot)), slot.0 as usize % EXTENT_PAGES);
        let (record, bytes) = (extent.records[rank], extent.bytes_of(rank));
        let packed = Packed { len: bytes.len() as u32, checksum: record.checksum };
        let start = (extent.first * self.slot_bytes as i64 + bytes.start as i64) as usize;
        Member { slot, page: record.page(), start, packed }
    }

    /// Those that are live, in order.
    pub fn members(&self, id: ExtentId) -> impl Iterator<Item = Member> {
        self.extent(id).live_ranks().map(move |rank| self.member(id.slot(rank)))
    }

    /// The slots that some members of one extent lie in, with those between.
    pub fn span(&self, members: impl IntoIterator<Item = Member>) -> Range<u32> {
        let widen =
            |(start, end): (usize, usize), it: Member| (start.min(it.start), end.max(it.end()));
        let (start, end) = members.into_iter().fold((usize::MAX, 0), widen);
        (start.min(end) / self.slot_bytes) as u32..end.div_ceil(self.slot_bytes) as u32
    }

    /// Panics unless the invariants hold. Returns the number of live pages.
    #[cfg(test)]
    pub fn check(&self) -> usize {
        for id in self.ids() {
            let (held, needed) = (self.slots(id), self.span(self.members(id)));
            assert!(needed.is_empty() || (held.start <= needed.start && needed.end <= held.end));
            assert!(self.usage(id) != Use::Idle || held.len() == needed.len());
        }
        let members = || self.ids().flat_map(|id| self.members(id));
        assert_eq!(self.held_slots, self.ids().map(|id| self.slots(id).len()).sum::<usize>());
        assert_eq!(self.live_bytes, members().map(|it| it.packed.len as usize).sum::<usize>());
        members().count()
    }
}

/// Changes.
impl Log {
    /// Starts an extent that is about to be written to these slots, which its pages fill.
    pub fn add(
        &mut self,
        slots: Range<u32>,
        pages: impl Iterator<Item = (Page, Packed)>,
    ) -> ExtentId {
        let mut end = 0;
        let record = |(page, packed): (Page, Packed)| {
            end += packed.len as usize;
            Record::new(page, end, packed.checksum)
        };
        let records: List<Record> = pages.map(record).collect();
        (self.held_slots, self.live_bytes) = (self.held_slots + slots.len(), self.live_bytes + end);
        let extent = Extent {
            first: slots.start.into(),
            held: 0..slots.len() as u16,
            live: u64::MAX >> (EXTENT_PAGES - records.len()),
            records,
            usage: Use::Exclusive,
            is_damaged: false,
        };
        let id = self.free_ids.pop().unwrap_or(ExtentId(self.extents.len() as u32));
        match self.extents.get_mut(id.0 as usize) {
            Some(old) => *old = extent,
            None => self.extents.push(extent),
        }
        id
    }

    pub fn free(&mut self, slot: LogSlot, swap: &mut SwapSpace) {
        let (id, rank) = (ExtentId::of(slot), slot.0 as usize % EXTENT_PAGES);
        let extent = &mut self.extents[id.0 as usize];
        assert!(extent.live >> rank & 1 != 0, "{slot:?} was freed twice");
        extent.live &= !(1 << rank);
        self.live_bytes -= extent.bytes_of(rank).len();
        self.trim(id, swap);
    }

    /// Gives back the slots at either end that no live page is in.
    fn trim(&mut self, id: ExtentId, swap: &mut SwapSpace) {
        let extent = &mut self.extents[id.0 as usize];
        if extent.usage != Use::Idle {
            return;
        }
        let needed = if extent.live == 0 {
            extent.records = List::default();
            self.free_ids.push(id);
            0..0
        } else {
            let [first, last] = [extent.live.trailing_zeros(), extent.live.ilog2()]
                .map(|rank| extent.bytes_of(rank as usize));
            (first.start / self.slot_bytes) as u16..last.end.div_ceil(self.slot_bytes) as u16
        };
        for nth in
            std::mem::replace(&mut extent.held, needed.clone()).filter(|nth| !needed.contains(nth))
        {
            swap.free(extent.slot(nth));
            self.held_slots -= 1;
        }
    }

    pub fn begin_read(&mut self, id: ExtentId, whole: bool) {
        let usage = &mut self.extents[id.0 as usize].usage;
        *usage = match *usage {
            Use::Idle => Use::Read { count: 1, whole },
            Use::Read { count, whole: before } => {
                Use::Read { count: count + 1, whole: whole || before }
            }
            Use::Exclusive => unreachable!("no read begins meanwhile"),
        };
    }

    pub fn begin_cleaning(&mut self, id: ExtentId) {
        debug_assert_eq!(self.usage(id), Use::Idle);
        self.extents[id.0 as usize].usage = Use::Exclusive;
    }

    /// Ends a read, a write or a cleaning.
    pub fn end_use(&mut self, id: ExtentId, swap: &mut SwapSpace) {
        let usage = &mut self.extents[id.0 as usize].usage;
        *usage = match *usage {
            Use::Read { count: count @ 2.., whole } => Use::Read { count: count - 1, whole },
            _ => Use::Idle,
        };
        self.trim(id, swap);
    }

    pub fn mark_damaged(&mut self, id: ExtentId) {
        self.extents[id.0 as usize].is_damaged = true;
    }

    /// These of its members, and among them all that are live, now lie end to end in other slots.
    pub fn relocate(
        &mut self,
        id: ExtentId,
        kept: &[Member],
        to: Range<u32>,
        swap: &mut SwapSpace,
    ) {
        let (old, mut kept, mut end) = (self.slots(id), kept.iter().peekable(), 0);
        let extent = &mut self.extents[id.0 as usize];
        for (rank, record) in extent.records.iter_mut().enumerate() {
            end +=
                kept.next_if(|it| it.slot == id.slot(rank)).map_or(0, |it| it.packed.len as usize);
            *record = Record::new(record.page(), end, record.checksum);
        }
        (extent.first, extent.held) = (to.start.into(), 0..to.len() as u16);
        self.held_slots = self.held_slots + to.len() - old.len();
        swap.free_run(old);
    }

    /// The slots that it holds have been copied to as many others, from this one on.
    pub fn shift(&mut self, id: ExtentId, to: u32, swap: &mut SwapSpace) {
        swap.free_run(self.slots(id));
        let extent = &mut self.extents[id.0 as usize];
        extent.first = i64::from(to) - i64::from(extent.held.start);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Ten pages of 30 bytes, in slots of 64.
    fn written() -> (Log, SwapSpace, ExtentId) {
        let (mut log, mut swap) = (Log::new(64), SwapSpace::new(100));
        let pages =
            (0..10).map(|nth| (Page(1 << 35 | nth), Packed { len: 30, checksum: nth as u32 }));
        let id = log.add(swap.take_run(5, 512), pages);
        log.end_use(id, &mut swap);
        (log, swap, id)
    }

    #[test]
    fn slots_are_given_back_from_either_end_but_not_under_a_read() {
        let (mut log, mut swap, id) = written();
        [0, 1, 2, 4, 5, 6].into_iter().for_each(|rank| log.free(id.slot(rank), &mut swap));
        assert_eq!((log.slots(id), swap.used(), log.check()), (1..5, 4, 4));
        log.begin_read(id, false);
        [3, 7, 8, 9].into_iter().for_each(|rank| log.free(id.slot(rank), &mut swap));
        assert_eq!(swap.used(), 4);
        log.end_use(id, &mut swap);
        assert_eq!((swap.used(), log.check()), (0, 0));
    }

    #[test]
    fn a_page_keeps_its_log_slot_when_its_extent_moves() {
        let (mut log, mut swap, id) = written();
        (1..9).for_each(|rank| log.free(id.slot(rank), &mut swap));
        log.begin_cleaning(id);
        let (kept, to) = (log.members(id).collect::<Vec<_>>(), swap.take_run(1, 512));
        log.relocate(id, &kept, to, &mut swap);
        log.end_use(id, &mut swap);
        let Member { page, start, packed, .. } = log.member(id.slot(9));
        assert_eq!(
            (page, start, packed.len, packed.checksum),
            (Page(1 << 35 | 9), 5 * 64 + 30, 30, 9)
        );
        assert_eq!((swap.used(), log.check()), (1, 2));
    }
}
