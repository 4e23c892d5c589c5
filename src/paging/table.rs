//! The page table: for each page that has been touched, where its bytes are, in eight bytes.

use crate::store::storage::SwapSlot;
use crate::vm::page::{Page, PageRange};
use crate::vm::sparse::SparseMap;

/// Swap slots stay below this. Above it come the log's, and then the marks of the other kinds of entry.
pub const MOST_SLOTS: usize = 1 << 31;
pub const MOST_LOG_SLOTS: usize = FILLED as usize - MOST_SLOTS;
const RESIDENT: u32 = u32::MAX;
const COMPRESSED: u32 = u32::MAX - 1;
const FILLED: u32 = u32::MAX - 2;

/// An index into the frame table.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct FrameId(pub u32);

impl FrameId {
    pub fn index(self) -> usize {
        self.0 as usize
    }
}

/// An item of the compressed tier.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ItemId(pub u32);

/// A compressed page in the store. It names no place: the [log](super::log) knows that, and may change it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct LogSlot(pub u32);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Stored {
    Whole(SwapSlot),
    Packed(LogSlot),
}

/// A page's bytes in the store, and the checksum of what is stored.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct SwapCopy {
    pub at: Stored,
    pub checksum: u32,
}

impl SwapCopy {
    pub fn whole(self) -> Option<SwapSlot> {
        if let Stored::Whole(slot) = self.at { Some(slot) } else { None }
    }

    pub fn packed(self) -> Option<LogSlot> {
        if let Stored::Packed(slot) = self.at { Some(slot) } else { None }
    }
}

pub fn checksum(bytes: &[u8]) -> u32 {
    twox_hash::XxHash3_64::oneshot(bytes) as u32
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Entry {
    /// Zeros, or what the tenant's source holds.
    Untouched,
    Resident(FrameId),
    Swapped(SwapCopy),
    Compressed(ItemId),
    /// This word, over and over.
    Filled(u32),
}

impl Entry {
    pub fn log_slot(self) -> Option<LogSlot> {
        if let Self::Swapped(copy) = self { copy.packed() } else { None }
    }

    pub fn frame(self) -> Option<FrameId> {
        if let Self::Resident(id) = self { Some(id) } else { None }
    }

    fn decode(words: [u32; 2]) -> Self {
        match words {
            [RESIDENT, id] => Self::Resident(FrameId(id)),
            [COMPRESSED, id] => Self::Compressed(ItemId(id)),
            [FILLED, word] => Self::Filled(word),
            [slot, checksum] => {
                let packed =
                    slot.checked_sub(MOST_SLOTS as u32).map(|it| Stored::Packed(LogSlot(it)));
                Self::Swapped(SwapCopy {
                    at: packed.unwrap_or(Stored::Whole(SwapSlot(slot))),
                    checksum,
                })
            }
        }
    }
}

#[derive(Default)]
pub struct PageTable(SparseMap<[u32; 2]>);

impl PageTable {
    pub fn get(&self, page: Page) -> Entry {
        self.0.get(page).map_or(Entry::Untouched, Entry::decode)
    }

    pub fn touched_in(&self, pages: PageRange) -> impl Iterator<Item = (Page, Entry)> {
        self.0.within(pages).map(|(page, words)| (page, Entry::decode(words)))
    }

    pub fn count_touched(&self, pages: PageRange) -> usize {
        self.0.count(pages)
    }

    /// Returns the change in the number of touched pages.
    pub fn set(&mut self, page: Page, entry: Entry) -> isize {
        let words = match entry {
            Entry::Untouched => return -isize::from(self.0.remove(page)),
            Entry::Resident(id) => [RESIDENT, id.0],
            Entry::Compressed(id) => [COMPRESSED, id.0],
            Entry::Filled(word) => [FILLED, word],
            Entry::Swapped(SwapCopy { at: Stored::Whole(slot), checksum }) => [slot.0, checksum],
            Entry::Swapped(SwapCopy { at: Stored::Packed(slot), checksum }) => {
                [MOST_SLOTS as u32 + slot.0, checksum]
            }
        };
        self.0.insert(page, words).into()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_kind_of_entry_reads_back() {
        let swapped = |at| Entry::Swapped(SwapCopy { at, checksum: u32::MAX });
        let mut table = PageTable::default();
        for (entry, change) in [
            (Entry::Resident(FrameId(7)), 1),
            (swapped(Stored::Whole(SwapSlot(MOST_SLOTS as u32 - 1))), 0),
            (swapped(Stored::Packed(LogSlot(0))), 0),
            (swapped(Stored::Packed(LogSlot(MOST_LOG_SLOTS as u32 - 1))), 0),
            (Entry::Compressed(ItemId(7)), 0),
            (Entry::Filled(u32::MAX), 0),
            (Entry::Untouched, -1),
        ] {
            assert_eq!((table.set(Page(9), entry), table.get(Page(9))), (change, entry));
        }
    }
}
