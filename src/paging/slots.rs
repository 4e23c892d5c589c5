//! Hands out numbered places so that those taken together lie together.

use std::ops::Range;

use crate::collections::List;

const GROUP: usize = u64::BITS as usize;
/// The space grows to four times what is in use, as filling gaps sooner would scatter transfers. But it
/// never passes twice that by more than this.
const MOST_SLACK: usize = 1 << 18;

/// A set of groups.
#[derive(Default)]
struct GroupSet {
    words: List<u64>,
    len: usize,
}

impl GroupSet {
    fn set(&mut self, group: usize, member: bool) {
        let len = self.words.len().max(group / 64 + 1);
        self.words.resize(len, 0);
        let (word, bit) = (&mut self.words[group / 64], 1 << (group % 64));
        self.len = self.len + usize::from(member) - usize::from(*word & bit != 0);
        *word = if member { *word | bit } else { *word & !bit };
    }

    fn first_from(&self, group: usize) -> Option<usize> {
        let words = self.words.iter().enumerate().skip(group / 64);
        let wanted =
            |index: usize| if index == group / 64 { u64::MAX << (group % 64) } else { u64::MAX };
        let (index, word) = words
            .map(|(index, word)| (index, word & wanted(index)))
            .find(|(_, word)| *word != 0)?;
        Some(index * 64 + word.trailing_zeros() as usize)
    }
}

/// Fills one group of slots at a time. It prefers an empty group, then a new one, and settles for a
/// mostly empty one once the space is sparse.
#[derive(Default)]
pub struct SlotAllocator {
    groups: List<u64>,
    cursor: usize,
    used: usize,
    limit: usize,
    empty: GroupSet,
    /// Empty groups whose space has not been given back, and those of them seen so before.
    fresh: GroupSet,
    stale: GroupSet,
    /// Groups whose space is being given back. A write there could be undone, so they count as full.
    releasing: List<usize>,
    withheld: usize,
    /// The slots that have been written since their space was last given back, and how many of them are free.
    backed: List<u64>,
    free_backed: usize,
    /// Whether only those are given out, as the disk is full.
    is_confined: bool,
}

impl SlotAllocator {
    pub fn new(limit: usize) -> Self {
        Self { limit: limit.min(1 << 31), ..Self::default() }
    }

    pub fn raise_limit(&mut self, limit: usize) {
        self.limit = limit.clamp(self.limit, 1 << 31);
    }

    pub fn used(&self) -> usize {
        self.used
    }

    pub fn available(&self) -> usize {
        if self.is_confined { self.free_backed } else { self.limit - self.used - self.withheld }
    }

    pub fn is_confined(&self) -> bool {
        self.is_confined
    }

    pub fn set_confined(&mut self, is_confined: bool) {
        self.is_confined = is_confined;
    }

    fn backed_in(&self, group: usize) -> u64 {
        self.backed.get(group).copied().unwrap_or(0)
    }

    pub fn is_backed(&self, slot: u32) -> bool {
        self.backed_in(slot as usize / GROUP) >> (slot as usize % GROUP) & 1 != 0
    }

    /// For a slot that is in use.
    pub fn note_backed(&mut self, slot: u32) {
        self.backed.resize(self.groups.len(), 0);
        self.backed[slot as usize / GROUP] |= 1 << (slot as usize % GROUP);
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

    /// Those of them that may be given out.
    fn usable(&self, group: usize) -> u64 {
        self.vacant(group) & if self.is_confined { self.backed_in(group) } else { u64::MAX }
    }

    fn next_group(&mut self) -> usize {
        if self.is_confined {
            let mut lap = (self.cursor..self.groups.len()).chain(0..self.cursor);
            return lap.find(|group| self.usable(*group) != 0).expect("a slot is free");
        }
        if self.empty.len > 0 {
            let next = self.empty.first_from(self.cursor).or_else(|| self.empty.first_from(0));
            return next.expect("the set is not empty");
        }
        let count = self.groups.len();
        let taken = self.used + self.withheld;
        let roomy = count * GROUP > 2 * taken + (2 * taken).min(MOST_SLACK);
        if !roomy && count * GROUP < self.limit {
            self.groups.push(0);
            return count;
        }
        let with = |least: usize| {
            let mut lap = (self.cursor..count).chain(0..self.cursor);
            lap.find(|group| self.vacant(*group).count_ones() as usize >= least)
        };
        let as_empty_as_most = || with(GROUP - taken.div_ceil(count));
        roomy.then(as_empty_as_most).flatten().or_else(|| with(1)).expect("a slot is free")
    }

    /// The slot that [`take`](Self::take) would give.
    fn next(&mut self) -> Option<u32> {
        if self.available() == 0 {
            return None;
        }
        if self.groups.is_empty() || self.usable(self.cursor) == 0 {
            self.cursor = self.next_group();
        }
        Some((self.cursor * GROUP) as u32 + self.usable(self.cursor).trailing_zeros())
    }

    pub fn take(&mut self) -> Option<u32> {
        let (slot, group) = (self.next()?, self.cursor);
        if self.groups[group] == 0 {
            for set in [&mut self.empty, &mut self.fresh, &mut self.stale] {
                set.set(group, false);
            }
        }
        self.groups[group] |= 1 << (slot as usize % GROUP);
        self.used += 1;
        self.free_backed -= usize::from(self.is_backed(slot));
        Some(slot)
    }

    pub fn take_if_next(&mut self, slot: u32) -> bool {
        self.next() == Some(slot) && self.take().is_some()
    }

    pub fn free(&mut self, slot: u32) {
        let (group, bit) = (slot as usize / GROUP, 1 << (slot as usize % GROUP));
        assert!(self.groups[group] & bit != 0, "slot {slot} was freed twice");
        self.groups[group] &= !bit;
        self.used -= 1;
        self.free_backed += usize::from(self.is_backed(slot));
        if self.groups[group] == 0 {
            self.empty.set(group, true);
            self.fresh.set(group, true);
        }
    }

    /// Whether [`begin_release`](Self::begin_release) has, or will have, something to return.
    pub fn has_idle(&self) -> bool {
        self.fresh.len + self.stale.len > 0 && !self.is_confined
    }

    pub fn is_releasing(&self) -> bool {
        !self.releasing.is_empty()
    }

    /// The slots whose groups have stayed empty since the last call. None of them is given out until
    /// [`end_release`](Self::end_release), and until then this returns no more.
    pub fn begin_release(&mut self) -> Vec<Range<usize>> {
        // On a full disk, what is given back may not be had again.
        if self.is_releasing() || self.is_confined {
            return Vec::new();
        }
        let idle = std::mem::replace(&mut self.stale, std::mem::take(&mut self.fresh));
        for group in std::iter::successors(idle.first_from(0), |group| idle.first_from(group + 1)) {
            self.groups[group] = self.vacant(group);
            self.withheld += self.groups[group].count_ones() as usize;
            self.free_backed -=
                self.backed.get_mut(group).map_or(0, std::mem::take).count_ones() as usize;
            self.empty.set(group, false);
            self.releasing.push(group);
        }
        let runs = self.releasing.chunk_by(|a, b| a + 1 == *b);
        runs.map(|run| run[0] * GROUP..(run[0] + run.len()) * GROUP).collect()
    }

    pub fn end_release(&mut self) {
        for group in self.releasing.drain(..) {
            self.groups[group] = 0;
            self.empty.set(group, true);
        }
        self.withheld = 0;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_slot_up_to_the_limit_is_given_once() {
        let mut slots = SlotAllocator::new(100);
        let taken: Vec<u32> = std::iter::from_fn(|| slots.take()).collect();
        assert_eq!(taken, (0..100).collect::<Vec<_>>());
        slots.free(7);
        assert_eq!((slots.take(), slots.take()), (Some(7), None));
    }

    #[test]
    fn a_slot_is_not_given_out_while_its_space_is_being_released() {
        let mut slots = SlotAllocator::new(100);
        let taken: Vec<u32> = std::iter::from_fn(|| slots.take()).collect();
        taken[1..].iter().for_each(|slot| slots.free(*slot));
        assert_eq!(
            [slots.begin_release().pop(), slots.begin_release().pop()],
            [None, Some(64..128)]
        );
        assert!(std::iter::from_fn(|| slots.take()).eq(1..64));
        slots.end_release();
        assert_eq!((slots.available(), slots.take()), (36, Some(64)));
    }

    #[test]
    fn on_a_full_disk_only_slots_that_have_been_written_are_given() {
        let mut slots = SlotAllocator::new(usize::MAX);
        (0..200).for_each(|_| _ = slots.take());
        (0..100).for_each(|slot| slots.note_backed(slot));
        [3, 70, 150].into_iter().for_each(|slot| slots.free(slot));
        slots.set_confined(true);
        assert!(slots.available() == 2 && std::iter::from_fn(|| slots.take()).eq([3, 70]));
    }

    #[test]
    fn churn_keeps_the_space_near_four_times_what_is_used() {
        let mut slots = SlotAllocator::new(usize::MAX);
        let mut held: Vec<u32> = (0..1000).filter_map(|_| slots.take()).collect();
        let mut random = fastrand::Rng::with_seed(1);
        for _ in 0..100_000 {
            slots.free(held.swap_remove(random.usize(..1000)));
            held.extend(slots.take());
        }
        assert!(held.iter().all(|slot| *slot < 4100));
    }
}
