//! What the program's threads can ask of the engine.

use std::io;
use std::ops::Range;
use std::sync::Arc;

use super::{Engine, NO_SHARED_FILE};
use crate::error::{Error, Result};
use crate::options::Options;
use crate::paging::tenants::{Backing, TenantId};
use crate::paging::waiting::Fault;
use crate::runtime::driver::{Driver, Verdict};
use crate::runtime::shared::{Shared, State};
use crate::runtime::stall::Cause;
use crate::runtime::steering::publish_tenants;
use crate::stats::Stats;
use crate::store::Store;
use crate::sys::memory::DUMPED;
use crate::units::Bytes;
use crate::vm::interface::Vm;
use crate::vm::page::{Location, Page, PageRange};

/// The most that a flush writes while faults wait.
const FLUSH_BYTES: usize = 4 << 20;

impl Engine {
    pub fn shared(&self) -> &Arc<Shared> {
        self.driver.shared()
    }

    pub fn options(&self) -> &Options {
        &self.options
    }

    pub(in crate::runtime) fn driver(&mut self) -> &mut Driver {
        &mut self.driver
    }

    /// The most pages that may be locked.
    pub(in crate::runtime) fn lockable(&self) -> usize {
        self.steering.ceiling() / self.driver.vm().page_bytes() / 2
    }

    pub fn stop(&mut self) {
        self.stopping = true;
    }

    /// A SIGSEGV that the faulting thread does not serve itself.
    pub fn on_trap(&mut self, fault: Fault) -> (Verdict, Cause) {
        let verdict = self.driver.on_fault(fault);
        if self.shared().lock().paging.memory().budget.exact {
            self.driver.work_until(|_| false);
        }
        verdict
    }

    pub(super) fn add_tenant(
        &mut self,
        pages: PageRange,
        backing: Backing,
        state: &mut State,
    ) -> Result<TenantId> {
        let id = state.paging.add_tenant(pages, backing);
        let id =
            id.ok_or_else(|| Error::Invalid("too many regions; use fewer, larger ones".into()))?;
        self.steering.add_tenant(id, &self.options, state);
        Ok(id)
    }

    /// Starts paging a fresh mapping, as a new tenant.
    pub fn attach(
        &mut self,
        bytes: Range<usize>,
        backing: Backing,
        source: Option<Arc<dyn Store>>,
    ) -> Result<TenantId> {
        let (vm, shared) = (self.driver.vm().clone(), self.shared().clone());
        let pages = vm.pages_over(&bytes);
        // The `mprotect` tracker cuts it into pieces too.
        vm.memory().touch_first(bytes.start);
        vm.discard(&[pages]);
        vm.register(pages).map_err(Error::os("register a region"))?;
        let _ =
            vm.memory().advise(bytes.start..bytes.end.min(bytes.start + DUMPED), libc::MADV_DODUMP);
        let mut state = shared.lock();
        let tenant = self.add_tenant(pages, backing, &mut state)?;
        state.stores.set_source(tenant.index(), source);
        let area = state.paging.memory().tenants.first_area(tenant);
        state.set_area(pages, Some(area));
        Ok(tenant)
    }

    fn pages_of(&self, tenant: TenantId) -> PageRange {
        self.shared().lock().paging.memory().tenants.pages(tenant)
    }

    pub fn detach(&mut self, tenant: TenantId) {
        let pages = self.pages_of(tenant);
        let source = self.driver.with_settled(pages, |state| {
            state.record_discard(pages);
            // A pin can be leaked.
            state
                .paging
                .memory()
                .areas
                .pins_within(pages)
                .into_iter()
                .for_each(|pin| state.paging.unpin(pin));
            state.paging.discard(pages, &*state.vm);
            state.set_area(pages, None);
            state.paging.remove_tenant(tenant);
            state.stores.set_source(tenant.index(), None)
        });
        drop(source);
        self.steering.remove_tenant(tenant);
    }

    /// Makes whole pages of an area untouched again.
    pub fn discard(&mut self, bytes: Range<usize>) {
        self.driver.discard(self.driver.vm().pages_over(&bytes));
    }

    /// Brings pages in, and keeps them from being closed or evicted.
    pub fn pin(&mut self, bytes: Range<usize>) -> Result<()> {
        let (pages, state) = (self.driver.vm().pages_over(&bytes), self.shared().lock());
        let (budget, pinned) = (state.paging.memory().budget, state.paging.memory().areas.pinned());
        drop(state);
        let room = budget.pinnable().saturating_sub(pinned);
        if pages.len() > room {
            let [wanted, left] =
                [pages.len(), room].map(|pages| Bytes((pages * budget.page_size) as u64));
            return Err(Error::Invalid(format!(
                "cannot pin {wanted}: half of the cap may be pinned, and {left} of that is left; pin less at \
                 a time, or raise the cap",
            )));
        }
        self.driver.pin(pages);
        let lost = self
            .shared()
            .lock()
            .paging
            .memory()
            .pages
            .lost_in(pages)
            .next()
            .map(|(_, why)| why.to_owned());
        lost.map_or(Ok(()), |why| {
            self.unpin(bytes);
            Err(Error::Store(why))
        })
    }

    pub fn unpin(&mut self, bytes: Range<usize>) {
        self.shared().lock().paging.unpin(self.driver.vm().pages_over(&bytes));
    }

    pub fn prefetch(&mut self, bytes: Range<usize>) {
        self.shared().lock().paging.prefetch(self.driver.vm().pages_over(&bytes));
    }

    /// Writes the first dirty pages from `next` on to their shared file. Returns where to go on.
    pub fn flush_some(&mut self, tenant: TenantId, next: Page) -> io::Result<Option<Page>> {
        let whole = self.pages_of(tenant);
        let rest = PageRange { start: next.max(whole.start), ..whole };
        self.driver.with_settled(rest, |State { paging, vm, stores, .. }| {
            if paging.memory().tenants.backing(tenant) != Backing::SharedSource {
                return Err(io::Error::new(io::ErrorKind::Unsupported, NO_SHARED_FILE));
            }
            let most = paging.memory().budget.pages_in(FLUSH_BYTES);
            // A page at home could be closed while it is read.
            if vm.capabilities().closes_pages {
                paging.park_now(rest, (|frame| frame.dirty, most), &**vm);
            }
            let dirty = paging.begin_flush(rest, most, &**vm);
            let follows = |a: &(Page, Location), b: &(Page, Location)| {
                a.0 + 1 == b.0 && vm.bytes_at(a.1, 1).end == vm.bytes_at(b.1, 1).start
            };
            let batch = dirty.chunk_by(follows).map(|run| {
                let (_, offset) = stores.locate(paging.memory().areas.source_place(run[0].0));
                (offset, vm.memory().bytes(vm.bytes_at(run[0].1, run.len())))
            });
            let outcome = stores.source(tenant.index()).write(&batch.collect::<Vec<_>>());
            paging.end_flush(&dirty, outcome.is_ok(), &**vm);
            outcome.map(|()| dirty.last().map(|(page, _)| *page + 1))
        })
    }

    pub fn tenant_stats(&self, tenant: TenantId) -> Stats {
        let state = self.shared().lock();
        publish_tenants(&state);
        state.paging.memory().tenants.counters(tenant).snapshot()
    }

    pub fn set_limits(&mut self, tenant: TenantId, min: usize, max: usize) -> Result<()> {
        self.steering.set_limits(tenant, min, max, &mut self.driver.shared().lock())
    }

    /// Returns once the pager is under the cap, or can get no lower.
    pub fn set_cap(&mut self, bytes: usize) -> Result<()> {
        self.steering.set_cap(bytes, &mut self.driver.shared().lock())?;
        self.driver.work_until(|state| !state.paging.is_over_cap());
        Ok(())
    }

    pub fn health(&self) -> Result<()> {
        let state = self.shared().lock();
        state.paging.trouble(&state.stores).map_or(Ok(()), |text| Err(Error::Store(text)))
    }

    #[cfg(feature = "cli")]
    pub fn stop_recording(&mut self) {
        self.shared().lock().recorder = None;
    }

    /// In exact mode: closes the page last touched, if the policy needs its next reference.
    #[cfg(feature = "cli")]
    pub fn close_last(&mut self) {
        let mut state = self.shared().lock();
        let State { paging, vm, .. } = &mut *state;
        paging.close_last(&**vm);
        drop(state);
        self.driver.work_until(|_| false);
    }
}
