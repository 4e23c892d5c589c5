//! The allocator of the pager's own memory: all of it where the heap is paged, and everywhere for what
//! a fault needs.
//!
//! A thread can stop for a page anywhere: in a signal handler that interrupted `malloc`, or on a paged
//! stack. If the pager shared a lock with it, both would wait for ever. So this allocator takes no
//! lock, which also makes it safe in signal handlers and after `fork` or `vfork`.
//!
//! Blocks are rounded up to a size class, cut from segments that are never unmapped, and kept on one
//! free list for each class.

use std::alloc::{GlobalAlloc, Layout};
use std::cell::UnsafeCell;
use std::ptr::{NonNull, null_mut};
use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicPtr, AtomicUsize};

use allocator_api2::alloc::{AllocError, Allocator};

use super::reserves::release_mappings;
use super::vm;

const SMALLEST: usize = 16;
/// Each segment is twice as large as the one before. The first is static, so that a little memory can
/// be had under any limit on address space.
const FIRST_SEGMENT: usize = 256 << 10;
const SEGMENTS: usize = 24;
/// Four classes to each doubling.
const CLASSES: usize = 4 * usize::BITS as usize;
/// A free block of this size gives its pages back. Each read of compressed pages takes a smaller one.
const LARGE: usize = 80 << 10;

struct FreeBlock {
    next: *mut FreeBlock,
}

struct Segment {
    /// 0 until it is mapped.
    start: AtomicUsize,
    used: AtomicUsize,
}

struct UnpagedAlloc {
    first: UnsafeCell<[u8; FIRST_SEGMENT]>,
    segments: [Segment; SEGMENTS],
    /// No segment from this one on is mapped.
    mapped: AtomicUsize,
    free: [AtomicPtr<FreeBlock>; CLASSES],
}

// SAFETY: each byte of the first segment is handed to one owner, by an atomic step.
unsafe impl Sync for UnpagedAlloc {}

/// A layout's class, and the size of its blocks. A block whose size is a power of two is aligned to
/// that, and any other to [`SMALLEST`].
fn class_of(layout: Layout) -> (usize, usize) {
    let size = layout.size().max(layout.align()).max(SMALLEST);
    let step = (size.next_power_of_two() / 8).max(SMALLEST);
    let size = match layout.align() {
        ..=SMALLEST => size.next_multiple_of(step),
        _ => size.next_power_of_two(),
    };
    let doubling = size.ilog2() as usize;
    (4 * doubling + (size >> (doubling - 2)) % 4, size)
}

impl UnpagedAlloc {
    const fn new() -> Self {
        Self {
            first: UnsafeCell::new([0; FIRST_SEGMENT]),
            segments: [const { Segment { start: AtomicUsize::new(0), used: AtomicUsize::new(0) } };
                SEGMENTS],
            mapped: AtomicUsize::new(0),
            free: [const { AtomicPtr::new(null_mut()) }; CLASSES],
        }
    }

    #[inline]
    fn start_of(&self, index: usize) -> usize {
        if index == 0 {
            self.first.get() as usize
        } else {
            self.segments[index].start.load(Acquire)
        }
    }

    #[inline]
    #[cfg(not(standalone))]
    fn contains(&self, block: *mut u8) -> bool {
        (0..self.mapped.load(Acquire).max(1)).any(|index| {
            let start = self.start_of(index);
            start != 0 && (block as usize).wrapping_sub(start) < FIRST_SEGMENT << index
        })
    }

    fn map_segment(&self, index: usize) -> Option<usize> {
        let (len, segment) = (FIRST_SEGMENT << index, &self.segments[index]);
        // SAFETY: the mapping is new, and is unmapped only if another thread's was taken instead.
        unsafe {
            let map = || vm::map((0, len), vm::READ_WRITE, vm::OWN, (-1, 0)).ok();
            let start = map().or_else(|| release_mappings().then(map)?)?;
            let _ = vm::advise(start..start + len, libc::MADV_NOHUGEPAGE);
            self.mapped.fetch_max(index + 1, AcqRel);
            let taken = segment.start.compare_exchange(0, start, AcqRel, Acquire);
            Some(taken.inspect_err(|_| _ = vm::unmap(start, len)).err().unwrap_or(start))
        }
    }

    /// A block that has never been used.
    fn cut(&self, size: usize) -> Option<usize> {
        let align = if size.is_power_of_two() { size } else { SMALLEST };
        (0..SEGMENTS).filter(|index| size <= FIRST_SEGMENT << index).find_map(|index| {
            let start = Some(self.start_of(index)).filter(|start| *start != 0);
            let start = start.or_else(|| self.map_segment(index))?;
            let place = |used: usize| (start + used).next_multiple_of(align);
            let take = |used: usize| {
                Some(place(used) + size - start).filter(|used| *used <= FIRST_SEGMENT << index)
            };
            self.segments[index].used.fetch_update(Relaxed, Relaxed, take).ok().map(place)
        })
    }

    /// # Safety
    ///
    /// The block must be free, and of this class.
    unsafe fn push(&self, class: usize, block: *mut FreeBlock) {
        let _ = self.free[class].fetch_update(Release, Relaxed, |next| {
            // SAFETY: no one else has the block yet.
            unsafe { block.write(FreeBlock { next }) };
            Some(block)
        });
    }

    /// Takes the whole list and puts the rest back. Unlinking only the first block would need to know
    /// that its successor had not changed meanwhile.
    fn pop(&self, class: usize) -> Option<usize> {
        let block = self.free[class].swap(null_mut(), Acquire);
        // SAFETY: a list that was swapped out is this thread's alone.
        unsafe {
            let rest = block.as_ref()?.next;
            let mut newer = if rest.is_null() { rest } else { self.free[class].swap(rest, AcqRel) };
            while let Some(&FreeBlock { next }) = newer.as_ref() {
                self.push(class, newer);
                newer = next;
            }
        }
        Some(block as usize)
    }
}

// SAFETY: a block is at least as large and as aligned as its layout, and has one owner at a time.
unsafe impl GlobalAlloc for UnpagedAlloc {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        if layout.size() > FIRST_SEGMENT << SEGMENTS {
            return null_mut();
        }
        let (class, size) = class_of(layout);
        self.pop(class).or_else(|| self.cut(size)).unwrap_or(0) as *mut u8
    }

    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        let (class, size) = class_of(layout);
        // SAFETY: the block is the caller's to give up.
        unsafe {
            if size >= LARGE {
                let (start, page) = (block as usize, super::info::page_size());
                let inside = start.next_multiple_of(page)..(start + size) / page * page;
                let _ = vm::advise(inside, libc::MADV_DONTNEED);
            }
            self.push(class, block.cast());
        }
    }

    unsafe fn realloc(&self, block: *mut u8, layout: Layout, size: usize) -> *mut u8 {
        // SAFETY: the caller keeps the contract.
        unsafe {
            let wanted = Layout::from_size_align_unchecked(size, layout.align());
            if class_of(wanted) == class_of(layout) {
                return block;
            }
            let moved = self.alloc(wanted);
            if !moved.is_null() {
                moved.copy_from_nonoverlapping(block, size.min(layout.size()));
                self.dealloc(block, layout);
            }
            moved
        }
    }
}

/// The one instance, as a global allocator and for collections.
#[derive(Clone, Copy, Debug, Default)]
pub struct Unpaged;

static INSTANCE: UnpagedAlloc = UnpagedAlloc::new();

#[cfg(not(standalone))]
impl Unpaged {
    /// Whether a block came from here.
    #[inline]
    pub fn contains(self, block: *mut u8) -> bool {
        INSTANCE.contains(block)
    }
}

// SAFETY: it only passes the calls on.
unsafe impl GlobalAlloc for Unpaged {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        // SAFETY: the caller keeps the contract.
        unsafe { INSTANCE.alloc(layout) }
    }

    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        // SAFETY: the caller keeps the contract.
        unsafe { INSTANCE.dealloc(block, layout) }
    }

    unsafe fn realloc(&self, block: *mut u8, layout: Layout, size: usize) -> *mut u8 {
        // SAFETY: the caller keeps the contract.
        unsafe { INSTANCE.realloc(block, layout, size) }
    }
}

// SAFETY: a block stays valid until it is freed, through any copy of this handle.
unsafe impl Allocator for Unpaged {
    fn allocate(&self, layout: Layout) -> Result<NonNull<[u8]>, AllocError> {
        // SAFETY: the instance takes any layout, even an empty one.
        let block = NonNull::new(unsafe { INSTANCE.alloc(layout) }).ok_or(AllocError)?;
        Ok(NonNull::slice_from_raw_parts(block, layout.size()))
    }

    unsafe fn deallocate(&self, block: NonNull<u8>, layout: Layout) {
        // SAFETY: the caller keeps the contract.
        unsafe { INSTANCE.dealloc(block.as_ptr(), layout) }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_class_wastes_at_most_a_quarter_and_names_one_size() {
        let mut sizes = [0; CLASSES];
        for wanted in 1..100_000 {
            let (class, size) = class_of(Layout::from_size_align(wanted, 8).unwrap());
            assert!((wanted..=wanted + (wanted / 4).max(SMALLEST)).contains(&size), "{wanted}");
            assert!([0, size].contains(&std::mem::replace(&mut sizes[class], size)), "{wanted}");
        }
    }

    #[test]
    fn threads_never_get_the_same_block_and_freed_ones_are_reused() {
        static HEAP: UnpagedAlloc = UnpagedAlloc::new();
        let churn = |mark: u8| {
            let (mut random, mut held) = (fastrand::Rng::with_seed(mark.into()), Vec::new());
            for _ in 0..200_000 {
                let size = if random.u8(..) == 0 { random.usize(1..200_000) } else { 40 };
                let layout = Layout::from_size_align(size, 1 << (random.u8(..4) * 4)).unwrap();
                // SAFETY: each block is used within its layout, and freed once.
                unsafe {
                    let block = HEAP.alloc(layout);
                    assert!(HEAP.contains(block) && block.addr().is_multiple_of(layout.align()));
                    block.write_bytes(mark, size);
                    held.push((block, layout));
                    if held.len() > 20 {
                        let (block, layout) = held.swap_remove(random.usize(..held.len()));
                        let bytes = std::slice::from_raw_parts(block, layout.size());
                        assert!(bytes.iter().all(|byte| *byte == mark));
                        HEAP.dealloc(block, layout);
                    }
                }
            }
        };
        std::thread::scope(|scope| (1..=4).for_each(|mark| _ = scope.spawn(move || churn(mark))));
        // Without reuse it would have taken over a gibibyte.
        assert!(FIRST_SEGMENT << HEAP.mapped.load(Acquire) <= 128 << 20);
        assert!(!HEAP.contains(Box::into_raw(Box::new(0))));
    }
}
