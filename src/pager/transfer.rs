//! Reads pages from the store and writes them to it, neighbours together, each with a checksum.
#![allow(unsafe_code)]

use std::io;
use std::ops::Range;

use super::engine::{Engine, RUN_BYTES};
use super::pages::{Entry, FrameId, State, Stored};
use crate::OnSwapFull;
use crate::store::layers::Backend;
use crate::store::queue::Transfer;
use crate::store::slots::Slot;
use crate::store::swap::STRIPE;
use crate::sys::{self, memory::push_joined};

const READ_ATTEMPTS: u8 = 3;

/// A page to bring in.
#[derive(Clone, Copy)]
pub struct Wanted {
    pub page: u64,
    /// Map it writable, because a write is coming.
    pub write: bool,
    /// Keep it unmapped, to learn when the program gets there.
    pub marker: bool,
    /// A stream asks for it, so if it is untouched it is filled with zeros.
    pub streamed: bool,
}

impl Wanted {
    pub fn plain(page: u64) -> Self {
        Self { page, write: false, marker: false, streamed: false }
    }
}

/// A page in transit, between a buffer or a parking slot, and the store or its region's source.
#[derive(Clone, Copy)]
pub struct Leg {
    id: FrameId,
    /// `None` for the source.
    stored: Option<Stored>,
    place: Slot,
    write: bool,
}

pub enum Job {
    Read { legs: Vec<Leg>, attempt: u8 },
    Write { legs: Vec<Leg> },
}

pub fn checksum(bytes: &[u8]) -> u32 {
    twox_hash::XxHash3_64::oneshot(bytes) as u32
}

impl Engine {
    fn buffer(&self, slot: Slot) -> Range<usize> {
        slot.bytes(self.buffers.range().start, self.budget.page)
    }

    /// A leg's store, and where in it.
    fn destination(&self, leg: &Leg) -> (Backend, u64) {
        let (page, frame) = (self.budget.page as u64, &self.pages[leg.id]);
        if let Some(stored) = leg.stored {
            let (backend, offset) = self.layers.locate(u64::from(stored.slot.0) * page);
            return (backend.clone(), offset);
        }
        let tenant = &self.tenants[frame.tenant];
        let source = tenant.source.as_ref().expect("a page with no slot has a source");
        (Backend::Other(source.store.clone()), (frame.page - tenant.pages.start) * page)
    }

    /// Starts one transfer for each run of neighbouring slots.
    fn launch(&mut self, legs: Vec<Leg>, write: bool, attempt: u8) {
        let page = self.budget.page as u64;
        // Regions start on stripes, and layers too, so no run spans two stores.
        let key = |leg: &Leg| match leg.stored {
            Some(stored) => (false, u64::from(stored.slot.0)),
            None => (true, self.pages[leg.id].page),
        };
        let mut legs: Vec<((bool, u64), Leg)> =
            legs.into_iter().map(|leg| (key(&leg), leg)).collect();
        legs.sort_unstable_by_key(|(key, _)| *key);
        let runs = legs.chunk_by(|(a, _), (b, _)| (a.0, a.1 + 1) == *b && b.1 * page % STRIPE != 0);
        for run in runs.flat_map(|run| run.chunks((RUN_BYTES / page as usize).max(1))) {
            let (mut segments, legs) =
                (Vec::new(), run.iter().map(|(_, leg)| *leg).collect::<Vec<Leg>>());
            for leg in &legs {
                let bytes =
                    if write { self.parking.bytes(leg.place) } else { self.buffer(leg.place) };
                push_joined(&mut segments, bytes);
            }
            let (store, offset) = self.destination(&legs[0]);
            let job = if write { Job::Write { legs } } else { Job::Read { legs, attempt } };
            // SAFETY: a frame in transit keeps its buffer or parking slot until the job is reaped,
            // and the engine drains the queue before it unmaps either.
            unsafe { self.ports.io.start(Transfer { write, store, offset, segments }, job) };
        }
    }

    /// Starts reading pages that have contents but no frame, and maps those that need no I/O. Each
    /// needs a frame and a buffer to be free.
    pub fn read(&mut self, wanted: &[(Wanted, Entry)]) {
        let (mut slow, mut ready) = (Vec::new(), Vec::new());
        for &(Wanted { page, write, marker, streamed }, entry) in wanted {
            let tenant = self.areas.get(page).expect("only paged memory is read").tenant;
            let place = self.buffer_slots.take().expect("a buffer is free");
            let (stored, quick) = match entry {
                Entry::Stored(stored) => (Some(stored), false),
                Entry::Untouched => (None, false),
                _ => (self.unpack(entry, self.buffer(place), streamed), true),
            };
            let id = self.pages.hold(page, tenant, stored);
            let frame = &mut self.pages[id];
            (frame.marker, frame.streamed, frame.dirty) =
                (marker, streamed, quick && stored.is_none());
            (if quick { &mut ready } else { &mut slow }).push(Leg { id, stored, place, write });
            self.count(tenant, |counters| counters.pages_read.add((!quick).into()));
            self.returns(page, tenant);
            self.buffers_used = true;
        }
        self.launch(slow, false, 1);
        self.land(ready);
    }

    /// Handles the transfers that have ended. Returns whether there were any.
    pub fn finish_transfers(&mut self) -> bool {
        let mut any = false;
        while let Some((job, outcome)) = self.ports.io.reap() {
            any = true;
            match job {
                Job::Read { legs, attempt } => self.finish_read(legs, attempt, outcome),
                Job::Write { legs } => self.finish_write(&legs, outcome),
            }
        }
        any
    }

    fn finish_read(&mut self, legs: Vec<Leg>, attempt: u8, outcome: io::Result<()>) {
        let (good, bad): (Vec<Leg>, Vec<Leg>) = legs.into_iter().partition(|leg| {
            let bytes = self.ports.memory.bytes(self.buffer(leg.place));
            outcome.is_ok() && leg.stored.is_none_or(|stored| checksum(bytes) == stored.sum)
        });
        self.land(good);
        self.retry(bad, attempt, &outcome);
    }

    /// Maps pages whose bytes have reached their buffers.
    fn land(&mut self, mut good: Vec<Leg>) {
        good.sort_unstable_by_key(|leg| self.pages[leg.id].page);
        let mut mapped = Vec::new();
        for leg in &good {
            let (page, from) = (self.pages[leg.id].page, self.buffer(leg.place).start);
            let awaited = || self.waiting.iter().any(|fault| fault.page == page);
            let hidden = self.pages[leg.id].marker && !awaited();
            let parked = hidden.then(|| self.parking.take()).flatten();
            parked.inspect(|slot| self.ports.memory.copy(self.parking.bytes(*slot), from));
            self.pages[leg.id].marker = parked.is_some();
            // When slots are scarce, one is worth more than the write that a kept copy might save.
            let scarce =
                leg.stored.is_some() && self.pages.slots.available() < self.budget.headroom();
            if leg.write || scarce {
                self.pages.soil(leg.id);
            }
            self.pages.admit(leg.id, parked.map_or(State::Mapped, State::Parked));
            if parked.is_none() {
                self.opened(leg.id);
                mapped.push((page, self.pages[leg.id].dirty, *leg));
            }
        }
        for run in
            mapped.chunk_by(|a, b| a.0 + 1 == b.0 && a.1 == b.1 && a.2.place.0 + 1 == b.2.place.0)
        {
            let ids: Vec<FrameId> = run.iter().map(|(_, _, leg)| leg.id).collect();
            self.map(&ids, self.buffer(run[0].2.place).start);
        }
        good.iter().for_each(|leg| self.buffer_slots.free(leg.place));
    }

    fn retry(&mut self, bad: Vec<Leg>, attempt: u8, outcome: &io::Result<()>) {
        for leg in bad {
            self.counters().store_errors.add(1);
            if attempt < READ_ATTEMPTS {
                self.launch(vec![leg], false, attempt + 1);
                continue;
            }
            let (page, store) = (self.pages[leg.id].page, self.destination(&leg).0.store().name());
            self.buffer_slots.free(leg.place);
            self.pages.vacate(leg.id);
            // A page that was only read ahead gets new attempts if the program ever wants it.
            if self.waiting.iter().any(|fault| fault.page == page) || self.fetching == Some(page) {
                let cause =
                    outcome.as_ref().err().map_or("wrong checksum".into(), io::Error::to_string);
                let address = self.span(page, 1).start;
                let message = format!("cannot read the page at {address:#x} from {store}: {cause}");
                sys::say(&message);
                self.lost.insert(page, message);
                self.raise_sigbus(page);
            }
        }
    }

    /// Makes every touch of a lost page raise SIGBUS.
    pub fn raise_sigbus(&mut self, page: u64) {
        let range = self.span(page, 1);
        if self.uffd.can_poison {
            // This fails only if the page is poisoned already.
            let _ = self.uffd.poison(range.clone());
        } else {
            Self::must(self.ports.memory.ruin(range.clone()), "raise SIGBUS for a lost page");
        }
        self.uffd.wake(range);
    }

    /// Sends the unwritten victims to neighbouring slots, in address order.
    pub fn write_back(&mut self) {
        let mut victims = std::mem::take(&mut self.unwritten);
        victims.sort_unstable_by_key(|id| self.pages[*id].page);
        let mut legs = Vec::new();
        for id in victims {
            let place = self.pages[id].state.place().expect("an unwritten page is parked");
            let stored = if self.goes_to_source(id) {
                None
            } else if let Some(slot) = self.pages.slots.take() {
                Some(Stored {
                    slot,
                    sum: checksum(self.ports.memory.bytes(self.parking.bytes(place))),
                })
            } else {
                self.unwritten.push(id);
                continue;
            };
            legs.push(Leg { id, stored, place, write: true });
            self.pages[id].state = State::Writing(place);
        }
        self.writing += legs.len();
        self.launch(legs, true, 1);
        if !self.unwritten.is_empty() {
            self.store_is_full(&self.layers.own().clone(), "the swap limit is reached");
        }
    }

    pub fn goes_to_source(&self, id: FrameId) -> bool {
        self.tenants[self.pages[id].tenant].source.as_ref().is_some_and(|source| source.shared)
    }

    pub fn buffer_victim(&mut self, id: FrameId, place: Slot, copy: Option<Stored>) {
        let frame = &mut self.pages[id];
        (frame.state, frame.dirty, frame.copy) = (State::Buffered(place), false, copy);
        self.buffered.push_back(id);
    }

    pub fn keep_unwritten(&mut self, id: FrameId, place: Slot) {
        self.pages[id].state = State::Unwritten(place);
        self.unwritten.push(id);
    }

    fn finish_write(&mut self, legs: &[Leg], outcome: io::Result<()>) {
        self.writing -= legs.len();
        for leg in legs {
            debug_assert_eq!(self.pages.entry(self.pages[leg.id].page), Entry::Held(leg.id));
            if outcome.is_ok() {
                self.count(self.pages[leg.id].tenant, |counters| counters.writebacks.add(1));
                self.buffer_victim(leg.id, leg.place, leg.stored);
            } else {
                leg.stored.into_iter().for_each(|stored| self.pages.slots.free(stored.slot));
                self.keep_unwritten(leg.id, leg.place);
            }
        }
        match outcome {
            Ok(()) if self.unwritten.is_empty() => self.full = None,
            Ok(()) => {}
            Err(cause) => {
                self.counters().store_errors.add(1);
                self.store_is_full(&self.destination(&legs[0]).0, &cause.to_string());
            }
        }
    }

    fn store_is_full(&mut self, store: &Backend, cause: &str) {
        let message = format!(
            "cannot write to {}: {cause}; free some space, or change --swap-dir or --swap-limit",
            store.store().name()
        );
        if self.options.on_swap_full == OnSwapFull::Abort {
            sys::fatal(&message);
        }
        if !std::mem::replace(&mut self.warned, true) {
            sys::say(&format!(
                "{message}. Nothing is lost: running above the cap until there is room"
            ));
        }
        self.full = Some(message);
    }

    /// Tries the refused pages again. Meanwhile clean pages can still go.
    pub fn retry_full_store(&mut self) {
        if self.full.is_none() || self.writing > 0 {
            return;
        }
        if self.unwritten.is_empty() {
            self.full = None;
        } else {
            let excess = self.pages.held().saturating_sub(self.budget.frames);
            self.evict(self.payer(), excess, usize::MAX, None);
        }
        self.write_back();
    }
}
