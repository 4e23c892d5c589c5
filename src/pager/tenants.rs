//! The engine's tenants, one for each region, and their shares of its frames.

use std::ops::{Index, IndexMut, Range};
use std::sync::Arc;
use std::time::Instant;

use bytemuck::Zeroable;

use super::engine::{Engine, PolicyMaker};
use super::fingerprints::Fingerprints;
use super::pages::{State, TenantId};
use super::transfer::Wanted;
use crate::options::check_limits;
use crate::stats::Counters;
use crate::store::Store;
use crate::tenancy::{Claim, Thrashing};
use crate::{Allocation, Error, Result, sys};

pub type OnThrashing = Arc<dyn Fn(Thrashing) + Send + Sync>;

/// What a region holds before it is written, if not zeros.
#[derive(Clone)]
pub struct Source {
    /// Its offsets count from the region's start.
    pub store: Arc<dyn Store>,
    /// Whether dirty pages go back to it, rather than to swap.
    pub shared: bool,
}

pub struct Tenant {
    /// The pages of its region. A heap has them all.
    pub pages: Range<u64>,
    pub source: Option<Source>,
    pub fingerprints: Fingerprints,
    pub counters: Box<Counters>,
    pub claim: Claim,
    /// Pages that have given up a frame, and how many did while some sampled page was away.
    pub departures: u32,
    pub absences: Vec<u32>,
    /// While it is suspended, the pages that it had.
    pub set_aside: Option<Vec<u64>>,
}

pub struct Tenants {
    places: Vec<Option<Tenant>>,
    maker: Option<PolicyMaker>,
    on_thrashing: Option<OnThrashing>,
}

impl Tenants {
    pub fn new(maker: Option<PolicyMaker>, on_thrashing: Option<OnThrashing>) -> Self {
        Self { places: Vec::new(), maker, on_thrashing }
    }

    /// One more than the highest id.
    pub fn places(&self) -> usize {
        self.places.len()
    }

    pub fn iter(&self) -> impl Iterator<Item = (TenantId, &Tenant)> {
        (0..).zip(&self.places).filter_map(|(id, place)| Some((TenantId(id), place.as_ref()?)))
    }

    pub fn iter_mut(&mut self) -> impl Iterator<Item = (TenantId, &mut Tenant)> {
        (0..).zip(&mut self.places).filter_map(|(id, place)| Some((TenantId(id), place.as_mut()?)))
    }

    pub fn remove(&mut self, id: TenantId) {
        self.places[id.index()] = None;
    }
}

impl Index<TenantId> for Tenants {
    type Output = Tenant;

    fn index(&self, id: TenantId) -> &Tenant {
        self.places[id.index()].as_ref().expect("a tenant outlives its pages")
    }
}

impl IndexMut<TenantId> for Tenants {
    fn index_mut(&mut self, id: TenantId) -> &mut Tenant {
        self.places[id.index()].as_mut().expect("a tenant outlives its pages")
    }
}

impl Engine {
    pub fn add_tenant(&mut self, pages: Range<u64>, source: Option<Source>) -> Result<TenantId> {
        let places = &mut self.tenants.places;
        let index = places.iter().position(Option::is_none).unwrap_or(places.len());
        let id = u16::try_from(index).ok().filter(|id| *id < u16::MAX).map(TenantId);
        let id =
            id.ok_or_else(|| Error::Invalid("too many regions; use fewer, larger ones".into()))?;
        places.resize_with(places.len().max(index + 1), || None);
        places[index] = Some(Tenant {
            pages,
            source,
            fingerprints: Fingerprints::new(sys::random()),
            counters: Box::new(Counters::zeroed()),
            claim: Claim::new(&self.options),
            departures: 0,
            absences: Vec::new(),
            set_aside: None,
        });
        let options = &self.options;
        let divided = options.allocation.is_some_and(|allocation| allocation != Allocation::Global);
        let limited = (options.tenant_min, options.tenant_max) != (0, usize::MAX);
        if divided || limited || options.load_control || self.pages.is_apart() {
            self.keep_apart();
        }
        Ok(id)
    }

    /// One policy cannot be told whose page to take, so from now on each tenant has its own.
    fn keep_apart(&mut self) {
        if let Some(maker) = self.tenants.maker.clone() {
            self.pages.keep_apart(self.tenants.places(), self.budget.frames, &*maker);
            self.govern();
        }
    }

    pub fn set_limits(&mut self, id: TenantId, min: usize, max: usize) -> Result<()> {
        check_limits(min, max, self.budget.cap, self.budget.page)?;
        (self.tenants[id].claim.min, self.tenants[id].claim.max) = (min, max);
        self.keep_apart();
        Ok(())
    }

    pub fn source_of(&self, page: u64) -> Option<&Source> {
        self.tenants[self.areas.get(page)?.tenant].source.as_ref()
    }

    /// Counts something for a tenant, and for the whole.
    pub fn count(&self, tenant: TenantId, add: impl Fn(&Counters)) {
        add(self.counters());
        add(&self.tenants[tenant].counters);
    }

    pub fn is_suspended(&self, tenant: TenantId) -> bool {
        self.tenants[tenant].set_aside.is_some()
    }

    /// The frames that a share of the cap comes to, leaving out those kept free.
    fn frames_in(&self, share: usize) -> usize {
        let usable =
            self.budget.frames.saturating_sub(self.budget.headroom() + self.pages.pool.pages());
        (usable as f64 * share as f64 / self.budget.cap as f64) as usize
    }

    /// Whose page should go next: the tenant that is furthest over its share.
    pub fn payer(&self) -> TenantId {
        if !self.pages.is_apart() {
            return TenantId(0);
        }
        let seated = self.tenants.iter().filter(|(id, _)| self.pages.seated(*id) > 0);
        let excess = |(id, tenant): &(TenantId, &Tenant)| {
            self.pages.seated(*id) as isize - self.frames_in(tenant.claim.share) as isize
        };
        seated.max_by_key(excess).map_or(TenantId(0), |(id, _)| id)
    }

    /// How many more pages a tenant may have mapped or parked, by its maximum.
    pub fn allowance(&self, id: TenantId) -> isize {
        match self.tenants[id].claim.max {
            max if max < self.budget.cap && self.pages.is_apart() => {
                self.frames_in(max) as isize - self.pages.seated(id) as isize
            }
            _ => isize::MAX,
        }
    }

    /// Brings the sizes in each tenant's statistics up to date.
    pub fn publish_tenants(&self) {
        let page = self.budget.page;
        for (id, Tenant { counters, claim, .. }) in self.tenants.iter() {
            let usage = self.pages.usage(id);
            let share = if self.pages.is_apart() { claim.share } else { self.budget.cap };
            counters.cap_bytes.set(share as u64);
            counters.page_bytes.set(page as u64);
            counters.set_resident((usage.held * page) as u64);
            counters.touched_bytes.set((usage.touched * page) as u64);
        }
    }

    /// Has the governor look at the tenants, and does as it says.
    pub fn govern(&mut self) {
        self.publish_tenants();
        if self.budget.exact || self.outside.is_supervised() {
            return;
        }
        let tenants =
            self.tenants.iter_mut().map(|(_, tenant)| (&mut tenant.claim, &*tenant.counters));
        match (self.governor.step(tenants.collect()), self.tenants.on_thrashing.clone()) {
            // Starting a thread takes a lock that `dlopen` holds while it reads the heap.
            (Some(report), _) if sys::thread::serves_heap() => sys::say(&report.to_string()),
            // On a thread of its own it may touch regions, and call the pager.
            (Some(report), Some(callback)) => {
                let _ = sys::spawn("pagecap-call", move || callback(report));
            }
            _ => {}
        }
        if self.governor.cap != self.budget.cap {
            self.resize(self.governor.cap);
        }
        for id in self.tenants.iter().map(|(id, _)| id).collect::<Vec<TenantId>>() {
            self.suspend(id, self.tenants[id].claim.suspended);
            if self.pages.is_apart() {
                self.pages.resize(id, self.frames_in(self.tenants[id].claim.share).max(1));
            }
        }
    }

    /// A suspended tenant gets no new frame. When it resumes, the pages that it had are read back
    /// in order, which is many times faster than faulting for each.
    pub fn suspend(&mut self, id: TenantId, suspended: bool) {
        if suspended == self.is_suspended(id) {
            return;
        }
        let theirs = self.pages.ids().map(|frame| &self.pages[frame]);
        let theirs = theirs.filter(|frame| frame.tenant == id && frame.state != State::Free);
        let had = suspended.then(|| theirs.map(|frame| frame.page).collect());
        if let Some(mut pages) = std::mem::replace(&mut self.tenants[id].set_aside, had) {
            pages.sort_unstable();
            self.wanted.extend(pages.into_iter().map(Wanted::plain));
            // Waiting for a turn is not stalling.
            let waited = self.waiting.iter_mut().filter(|fault| fault.tenant == id);
            waited.for_each(|fault| fault.since = Instant::now());
        }
    }
}
