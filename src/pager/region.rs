//! Paged memory, as the program sees it.
#![allow(unsafe_code)]

use std::fmt;
use std::io::{self, Read, Write};
use std::mem::ManuallyDrop;
use std::ops::{Bound, Deref, DerefMut, Range, RangeBounds};
use std::sync::Arc;

use bytemuck::Pod;

use super::handle::Handle;
use crate::error::{Error, Result};
use crate::paging::tenants::{Backing, TenantId};
use crate::runtime::registry::Listing;
use crate::stats::Stats;
use crate::store::Store;
use crate::store::source::{FileMode, MappedFile};
use crate::sys::{self, memory::Mapping};
use crate::units::Bytes;
use crate::vm::page::Page;

/// The most that the file helpers move at a time.
const CHUNK: usize = 256 << 10;

/// Zeroed memory whose pages come and go under a [`Pager`](crate::Pager)'s cap. It dereferences to `[u8]`.
///
/// For an ordinary user, under [`Tracking::Mprotect`](crate::Tracking::Mprotect), and with
/// [`Serve::Inline`](crate::Serve::Inline), a system call fails with `EFAULT` on a page that is not mapped. [`pin`](Self::pin) the bytes first, use
/// [`read_from`](Self::read_from) and [`write_to`](Self::write_to), or ask for the [gate](crate::Builder::gate).
///
/// A forked child has its own snapshot of a region. A page that the store has lost raises SIGBUS.
pub struct Region {
    tenancy: Arc<Tenancy>,
    len: usize,
    sourced: bool,
}

/// What a region holds before it is written.
pub(super) enum Source {
    Zeros,
    Function(Arc<dyn Store>),
    File(Arc<MappedFile>, FileMode),
}

/// A mapping that is being paged.
struct Tenancy {
    pager: Arc<Handle>,
    tenant: TenantId,
    file: Option<(Arc<MappedFile>, FileMode)>,
    parts: ManuallyDrop<(Option<Listing>, Mapping)>,
}

/// Keeps part of a region resident, readable and writable, until it is dropped.
#[must_use = "the pages are unpinned when this is dropped"]
pub struct Pinned {
    tenancy: Arc<Tenancy>,
    bytes: Range<usize>,
}

impl Region {
    pub(super) fn new(pager: Arc<Handle>, len: usize, source: Source) -> Result<Self> {
        let step = || {
            format!(
                "reserve {} of address space (check ulimit -v, or ask for less)",
                Bytes(len as u64)
            )
        };
        let mapping = Mapping::new(len).map_err(|cause| Error::os(step())(cause))?;
        let range = mapping.range();
        let (backing, store, file): (_, Option<Arc<dyn Store>>, _) = match source {
            Source::Zeros => (Backing::Zeros, None, None),
            Source::Function(function) => (Backing::PrivateSource, Some(function), None),
            Source::File(file, mode) => {
                let backing = if mode == FileMode::Shared {
                    Backing::SharedSource
                } else {
                    Backing::PrivateSource
                };
                (backing, Some(file.clone()), Some((file, mode)))
            }
        };
        let tenant = pager.call(move |engine| engine.attach(range, backing, store))??;
        let (listed, owner) = (pager.listed, &raw const pager.runtime as usize);
        let mut tenancy =
            Tenancy { pager, tenant, file, parts: ManuallyDrop::new((None, mapping)) };
        tenancy.parts.0 =
            listed.then(|| Listing::new(tenancy.parts.1.range(), owner)).transpose()?;
        Ok(Self { tenancy: Arc::new(tenancy), len, sourced: backing != Backing::Zeros })
    }

    fn is_read_only(&self) -> bool {
        matches!(self.tenancy.file, Some((_, FileMode::ReadOnly)))
    }

    fn base(&self) -> usize {
        self.tenancy.parts.1.range().start
    }

    fn page_size(&self) -> usize {
        self.tenancy.pager.counters().page_bytes.get() as usize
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
    ///
    /// ```
    /// use std::io::Read;
    ///
    /// let mut region = pagecap::Pager::builder().cap(4 << 20).build()?.region(1 << 30)?;
    /// region[..100].fill(1);
    /// let pinned = region.pin(..100)?;
    /// std::fs::File::open("/dev/zero")?.read_exact(&mut region[..100])?;
    /// drop(pinned);
    /// assert_eq!(region[99], 0);
    /// # Ok::<(), std::io::Error>(())
    /// ```
    pub fn pin(&self, range: impl RangeBounds<usize>) -> Result<Pinned> {
        let bytes = self.addresses(range)?;
        let theirs = bytes.clone();
        self.tenancy.pager.call(move |engine| engine.pin(theirs))??;
        Ok(Pinned { tenancy: self.tenancy.clone(), bytes })
    }

    /// Starts reading a range in the background, as much of it as fits in half of the cap.
    pub fn prefetch(&self, range: impl RangeBounds<usize>) -> Result<()> {
        let bytes = self.addresses(range)?;
        self.tenancy.pager.call(move |engine| engine.prefetch(bytes))
    }

    /// Sets a range to zeros. Its whole pages give up their frames and their swap space, unread.
    /// It is an error on a region that has a file or a fill function.
    pub fn discard(&mut self, range: impl RangeBounds<usize>) -> Result<()> {
        if self.sourced {
            let text =
                "a region with a file or a fill function cannot be discarded; fill it with zeros";
            return Err(Error::Invalid(text.into()));
        }
        let (range, page) = (self.offsets(range)?, self.page_size());
        let start = range.start.next_multiple_of(page).min(range.end);
        let end = (range.end / page * page).max(start);
        if start < end {
            let bytes = self.addresses(start..end)?;
            self.tenancy.pager.call(move |engine| engine.discard(bytes))?;
        }
        self[range.start..start].fill(0);
        self[end..range.end].fill(0);
        Ok(())
    }

    /// Writes the dirty pages of a [shared](FileMode::Shared) file, and returns once all that was
    /// written before the call is durable. For any other region it does nothing.
    pub fn flush(&self) -> Result<()> {
        self.tenancy.flush()
    }

    /// This region's part of the pager's statistics. `cap_bytes` is its share of the cap.
    pub fn stats(&self) -> Result<Stats> {
        let tenant = self.tenancy.tenant;
        self.tenancy
            .pager
            .call(move |engine| Box::new(engine.tenant_stats(tenant)))
            .map(|stats| *stats)
    }

    /// Sets the share of the cap that this region is never made to give up, and the most it may have.
    pub fn set_limits(&self, min: usize, max: usize) -> Result<()> {
        let tenant = self.tenancy.tenant;
        self.tenancy.pager.call(move |engine| engine.set_limits(tenant, min, max))?
    }

    /// Fills a range from `reader`, and returns the bytes read: fewer only if the reader ends first.
    /// It works for any user and any size, through a small buffer of ordinary memory.
    ///
    /// ```
    /// let mut region = pagecap::Pager::builder().cap(4 << 20).build()?.region(16 << 20)?;
    /// assert_eq!(region.read_from(.., std::io::repeat(7))?, 16 << 20);
    /// let mut copy = Vec::new();
    /// region.write_to(..3, &mut copy)?;
    /// assert_eq!(copy, [7, 7, 7]);
    /// # Ok::<(), std::io::Error>(())
    /// ```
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
        assert!(
            !self.is_read_only(),
            "the file is mapped read-only; use FileMode::Private or Shared"
        );
        // SAFETY: as for `deref`, and the region is borrowed uniquely.
        unsafe { std::slice::from_raw_parts_mut(self.base() as *mut u8, self.len) }
    }
}

impl Tenancy {
    fn flush(&self) -> Result<()> {
        let Some((file, FileMode::Shared)) = &self.file else { return Ok(()) };
        let failed = || Error::os(format!("write {}", file.name()));
        let (tenant, mut next) = (self.tenant, Some(Page(0)));
        // A little at a time, so that faults are served in between.
        while let Some(from) = next {
            next =
                self.pager.call(move |engine| engine.flush_some(tenant, from))?.map_err(failed())?;
        }
        file.sync().map_err(failed())
    }
}

impl Drop for Tenancy {
    fn drop(&mut self) {
        match self.flush() {
            Err(Error::Os { cause, .. }) if cause.kind() == io::ErrorKind::Unsupported => {}
            Err(error) => {
                sys::stderr::say(&format!("{error}; the last changes to the region are lost"))
            }
            Ok(()) => {}
        }
        let tenant = self.tenant;
        // In a child that has no pager the mapping was never there, and is not ours to unmap.
        if self.pager.call(move |engine| engine.detach(tenant)).is_ok() {
            // SAFETY: the parts are not used again.
            unsafe { ManuallyDrop::drop(&mut self.parts) };
        }
    }
}

impl Drop for Pinned {
    fn drop(&mut self) {
        let bytes = self.bytes.clone();
        let _ = self.tenancy.pager.call(move |engine| engine.unpin(bytes));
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
