//! Sets a pager's cap and its tenants' shares, as the user and the governor say.

use std::sync::Arc;

use super::shared::State;
use crate::error::{Error, Result};
use crate::options::{Allocation, Options, check_cap, check_limits};
use crate::paging::tenants::{Share, TenantId};
use crate::sys::stderr::say;
use crate::sys::{marks, thread};
use crate::tenancy::claim::Claim;
use crate::tenancy::governor::{Governor, Thrashing};
use crate::units::Bytes;

pub type OnThrashing = Arc<dyn Fn(Thrashing) + Send + Sync>;

pub struct Steering {
    governor: Governor,
    /// By tenant.
    claims: Vec<Option<Claim>>,
    on_thrashing: Option<OnThrashing>,
    /// False in exact mode, and where a supervisor sets the cap.
    governs: bool,
}

/// Brings the sizes in each tenant's statistics up to date.
pub fn publish_tenants(state: &State) {
    let (memory, apart) = (state.paging.memory(), state.paging.has_policy_per_tenant());
    let size = memory.budget.page_size;
    for id in memory.tenants.ids() {
        let (counters, usage) = (memory.tenants.counters(id), memory.pages.usage(id));
        counters.cap_bytes.set(if apart {
            memory.tenants.share(id).bytes
        } else {
            memory.budget.cap_bytes
        } as u64);
        counters.page_bytes.set(size as u64);
        counters.set_resident((usage.frames * size) as u64);
        counters.touched_bytes.set((usage.touched * size) as u64);
    }
}

impl Steering {
    pub fn new(
        options: &Options,
        cap_bytes: usize,
        on_thrashing: Option<OnThrashing>,
        governs: bool,
    ) -> Self {
        let governor =
            Governor::new(options, cap_bytes, options.allocation.unwrap_or(Allocation::Global), 0);
        Self { governor, claims: Vec::new(), on_thrashing, governs }
    }

    pub fn cap_bytes(&self) -> usize {
        self.governor.cap
    }

    /// The most that an automatic cap may be.
    pub fn ceiling(&self) -> usize {
        self.governor.ceiling
    }

    pub fn add_tenant(&mut self, id: TenantId, options: &Options, state: &mut State) {
        self.claims.resize_with(self.claims.len().max(id.index() + 1), || None);
        self.claims[id.index()] = Some(Claim::new(options));
        let divided = options.allocation.is_some_and(|allocation| allocation != Allocation::Global);
        let limited = (options.tenant_min, options.tenant_max) != (0, usize::MAX);
        if divided || limited || options.load_control || state.paging.has_policy_per_tenant() {
            state.paging.split_policy();
            self.govern(state);
        }
    }

    pub fn remove_tenant(&mut self, id: TenantId) {
        self.claims[id.index()] = None;
    }

    pub fn set_limits(
        &mut self,
        id: TenantId,
        min: usize,
        max: usize,
        state: &mut State,
    ) -> Result<()> {
        let budget = state.paging.memory().budget;
        check_limits(min, max, budget.cap_bytes, budget.page_size)?;
        self.claims[id.index()].iter_mut().for_each(|claim| (claim.min, claim.max) = (min, max));
        state.paging.split_policy();
        self.govern(state);
        Ok(())
    }

    /// Takes a cap that is to stay.
    pub fn set_cap(&mut self, cap_bytes: usize, state: &mut State) -> Result<()> {
        let memory = state.paging.memory();
        if memory.areas.pinned()
            > check_cap(cap_bytes, memory.budget.page_size)? / memory.budget.page_size / 2
        {
            return Err(Error::Invalid(format!(
                "a cap of {} is less than twice what is pinned; drop some pins first",
                Bytes(cap_bytes as u64)
            )));
        }
        self.governor.fix_cap(cap_bytes);
        state.paging.resize(cap_bytes, &*state.vm);
        self.govern(state);
        Ok(())
    }

    /// Has the governor look at the tenants, and does as it says.
    pub fn govern(&mut self, state: &mut State) {
        publish_tenants(state);
        if !self.governs {
            return;
        }
        let tenants = &state.paging.memory().tenants;
        let claims = (0..)
            .zip(&mut self.claims)
            .filter_map(|(id, claim)| Some((claim.as_mut()?, &**tenants.counters(TenantId(id)))));
        self.governor.step(claims.collect());
        let claims: Vec<&Claim> = self.claims.iter().flatten().collect();
        match (self.governor.watch_for_thrashing(&claims), self.on_thrashing.clone()) {
            // Starting a thread takes a lock that `dlopen` holds while it reads the heap.
            (Some(report), _) if marks::serves_heap() => say(&report.to_string()),
            // On a thread of its own it may touch regions, and call the pager.
            (Some(report), Some(callback)) => {
                _ = thread::spawn("pagecap-call", move || {
                    crate::sys::signal::allow_faults();
                    callback(report);
                })
            }
            _ => {}
        }
        if self.governor.cap != state.paging.memory().budget.cap_bytes {
            state.paging.resize(self.governor.cap, &*state.vm);
        }
        let now = state.now();
        for (id, claim) in (0..)
            .map(TenantId)
            .zip(&self.claims)
            .filter_map(|(id, claim)| Some((id, claim.as_ref()?)))
        {
            state.paging.set_suspended(id, claim.suspended, now);
            state.paging.set_share(id, Share { bytes: claim.share, max_bytes: claim.max });
        }
    }
}
