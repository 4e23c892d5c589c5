//! The engine's part in a fork: it stands still in the parent, and takes the copy over in the child.

use std::mem::{forget, replace};
use std::ops::Range;
use std::os::fd::{AsFd, AsRawFd, RawFd};
use std::sync::Arc;

use super::relatives::needed_stores;
use super::{Engine, NO_SHARED_FILE, open_recorder};
use crate::error::Result;
use crate::paging::tenants::Backing;
use crate::runtime::driver::Driver;
use crate::runtime::leases::Lease;
use crate::runtime::shared::{Locked, Shared, State};
use crate::store::layers::Broken;
use crate::sys::stderr::must;
use crate::sys::{guarded, reserves};
use crate::vm::interface::Vm;
use crate::vm::page::PageRange;

/// What a paused engine leaves for a forked child.
pub struct Paused<'a> {
    state: Locked<'a>,
    lease: Option<Lease>,
}

impl Paused<'_> {
    pub fn state(&mut self) -> &mut State {
        &mut self.state
    }
}

/// Between forks no area is inherited: a child that had it without a pager would read zeros.
fn set_inheritance(state: &State, advice: i32) {
    let mut areas = state
        .paging
        .memory()
        .areas
        .iter_within(PageRange::ALL)
        .filter(|(_, area)| !area.dont_fork)
        .peekable();
    while let Some((mut pages, _)) = areas.next() {
        while let Some((next, _)) = areas.next_if(|(next, _)| next.start == pages.end) {
            pages.end = next.end;
        }
        must(state.vm.advise(pages, advice), "pass paged memory to a child");
    }
}

/// Fork. The paging stands still across it, so the child's copy matches the child's page tables.
impl Engine {
    /// `stack` is what the forking thread needs of its own.
    pub(in crate::runtime) fn pause<'a>(
        &mut self,
        shared: &'a Shared,
        stack: Range<usize>,
    ) -> Paused<'a> {
        let stack = self.driver.vm().pages_over(&stack);
        self.driver.pin(stack);
        self.let_children_go();
        self.let_ancestors_go();
        let mut state = self.driver.settle(shared, PageRange::ALL);
        Self::merge_ancestors(&mut state);
        let State { charging, paging, vm, .. } = &mut *state;
        vm.before_fork();
        paging.before_fork(&**vm);
        charging.charge_child(paging, &**vm, &shared.status_page);
        // Only now, or it would be lent, and the forking thread's next write would wait for this very pause.
        paging.unpin(stack);
        shared.status_page.forks.add(1);
        set_inheritance(&state, libc::MADV_DOFORK);
        let memory = state.paging.memory();
        // It also tells of a child that may share resident pages, which matters once they are evicted.
        let (stored, large) =
            (memory.pages.swap().used() > 0, memory.used_frames() > memory.budget.frames / 8);
        let lease = (stored || large).then(|| self.lease(&mut state)).flatten();
        Paused { state, lease }
    }

    /// In the parent.
    pub(in crate::runtime) fn resume(mut paused: Paused<'_>) {
        paused.state.charging.childs_account = None;
        set_inheritance(&paused.state, libc::MADV_DONTFORK);
    }

    pub(in crate::runtime) fn report_uncapped(&self, reason: &str) {
        self.outside.report_uncapped(reason);
    }

    /// In the child, on its new thread. After an error the paging still knows where every page is.
    ///
    /// # Safety
    ///
    /// The thread that owned this engine must be gone, and the engine must not be dropped after an error.
    pub(in crate::runtime) unsafe fn take_over(&mut self, paused: &mut Paused<'_>) -> Result<()> {
        let (state, shared) = (&mut *paused.state, self.shared().clone());
        let own =
            self.bell.iter().map(AsFd::as_fd).chain(self.driver.ring_fd()).map(|fd| fd.as_raw_fd());
        let recorder = state.recorder.as_ref().map(AsRawFd::as_raw_fd);
        let all = own.chain(state.vm.fds()).chain(self.outside.own_fds());
        let all = all.chain(recorder).chain(self.leases.own_fd());
        let all = all.chain(self.peers.fds());
        for fd in all.collect::<Vec<RawFd>>() {
            // SAFETY: their owners are forgotten below.
            unsafe { guarded::close(fd) };
        }
        if shared.host.is_gate() {
            reserves::release_descriptors();
        }
        let (budget, host) = (state.paging.memory().budget, shared.host);
        let vm = Arc::new(state.vm.for_child(&self.options, host)?);
        let recorder = open_recorder(&self.options, host)?;
        let outside = self.outside.for_child()?;
        let start = state.paging.swap_space().inherit(budget.stripe()) * budget.page_size;
        let places = (&needed_stores(state)[..], start as u64);
        let layers = state.stores.layers.for_child(places, &self.options, host);
        let leases = self.leases.for_child(paused.lease.take());
        forget(replace(&mut self.leases, leases));
        replace(&mut state.stores.layers, layers).abandon();
        forget((replace(&mut state.vm, vm), replace(&mut state.recorder, recorder)));
        let driver = Driver::new(shared.clone(), state);
        forget((
            replace(&mut self.driver, driver),
            self.bell.take(),
            replace(&mut self.outside, outside),
        ));
        must(Self::register_again(state, false), "register the paged memory after fork");
        state.paging.after_fork(!host.is_gate(), &*state.vm);
        let tenants = &state.paging.memory().tenants;
        for id in tenants
            .ids()
            .filter(|id| tenants.backing(*id) == Backing::SharedSource)
            .collect::<Vec<_>>()
        {
            let broken = Broken(state.stores.source(id.index()).name(), NO_SHARED_FILE.into());
            state.stores.set_source(id.index(), Some(Arc::new(broken)));
            state.paging.set_backing(id, Backing::PrivateSource);
        }
        set_inheritance(state, libc::MADV_DONTFORK);
        self.outside.connect(&shared, &self.steering, state);
        state.forget_stalls();
        self.leases.keep_only(&state.paging.swap_space().inherited().collect::<Vec<_>>());
        {
            forget(std::mem::take(&mut self.peers));
            self.listen_for_peers();
        }
        host.stock_descriptors();
        Ok(())
    }

    /// For a new `vm`. Without `all`, it leaves out what a forked child does not have.
    pub(super) fn register_again(State { paging, vm, .. }: &State, all: bool) -> nix::Result<()> {
        let memory = paging.memory();
        for (pages, area) in memory.areas.iter_within(PageRange::ALL) {
            if area.dont_fork && !all {
                vm.on_area_change(pages, None);
            } else if area.wipe_on_fork && !all && vm.capabilities().closes_pages {
                vm.register_empty(pages)?;
            } else if vm.register_again(pages).is_err() {
                // A lost page stands in the way.
                let lost = memory.pages.lost_in(pages).map(|(page, _)| page);
                pages.gaps(lost).try_for_each(|gap| vm.register_again(gap))?;
            }
        }
        Ok(())
    }
}
