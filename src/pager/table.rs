//! The page table: a B-tree of packed leaves, so it grows with the pages touched and no more.

use std::collections::BTreeMap;
use std::ops::Range;

use crate::store::slots::Slot;
use crate::store::space::MOST_SLOTS;

/// Pages to a leaf.
const LEAF: u64 = 64;
const FILLED: u32 = u32::MAX;

/// An index into the frame table.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct FrameId(pub u32);

/// Where a page's bytes are in the store, and their checksum.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Stored {
    pub slot: Slot,
    pub sum: u32,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Entry {
    /// Zeros, or what the area's source holds.
    Untouched,
    Held(FrameId),
    Stored(Stored),
    /// In the compressed tier, under this number.
    Packed(u32),
    /// This word, over and over.
    Filled(u32),
}

/// The touched pages among `LEAF` neighbours, packed in order.
#[derive(Default)]
struct Leaf {
    touched: u64,
    held: u64,
    words: Vec<[u32; 2]>,
}

impl Leaf {
    fn rank(&self, bit: u64) -> usize {
        (self.touched & (bit - 1)).count_ones() as usize
    }

    fn get(&self, bit: u64) -> Entry {
        if self.touched & bit == 0 {
            return Entry::Untouched;
        }
        match self.words[self.rank(bit)] {
            [id, _] if self.held & bit != 0 => Entry::Held(FrameId(id)),
            [FILLED, word] => Entry::Filled(word),
            [slot, id] if slot as usize == MOST_SLOTS => Entry::Packed(id),
            [slot, sum] => Entry::Stored(Stored { slot: Slot(slot), sum }),
        }
    }
}

#[derive(Default)]
pub struct Table(BTreeMap<u64, Leaf>);

impl Table {
    pub fn get(&self, page: u64) -> Entry {
        self.0.get(&(page / LEAF)).map_or(Entry::Untouched, |leaf| leaf.get(1 << (page % LEAF)))
    }

    fn leaves(&self, pages: &Range<u64>) -> impl Iterator<Item = (&u64, &Leaf)> + use<'_> {
        self.0.range(pages.start / LEAF..pages.end.div_ceil(LEAF))
    }

    /// The touched pages in a range, in time proportional to their number.
    pub fn touched_in(&self, pages: Range<u64>) -> impl Iterator<Item = (u64, Entry)> + '_ {
        self.leaves(&pages)
            .flat_map(|(key, leaf)| (0..LEAF).map(move |i| (key * LEAF + i, leaf.get(1 << i))))
            .filter(move |(page, entry)| *entry != Entry::Untouched && pages.contains(page))
    }

    pub fn count_touched(&self, pages: Range<u64>) -> usize {
        let below = |page: u64, key: u64| match page.saturating_sub(key * LEAF) {
            count @ 0..LEAF => (1 << count) - 1,
            _ => u64::MAX,
        };
        let inside = |(key, leaf): (&u64, &Leaf)| {
            leaf.touched & below(pages.end, *key) & !below(pages.start, *key)
        };
        self.leaves(&pages).map(|leaf| inside(leaf).count_ones() as usize).sum()
    }

    /// Whether any page of the leaves that cover this range holds a frame.
    pub fn any_held(&self, pages: Range<u64>) -> bool {
        self.leaves(&pages).any(|(_, leaf)| leaf.held != 0)
    }

    /// Returns the change in the number of touched pages.
    pub fn set(&mut self, page: u64, entry: Entry) -> isize {
        let leaf = self.0.entry(page / LEAF).or_default();
        let bit = 1 << (page % LEAF);
        let (rank, new) = (leaf.rank(bit), leaf.touched & bit == 0);
        if new {
            leaf.words.insert(rank, [0; 2]);
            leaf.touched |= bit;
        }
        leaf.held &= !bit;
        leaf.words[rank] = match entry {
            Entry::Held(id) => {
                leaf.held |= bit;
                [id.0, 0]
            }
            Entry::Stored(copy) => [copy.slot.0, copy.sum],
            Entry::Packed(id) => [MOST_SLOTS as u32, id],
            Entry::Filled(word) => [FILLED, word],
            Entry::Untouched => {
                leaf.words.remove(rank);
                leaf.touched &= !bit;
                if leaf.touched == 0 {
                    self.0.remove(&(page / LEAF));
                }
                return isize::from(new) - 1;
            }
        };
        new.into()
    }
}
