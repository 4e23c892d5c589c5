//! The compressed tier: pages that have shrunk, oldest first.
//!
//! Items of one size class lie end to end in a row of parking slots, and the last fills any gap. So
//! there is no fragmentation, and what the tier takes of the cap is known exactly.
//!
//! Pages that were only read back with another have an order of their own, so that they do not push out those
//! which would have to be written.

use super::codec::{self, Packed};
use super::pages::Pages;
use super::read_back::ReadBack;
use super::table::{Entry, FrameId, ItemId, Stored, SwapCopy};
use crate::collections::List;
use crate::store::storage::SwapSlot;
use crate::vm::interface::Vm;
use crate::vm::page::{Location, Page, ParkingSlot};

/// Size classes to a page. Each wastes part of a slot, so a small cap gets few.
const CLASSES: std::ops::RangeInclusive<usize> = 4..=64;
const FRAMES_TO_A_CLASS: usize = 16;
/// The most victims that pass untried after one that did not shrink.
const MOST_SKIPPED: u32 = 63;
const SLOTS_TO_A_SPARE: usize = 8;
const MOST_SPARE: usize = 256;
const NONE: u32 = u32::MAX;

/// An item has no other copy that could be trusted more, so a wrong one ends the process.
pub fn unpack_item(packed: Packed, bytes: &[u8], page: &mut [u8]) {
    assert!(codec::unpack(packed, bytes, page), "the compressed copy of a page was overwritten");
}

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

/// Where an item stands.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Standing {
    Evicted,
    ReadBack,
    /// It is being written.
    Spilling,
    Gone,
}

/// The items of one standing, linked by age.
#[derive(Clone, Copy)]
struct Order {
    oldest: u32,
    newest: u32,
    bytes: usize,
}

#[derive(Clone, Copy)]
struct Item {
    page: Page,
    packed: Packed,
    standing: Standing,
    /// The store may have it too.
    copy: Option<SwapCopy>,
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
    /// By standing, for all but `Gone`.
    orders: [Order; 3],
    /// The evicted items that have ever been inserted.
    insertions: u32,
    /// With the spare ones.
    slots: usize,
    /// Slots that no class needs. If victims gave and got them instead, theirs would soon lie scattered.
    spare: List<ParkingSlot>,
    page_size: usize,
    scratch: List<u8>,
    /// Failures in a row, and victims still to be skipped for them.
    failures: u32,
    skip: u32,
    pub read_back: ReadBack,
}

impl Tier {
    pub fn new(page_size: usize) -> Self {
        let (classes, items, free_ids, abandoned, scratch, spare) = Default::default();
        Self {
            classes,
            step: 1,
            items,
            free_ids,
            abandoned,
            orders: [Order { oldest: NONE, newest: NONE, bytes: 0 }; 3],
            insertions: 0,
            slots: 0,
            spare,
            page_size,
            scratch,
            failures: 0,
            skip: 0,
            read_back: ReadBack::default(),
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
        self.classes.iter().flat_map(|class| class.slots.iter()).chain(self.spare.iter()).copied()
    }

    /// The frames that the items of a standing fill, about.
    fn frames_of(&self, standing: Standing) -> usize {
        self.orders[standing as usize].bytes.div_ceil(self.scratch.len().max(1))
    }

    pub fn spilling_frames(&self) -> usize {
        self.frames_of(Standing::Spilling)
    }

    pub fn read_back_frames(&self) -> usize {
        self.frames_of(Standing::ReadBack)
    }

    fn by_age(&self, standing: Standing) -> impl Iterator<Item = ItemId> {
        let some = |number: u32| (number != NONE).then_some(ItemId(number));
        std::iter::successors(some(self.orders[standing as usize].oldest), move |id| {
            some(self.item(*id).newer)
        })
    }

    /// Oldest first.
    pub fn evicted(&self) -> impl Iterator<Item = ItemId> {
        self.by_age(Standing::Evicted)
    }

    pub fn oldest_read_back(&self) -> Option<ItemId> {
        self.by_age(Standing::ReadBack).next()
    }

    fn item(&self, id: ItemId) -> &Item {
        &self.items[id.0 as usize]
    }

    pub fn page_of(&self, id: ItemId) -> Page {
        self.item(id).page
    }

    pub fn packed(&self, id: ItemId) -> Packed {
        self.item(id).packed
    }

    pub fn copy_of(&self, id: ItemId) -> Option<SwapCopy> {
        self.item(id).copy
    }

    /// Every number that has been in use.
    pub fn ids(&self) -> std::ops::Range<usize> {
        0..self.items.len()
    }

    pub fn is_evicted(&self, id: ItemId) -> bool {
        self.item(id).standing == Standing::Evicted
    }

    pub fn is_read_back(&self, id: ItemId) -> bool {
        self.item(id).standing == Standing::ReadBack
    }

    /// That of the item which [`begin_spill`](Self::begin_spill) named so. Another may have its id by now.
    pub fn standing(&self, id: ItemId, born: u32) -> Standing {
        self.items
            .get(id.0 as usize)
            .filter(|item| item.born == born)
            .map_or(Standing::Gone, |item| item.standing)
    }

    /// The page's copy is now in another slot.
    pub fn move_copy(&mut self, id: ItemId, slot: SwapSlot) {
        self.items[id.0 as usize].copy.iter_mut().for_each(|copy| copy.at = Stored::Whole(slot));
    }

    /// Returns the page's copy, which is now the caller's. It must be an evicted item.
    pub fn take_copy(&mut self, id: ItemId) -> Option<SwapCopy> {
        self.items[id.0 as usize].copy.take()
    }

    /// Whether an item is among the newest `frames` frames' worth, and whether among the oldest.
    pub fn rank(&self, id: ItemId, frames: usize) -> (bool, bool) {
        let age = |id: u32| self.insertions.wrapping_sub(self.items[id as usize].born) as usize;
        let (age, span) = (age(id.0), self.evicted().next().map_or(0, |oldest| age(oldest.0)));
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
        item: (Packed, &[u8]),
        frames: usize,
        pages: &mut Pages,
        vm: &impl Vm,
    ) {
        let frame = pages[id];
        let slot = frame.state.parked_at().expect("a victim is parked first");
        self.failures = 0;
        // The victim's own slot serves, so the tier never needs a frame of its own to grow.
        let mut spare = Some(slot);
        let number =
            self.add((frame.page, frame.copy), item, frames, |_| spare.take(), (pages, vm));
        let number = number.expect("it has a slot");
        spare.into_iter().for_each(|slot| pages.mark_stale(slot));
        self.link_as_newest(number, Standing::Evicted);
        self.insertions = self.insertions.wrapping_add(1);
        pages.compress(id, Entry::Compressed(ItemId(number)));
    }

    /// Takes the compressed bytes of a swapped page, unless it lacks a parking slot. Two frames must be free.
    pub fn insert_read_back(
        &mut self,
        page: Page,
        item: (Packed, &[u8]),
        copy: SwapCopy,
        frames: usize,
        (pages, vm): (&mut Pages, &impl Vm),
    ) {
        if let Some(number) =
            self.add((page, Some(copy)), item, frames, Pages::take_parking_slot, (pages, vm))
        {
            self.link_as_newest(number, Standing::ReadBack);
            pages.read_back(page, ItemId(number));
        }
    }

    /// Stores an item, which is in no order yet. `grow` is asked for a slot if its class needs one.
    fn add(
        &mut self,
        (page, copy): (Page, Option<SwapCopy>),
        (packed, bytes): (Packed, &[u8]),
        frames: usize,
        grow: impl FnOnce(&mut Pages) -> Option<ParkingSlot>,
        (pages, vm): (&mut Pages, &impl Vm),
    ) -> Option<u32> {
        let slot_bytes = vm.page_bytes();
        self.scratch.resize(slot_bytes, 0);
        if self.len() == 0 {
            let classes = (frames / FRAMES_TO_A_CLASS).clamp(*CLASSES.start(), *CLASSES.end());
            self.step = slot_bytes >> classes.ilog2();
            self.classes.resize_with(*CLASSES.end() + 1, Class::default);
        }
        let size = bytes.len().next_multiple_of(self.step);
        let class = &mut self.classes[size / self.step];
        let index = class.items.len();
        if (index + 1) * size > class.slots.len() * slot_bytes {
            class
                .slots
                .push(self.spare.pop().or_else(|| grow(pages).inspect(|_| self.slots += 1))?);
        }
        let number = self.free_ids.pop().unwrap_or(self.items.len() as u32);
        class.write(index * size, bytes, pages, vm);
        class.items.push(number);
        let (standing, index, born) = (Standing::Gone, index as u32, self.insertions);
        let item = Item { page, packed, standing, copy, index, born, older: NONE, newer: NONE };
        match self.items.get_mut(number as usize) {
            Some(old) => *old = item,
            None => self.items.push(item),
        }
        Some(number)
    }

    /// Makes two items neighbours in an order. Either may be `NONE`.
    fn join(&mut self, older: u32, newer: u32, standing: Standing) {
        let order = &mut self.orders[standing as usize];
        *self.items.get_mut(older as usize).map_or(&mut order.oldest, |item| &mut item.newer) =
            newer;
        *self.items.get_mut(newer as usize).map_or(&mut order.newest, |item| &mut item.older) =
            older;
    }

    fn link(&mut self, number: u32, standing: Standing, [older, newer]: [u32; 2]) {
        self.join(older, number, standing);
        self.join(number, newer, standing);
        self.items[number as usize].standing = standing;
        self.orders[standing as usize].bytes += self.items[number as usize].packed.len as usize;
    }

    fn link_as_newest(&mut self, number: u32, standing: Standing) {
        self.link(number, standing, [self.orders[standing as usize].newest, NONE]);
    }

    fn unlink(&mut self, id: ItemId) {
        let Item { older, newer, standing, packed, .. } = *self.item(id);
        self.join(older, newer, standing);
        self.orders[standing as usize].bytes -= packed.len as usize;
        self.items[id.0 as usize].standing = Standing::Gone;
    }

    /// Returns a number that tells the item from any later one with its id.
    pub fn begin_spill(&mut self, id: ItemId) -> u32 {
        self.unlink(id);
        self.link_as_newest(id.0, Standing::Spilling);
        self.item(id).born
    }

    pub fn abort_spill(&mut self, id: ItemId) {
        self.unlink(id);
        self.link(id.0, Standing::Evicted, [NONE, self.orders[Standing::Evicted as usize].oldest]);
    }

    pub fn read(&mut self, id: ItemId, vm: &impl Vm) -> &[u8] {
        let Item { packed, index, .. } = *self.item(id);
        let bytes = &mut self.scratch[..packed.len as usize];
        let size = bytes.len().next_multiple_of(self.step);
        self.classes[size / self.step].read(index as usize * size, bytes, vm);
        bytes
    }

    /// Copies an item, still compressed, to the start of a buffer.
    pub fn copy_out(&mut self, id: ItemId, to: Location, vm: &impl Vm) -> Packed {
        let item = self.read(id, vm);
        vm.write(to, |bytes| bytes[..item.len()].copy_from_slice(item));
        self.packed(id)
    }

    /// Writes out an item's page.
    pub fn decompress(&mut self, id: ItemId, to: Location, vm: &impl Vm) {
        let (packed, item) = (self.packed(id), self.read(id, vm));
        vm.write(to, |page| unpack_item(packed, item, page));
    }

    /// Returns the page's copy in the store, which is now the caller's.
    pub fn remove(&mut self, id: ItemId, pages: &mut Pages, vm: &impl Vm) -> Option<SwapCopy> {
        let copy = self.abandon(id);
        self.fill_gap(pages, vm);
        copy
    }

    /// The same, but its memory stays until [`fill_gap`](Self::fill_gap).
    pub fn abandon(&mut self, id: ItemId) -> Option<SwapCopy> {
        self.unlink(id);
        self.abandoned.push(id.0);
        self.copy_of(id)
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
        self.spare.extend(class.slots.drain(end.div_ceil(vm.page_bytes())..));
        while self.spare.len() > (self.slots / SLOTS_TO_A_SPARE).min(MOST_SPARE)
            && let Some(unused) = self.spare.pop()
        {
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
        let packed = codec::pack(&bytes, codec::Codec::Lz4, &mut item);
        match packed {
            Some(packed) => tier.insert(id, (packed, &item), 1000, pages, vm),
            None => tier.count_failure(),
        }
        packed.is_some()
    }

    #[test]
    fn items_keep_their_bytes_and_their_order_and_give_their_memory_back() {
        let (mut tier, mut pages, vm) =
            (Tier::new(4096), Pages::new(0, 9000, 64), FakeVm::default());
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
            assert_eq!(tier.page_of(tier.evicted().next().unwrap()), page);
            take(&mut tier, &mut pages, page);
        }
        assert_eq!((tier.evicted().next(), tier.frames(), pages.stale()), (None, 0, 4000));
    }

    #[test]
    fn noise_is_refused_and_then_mostly_not_tried() {
        let (mut tier, mut pages, vm) =
            (Tier::new(4096), Pages::new(0, 9000, 64), FakeVm::default());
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
