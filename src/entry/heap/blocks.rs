//! The paged heap, and which of its two allocators a block belongs to.

use std::ptr::NonNull;
use std::sync::OnceLock;

use super::bounce::Wrapping;
use super::large::Large;
use super::small::Small;
use super::{groups, mapping};
use crate::error::Result;
use crate::options::Options;
use crate::pager::api::Pager;
use crate::sys::{self, thread};
use crate::tenancy::link::RunKey;
use crate::vm::interface::Capabilities;

/// The least block that is large, with and without an arena for the smaller ones.
const LARGE: usize = 1 << 20;
const LARGE_IF_LIMITED: usize = 128 << 10;

static HEAP: OnceLock<Heap> = OnceLock::new();

pub struct Heap {
    pub pager: Pager,
    /// `None` in the limited mode, which pages only large blocks.
    small: Option<Small>,
    large: Large,
    pub wrapping: Option<Wrapping>,
    /// See [`Options::capacity`].
    pub capacity: usize,
}

/// A block that is paged.
#[derive(Clone, Copy)]
pub enum Block {
    Small(NonNull<u8>),
    Large(NonNull<u8>, usize),
}

#[cfg(feature = "interpose")]
impl Block {
    pub fn usable_size(self) -> usize {
        match self {
            // SAFETY: a `Block` is live until it is freed or resized.
            Self::Small(start) => unsafe { Small::usable_size(start) },
            Self::Large(_, len) => len,
        }
    }
}

impl Heap {
    #[inline]
    pub fn get() -> Option<&'static Self> {
        HEAP.get()
    }

    /// Call it once, and with the unpaged allocator.
    pub fn start(options: Options, run_key: Option<RunKey>) -> Result<&'static Self> {
        thread::do_not_outlive_the_program();
        sys::isolation::isolate_pager(sys::object::Object::this().as_ref());
        groups::SETGROUPS.address();
        let capacity = options.capacity();
        let pager = Pager::for_heap(options, run_key)?;
        let Capabilities { kernel_faults: full, sees_pins, .. } =
            pager.0.runtime.shared.capabilities();
        let wrapping =
            if full { (!sees_pins).then_some(Wrapping::DirectReads) } else { Some(Wrapping::All) };
        let small = full.then(|| Small::new(&pager)).transpose()?;
        mapping::route_to(pager.clone());
        Ok(HEAP.get_or_init(|| Self { pager, small, large: Large::new(), wrapping, capacity }))
    }

    pub fn is_full(&self) -> bool {
        self.small.is_some()
    }

    #[inline]
    pub fn is_large(&self, size: usize) -> bool {
        size >= if self.is_full() { LARGE } else { LARGE_IF_LIMITED }
    }

    /// Whether a block of this size would be paged.
    #[inline]
    pub fn takes(&self, size: usize) -> bool {
        self.is_full() || self.is_large(size)
    }

    /// A block of a size that it [`takes`](Self::takes).
    #[inline]
    pub fn allocate(&self, size: usize, align: usize, zeroed: bool) -> Option<NonNull<u8>> {
        let large = self.is_large(size.max(align));
        if large && size > self.capacity {
            return None;
        }
        // A process may run out of mappings.
        let block = large.then(|| self.large.allocate(&self.pager, size, align, zeroed)).flatten();
        block.or_else(|| {
            self.small
                .as_ref()
                .filter(|_| size.max(align) < 16 * LARGE)?
                .allocate(size, align, zeroed)
        })
    }

    #[inline]
    pub fn find(&self, start: NonNull<u8>) -> Option<Block> {
        if self.small.as_ref().is_some_and(|small| small.contains(start)) {
            return Some(Block::Small(start));
        }
        self.large.size_of(start).map(|len| Block::Large(start, len))
    }

    /// # Safety
    ///
    /// The block must not be used again.
    #[inline]
    pub unsafe fn free(&self, block: Block) {
        // SAFETY: as required.
        unsafe {
            match block {
                Block::Small(start) => {
                    self.small.iter().for_each(|small| small.free(&self.pager, start))
                }
                Block::Large(start, len) => self.large.free(&self.pager, start, len),
            }
        }
    }

    /// Resizes a block that stays of its kind. On `None` it is unchanged, and may be copied instead.
    ///
    /// # Safety
    ///
    /// If it succeeds, the old block must not be used again.
    pub unsafe fn resize(&self, block: Block, size: usize, align: usize) -> Option<NonNull<u8>> {
        // SAFETY: as required.
        unsafe {
            match (block, self.is_large(size)) {
                (Block::Small(start), false) => Small::resize(start, size, align),
                (Block::Large(start, len), true)
                    if align <= sys::info::page_size() && size <= self.capacity =>
                {
                    self.large.resize(start, len, size)
                }
                _ => None,
            }
        }
    }
}
