//! A heap that has no pager yet. The kernel serves its faults, and it only keeps the table of its mappings.
//!
//! No one sees what it touches, so it answers for all that it could touch. It may stay so for as long as
//! that fits in its share of the cap, and the ledger has room for it.

use std::sync::{Arc, OnceLock};

use super::arch::page_size;
use super::settings::Settings;
use crate::mappings::area::Area;
use crate::mappings::table::Table;
use crate::options::minimum_cap;
use crate::paging::budget::Budget;
use crate::sys::host::Host;
use crate::sys::memory::{MmapBox, with_contents};
use crate::sys::paged_map;
use crate::tenancy::account::Account;
use crate::tenancy::link::StatusPage;
use crate::tenancy::membership::Membership;
use crate::vm::page::PageRange;

/// What a new process was given room for has so much heap in it.
const UNANNOUNCED_BYTES: usize = 256 << 10;
/// What a pager takes outside the cap: its stacks, its tables and the kernel's records.
const PAGER_BYTES: u64 = 512 << 10;

/// The pages that a pager could keep under a cap, in bytes. No more may be there when it takes over.
fn usable(cap: usize) -> usize {
    if cap == 0 { 0 } else { Budget::new(cap, page_size(), 0).frames * page_size() }
}

/// The charge for so many bytes. It has room for a pager to take them over.
fn charge_for(bytes: usize) -> u64 {
    Budget::cap_for(bytes, page_size()) as u64
}

/// A small heap waits for room before it starts a pager. A larger one cannot, as it may be the one to make it.
fn is_small(bytes: usize) -> bool {
    bytes <= 2 * minimum_cap(0)
}

/// Many heaps may be told to shrink at once, and none can until it has a pager. So room is kept for that.
fn set_aside_for_pager(account: &Account, bytes: usize) {
    let needed = if account.run_key.is_limited && !is_small(bytes) { PAGER_BYTES } else { 0 };
    account.ledger.set_aside_for_pager(account.charge.id, needed);
}

pub struct Dormant {
    table: Table,
    /// The pages of files that it has mapped privately, and may write to.
    file_pages: usize,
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
        let (table, file_pages, membership, uncappable) = Default::default();
        Self { table, file_pages, membership, uncappable, settings, host, status_page }
    }

    pub fn table(&self) -> &Table {
        &self.table
    }

    /// The bytes that can have pages.
    fn bytes(&self) -> usize {
        (self.table.dormant_pages() + self.file_pages) * page_size()
    }

    pub fn bytes_in(&self, pages: PageRange) -> usize {
        self.table.dormant_within(pages).map(|range| range.len() * page_size()).sum()
    }

    /// Follows a call that the kernel has made.
    pub fn update(&mut self, change: impl FnOnce(&mut Table)) {
        change(&mut self.table);
        let bytes = self.bytes();
        self.publish(bytes);
        if let Some(account) = self.account() {
            set_aside_for_pager(account, bytes);
            account.charge.lower(charge_for(bytes), &account.ledger);
        }
    }

    pub fn set_file_pages(&mut self, pages: usize) {
        if std::mem::replace(&mut self.file_pages, pages) != pages {
            self.update(|_| ());
        }
    }

    fn account(&mut self) -> Option<&mut Account> {
        self.membership.as_mut()?.account.as_mut()
    }

    /// Lists a new mapping.
    pub fn add(&mut self, pages: PageRange, prot: i32) {
        paged_map::mark(pages.bytes(page_size()));
        self.update(|table| table.set(pages, Area::dormant(prot)));
    }

    fn publish(&self, bytes: usize) {
        if let Some(joined) = &self.membership {
            joined.status_page.counters.mapped_bytes.set(bytes as u64);
        }
    }

    /// Joins the run, if there is one and it has not yet.
    pub fn join(&mut self) {
        self.join_as((false, None));
    }

    fn join_as(&mut self, forked_with: (bool, Option<Account>)) {
        let may_join = self.membership.is_none() && self.uncappable.is_none();
        let Some(run_key) = self.settings.run_key.filter(|_| may_join) else { return };
        let fresh = || MmapBox::new().ok().map(Arc::new);
        let Some(status_page) = self.status_page.get().cloned().or_else(fresh) else { return };
        self.status_page.get_or_init(|| status_page.clone());
        let publish = || status_page.counters.mapped_bytes.set(self.bytes() as u64);
        self.membership =
            Some(Membership::join(run_key, status_page.clone(), forked_with, self.host, publish));
        let needed = charge_for(self.bytes());
        if let Some(Account { ledger, charge, .. }) = self.account() {
            charge.overdraw(needed, ledger);
        }
    }

    /// Whether it may stay dormant with `more` bytes. If so, it is charged for them.
    pub fn try_reserve(&mut self, more: usize) -> bool {
        let wanted = self.bytes().saturating_add(more);
        if more == 0 || wanted <= usable(minimum_cap(0)) {
            // Every process may have so much, and most never join. But under a limit, many at once would be killed.
            let is_limited = self.settings.run_key.is_some_and(|run_key| run_key.is_limited);
            if is_limited && more > 0 && wanted > UNANNOUNCED_BYTES {
                self.wait_for_least_charge(wanted);
            }
            return true;
        }
        self.join();
        let (cap, share) = (self.settings.options.cap.unwrap_or(0), self.share());
        let may_talk = self.uncappable.is_none();
        let Some(joined) = self.membership.as_mut() else { return wanted <= usable(cap) };
        let fits = match &mut joined.account {
            Some(account) => {
                set_aside_for_pager(account, wanted);
                wanted <= usable(cap.max(share.unwrap_or(0)))
                    && account.charge.try_raise(charge_for(wanted), &account.ledger)
            }
            None => wanted <= usable(share.unwrap_or(cap)),
        };
        let status_page = joined.status_page.clone();
        if !fits || status_page.suspended.get() != 0 {
            return false;
        }
        status_page.counters.mapped_bytes.set(wanted as u64);
        let is_news =
            wanted as u64 > status_page.notify_at.get() || status_page.supervisor_idle.get() != 0;
        if is_news && may_talk {
            joined.listen();
            status_page.supervisor_idle.set(0);
            status_page.notify_at.set(u64::MAX);
            joined.link.iter().for_each(|link| link.notify());
        }
        true
    }

    fn wait_for_least_charge(&mut self, bytes: usize) {
        self.join();
        if let Some(account) = self.account() {
            account.charge.overdraw(charge_for(bytes), &account.ledger);
            account.wait_for_room(|| true);
        }
    }

    /// Call it before a pager takes its place.
    pub fn announce_pager(&mut self) {
        let is_small = is_small(self.bytes());
        if let Some(account) = self.account().filter(|it| it.run_key.is_limited) {
            account.ledger.announce(PAGER_BYTES);
            set_aside_for_pager(account, 0);
            account.wait_for_room(|| is_small);
        }
    }

    fn share(&self) -> Option<usize> {
        let share = self.membership.as_ref()?.status_page.share.get() as usize;
        (share > 0).then_some(share)
    }

    /// After a kick: whether it may still have what it has.
    pub fn still_fits(&mut self) -> bool {
        let Some(joined) = self.membership.as_mut().filter(|_| self.uncappable.is_none()) else {
            return true;
        };
        joined.listen();
        let suspended = joined.status_page.suspended.get() != 0;
        !suspended && self.is_within_share()
    }

    fn is_within_share(&self) -> bool {
        self.share().is_none_or(|share| self.bytes() <= usable(share))
    }

    /// Whether a child could be charged for a copy. If not, they must share pages, which takes a pager. For
    /// a small one, others make room.
    pub fn can_be_copied(&mut self) -> bool {
        self.uncappable.is_some()
            || self.account().is_none_or(|Account { ledger, charge, .. }| {
                let most = ledger.totals().map_or(0, |it| it.free().max(it.limit / 16));
                charge.granted() <= most
            })
    }

    /// Before a fork: the child's account, once there is room for its copy.
    pub fn charge_child(&mut self) -> Option<Account> {
        let (run_key, needed) = self.account().map(|it| (it.run_key, it.charge.granted()))?;
        let mut child = Account::for_child(run_key, self.host)?;
        set_aside_for_pager(&child, self.bytes());
        child.charge.overdraw(needed, &child.ledger);
        child.wait_for_room(|| self.is_within_share());
        Some(child)
    }

    /// In the parent, after a fork.
    pub fn count_fork(&self) {
        self.membership.iter().for_each(|joined| joined.status_page.forks.add(1));
    }

    /// In a forked child. It can write to all that it has without a call, so it joins at once if its
    /// parent had.
    pub fn after_fork(&mut self, shares_descriptors: bool, account: Option<Account>) {
        let mut parents = self.membership.take();
        parents.iter_mut().for_each(|parents| parents.account = None);
        self.table.after_fork();
        self.uncappable =
            self.uncappable.or(shares_descriptors.then_some("shares its parent's descriptors"));
        if parents.is_some() {
            if shares_descriptors {
                std::mem::forget(parents)
            } else {
                drop(parents)
            }
            self.join_as((true, account));
        }
    }

    /// Before an exit or an exec: puts what it has touched in the statistics.
    pub fn count_touched(&self) {
        let Some(joined) = &self.membership else { return };
        // A child that is about to exec has only its parent's pages.
        let is_new_child = joined.status_page.forked.get() != 0 && self.share().is_none();
        if !is_new_child && self.uncappable.is_none() {
            let (counters, parts) =
                (&joined.status_page.counters, self.table.dormant_within(PageRange::ALL));
            let runs = with_contents(parts.map(|pages| pages.bytes(page_size())));
            let bytes = runs.iter().map(|run| run.len() as u64).sum::<u64>();
            counters.count_first_touches(
                (bytes / page_size() as u64).saturating_sub(counters.zero_faults.get()),
            );
            counters.touched_bytes.set(bytes);
            counters.set_resident(bytes);
        }
    }
}
