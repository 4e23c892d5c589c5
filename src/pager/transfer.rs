//! Reads pages from the store and writes them to it, neighbours together, each with a checksum.
#![allow(unsafe_code)]

use std::io;

use super::engine::{Engine, RUN_BYTES};
use super::pages::{Entry, FrameId, State, Stored};
use crate::OnSwapFull;
use crate::store::layers::Backend;
use crate::store::queue::Transfer;
use crate::store::slots::Slot;
use crate::store::swap::STRIPE;
use crate::sys;

const READ_ATTEMPTS: u8 = 3;
/// Pages this far apart in the swap file are read in one transfer, with what lies between them.
pub const NEAR_BYTES: usize = 24 << 10;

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

/// A page in transit, between a buffer and the store or its region's source.
#[derive(Clone, Copy)]
pub struct Leg {
    id: FrameId,
    /// `None` for the source.
    stored: Option<Stored>,
    place: Slot,
    write: bool,
}

pub enum Job {
    /// `gaps` are the buffers of what was read only because it lay between.
    Read {
        legs: Vec<Leg>,
        gaps: Vec<Slot>,
        attempt: u8,
    },
    Write {
        legs: Vec<Leg>,
    },
}

pub fn checksum(bytes: &[u8]) -> u32 {
    twox_hash::XxHash3_64::oneshot(bytes) as u32
}

impl Engine {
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

    /// Where a leg comes in the order of the stores. Regions start on stripes, and layers too.
    fn position(&self, leg: &Leg) -> u64 {
        leg.stored.map_or(1 << 48 | self.pages[leg.id].page, |stored| stored.slot.0.into())
    }

    /// Starts a transfer of legs that lie in their buffers as they do in the store.
    fn launch(&mut self, job: Job) {
        let (Job::Read { legs, .. } | Job::Write { legs }) = &job;
        let write = matches!(job, Job::Write { .. });
        let buffer = self.buffers.bytes(legs[0].place).start
            ..self.buffers.bytes(legs[legs.len() - 1].place).end;
        let (store, offset) = self.destination(&legs[0]);
        // SAFETY: the job keeps its buffers until it is reaped, and the engine drains the queue
        // before it unmaps them.
        unsafe { self.ports.io.start(Transfer { write, store, offset, buffer }, job) };
    }

    /// Gives buffers to as many of the first legs, which are in order, as can go in one transfer.
    /// They may be `reach` apart, and span `most` buffers. Returns them, and the buffers between them.
    fn load(&mut self, legs: &[Leg], reach: u64, mut most: usize) -> Option<(Vec<Leg>, Vec<Slot>)> {
        let (start, stripe) = (self.position(&legs[0]), (STRIPE / self.budget.page as u64).max(1));
        most =
            most.min((RUN_BYTES / self.budget.page).max(1)).min((stripe - start % stripe) as usize);
        let mut offsets = vec![0];
        for offset in legs[1..].iter().map(|leg| self.position(leg) - start) {
            if offset >= most as u64 || offset - offsets[offsets.len() - 1] > reach {
                break;
            }
            offsets.push(offset);
        }
        let first = loop {
            match self.buffers.take(*offsets.last()? as usize + 1, &mut self.ports.memory) {
                Some(first) => break first,
                None => offsets.truncate(offsets.len() / 2),
            }
        };
        let place = |offset: u64| Slot(first.0 + offset as u32);
        let gaps = offsets.windows(2).flat_map(|pair| pair[0] + 1..pair[1]).map(place).collect();
        Some((
            legs.iter()
                .zip(offsets)
                .map(|(leg, offset)| Leg { place: place(offset), ..*leg })
                .collect(),
            gaps,
        ))
    }

    /// Starts reading pages that have contents but no frame, and maps those that need no I/O. Each
    /// needs a frame and a buffer to be free. All but the one that a fault `needs` are read ahead.
    pub fn read(&mut self, wanted: &[(Wanted, Entry)], needs: Option<u64>) {
        let (mut slow, mut ready) = (Vec::new(), Vec::new());
        for &(Wanted { page, write, marker, streamed }, entry) in wanted {
            let tenant = self.areas.get(page).expect("only paged memory is read").tenant;
            let (stored, place) = match entry {
                Entry::Stored(stored) => (Some(stored), None),
                Entry::Untouched => (None, None),
                _ => {
                    let place =
                        self.buffers.take(1, &mut self.ports.memory).expect("a buffer is free");
                    (self.unpack(entry, self.buffers.bytes(place), streamed), Some(place))
                }
            };
            let id = self.pages.hold(page, tenant, stored);
            let frame = &mut self.pages[id];
            (frame.marker, frame.streamed, frame.dirty) =
                (marker, streamed, place.is_some() && stored.is_none());
            let leg = Leg { id, stored, place: place.unwrap_or(Slot(0)), write };
            if place.is_some() {
                ready.push(leg);
            } else {
                slow.push(leg);
                self.count(tenant, |counters| {
                    counters.pages_read.add(1);
                    counters.readahead_pages.add((needs != Some(page)).into());
                });
            }
            self.returns(page, tenant);
        }
        slow.sort_unstable_by_key(|leg| self.position(leg));
        let mut rest = &slow[..];
        while let Some(first) = rest.first() {
            // Any other store is read only where it was written.
            let gaps_allowed = matches!(self.destination(first).0, Backend::Swap(_));
            let spare = if gaps_allowed { self.buffers.available() - rest.len() } else { 0 };
            let (reach, most) = if spare > 0 {
                ((NEAR_BYTES / self.budget.page).max(1), spare + 1)
            } else {
                (1, 0)
            };
            let whole = rest
                .windows(2)
                .take_while(|pair| self.position(&pair[0]) + 1 == self.position(&pair[1]))
                .count()
                + 1;
            let (legs, gaps) =
                self.load(rest, reach as u64, most.max(whole)).expect("a buffer is free");
            rest = &rest[legs.len()..];
            self.launch(Job::Read { legs, gaps, attempt: 1 });
        }
        self.land(ready);
    }

    /// Handles the transfers that have ended. Returns whether there were any.
    pub fn finish_transfers(&mut self) -> bool {
        let mut any = self.ports.io.reap_release();
        if any {
            self.pages.slots.end_release();
        }
        while let Some((job, outcome)) = self.ports.io.reap() {
            any = true;
            match job {
                Job::Read { legs, gaps, attempt } => {
                    gaps.into_iter().for_each(|gap| self.buffers.free(gap));
                    self.finish_read(&legs, attempt, &outcome);
                }
                Job::Write { legs } => self.finish_write(&legs, outcome),
            }
        }
        any
    }

    fn finish_read(&mut self, legs: &[Leg], attempt: u8, outcome: &io::Result<()>) {
        let (good, bad): (Vec<Leg>, Vec<Leg>) = legs.iter().partition(|leg| {
            let bytes = self.ports.memory.bytes(self.buffers.bytes(leg.place));
            let frame = &self.pages[leg.id];
            outcome.is_ok()
                && match leg.stored {
                    Some(stored) => checksum(bytes) == stored.sum,
                    None => self.tenants[frame.tenant].fingerprints.verify(frame.page, bytes),
                }
        });
        self.land(good);
        self.retry(bad, attempt, outcome);
    }

    /// Maps pages whose bytes have reached their buffers.
    fn land(&mut self, mut good: Vec<Leg>) {
        good.sort_unstable_by_key(|leg| self.pages[leg.id].page);
        let mut mapped = Vec::new();
        for leg in &good {
            let (page, from) = (self.pages[leg.id].page, self.buffers.bytes(leg.place).start);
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
            self.map(&ids, self.buffers.bytes(run[0].2.place).start);
        }
        good.iter().for_each(|leg| self.buffers.free(leg.place));
    }

    fn retry(&mut self, bad: Vec<Leg>, attempt: u8, outcome: &io::Result<()>) {
        for leg in bad {
            self.counters().store_errors.add(1);
            if attempt < READ_ATTEMPTS {
                self.launch(Job::Read { legs: vec![leg], gaps: Vec::new(), attempt: attempt + 1 });
                continue;
            }
            let (page, store) = (self.pages[leg.id].page, self.destination(&leg).0.store().name());
            self.buffers.free(leg.place);
            self.pages.vacate(leg.id);
            // A page that was only read ahead gets new attempts if the program ever wants it.
            if self.waiting.iter().any(|fault| fault.page == page) || self.fetching == Some(page) {
                let cause = match (outcome, leg.stored) {
                    (Err(cause), _) => cause.to_string(),
                    (Ok(()), Some(_)) => "wrong checksum".into(),
                    (Ok(()), None) => {
                        "its bytes have changed, which they must not while mapped".into()
                    }
                };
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

    /// Sends unwritten victims to neighbouring slots, in address order, as many as half of the buffers
    /// hold. Returns whether it sent any.
    pub fn write_back(&mut self) -> bool {
        let room = self
            .budget
            .buffers
            .div_ceil(2)
            .saturating_sub(self.writing)
            .min(self.buffers.available());
        if room == 0 || room < self.unwritten.len().min(self.budget.batch / 2) && self.writing > 0 {
            return false;
        }
        let mut victims: Vec<FrameId> =
            self.unwritten.drain(..room.min(self.unwritten.len())).collect();
        victims.sort_unstable_by_key(|id| self.pages[*id].page);
        let (mut legs, mut refused) = (Vec::new(), false);
        for id in victims {
            let slot = (!self.goes_to_source(id)).then(|| self.pages.slots.take());
            if slot == Some(None) {
                self.unwritten.push(id);
                refused = true;
                continue;
            }
            let stored = slot.flatten().map(|slot| Stored { slot, sum: 0 });
            legs.push(Leg { id, stored, place: Slot(0), write: true });
        }
        legs.sort_unstable_by_key(|leg| self.position(leg));
        let mut rest = &legs[..];
        while !rest.is_empty() {
            let (mut run, _) = self.load(rest, 1, usize::MAX).expect("a buffer is free");
            rest = &rest[run.len()..];
            for leg in &mut run {
                let parked = self.pages[leg.id].state.place().expect("an unwritten page is parked");
                let (memory, buffer) = (&self.ports.memory, self.buffers.bytes(leg.place));
                memory.copy(buffer.clone(), self.parking.bytes(parked).start);
                let (frame, bytes) = (&self.pages[leg.id], memory.bytes(buffer));
                match &mut leg.stored {
                    Some(stored) => stored.sum = checksum(bytes),
                    None => self.tenants[frame.tenant].fingerprints.update(frame.page, bytes),
                }
                self.pages[leg.id].state = State::Writing(parked);
            }
            self.launch(Job::Write { legs: run });
        }
        self.writing += legs.len();
        // Slots that are being released will soon be back.
        if refused && !self.pages.slots.is_releasing() {
            self.store_is_full(&self.layers.own().clone(), "the swap limit is reached");
        }
        !legs.is_empty()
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
            let State::Writing(parked) = self.pages[leg.id].state else {
                unreachable!("it is being written")
            };
            self.buffers.free(leg.place);
            if outcome.is_ok() {
                self.count(self.pages[leg.id].tenant, |counters| counters.writebacks.add(1));
                self.buffer_victim(leg.id, parked, leg.stored);
            } else {
                leg.stored.into_iter().for_each(|stored| self.pages.slots.free(stored.slot));
                self.keep_unwritten(leg.id, parked);
            }
        }
        match outcome {
            Ok(()) if self.unwritten.is_empty() => self.full = None,
            // The store has room again, perhaps for all.
            Ok(()) if self.full.is_some() => _ = self.write_back(),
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
