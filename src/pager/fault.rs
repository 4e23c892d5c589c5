//! Serves faults and traps.

use std::time::Instant;

use super::engine::Engine;
use super::pages::{Entry, FrameId, State};
use crate::sys::memory::Access;
use crate::sys::uffd::Event;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Kind {
    Zero,
    Major,
    Minor,
    Trap,
}

/// A touch that a thread is waiting on.
#[derive(Clone, Copy)]
pub struct Fault {
    pub page: u64,
    write: bool,
    kind: Kind,
    since: Instant,
}

impl Engine {
    pub fn on_fault(&mut self, event: Event) {
        let (page, write) = (self.page_at(event.address), event.write);
        let since = Instant::now();
        let kind = match self.pages.entry(page) {
            _ if self.region_of(page).is_none() => None,
            Entry::Untouched => Some(Kind::Zero),
            Entry::Stored(_) => Some(Kind::Major),
            Entry::Held(id) => match self.pages[id].state {
                State::Loading => Some(Kind::Major),
                State::Mapped => {
                    (event.protected && self.pages[id].protected).then_some(Kind::Trap)
                }
                State::Parked(_) if !self.pages[id].marker => Some(Kind::Trap),
                _ => Some(Kind::Minor),
            },
        };
        // Another thread's fault has brought the page in, or its region is gone.
        let Some(kind) = kind else { return self.uffd.wake(self.span(page, 1)) };
        let fault = self.begin(page, write, kind, since);
        if kind != Kind::Trap {
            self.follow_streams(page, write);
        }
        if self.serve(fault, true) {
            self.end(fault);
        } else {
            self.waiting.push(fault);
        }
    }

    pub fn on_traps(&mut self) {
        for trap in self.guards.as_ref().map(|guards| guards.traps()).unwrap_or_default() {
            let page = self.page_at(trap.address);
            if let Entry::Held(id) = self.pages.entry(page) {
                let access = self.pages[id].access;
                let write = trap.write.unwrap_or(access == Access::Read);
                if access == Access::None || (access == Access::Read && write) {
                    let fault = self.begin(page, write, Kind::Trap, Instant::now());
                    self.touch_mapped(id, write);
                    self.end(fault);
                }
            }
            trap.resume();
        }
    }

    /// Counts a fault, before its thread can wake and read the statistics.
    fn begin(&mut self, page: u64, write: bool, kind: Kind, since: Instant) -> Fault {
        let counters = &self.shared.counters;
        counters.faults.add(u64::from(kind != Kind::Trap));
        match kind {
            Kind::Zero => counters.zero_faults.add(1),
            Kind::Major => counters.major_faults.add(1),
            Kind::Minor => counters.minor_faults.add(1),
            Kind::Trap => counters.tracking_traps.add(1),
        }
        if write {
            self.streams.saw_write(page);
        }
        if self.recent.back() != Some(&page) {
            self.recent.push_back(page);
            self.recent.drain(..self.recent.len().saturating_sub(self.budget.recent()));
        }
        Fault { page, write, kind, since }
    }

    fn end(&self, fault: Fault) {
        let (counters, nanos) = (&self.shared.counters, fault.since.elapsed().as_nanos() as u64);
        counters.stall_ns.add(nanos);
        match fault.kind {
            Kind::Trap => return counters.trap_stall_ns.add(nanos),
            Kind::Major => counters.major_stall_ns.add(nanos),
            Kind::Zero | Kind::Minor => {}
        }
        counters.record_latency(nanos);
    }

    pub fn retry_waiting(&mut self) {
        let mut next = 0;
        while let Some(&fault) = self.waiting.get(next) {
            let gone = self.region_of(fault.page).is_none() || self.lost.contains_key(&fault.page);
            if gone || self.serve(fault, false) {
                self.waiting.remove(next);
                self.end(fault);
            } else {
                next += 1;
            }
        }
    }

    /// Takes a fault as far as it can go now, and returns whether its thread was woken.
    fn serve(&mut self, Fault { page, write, .. }: Fault, first: bool) -> bool {
        let id = match self.pages.entry(page) {
            Entry::Held(id) => id,
            _ if self.lost.contains_key(&page) => {
                self.raise_sigbus(page);
                return true;
            }
            _ if !self.make_room(page) => return false,
            Entry::Untouched => {
                // With no copy to keep, watching for the first write would save nothing.
                self.fill_zeros(page, 1, write || !self.budget.exact);
                return true;
            }
            Entry::Stored(copy) => {
                self.read_now(page, copy, write);
                return false;
            }
        };
        match self.pages[id].state {
            State::Loading | State::Writing(_) => return false,
            State::Mapped if first => self.touch_mapped(id, write),
            // Whatever mapped it woke everyone who waited.
            State::Mapped => {}
            State::Parked(slot) => {
                let marker = std::mem::take(&mut self.pages[id].marker);
                self.pages.touch(id, write, !marker);
                self.pages[id].state = State::Mapped;
                self.opened(id);
                self.unpark(id, slot);
            }
            State::Buffered(slot) | State::Unwritten(slot) => {
                self.shared.counters.reclaims.add(1);
                self.buffered.retain(|other| *other != id);
                self.unwritten.retain(|other| *other != id);
                if write {
                    self.pages.soil(id);
                }
                self.pages.admit(id, State::Mapped);
                self.opened(id);
                self.unpark(id, slot);
            }
            State::Free => unreachable!("page {page:#x} holds a free frame"),
        }
        true
    }

    fn touch_mapped(&mut self, id: FrameId, write: bool) {
        let was_closed = self.pages[id].access == Access::None;
        self.pages.touch(id, write, was_closed);
        self.opened(id);
        self.reopen(id);
    }
}
