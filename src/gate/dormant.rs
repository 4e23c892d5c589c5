//! A heap that has no pager yet. The kernel serves its faults, and it only keeps the table of its mappings.
//!
//! No one sees what it touches, so it answers for all that it could touch. It may stay so for as long as
//! that fits in its share of the cap.

use std::sync::atomic::{Ordering::SeqCst, fence};
use std::sync::{Arc, OnceLock};

use super::arch::PAGE_SIZE;
use super::settings::Settings;
use crate::mappings::area::Area;
use crate::mappings::table::Table;
use crate::options::minimum_cap;
use crate::paging::budget::Budget;
use crate::sys::host::Host;
use crate::sys::memory::{MmapBox, with_contents};
use crate::sys::paged_map;
use crate::tenancy::link::StatusPage;
use crate::tenancy::membership::Membership;
use crate::vm::page::PageRange;

/// The pages that a pager could keep under a cap, in bytes. No more may be there when it takes over.
fn usable(cap: usize) -> usize {
    if cap == 0 { 0 } else { Budget::new(cap, PAGE_SIZE, 0).frames * PAGE_SIZE }
}

/// What every process of a run is granted.
fn least_allowance() -> usize {
    usable(minimum_cap(0))
}

pub struct Dormant {
    table: Table,
    /// The bytes that it may have without asking the supervisor.
    allowance: usize,
    pub membership: Option<Membership>,
    /// Why it can never have a pager, nor talk to the supervisor. It reads on from "it".
    pub uncappable: Option<&'static str>,
    settings: &'static Settings,
    host: Host,
    status_page: &'static OnceLock<Arc<MmapBox<StatusPage>>>,
}

impl Dormant {
    /// It fills `status_page` in when it joins a run.
    pub fn new(
        settings: &'static Settings,
        host: Host,
        status_page: &'static OnceLock<Arc<MmapBox<StatusPage>>>,
    ) -> Self {
        let (table, membership, uncappable) = Default::default();
        let allowance = least_allowance();
        Self { table, allowance, membership, uncappable, settings, host, status_page }
    }

    pub fn table(&self) -> &Table {
        &self.table
    }

    /// The bytes that can have pages.
    fn bytes(&self) -> usize {
        self.table.dormant_pages() * PAGE_SIZE
    }

    pub fn bytes_in(&self, pages: PageRange) -> usize {
        self.table.dormant_within(pages).map(|range| range.len() * PAGE_SIZE).sum()
    }

    /// Follows a call that the kernel has made.
    pub fn update(&mut self, change: impl FnOnce(&mut Table)) {
        change(&mut self.table);
        self.publish(self.bytes());
    }

    /// Lists a new mapping.
    pub fn add(&mut self, pages: PageRange, prot: i32) {
        paged_map::mark(pages.bytes(PAGE_SIZE));
        self.update(|table| table.set(pages, Area::dormant(prot)));
    }

    fn publish(&self, bytes: usize) {
        if let Some(joined) = &self.membership {
            joined.status_page.counters.mapped_bytes.set(bytes as u64);
        }
    }

    /// Joins the run, if there is one and it has not yet.
    pub fn join(&mut self, forked: bool) {
        let may_join = self.membership.is_none() && self.uncappable.is_none();
        let Some(run_key) = self.settings.run_key.filter(|_| may_join) else { return };
        let fresh = || MmapBox::new().ok().map(Arc::new);
        let Some(status_page) = self.status_page.get().cloned().or_else(fresh) else { return };
        self.status_page.get_or_init(|| status_page.clone());
        let publish = |page: &StatusPage| page.counters.mapped_bytes.set(self.bytes() as u64);
        self.membership = Some(Membership::join(run_key, status_page, forked, self.host, publish));
    }

    /// Whether it may stay dormant with `more` bytes. It asks the supervisor if it must.
    pub fn try_reserve(&mut self, more: usize) -> bool {
        let wanted = self.bytes().saturating_add(more);
        let cap = self.settings.options.cap.unwrap_or(0);
        if more == 0 || wanted <= self.allowance {
            return true;
        }
        self.join(false);
        let can_ask = |joined: &&mut Membership| joined.link.is_some() && self.uncappable.is_none();
        let Some(joined) = self.membership.as_mut().filter(can_ask) else {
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
        let grant = self.membership.as_ref()?.status_page.grant.get() as usize;
        (grant > 0).then_some(grant)
    }

    /// After a kick: whether it may still have what it has.
    pub fn still_fits(&mut self) -> bool {
        let Some(joined) = self.membership.as_mut().filter(|_| self.uncappable.is_none()) else {
            return true;
        };
        joined.listen();
        let suspended = joined.status_page.suspended.get() != 0;
        // What a fork left it free to have is now part of its grant.
        self.allowance = least_allowance();
        !suspended && self.last_grant().is_none_or(|grant| self.bytes() <= usable(grant))
    }

    /// In the parent, after a fork.
    pub fn count_fork(&self) {
        self.membership.iter().for_each(|joined| joined.status_page.forks.add(1));
    }

    /// In a forked child. It can write to all that it has without a call, so it joins at once if its
    /// parent had. Most children exec before they grow much, so it does not wait for an answer.
    pub fn after_fork(&mut self, shares_descriptors: bool) {
        let parents = self.membership.take();
        self.table.after_fork();
        self.uncappable =
            self.uncappable.or(shares_descriptors.then_some("shares its parent's descriptors"));
        if parents.is_some() {
            self.allowance = self.bytes() + least_allowance();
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
        let Some(joined) = &self.membership else { return };
        // A child that is about to exec has only its parent's pages.
        if self.last_grant().is_some() && self.uncappable.is_none() {
            let (counters, parts) =
                (&joined.status_page.counters, self.table.dormant_within(PageRange::ALL));
            let runs = parts.flat_map(|pages| with_contents(pages.bytes(PAGE_SIZE)));
            let bytes = runs.map(|run| run.len() as u64).sum::<u64>();
            counters.count_first_touches(
                (bytes / PAGE_SIZE as u64).saturating_sub(counters.zero_faults.get()),
            );
            counters.touched_bytes.set(bytes);
            counters.set_resident(bytes);
        }
    }
}
