//! Serves faults and traps.
#![allow(unsafe_code)]

use std::time::{Duration, Instant};

use super::engine::{Engine, Shared};
use super::pages::{Entry, FrameId, State, TenantId};
use crate::sys::memory::Access;
use crate::sys::uffd::Event;

/// How long a fault waits for read-ahead to find room, when no transfer will make any.
const PATIENCE: Duration = Duration::from_millis(1);

#[derive(Clone, Copy, PartialEq, Eq)]
enum Kind {
    Zero,
    Major,
    Minor,
    Trap,
    Sample,
}

/// A touch that a thread is waiting on.
#[derive(Clone, Copy)]
pub struct Fault {
    pub page: u64,
    pub tenant: TenantId,
    pub since: Instant,
    write: bool,
    kind: Kind,
    thread: u32,
}

impl Engine {
    fn trap_kind(&mut self, id: FrameId) -> Kind {
        if std::mem::take(&mut self.pages[id].sampled) { Kind::Sample } else { Kind::Trap }
    }

    pub fn on_fault(&mut self, Event { address, write, protected, thread }: Event, alone: bool) {
        let (page, since) = (self.page_at(address), Instant::now());
        // The area is gone, or closed: the kernel will tell the thread.
        let Some(area) = self.areas.get(page).filter(|area| area.prot != libc::PROT_NONE) else {
            return self.uffd.wake(self.span(page, 1));
        };
        let kind = match self.pages.entry(page) {
            Entry::Untouched if self.tenants[area.tenant].source.is_none() => Kind::Zero,
            Entry::Untouched | Entry::Stored(_) => Kind::Major,
            Entry::Packed(_) | Entry::Filled(_) => Kind::Minor,
            Entry::Held(id) => match self.pages[id].state {
                State::Loading => Kind::Major,
                State::Mapped if protected && self.pages[id].protected => Kind::Trap,
                State::Mapped => return self.refill(address),
                State::Parked(_) if !self.pages[id].marker => self.trap_kind(id),
                _ => Kind::Minor,
            },
        };
        let fault = Fault { page, tenant: area.tenant, since, write, kind, thread };
        self.begin(fault);
        let held = matches!(self.pages.entry(page), Entry::Held(_));
        let served = self.serve(fault, true);
        // The disk can be busy while the guessing is done. Telling it costs as much for one as for many.
        if alone {
            self.ports.io.submit();
        }
        if served {
            self.end(fault)
        } else {
            self.waiting.push(fault)
        }
        if kind != Kind::Sample && !self.is_held_back(&fault) {
            self.follow_streams(page, write, held);
        }
        if kind == Kind::Zero && served && self.wanted.is_empty() {
            self.fill_around(page);
        }
    }

    /// A page that should be mapped holds zeros if a raw system call has dropped it. Most likely it
    /// is there, as when two threads have faulted on it.
    pub fn refill(&mut self, address: usize) {
        let size = crate::sys::page_size();
        let start = address / size * size;
        if self.uffd.copy(start..start + size, self.zeros.range().start, false).is_ok()
            && let Entry::Held(id) = self.pages.entry(self.page_at(address))
        {
            self.pages.soil(id);
            self.reopen(id);
        }
        self.uffd.wake(start..start + size);
    }

    /// Runs in the SIGSEGV handler of the `mprotect` tracker. `inlet` is the engine's [`Shared`].
    pub fn trap(inlet: usize, address: usize, write: bool) -> bool {
        // SAFETY: a region's listing ends before its pager does.
        let mailbox = unsafe { &(*(inlet as *const Shared)).mailbox };
        mailbox
            .is_open()
            .then(|| mailbox.call(move |engine| engine.on_trap(address, write)))
            .is_some()
    }

    fn on_trap(&mut self, address: usize, write: bool) {
        let page = self.page_at(address);
        if let Entry::Held(id) = self.pages.entry(page) {
            let access = self.pages[id].access;
            if access == Access::None || (access == Access::Read && write) {
                let (tenant, kind) = (self.pages[id].tenant, self.trap_kind(id));
                let fault = Fault { page, tenant, since: Instant::now(), write, kind, thread: 0 };
                self.begin(fault);
                self.touch_mapped(id, write);
                self.end(fault);
            }
        }
    }

    /// Counts a fault, before its thread can wake and read the statistics.
    fn begin(&mut self, Fault { page, tenant, write, kind, thread, .. }: Fault) {
        let absent = matches!(kind, Kind::Zero | Kind::Major | Kind::Minor);
        self.count(tenant, |counters| {
            counters.faults.add(absent.into());
            match kind {
                Kind::Zero => counters.zero_faults.add(1),
                Kind::Major => counters.major_faults.add(1),
                Kind::Minor => counters.minor_faults.add(1),
                Kind::Trap => counters.tracking_traps.add(1),
                Kind::Sample => counters.sampling_traps.add(1),
            }
        });
        if let Some(recorder) = &mut self.ports.recorder {
            recorder.touch(page, write, kind == Kind::Zero);
        }
        if write {
            self.streams.saw_write(page);
            self.guesses.saw_write(page);
        }
        self.progress.asks(thread, page, absent, self.budget.recent());
    }

    fn end(&mut self, fault: Fault) {
        let nanos = fault.since.elapsed().as_nanos() as u64;
        self.progress.served(fault.thread);
        self.count(fault.tenant, |counters| {
            counters.stall_ns.add(nanos);
            match fault.kind {
                Kind::Trap | Kind::Sample => return counters.trap_stall_ns.add(nanos),
                Kind::Major => counters.major_stall_ns.add(nanos),
                Kind::Zero | Kind::Minor => {}
            }
            counters.record_latency(nanos);
        });
    }

    /// Whether load control, or the supervisor, keeps a fault waiting.
    pub fn is_held_back(&self, fault: &Fault) -> bool {
        (self.is_suspended(fault.tenant) || self.is_crowded()) && !self.is_pinned(fault.page)
    }

    pub fn retry_waiting(&mut self) {
        let mut next = 0;
        while let Some(&fault) = self.waiting.get(next) {
            // Raising SIGBUS woke it.
            if self.lost.contains_key(&fault.page) || self.serve(fault, false) {
                self.waiting.remove(next);
                self.end(fault);
            } else {
                next += 1;
            }
        }
    }

    /// Lets the threads that wait on these pages fault again, and find what is there then.
    pub fn dismiss_waiting(&mut self, pages: &std::ops::Range<u64>) {
        let theirs = self.waiting.extract_if(.., |fault| pages.contains(&fault.page));
        for fault in theirs.collect::<Vec<Fault>>() {
            self.uffd.wake(self.span(fault.page, 1));
            self.end(fault);
        }
    }

    /// Takes a fault as far as it can go now, and returns whether its thread was woken.
    fn serve(&mut self, fault: Fault, first: bool) -> bool {
        match self.pages.entry(fault.page) {
            // Whatever mapped it woke everyone who waited.
            Entry::Held(id) if !first && self.pages[id].state == State::Mapped => true,
            Entry::Held(_) => self.bring(fault.page, fault.write),
            // Alone, it would take the frames that its whole run is waiting for.
            _ if self.is_queued(fault.page)
                && (!self.ports.io.is_idle() || fault.since.elapsed() < PATIENCE) =>
            {
                false
            }
            _ => !self.is_held_back(&fault) && self.bring(fault.page, fault.write),
        }
    }

    /// Takes the next step towards having a page mapped. Returns whether it is, or is lost.
    pub fn bring(&mut self, page: u64, write: bool) -> bool {
        let id = match self.pages.entry(page) {
            Entry::Held(id) => id,
            _ if self.lost.contains_key(&page) => {
                self.raise_sigbus(page);
                return true;
            }
            _ if !self.make_room(page) => return false,
            Entry::Untouched if self.source_of(page).is_none() => {
                // With no copy to keep, watching for the first write would save nothing.
                self.fill_zeros(page, 1, write || !self.budget.exact);
                return true;
            }
            entry => {
                let ready = self.buffers.available() > 0;
                if ready {
                    self.read_around(page, entry, write);
                }
                return ready && matches!(entry, Entry::Packed(_) | Entry::Filled(_));
            }
        };
        match self.pages[id].state {
            State::Loading | State::Writing(_) => return false,
            State::Mapped => self.touch_mapped(id, write),
            State::Parked(slot) => {
                let marker = std::mem::take(&mut self.pages[id].marker);
                self.pages.touch(id, write, !marker);
                self.pages[id].state = State::Mapped;
                self.opened(id);
                self.unpark(&[id], slot);
            }
            State::Buffered(slot) | State::Unwritten(slot) => {
                self.count(self.pages[id].tenant, |counters| counters.reclaims.add(1));
                self.buffered.retain(|other| *other != id);
                self.unwritten.retain(|other| *other != id);
                if write {
                    self.pages.soil(id);
                }
                self.pages.admit(id, State::Mapped);
                self.opened(id);
                self.unpark(&[id], slot);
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
