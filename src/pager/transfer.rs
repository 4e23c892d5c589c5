//! Reads pages from the store and writes them to it, neighbours together, each with a checksum.
#![allow(unsafe_code)]

use std::io;
use std::ops::Range;

use super::engine::{Engine, RUN_BYTES};
use super::pages::{Entry, FrameId, State, Stored};
use crate::OnSwapFull;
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
}

/// A page in transit, between a slot of the store and a buffer or a parking slot.
#[derive(Clone, Copy)]
pub struct Leg {
    id: FrameId,
    stored: Stored,
    place: Slot,
    write: bool,
}

pub enum Job {
    Read { legs: Vec<Leg>, attempt: u8 },
    Write { legs: Vec<Leg> },
}

fn checksum(bytes: &[u8]) -> u32 {
    twox_hash::XxHash3_64::oneshot(bytes) as u32
}

fn is_zero(bytes: &[u8]) -> bool {
    bytes.chunks(64).all(|line| line.iter().fold(0, |sum, byte| sum | byte) == 0)
}

impl Engine {
    fn buffer(&self, slot: Slot) -> Range<usize> {
        slot.bytes(self.buffers.range().start, self.budget.page)
    }

    /// Starts one transfer for each run of neighbouring slots.
    fn launch(&mut self, mut legs: Vec<Leg>, write: bool, attempt: u8) {
        legs.sort_unstable_by_key(|leg| leg.stored.slot);
        let page = self.budget.page as u64;
        let offset = |leg: &Leg| u64::from(leg.stored.slot.0) * page;
        let runs = legs.chunk_by(|a, b| offset(a) + page == offset(b) && offset(b) % STRIPE != 0);
        for run in runs.flat_map(|run| run.chunks((RUN_BYTES / page as usize).max(1))) {
            let mut segments = Vec::new();
            for leg in run {
                let bytes =
                    if write { self.parking.bytes(leg.place) } else { self.buffer(leg.place) };
                push_joined(&mut segments, bytes);
            }
            let legs = run.to_vec();
            let job = if write { Job::Write { legs } } else { Job::Read { legs, attempt } };
            // SAFETY: a frame in transit keeps its buffer or parking slot until the job is reaped,
            // and the engine drains the queue before it unmaps either.
            unsafe { self.io.start(Transfer { write, offset: offset(&run[0]), segments }, job) };
        }
    }

    /// Starts reading stored pages. Each needs a frame and a buffer to be free.
    pub fn read(&mut self, wanted: &[(Wanted, Stored)]) {
        let legs = wanted.iter().map(|&(Wanted { page, write, marker }, stored)| {
            let id = self.pages.hold(page, Some(stored));
            self.pages[id].marker = marker;
            Leg { id, stored, place: self.buffer_slots.take().expect("a buffer is free"), write }
        });
        let legs = legs.collect();
        self.shared.counters.pages_read.add(wanted.len() as u64);
        self.launch(legs, false, 1);
    }

    /// Starts the read that a fault needs, unless every buffer is busy.
    pub fn read_now(&mut self, page: u64, stored: Stored, write: bool) {
        if self.buffer_slots.available() > 0 {
            self.read(&[(Wanted { page, write, marker: false }, stored)]);
        }
    }

    /// Handles the transfers that have ended. Returns whether there were any.
    pub fn finish_transfers(&mut self) -> bool {
        let mut any = false;
        while let Some((job, outcome)) = self.io.reap() {
            any = true;
            match job {
                Job::Read { legs, attempt } => self.finish_read(legs, attempt, outcome),
                Job::Write { legs } => self.finish_write(&legs, outcome),
            }
        }
        any
    }

    fn finish_read(&mut self, legs: Vec<Leg>, attempt: u8, outcome: io::Result<()>) {
        let (mut good, bad): (Vec<Leg>, Vec<Leg>) = legs.into_iter().partition(|leg| {
            outcome.is_ok() && checksum(self.memory.bytes(self.buffer(leg.place))) == leg.stored.sum
        });
        good.sort_unstable_by_key(|leg| self.pages[leg.id].page);
        let mut mapped = Vec::new();
        for leg in &good {
            let (page, from) = (self.pages[leg.id].page, self.buffer(leg.place).start);
            let awaited = || self.waiting.iter().any(|fault| fault.page == page);
            let hidden = self.pages[leg.id].marker && !awaited();
            let parked = hidden.then(|| self.parking.park_copy(&self.memory, from)).flatten();
            self.pages[leg.id].marker = parked.is_some();
            // When slots are scarce, one is worth more than the write that a kept copy might save.
            if leg.write || self.pages.slots.available() < self.budget.headroom() {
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
        for leg in bad {
            self.shared.counters.store_errors.add(1);
            if attempt < READ_ATTEMPTS {
                self.launch(vec![leg], false, attempt + 1);
                continue;
            }
            let page = self.pages[leg.id].page;
            self.buffer_slots.free(leg.place);
            self.pages.vacate(leg.id);
            // A page that was only read ahead gets new attempts if the program ever wants it.
            if self.waiting.iter().any(|fault| fault.page == page) {
                let cause =
                    outcome.as_ref().err().map_or("wrong checksum".into(), io::Error::to_string);
                let (address, store) = (self.span(page, 1).start, self.io.store.name());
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
            Self::must(self.memory.ruin(range.clone()), "raise SIGBUS for a lost page");
        }
        self.uffd.wake(range);
    }

    /// Sends parked, dirty victims to neighbouring slots, in address order.
    pub fn write_back(&mut self, mut victims: Vec<(FrameId, Slot)>) {
        victims.sort_unstable_by_key(|(id, _)| self.pages[*id].page);
        let (mut legs, mut refused) = (Vec::new(), false);
        for (id, place) in victims {
            let bytes = self.memory.bytes(self.parking.bytes(place));
            if is_zero(bytes) {
                self.shared.counters.zero_evictions.add(1);
                self.buffer_victim(id, place, None);
            } else if let Some(slot) = self.pages.slots.take() {
                legs.push(Leg {
                    id,
                    stored: Stored { slot, sum: checksum(bytes) },
                    place,
                    write: true,
                });
                self.pages[id].state = State::Writing(place);
            } else {
                self.keep_unwritten(id, place);
                refused = true;
            }
        }
        self.writing += legs.len();
        self.launch(legs, true, 1);
        if refused {
            self.store_is_full("the swap limit is reached");
        }
    }

    fn buffer_victim(&mut self, id: FrameId, place: Slot, copy: Option<Stored>) {
        let frame = &mut self.pages[id];
        (frame.state, frame.dirty, frame.copy) = (State::Buffered(place), false, copy);
        self.buffered.push_back(id);
    }

    fn keep_unwritten(&mut self, id: FrameId, place: Slot) {
        self.pages[id].state = State::Unwritten(place);
        self.unwritten.push(id);
    }

    fn finish_write(&mut self, legs: &[Leg], outcome: io::Result<()>) {
        self.writing -= legs.len();
        for leg in legs {
            debug_assert_eq!(self.pages.entry(self.pages[leg.id].page), Entry::Held(leg.id));
            if outcome.is_ok() {
                self.buffer_victim(leg.id, leg.place, Some(leg.stored));
            } else {
                self.pages.slots.free(leg.stored.slot);
                self.keep_unwritten(leg.id, leg.place);
            }
        }
        match outcome {
            Ok(()) => {
                self.shared.counters.writebacks.add(legs.len() as u64);
                if self.unwritten.is_empty() {
                    self.full = None;
                }
            }
            Err(cause) => {
                self.shared.counters.store_errors.add(1);
                self.store_is_full(&cause.to_string());
            }
        }
    }

    fn store_is_full(&mut self, cause: &str) {
        let message = format!(
            "cannot write to {}: {cause}; free some space, or change --swap-dir or --swap-limit",
            self.io.store.name()
        );
        if self.on_full == OnSwapFull::Abort {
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
        let excess = self.pages.held().saturating_sub(self.budget.frames);
        if self.unwritten.is_empty() {
            self.full = None;
        } else {
            self.evict(excess, None);
        }
        let victims =
            std::mem::take(&mut self.unwritten).into_iter().map(|id| match self.pages[id].state {
                State::Unwritten(place) => (id, place),
                other => unreachable!("an unwritten frame is {other:?}"),
            });
        self.write_back(victims.collect());
    }
}
