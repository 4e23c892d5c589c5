//! Which slots of the store are in use, across forks.
//!
//! A child reads what its parent had stored, so the parent freezes those slots until the child is
//! gone. The child numbers its own slots apart from its ancestors', and keeps them in its own store.

use std::ops::Range;

use super::slots::SlotAllocator;
use super::table::MOST_SLOTS;
use crate::store::storage::SwapSlot;

const WORD: usize = u64::BITS as usize;

/// The slots of one ancestor's store.
struct Layer {
    slots: Range<usize>,
    /// How many of them are still in use here.
    used: usize,
}

pub struct SwapSpace {
    own: SlotAllocator,
    limit: usize,
    /// The numbers that this process's own slots may have.
    numbers: Range<usize>,
    /// In the order of their slots. None is unused.
    inherited: Vec<Layer>,
    /// For each child, the slots that were in use at its fork.
    frozen: Vec<(u64, Vec<u64>)>,
    frozen_for_any: Vec<u64>,
    /// Frozen slots that this process is done with, and their count.
    released: Vec<u64>,
    released_count: usize,
}

fn add_bits(all: &mut [u64], more: &[u64]) {
    all.iter_mut().zip(more).for_each(|(all, more)| *all |= more);
}

impl SwapSpace {
    pub fn new(limit: usize) -> Self {
        Self::within(0..MOST_SLOTS, limit, Vec::new())
    }

    fn within(numbers: Range<usize>, limit: usize, inherited: Vec<Layer>) -> Self {
        let own = SlotAllocator::new(limit.min(numbers.len()));
        let (frozen, frozen_for_any, released, released_count) = Default::default();
        Self { own, limit, numbers, inherited, frozen, frozen_for_any, released, released_count }
    }

    pub fn used(&self) -> usize {
        self.own.used() + self.inherited.iter().map(|layer| layer.used).sum::<usize>()
    }

    pub fn available(&self) -> usize {
        self.own.available()
    }

    /// The first slot of each ancestor's store that is still needed.
    pub fn inherited(&self) -> impl Iterator<Item = usize> {
        self.inherited.iter().map(|layer| layer.slots.start)
    }

    /// The first slot of this process's own store, if it needs anything there.
    pub fn own_in_use(&self) -> Option<usize> {
        (self.own.used() > self.released_count).then_some(self.numbers.start)
    }

    /// The ancestors' slots to take over, so that a child inherits no more than `most` stores. Small stores
    /// go together, so that a page is copied only a few times however many generations there are.
    pub fn layers_to_merge(&self, most: usize) -> Vec<Range<usize>> {
        let stores = self.inherited.len() + usize::from(self.own_in_use().is_some());
        if stores <= most {
            return Vec::new();
        }
        let mut layers: Vec<&Layer> = self.inherited.iter().collect();
        layers.sort_by_key(|layer| layer.used);
        let mut gathered = self.own.used() - self.released_count;
        let chosen = layers.into_iter().enumerate().take_while(|(nth, layer)| {
            let is_chosen = self.inherited.len() - nth >= most || layer.used <= gathered;
            gathered += layer.used;
            is_chosen
        });
        chosen.map(|(_, layer)| layer.slots.clone()).collect()
    }

    pub fn take(&mut self) -> Option<SwapSlot> {
        self.own.take().map(|slot| SwapSlot(slot + self.numbers.start as u32))
    }

    /// Up to `most` neighbours, in one stripe.
    pub fn take_run(&mut self, most: usize, stripe: usize) -> Range<u32> {
        let Some(SwapSlot(first)) = (most > 0).then(|| self.take()).flatten() else { return 0..0 };
        let most = most.min(stripe - first as usize % stripe) as u32;
        let start = self.numbers.start as u32;
        let more = (first + 1..first + most)
            .take_while(|slot| self.own.take_if_next(slot - start))
            .count();
        first..first + 1 + more as u32
    }

    /// Exactly so many, if they are soon found.
    pub fn take_whole_run(&mut self, len: usize, stripe: usize) -> Option<Range<u32>> {
        let mut short = Vec::new();
        let runs = std::iter::repeat_with(|| self.take_run(len, stripe)).take(WORD);
        let found = runs.take_while(|run| !run.is_empty()).find(|run| {
            short.extend(run.clone().filter(|_| run.len() < len));
            run.len() == len
        });
        short.into_iter().for_each(|slot| self.free(SwapSlot(slot)));
        found
    }

    /// Whether freeing a slot would make it free: it is this process's own, and no child may read it.
    pub fn is_unshared(&self, slot: SwapSlot) -> bool {
        let index = (slot.0 as usize).wrapping_sub(self.numbers.start);
        self.numbers.contains(&(slot.0 as usize))
            && self
                .frozen_for_any
                .get(index / WORD)
                .is_none_or(|word| word >> (index % WORD) & 1 == 0)
    }

    /// The store has taken these of its own slots, so it has space for them.
    pub fn note_written(&mut self, slots: Range<u32>) {
        slots.for_each(|slot| self.own.note_backed(slot - self.numbers.start as u32));
    }

    /// The disk had no space for these. If they would have taken more of it, only those that it has taken before are used from now on.
    pub fn note_no_space(&mut self, mut slots: Range<u32>) {
        let is_new = slots.any(|slot| !self.own.is_backed(slot - self.numbers.start as u32));
        self.own.set_confined(is_new);
    }

    pub fn is_confined(&self) -> bool {
        self.own.is_confined()
    }

    /// The disk may have room again.
    pub fn lift_confinement(&mut self) {
        self.own.set_confined(false);
    }

    pub fn free_run(&mut self, slots: Range<u32>) {
        slots.for_each(|slot| self.free(SwapSlot(slot)));
    }

    pub fn free(&mut self, slot: SwapSlot) {
        let slot = slot.0 as usize;
        if !self.numbers.contains(&slot) {
            let nth = self.inherited.partition_point(|layer| layer.slots.end <= slot);
            self.inherited[nth].used -= 1;
            return self.inherited.retain(|layer| layer.used > 0);
        }
        let index = slot - self.numbers.start;
        let (word, bit) = (index / WORD, 1 << (index % WORD));
        if self.frozen_for_any.get(word).is_some_and(|frozen| frozen & bit != 0) {
            self.released[word] |= bit;
            self.released_count += 1;
        } else {
            self.own.free(index as u32);
        }
    }

    /// Keeps the slots now in use from being reused, until [`thaw`](Self::thaw).
    pub fn freeze(&mut self, child: u64) {
        let words = self.own.bitmap().len().max(self.released.len());
        self.released.resize(words, 0);
        self.frozen_for_any.resize(words, 0);
        let live = self.own.bitmap().iter().zip(&self.released).map(|(used, done)| used & !done);
        let live: Vec<u64> = live.collect();
        add_bits(&mut self.frozen_for_any, &live);
        self.frozen.push((child, live));
    }

    pub fn thaw(&mut self, children: &[u64]) {
        self.frozen.retain(|(child, _)| !children.contains(child));
        self.frozen_for_any.fill(0);
        self.frozen.iter().for_each(|(_, words)| add_bits(&mut self.frozen_for_any, words));
        for word in 0..self.released.len() {
            let mut free = self.released[word] & !self.frozen_for_any[word];
            self.released[word] &= !free;
            self.released_count -= free.count_ones() as usize;
            while free != 0 {
                self.own.free((word * WORD) as u32 + free.trailing_zeros());
                free &= free - 1;
            }
        }
    }

    /// Whether some slots are kept only for children.
    pub fn waits_for_children(&self) -> bool {
        self.released_count > 0
    }

    /// In a child: all that is in use becomes an ancestor's. Returns the first slot of the child's own, a
    /// multiple of `align`. They get the widest gap, so the numbers of dead ancestors are used again.
    pub fn inherit(&mut self, align: usize) -> usize {
        let mut layers = std::mem::take(&mut self.inherited);
        if let Some(start) = self.own_in_use() {
            let end = (start + self.own.bitmap().len() * WORD).next_multiple_of(align);
            let used = self.own.used() - self.released_count;
            layers.push(Layer { slots: start..end.min(self.numbers.end), used });
            layers.sort_by_key(|layer| layer.slots.start);
        }
        let starts = [0].into_iter().chain(layers.iter().map(|layer| layer.slots.end));
        let ends = layers.iter().map(|layer| layer.slots.start).chain([MOST_SLOTS]);
        let gap = starts.zip(ends).map(|(start, end)| start..end).max_by_key(Range::len);
        *self = Self::within(gap.expect("there is one more than layers"), self.limit, layers);
        self.numbers.start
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
        space.thaw(&[2]);
        assert_eq!((space.take(), space.take()), (Some(second), None));
        space.thaw(&[1]);
        assert_eq!(space.take(), Some(first));
    }

    #[test]
    fn a_child_takes_no_slot_of_its_parent() {
        let mut space = SwapSpace::new(1000);
        let theirs = space.take().unwrap();
        assert_eq!(space.inherit(512), 512);
        space.free(theirs);
        assert_eq!((space.inherited().count(), space.take()), (0, Some(SwapSlot(512))));
    }

    #[test]
    fn generations_inherit_few_stores_copy_little_and_never_run_out_of_numbers() {
        let (mut space, mut slots, mut copied) = (SwapSpace::new(usize::MAX), Vec::new(), 0);
        for _ in 0..1000 {
            slots.push(space.take().unwrap());
            for merged in space.layers_to_merge(4) {
                for slot in slots.iter_mut().filter(|slot| merged.contains(&(slot.0 as usize))) {
                    let new = space.take().unwrap();
                    space.free(std::mem::replace(slot, new));
                    copied += 1;
                }
            }
            space.inherit(MOST_SLOTS / 64);
            assert!(space.inherited().count() <= 4 && space.used() == slots.len());
        }
        assert!(copied < 30 * slots.len(), "{copied}");
    }
}
