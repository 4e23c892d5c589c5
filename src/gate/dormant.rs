//! A heap that has no pager yet. The kernel serves its faults, and it only keeps a list of its mappings.
//!
//! No one sees what it touches, so it answers for all that it could touch. It may stay so for as long as
//! that fits in its share of the cap.

use std::sync::atomic::{AtomicBool, Ordering::SeqCst, fence};
use std::sync::{Arc, OnceLock};

use super::access::PAGE;
use super::settings::settings;
use crate::options::minimum_cap;
use crate::paging::areas::{Area, Areas};
use crate::paging::budget::Budget;
use crate::runtime::address_space::HEAP;
use crate::sys::memory::{MmapBox, with_contents};
use crate::sys::paged_map;
use crate::tenancy::link::StatusPage;
use crate::tenancy::membership::Membership;
use crate::vm::page::{Page, PageRange};

/// The process's status page, once it has joined a run. A forked child shares it anew.
pub static STATUS_PAGE: OnceLock<Arc<MmapBox<StatusPage>>> = OnceLock::new();
/// Set once the program has a ring, which needs the kernel's faults served.
pub static HAS_RING: AtomicBool = AtomicBool::new(false);

pub fn bytes_of(pages: PageRange) -> std::ops::Range<usize> {
    pages.start.0 as usize * PAGE..pages.end.0 as usize * PAGE
}

/// The pages that hold some bytes.
pub fn pages_over(at: usize, len: usize) -> PageRange {
    let page = |address: usize| Page((address / PAGE) as u64);
    PageRange { start: page(at), end: page(at.saturating_add(len).saturating_add(PAGE - 1)) }
}

/// The pages that a pager could keep under a cap, in bytes. No more may be there when it takes over.
fn usable(cap: usize) -> usize {
    if cap == 0 { 0 } else { Budget::new(cap, PAGE, 0).frames * PAGE }
}

pub struct Dormant {
    pub areas: Areas,
    /// The parts of those that have ever been open to any touch, and their size.
    opened: Areas,
    bytes: usize,
    /// What it may have without asking. Every process of a run is granted as much.
    unasked: usize,
    pub membership: Option<Membership>,
    /// Why it can never have a pager, nor talk to the supervisor. It reads on from "it".
    pub barred: Option<&'static str>,
}

impl Dormant {
    pub fn new() -> Self {
        let (areas, opened, membership) = Default::default();
        Self { areas, opened, bytes: 0, unasked: usable(minimum_cap(0)), membership, barred: None }
    }

    /// The parts of a range that can have pages.
    pub fn opened_in(&self, pages: PageRange) -> impl Iterator<Item = PageRange> {
        self.opened.iter_within(pages).map(|(range, _)| range)
    }

    pub fn opened_bytes(&self, pages: PageRange) -> usize {
        self.opened_in(pages).map(|range| range.len() * PAGE).sum()
    }

    fn open(&mut self, pages: PageRange) {
        self.bytes += pages.len() * PAGE - self.opened_bytes(pages);
        self.opened.set(pages, Area::new(HEAP));
        self.publish(self.bytes);
    }

    /// Changes the areas in a range.
    pub fn change(&mut self, pages: PageRange, change: impl Fn(Area) -> Area) {
        for (range, area) in self.areas.within(pages) {
            self.areas.set(range, change(area));
            if change(area).prot != libc::PROT_NONE {
                self.open(range);
            }
        }
    }

    /// Lists a new mapping.
    pub fn add(&mut self, pages: PageRange, area: Area) {
        self.remove(pages);
        paged_map::mark(bytes_of(pages).start, bytes_of(pages).len());
        self.areas.set(pages, area);
        if area.prot != libc::PROT_NONE {
            self.open(pages);
        }
    }

    pub fn remove(&mut self, pages: PageRange) {
        self.bytes -= self.opened_bytes(pages);
        self.areas.remove(pages);
        self.opened.remove(pages);
        self.publish(self.bytes);
    }

    /// Follows an `mremap` that has succeeded. With `keeps_old`, the old mapping stays, empty.
    pub fn remap(&mut self, old: PageRange, new: PageRange, keeps_old: bool) {
        let found = self.areas.get(old.start).map(|area| (area, self.opened_bytes(old) > 0));
        if !keeps_old {
            self.remove(old);
        }
        self.remove(new);
        if let Some((area, opened)) = found {
            self.add(new, area);
            opened.then(|| self.open(new));
        }
    }

    fn publish(&self, bytes: usize) {
        self.membership
            .iter()
            .for_each(|joined| joined.status_page.counters.mapped_bytes.set(bytes as u64));
    }

    /// Joins the run, if there is one and it has not yet.
    pub fn join(&mut self, forked: bool) {
        let Some(run_key) =
            settings().run_key.filter(|_| self.membership.is_none() && self.barred.is_none())
        else {
            return;
        };
        let Some(status_page) =
            STATUS_PAGE.get().cloned().or_else(|| MmapBox::new().ok().map(Arc::new))
        else {
            return;
        };
        STATUS_PAGE.get_or_init(|| status_page.clone());
        let publish =
            |status_page: &StatusPage| status_page.counters.mapped_bytes.set(self.bytes as u64);
        self.membership = Some(Membership::join(run_key, status_page, forked, publish));
    }

    /// Whether it may stay dormant with `more` bytes open. It asks the supervisor if it must.
    pub fn affords(&mut self, more: usize) -> bool {
        let (wanted, cap) = (self.bytes.saturating_add(more), settings().options.cap.unwrap_or(0));
        if more == 0 || wanted <= self.unasked {
            return true;
        }
        self.join(false);
        let Some(joined) = self
            .membership
            .as_mut()
            .filter(|joined| joined.link.is_some() && self.barred.is_none())
        else {
            self.publish(wanted.min(cap));
            return wanted <= usable(self.last_grant().unwrap_or(cap));
        };
        let status_page = joined.status_page.clone();
        let is_short = || wanted > usable(status_page.grant.get() as usize);
        if wanted > usable(cap.max(status_page.grant.get() as usize)) {
            return false;
        }
        status_page.counters.mapped_bytes.set(wanted as u64);
        if is_short()
            || wanted as u64 > status_page.notify_at.get()
            || status_page.supervisor_idle.get() != 0
        {
            joined.listen();
            status_page.forked.set(0);
            status_page.supervisor_idle.set(0);
            status_page.notify_at.set(u64::MAX);
            fence(SeqCst);
            status_page.asking.set(is_short().into());
            joined.link.iter().for_each(|link| link.notify());
            joined.wait(|status_page| status_page.asking.get() == 0);
        }
        !is_short() && status_page.suspended.get() == 0
    }

    fn last_grant(&self) -> Option<usize> {
        self.membership
            .as_ref()
            .map(|joined| joined.status_page.grant.get() as usize)
            .filter(|grant| *grant > 0)
    }

    /// After a kick: whether it may still have what it has.
    pub fn still_fits(&mut self) -> bool {
        let Some(joined) = self.membership.as_mut().filter(|_| self.barred.is_none()) else {
            return true;
        };
        joined.listen();
        let suspended = joined.status_page.suspended.get() != 0;
        // What a fork left it free to have is now part of its grant.
        self.unasked = usable(minimum_cap(0));
        !suspended && self.last_grant().is_none_or(|grant| self.bytes <= usable(grant))
    }

    /// Call it before a fork.
    pub fn count_fork(&self) {
        self.membership.iter().for_each(|joined| joined.status_page.forks.add(1));
    }

    /// In a forked child. It can write to all that it has without a call, so it joins at once if its
    /// parent had. Most children exec before they grow much, so it does not wait for an answer.
    pub fn after_fork(&mut self, shares_descriptors: bool) {
        let parents = self.membership.take();
        for (pages, _) in
            self.areas.within(PageRange::ALL).into_iter().filter(|(_, area)| area.dont_fork)
        {
            self.remove(pages);
        }
        self.barred =
            self.barred.or(shares_descriptors.then_some("shares its parent's descriptors"));
        if parents.is_some() {
            self.unasked = self.bytes + usable(minimum_cap(0));
            if shares_descriptors {
                std::mem::forget(parents)
            } else {
                drop(parents)
            }
            self.join(true);
        }
    }

    /// Before an exit or an exec: puts what it has touched in the statistics.
    pub fn count_touched(&self) {
        let Some(counters) = self.membership.as_ref().map(|joined| &joined.status_page.counters)
        else {
            return;
        };
        // A child that is about to exec has only its parent's pages.
        if self.last_grant().is_some() && self.barred.is_none() {
            let runs =
                self.opened_in(PageRange::ALL).flat_map(|pages| with_contents(bytes_of(pages)));
            let bytes = runs.map(|run| run.len() as u64).sum::<u64>();
            counters.count_first_touches(
                (bytes / PAGE as u64).saturating_sub(counters.zero_faults.get()),
            );
            counters.touched_bytes.set(bytes);
            counters.set_resident(bytes);
        }
    }
}
