//! What paging knows of the places that evicted pages go to. It describes transfers, and others make them.

use crate::vm::page::BufferId;

/// The run of bytes that stays in one swap file. No transfer crosses a multiple of it.
pub const STRIPE_BYTES: usize = 2 << 20;

/// A page's worth of the swap file, or of the store that takes its place.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct SwapSlot(pub u32);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Place {
    Swap(SwapSlot),
    /// The file or the fill function of a tenant, and a page of it.
    Source {
        tenant: usize,
        index: usize,
    },
}

/// Neighbouring pages in one stripe of a store, and the neighbouring buffers for them.
#[derive(Clone, Copy, Debug)]
pub struct Transfer {
    pub write: bool,
    pub place: Place,
    pub buffer: BufferId,
    pub pages: usize,
}

pub trait Storage {
    /// What messages call it.
    fn name(&self, place: Place) -> String;

    /// Whether it is the swap file. That can be read where it was never written, and by any thread.
    fn is_swap_file(&self, place: Place) -> bool;
}
