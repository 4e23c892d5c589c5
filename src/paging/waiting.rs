//! The faults that have begun and not ended, their counts and times, and the wake-ups that they are owed.

use std::time::Duration;

use super::pace::Pace;
use super::progress::Progress;
use super::tenants::{TenantId, Tenants};
use super::wait_list::{WaitId, WaitList};
use crate::collections::List;
use crate::vm::page::{Page, PageRange};

/// Where a fault's thread is, and so how it is woken.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Origin {
    /// Asleep in the kernel, which has sent a message. An install wakes it.
    Kernel,
    /// In a signal handler.
    Handler,
    /// There is none: the pager itself wants the page.
    Pager,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Fault {
    pub page: Page,
    pub write: bool,
    pub origin: Origin,
    /// Any number that mostly differs between threads.
    pub thread: u32,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    Zero,
    Major,
    Minor,
    Trap,
    Sample,
}

#[derive(Clone, Copy, Debug)]
pub struct Waiter {
    pub fault: Fault,
    pub tenant: TenantId,
    pub kind: Kind,
    pub since: Duration,
    /// Its own thread has the ticket, so it needs no wake-up.
    pub serving_itself: bool,
    /// A ticket had its page already, so it may have come too late for the install to wake it.
    pub late: bool,
    /// Its page could not be started on at once.
    pub held_up: bool,
}

/// The threads that wait on a page are to try again.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Wakeup {
    pub page: Page,
    pub origin: Origin,
    /// Whether the page has just been installed or made writable, which the kernel tells its sleepers.
    pub installed: bool,
}

#[derive(Default)]
pub struct Waiters {
    list: WaitList<Waiter>,
    wakeups: List<Wakeup>,
    progress: Progress,
    pace: Pace,
}

impl Waiters {
    pub fn len(&self) -> usize {
        self.list.len()
    }

    pub fn iter(&self) -> impl Iterator<Item = &Waiter> {
        self.list.ids().map(|id| self.list.get(id))
    }

    pub fn list(&self) -> &WaitList<Waiter> {
        &self.list
    }

    pub fn progress(&self) -> &Progress {
        &self.progress
    }

    pub fn pace(&mut self) -> &mut Pace {
        &mut self.pace
    }

    /// Its page could not be started on, so it waits for the driver.
    pub fn hold_up(&mut self, id: WaitId) {
        let waiter = self.list.get_mut(id);
        (waiter.held_up, waiter.serving_itself) = (true, false);
    }

    /// For a cap that has shrunk: `keep` is as for [`begin`](Self::begin).
    pub fn keep_at_most(&mut self, keep: usize) {
        self.progress.keep_at_most(keep);
    }

    /// Counts a fault, before its thread can wake and read the statistics, and makes it the last waiter.
    /// `keep` is the number of pages that recent faults may keep from eviction.
    pub fn begin(&mut self, waiter: Waiter, keep: usize, tenants: &Tenants) -> WaitId {
        let Waiter { fault, tenant, kind, since, .. } = waiter;
        let id = self.list.push(fault.page, waiter);
        if fault.origin == Origin::Pager {
            return id;
        }
        let absent = matches!(kind, Kind::Zero | Kind::Major | Kind::Minor);
        tenants.count(tenant, |counters| {
            counters.faults.add(absent.into());
            match kind {
                Kind::Zero => counters.zero_faults.add(1),
                Kind::Major => counters.major_faults.add(1),
                Kind::Minor => counters.minor_faults.add(1),
                Kind::Trap => counters.tracking_traps.add(1),
                Kind::Sample => counters.sampling_traps.add(1),
            }
        });
        self.progress.on_fault(fault.thread, fault.page, absent, keep, since);
        id
    }

    /// Says whether a waiter's own thread has its ticket. Returns false if the fault is not waiting.
    pub fn set_serving_itself(&mut self, fault: Fault, serving: bool) -> bool {
        let found = self.list.on_page(fault.page).find(|id| self.list.get(*id).fault == fault);
        found.map(|id| self.list.get_mut(id).serving_itself = serving).is_some()
    }

    pub fn wake(&mut self, fault: Fault, installed: bool) {
        let wakeup = Wakeup { page: fault.page, origin: fault.origin, installed };
        if fault.origin != Origin::Pager && self.wakeups.last() != Some(&wakeup) {
            self.wakeups.push(wakeup);
        }
    }

    pub fn end(&mut self, id: WaitId, installed: bool, now: Duration, tenants: &Tenants) {
        let Waiter { fault, tenant, kind, since, serving_itself, late, held_up } =
            self.list.remove(id);
        if fault.origin == Origin::Pager {
            return;
        }
        if !serving_itself {
            self.wake(fault, installed && !late);
        }
        self.progress.on_served(fault.thread, now);
        self.pace.on_fault_ended(now.saturating_sub(since), held_up);
        let nanos = now.saturating_sub(since).as_nanos() as u64;
        tenants.count(tenant, |counters| {
            counters.service_ns.add(nanos);
            match kind {
                Kind::Trap | Kind::Sample => return counters.trap_service_ns.add(nanos),
                Kind::Major => counters.major_service_ns.add(nanos),
                Kind::Zero | Kind::Minor => {}
            }
            counters.record_latency(nanos);
        });
    }

    /// Ends the faults on some pages.
    pub fn end_on(
        &mut self,
        pages: impl Iterator<Item = Page>,
        installed: bool,
        now: Duration,
        tenants: &Tenants,
    ) {
        for page in pages {
            while let Some(id) = { self.list.on_page(page).next() } {
                self.end(id, installed, now, tenants);
            }
        }
    }

    /// Has the faults in a range try again.
    pub fn end_within(&mut self, pages: PageRange, now: Duration, tenants: &Tenants) {
        if pages.len() < self.len() {
            return self.end_on(pages.iter(), false, now, tenants);
        }
        let inside: List<Page> =
            self.iter().map(|it| it.fault.page).filter(|it| pages.contains(*it)).collect();
        self.end_on(inside.into_iter(), false, now, tenants);
    }

    /// Waiting for a turn is not stalling.
    pub fn restart_clocks(&mut self, tenant: TenantId, now: Duration) {
        let theirs: List<WaitId> =
            self.list.ids().filter(|id| self.list.get(*id).tenant == tenant).collect();
        theirs.into_iter().for_each(|id| self.list.get_mut(id).since = now);
    }

    pub fn take_wakeups(&mut self) -> List<Wakeup> {
        std::mem::take(&mut self.wakeups)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::paging::fixture::{TENANT, memory};
    use crate::vm::fake::FakeVm;

    fn waiter(page: u64, origin: Origin, thread: u32) -> Waiter {
        let fault = Fault { page: Page(page), write: false, origin, thread };
        Waiter {
            fault,
            tenant: TENANT,
            kind: Kind::Major,
            since: Duration::ZERO,
            serving_itself: false,
            late: false,
            held_up: false,
        }
    }

    #[test]
    fn only_those_who_sleep_on_the_page_are_woken_and_each_is_timed() {
        let (tenants, mut waiters) = (memory(100, &FakeVm::default()).tenants, Waiters::default());
        let [own, other, elsewhere] =
            [(1, 1), (1, 2), (2, 3)].map(|(page, thread)| waiter(page, Origin::Handler, thread));
        [own, other, elsewhere]
            .into_iter()
            .for_each(|waiter| _ = waiters.begin(waiter, 8, &tenants));
        assert!(waiters.set_serving_itself(own.fault, true));
        waiters.end_on([Page(1)].into_iter(), true, Duration::from_micros(40), &tenants);
        assert_eq!(
            waiters.take_wakeups()[..],
            [Wakeup { page: Page(1), origin: Origin::Handler, installed: true }]
        );
        let stats = tenants.totals().snapshot();
        assert_eq!(
            (waiters.len(), stats.major_faults, tenants.totals().major_service_ns.get()),
            (1, 3, 80_000)
        );
        assert!(!waiters.set_serving_itself(own.fault, false));
    }

    #[test]
    fn the_pagers_own_requests_are_neither_counted_nor_woken() {
        let (tenants, mut waiters) = (memory(100, &FakeVm::default()).tenants, Waiters::default());
        let id = waiters.begin(waiter(1, Origin::Pager, 0), 8, &tenants);
        waiters.end(id, true, Duration::from_secs(1), &tenants);
        assert!(waiters.take_wakeups().is_empty());
        assert_eq!((tenants.totals().faults.get(), tenants.totals().service_ns.get()), (0, 0));
    }
}
