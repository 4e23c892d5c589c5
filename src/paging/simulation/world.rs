//! The real paging, the fakes round it, and the model that it is held against.

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use fastrand::Rng;

use super::disk::Disk;
use crate::options::Compress;
use crate::paging::budget::Budget;
use crate::paging::fixture::tenants;
use crate::paging::machine::{Config, Env, Paging};
use crate::paging::pages::Pages;
use crate::paging::replacement::Replacement;
use crate::paging::table::{Entry, Stored, SwapCopy};
use crate::paging::tenants::{Backing, TenantId};
use crate::paging::ticket::Ticket;
use crate::paging::waiting::Origin;
use crate::policy::catalogue::{DEFAULT, live, live_names};
use crate::store::storage::SwapSlot;
use crate::vm::fake::{Bytes, FakeVm, ZEROS, contents};
use crate::vm::page::{Page, PageRange};

/// What the budget takes a page to be. The fake's are smaller, only to be quick.
pub const PAGE_SIZE: usize = 4096;
/// Each tenant starts on a stripe.
const TENANT_SPACING: usize = 1024;

pub fn pick<T: Copy>(random: &mut Rng, choices: &[T]) -> T {
    choices[random.usize(..choices.len())]
}

/// The slots that a copy lies in.
pub fn slots_of(copy: SwapCopy, pages: &Pages) -> Range<u32> {
    match copy.at {
        Stored::Whole(slot) => slot.0..slot.0 + 1,
        Stored::Packed(slot) => pages.log().span([pages.log().member(slot)]),
    }
}

pub struct Tenant {
    pub id: TenantId,
    pub pages: PageRange,
    pub backing: Backing,
}

/// What a run has been through.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Tally {
    pub faults: u64,
    pub extents_written: u64,
    pub extents_cleaned: u64,
}

/// A ticket on its way.
pub struct InFlight {
    ticket: Ticket,
    stage: Stage,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Stage {
    Begun,
    /// The transfer ends at this time.
    Transferring(Duration),
    Complete,
}

impl InFlight {
    pub fn new(ticket: Ticket) -> Self {
        Self { ticket, stage: Stage::Begun }
    }

    pub fn is_due(&self, now: Duration) -> bool {
        !matches!(self.stage, Stage::Transferring(end) if now < end)
    }
}

pub struct World {
    pub paging: Paging,
    pub vm: FakeVm,
    pub disk: Disk,
    pub now: Duration,
    pub random: Rng,
    pub tenants: Vec<Tenant>,
    /// What each page holds.
    pub model: Vec<Bytes>,
    pub mprotect: bool,
    pub has_store: bool,
    /// Whether the program writes no noise, so that all of its pages go through the log.
    pub is_all_text: bool,
    /// The least and the most, in pages.
    pub caps: (usize, usize),
    slowest_transfer: u64,
    pub tally: Tally,
}

impl World {
    pub fn new(mut random: Rng) -> Self {
        let caps = pick(&mut random, &[(40, 40), (40, 128), (128, 256), (256, 400), (700, 1200)]);
        let mprotect = random.u8(..3) == 0;
        let vm = FakeVm::with_mprotect(if mprotect { pick(&mut random, &[10, 1000]) } else { 0 });
        let any = pick(&mut random, &live_names().collect::<Vec<_>>());
        let make = live(pick(&mut random, &[DEFAULT, any, any])).unwrap().1;
        let config = Config {
            budget: Budget::new(
                caps.1 * PAGE_SIZE,
                PAGE_SIZE,
                pick(&mut random, &[0, 8 << 20, 8 << 20]),
            ),
            replacement: Replacement::new(make(), Some(Arc::new(make))),
            tenants: tenants(),
            compress: pick(&mut random, &[Compress::Off, Compress::On, Compress::Auto]),
            cluster: pick(&mut random, &[1, 1, 1, 4]),
            swap_slots: pick(
                &mut random,
                &[usize::MAX, usize::MAX, usize::MAX, usize::MAX, 100, 300, 0],
            ),
            parking_slots: 1 << 20,
        };
        let (mut disk, has_store) = (Disk::default(), config.swap_slots > 0);
        (disk.custom, disk.corrupts) = (random.u8(..4) == 0, random.u8(..4) == 0);
        disk.failure_odds = pick(&mut random, &[0, 0, 10, 300]);
        let (paging, slowest_transfer) =
            (Paging::new(config, &vm), pick(&mut random, &[1, 30, 300]));
        let (tenants, model, now, tally) = Default::default();
        let mut world = Self {
            is_all_text: random.u8(..3) == 0,
            paging,
            vm,
            disk,
            now,
            random,
            tenants,
            model,
            mprotect,
            has_store,
            caps,
            slowest_transfer,
            tally,
        };
        let others = [Backing::Zeros, Backing::PrivateSource, Backing::SharedSource];
        world.add_tenant(Backing::Zeros);
        for _ in 0..world.random.u8(..3) {
            let backing = pick(&mut world.random, &others);
            world.add_tenant(backing);
        }
        world
    }

    fn add_tenant(&mut self, backing: Backing) {
        let len = self.random.usize(self.caps.1 / 2..=(3 * self.caps.1).min(TENANT_SPACING - 1));
        let pages = PageRange::new(Page(((1 + self.tenants.len()) * TENANT_SPACING) as u64), len);
        let id = self.paging.add_tenant(pages, backing).unwrap();
        self.paging.set_area(pages, Some(self.paging.memory().tenants.first_area(id)));
        self.model.resize(pages.end.0 as usize, ZEROS);
        for page in pages.iter().filter(|_| backing != Backing::Zeros) {
            self.model[page.0 as usize] = contents(page.0, 20);
            self.disk
                .set(self.paging.memory().areas.source_place(page), self.model[page.0 as usize]);
        }
        self.tenants.push(Tenant { id, pages, backing });
    }

    /// Calls the paging, as a thread would under its lock.
    pub fn locked<T>(&mut self, call: impl FnOnce(&mut Paging, &Env<'_, FakeVm, Disk>) -> T) -> T {
        call(&mut self.paging, &Env { vm: &self.vm, storage: &self.disk, now: self.now })
    }

    /// Takes a ticket one stage on. Returns it unless it is finished.
    pub fn advance(&mut self, mut step: InFlight) -> Option<InFlight> {
        step.stage = match (step.stage, step.ticket.transfer()) {
            (Stage::Begun, Some(_)) => {
                step.ticket.prepare(&self.vm);
                Stage::Transferring(
                    self.now + Duration::from_micros(self.random.u64(..self.slowest_transfer)),
                )
            }
            (Stage::Complete, transfer) => {
                let is_write = u64::from(transfer.is_some_and(|it| it.write));
                match step.ticket {
                    Ticket::Spill(_) => self.tally.extents_written += is_write,
                    Ticket::Clean(_) => self.tally.extents_cleaned += is_write,
                    _ => {}
                }
                self.locked(|paging, env| paging.finish(step.ticket, env));
                return None;
            }
            _ if !step.is_due(self.now) => step.stage,
            (_, transfer) => {
                let outcome = transfer.map_or(Ok(()), |transfer| {
                    self.disk.perform(transfer, &self.vm, &mut self.random)
                });
                step.ticket.complete(outcome, &self.vm);
                Stage::Complete
            }
        };
        Some(step)
    }

    /// The sleepers to wake now. An install has woken those in the kernel, so they are not told twice.
    pub fn take_wakeups(&mut self) -> Vec<(Page, Origin)> {
        let owed = self
            .paging
            .take_wakeups()
            .into_iter()
            .filter(|wakeup| wakeup.origin == Origin::Handler || !wakeup.installed);
        let by_kernel = self.vm.take_woken().into_iter().map(|page| (page, Origin::Kernel));
        owed.map(|wakeup| (wakeup.page, wakeup.origin)).chain(by_kernel).collect()
    }

    /// Whether the store has a wrong bit where a page lies.
    pub fn is_corrupted(&self, page: Page) -> bool {
        let pages = &self.paging.memory().pages;
        let Entry::Swapped(copy) = pages.entry(page) else { return false };
        slots_of(copy, pages).any(|slot| self.disk.is_corrupted(SwapSlot(slot)))
    }

    pub fn random_range(&mut self, within: PageRange, longest: usize) -> PageRange {
        let start = within.start + self.random.usize(..within.len());
        PageRange::new(start, self.random.usize(1..=longest)).intersect(within)
    }
}
