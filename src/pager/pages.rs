//! The state of every page, and the only code that changes it.
//!
//! ```text
//!              hold            admit             set(Parked)
//! Untouched ---------> Loading -----> Mapped <-----------------> Parked
//! Stored, Packed,                      ^  |       set(Mapped)      |
//! Filled                         admit |  +------- retire ---------+
//!     ^                                |             |
//!     +------ vacate ------------- Buffered <--- Writing <---> Unwritten
//! ```
//!
//! Invariants:
//! 1. A page is `Held(id)` exactly when frame `id` is in use and names that page.
//! 2. A frame has a seat in the policy exactly when it is `Mapped` or `Parked`.
//! 3. A dirty frame has no stored copy. A clean frame equals its copy, or its untouched contents.
//! 4. A clean, mapped frame cannot be written without a trap.
//! 5. A slot belongs to one page, and is not reused while a transfer or a forked child needs it.

use std::ops::{Index, IndexMut, Range};

use super::seats::Seats;
use super::table::Table;
pub use super::table::{Entry, FrameId, Stored};
use crate::policy::{Frame, Policy, Watch};
use crate::store::pool::Pool;
use crate::store::slots::Slot;
use crate::store::space::Space;
use crate::sys::memory::Access;

/// An index into the table of tenants.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct TenantId(pub u16);

impl TenantId {
    pub fn index(self) -> usize {
        self.0.into()
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum State {
    Free,
    /// Being read or filled.
    Loading,
    /// In its area, perhaps behind `mprotect`.
    Mapped,
    /// Unmapped, so that the next touch is seen.
    Parked(Slot),
    /// Evicted, and on its way to the store.
    Writing(Slot),
    /// Evicted and dirty: waiting for a batch to fill, or for the store to take it.
    Unwritten(Slot),
    /// Evicted and clean. A touch takes it back without I/O.
    Buffered(Slot),
}

impl State {
    pub fn is_in_transit(self) -> bool {
        matches!(self, Self::Loading | Self::Writing(_))
    }

    /// Where in the parking area the page rests.
    pub fn place(self) -> Option<Slot> {
        match self {
            Self::Parked(slot) | Self::Unwritten(slot) | Self::Buffered(slot) => Some(slot),
            _ => None,
        }
    }
}

/// A frame in use.
pub struct Holding {
    pub page: u64,
    pub tenant: TenantId,
    pub state: State,
    pub copy: Option<Stored>,
    pub dirty: bool,
    pub access: Access,
    /// Whether userfaultfd write-protects it.
    pub protected: bool,
    /// Read ahead and kept unmapped, so that its first touch starts the next read.
    pub marker: bool,
    /// Brought in by a stream.
    pub streamed: bool,
    /// Closed only to see whether it is in the working set.
    pub sampled: bool,
    /// The forks before it was loaded. A page from before the last fork may be shared.
    pub forks: u32,
    /// Which opening of a page this was.
    pub opened: u32,
    seat: Option<Frame>,
}

/// Pages, of one tenant or of all.
#[derive(Clone, Copy, Default)]
pub struct Usage {
    pub held: usize,
    pub touched: usize,
}

/// What the compressed tier knows of a page: where it belongs, and any copy that the store has too.
#[derive(Clone, Copy)]
pub struct Packing {
    pub page: u64,
    pub sum: u32,
    pub copy: Option<Slot>,
}

/// The page table, the frame table, and the policy's view of them.
pub struct Pages {
    table: Table,
    frames: Vec<Holding>,
    spare: Vec<FrameId>,
    /// One for everyone, or once tenants are kept apart, one for each.
    seats: Vec<Seats>,
    apart: bool,
    usage: Vec<Usage>,
    pub total: Usage,
    pub watch: Watch,
    pub slots: Space,
    pub pool: Pool<Packing>,
    pub forks: u32,
    /// How many frames have ever been given out.
    pub loads: u64,
}

impl Pages {
    pub fn new(policy: Box<dyn Policy>, slots: Space, page: usize) -> Self {
        let (table, frames, spare, usage, total) = Default::default();
        let (watch, seats, pool) = (policy.watch(), vec![Seats::new(policy)], Pool::new(page));
        Self {
            table,
            frames,
            spare,
            seats,
            apart: false,
            usage,
            total,
            watch,
            slots,
            pool,
            forks: 0,
            loads: 0,
        }
    }

    /// Frames in use, and what the compressed tier takes of them.
    pub fn held(&self) -> usize {
        self.total.held + self.pool.pages()
    }

    pub fn usage(&self, tenant: TenantId) -> Usage {
        self.usage.get(tenant.index()).copied().unwrap_or_default()
    }

    pub fn is_apart(&self) -> bool {
        self.apart
    }

    fn seats_of(&self, tenant: TenantId) -> usize {
        if self.apart { tenant.index() } else { 0 }
    }

    /// The frames among which a victim for this tenant is chosen.
    pub fn seated(&self, tenant: TenantId) -> usize {
        self.seats[self.seats_of(tenant)].taken()
    }

    pub fn all_seated(&self) -> usize {
        self.seats.iter().map(Seats::taken).sum()
    }

    pub fn resize(&mut self, tenant: TenantId, frames: usize) {
        let index = self.seats_of(tenant);
        self.seats[index].resize(frames);
    }

    /// Gives each of the first `tenants` a policy of its own, if it has none.
    pub fn keep_apart(
        &mut self,
        tenants: usize,
        frames: usize,
        make: impl Fn() -> Box<dyn Policy>,
    ) {
        let first = !std::mem::replace(&mut self.apart, true);
        self.seats.truncate(if first { 0 } else { usize::MAX });
        while self.seats.len() < tenants {
            let mut seats = Seats::new(make());
            seats.resize(frames);
            self.seats.push(seats);
        }
        for id in self.ids().filter(|_| first) {
            if self[id].seat.take().is_some() {
                self.admit(id, self[id].state);
            }
        }
    }

    pub fn ids(&self) -> impl Iterator<Item = FrameId> + use<> {
        (0..self.frames.len() as u32).map(FrameId)
    }

    pub fn entry(&self, page: u64) -> Entry {
        self.table.get(page)
    }

    pub fn touched_in(&self, pages: Range<u64>) -> impl Iterator<Item = (u64, Entry)> + '_ {
        self.table.touched_in(pages)
    }

    pub fn held_in(&self, pages: Range<u64>) -> impl Iterator<Item = FrameId> + '_ {
        self.touched_in(pages).filter_map(|(_, entry)| match entry {
            Entry::Held(id) => Some(id),
            _ => None,
        })
    }

    pub fn count_touched(&self, pages: Range<u64>) -> usize {
        self.table.count_touched(pages)
    }

    pub fn any_held(&self, pages: Range<u64>) -> bool {
        self.table.any_held(pages)
    }

    fn set(&mut self, page: u64, entry: Entry, tenant: TenantId, held: isize) {
        let touched = self.table.set(page, entry);
        if self.usage.len() <= tenant.index() {
            self.usage.resize(tenant.index() + 1, Usage::default());
        }
        for usage in [&mut self.total, &mut self.usage[tenant.index()]] {
            usage.held = usage.held.wrapping_add_signed(held);
            usage.touched = usage.touched.wrapping_add_signed(touched);
        }
    }

    /// Gives a frame to a page that has none.
    pub fn hold(&mut self, page: u64, tenant: TenantId, copy: Option<Stored>) -> FrameId {
        debug_assert!(!matches!(self.entry(page), Entry::Held(_)));
        let holding = Holding {
            page,
            tenant,
            state: State::Loading,
            copy,
            dirty: false,
            access: Access::Full,
            protected: false,
            marker: false,
            streamed: false,
            sampled: false,
            forks: self.forks,
            opened: 0,
            seat: None,
        };
        let id = self.spare.pop().unwrap_or(FrameId(self.frames.len() as u32));
        match self.frames.get_mut(id.0 as usize) {
            Some(place) => *place = holding,
            None => self.frames.push(holding),
        }
        self.loads += 1;
        self.set(page, Entry::Held(id), tenant, 1);
        id
    }

    /// Hands a frame to the policy, as a page just loaded.
    pub fn admit(&mut self, id: FrameId, state: State) {
        debug_assert!(self[id].seat.is_none() && matches!(state, State::Mapped | State::Parked(_)));
        let Holding { page, tenant, dirty, .. } = self[id];
        let seats = self.seats_of(tenant);
        (self[id].seat, self[id].state) = (Some(self.seats[seats].insert(id, page, dirty)), state);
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
        let seats = self.seats_of(self[id].tenant);
        self.seats[seats].touch(seat, write, was_closed);
    }

    /// The frames whose R the policy has cleared since the last call.
    pub fn drain_cleared(&mut self) -> impl Iterator<Item = FrameId> + '_ {
        self.seats.iter_mut().flat_map(Seats::drain_cleared)
    }

    /// Whether the policy holds the frame with R=0.
    pub fn is_unreferenced(&self, id: FrameId) -> bool {
        let seats = |_| &self.seats[self.seats_of(self[id].tenant)];
        self[id].seat.is_some_and(|seat| !seats(seat).is_referenced(seat))
    }

    /// Asks a tenant's policy for a victim. The caller must move it on, or admit it again.
    pub fn retire(&mut self, tenant: TenantId, incoming: Option<u64>) -> FrameId {
        let seats = self.seats_of(tenant);
        let (seat, id) = self.seats[seats].evict(incoming);
        let id = id.filter(|id| self[*id].seat == Some(seat));
        let id = id.unwrap_or_else(|| panic!("the policy chose {seat:?}, which it does not hold"));
        self[id].seat = None;
        id
    }

    /// Takes a frame from the policy, unasked. Returns whether it was there.
    pub fn unseat(&mut self, id: FrameId) -> bool {
        let seats = self.seats_of(self[id].tenant);
        self[id].seat.take().map(|seat| self.seats[seats].remove(seat)).is_some()
    }

    /// Frees the frame of a clean page whose memory is gone.
    pub fn vacate(&mut self, id: FrameId) {
        debug_assert!(!self[id].dirty);
        self.vacate_to(id, self[id].copy.map_or(Entry::Untouched, Entry::Stored));
    }

    /// Frees the frame of a page whose bytes `entry` accounts for.
    pub fn vacate_to(&mut self, id: FrameId, entry: Entry) {
        let Holding { page, tenant, state, seat, .. } = self[id];
        debug_assert!(
            seat.is_none() && state != State::Free && self.entry(page) == Entry::Held(id)
        );
        self.set(page, entry, tenant, -1);
        (self[id].state, self[id].access) = (State::Free, Access::Full);
        self.spare.push(id);
    }

    /// Drops a compressed page in favour of its copy in the store. Returns false if it has none.
    pub fn unpack_to_copy(&mut self, number: u32) -> bool {
        let Packing { page, sum, copy: Some(slot) } = *self.pool.tag(number) else { return false };
        self.pool.remove(number);
        self.table.set(page, Entry::Stored(Stored { slot, sum }));
        true
    }

    /// Makes a page untouched, whatever it was. It must not be in transit.
    pub fn forget(&mut self, page: u64, entry: Entry, tenant: TenantId) {
        match entry {
            Entry::Untouched | Entry::Filled(_) => {}
            Entry::Stored(copy) => self.slots.free(copy.slot),
            Entry::Packed(number) => {
                self.pool.remove(number).copy.into_iter().for_each(|slot| self.slots.free(slot));
            }
            Entry::Held(id) => {
                debug_assert!(!self[id].state.is_in_transit());
                self.unseat(id);
                self.soil(id);
                return self.vacate_to(id, Entry::Untouched);
            }
        }
        self.set(page, Entry::Untouched, tenant, 0);
    }

    /// Gives a page that is not in transit another address, which must be untouched.
    pub fn relocate(&mut self, page: u64, entry: Entry, to: u64) {
        self.table.set(page, Entry::Untouched);
        self.table.set(to, entry);
        match entry {
            Entry::Packed(number) => self.pool.tag(number).page = to,
            Entry::Held(id) => {
                self[id].page = to;
                if self.unseat(id) {
                    self.admit(id, self[id].state);
                }
            }
            _ => {}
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
