//! The process's heap: dormant at first, and under a pager from when its mappings outgrow its share.

use super::arch::page_size;
use super::dormant::Dormant;
use crate::mappings::area::{Area, HEAP};
use crate::mappings::request::MapRequest;
use crate::runtime::address_space::AddressSpace;
use crate::runtime::on_demand::OnDemand;
use crate::sys::paged_map;
use crate::sys::vm::{self, READ_WRITE};
use crate::vm::page::PageRange;

pub enum Heap {
    /// The gate is only for regions, or the process could not have a pager.
    Unpaged,
    Dormant(Box<Dormant>),
    Paged(&'static OnDemand),
}

// SAFETY: behind the gate, every thread has the same descriptors.
unsafe impl Send for Heap {}

/// The pages that hold some bytes.
pub fn pages_over(at: usize, len: usize) -> PageRange {
    PageRange::over(at..at.saturating_add(len), page_size())
}

/// Has the engine do `work` on the address space.
pub fn in_space<T: Send>(
    pager: &OnDemand,
    work: impl FnOnce(&mut AddressSpace<'_>) -> T + Send + 'static,
) -> T {
    pager.call(move |engine| work(&mut AddressSpace::of(engine)))
}

impl Heap {
    /// Whether any of a range is, or would be, paged.
    pub fn overlaps(&self, pages: PageRange) -> bool {
        match self {
            Self::Unpaged => false,
            Self::Dormant(dormant) => dormant.table().overlaps(pages),
            Self::Paged(pager) => pager.shared.lock().paging.memory().areas.overlaps(pages),
        }
    }

    /// Takes on a mapping that the kernel has just made, readable and writable.
    pub fn add(&mut self, pages: PageRange) {
        match self {
            Self::Unpaged => {}
            Self::Dormant(dormant) => dormant.add(pages, READ_WRITE),
            // It fails only if the process is out of mappings. The bytes stay right.
            Self::Paged(pager) => _ = in_space(pager, move |it| it.adopt(pages, Area::new(HEAP))),
        }
    }

    /// Makes a private anonymous mapping that the program has asked for, or that its stack grows into. A dormant
    /// heap should have been charged for it.
    pub fn map(
        &mut self,
        request @ MapRequest { at, len, prot, .. }: MapRequest,
    ) -> nix::Result<usize> {
        const NO_FILE: (i32, i64) = (-1, 0);
        // SAFETY: it replaces only what the program has asked it to, or has never touched.
        unsafe {
            match self {
                Self::Unpaged => vm::map((at, len), prot, request.flags, NO_FILE),
                Self::Dormant(dormant) => {
                    let flags = request.kernel_flags();
                    let start =
                        vm::map((paged_map::place(at, len, flags), len), prot, flags, NO_FILE);
                    start.inspect(|start| dormant.add(pages_over(*start, len), prot))
                }
                Self::Paged(pager) => in_space(pager, move |space| space.mmap(request)),
            }
        }
    }

    /// Makes a call that takes a range away, or puts something else there. `succeeded` judges its result.
    pub fn replace(
        &mut self,
        pages: PageRange,
        call: impl FnOnce() -> isize + Send + 'static,
        succeeded: impl FnOnce(isize) -> bool + Send + 'static,
    ) -> isize {
        match (self.overlaps(pages), self) {
            (true, Self::Paged(pager)) => {
                in_space(pager, move |space| space.replace(pages, call, succeeded))
            }
            (_, heap) => {
                let result = call();
                if let (Self::Dormant(dormant), true) = (heap, succeeded(result)) {
                    dormant.update(|table| table.remove(pages));
                }
                result
            }
        }
    }

    /// Leaves a range to the kernel, with its bytes.
    pub fn unpage(&mut self, pages: PageRange) {
        match (self.overlaps(pages), self) {
            (_, Self::Dormant(dormant)) => dormant.update(|table| table.remove(pages)),
            (true, Self::Paged(pager)) => in_space(pager, move |space| space.unpage(pages)),
            _ => {}
        }
    }
}
