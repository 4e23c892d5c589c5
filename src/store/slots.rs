//! Hands out numbered places so that those taken together lie together.

use std::collections::BTreeSet;
use std::ops::Range;

const GROUP: usize = u64::BITS as usize;

/// A place for one page: in a store, or in one of the pager's own mappings.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Slot(pub u32);

impl Slot {
    /// The slot's bytes, in a space that starts at `base`.
    pub fn bytes(self, base: usize, page: usize) -> Range<usize> {
        let start = base + self.0 as usize * page;
        start..start + page
    }
}

/// Fills one group of slots at a time. It prefers an empty group, then a new one, and settles for a
/// half-empty one once the space is twice what is in use.
pub struct Slots {
    groups: Vec<u64>,
    cursor: usize,
    used: usize,
    limit: usize,
    empty: BTreeSet<usize>,
    /// Empty groups whose space has not been given back, and those of them seen so before.
    fresh: BTreeSet<usize>,
    stale: BTreeSet<usize>,
    /// Groups whose space is being given back. A write there could be undone, so they count as full.
    releasing: Vec<usize>,
    withheld: usize,
}

impl Slots {
    pub fn new(limit: usize) -> Self {
        let (empty, fresh, stale, releasing) = Default::default();
        Self {
            groups: Vec::new(),
            cursor: 0,
            used: 0,
            limit: limit.min(1 << 31),
            empty,
            fresh,
            stale,
            releasing,
            withheld: 0,
        }
    }

    pub fn used(&self) -> usize {
        self.used
    }

    pub fn available(&self) -> usize {
        self.limit - self.used - self.withheld
    }

    /// A bit for each slot there has ever been, set if it is in use or being released.
    pub fn bitmap(&self) -> &[u64] {
        &self.groups
    }

    /// The free slots of a group, as a mask.
    fn vacant(&self, group: usize) -> u64 {
        let inside = (self.limit - group * GROUP).min(GROUP);
        !self.groups[group] & u64::MAX >> (GROUP - inside)
    }

    fn next_group(&mut self) -> usize {
        if let Some(&group) = self.empty.range(self.cursor..).next().or(self.empty.first()) {
            return group;
        }
        let count = self.groups.len();
        let roomy = count * GROUP > 2 * (self.used + self.withheld);
        if !roomy && count * GROUP < self.limit {
            self.groups.push(0);
            return count;
        }
        let with = |least: usize| {
            let mut lap = (self.cursor..count).chain(0..self.cursor);
            lap.find(|group| self.vacant(*group).count_ones() as usize >= least)
        };
        roomy.then(|| with(GROUP / 2)).flatten().or_else(|| with(1)).expect("a slot is free")
    }

    pub fn take(&mut self) -> Option<Slot> {
        if self.available() == 0 {
            return None;
        }
        if self.groups.is_empty() || self.vacant(self.cursor) == 0 {
            self.cursor = self.next_group();
        }
        let group = self.cursor;
        if self.groups[group] == 0 {
            for set in [&mut self.empty, &mut self.fresh, &mut self.stale] {
                set.remove(&group);
            }
        }
        let bit = self.vacant(group).trailing_zeros();
        self.groups[group] |= 1 << bit;
        self.used += 1;
        Some(Slot((group * GROUP) as u32 + bit))
    }

    pub fn free(&mut self, Slot(slot): Slot) {
        let (group, bit) = (slot as usize / GROUP, 1 << (slot as usize % GROUP));
        assert!(self.groups[group] & bit != 0, "slot {slot} was freed twice");
        self.groups[group] &= !bit;
        self.used -= 1;
        if self.groups[group] == 0 {
            self.empty.insert(group);
            self.fresh.insert(group);
        }
    }

    /// Whether [`begin_release`](Self::begin_release) has, or will have, something to return.
    pub fn has_idle(&self) -> bool {
        !self.fresh.is_empty() || !self.stale.is_empty()
    }

    pub fn is_releasing(&self) -> bool {
        !self.releasing.is_empty()
    }

    /// The slots whose groups have stayed empty since the last call. None of them is given out until
    /// [`end_release`](Self::end_release), and until then this returns no more.
    pub fn begin_release(&mut self) -> Vec<Range<usize>> {
        let mut ranges = Vec::new();
        if self.is_releasing() {
            return ranges;
        }
        for group in std::mem::replace(&mut self.stale, std::mem::take(&mut self.fresh)) {
            self.groups[group] = self.vacant(group);
            self.withheld += self.groups[group].count_ones() as usize;
            self.empty.remove(&group);
            self.releasing.push(group);
            crate::sys::memory::push_joined(&mut ranges, group * GROUP..(group + 1) * GROUP);
        }
        ranges
    }

    pub fn end_release(&mut self) {
        for group in self.releasing.drain(..) {
            self.groups[group] = 0;
            self.empty.insert(group);
        }
        self.withheld = 0;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_slot_up_to_the_limit_is_given_once() {
        let mut slots = Slots::new(100);
        let taken: Vec<u32> = std::iter::from_fn(|| slots.take()).map(|slot| slot.0).collect();
        assert_eq!(taken, (0..100).collect::<Vec<_>>());
        slots.free(Slot(7));
        assert_eq!((slots.take(), slots.take()), (Some(Slot(7)), None));
    }

    #[test]
    fn a_slot_is_not_given_out_while_its_space_is_being_released() {
        let mut slots = Slots::new(100);
        let taken: Vec<Slot> = std::iter::from_fn(|| slots.take()).collect();
        taken[1..].iter().for_each(|slot| slots.free(*slot));
        assert_eq!(
            [slots.begin_release().pop(), slots.begin_release().pop()],
            [None, Some(64..128)]
        );
        assert!(std::iter::from_fn(|| slots.take()).map(|slot| slot.0).eq(1..64));
        slots.end_release();
        assert_eq!((slots.available(), slots.take()), (36, Some(Slot(64))));
    }

    #[test]
    fn churn_keeps_the_space_near_twice_what_is_used() {
        let mut slots = Slots::new(usize::MAX);
        let mut held: Vec<Slot> = (0..1000).filter_map(|_| slots.take()).collect();
        let mut random = fastrand::Rng::with_seed(1);
        for _ in 0..100_000 {
            slots.free(held.swap_remove(random.usize(..1000)));
            held.extend(slots.take());
        }
        assert!(held.iter().all(|slot| slot.0 < 2100));
    }
}
