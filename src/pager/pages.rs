//! The state of every page, and the only code that changes it.
//!
//! ```text
//!              hold            admit             set(Parked)
//! Untouched ---------> Loading -----> Mapped <-----------------> Parked
//! Stored    --------->                 ^  |       set(Mapped)      |
//!     ^                          admit |  +------- retire ---------+
//!     |                                |             |
//!     +------ vacate ------------- Buffered <--- Writing <---> Unwritten
//! ```
//!
//! Invariants:
//! 1. A page is `Held(id)` exactly when frame `id` is in use and names that page.
//! 2. A frame has a seat in the policy exactly when it is `Mapped` or `Parked`.
//! 3. A dirty frame has no stored copy. A clean frame equals its copy, or is all zeros.
//! 4. A clean, mapped frame cannot be written without a trap.
//! 5. A slot belongs to one page, and is not reused while a transfer names it.

use std::collections::{BTreeMap, VecDeque};
use std::ops::{Index, IndexMut, Range};

use crate::policy::{Bits, Frame, Page, Policy, Watch};
use crate::store::slots::{Slot, Slots};
use crate::sys::memory::Access;

/// Pages to a leaf of the table.
const LEAF: u64 = 64;

/// An index into the frame table.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct FrameId(u32);

/// Where a page's bytes are in the store, and their checksum.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Stored {
    pub slot: Slot,
    pub sum: u32,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Entry {
    Untouched,
    Held(FrameId),
    Stored(Stored),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum State {
    Free,
    /// Being read or filled.
    Loading,
    /// In its region, perhaps behind `mprotect`.
    Mapped,
    /// Unmapped, so that the next touch is seen.
    Parked(Slot),
    /// Evicted, and on its way to the store.
    Writing(Slot),
    /// Evicted and dirty, but the store would not take it.
    Unwritten(Slot),
    /// Evicted and clean. A touch takes it back without I/O.
    Buffered(Slot),
}

/// A frame in use.
pub struct Holding {
    pub page: u64,
    pub state: State,
    pub copy: Option<Stored>,
    pub dirty: bool,
    pub access: Access,
    /// Whether userfaultfd write-protects it.
    pub protected: bool,
    /// Read ahead and kept unmapped, so that its first touch starts the next read.
    pub marker: bool,
    /// Which opening of a page this was.
    pub opened: u32,
    seat: Option<Frame>,
}

/// The touched pages among `LEAF` neighbours, packed in order.
#[derive(Default)]
struct Leaf {
    touched: u64,
    held: u64,
    words: Vec<u64>,
}

impl Leaf {
    fn rank(&self, bit: u64) -> usize {
        (self.touched & (bit - 1)).count_ones() as usize
    }

    fn get(&self, bit: u64) -> Entry {
        if self.touched & bit == 0 {
            return Entry::Untouched;
        }
        let word = self.words[self.rank(bit)];
        if self.held & bit != 0 {
            Entry::Held(FrameId(word as u32))
        } else {
            Entry::Stored(Stored { slot: Slot(word as u32), sum: (word >> 32) as u32 })
        }
    }
}

/// The page table, the frame table, and the policy's view of them.
pub struct Pages {
    leaves: BTreeMap<u64, Leaf>,
    frames: Vec<Holding>,
    spare: Vec<FrameId>,
    /// The policy numbers its frames densely; a seat is such a number.
    seats: Vec<FrameId>,
    empty_seats: VecDeque<Frame>,
    policy: Box<dyn Policy>,
    bits: Bits,
    pub watch: Watch,
    pub slots: Slots,
    pub touched: usize,
}

impl Pages {
    pub fn new(policy: Box<dyn Policy>, slots: Slots) -> Self {
        let (leaves, frames, spare, seats, empty_seats, bits) = Default::default();
        let watch = policy.watch();
        Self { leaves, frames, spare, seats, empty_seats, policy, bits, watch, slots, touched: 0 }
    }

    /// Frames in use.
    pub fn held(&self) -> usize {
        self.frames.len() - self.spare.len()
    }

    /// Frames that the policy holds.
    pub fn seated(&self) -> usize {
        self.seats.len() - self.empty_seats.len()
    }

    pub fn resize(&mut self, frames: usize) {
        self.policy.resize(frames);
    }

    pub fn ids(&self) -> impl Iterator<Item = FrameId> + use<> {
        (0..self.frames.len() as u32).map(FrameId)
    }

    pub fn entry(&self, page: u64) -> Entry {
        self.leaves
            .get(&(page / LEAF))
            .map_or(Entry::Untouched, |leaf| leaf.get(1 << (page % LEAF)))
    }

    /// The touched pages in a range, in time proportional to their number.
    pub fn touched_in(&self, pages: Range<u64>) -> impl Iterator<Item = (u64, Entry)> + '_ {
        let leaves = self.leaves.range(pages.start / LEAF..pages.end.div_ceil(LEAF));
        leaves
            .flat_map(|(key, leaf)| (0..LEAF).map(move |i| (key * LEAF + i, leaf.get(1 << i))))
            .filter(move |(page, entry)| *entry != Entry::Untouched && pages.contains(page))
    }

    /// Whether any page of the leaves that cover this range holds a frame.
    pub fn any_held(&self, pages: Range<u64>) -> bool {
        self.leaves
            .range(pages.start / LEAF..pages.end.div_ceil(LEAF))
            .any(|(_, leaf)| leaf.held != 0)
    }

    fn set(&mut self, page: u64, entry: Entry) {
        let leaf = self.leaves.entry(page / LEAF).or_default();
        let bit = 1 << (page % LEAF);
        let rank = leaf.rank(bit);
        if leaf.touched & bit == 0 {
            leaf.words.insert(rank, 0);
            leaf.touched |= bit;
            self.touched += 1;
        }
        leaf.held &= !bit;
        match entry {
            Entry::Held(id) => (leaf.words[rank], leaf.held) = (id.0.into(), leaf.held | bit),
            Entry::Stored(copy) => {
                leaf.words[rank] = u64::from(copy.sum) << 32 | u64::from(copy.slot.0)
            }
            Entry::Untouched => {
                leaf.words.remove(rank);
                leaf.touched &= !bit;
                self.touched -= 1;
                if leaf.touched == 0 {
                    self.leaves.remove(&(page / LEAF));
                }
            }
        }
    }

    /// Gives a frame to a page that has none.
    pub fn hold(&mut self, page: u64, copy: Option<Stored>) -> FrameId {
        debug_assert_eq!(self.entry(page), copy.map_or(Entry::Untouched, Entry::Stored));
        let holding = Holding {
            page,
            state: State::Loading,
            copy,
            dirty: false,
            access: Access::Full,
            protected: false,
            marker: false,
            opened: 0,
            seat: None,
        };
        let id = self.spare.pop().unwrap_or(FrameId(self.frames.len() as u32));
        match self.frames.get_mut(id.0 as usize) {
            Some(place) => *place = holding,
            None => self.frames.push(holding),
        }
        self.set(page, Entry::Held(id));
        id
    }

    /// Hands a frame to the policy, as a page just loaded.
    pub fn admit(&mut self, id: FrameId, state: State) {
        debug_assert!(self[id].seat.is_none() && matches!(state, State::Mapped | State::Parked(_)));
        let seat = self.empty_seats.pop_front().unwrap_or_else(|| {
            self.seats.push(id);
            Frame(self.seats.len() as u32 - 1)
        });
        self.seats[seat.index()] = id;
        (self[id].seat, self[id].state) = (Some(seat), state);
        self.bits.load(seat, self[id].dirty);
        self.policy.insert(seat, Page(self[id].page), &mut self.bits);
    }

    /// The page no longer equals its copy.
    pub fn soil(&mut self, id: FrameId) {
        self[id].dirty = true;
        if let Some(copy) = self[id].copy.take() {
            self.slots.free(copy.slot);
        }
    }

    /// Tells the policy of a trapped touch. `was_closed` is false if only M was being watched.
    pub fn touch(&mut self, id: FrameId, write: bool, was_closed: bool) {
        if write {
            self.soil(id);
        }
        let seat = self[id].seat.expect("only seated frames are touched");
        let changed = self.bits.touch(seat, write);
        let wanted = match self.watch {
            Watch::Nothing => false,
            Watch::Bits => changed,
            Watch::Switches | Watch::Every => was_closed,
        };
        if wanted {
            self.policy.hit(seat, &mut self.bits);
        }
    }

    /// The frames whose R the policy has cleared since the last call.
    pub fn drain_cleared(&mut self) -> impl Iterator<Item = FrameId> + '_ {
        let (seats, wanted) = (&self.seats, self.watch == Watch::Bits);
        self.bits.drain_cleared().filter(move |_| wanted).map(|seat| seats[seat.index()])
    }

    /// Whether the policy holds the frame with R=0.
    pub fn is_unreferenced(&self, id: FrameId) -> bool {
        self[id].seat.is_some_and(|seat| !self.bits.referenced(seat))
    }

    /// Asks the policy for a victim. The caller must move it on, or admit it again.
    pub fn retire(&mut self, incoming: Option<u64>) -> FrameId {
        let seat = self.policy.evict(incoming.map(Page), &mut self.bits);
        let id = self.seats.get(seat.index()).copied().filter(|id| self[*id].seat == Some(seat));
        let id = id.unwrap_or_else(|| panic!("the policy chose {seat:?}, which it does not hold"));
        self[id].seat = None;
        self.empty_seats.push_back(seat);
        id
    }

    /// Frees the frame of a clean page whose memory is gone.
    pub fn vacate(&mut self, id: FrameId) {
        let frame = &self[id];
        debug_assert!(!frame.dirty && frame.seat.is_none() && frame.state != State::Free);
        debug_assert_eq!(self.entry(frame.page), Entry::Held(id));
        self.set(frame.page, frame.copy.map_or(Entry::Untouched, Entry::Stored));
        (self[id].state, self[id].access) = (State::Free, Access::Full);
        self.spare.push(id);
    }

    /// Makes a page untouched, whatever it was. It must not be in transit.
    pub fn forget(&mut self, page: u64, entry: Entry) {
        match entry {
            Entry::Untouched => {}
            Entry::Stored(copy) => {
                self.slots.free(copy.slot);
                self.set(page, Entry::Untouched);
            }
            Entry::Held(id) => {
                debug_assert!(!matches!(self[id].state, State::Loading | State::Writing(_)));
                if let Some(seat) = self[id].seat.take() {
                    self.policy.remove(seat);
                    self.empty_seats.push_back(seat);
                }
                self.soil(id);
                self[id].dirty = false;
                self.vacate(id);
            }
        }
    }
}

impl Index<FrameId> for Pages {
    type Output = Holding;

    fn index(&self, id: FrameId) -> &Holding {
        &self.frames[id.0 as usize]
    }
}

impl IndexMut<FrameId> for Pages {
    fn index_mut(&mut self, id: FrameId) -> &mut Holding {
        &mut self.frames[id.0 as usize]
    }
}
