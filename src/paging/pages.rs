//! The state of every page, and the only code that changes it.
//!
//! ```text
//!             begin_load            finish_load             begin_park
//! Untouched, -----------> Loading* ------------>  Mapped  -------------> Parking*
//! Swapped,   <-----------         \               ^  |  ^---------------/   |
//! Compressed,  abort_load          \ a marker     |  |      abort_park      | finish_park
//! Filled                            \             |  |                      v
//!  ^  ^  ^                           '------------|--|------------------> Parked
//!  |  |  |  finish_drop              begin_drop   |  |   begin_unpark    /  |  |
//!  |  |  '------------- Dropping* <---------------|--'   .--------------'   |  |
//!  |  |                              finish_unpark '-- Unparking*           |  | queue_victim
//!  |  |  compress                                        ^    ^             |  v
//!  |  '--------------------------------------------------|----|-------------' Unwritten
//!  |     drop_buffered                                   |    '--------------/  |   ^
//!  '------------------------------------------------ Buffered <--- Writing* <---'   |
//!                                                        finish_write  '------------'
//! ```
//!
//! A victim that is offered to the compressed tier goes from `Parked` to `Compressing*` and back first.
//! One that goes to the reserve is `Dropping` on its way from `Buffered`.
//! Where there is no store, a dirty one that the tier does not take is `Stranded` until it is touched.
//!
//! A starred state is *busy*: a ticket has the frame, and nothing else may change it.
//!
//! Invariants, which [`Pages::check`] tests:
//! 1. A page is `Resident(id)` exactly when frame `id` is in use and names that page.
//! 2. A frame is in the policy if it is `Mapped` or `Unparking`. So are `Parking` and `Parked` ones,
//!    unless they are victims. No other is.
//! 3. A dirty frame has no copy. A clean frame equals its copy, or its untouched contents.
//! 4. A mapped frame that is clean or borrowed cannot be written without a trap.
//! 5. A swap slot belongs to one page or one extent of the log, and is not reused while a ticket or a forked child needs it.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::ops::Index;

use super::loan::Loan;
use super::log::Log;
use super::slots::SlotAllocator;
use super::swap_space::SwapSpace;
use super::table::{Entry, FrameId, ItemId, PageTable, Stored, SwapCopy};
use super::tenants::TenantId;
use crate::collections::List;
use crate::policy::bits::Arrival;
use crate::store::storage::SwapSlot;
use crate::vm::interface::Access;
use crate::vm::page::{Page, PageRange, ParkingSlot};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum State {
    Free,
    /// Being read or filled.
    Loading,
    /// At home, perhaps behind `mprotect`.
    Mapped,
    Parking(ParkingSlot),
    /// Unmapped, so that the next touch is seen.
    Parked(ParkingSlot),
    Unparking(ParkingSlot),
    /// A victim that is being compressed.
    Compressing(ParkingSlot),
    /// A clean victim, being discarded where it is, or left to the kernel.
    Dropping,
    /// A dirty victim: waiting for a batch to fill, or for the store to take it.
    Unwritten(ParkingSlot),
    Writing(ParkingSlot),
    /// A clean victim. A touch takes it back without I/O.
    Buffered(ParkingSlot),
    /// A dirty victim that has nowhere to go.
    Stranded(ParkingSlot),
}

impl State {
    pub fn is_busy(self) -> bool {
        use State::*;
        matches!(self, Loading | Parking(_) | Unparking(_) | Compressing(_) | Dropping | Writing(_))
    }

    /// Where it is parked, if it is at rest there.
    pub fn parked_at(self) -> Option<ParkingSlot> {
        match self {
            Self::Parked(slot)
            | Self::Unwritten(slot)
            | Self::Buffered(slot)
            | Self::Stranded(slot) => Some(slot),
            _ => None,
        }
    }
}

#[derive(Clone, Copy, Debug)]
pub struct FrameEntry {
    pub page: Page,
    pub tenant: TenantId,
    pub state: State,
    pub copy: Option<SwapCopy>,
    pub dirty: bool,
    pub access: Access,
    pub write_protected: bool,
    pub in_policy: bool,
    /// Read ahead and kept unmapped, so that its first touch starts the next read.
    pub marker: bool,
    /// A page that is seen to be touched again counts as demanded.
    pub arrival: Arrival,
    /// Closed only to see whether it is in the working set.
    pub sampled: bool,
    /// Whether it was there at a fork, so that another process may share its memory.
    pub shared: bool,
    /// Changes with the state, so that a queue can tell that its entry is out of date.
    pub version: u32,
}

/// What the policy, the tracker and the sampler must hear of, in order.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Event {
    /// A frame goes to the policy, as a page just loaded.
    Admitted {
        id: FrameId,
        page: Page,
        tenant: TenantId,
        dirty: bool,
        arrival: Arrival,
    },
    /// A trapped touch. `was_closed` is false if only M was being watched.
    Touched {
        id: FrameId,
        write: bool,
        was_closed: bool,
    },
    /// A frame leaves the policy unasked.
    Removed {
        id: FrameId,
    },
    /// The program can touch a page without a trap.
    Opened {
        id: FrameId,
        page: Page,
        tenant: TenantId,
    },
    /// A page gives up its frame, and its contents are `kept` unless they are its untouched ones.
    Departed {
        page: Page,
        tenant: TenantId,
        kept: bool,
    },
    Returned {
        page: Page,
        tenant: TenantId,
    },
    Forgotten {
        page: Page,
    },
}

/// Pages, of one tenant or of all.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Usage {
    pub frames: usize,
    pub touched: usize,
}

/// How many frames are in the states that reclaim looks at.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Levels {
    /// Victims that are being parked, compressed or dropped.
    pub evicting: usize,
    pub compressing: usize,
    pub unwritten: usize,
    pub writing: usize,
    pub buffered: usize,
    pub busy: usize,
}

impl Levels {
    fn count(&mut self, frame: &FrameEntry, step: isize) {
        let level = match frame.state {
            State::Parking(_) | State::Compressing(_) | State::Dropping if !frame.in_policy => {
                Some(&mut self.evicting)
            }
            State::Unwritten(_) => Some(&mut self.unwritten),
            State::Writing(_) => Some(&mut self.writing),
            State::Buffered(_) => Some(&mut self.buffered),
            _ => None,
        };
        level.into_iter().for_each(|level| *level = level.wrapping_add_signed(step));
        self.compressing =
            self.compressing.wrapping_add_signed(if matches!(frame.state, State::Compressing(_)) {
                step
            } else {
                0
            });
        self.busy = self.busy.wrapping_add_signed(if frame.state.is_busy() { step } else { 0 });
    }
}

pub struct Pages {
    table: PageTable,
    frames: List<FrameEntry>,
    free_ids: List<FrameId>,
    levels: Levels,
    total: Usage,
    usage: List<Usage>,
    events: List<Event>,
    swap: SwapSpace,
    log: Log,
    parking: SlotAllocator,
    /// Parking slots that no page needs, but that still hold memory.
    stale: List<ParkingSlot>,
    /// Those, and the ones that a ticket has.
    surplus: usize,
    /// Slots that no page needs, and that keep their memory for the next page to be copied into, highest first.
    /// They count against no cap: the copies of one batch, made before its homes are freed, would take as much.
    warm: List<ParkingSlot>,
    /// Pages that could not be read back, and why.
    lost: BTreeMap<Page, String>,
    /// How many frames have ever been given out.
    loads: u64,
    loan: Loan,
}

impl Index<FrameId> for Pages {
    type Output = FrameEntry;

    fn index(&self, id: FrameId) -> &FrameEntry {
        &self.frames[id.index()]
    }
}

/// Questions.
impl Pages {
    pub fn new(swap_slots: usize, parking_slots: usize, slot_bytes: usize) -> Self {
        let (table, frames, free_ids, levels, total, usage, events, stale, lost) =
            Default::default();
        let (swap, parking) = (SwapSpace::new(swap_slots), SlotAllocator::new(parking_slots));
        Self {
            table,
            frames,
            free_ids,
            levels,
            total,
            usage,
            events,
            swap,
            log: Log::new(slot_bytes),
            parking,
            stale,
            surplus: 0,
            warm: List::default(),
            lost,
            loads: 0,
            loan: Loan::default(),
        }
    }

    pub fn entry(&self, page: Page) -> Entry {
        self.table.get(page)
    }

    pub fn frame_of(&self, page: Page) -> Option<&FrameEntry> {
        self.entry(page).frame().map(|id| &self[id])
    }

    pub fn touched_in(&self, pages: PageRange) -> impl Iterator<Item = (Page, Entry)> {
        self.table.touched_in(pages)
    }

    pub fn count_touched(&self, pages: PageRange) -> usize {
        self.table.count_touched(pages)
    }

    /// In address order.
    pub fn frames_in(&self, pages: PageRange) -> impl Iterator<Item = FrameId> {
        self.touched_in(pages).filter_map(|(_, entry)| entry.frame())
    }

    /// Every frame there has been, free ones too.
    pub fn ids(&self) -> impl ExactSizeIterator<Item = FrameId> + use<> {
        (0..self.frames.len() as u32).map(FrameId)
    }

    pub fn is_busy(&self, pages: PageRange) -> bool {
        self.levels.busy > 0
            && if pages.len() < self.frames.len() {
                self.frames_in(pages).any(|id| self[id].state.is_busy())
            } else {
                self.frames.iter().any(|frame| frame.state.is_busy() && pages.contains(frame.page))
            }
    }

    /// Whether a ticket is taking a page of a range from its home.
    pub fn is_leaving(&self, pages: PageRange) -> bool {
        let is_leaving =
            |id: FrameId| matches!(self[id].state, State::Parking(_) | State::Dropping);
        self.levels.busy > 0 && self.frames_in(pages).any(is_leaving)
    }

    pub fn levels(&self) -> Levels {
        self.levels
    }

    pub fn total(&self) -> Usage {
        self.total
    }

    pub fn usage(&self, tenant: TenantId) -> Usage {
        self.usage.get(tenant.index()).copied().unwrap_or_default()
    }

    pub fn loads(&self) -> u64 {
        self.loads
    }

    pub fn loan(&self) -> &Loan {
        &self.loan
    }

    pub fn loan_mut(&mut self) -> &mut Loan {
        &mut self.loan
    }

    /// Whether a frame's page is borrowed, at home or where it is parked.
    pub fn is_borrowed(&self, id: FrameId) -> bool {
        self.loan.has_frame(id)
            || self[id].state.parked_at().is_some_and(|slot| self.loan.has_slot(slot))
    }

    pub fn swap(&self) -> &SwapSpace {
        &self.swap
    }

    pub fn swap_mut(&mut self) -> &mut SwapSpace {
        &mut self.swap
    }

    pub fn log(&self) -> &Log {
        &self.log
    }

    pub fn log_mut(&mut self) -> (&mut Log, &mut SwapSpace) {
        (&mut self.log, &mut self.swap)
    }

    /// Where a copy starts.
    pub fn first_slot(&self, copy: SwapCopy) -> SwapSlot {
        match copy.at {
            Stored::Whole(slot) => slot,
            Stored::Packed(slot) => SwapSlot(self.log.span([self.log.member(slot)]).start),
        }
    }

    /// For a copy that no page has any more.
    pub fn free_copy(&mut self, copy: SwapCopy) {
        match copy.at {
            Stored::Whole(slot) => self.swap.free(slot),
            Stored::Packed(slot) => self.log.free(slot, &mut self.swap),
        }
    }

    pub fn pending_events(&self) -> usize {
        self.events.len()
    }

    pub fn drain_events(&mut self) -> impl Iterator<Item = Event> {
        self.events.drain(..)
    }

    pub fn is_lost(&self, page: Page) -> bool {
        self.lost.contains_key(&page)
    }

    /// Each with the reason.
    pub fn lost_in(&self, pages: PageRange) -> impl Iterator<Item = (Page, &str)> {
        self.lost.range(pages.start..pages.end).map(|(page, why)| (*page, why.as_str()))
    }

    /// Panics unless the invariants hold. No victim may be between its choice and its next state.
    #[cfg(test)]
    pub fn check(&self) {
        let (mut levels, mut used) = (Levels::default(), 0);
        for (id, frame) in
            self.ids().zip(self.frames.iter()).filter(|(_, frame)| frame.state != State::Free)
        {
            levels.count(frame, 1);
            used += 1;
            assert_eq!(self.entry(frame.page), Entry::Resident(id));
            let either = matches!(frame.state, State::Parking(_));
            let in_policy =
                matches!(frame.state, State::Mapped | State::Parked(_) | State::Unparking(_));
            assert!(either || frame.in_policy == in_policy, "{frame:?}");
            assert!(!frame.dirty || frame.copy.is_none(), "{frame:?}");
            let watched = frame.write_protected || frame.access != Access::Full;
            let is_free_to_write = frame.dirty && !self.loan.has_frame(id);
            assert!(frame.state != State::Mapped || is_free_to_write || watched, "{frame:?}");
        }
        assert_eq!((levels, used), (self.levels, self.total.frames));
        assert_eq!(self.frames_in(PageRange::ALL).count(), used);
    }
}

/// Parking slots.
impl Pages {
    /// An empty slot, which reads as zeros.
    pub fn take_parking_slot(&mut self) -> Option<ParkingSlot> {
        self.parking.take().map(ParkingSlot)
    }

    /// Frees a slot that is empty.
    pub fn free_parking_slot(&mut self, slot: ParkingSlot) {
        self.parking.free(slot.0);
        self.loan.remove_slot(slot);
    }

    /// Lets go of a slot that still holds memory. That counts against the cap until it is discarded.
    pub fn mark_stale(&mut self, slot: ParkingSlot) {
        self.stale.push(slot);
        self.surplus += 1;
    }

    pub fn stale(&self) -> usize {
        self.stale.len()
    }

    pub fn surplus(&self) -> usize {
        self.surplus
    }

    /// Counts slots that are about to turn stale, or no longer does.
    pub fn expect_stale(&mut self, slots: isize) {
        self.surplus = self.surplus.wrapping_add_signed(slots);
    }

    /// The stale slots, in order, to be discarded.
    pub fn take_stale(&mut self) -> List<ParkingSlot> {
        self.stale.sort_unstable();
        std::mem::take(&mut self.stale)
    }

    pub fn free_discarded(&mut self, slots: &[ParkingSlot]) {
        slots.iter().for_each(|slot| self.free_parking_slot(*slot));
        self.surplus -= slots.len();
    }

    /// Takes slots that hold memory from the start of a list, until it has `most` such. Returns how many it took.
    fn keep_warm(&mut self, slots: &mut List<ParkingSlot>, most: usize) -> usize {
        let taken = most.saturating_sub(self.warm.len()).min(slots.len());
        if taken > 0 {
            self.warm.extend(slots.drain(..taken));
            self.warm.sort_unstable_by_key(|slot| Reverse(*slot));
        }
        taken
    }

    /// Keeps slots that were to be discarded until `most` are warm: stale ones, and then those `spent` by the reserve.
    pub fn reuse(&mut self, spent: &mut List<ParkingSlot>, most: usize) {
        let mut stale = self.take_stale();
        self.surplus -= self.keep_warm(&mut stale, most);
        self.stale = stale;
        self.keep_warm(spent, most);
    }

    pub fn warm(&self) -> usize {
        self.warm.len()
    }

    /// The warm slots, to be discarded and freed.
    pub fn take_warm(&mut self) -> List<ParkingSlot> {
        std::mem::take(&mut self.warm)
    }

    pub fn add_parking(&mut self, slots_in_all: usize) {
        self.parking.raise_limit(slots_in_all);
    }

    pub fn parking_slots_used(&self) -> usize {
        self.parking.used()
    }
}

/// Transitions.
impl Pages {
    fn set_entry(&mut self, page: Page, entry: Entry, tenant: TenantId, frames: isize) {
        let touched = self.table.set(page, entry);
        if self.usage.len() <= tenant.index() {
            self.usage.resize(tenant.index() + 1, Usage::default());
        }
        for usage in [&mut self.total, &mut self.usage[tenant.index()]] {
            usage.frames = usage.frames.wrapping_add_signed(frames);
            usage.touched = usage.touched.wrapping_add_signed(touched);
        }
    }

    fn frame(&mut self, id: FrameId) -> &mut FrameEntry {
        &mut self.frames[id.index()]
    }

    fn set_state(&mut self, id: FrameId, state: State, in_policy: bool) {
        let frame = &mut self.frames[id.index()];
        self.levels.count(frame, -1);
        (frame.state, frame.in_policy, frame.version) =
            (state, in_policy, frame.version.wrapping_add(1));
        self.levels.count(frame, 1);
    }

    /// Hands a frame to the policy, as a page just loaded.
    fn admit(&mut self, id: FrameId, state: State) {
        debug_assert!(!self[id].in_policy);
        self.set_state(id, state, true);
        let FrameEntry { page, tenant, dirty, arrival, .. } = self[id];
        self.events.push(Event::Admitted { id, page, tenant, dirty, arrival });
    }

    fn open(&mut self, id: FrameId) {
        let FrameEntry { page, tenant, .. } = self[id];
        self.events.push(Event::Opened { id, page, tenant });
    }

    /// Frees the frame of a page whose memory is gone, and whose bytes `entry` accounts for.
    fn free_frame(&mut self, id: FrameId, entry: Entry) {
        let FrameEntry { page, tenant, access, .. } = self[id];
        debug_assert!(
            !self[id].in_policy
                && access == Access::Full
                && self.entry(page) == Entry::Resident(id)
        );
        self.set_entry(page, entry, tenant, -1);
        self.set_state(id, State::Free, false);
        self.free_ids.push(id);
        self.loan.remove_frame(id);
    }

    fn evict_to(&mut self, id: FrameId, entry: Entry) {
        let FrameEntry { page, tenant, .. } = self[id];
        self.events.push(Event::Departed { page, tenant, kept: entry != Entry::Untouched });
        self.free_frame(id, entry);
    }

    fn clean_entry(&self, id: FrameId) -> Entry {
        debug_assert!(!self[id].dirty);
        self[id].copy.map_or(Entry::Untouched, Entry::Swapped)
    }

    fn give_frame(&mut self, page: Page, tenant: TenantId, copy: Option<SwapCopy>) -> FrameId {
        debug_assert!(self.entry(page).frame().is_none());
        let id = self.free_ids.pop().unwrap_or(FrameId(self.frames.len() as u32));
        let frame = FrameEntry {
            page,
            tenant,
            state: State::Free,
            copy,
            dirty: false,
            access: Access::Full,
            write_protected: false,
            in_policy: false,
            marker: false,
            arrival: Arrival::Demanded,
            sampled: false,
            shared: false,
            version: self.frames.get(id.index()).map_or(0, |old| old.version),
        };
        match self.frames.get_mut(id.index()) {
            Some(old) => *old = frame,
            None => self.frames.push(frame),
        }
        self.loads += 1;
        self.set_entry(page, Entry::Resident(id), tenant, 1);
        id
    }

    /// Gives a frame to a page that has none. Its copy stays until the load has finished.
    pub fn begin_load(
        &mut self,
        page: Page,
        tenant: TenantId,
        copy: Option<SwapCopy>,
        arrival: Arrival,
    ) -> FrameId {
        if self.entry(page) != Entry::Untouched {
            self.events.push(Event::Returned { page, tenant });
        }
        let id = self.give_frame(page, tenant, copy);
        self.frame(id).arrival = arrival;
        self.set_state(id, State::Loading, false);
        id
    }

    /// The page is at home, or as a marker, in a parking slot.
    pub fn finish_load(&mut self, id: FrameId, dirty: bool, marker: Option<ParkingSlot>) {
        debug_assert_eq!(self[id].state, State::Loading);
        if dirty {
            self.mark_dirty(id);
        }
        self.frame(id).marker = marker.is_some();
        self.admit(id, marker.map_or(State::Mapped, State::Parked));
        if marker.is_none() {
            self.open(id);
        }
    }

    /// Gives a frame to an untouched page that the kernel has filled. It may be shared, as the page of
    /// zeros is.
    pub fn adopt(&mut self, page: Page, tenant: TenantId) {
        let id = self.begin_load(page, tenant, None, Arrival::Demanded);
        self.finish_load(id, true, None);
        self.frame(id).shared = true;
    }

    pub fn abort_load(&mut self, id: FrameId) {
        debug_assert_eq!(self[id].state, State::Loading);
        self.free_frame(id, self.clean_entry(id));
    }

    pub fn mark_lost(&mut self, page: Page, why: String) {
        self.lost.insert(page, why);
    }

    /// The page no longer equals its copy.
    pub fn mark_dirty(&mut self, id: FrameId) {
        self.frame(id).dirty = true;
        self.loan.remove_frame(id);
        if let Some(copy) = self.frame(id).copy.take() {
            self.free_copy(copy);
        }
    }

    /// The page now equals its untouched contents. If it is mapped, it must be write-protected.
    pub fn mark_clean(&mut self, id: FrameId) {
        debug_assert!(self[id].copy.is_none() && !self[id].state.is_busy());
        self.frame(id).dirty = false;
        if let State::Unwritten(slot) = self[id].state {
            self.set_state(id, State::Buffered(slot), false);
        }
    }

    /// A trapped touch of a mapped page.
    pub fn touch(&mut self, id: FrameId, write: bool) {
        debug_assert_eq!(self[id].state, State::Mapped);
        if write {
            self.mark_dirty(id);
        }
        self.frame(id).sampled = false;
        let was_closed = self[id].access == Access::None;
        if was_closed {
            self.frame(id).arrival = Arrival::Demanded;
        }
        self.events.push(Event::Touched { id, write, was_closed });
        self.open(id);
    }

    /// Records what the kernel has been told.
    pub fn set_access(&mut self, id: FrameId, access: Access) {
        self.frame(id).access = access;
    }

    /// The same.
    pub fn set_write_protected(&mut self, id: FrameId, on: bool) {
        self.frame(id).write_protected = on;
    }

    pub fn mark_sampled(&mut self, id: FrameId) {
        self.frame(id).sampled = true;
    }

    /// Every frame that is in use now may be shared with another process.
    pub fn mark_all_shared(&mut self) {
        self.frames.iter_mut().for_each(|frame| frame.shared = true);
    }

    /// The policy has chosen a frame, and forgotten it. It must go on from here, or be readmitted.
    pub fn mark_victim(&mut self, id: FrameId) {
        self.set_state(id, self[id].state, false);
    }

    /// Takes a frame from the policy, unasked.
    pub fn withdraw(&mut self, id: FrameId) {
        if self[id].in_policy {
            self.mark_victim(id);
            self.events.push(Event::Removed { id });
        }
    }

    pub fn readmit(&mut self, id: FrameId) {
        self.frame(id).arrival = Arrival::Demanded;
        self.admit(id, self[id].state);
    }

    pub fn begin_park(&mut self, id: FrameId) -> Option<ParkingSlot> {
        debug_assert!(self[id].state == State::Mapped && self[id].access == Access::Full);
        let slot = self.warm.pop().or_else(|| self.take_parking_slot())?;
        self.loan.remove_frame(id);
        self.set_state(id, State::Parking(slot), self[id].in_policy);
        Some(slot)
    }

    pub fn finish_park(&mut self, id: FrameId) {
        let State::Parking(slot) = self[id].state else { unreachable!("it is being parked") };
        self.frame(id).shared = false;
        self.set_state(id, State::Parked(slot), self[id].in_policy);
    }

    pub fn abort_park(&mut self, id: FrameId) {
        let State::Parking(slot) = self[id].state else { unreachable!("it is being parked") };
        self.free_parking_slot(slot);
        self.set_state(id, State::Mapped, self[id].in_policy);
    }

    /// A touch of a parked page, or of a victim that is still there.
    pub fn begin_unpark(&mut self, id: FrameId, write: bool) -> ParkingSlot {
        let slot = self[id].state.parked_at().expect("it is parked");
        if write {
            self.mark_dirty(id);
        }
        let frame = self.frame(id);
        let was_closed = !std::mem::take(&mut frame.marker);
        (frame.sampled, frame.write_protected) = (false, false);
        if was_closed {
            frame.arrival = Arrival::Demanded;
        }
        if frame.in_policy {
            self.set_state(id, State::Unparking(slot), true);
            self.events.push(Event::Touched { id, write, was_closed });
        } else {
            self.admit(id, State::Unparking(slot));
        }
        slot
    }

    /// The slot is the caller's to let go of.
    pub fn finish_unpark(&mut self, id: FrameId) {
        debug_assert!(matches!(self[id].state, State::Unparking(_)));
        self.frame(id).shared = false;
        self.set_state(id, State::Mapped, true);
        self.open(id);
    }

    pub fn begin_drop(&mut self, id: FrameId) {
        debug_assert!(self[id].state == State::Mapped && !self[id].in_policy && !self[id].dirty);
        self.set_state(id, State::Dropping, false);
    }

    /// Returns the slot of a buffered victim, which is the caller's from now on.
    pub fn begin_drop_buffered(&mut self, id: FrameId) -> ParkingSlot {
        let State::Buffered(slot) = self[id].state else { unreachable!("it is buffered") };
        self.set_state(id, State::Dropping, false);
        slot
    }

    pub fn finish_drop(&mut self, id: FrameId) {
        debug_assert_eq!(self[id].state, State::Dropping);
        self.evict_to(id, self.clean_entry(id));
    }

    /// Lines a parked victim up: to be written if it is dirty, and else to be dropped.
    pub fn queue_victim(&mut self, id: FrameId) {
        let State::Parked(slot) = self[id].state else { unreachable!("it is parked") };
        debug_assert!(!self[id].in_policy);
        self.frame(id).marker = false;
        let state = if self[id].dirty { State::Unwritten(slot) } else { State::Buffered(slot) };
        self.set_state(id, state, false);
    }

    pub fn strand(&mut self, id: FrameId) {
        let State::Parked(slot) = self[id].state else { unreachable!("it is parked") };
        self.frame(id).marker = false;
        self.set_state(id, State::Stranded(slot), false);
    }

    pub fn begin_compress(&mut self, id: FrameId) -> ParkingSlot {
        let State::Parked(slot) = self[id].state else { unreachable!("it is parked") };
        self.set_state(id, State::Compressing(slot), false);
        slot
    }

    /// The victim is parked again, and must go on from there.
    pub fn finish_compress(&mut self, id: FrameId) {
        let State::Compressing(slot) = self[id].state else { unreachable!("it is compressed") };
        self.set_state(id, State::Parked(slot), false);
    }

    /// Frees a parked victim whose bytes, and any copy, have passed to `entry`. Its slot is the
    /// caller's to let go of.
    pub fn compress(&mut self, id: FrameId, entry: Entry) {
        debug_assert!(matches!(self[id].state, State::Parked(_)));
        self.evict_to(id, entry);
    }

    /// A swapped page has been read into the compressed tier, which has its copy now.
    pub fn read_back(&mut self, page: Page, item: ItemId) {
        debug_assert!(matches!(self.entry(page), Entry::Swapped(_)));
        self.table.set(page, Entry::Compressed(item));
    }

    /// A page has left the compressed tier, and its copy stands for it.
    pub fn fall_back_on_copy(&mut self, page: Page, item: ItemId, copy: SwapCopy) {
        debug_assert_eq!(self.entry(page), Entry::Compressed(item));
        self.table.set(page, Entry::Swapped(copy));
    }

    /// The same bytes are now in another slot. It is for a page that is resident or swapped.
    pub fn move_copy(&mut self, page: Page, slot: SwapSlot) {
        match self.entry(page) {
            Entry::Swapped(copy) => {
                _ = self
                    .table
                    .set(page, Entry::Swapped(SwapCopy { at: Stored::Whole(slot), ..copy }))
            }
            Entry::Resident(id) => {
                self.frame(id).copy.iter_mut().for_each(|it| it.at = Stored::Whole(slot))
            }
            _ => {}
        }
    }

    pub fn begin_write(&mut self, id: FrameId) -> ParkingSlot {
        let State::Unwritten(slot) = self[id].state else { unreachable!("it is unwritten") };
        self.set_state(id, State::Writing(slot), false);
        slot
    }

    /// The page is in the swap slot of `copy`, or with none, in its source.
    pub fn finish_write(&mut self, id: FrameId, copy: Option<SwapCopy>) {
        let State::Writing(slot) = self[id].state else { unreachable!("it is being written") };
        (self.frame(id).dirty, self.frame(id).copy) = (false, copy);
        self.set_state(id, State::Buffered(slot), false);
    }

    pub fn abort_write(&mut self, id: FrameId) {
        let State::Writing(slot) = self[id].state else { unreachable!("it is being written") };
        self.set_state(id, State::Unwritten(slot), false);
    }

    pub fn drop_buffered(&mut self, id: FrameId) {
        let State::Buffered(slot) = self[id].state else { unreachable!("it is buffered") };
        self.evict_to(id, self.clean_entry(id));
        self.mark_stale(slot);
    }

    /// Makes a page untouched, whatever it was. It must not be busy, and has left the compressed tier.
    pub fn forget(&mut self, page: Page, tenant: TenantId) {
        self.events.push(Event::Forgotten { page });
        match self.entry(page) {
            Entry::Resident(id) => {
                debug_assert!(!self[id].state.is_busy());
                self[id].state.parked_at().into_iter().for_each(|slot| self.mark_stale(slot));
                self.withdraw(id);
                self.mark_dirty(id);
                return self.free_frame(id, Entry::Untouched);
            }
            Entry::Swapped(copy) => self.free_copy(copy),
            Entry::Untouched | Entry::Compressed(_) | Entry::Filled(_) => {}
        }
        self.set_entry(page, Entry::Untouched, tenant, 0);
    }

    pub fn forget_lost(&mut self, pages: PageRange) {
        self.lost.retain(|page, _| !pages.contains(*page));
    }

    /// Gives a page that is not busy another address, which must be untouched.
    pub fn relocate(&mut self, page: Page, to: Page) {
        let entry = self.entry(page);
        self.table.set(page, Entry::Untouched);
        self.table.set(to, entry);
        self.events.push(Event::Forgotten { page });
        self.lost.remove(&page).into_iter().for_each(|why| self.mark_lost(to, why));
        let Some(id) = entry.frame() else { return };
        debug_assert!(!self[id].state.is_busy());
        self.frame(id).page = to;
        if self[id].in_policy {
            self.withdraw(id);
            self.readmit(id);
        }
        if self[id].state == State::Mapped {
            self.open(id);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const TENANT: TenantId = TenantId(0);
    const PAGE: Page = Page(5);

    /// A page that has been written, evicted and dropped.
    fn swapped() -> (Pages, SwapCopy) {
        let mut pages = Pages::new(4, 4, 4096);
        let id = pages.begin_load(PAGE, TENANT, None, Arrival::Demanded);
        pages.finish_load(id, true, None);
        pages.mark_victim(id);
        pages.begin_park(id).unwrap();
        pages.finish_park(id);
        pages.queue_victim(id);
        assert_eq!(pages.levels(), Levels { unwritten: 1, ..Levels::default() });
        pages.begin_write(id);
        let copy = SwapCopy { at: Stored::Whole(pages.swap_mut().take().unwrap()), checksum: 7 };
        pages.finish_write(id, Some(copy));
        pages.check();
        pages.drop_buffered(id);
        (pages, copy)
    }

    #[test]
    fn a_dropped_page_leaves_its_copy_and_a_slot_that_still_counts() {
        let (mut pages, copy) = swapped();
        assert_eq!(
            (pages.entry(PAGE), pages.total()),
            (Entry::Swapped(copy), Usage { frames: 0, touched: 1 })
        );
        let stale = pages.take_stale();
        assert_eq!((stale.len(), pages.surplus()), (1, 1));
        pages.free_discarded(&stale);
        assert_eq!((pages.surplus(), pages.parking_slots_used()), (0, 0));
    }

    #[test]
    fn a_slot_is_kept_while_it_is_read_and_freed_by_the_first_write() {
        let (mut pages, copy) = swapped();
        let id = pages.begin_load(PAGE, TENANT, Some(copy), Arrival::Demanded);
        assert!(pages.is_busy(PageRange::ALL) && !pages.is_busy(PageRange::single(Page(6))));
        pages.set_write_protected(id, true);
        pages.finish_load(id, false, None);
        assert_eq!(pages.swap().used(), 1);
        pages.touch(id, true);
        assert_eq!((pages.swap().used(), pages[id].copy), (0, None));
        pages.check();
    }

    #[test]
    fn a_failed_load_changes_nothing() {
        let (mut pages, copy) = swapped();
        let id = pages.begin_load(PAGE, TENANT, Some(copy), Arrival::Demanded);
        pages.abort_load(id);
        assert_eq!(
            (pages.entry(PAGE), pages.total().frames, pages.swap().used()),
            (Entry::Swapped(copy), 0, 1)
        );
    }

    #[test]
    fn a_page_that_moves_is_shown_to_the_policy_under_its_new_number() {
        let mut pages = Pages::new(4, 4, 4096);
        let id = pages.begin_load(PAGE, TENANT, None, Arrival::Demanded);
        pages.finish_load(id, true, None);
        pages.drain_events().for_each(drop);
        pages.relocate(PAGE, Page(9));
        let admitted = Event::Admitted {
            id,
            page: Page(9),
            tenant: TENANT,
            dirty: true,
            arrival: Arrival::Demanded,
        };
        assert!(pages.drain_events().skip(1).take(2).eq([Event::Removed { id }, admitted]));
        assert_eq!(
            (pages.entry(PAGE), pages.entry(Page(9))),
            (Entry::Untouched, Entry::Resident(id))
        );
    }
}
