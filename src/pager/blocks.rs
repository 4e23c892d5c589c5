//! An allocator that gives each block a region of its own, with address space to grow in.
//!
//! So a new block is zeros without being touched, a block grows without being copied, and freeing one
//! returns its frames and swap space without reading it.
#![allow(unsafe_code)]

use std::alloc::Layout;
use std::ptr::NonNull;
use std::sync::{Mutex, MutexGuard, PoisonError};

use allocator_api2::alloc::{AllocError, Allocator};
use rustc_hash::FxHashMap;

use super::api::Pager;
use super::region::Region;

/// A block's region is this many times its size, and at least this large. Only touched pages cost anything.
const HEADROOM: usize = 16;
const LEAST_REGION: usize = 1 << 30;

pub type Allocated = Result<NonNull<[u8]>, AllocError>;

pub struct RegionBlocks {
    pub pager: Pager,
    /// By the address of the block.
    regions: Mutex<FxHashMap<usize, Region>>,
}

impl RegionBlocks {
    pub fn new(pager: &Pager) -> Self {
        Self { pager: pager.clone(), regions: Mutex::default() }
    }

    fn regions(&self) -> MutexGuard<'_, FxHashMap<usize, Region>> {
        self.regions.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Returns false if the block must move: its region is too short, or it is not aligned for `new`.
    pub fn resize_in_place(&self, block: NonNull<u8>, old: Layout, new: Layout) -> bool {
        let (address, mut regions) = (block.addr().get(), self.regions());
        let Some(region) = regions.get_mut(&address) else { return false };
        let offset = address - region.as_ptr().addr();
        if new.size() > region.len() - offset || !address.is_multiple_of(new.align()) {
            return false;
        }
        if new.size() < old.size() {
            // To the region's end, as read-ahead may have mapped zeros past the block. It can fail only in
            // a forked child that has no pager, where the bytes may as well stay.
            let _ = region.discard(offset + new.size()..);
        }
        true
    }

    /// # Safety
    ///
    /// As for [`Allocator::grow`] and [`Allocator::shrink`].
    unsafe fn resize(&self, block: NonNull<u8>, old: Layout, new: Layout) -> Allocated {
        if self.resize_in_place(block, old, new) {
            return Ok(NonNull::slice_from_raw_parts(block, new.size()));
        }
        // SAFETY: as required.
        unsafe { relocate(self, block, old, new) }
    }
}

/// Copies a block to a new one, and frees it.
///
/// # Safety
///
/// The block must be live, with the layout `old`, and from `allocator`.
pub unsafe fn relocate(
    allocator: &impl Allocator,
    block: NonNull<u8>,
    old: Layout,
    new: Layout,
) -> Allocated {
    let moved = allocator.allocate(new)?;
    // SAFETY: as required, and both blocks have that many bytes.
    unsafe {
        moved.cast().copy_from_nonoverlapping(block, old.size().min(new.size()));
        allocator.deallocate(block, old);
    }
    Ok(moved)
}

// SAFETY: a block's region lives until the block is freed or the allocator is dropped, and never moves.
unsafe impl Allocator for RegionBlocks {
    fn allocate(&self, layout: Layout) -> Allocated {
        let least = layout.size().checked_add(layout.align()).ok_or(AllocError)?;
        // Under `ulimit -v` there may be no address space to spare.
        let roomy = self.pager.region(least.saturating_mul(HEADROOM).max(LEAST_REGION));
        let mut region = roomy.or_else(|_| self.pager.region(least)).map_err(|_| AllocError)?;
        let start = region.as_ptr().addr();
        let offset = start.next_multiple_of(layout.align()) - start;
        let block = NonNull::from(&mut region[offset..]).cast();
        self.regions().insert(start + offset, region);
        Ok(NonNull::slice_from_raw_parts(block, layout.size()))
    }

    fn allocate_zeroed(&self, layout: Layout) -> Allocated {
        self.allocate(layout)
    }

    unsafe fn deallocate(&self, block: NonNull<u8>, _: Layout) {
        let region = self.regions().remove(&block.addr().get());
        // This waits for the pager, so it comes after the lock is released.
        drop(region);
    }

    unsafe fn grow(&self, block: NonNull<u8>, old: Layout, new: Layout) -> Allocated {
        // SAFETY: the caller's promise.
        unsafe { self.resize(block, old, new) }
    }

    unsafe fn shrink(&self, block: NonNull<u8>, old: Layout, new: Layout) -> Allocated {
        // SAFETY: the caller's promise.
        unsafe { self.resize(block, old, new) }
    }
}
