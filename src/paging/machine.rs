//! The state machine: faults, background steps, and the tickets that both lead to.
//!
//! A fault is [`begin`](Paging::begin), then its ticket with no lock held, then
//! [`finish`](Paging::finish). One that cannot go on waits, and [`step`](Paging::step) takes it further.
//! After each call, the driver must deliver the [wake-ups](Paging::take_wakeups).

mod requests;

use std::time::Duration;

use super::budget::Budget;
use super::clean::Cleaner;
use super::coalescing::Coalescer;
use super::discard::Discard;
use super::fetch::Fetch;
use super::lending;
use super::load::{Load, Unreadable, Wanted};
use super::loan::Loan;
use super::memory::Memory;
use super::pages::{Event, Pages, State};
use super::prefetch::prefetcher::Prefetcher;
use super::protection;
use super::reclaim::reclaimer::{Context, Reclaimer};
use super::reclaim::spiller::Refusal;
use super::replacement::Replacement;
use super::sampler::Sampler;
use super::swap_space::SwapSpace;
use super::table::{Entry, FrameId};
use super::tenants::{Backing, Share, TenantId, Tenants};
use super::ticket::Ticket;
use super::tracking::{self, Tracker};
use super::unpark::Unpark;
use super::waiting::{Fault, Kind, Origin, Waiter, Waiters, Wakeup};
use crate::collections::{List, Queue};
use crate::mappings::area::Area;
use crate::options::Compress;
#[cfg(feature = "cli")]
use crate::policy::interface::Watch;
use crate::store::storage::Storage;
use crate::vm::interface::{Access, Vm};
use crate::vm::page::{Page, PageRange};

/// How long a fault waits for read-ahead to find room, when no ticket will make any.
const PATIENCE: Duration = Duration::from_millis(1);
/// The most separate runs of pages to close in one step, where each takes a system call.
const CLOSE_RUNS: usize = 8;
/// Once so many faults lack a frame or a buffer, those behind them are not tried.
const MOST_REFUSED: usize = 16;
/// Events that may pile up, and pages that a request looks at in one go.
const BATCH: usize = 4096;

/// The world outside, for the length of one call.
pub struct Env<'a, V, S> {
    pub vm: &'a V,
    pub storage: &'a S,
    /// Since the pager started.
    pub now: Duration,
}

pub struct Config {
    pub budget: Budget,
    pub replacement: Replacement,
    pub tenants: Tenants,
    pub compress: Compress,
    /// The pages that every fault brings in together.
    pub cluster: usize,
    pub swap_slots: usize,
    pub parking_slots: usize,
}

/// What a fault's thread, or whoever acts for it, does next.
pub enum Next {
    /// Try the access again.
    Retry,
    /// Carry this out, and try again.
    Run(Ticket),
    /// Sleep until a wake-up for the page.
    Wait,
    /// The page is not paged, or is lost: the signal is the program's.
    Foreign,
}

/// Something that the user must be told.
pub enum Notice {
    StoreFull(String),
    /// It must be said before the next wake-up, which may end the process.
    PageLost(String),
}

/// How far one attempt at a fault has got.
enum Attempt {
    /// `installed` as in [`Wakeup`].
    Mapped {
        installed: bool,
    },
    Started(Ticket),
    NeedsFrame,
    Blocked,
}

pub struct Paging {
    memory: Memory,
    waiters: Waiters,
    prefetcher: Prefetcher,
    reclaimer: Reclaimer,
    replacement: Replacement,
    tracker: Tracker,
    sampler: Sampler,
    coalescer: Coalescer,
    cleaner: Cleaner,
    /// Tickets that have begun, and that the driver has yet to take.
    ready: Queue<Ticket>,
    /// Tickets that have been taken and not finished.
    outstanding: usize,
    notices: Vec<Notice>,
    /// While a request waits for tickets, no more begin.
    paused: bool,
    /// Whether the policy has yet to hear of a new cap.
    resized: bool,
    /// Whether a parent or a child may share pages with this process.
    has_relatives: bool,
    /// In exact mode: the frame last opened, and whether it must be closed before the next reference.
    just_opened: Option<FrameId>,
    unsettled: bool,
}

/// Faults and tickets.
impl Paging {
    pub fn new(config: Config, vm: &impl Vm) -> Self {
        let Config { budget, replacement, tenants, compress, cluster, swap_slots, parking_slots } =
            config;
        let mut paging = Self {
            memory: Memory::new(
                budget,
                Pages::new(swap_slots, parking_slots, vm.page_bytes()),
                tenants,
            ),
            waiters: Waiters::default(),
            prefetcher: Prefetcher::new(cluster),
            reclaimer: Reclaimer::new(compress, swap_slots > 0),
            tracker: Tracker::new(replacement.watch()),
            replacement,
            sampler: Sampler::new(),
            coalescer: Coalescer::default(),
            cleaner: Cleaner::default(),
            ready: Queue::default(),
            outstanding: 0,
            notices: Vec::new(),
            paused: false,
            resized: false,
            has_relatives: false,
            just_opened: None,
            unsettled: false,
        };
        paging.resize(budget.cap_bytes, vm);
        paging
    }

    /// For looking only. Every change goes through a method here.
    pub fn memory(&self) -> &Memory {
        &self.memory
    }

    /// `None` if the page is open to the touch already.
    fn classify(&self, fault: Fault, tenant: TenantId) -> Option<Kind> {
        let sourced = self.memory.tenants.has_source(tenant);
        let frame = match self.memory.pages.entry(fault.page) {
            Entry::Untouched if !sourced => return Some(Kind::Zero),
            Entry::Swapped(_) if self.memory.reserve.has(fault.page) => return Some(Kind::Minor),
            Entry::Untouched | Entry::Swapped(_) => return Some(Kind::Major),
            Entry::Compressed(_) | Entry::Filled(_) => return Some(Kind::Minor),
            Entry::Resident(id) => &self.memory.pages[id],
        };
        let read_only = frame.write_protected || frame.access == Access::Read;
        match frame.state {
            State::Loading if sourced || frame.copy.is_some() => Some(Kind::Major),
            State::Mapped if frame.access != Access::None && !(fault.write && read_only) => None,
            _ if !frame.in_policy || frame.marker || matches!(frame.state, State::Unparking(_)) => {
                Some(Kind::Minor)
            }
            _ => Some(if frame.sampled { Kind::Sample } else { Kind::Trap }),
        }
    }

    /// Takes a fault as far as it can go under the lock. Returns its kind too, if it was counted.
    pub fn begin(
        &mut self,
        fault: Fault,
        env: &Env<'_, impl Vm, impl Storage>,
    ) -> (Next, Option<Kind>) {
        let Fault { page, write, origin, .. } = fault;
        let area = self.memory.areas.get(page).filter(|area| area.prot != libc::PROT_NONE);
        let Some(Area { tenant, .. }) = area.filter(|_| !self.memory.pages.is_lost(page)) else {
            area.inspect(|_| env.vm.map_sigbus(page));
            self.waiters.wake(fault, false);
            return (Next::Foreign, None);
        };
        // A thread in a handler gives up waiting now and then, so that it can take other signals.
        if origin != Origin::Kernel && self.waiters.set_serving_itself(fault, false) {
            return (Next::Wait, None);
        }
        let frame = self.memory.pages.entry(page).frame();
        let Some(kind) = self.classify(fault, tenant) else {
            if env.vm.open(PageRange::single(page)) {
                self.memory.tenants.count(tenant, |counters| counters.tracking_traps.add(1));
                if env.vm.wants_coalescing() {
                    self.coalescer.on_reopened(page, write, env.vm);
                }
            }
            // Most likely another thread's fault brought it in.
            if let Some(id) = frame.filter(|_| env.vm.refill(page)) {
                self.memory.pages.mark_dirty(id);
                protection::reopen(id, &mut self.memory, env.vm);
            }
            if origin == Origin::Kernel {
                self.waiters.wake(fault, false);
            }
            return (Next::Retry, None);
        };
        let waiter = Waiter {
            fault,
            tenant,
            kind,
            since: env.now,
            serving_itself: origin == Origin::Handler,
            late: frame.is_some_and(|id| self.memory.pages[id].state.is_busy()),
            held_up: false,
        };
        let id = self.waiters.begin(waiter, self.memory.budget.recent(), &self.memory.tenants);
        self.prefetcher.end_trials(page, &self.memory);
        if write {
            self.prefetcher.on_write(page, &self.memory);
        }
        let next = match if self.paused { Attempt::Blocked } else { self.attempt(waiter, env) } {
            Attempt::Mapped { installed } => {
                self.waiters.end(id, installed, env.now, &self.memory.tenants);
                Next::Retry
            }
            Attempt::Started(ticket) => {
                self.outstanding += 1;
                Next::Run(ticket)
            }
            Attempt::NeedsFrame | Attempt::Blocked => {
                self.waiters.hold_up(id);
                Next::Wait
            }
        };
        if origin != Origin::Pager && kind != Kind::Sample && !self.is_held_back(&waiter) {
            self.prefetcher.follow_streams(page, write, frame.is_some(), &self.memory);
            if kind == Kind::Zero && matches!(next, Next::Run(_)) {
                self.prefetcher.on_first_touch(page, &self.memory);
            }
        }
        self.memory.publish();
        (next, Some(kind))
    }

    /// A fault's own thread cannot carry out its ticket after all, and waits for the driver to.
    pub fn hand_over(&mut self, fault: Fault, ticket: Ticket) {
        self.waiters.set_serving_itself(fault, false);
        self.outstanding -= 1;
        self.ready.push(ticket);
    }

    /// Whether load control keeps a fault waiting.
    fn is_held_back(&self, waiter: &Waiter) -> bool {
        self.memory.tenants.is_suspended(waiter.tenant)
            && !self.memory.areas.is_pinned(waiter.fault.page)
    }

    fn attempt(&mut self, waiter: Waiter, env: &Env<'_, impl Vm, impl Storage>) -> Attempt {
        let (Fault { page, write, .. }, vm) = (waiter.fault, env.vm);
        let entry = self.memory.pages.entry(page);
        if let Entry::Resident(id) = entry {
            let frame = self.memory.pages[id];
            let copies =
                (write || frame.state != State::Mapped) && self.memory.pages.is_borrowed(id);
            return match frame.state {
                state if state.is_busy() => Attempt::Blocked,
                _ if copies && self.is_held_back(&waiter) => Attempt::Blocked,
                _ if copies && !self.reclaimer.grants_copy(&self.memory) => Attempt::NeedsFrame,
                State::Mapped => {
                    let was_lent = frame.dirty && frame.write_protected;
                    if write && was_lent && self.memory.pages.loan().len() == 0 {
                        lending::unprotect_around(page, &mut self.memory, vm);
                    }
                    if frame.access == Access::None && !frame.sampled {
                        self.prefetcher.reopen_around(page, &mut self.memory, vm);
                    }
                    self.memory.pages.touch(id, write);
                    Attempt::Mapped { installed: protection::reopen(id, &mut self.memory, vm) }
                }
                state => {
                    let taken_back = !matches!(state, State::Parked(_));
                    self.memory
                        .tenants
                        .count(waiter.tenant, |counters| counters.reclaims.add(taken_back.into()));
                    let unpark = Unpark::begin_all(&[(id, write)], &mut self.memory, vm).remove(0);
                    Attempt::Started(Ticket::Unpark(unpark))
                }
            };
        }
        // Already queued for read-ahead: wait for that batch, rather than take the frames that it needs.
        let batch_is_coming =
            self.outstanding + self.ready.len() > 0 || env.now < waiter.since + PATIENCE;
        let zeros = entry == Entry::Untouched && !self.memory.tenants.has_source(waiter.tenant);
        if (batch_is_coming && self.prefetcher.is_queued(page, &self.memory))
            || self.is_held_back(&waiter)
            || (!zeros && self.memory.buffers.available() == 0)
            || entry
                .log_slot()
                .is_some_and(|slot| !Fetch::suits_fault(slot, &self.memory, env.storage))
        {
            return Attempt::Blocked;
        }
        if !self.reclaimer.grants_frame(&self.memory) {
            return Attempt::NeedsFrame;
        }
        if zeros {
            // With no copy to keep, watching for the first write would save nothing.
            let dirty = write || !self.memory.budget.exact;
            return Attempt::Started(Ticket::Load(Load::begin_zeros(
                PageRange::single(page),
                dirty,
                &mut self.memory,
                vm,
            )));
        }
        if let Entry::Compressed(item) = entry {
            self.reclaimer.on_tier_hit(item, &self.memory);
        }
        let wanted = self.prefetcher.around(page, write, &self.memory);
        let mut loads = Load::begin_all(&wanted, Some(page), &mut self.memory, (vm, env.storage));
        let own = loads.iter().position(|load| load.has(page)).expect("the page is among them");
        let own = loads.remove(own);
        self.ready.extend(loads.into_iter().map(Ticket::Load));
        Attempt::Started(Ticket::Load(own))
    }

    /// Takes a ticket back, once it is complete.
    pub fn finish(&mut self, ticket: Ticket, env: &Env<'_, impl Vm, impl Storage>) {
        let (memory, vm) = (&mut self.memory, env.vm);
        self.outstanding -= 1;
        match ticket {
            Ticket::Load(load) => {
                self.waiters.end_on(load.installed(), true, env.now, &memory.tenants);
                let (again, unreadable) = load.finish(memory, vm);
                self.ready.extend(again.into_iter().map(Ticket::Load));
                unreadable.into_iter().for_each(|page| self.give_up(page, env));
            }
            Ticket::Unpark(unpark) => {
                self.waiters.end_on(unpark.pages().iter(), true, env.now, &memory.tenants);
                unpark.finish(memory);
            }
            Ticket::Park(park) => {
                let victims = park.finish(memory, vm);
                self.reclaimer.on_parked(victims, memory, vm, &mut self.ready);
            }
            Ticket::Compress(compress) => {
                self.reclaimer.time_codec(&compress);
                let victims = compress.finish(memory, vm);
                self.reclaimer.on_compressed(victims, memory, vm);
            }
            Ticket::Discard(discard) => discard.finish(memory, vm),
            Ticket::Write(write) => {
                let written = write.finish(memory, vm);
                self.reclaimer.on_written(written, memory);
                self.note_refusal(env.storage);
            }
            Ticket::Spill(spill) => {
                let place = spill.transfer().place;
                let error = spill.finish(memory, vm);
                self.reclaimer.on_spilled(place, error, memory);
                self.note_refusal(env.storage);
            }
            Ticket::Clean(clean) => {
                self.ready.extend(self.cleaner.finish(clean, memory, vm).map(Ticket::Clean))
            }
        }
        self.memory.publish();
    }

    /// A page that was only read ahead gets new attempts if the program ever wants it.
    fn give_up(
        &mut self,
        Unreadable { page, place, cause }: Unreadable,
        env: &Env<'_, impl Vm, impl Storage>,
    ) {
        if self.waiters.list().on_page(page).next().is_some() {
            let address = page.0 as usize * self.memory.budget.page_size;
            let message = format!(
                "cannot read the page at {address:#x} from {}: {cause}",
                env.storage.name(place)
            );
            self.memory.pages.mark_lost(page, message.clone());
            self.notices.push(Notice::PageLost(message));
            self.waiters.end_within(PageRange::single(page), env.now, &self.memory.tenants);
        }
    }

    fn describe(Refusal { place, cause }: &Refusal, storage: &impl Storage) -> String {
        let name = storage.name(*place);
        format!(
            "cannot write to {name}: {cause}; free some space, or change --swap-dir or --swap-limit"
        )
    }

    fn note_refusal(&mut self, storage: &impl Storage) {
        let refusal = self.reclaimer.take_refusal();
        self.notices
            .extend(refusal.map(|refusal| Notice::StoreFull(Self::describe(&refusal, storage))));
    }

    /// In exact mode there are none until the tracker has closed all that it should.
    pub fn take_wakeups(&mut self) -> List<Wakeup> {
        let closing = self.just_opened.is_some()
            || self.memory.pages.pending_events() + self.outstanding + self.ready.len() > 0;
        if self.memory.budget.exact && closing {
            List::default()
        } else {
            self.waiters.take_wakeups()
        }
    }

    pub fn take_notices(&mut self) -> Vec<Notice> {
        std::mem::take(&mut self.notices)
    }

    /// Whether a thread that has served itself should wake the driver.
    pub fn needs_step(&self) -> bool {
        let has_maximum =
            |id| self.memory.tenants.share(id).max_bytes < self.memory.budget.cap_bytes;
        !self.ready.is_empty()
            || self.paused
            || self.prefetcher.len() > 0
            || self.coalescer.has_work()
            || Reclaimer::is_short(&self.memory)
            || self.memory.pages.pending_events() > BATCH
            || self.waiters.iter().any(|waiter| !self.has_ticket(waiter))
            || (self.replacement.is_per_tenant() && self.memory.tenants.ids().any(has_maximum))
    }
}

/// Background work.
impl Paging {
    pub fn take_ticket(&mut self) -> Option<Ticket> {
        self.ready.pop().inspect(|_| self.outstanding += 1)
    }

    /// Hands the events on. Until then the policy's view is out of date.
    fn sync(&mut self) {
        if std::mem::take(&mut self.resized) && !self.replacement.is_per_tenant() {
            self.replacement.resize(TenantId(0), self.memory.budget.frames);
        }
        let mut evicted = Vec::new();
        for event in self.memory.pages.drain_events() {
            match event {
                Event::Admitted { id, page, tenant, dirty, arrival } => {
                    self.replacement.insert(id, page, tenant, (dirty, arrival))
                }
                Event::Touched { id, write, was_closed } => {
                    self.replacement.touch(id, write, was_closed)
                }
                Event::Removed { id } => self.replacement.remove(id),
                Event::Opened { id, page, tenant } => {
                    self.tracker.on_opened(id);
                    self.sampler.on_opened(page, tenant);
                    self.just_opened = self.memory.budget.exact.then_some(id);
                }
                Event::Departed { page, tenant, kept } => {
                    evicted.push(page);
                    self.sampler.on_departed(page, tenant, kept)
                }
                Event::Returned { page, tenant } => self.sampler.on_returned(page, tenant),
                Event::Forgotten { page } => self.sampler.on_forgotten(page),
            }
        }
        evicted.into_iter().for_each(|page| self.prefetcher.on_evicted(page, &self.memory));
        self.tracker.on_cleared(self.replacement.drain_cleared());
        self.tracker.on_evicted(self.reclaimer.take_evicted(), self.memory.budget.frames);
    }

    fn reclaim<V: Vm, T>(
        &mut self,
        vm: &V,
        work: impl FnOnce(&mut Reclaimer, &mut Context<'_, V>) -> T,
    ) -> T {
        self.sync();
        let Self { memory, replacement, waiters, ready, reclaimer, .. } = self;
        work(
            reclaimer,
            &mut Context { memory, replacement, progress: waiters.progress(), vm, tickets: ready },
        )
    }

    /// Tries the waiting faults again, oldest first. Returns the first page that lacks a frame.
    fn retry_waiters(&mut self, env: &Env<'_, impl Vm, impl Storage>) -> Option<Page> {
        let (mut next, mut starved, mut refused) = (self.waiters.list().oldest(), None, 0);
        while let Some(id) = next.filter(|_| refused < MOST_REFUSED) {
            let waiter = *self.waiters.list().get(id);
            next = self.waiters.list().after(id);
            if self.has_ticket(&waiter) {
                continue;
            }
            match self.attempt(waiter, env) {
                Attempt::Mapped { installed } => {
                    self.waiters.end(id, installed, env.now, &self.memory.tenants)
                }
                Attempt::Started(ticket) => self.ready.push(ticket),
                Attempt::NeedsFrame => {
                    (starved, refused) = (starved.or(Some(waiter.fault.page)), refused + 1)
                }
                Attempt::Blocked => refused += usize::from(!self.is_held_back(&waiter)),
            }
        }
        starved
    }

    fn has_ticket(&self, waiter: &Waiter) -> bool {
        self.memory.pages.frame_of(waiter.fault.page).is_some_and(|frame| frame.state.is_busy())
    }

    /// Does a little of what is due, most urgent first. Returns whether to call again once the tickets
    /// have been taken; if not, there is nothing to do until the next fault, ticket or tick.
    pub fn step(&mut self, env: &Env<'_, impl Vm, impl Storage>) -> bool {
        if self.paused {
            return false;
        }
        self.memory.fit_buffers(env.vm);
        let starved = self.retry_waiters(env);
        let worked = starved.is_some_and(|page| {
            self.reclaim(env.vm, |reclaimer, context| reclaimer.make_room(page, context))
        }) || self.prefetcher.start_batch(
            &mut self.memory,
            (env.vm, env.storage),
            &mut self.ready,
        ) || self.coalescer.step(self.may_share(), &mut self.memory, env.vm)
            || (self.tracker.has_paid_for(self.memory.budget.close_batch())
                && self.close_some(env.vm))
            || self.reclaim(env.vm, Reclaimer::step)
            || self.close_some(env.vm)
            || self.clean_some(env.vm);
        self.note_refusal(env.storage);
        self.memory.publish();
        // Nothing else will bring a fault on that waits for no ticket.
        let stranded =
            self.outstanding == 0 && self.waiters.iter().any(|waiter| !self.is_held_back(waiter));
        worked || stranded || !self.ready.is_empty()
    }

    fn clean_some(&mut self, vm: &impl Vm) -> bool {
        let found = self.cleaner.step(&mut self.memory, vm);
        found.map(|clean| self.ready.extend(clean.map(Ticket::Clean))).is_some()
    }

    /// Whether another process may still have the pages that were there at a fork. Of relatives from before the
    /// pager started, it knows only that there is too little room.
    fn may_share(&self) -> bool {
        self.has_relatives || self.is_over_cap()
    }

    fn close(&mut self, ids: Vec<FrameId>, vm: &impl Vm) {
        self.ready.extend(tracking::close(ids, &mut self.memory, vm).map(Ticket::Park));
    }

    /// Every page that should be closed, leaving `open` pages in the window.
    fn all_due(&mut self, open: usize) -> Vec<FrameId> {
        std::iter::from_fn(|| {
            self.tracker.next_due(open, |id| self.replacement.is_unreferenced(id))
        })
        .collect()
    }

    fn close_some(&mut self, vm: &impl Vm) -> bool {
        self.sync();
        if self.memory.budget.exact {
            let Some(last) = self.just_opened.take() else { return false };
            let mut due = self.all_due(1);
            // The program has yet to make the access that it was stopped for.
            self.unsettled |= due.extract_if(.., |id| *id == last).count() > 0;
            self.tracker.on_cleared(self.unsettled.then_some(last).into_iter());
            self.close(due, vm);
            return true;
        }
        let (pages, open) = (&self.memory.pages, self.memory.budget.open_window());
        let (mut due, mut runs) = (Vec::<FrameId>::new(), 0);
        while due.len() < self.memory.budget.close_batch()
            && runs < CLOSE_RUNS
            && let Some(id) =
                self.tracker.next_paid_for(open, |id| self.replacement.is_unreferenced(id))
        {
            runs += usize::from(
                due.last().is_none_or(|last| pages[*last].page.0.abs_diff(pages[id].page.0) != 1),
            );
            due.push(id);
        }
        let any = !due.is_empty();
        // Parking a page that another process shares would make a second copy of it.
        let may_share = self.may_share();
        due.retain(|id| !(may_share && pages[*id].shared));
        self.close(due, vm);
        any
    }

    /// In exact mode: whether the page last touched must be closed before the next reference.
    #[cfg(feature = "cli")]
    pub fn is_unsettled(&self) -> bool {
        self.unsettled
    }

    /// In exact mode: closes the page last touched, if the policy needs its next reference.
    #[cfg(feature = "cli")]
    pub fn close_last(&mut self, vm: &impl Vm) {
        self.sync();
        let due = self.all_due(usize::from(self.replacement.watch() != Watch::Every));
        self.unsettled = false;
        self.close(due, vm);
    }

    /// The periodic work. `tidy` is set now and then. Closing a page that is in use is harmless only
    /// where `calls_wait` for it. Returns whether there is more to come, even if the program does nothing.
    pub fn tick(
        &mut self,
        tidy: bool,
        calls_wait: bool,
        env: &Env<'_, impl Vm, impl Storage>,
    ) -> bool {
        self.sync();
        self.cleaner.on_tick();
        self.reclaimer.tick(&self.memory);
        let Budget { cap_bytes, pipeline, .. } = self.memory.budget;
        self.memory.budget.pipeline = self.waiters.pace().choose(pipeline);
        if self.memory.budget.pipeline != pipeline {
            self.resize(cap_bytes, env.vm);
        }
        if tidy {
            self.reclaim(env.vm, Reclaimer::retry_full_store);
        }
        if self.memory.pages.stale() + self.memory.pages.warm() > 0
            || self.memory.reserve.is_over_by(1)
        {
            self.ready.push(Ticket::Discard(Discard::begin_unused(&mut self.memory)));
        }
        let may_close = calls_wait || self.memory.tenants.totals().evictions.get() > 0;
        if !self.memory.budget.exact {
            let samples = self.sampler.tick(env.now, may_close, &mut self.memory);
            self.close(samples, env.vm);
        }
        let sampling =
            may_close && !self.memory.budget.exact && self.sampler.is_active(&self.memory);
        sampling
            || self.is_over_cap()
            || self.reclaimer.refusal().is_some()
            || self.waiters.len() > 0
            || self.memory.pages.swap().has_idle()
    }
}

/// The cap, and the tenants.
impl Paging {
    /// Takes a new cap, and leaves getting under it to reclaim. What is pinned has to fit.
    pub fn resize(&mut self, cap_bytes: usize, vm: &impl Vm) {
        let memory = &mut self.memory;
        let Budget { page_size, readahead_bytes, exact, pipeline, .. } = memory.budget;
        if !exact {
            memory.budget = Budget::with_pipeline(
                cap_bytes.max(2 * memory.areas.pinned() * page_size),
                page_size,
                readahead_bytes,
                pipeline,
            );
        }
        memory.fit_buffers(vm);
        self.waiters.keep_at_most(memory.budget.recent());
        self.resized = true;
        memory.publish();
    }

    pub fn is_over_cap(&self) -> bool {
        let Memory { budget, buffers, .. } = &self.memory;
        self.memory.used_frames() > self.memory.frame_limit() || buffers.resident() > budget.buffers
    }

    /// Whether some thread waits, so that its processor may be idle.
    pub fn has_waiters(&self) -> bool {
        self.waiters.len() > 0
    }

    /// Whether pages must leave, or faults are being made to wait.
    pub fn is_short(&self) -> bool {
        Reclaimer::is_short(&self.memory)
            || self.waiters.iter().any(|waiter| self.is_held_back(waiter))
    }

    #[cfg(test)]
    pub fn is_store_full(&self) -> bool {
        self.reclaimer.is_full(&self.memory)
    }

    pub fn has_tickets(&self) -> bool {
        self.outstanding + self.ready.len() > 0
    }

    /// What is wrong, while a page is lost or the pager has not recovered from a full store.
    pub fn trouble(&self, storage: &impl Storage) -> Option<String> {
        let lost = self.memory.pages.lost_in(PageRange::ALL).next().map(|(_, why)| why.to_owned());
        lost.or_else(|| self.reclaimer.refusal().map(|refusal| Self::describe(refusal, storage)))
    }

    /// `None` if there are too many.
    pub fn add_tenant(&mut self, pages: PageRange, backing: Backing) -> Option<TenantId> {
        let id = self.memory.tenants.add(pages, backing)?;
        if self.replacement.is_per_tenant() {
            self.replacement.split(id, self.memory.budget.frames);
        }
        Some(id)
    }

    /// Its pages must have been forgotten.
    pub fn remove_tenant(&mut self, id: TenantId) {
        self.sync();
        self.sampler.on_tenant_removed(id);
        self.memory.tenants.remove(id);
    }

    pub fn set_backing(&mut self, id: TenantId, backing: Backing) {
        self.memory.tenants.set_backing(id, backing);
    }

    pub fn has_policy_per_tenant(&self) -> bool {
        self.replacement.is_per_tenant()
    }

    /// Gives each tenant a policy of its own, so that its share can be kept to.
    pub fn split_policy(&mut self) {
        let Some(last) = self.memory.tenants.ids().last() else { return };
        if self.replacement.is_per_tenant() || !self.replacement.can_split() {
            return;
        }
        let held: Vec<FrameId> =
            self.memory.pages.ids().filter(|id| self.memory.pages[*id].in_policy).collect();
        held.iter().for_each(|id| self.memory.pages.withdraw(*id));
        self.sync();
        self.replacement.split(last, self.memory.budget.frames);
        held.into_iter().for_each(|id| self.memory.pages.readmit(id));
    }

    pub fn set_share(&mut self, id: TenantId, share: Share) {
        self.memory.tenants.set_share(id, share);
        if self.replacement.is_per_tenant() {
            self.replacement.resize(id, self.memory.frames_in_share(share.bytes).max(1));
        }
    }

    /// A suspended tenant gets no new frame. When it resumes, the pages that it had are read back
    /// in order, which is many times faster than faulting for each.
    pub fn set_suspended(&mut self, id: TenantId, suspended: bool, now: Duration) {
        let Memory { pages, tenants, .. } = &mut self.memory;
        if suspended && !tenants.is_suspended(id) {
            tenants.suspend(
                id,
                pages.frames_in(tenants.pages(id)).map(|frame| pages[frame].page).collect(),
            );
        } else if !suspended && tenants.is_suspended(id) {
            self.prefetcher.extend(tenants.resume(id).into_iter().map(Wanted::plain));
            self.waiters.restart_clocks(id, now);
        }
    }

    /// Sets the bytes that it may have of its own. Whoever needs more evicts for it.
    pub fn set_allowance(&mut self, bytes: Option<usize>, vm: &impl Vm) {
        self.memory.allowance = bytes;
        self.memory.fit_buffers(vm);
    }

    /// All that was borrowed counts as its own from now on.
    pub fn end_loan(&mut self) {
        *self.memory.pages.loan_mut() = Loan::default();
    }

    /// Sets how much the reserve may keep. It must be none if a page is several of the kernel's, which that
    /// could take one by one.
    pub fn set_reserve(&mut self, bytes: usize) {
        self.memory.reserve.limit = bytes / self.memory.budget.page_size;
    }

    pub fn set_has_relatives(&mut self, has_relatives: bool) {
        self.has_relatives = has_relatives;
    }

    /// For freezing slots for a child, and giving free ones back.
    pub fn swap_space(&mut self) -> &mut SwapSpace {
        self.memory.pages.swap_mut()
    }
}
