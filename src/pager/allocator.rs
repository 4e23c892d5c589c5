//! An `allocator-api2` allocator, for paging one collection and leaving the rest of the heap alone.
#![allow(unsafe_code)]

use std::alloc::Layout;
use std::cell::RefCell;
use std::fmt;
use std::ptr::{self, NonNull};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use allocator_api2::alloc::{AllocError, Allocator};
use allocator_api2_v02::alloc as v02;
use dlmalloc::Dlmalloc;

use super::api::Pager;
use super::blocks::{Allocated, RegionBlocks, relocate};
use super::region::Region;

/// A block of this size gets a region of its own. A process can have only some 30,000 of those.
const LARGE: usize = 4 << 20;
/// Smaller blocks share regions of this size.
const SEGMENT: usize = 256 << 20;

/// An allocator whose blocks are paged by a [`Pager`]. It implements the `Allocator` trait of
/// `allocator-api2` 0.2, which `hashbrown` uses, and of 0.4.
///
/// ```
/// let pager = pagecap::Pager::builder().cap(4 << 20).build()?;
/// let mut squares = hashbrown::HashMap::new_in(pagecap::RegionAllocator::new(&pager));
/// squares.extend((0..1000u64).map(|n| (n, n * n)));
/// assert_eq!(squares[&12], 144);
/// # Ok::<(), pagecap::Error>(())
/// ```
///
/// Only the collection's own storage is paged, not what its elements point to, unless they use this
/// allocator too. Clones share one heap, and keep the pager running. Freed blocks under 4 MiB are reused,
/// and keep their swap space until the last clone is dropped. System calls treat the memory as they do a
/// [`Region`].
#[derive(Clone)]
pub struct RegionAllocator(Arc<Heap>);

struct Heap {
    small: Mutex<Dlmalloc<Segments>>,
    large: RegionBlocks,
}

/// Where dlmalloc gets its memory. None is given back until this is dropped.
struct Segments {
    pager: Pager,
    regions: RefCell<Vec<Region>>,
}

// SAFETY: each segment is fresh zeros, and lives as long as the `Dlmalloc` that owns this.
unsafe impl dlmalloc::Allocator for Segments {
    fn alloc(&self, size: usize) -> (*mut u8, usize, u32) {
        /// Keeps dlmalloc from merging or trimming the segment.
        const EXTERN: u32 = 1;
        let Ok(mut region) =
            self.pager.region(size.max(SEGMENT)).or_else(|_| self.pager.region(size))
        else {
            return (ptr::null_mut(), 0, 0);
        };
        let segment = (region.as_mut_ptr(), region.len(), EXTERN);
        self.regions.borrow_mut().push(region);
        segment
    }

    fn remap(&self, _: *mut u8, _: usize, _: usize, _: bool) -> *mut u8 {
        ptr::null_mut()
    }

    fn free_part(&self, _: *mut u8, _: usize, _: usize) -> bool {
        false
    }

    fn free(&self, _: *mut u8, _: usize) -> bool {
        false
    }

    fn can_release_part(&self, _: u32) -> bool {
        false
    }

    fn allocates_zeros(&self) -> bool {
        true
    }

    fn page_size(&self) -> usize {
        crate::sys::info::page_size()
    }
}

impl RegionAllocator {
    /// An empty heap under the pager's cap.
    pub fn new(pager: &Pager) -> Self {
        let segments = Segments { pager: pager.clone(), regions: RefCell::default() };
        let small = Mutex::new(Dlmalloc::new_with_allocator(segments));
        Self(Arc::new(Heap { small, large: RegionBlocks::new(pager) }))
    }

    fn small(&self) -> MutexGuard<'_, Dlmalloc<Segments>> {
        self.0.small.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// # Safety
    ///
    /// As for [`Allocator::grow`] and [`Allocator::shrink`].
    unsafe fn resize(&self, block: NonNull<u8>, old: Layout, new: Layout) -> Allocated {
        if is_large(old) && is_large(new) && self.0.large.resize_in_place(block, old, new) {
            return sized(block.as_ptr(), new);
        }
        // SAFETY: as required.
        unsafe {
            if is_large(old) || is_large(new) || old.align() != new.align() {
                return relocate(self, block, old, new);
            }
            sized(self.small().realloc(block.as_ptr(), old.size(), old.align(), new.size()), new)
        }
    }
}

fn is_large(layout: Layout) -> bool {
    layout.size() >= LARGE
}

fn sized(block: *mut u8, layout: Layout) -> Allocated {
    NonNull::new(ptr::slice_from_raw_parts_mut(block, layout.size())).ok_or(AllocError)
}

// SAFETY: clones share the heap, and a block stays valid until it is freed or the last clone is dropped. A
// block is never longer than was asked, so its layout always says which of the two allocators made it.
unsafe impl Allocator for RegionAllocator {
    fn allocate(&self, layout: Layout) -> Allocated {
        if is_large(layout) {
            return self.0.large.allocate(layout);
        }
        // SAFETY: dlmalloc takes any layout, even an empty one.
        sized(unsafe { self.small().malloc(layout.size(), layout.align()) }, layout)
    }

    fn allocate_zeroed(&self, layout: Layout) -> Allocated {
        if is_large(layout) {
            return self.0.large.allocate_zeroed(layout);
        }
        // SAFETY: as for `allocate`.
        sized(unsafe { self.small().calloc(layout.size(), layout.align()) }, layout)
    }

    unsafe fn deallocate(&self, block: NonNull<u8>, layout: Layout) {
        // SAFETY: the caller's promise.
        unsafe {
            if is_large(layout) {
                self.0.large.deallocate(block, layout);
            } else {
                self.small().free(block.as_ptr(), layout.size(), layout.align());
            }
        }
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

type AllocatedV02 = Result<NonNull<[u8]>, v02::AllocError>;

// SAFETY: the two versions of the trait have the same contract.
unsafe impl v02::Allocator for RegionAllocator {
    fn allocate(&self, layout: Layout) -> AllocatedV02 {
        Allocator::allocate(self, layout).map_err(|_| v02::AllocError)
    }

    fn allocate_zeroed(&self, layout: Layout) -> AllocatedV02 {
        Allocator::allocate_zeroed(self, layout).map_err(|_| v02::AllocError)
    }

    unsafe fn deallocate(&self, block: NonNull<u8>, layout: Layout) {
        // SAFETY: the caller's promise.
        unsafe { Allocator::deallocate(self, block, layout) }
    }

    unsafe fn grow(&self, block: NonNull<u8>, old: Layout, new: Layout) -> AllocatedV02 {
        // SAFETY: the caller's promise.
        unsafe { self.resize(block, old, new) }.map_err(|_| v02::AllocError)
    }

    unsafe fn shrink(&self, block: NonNull<u8>, old: Layout, new: Layout) -> AllocatedV02 {
        // SAFETY: the caller's promise.
        unsafe { self.resize(block, old, new) }.map_err(|_| v02::AllocError)
    }
}

impl fmt::Debug for RegionAllocator {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("RegionAllocator").field(&self.0.large.pager).finish()
    }
}
