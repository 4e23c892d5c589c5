//! Carries tickets out on the pager's thread. It starts their I/O and goes on, so one slow read holds up
//! no other fault.
#![allow(unsafe_code)]

use std::ops::Range;
use std::os::fd::BorrowedFd;
use std::sync::Arc;
use std::time::Duration;

use super::assistants::Assistants;
use super::shared::{Locked, Shared, State, WaitToken};
use super::stall::Cause;
use crate::options::Options;
use crate::paging::machine::Next;
use crate::paging::ticket::Ticket;
use crate::paging::waiting::{Fault, Origin};
use crate::store::layers::Backend;
use crate::store::queue::{Queue, Request};
use crate::vm::kernel::KernelVm;
use crate::vm::page::{Location, PageRange};

/// How long to sleep between looks, while a request waits for tickets.
const NAP: Duration = Duration::from_micros(20);

/// What a thread in a signal handler is to do about its fault.
#[derive(Clone, Copy)]
pub enum Verdict {
    Retry,
    Sleep(WaitToken),
    Foreign,
}

pub struct Driver {
    shared: Arc<Shared>,
    vm: Arc<KernelVm>,
    io: Queue<Ticket>,
    assistants: Assistants,
    /// Tickets that were taken under the lock, each with its store and offset if it has a transfer.
    taken: Vec<(Ticket, Option<(Backend, u64)>)>,
}

impl Driver {
    pub fn new(shared: Arc<Shared>, state: &State) -> Self {
        let doorbell = shared.doorbell.clone();
        let io = Queue::new(Arc::new(move || doorbell.ring()), shared.host);
        Self {
            shared,
            vm: state.vm.clone(),
            io,
            assistants: Assistants::default(),
            taken: Vec::new(),
        }
    }

    /// Until this is called, it waits for each transfer as it starts it.
    pub fn start_background(&mut self, options: &Options) {
        let own = self.shared.lock().stores.layers.own().clone();
        self.io.start_background(&own, options);
        self.assistants.enable();
    }

    pub fn stop_background(&mut self) {
        self.assistants.disable();
        while self.assistants.step(&self.shared, &self.vm) {}
        while self.has_transfers() {
            self.io.submit();
            if !self.reap() {
                std::thread::sleep(NAP);
            }
        }
        self.io.stop_background();
        self.reap();
    }

    pub fn shared(&self) -> &Arc<Shared> {
        &self.shared
    }

    pub fn vm(&self) -> &Arc<KernelVm> {
        &self.vm
    }

    /// Readable when the kernel has finished a transfer.
    pub fn ring_fd(&self) -> Option<BorrowedFd<'_>> {
        self.io.ring_fd()
    }

    pub fn has_outcome(&self) -> bool {
        self.io.has_outcome()
    }

    pub fn has_transfers(&self) -> bool {
        !self.io.is_idle()
    }

    fn take(taken: &mut Vec<(Ticket, Option<(Backend, u64)>)>, state: &mut State) {
        let State { paging, stores, .. } = state;
        while let Some(ticket) = paging.take_ticket() {
            let target = ticket.transfer().map(|transfer| stores.locate(transfer.place));
            taken.push((ticket, target));
        }
    }

    fn finish(&self, mut ticket: Ticket, outcome: std::io::Result<()>) {
        self.shared.meter.set_waiting_for_io(false);
        ticket.complete(outcome, &*self.vm);
        let mut state = self.shared.lock();
        let (paging, env) = state.split();
        paging.finish(ticket, &env);
    }

    /// Starts the transfers of the tickets that were taken, and then does the others. Returns whether
    /// there were any. If it does none of the others, the kernel has yet to be told.
    fn carry_out(&mut self) -> bool {
        let (mut taken, mut others) = (std::mem::take(&mut self.taken), Vec::new());
        let any = !taken.is_empty();
        for (mut ticket, target) in taken.drain(..) {
            let Some((transfer, (store, offset))) = ticket.transfer().zip(target) else {
                others.extend(self.assistants.offer(ticket));
                continue;
            };
            ticket.prepare(&*self.vm);
            let buffer = self.vm.bytes_at(Location::Buffer(transfer.buffer), transfer.pages);
            // SAFETY: the ticket keeps its buffers until it is reaped, and the engine drains the queue
            // before it unmaps them.
            unsafe {
                self.io.start(Request { write: transfer.write, store, offset, buffer }, ticket)
            };
        }
        self.taken = taken;
        if any {
            self.assistants.call(&self.shared, &self.vm);
        }
        if !others.is_empty() {
            self.io.submit();
        }
        others.into_iter().for_each(|ticket| self.finish(ticket, Ok(())));
        any
    }

    /// Hands transfers to the kernel. Returns false if it must be called again soon.
    pub fn submit(&mut self) -> bool {
        self.io.submit()
    }

    /// Serves a fault on behalf of its thread, as far as that takes no waiting.
    pub fn on_fault(&mut self, fault: Fault) -> (Verdict, Cause) {
        let (mut state, meter) = (self.shared.lock(), &self.shared.meter);
        meter.set_waiting_for_io(false);
        let mut stall = None;
        if fault.origin == Origin::Kernel {
            // Sending it back wakes all who wait for the page, and they would be counted again.
            let is_alone = state.sleepers.on_page(fault.page).next().is_none();
            stall = meter.begin_fault(fault, is_alone && !state.paging.memory().budget.exact);
            if stall.is_none() {
                self.vm.wake(fault.page);
                return (Verdict::Retry, Cause::default());
            }
        }
        let ((next, mut cause), token) = (state.begin(fault), state.wait_token(fault.page));
        if let Some(mut stall) = stall {
            stall.attribute(std::mem::take(&mut cause));
            meter.fall_asleep(&mut stall);
            state.sleepers.push(fault.page, stall);
        }
        let verdict = match next {
            Next::Retry => Verdict::Retry,
            Next::Foreign => Verdict::Foreign,
            Next::Wait => Verdict::Sleep(token),
            Next::Run(ticket) => {
                state.paging.hand_over(fault, ticket);
                Verdict::Sleep(token)
            }
        };
        Self::take(&mut self.taken, &mut state);
        drop(state);
        self.carry_out();
        (verdict, cause)
    }

    /// Finishes the tickets whose transfers have ended. Returns whether there were any.
    pub fn reap(&mut self) -> bool {
        let mut any = self.io.reap_release();
        if any {
            self.shared.lock().paging.swap_space().end_release();
        }
        while let Some((ticket, outcome)) = self.io.reap() {
            let ticket = if outcome.is_ok() { self.assistants.offer(ticket) } else { Some(ticket) };
            match ticket {
                Some(ticket) => self.finish(ticket, outcome),
                None => self.assistants.call(&self.shared, &self.vm),
            }
            any = true;
        }
        any
    }

    /// One step of background work. Returns whether there may be more.
    pub fn step(&mut self) -> bool {
        let mut state = self.shared.lock();
        state.make_parking_room(0);
        let (paging, env) = state.split();
        let has_stepped = paging.step(&env);
        self.assistants.observe(paging);
        Self::take(&mut self.taken, &mut state);
        drop(state);
        let worked = self.carry_out() | !self.io.submit() | has_stepped;
        // The assistants can do what is queued, and only this thread can do the rest.
        let leaves_it = has_stepped && self.assistants.are_working();
        self.assistants.call(&self.shared, &self.vm);
        (!leaves_it && self.assistants.step(&self.shared, &self.vm)) | worked
    }

    /// Takes steps until `done`, which is asked under the lock, and returns with that held.
    pub fn run_until<'a>(
        &mut self,
        shared: &'a Shared,
        mut done: impl FnMut(&mut State) -> bool,
    ) -> Locked<'a> {
        loop {
            let mut state = shared.lock();
            if done(&mut state) {
                return state;
            }
            drop(state);
            if !(self.reap() | self.step()) {
                shared.meter.set_waiting_for_io(self.has_transfers());
                std::thread::sleep(NAP);
            }
        }
    }

    /// Waits until no ticket has a page of a range, and returns with the lock held.
    pub fn settle<'a>(&mut self, shared: &'a Shared, pages: PageRange) -> Locked<'a> {
        self.run_until(shared, |state| state.paging.try_settle(pages, state.now()))
    }

    pub fn with_settled<T>(&mut self, pages: PageRange, work: impl FnOnce(&mut State) -> T) -> T {
        work(&mut self.settle(&self.shared.clone(), pages))
    }

    /// Brings in what is paged and readable of a range, maps it writable, and leaves it pinned.
    pub fn pin(&mut self, pages: PageRange) {
        self.shared.lock().paging.pin(pages);
        let mut rest = pages;
        self.run_until(&self.shared.clone(), |state| {
            let (paging, env) = state.split();
            paging.fetch(&mut rest, &env);
            rest.is_empty()
        });
    }

    /// The same, but they may be evicted again from the next step on.
    pub fn fetch(&mut self, pages: PageRange) {
        self.pin(pages);
        self.shared.lock().paging.unpin(pages);
    }

    /// Makes pages of an area untouched again.
    pub fn discard(&mut self, pages: PageRange) {
        let pins = self.with_settled(pages, |state| {
            state.record_discard(pages);
            state.paging.discard(pages, &*state.vm);
            state.paging.memory().areas.pins_within(pages)
        });
        // What is pinned must stay mapped.
        pins.into_iter().for_each(|pin| self.fetch(pin));
    }

    /// Takes steps until there is nothing to do, or until `done`.
    pub fn work_until(&mut self, done: impl Fn(&State) -> bool) {
        while !done(&self.shared.lock()) {
            if !(self.reap() | self.step()) {
                if !self.shared.lock().paging.has_tickets() {
                    return;
                }
                std::thread::sleep(NAP);
            }
        }
    }

    /// Takes steps until all that is left waits for other threads' tickets.
    pub fn work_until_idle(&mut self) {
        while self.reap() | self.step() {}
    }

    /// Starts giving back the store's space that has stayed free.
    pub fn release_idle_space(&mut self) {
        let mut state = self.shared.lock();
        let (size, store) =
            (state.paging.memory().budget.page_size as u64, state.stores.layers.own().store());
        let idle = state.paging.swap_space().begin_release();
        drop(state);
        if !idle.is_empty() {
            let bytes = |slots: &Range<usize>| slots.start as u64 * size..slots.end as u64 * size;
            self.io.release(store, idle.iter().map(bytes).collect());
        }
    }

    /// Drops something on a worker, as its destructor may block.
    pub fn drop_aside(&mut self, value: impl Send + 'static) {
        self.io.run_aside(move || drop(value));
    }
}
