//! The pager's own mappings, and the addresses of pages, slots and buffers.
#![allow(unsafe_code)]

use std::ops::Range;
use std::sync::Arc;

use super::page::{BufferId, Location, Page, PageRange};
use crate::error::{Error, Result};
use crate::options::{Feature, Options};
use crate::sys::host::Host;
use crate::sys::info::table_span;
use crate::sys::memory::{GrowingMapping, Mapping, Memory};
use crate::sys::vm;

/// Address space for parked pages, unless the cap asks for more.
const PARKING_BYTES: usize = 1 << 38;
/// Buffers that fill less than one part in this many of a huge page do not get one, even for a moment.
/// The rest of it is in no charge, and many small processes may start to page at once.
const WORTH_A_HUGE_PAGE: usize = 2;
/// Nor do they where huge pages are larger than this, as it would all be above the cap.
const LARGEST_HUGE_PAGE: usize = 2 << 20;

/// What the parking area starts with if it grows, and the least that it grows by.
const PARKING_STEP: usize = 4 << 20;

enum Parking {
    Reserved(Mapping),
    Growing(GrowingMapping),
}

impl Parking {
    fn range(&self) -> Range<usize> {
        match self {
            Self::Reserved(mapping) => mapping.range(),
            Self::Growing(mapping) => mapping.range(),
        }
    }

    fn new(cap_bytes: usize, host: Host) -> std::io::Result<Self> {
        if host.is_gate() {
            let mapping = GrowingMapping::new();
            mapping.grow(PARKING_STEP, |_| Ok(()))?;
            return Ok(Self::Growing(mapping));
        }
        let least = cap_bytes.saturating_mul(3).min(1 << 44);
        // Under a limit on address space, settle for what this cap needs.
        Mapping::new(least.max(PARKING_BYTES)).or_else(|_| Mapping::new(least)).map(Self::Reserved)
    }
}

/// The pager's own mappings. They cost only address space until they are used.
pub struct OwnMemory {
    parking: Parking,
    /// They lie in huge pages. Scattered in physical memory, each page would be a segment of its own
    /// to the disk, and on a virtual one that costs four times the transfer.
    buffers: Mapping,
    zeros: Mapping,
    page_size: usize,
}

impl OwnMemory {
    /// `zeros` is the most pages that are filled at once.
    pub fn reserve(
        cap_bytes: usize,
        page_size: usize,
        buffers: usize,
        zeros: usize,
        host: Host,
    ) -> Result<Self> {
        let parking =
            Parking::new(cap_bytes, host).map_err(Error::os("reserve the parking area"))?;
        let [buffers, zeros] = [buffers, zeros]
            .map(|pages| Mapping::new(pages * page_size).map_err(Error::os("reserve I/O buffers")));
        let (buffers, zeros) = (buffers?, zeros?);
        // Copying on write would break a huge page up.
        // SAFETY: no buffer is in use across a fork.
        unsafe { vm::advise(buffers.range(), libc::MADV_WIPEONFORK) }
            .map_err(Error::os("set up I/O buffers"))?;
        Ok(Self { parking, buffers, zeros, page_size })
    }

    pub fn parking_slots(&self) -> usize {
        self.parking.range().len() / self.page_size
    }
}

/// What every way of paging has in common.
pub struct Space {
    own: Arc<OwnMemory>,
    memory: Memory,
}

impl Space {
    /// # Safety
    ///
    /// The caller must pass only pages of live mappings that it manages, and slots and buffers that it
    /// has to itself. It must keep the bytes that the program sees unchanged.
    pub unsafe fn new(own: Arc<OwnMemory>, options: &Options, host: Host) -> Self {
        // SAFETY: as required.
        Self { own, memory: unsafe { Memory::new(options.allows(Feature::ProcessMadvise), host) } }
    }

    pub fn page_size(&self) -> usize {
        self.own.page_size
    }

    pub fn parking(&self) -> Range<usize> {
        self.own.parking.range()
    }

    pub fn own_memory(&self) -> &Arc<OwnMemory> {
        &self.own
    }

    pub fn page_at(&self, address: usize) -> Page {
        Page((address >> self.own.page_size.trailing_zeros()) as u64)
    }

    pub fn pages_over(&self, bytes: &Range<usize>) -> PageRange {
        PageRange::over(bytes.clone(), self.own.page_size)
    }

    pub fn bytes_of(&self, pages: PageRange) -> Range<usize> {
        pages.bytes(self.own.page_size)
    }

    pub fn bytes_at(&self, first: Location, pages: usize) -> Range<usize> {
        let OwnMemory { parking, buffers, zeros, page_size } = &*self.own;
        let start = match first {
            Location::Home(page) => page.0 as usize * page_size,
            Location::Parked(slot) => parking.range().start + slot.0 as usize * page_size,
            Location::Buffer(buffer) => buffers.range().start + buffer.0 as usize * page_size,
            Location::Zeros => zeros.range().start,
        };
        start..start + pages * page_size
    }

    pub fn memory(&self) -> &Memory {
        &self.memory
    }

    pub fn advise(&self, pages: PageRange, advice: i32) -> nix::Result<()> {
        self.memory.advise(self.bytes_of(pages), advice)
    }

    /// Frees the pages in these ranges.
    pub(super) fn discard(&self, ranges: &[PageRange]) {
        self.memory.discard(ranges.iter().map(|pages| self.bytes_of(*pages)));
    }

    /// Makes the parking area larger, if it can grow and is filling up. Returns its slots if it did.
    pub(super) fn grow_parking(
        &self,
        used: usize,
        prepare: impl FnOnce(Range<usize>) -> nix::Result<()>,
    ) -> Option<usize> {
        let Parking::Growing(mapping) = &self.own.parking else { return None };
        let len = mapping.range().len();
        (used * self.own.page_size > len / 4 * 3).then_some(())?;
        mapping.grow((len / 4).max(PARKING_STEP), prepare).ok()?;
        Some(self.own.parking_slots())
    }

    pub(super) fn reset_buffers(&self, count: usize) {
        self.memory.discard([self.own.buffers.range()]);
        if count > 0 {
            self.populate_buffers(count);
        }
    }

    fn populate_buffers(&self, count: usize) {
        let Range { start, end } = self.bytes_at(Location::Buffer(BufferId(0)), count);
        let whole = start..end.next_multiple_of(table_span());
        if (end - start) * WORTH_A_HUGE_PAGE < whole.len()
            || table_span() > LARGEST_HUGE_PAGE
            || self.memory.advise(whole.clone(), libc::MADV_HUGEPAGE).is_err()
        {
            return;
        }
        if end < whole.end {
            self.memory.fill(start..start + 1, |byte| byte[0] = 0);
            // This splits the huge page, so that the rest of it is really freed.
            let _ = self.memory.advise(end..whole.end, libc::MADV_COLD);
            let _ = self.memory.advise(whole.clone(), libc::MADV_NOHUGEPAGE);
            self.memory.discard(std::iter::once(end..whole.end));
        }
    }
}
