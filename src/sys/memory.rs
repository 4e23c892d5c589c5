//! Anonymous mappings, and the calls that change the pages in them.

use std::io;
use std::ops::Range;
use std::os::fd::{AsRawFd, FromRawFd, OwnedFd};

use memmap2::{Advice, MmapOptions, MmapRaw};
use nix::errno::Errno;
use nix::sys::memfd::{MFdFlags, memfd_create};

const READ_WRITE: i32 = libc::PROT_READ | libc::PROT_WRITE;

/// Reserved, zeroed memory that shares no page table with another mapping. A forked child does not
/// inherit it, because there it would read zeros in place of absent pages.
#[derive(Debug)]
pub struct Mapping {
    _map: MmapRaw,
    range: Range<usize>,
}

impl Mapping {
    pub fn new(len: usize) -> io::Result<Self> {
        let span = super::table_span();
        let padded = len.max(1).checked_next_multiple_of(span).and_then(|n| n.checked_add(span));
        let padded = padded.ok_or(Errno::ENOMEM)?;
        let map = MmapOptions::new().len(padded).no_reserve_swap().map_anon()?;
        map.advise(Advice::DontFork)?;
        // This fails only on a kernel without huge pages.
        let _ = map.advise(Advice::NoHugePage);
        let map = MmapRaw::from(map);
        let start = (map.as_mut_ptr() as usize).next_multiple_of(span);
        Ok(Self { _map: map, range: start..start + padded - span })
    }

    /// The usable addresses: at least the length asked for, in whole page tables.
    pub fn range(&self) -> Range<usize> {
        self.range.clone()
    }
}

/// What `mprotect` lets the program do with a page.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Access {
    None,
    Read,
    Full,
}

/// The right to read and change the pages of a pager's own mappings.
#[derive(Debug)]
pub struct Memory {
    /// This process, where the kernel lets it discard many ranges in one call.
    process: Option<OwnedFd>,
}

impl Memory {
    /// # Safety
    ///
    /// The holder must pass only addresses inside live [`Mapping`]s that it manages, keep the bytes
    /// that the program sees there unchanged, and hold no slice of a page while it changes.
    pub unsafe fn new(batch: bool) -> Self {
        // SAFETY: the call returns a new descriptor, or -1.
        let fd = batch.then(|| unsafe { libc::syscall(libc::SYS_pidfd_open, libc::getpid(), 0) });
        // SAFETY: nothing else owns the descriptor.
        let process = fd.filter(|fd| *fd >= 0).map(|fd| unsafe { OwnedFd::from_raw_fd(fd as i32) });
        Self { process }
    }

    pub fn bytes(&self, range: Range<usize>) -> &[u8] {
        // SAFETY: the range is mapped and not changing, as `new` requires.
        unsafe { std::slice::from_raw_parts(range.start as *const u8, range.len()) }
    }

    pub fn copy(&self, to: Range<usize>, from: usize) {
        // SAFETY: both ranges are mapped, as `new` requires, and lie in different mappings.
        unsafe { std::ptr::copy_nonoverlapping(from as *const u8, to.start as *mut u8, to.len()) }
    }

    /// Frees the pages in these ranges, and any page table that a range covers whole.
    pub fn discard(&mut self, ranges: &[Range<usize>]) {
        for batch in ranges.chunks(libc::UIO_MAXIOV as usize) {
            if batch.len() > 1 && self.discard_together(batch) {
                continue;
            }
            for range in batch {
                // SAFETY: the range is ours to change, as `new` requires.
                if unsafe { libc::madvise(range.start as _, range.len(), libc::MADV_DONTNEED) } != 0
                {
                    let cause = Errno::last();
                    super::fatal(&format!(
                        "cannot free pages ({cause}); do not mlock paged memory"
                    ));
                }
            }
        }
    }

    fn discard_together(&mut self, ranges: &[Range<usize>]) -> bool {
        let Some(process) = &self.process else { return false };
        let list: Vec<libc::iovec> = ranges.iter().map(iovec).collect();
        let (fd, advice) = (process.as_raw_fd(), libc::MADV_DONTNEED);
        // SAFETY: the list outlives the call, and its ranges are ours to change.
        let done = unsafe {
            libc::syscall(libc::SYS_process_madvise, fd, list.as_ptr(), list.len(), advice, 0)
        };
        if done < 0 {
            self.process = None;
        }
        done as usize == ranges.iter().map(Range::len).sum::<usize>()
    }

    /// Fails when the process has as many mappings as `vm.max_map_count` allows.
    pub fn protect(&self, range: Range<usize>, access: Access) -> nix::Result<()> {
        let flags = match access {
            Access::None => libc::PROT_NONE,
            Access::Read => libc::PROT_READ,
            Access::Full => READ_WRITE,
        };
        // SAFETY: the range is ours to change, as `new` requires.
        Errno::result(unsafe { libc::mprotect(range.start as _, range.len(), flags) }).map(drop)
    }

    /// Maps an empty file over a range, so that every touch of it raises SIGBUS.
    pub fn ruin(&self, range: Range<usize>) -> nix::Result<()> {
        let file = memfd_create("pagecap-lost", MFdFlags::MFD_CLOEXEC)?;
        self.replace(range, libc::MAP_SHARED, file.as_raw_fd())
    }

    /// Undoes [`ruin`](Self::ruin). The range must then be registered again.
    pub fn renew(&self, range: Range<usize>) -> nix::Result<()> {
        self.replace(range, libc::MAP_PRIVATE | libc::MAP_ANONYMOUS | libc::MAP_NORESERVE, -1)
    }

    fn replace(&self, range: Range<usize>, flags: i32, fd: i32) -> nix::Result<()> {
        let (start, len) = (range.start as *mut libc::c_void, range.len());
        // SAFETY: the range is ours to change, as `new` requires.
        unsafe {
            Errno::result(libc::mmap(start, len, READ_WRITE, flags | libc::MAP_FIXED, fd, 0))?;
            Errno::result(libc::madvise(start, len, libc::MADV_DONTFORK)).map(drop)
        }
    }
}

pub fn iovec(range: &Range<usize>) -> libc::iovec {
    libc::iovec { iov_base: range.start as _, iov_len: range.len() }
}

/// Appends a range, joining it to the last one if they touch.
pub fn push_joined(ranges: &mut Vec<Range<usize>>, next: Range<usize>) {
    match ranges.last_mut() {
        Some(last) if last.end == next.start => last.end = next.end,
        _ => ranges.push(next),
    }
}
