//! A pager's tenants, one for each region: their sources, their counters, and their shares of the cap.

use std::sync::Arc;

use bytemuck::Zeroable;

use super::fingerprints::{Fingerprints, Key};
use crate::mappings::area::Area;
pub use crate::mappings::area::TenantId;
use crate::stats::Counters;
use crate::vm::page::{Page, PageRange};

/// What a tenant's pages hold before they are written.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Backing {
    Zeros,
    /// A file or a function. Written pages go to swap.
    PrivateSource,
    /// A file, which written pages go back to.
    SharedSource,
}

/// A tenant's part of the cap, in bytes.
#[derive(Clone, Copy)]
pub struct Share {
    pub bytes: usize,
    pub max_bytes: usize,
}

struct Tenant {
    /// The pages of its region. A heap has them all.
    pages: PageRange,
    backing: Backing,
    fingerprints: Fingerprints,
    counters: Arc<Counters>,
    share: Share,
    /// While it is suspended, the pages that it had.
    suspended: Option<Vec<Page>>,
}

/// The counters of the whole pager, wherever they are kept.
pub type Totals = Arc<dyn AsRef<Counters> + Send + Sync>;

pub struct Tenants {
    table: Vec<Option<Tenant>>,
    totals: Totals,
    key: Key,
}

impl Tenants {
    /// `secret` keys the fingerprints.
    pub fn new(totals: Totals, secret: u64) -> Self {
        Self { table: Vec::new(), totals, key: Key(secret) }
    }

    /// `None` if there are too many.
    pub fn add(&mut self, pages: PageRange, backing: Backing) -> Option<TenantId> {
        let index = self.table.iter().position(Option::is_none).unwrap_or(self.table.len());
        let id = u16::try_from(index).ok().filter(|id| *id < u16::MAX).map(TenantId)?;
        self.table.resize_with(self.table.len().max(index + 1), || None);
        self.table[index] = Some(Tenant {
            pages,
            backing,
            fingerprints: Fingerprints::new(self.key),
            counters: Arc::new(Counters::zeroed()),
            share: Share { bytes: 0, max_bytes: usize::MAX },
            suspended: None,
        });
        Some(id)
    }

    pub fn remove(&mut self, id: TenantId) {
        self.table[id.index()] = None;
    }

    fn get(&self, id: TenantId) -> &Tenant {
        self.table[id.index()].as_ref().expect("a tenant outlives its pages")
    }

    fn get_mut(&mut self, id: TenantId) -> &mut Tenant {
        self.table[id.index()].as_mut().expect("a tenant outlives its pages")
    }

    pub fn ids(&self) -> impl Iterator<Item = TenantId> {
        (0..).zip(&self.table).filter_map(|(id, tenant)| tenant.as_ref().map(|_| TenantId(id)))
    }

    pub fn pages(&self, id: TenantId) -> PageRange {
        self.get(id).pages
    }

    pub fn backing(&self, id: TenantId) -> Backing {
        self.get(id).backing
    }

    pub fn set_backing(&mut self, id: TenantId, backing: Backing) {
        self.get_mut(id).backing = backing;
    }

    pub fn has_source(&self, id: TenantId) -> bool {
        self.backing(id) != Backing::Zeros
    }

    /// The area that a tenant's pages start as.
    pub fn first_area(&self, id: TenantId) -> Area {
        if self.has_source(id) { Area::of_source(id, self.pages(id).start) } else { Area::new(id) }
    }

    pub fn fingerprints(&mut self, id: TenantId) -> &mut Fingerprints {
        &mut self.get_mut(id).fingerprints
    }

    pub fn totals(&self) -> &Counters {
        (*self.totals).as_ref()
    }

    pub fn counters(&self, id: TenantId) -> &Arc<Counters> {
        &self.get(id).counters
    }

    /// Counts something for a tenant, and for the whole.
    pub fn count(&self, id: TenantId, add: impl Fn(&Counters)) {
        add(self.totals());
        add(self.counters(id));
    }

    pub fn share(&self, id: TenantId) -> Share {
        self.get(id).share
    }

    pub fn set_share(&mut self, id: TenantId, share: Share) {
        self.get_mut(id).share = share;
    }

    /// The tenant that is furthest over `limit`, of those that have frames, and by how many.
    pub fn furthest_over(
        &self,
        frames_of: impl Fn(TenantId) -> usize,
        limit: impl Fn(Share) -> Option<usize>,
    ) -> Option<(TenantId, isize)> {
        let excess = |id| Some((id, frames_of(id) as isize - limit(self.share(id))? as isize));
        self.ids()
            .filter(|id| frames_of(*id) > 0)
            .filter_map(excess)
            .max_by_key(|(_, excess)| *excess)
    }

    /// A suspended tenant gets no new frame.
    pub fn is_suspended(&self, id: TenantId) -> bool {
        self.get(id).suspended.is_some()
    }

    pub fn suspend(&mut self, id: TenantId, resident: Vec<Page>) {
        self.get_mut(id).suspended = Some(resident);
    }

    /// Returns the pages that it had, in order.
    pub fn resume(&mut self, id: TenantId) -> Vec<Page> {
        self.get_mut(id).suspended.take().unwrap_or_default()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn tenants(count: u64) -> Tenants {
        let mut tenants = Tenants::new(Arc::new(Counters::zeroed()), 0);
        for first in (0..count).map(|index| Page(index * 100)) {
            tenants.add(PageRange::new(first, 100), Backing::Zeros).unwrap();
        }
        tenants
    }

    #[test]
    fn the_tenant_furthest_over_its_share_pays_unless_it_has_nothing() {
        let mut tenants = tenants(3);
        for (id, bytes) in [(0, 50), (1, 10), (2, 0)] {
            tenants.set_share(TenantId(id), Share { bytes, max_bytes: usize::MAX });
        }
        let payer = |frames: [usize; 3]| {
            tenants.furthest_over(|id| frames[id.index()], |share| Some(share.bytes))
        };
        assert_eq!(payer([55, 30, 0]), Some((TenantId(1), 20)));
        assert_eq!(payer([45, 1, 0]), Some((TenantId(0), -5)));
    }

    #[test]
    fn a_reused_id_starts_from_nothing_and_the_totals_go_on() {
        let mut tenants = tenants(2);
        tenants.count(TenantId(0), |counters| counters.faults.add(3));
        tenants.suspend(TenantId(0), vec![Page(1)]);
        tenants.remove(TenantId(0));
        let id = tenants.add(PageRange::new(Page(500), 9), Backing::PrivateSource).unwrap();
        assert_eq!((id, tenants.is_suspended(id)), (TenantId(0), false));
        assert_eq!((tenants.counters(id).faults.get(), tenants.totals().faults.get()), (0, 3));
        assert_eq!(tenants.first_area(id).offset_of(Page(503)), Some(3));
    }
}
