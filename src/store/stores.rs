//! All the stores of one pager: its swap, and its tenants' files and fill functions.

use std::io;
use std::sync::Arc;

use super::Store;
use super::layers::{Backend, Layers};
use super::storage::{Place, STRIPE_BYTES, Storage, SwapSlot};

pub struct Stores {
    pub layers: Layers,
    /// By tenant.
    sources: Vec<Option<Arc<dyn Store>>>,
    page_size: u64,
}

impl Stores {
    pub fn new(layers: Layers, page_size: usize) -> Self {
        Self { layers, sources: Vec::new(), page_size: page_size as u64 }
    }

    pub fn source(&self, tenant: usize) -> &Arc<dyn Store> {
        self.sources[tenant].as_ref().expect("the tenant has a source")
    }

    /// Returns the one that was there.
    pub fn set_source(
        &mut self,
        tenant: usize,
        source: Option<Arc<dyn Store>>,
    ) -> Option<Arc<dyn Store>> {
        self.sources.resize(self.sources.len().max(tenant + 1), None);
        std::mem::replace(&mut self.sources[tenant], source)
    }

    /// The store that holds a place, and the offset in it.
    pub fn locate(&self, place: Place) -> (Backend, u64) {
        match place {
            Place::Swap(slot) => {
                let (backend, offset) = self.layers.locate(u64::from(slot.0) * self.page_size);
                (backend.clone(), offset)
            }
            Place::Source { tenant, index } => {
                (Backend::Other(self.source(tenant).clone()), index as u64 * self.page_size)
            }
        }
    }

    /// Has `transfer` move each run of neighbouring slots to or from its part of a buffer.
    fn by_runs(
        &self,
        slots: &[SwapSlot],
        mut buffer: &mut [u8],
        transfer: impl Fn(&dyn Store, u64, &mut [u8]) -> io::Result<()>,
    ) -> io::Result<()> {
        let starts_stripe = |slot: &SwapSlot| {
            (u64::from(slot.0) * self.page_size).is_multiple_of(STRIPE_BYTES as u64)
        };
        slots.chunk_by(|a, b| a.0 + 1 == b.0 && !starts_stripe(b)).try_for_each(|run| {
            let (backend, offset) = self.locate(Place::Swap(run[0]));
            let part = buffer.split_off_mut(..run.len() * self.page_size as usize);
            transfer(&*backend.store(), offset, part.expect("the buffer has a page for each"))
        })
    }

    /// Copies slots to as many others, through a buffer that is aligned for direct I/O.
    pub fn copy(&self, from: &[SwapSlot], to: &[SwapSlot], buffer: &mut [u8]) -> io::Result<()> {
        self.by_runs(from, buffer, |store, at, bytes| store.read(&mut [(at, bytes)]))?;
        self.by_runs(to, buffer, |store, at, bytes| store.write(&[(at, bytes)]))
    }
}

impl Storage for Stores {
    fn name(&self, place: Place) -> String {
        self.locate(place).0.store().name()
    }

    fn is_swap_file(&self, place: Place) -> bool {
        let Place::Swap(slot) = place else { return false };
        matches!(self.layers.locate(u64::from(slot.0) * self.page_size).0, Backend::Swap(_))
    }
}
