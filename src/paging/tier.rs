//! The compressed tier: pages that have shrunk, oldest first.
//!
//! Items of one size class lie end to end in a row of parking slots, and the last fills any gap. So
//! there is no fragmentation, and what the tier takes of the cap is known exactly.

use super::codec::{self, Packed};
use super::pages::Pages;
use super::table::{Entry, FrameId, ItemId, SwapCopy};
use crate::collections::List;
use crate::store::storage::SwapSlot;
use crate::vm::interface::Vm;
use crate::vm::page::{Location, Page, ParkingSlot};

/// Size classes to a page. Each wastes part of a slot, so a small cap gets few.
const CLASSES: std::ops::RangeInclusive<usize> = 4..=64;
const FRAMES_TO_A_CLASS: usize = 16;
/// The most victims that pass untried after one that did not shrink.
const MOST_SKIPPED: u32 = 63;
const NONE: u32 = u32::MAX;

#[derive(Default)]
struct Class {
    slots: List<ParkingSlot>,
    items: List<u32>,
}

impl Class {
    /// Calls `visit` for each part of `len` bytes from `start`: its slot, where in that, and where in the whole.
    fn parts(
        &self,
        start: usize,
        len: usize,
        slot_bytes: usize,
        mut visit: impl FnMut(ParkingSlot, usize, std::ops::Range<usize>),
    ) {
        let (index, offset) = (start / slot_bytes, start % slot_bytes);
        let first = len.min(slot_bytes - offset);
        visit(self.slots[index], offset, 0..first);
        if first < len {
            visit(self.slots[index + 1], 0, first..len);
        }
    }

    fn read(&self, start: usize, to: &mut [u8], vm: &impl Vm) {
        self.parts(start, to.len(), vm.page_bytes(), |slot, offset, part| {
            vm.read(Location::Parked(slot), |bytes| {
                to[part.clone()].copy_from_slice(&bytes[offset..][..part.len()])
            });
        });
    }

    fn write(&self, start: usize, from: &[u8], pages: &mut Pages, vm: &impl Vm) {
        self.parts(start, from.len(), vm.page_bytes(), |slot, offset, part| {
            pages.loan_mut().remove_slot(slot);
            vm.write(Location::Parked(slot), |bytes| {
                bytes[offset..][..part.len()].copy_from_slice(&from[part.clone()])
            });
        });
    }
}

#[derive(Clone, Copy)]
struct Item {
    page: Page,
    packed: Packed,
    /// The store may have it too.
    slot: Option<SwapSlot>,
    /// Its place in its class.
    index: u32,
    /// The insertions before this one.
    born: u32,
    older: u32,
    newer: u32,
}

pub struct Tier {
    classes: List<Class>,
    /// The bytes between the sizes of two classes.
    step: usize,
    items: List<Item>,
    free_ids: List<u32>,
    /// Items that no page has any more, and whose gaps have yet to be filled.
    abandoned: List<u32>,
    oldest: u32,
    newest: u32,
    insertions: u32,
    slots: usize,
    page_size: usize,
    scratch: List<u8>,
    /// Failures in a row, and victims still to be skipped for them.
    failures: u32,
    skip: u32,
}

impl Tier {
    pub fn new(page_size: usize) -> Self {
        let (classes, items, free_ids, abandoned, scratch) = Default::default();
        let (oldest, newest) = (NONE, NONE);
        Self {
            classes,
            step: 1,
            items,
            free_ids,
            abandoned,
            oldest,
            newest,
            insertions: 0,
            slots: 0,
            page_size,
            scratch,
            failures: 0,
            skip: 0,
        }
    }

    fn len(&self) -> usize {
        self.items.len() - self.free_ids.len()
    }

    /// The memory that it takes, with its records.
    pub fn frames(&self) -> usize {
        self.slots + self.record_frames()
    }

    pub fn record_frames(&self) -> usize {
        (self.len() * (size_of::<Item>() + size_of::<u32>())).div_ceil(self.page_size)
    }

    pub fn slots(&self) -> impl Iterator<Item = ParkingSlot> {
        self.classes.iter().flat_map(|class| class.slots.iter().copied())
    }

    /// The oldest item, its page, and its copy in the store.
    pub fn oldest(&self) -> Option<(ItemId, Page, Option<SwapCopy>)> {
        let item = self.items.get(self.oldest as usize)?;
        Some((
            ItemId(self.oldest),
            item.page,
            item.slot.map(|slot| SwapCopy { slot, checksum: item.packed.checksum }),
        ))
    }

    pub fn slot_of(&self, id: ItemId) -> Option<SwapSlot> {
        self.items[id.0 as usize].slot
    }

    /// The page's copy is now in another slot.
    pub fn move_copy(&mut self, id: ItemId, slot: SwapSlot) {
        self.items[id.0 as usize].slot = Some(slot);
    }

    pub fn has_copy(&self, id: ItemId) -> bool {
        self.items[id.0 as usize].slot.is_some()
    }

    /// Whether an item is among the newest `frames` frames' worth, and whether among the oldest.
    pub fn rank(&self, id: ItemId, frames: usize) -> (bool, bool) {
        let age = |id: u32| self.insertions.wrapping_sub(self.items[id as usize].born) as usize;
        let (age, span) = (age(id.0), age(self.oldest));
        (age <= frames, age + span * frames / self.frames().max(1) >= span)
    }

    /// Whether the next victim is worth trying. After failures, most are not.
    pub fn is_worth_trying(&mut self) -> bool {
        let skip = self.skip;
        self.skip = skip.saturating_sub(1);
        skip == 0
    }

    /// A victim did not shrink.
    pub fn count_failure(&mut self) {
        self.failures += 1;
        self.skip = (self.failures / 4).min(MOST_SKIPPED);
    }

    /// Takes a parked victim's compressed bytes, and frees its frame. `frames` is how many the cap has.
    pub fn insert(
        &mut self,
        id: FrameId,
        (packed, bytes): (Packed, &[u8]),
        frames: usize,
        pages: &mut Pages,
        vm: &impl Vm,
    ) {
        let (frame, slot_bytes, len) = (pages[id], vm.page_bytes(), bytes.len());
        let slot = frame.state.parked_at().expect("a victim is parked first");
        self.scratch.resize(slot_bytes, 0);
        self.failures = 0;
        if self.len() == 0 {
            let classes = (frames / FRAMES_TO_A_CLASS).clamp(*CLASSES.start(), *CLASSES.end());
            self.step = slot_bytes >> classes.ilog2();
            self.classes.resize_with(*CLASSES.end() + 1, Class::default);
        }
        let (size, number) = (
            len.next_multiple_of(self.step),
            self.free_ids.pop().unwrap_or(self.items.len() as u32),
        );
        let class = &mut self.classes[size / self.step];
        let index = class.items.len();
        // The victim's own slot serves, so the tier never needs a frame of its own to grow.
        if (index + 1) * size > class.slots.len() * slot_bytes {
            class.slots.push(slot);
            self.slots += 1;
        } else {
            pages.mark_stale(slot);
        }
        class.write(index * size, bytes, pages, vm);
        class.items.push(number);
        let item = Item {
            page: frame.page,
            packed,
            slot: frame.copy.map(|copy| copy.slot),
            index: index as u32,
            born: self.insertions,
            older: self.newest,
            newer: NONE,
        };
        match self.items.get_mut(number as usize) {
            Some(old) => *old = item,
            None => self.items.push(item),
        }
        *self.link_to_newer(self.newest) = number;
        (self.newest, self.insertions) = (number, self.insertions.wrapping_add(1));
        pages.compress(id, Entry::Compressed(ItemId(number)));
    }

    fn link_to_newer(&mut self, number: u32) -> &mut u32 {
        self.items.get_mut(number as usize).map_or(&mut self.oldest, |item| &mut item.newer)
    }

    /// Reads an item into the scratch buffer.
    fn read(&mut self, id: ItemId, vm: &impl Vm) -> (Packed, &[u8]) {
        let Item { packed, index, .. } = self.items[id.0 as usize];
        let bytes = &mut self.scratch[..packed.len as usize];
        let size = bytes.len().next_multiple_of(self.step);
        self.classes[size / self.step].read(index as usize * size, bytes, vm);
        (packed, bytes)
    }

    /// Copies an item, still compressed, to the start of a buffer.
    pub fn copy_out(&mut self, id: ItemId, to: Location, vm: &impl Vm) -> Packed {
        let (packed, item) = self.read(id, vm);
        vm.write(to, |bytes| bytes[..item.len()].copy_from_slice(item));
        packed
    }

    /// Writes out an item's page.
    pub fn decompress(&mut self, id: ItemId, to: Location, vm: &impl Vm) {
        let (packed, item) = self.read(id, vm);
        vm.write(to, |page| codec::unpack(packed, item, page));
    }

    /// Returns the page's copy in the store, which is now the caller's.
    pub fn remove(&mut self, id: ItemId, pages: &mut Pages, vm: &impl Vm) -> Option<SwapCopy> {
        let copy = self.abandon(id);
        self.fill_gap(pages, vm);
        copy
    }

    /// The same, but its memory stays until [`fill_gap`](Self::fill_gap).
    pub fn abandon(&mut self, id: ItemId) -> Option<SwapCopy> {
        let Item { packed: Packed { checksum, .. }, slot, older, newer, .. } =
            self.items[id.0 as usize];
        *self.link_to_newer(older) = newer;
        *self.items.get_mut(newer as usize).map_or(&mut self.newest, |item| &mut item.older) =
            older;
        self.abandoned.push(id.0);
        slot.map(|slot| SwapCopy { slot, checksum })
    }

    /// Frees the item that was abandoned last, which writes up to two slots. Returns whether there was one.
    pub fn fill_gap(&mut self, pages: &mut Pages, vm: &impl Vm) -> bool {
        let Some(number) = self.abandoned.pop() else { return false };
        let Item { packed: Packed { len, .. }, index, .. } = self.items[number as usize];
        self.free_ids.push(number);
        let (size, index) = ((len as usize).next_multiple_of(self.step), index as usize);
        let class = &mut self.classes[size / self.step];
        class.items.swap_remove(index);
        let end = class.items.len() * size;
        if let Some(&moved) = class.items.get(index) {
            class.read(end, &mut self.scratch[..size], vm);
            class.write(index * size, &self.scratch[..size], pages, vm);
            self.items[moved as usize].index = index as u32;
        }
        for unused in class.slots.drain(end.div_ceil(vm.page_bytes())..) {
            pages.mark_stale(unused);
            self.slots -= 1;
        }
        if self.len() == 0 {
            (self.items, self.free_ids) = Default::default();
        }
        true
    }

    pub fn relocate(&mut self, id: ItemId, to: Page) {
        self.items[id.0 as usize].page = to;
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::paging::tenants::TenantId;
    use crate::policy::bits::Arrival;
    use crate::vm::fake::{Bytes, FakeVm, contents};
    use crate::vm::page::BufferId;

    fn offer(tier: &mut Tier, pages: &mut Pages, vm: &FakeVm, page: Page, bytes: Bytes) -> bool {
        let (id, slot) = (
            pages.begin_load(page, TenantId(0), None, Arrival::Demanded),
            pages.take_parking_slot().unwrap(),
        );
        vm.write(Location::Parked(slot), |to| to.copy_from_slice(&bytes));
        pages.finish_load(id, true, Some(slot));
        pages.mark_victim(id);
        let mut item = Vec::new();
        let packed = codec::pack(&bytes, &mut item);
        match packed {
            Some(packed) => tier.insert(id, (packed, &item), 1000, pages, vm),
            None => tier.count_failure(),
        }
        packed.is_some()
    }

    #[test]
    fn items_keep_their_bytes_and_their_order_and_give_their_memory_back() {
        let (mut tier, mut pages, vm) = (Tier::new(4096), Pages::new(0, 9000), FakeVm::default());
        let (mut model, mut random) = (Vec::new(), fastrand::Rng::with_seed(1));
        let text = |page: Page| contents(page.0, 1 + page.0 as usize % 24);
        vm.reset_buffers(1);
        let take = |tier: &mut Tier, pages: &mut Pages, page: Page| {
            let Entry::Compressed(item) = pages.entry(page) else {
                panic!("{page:?} is not there")
            };
            tier.decompress(item, Location::Buffer(BufferId(0)), &vm);
            assert!(vm.read(Location::Buffer(BufferId(0)), |bytes| bytes == text(page)));
            tier.remove(item, pages, &vm);
        };
        for page in (0..4000).map(Page) {
            assert!(offer(&mut tier, &mut pages, &vm, page, text(page)));
            model.push(page);
            if random.bool() {
                take(&mut tier, &mut pages, model.remove(random.usize(..model.len())));
            }
        }
        assert!(tier.frames() < model.len() * 2 / 3);
        for page in model {
            assert_eq!(tier.oldest().unwrap().1, page);
            take(&mut tier, &mut pages, page);
        }
        assert_eq!((tier.oldest(), tier.frames(), pages.stale()), (None, 0, 4000));
    }

    #[test]
    fn noise_is_refused_and_then_mostly_not_tried() {
        let (mut tier, mut pages, vm) = (Tier::new(4096), Pages::new(0, 9000), FakeVm::default());
        let mut tried = 0;
        for page in (0..1000).map(Page) {
            if tier.is_worth_trying() {
                tried += 1;
                assert!(!offer(&mut tier, &mut pages, &vm, page, contents(page.0, usize::MAX)));
            }
        }
        assert!((4..100).contains(&tried) && tier.frames() == 0, "{tried}");
    }
}
