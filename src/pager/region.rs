//! Paged memory, as the program sees it.
#![allow(unsafe_code)]

use std::fmt;
use std::io::{self, Read, Write};
use std::mem::ManuallyDrop;
use std::ops::{Bound, Deref, DerefMut, Range, RangeBounds};
use std::sync::Arc;

use bytemuck::Pod;

use super::Pager;
use crate::sys::memory::Mapping;
use crate::tracking::registry::Listing;
use crate::units::Bytes;
use crate::{Error, Result};

/// The most that the file helpers move at a time.
const CHUNK: usize = 256 << 10;

/// Zeroed memory whose pages come and go under a [`Pager`]'s cap. It dereferences to `[u8]`.
///
/// For an ordinary user, and under [`Tracking::Mprotect`](crate::Tracking::Mprotect), a system call
/// fails with `EFAULT` on a page that is not mapped. [`pin`](Self::pin) the bytes first, or use
/// [`read_from`](Self::read_from) and [`write_to`](Self::write_to).
///
/// A forked child that touches a region dies of SIGSEGV. A page that the store has lost raises SIGBUS.
pub struct Region {
    area: Arc<Area>,
    len: usize,
}

/// A mapping that the engine is paging.
struct Area {
    pager: Pager,
    parts: ManuallyDrop<(Option<Listing>, Mapping)>,
}

/// Keeps part of a region resident, readable and writable, until it is dropped.
#[must_use = "the pages are unpinned when this is dropped"]
pub struct Pinned {
    area: Arc<Area>,
    bytes: Range<usize>,
}

impl Region {
    pub(super) fn new(pager: Pager, len: usize) -> Result<Self> {
        let step = || {
            format!(
                "reserve {} of address space (check ulimit -v, or ask for less)",
                Bytes(len as u64)
            )
        };
        let mapping = Mapping::new(len).map_err(|cause| Error::os(step())(cause))?;
        let range = mapping.range();
        let traps = pager.0.call(move |engine| engine.attach(range))??;
        let mut area = Area { pager, parts: ManuallyDrop::new((None, mapping)) };
        area.parts.0 = Some(Listing::new(area.parts.1.range(), traps)?);
        Ok(Self { area: Arc::new(area), len })
    }

    fn base(&self) -> usize {
        self.area.parts.1.range().start
    }

    fn page_size(&self) -> usize {
        self.area.pager.0.shared.counters.page_bytes.get() as usize
    }

    fn offsets(&self, range: impl RangeBounds<usize>) -> Result<Range<usize>> {
        let start = match range.start_bound() {
            Bound::Included(start) => *start,
            Bound::Excluded(start) => start.saturating_add(1),
            Bound::Unbounded => 0,
        };
        let end = match range.end_bound() {
            Bound::Included(end) => end.saturating_add(1),
            Bound::Excluded(end) => *end,
            Bound::Unbounded => self.len,
        };
        if start > end || end > self.len {
            return Err(Error::Invalid(format!(
                "the range {start}..{end} is not inside the region's 0..{}",
                self.len
            )));
        }
        Ok(start..end)
    }

    fn addresses(&self, range: impl RangeBounds<usize>) -> Result<Range<usize>> {
        self.offsets(range).map(|range| self.base() + range.start..self.base() + range.end)
    }

    /// The region as whole values of `T`. Bytes left over at the end are not included.
    pub fn as_slice_of<T: Pod>(&self) -> &[T] {
        bytemuck::cast_slice(&self[..self.len - self.len % size_of::<T>()])
    }

    /// As [`as_slice_of`](Self::as_slice_of), for writing.
    pub fn as_mut_slice_of<T: Pod>(&mut self) -> &mut [T] {
        let len = self.len - self.len % size_of::<T>();
        bytemuck::cast_slice_mut(&mut self[..len])
    }

    /// Brings a range in and keeps it there, so that system calls can read and write it. The pages
    /// count as written. Up to half of the cap can be pinned at once.
    pub fn pin(&self, range: impl RangeBounds<usize>) -> Result<Pinned> {
        let (bytes, page) = (self.addresses(range)?, self.page_size());
        let pager = &self.area.pager.0;
        let theirs = bytes.clone();
        pager.call(move |engine| engine.pin(theirs))??;
        let pinned = Pinned { area: self.area.clone(), bytes: bytes.clone() };
        if !bytes.is_empty() {
            for address in (bytes.start / page * page..bytes.end).step_by(page) {
                // SAFETY: the address is in the region, which is borrowed.
                unsafe { (address as *const u8).read_volatile() };
            }
            pager.call(move |engine| engine.make_writable(bytes))?;
        }
        Ok(pinned)
    }

    /// Starts reading a range in the background, as much of it as fits in half of the cap.
    pub fn prefetch(&self, range: impl RangeBounds<usize>) -> Result<()> {
        let bytes = self.addresses(range)?;
        self.area.pager.0.call(move |engine| engine.prefetch(bytes))
    }

    /// Sets a range to zeros. Its whole pages give up their frames and their swap space, unread.
    pub fn discard(&mut self, range: impl RangeBounds<usize>) -> Result<()> {
        let (range, page) = (self.offsets(range)?, self.page_size());
        let start = range.start.next_multiple_of(page).min(range.end);
        let end = (range.end / page * page).max(start);
        if start < end {
            let bytes = self.addresses(start..end)?;
            self.area.pager.0.call(move |engine| engine.discard(bytes))?;
        }
        self[range.start..start].fill(0);
        self[end..range.end].fill(0);
        Ok(())
    }

    /// Fills a range from `reader`, and returns the bytes read: fewer only if the reader ends first.
    /// It works for any user and any size, through a small buffer of ordinary memory.
    pub fn read_from(
        &mut self,
        range: impl RangeBounds<usize>,
        mut reader: impl Read,
    ) -> io::Result<usize> {
        let range = self.offsets(range)?;
        let (mut buffer, mut at) = (vec![0; range.len().min(CHUNK)], range.start);
        while at < range.end {
            match reader.read(&mut buffer[..CHUNK.min(range.end - at)]) {
                Ok(0) => break,
                Ok(count) => {
                    self[at..at + count].copy_from_slice(&buffer[..count]);
                    at += count;
                }
                Err(cause) if cause.kind() == io::ErrorKind::Interrupted => {}
                Err(cause) => return Err(cause),
            }
        }
        Ok(at - range.start)
    }

    /// Writes a range to `writer`, for any user and any size. Clean pages stay clean.
    pub fn write_to(
        &self,
        range: impl RangeBounds<usize>,
        mut writer: impl Write,
    ) -> io::Result<()> {
        let mut buffer = Vec::new();
        self[self.offsets(range)?].chunks(CHUNK).try_for_each(|chunk| {
            chunk.clone_into(&mut buffer);
            writer.write_all(&buffer)
        })
    }
}

impl Deref for Region {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        // SAFETY: the mapping lives as long as the region, and paging never changes its bytes.
        unsafe { std::slice::from_raw_parts(self.base() as *const u8, self.len) }
    }
}

impl DerefMut for Region {
    fn deref_mut(&mut self) -> &mut [u8] {
        // SAFETY: as for `deref`, and the region is borrowed uniquely.
        unsafe { std::slice::from_raw_parts_mut(self.base() as *mut u8, self.len) }
    }
}

impl Drop for Area {
    fn drop(&mut self) {
        let range = self.parts.1.range();
        // In a forked child the mapping was never there, and is not ours to unmap.
        if self.pager.0.call(move |engine| engine.detach(range)).is_ok() {
            // SAFETY: the parts are not used again.
            unsafe { ManuallyDrop::drop(&mut self.parts) };
        }
    }
}

impl Drop for Pinned {
    fn drop(&mut self) {
        let bytes = self.bytes.clone();
        let _ = self.area.pager.0.call(move |engine| engine.unpin(bytes));
    }
}

impl fmt::Debug for Region {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Region").field("address", &self.as_ptr()).field("len", &self.len).finish()
    }
}

impl fmt::Debug for Pinned {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Pinned").field("len", &self.bytes.len()).finish_non_exhaustive()
    }
}
