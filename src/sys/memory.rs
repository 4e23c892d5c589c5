//! Anonymous mappings, and the calls that change the pages in them.

use std::fs::File;
use std::io;
use std::marker::PhantomData;
use std::mem::MaybeUninit;
use std::ops::{Deref, Range};
use std::os::fd::{AsRawFd, OwnedFd, RawFd};
use std::os::unix::fs::FileExt;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};

use bytemuck::Zeroable;
use nix::errno::Errno;
use nix::fcntl::{FcntlArg, SealFlag, fcntl};
use nix::sys::memfd::{MFdFlags, memfd_create};

use super::futex;
use super::guarded::Fd;
use super::host::Host;
use super::info::{has_kernel_swap, page_size, table_span};
use super::process::check_file_limit;
use super::stderr::fatal;
use super::vm::{self, READ_WRITE};

/// The most ranges to discard in one call.
const BATCH: usize = 256;

/// How much of a region or an arena a core dump holds. The kernel goes through every page, touched or
/// not, and sends each to a pipe, so a tebibyte would take hours.
pub const DUMPED: usize = 1 << 30;

/// A readable and writable mapping. It is made without libc's `mmap`, which the program may have patched.
#[derive(Debug)]
struct Mapped(Range<usize>);

impl Mapped {
    fn new(len: usize, flags: i32, fd: RawFd) -> io::Result<Self> {
        // SAFETY: the mapping is new.
        let start = unsafe { vm::map((0, len), READ_WRITE, flags, (fd, 0)) }?;
        Ok(Self(start..start + len))
    }
}

impl Drop for Mapped {
    fn drop(&mut self) {
        // SAFETY: this is its owner.
        let _ = unsafe { vm::unmap(self.0.start, self.0.len()) };
    }
}

fn anonymous(len: usize) -> io::Result<Mapped> {
    Mapped::new(len, vm::OWN, -1)
}

/// After `mlockall(MCL_FUTURE)`, the kernel would fill a whole reservation at once.
fn check_unlocked() -> io::Result<()> {
    let probe = anonymous(1)?;
    // SAFETY: the mapping is new. The call is refused only if it is locked.
    unsafe { vm::advise(probe.0.clone(), libc::MADV_DONTNEED) }
        .map_err(|_| io::Error::other("this process locks all new memory; call munlockall first"))
}

/// Reserved, zeroed memory that shares no page table with another mapping, and is in no core dump.
#[derive(Debug)]
pub struct Mapping {
    _map: Mapped,
    range: Range<usize>,
}

impl Mapping {
    pub fn new(len: usize) -> io::Result<Self> {
        let span = table_span();
        let padded = len.max(1).checked_next_multiple_of(span).and_then(|n| n.checked_add(span));
        let padded = padded.ok_or(Errno::ENOMEM)?;
        let map = check_unlocked().and_then(|()| anonymous(padded))?;
        // SAFETY: the mapping is new, and the advice changes no byte.
        unsafe {
            vm::advise(map.0.clone(), libc::MADV_DONTDUMP)?;
            // This fails only on a kernel without huge pages.
            let _ = vm::advise(map.0.clone(), libc::MADV_NOHUGEPAGE);
        }
        let start = map.0.start.next_multiple_of(span);
        Ok(Self { _map: map, range: start..start + padded - span })
    }

    /// The usable addresses: at least the length asked for, in whole page tables.
    pub fn range(&self) -> Range<usize> {
        self.range.clone()
    }
}

/// Reserved memory that takes address space only as it is needed, for a process with a limit on that.
#[derive(Debug)]
pub struct GrowingMapping {
    start: usize,
    len: AtomicUsize,
}

impl GrowingMapping {
    /// Neither the kernel nor `paged_map` puts anything here, so there is room to grow in.
    const WINDOW: Range<usize> = 0x1800_0000_0000..0x2000_0000_0000;

    /// It is empty, and is never unmapped.
    pub fn new() -> Self {
        let offset = super::process::random() as usize % Self::WINDOW.len();
        Self { start: Self::WINDOW.start + offset / table_span() * table_span(), len: 0.into() }
    }

    pub fn range(&self) -> Range<usize> {
        self.start..self.start + self.len.load(Relaxed)
    }

    /// Adds to its end, if `prepare` succeeds on the new part. Only one thread may call it at a time.
    pub fn grow(
        &self,
        len: usize,
        prepare: impl FnOnce(Range<usize>) -> nix::Result<()>,
    ) -> nix::Result<()> {
        let (end, len) = (self.range().end, len.next_multiple_of(table_span()));
        // SAFETY: the call replaces nothing, and the rest concern only the new part.
        unsafe {
            vm::map((end, len), READ_WRITE, vm::OWN | libc::MAP_FIXED_NOREPLACE, (-1, 0))?;
            for advice in [libc::MADV_DONTDUMP, libc::MADV_NOHUGEPAGE] {
                let _ = vm::advise(end..end + len, advice);
            }
            prepare(end..end + len).inspect_err(|_| _ = vm::unmap(end, len))?;
        }
        self.len.fetch_add(len, Relaxed);
        Ok(())
    }
}

/// A `T` in pages of its own, all zeros at first.
pub struct MmapBox<T> {
    /// Room for two: the second can be shared.
    map: Mapped,
    /// Where the one in use is.
    offset: AtomicUsize,
    value: PhantomData<T>,
}

impl<T> MmapBox<T> {
    fn of(map: Mapped) -> Self {
        Self { map, offset: AtomicUsize::new(0), value: PhantomData }
    }
}

impl<T: Zeroable + Sync> MmapBox<T> {
    pub fn new() -> io::Result<Self> {
        anonymous(2 * size_of::<T>().next_multiple_of(page_size())).map(Self::of)
    }

    /// One that a forked child finds all zeros again.
    pub fn wiped_on_fork() -> io::Result<Self> {
        let boxed = Self::new()?;
        // SAFETY: zeros are a valid `T`.
        unsafe { vm::advise(boxed.range(), libc::MADV_WIPEONFORK) }?;
        Ok(boxed)
    }

    fn range(&self) -> Range<usize> {
        self.map.0.clone()
    }
}

/// A type that any bytes are a value of, even while another process changes them.
///
/// # Safety
///
/// It must be `repr(C)`, and made of atomic integers only.
pub unsafe trait Sharable: Zeroable + Sync {}

impl<T: Sharable> MmapBox<T> {
    /// A file in memory that holds a `T` of zeros.
    pub fn new_file(name: &str) -> io::Result<File> {
        check_file_limit(size_of::<T>() as u64)?;
        let flags = MFdFlags::MFD_CLOEXEC | MFdFlags::MFD_ALLOW_SEALING;
        let file = File::from(memfd_create(name, flags)?);
        file.write_all_at(&[0], size_of::<T>() as u64 - 1)?;
        fcntl(&file, FcntlArg::F_ADD_SEALS(SealFlag::F_SEAL_SHRINK))?;
        Ok(file)
    }

    /// Sets the value to zeros in a new file, which another process can [`view`](Self::view). If
    /// there can be no file, as under a tight `ulimit`, it goes back to one that is not shared.
    pub fn share_afresh(&self) -> io::Result<OwnedFd> {
        self.offset.store(0, Relaxed);
        let (start, half) = (self.range().start, self.range().len() / 2);
        let file = Self::new_file("pagecap")?;
        let flags = libc::MAP_SHARED | libc::MAP_FIXED;
        // SAFETY: the pages are this box's, and their new contents are a valid `T`.
        unsafe { vm::map((start + half, half), READ_WRITE, flags, (file.as_raw_fd(), 0)) }?;
        self.offset.store(half, Relaxed);
        Ok(file.into())
    }

    pub fn view(file: &File) -> io::Result<Self> {
        let sealed = fcntl(file, FcntlArg::F_GET_SEALS)? & libc::F_SEAL_SHRINK != 0;
        if !sealed || file.metadata()?.len() != size_of::<T>() as u64 {
            return Err(io::ErrorKind::InvalidData.into());
        }
        Mapped::new(size_of::<T>(), libc::MAP_SHARED, file.as_raw_fd()).map(Self::of)
    }
}

impl<T> Deref for MmapBox<T> {
    type Target = T;

    fn deref(&self) -> &T {
        // SAFETY: the mapping is aligned and large enough, and always holds a valid `T`.
        unsafe { &*((self.map.0.start + self.offset.load(Relaxed)) as *const T) }
    }
}

/// The right to read and change the pages of a pager's own mappings.
#[derive(Debug)]
pub struct Memory {
    /// This process, where the kernel lets it discard many ranges in one call.
    process: Option<Fd>,
    batches: AtomicBool,
}

impl Memory {
    /// # Safety
    ///
    /// The holder must pass only addresses inside live mappings that it manages, keep the bytes
    /// that the program sees there unchanged, and hold no slice of a page while it changes.
    pub unsafe fn new(batch: bool, host: Host) -> Self {
        Self {
            process: batch
                .then(super::fds::own_process)
                .and_then(Result::ok)
                .map(|fd| host.keep(fd)),
            batches: true.into(),
        }
    }

    pub fn fd(&self) -> Option<RawFd> {
        self.process.as_ref().map(AsRawFd::as_raw_fd)
    }

    pub fn bytes(&self, range: Range<usize>) -> &[u8] {
        // SAFETY: the range is mapped and not changing, as `new` requires.
        unsafe { std::slice::from_raw_parts(range.start as *const u8, range.len()) }
    }

    pub fn copy(&self, to: Range<usize>, from: usize) {
        // SAFETY: both ranges are mapped, as `new` requires, and lie in different mappings.
        unsafe { std::ptr::copy_nonoverlapping(from as *const u8, to.start as *mut u8, to.len()) }
    }

    /// Lets `fill` write a buffer or a parking slot.
    pub fn fill<T>(&self, range: Range<usize>, fill: impl FnOnce(&mut [u8]) -> T) -> T {
        // SAFETY: the range is mapped and no one else's, as `new` requires.
        fill(unsafe { std::slice::from_raw_parts_mut(range.start as *mut u8, range.len()) })
    }

    /// Gives advice that leaves the bytes as they are, or that the program asked for.
    pub fn advise(&self, range: Range<usize>, advice: i32) -> nix::Result<()> {
        // SAFETY: the range is ours to change, as `new` requires.
        unsafe { vm::advise(range, advice) }
    }

    /// Has the kernel supply those pages of a range that are writable and absent. No byte changes.
    pub fn populate(&self, range: Range<usize>) {
        // The advice came with Linux 5.14, and stops at a page that is not writable.
        if self.advise(range.clone(), libc::MADV_POPULATE_WRITE).is_err() {
            range.step_by(page_size()).for_each(futex::rewrite);
        }
    }

    /// Touches the first page of a mapping, and may leave it writable. The pieces that `mprotect` cuts can merge
    /// again only if they share an `anon_vma`, which the kernel gives a mapping at its first write. It also stops
    /// charging for a mapping that is closed before that, which then differs from its neighbours.
    pub fn touch_first(&self, start: usize) {
        let page = start..start + page_size();
        if self.advise(page.clone(), libc::MADV_POPULATE_WRITE).is_err()
            && self.protect(page, READ_WRITE).is_ok()
        {
            futex::rewrite(start);
        }
    }

    /// Frees the pages in these ranges, and any page table that a range covers whole.
    pub fn discard(&self, ranges: impl IntoIterator<Item = Range<usize>>) {
        self.free(ranges, libc::MADV_DONTNEED);
    }

    /// Lets the kernel free them whenever it wants, or frees them now if it cannot do that.
    pub fn free_lazily(&self, ranges: impl IntoIterator<Item = Range<usize>>) {
        self.free(ranges, libc::MADV_FREE);
    }

    fn free(&self, ranges: impl IntoIterator<Item = Range<usize>>, advice: i32) {
        let (mut ranges, mut batch) =
            (ranges.into_iter().peekable(), [const { MaybeUninit::uninit() }; BATCH]);
        while ranges.peek().is_some() {
            let filled = batch
                .iter_mut()
                .zip(&mut ranges)
                .map(|(place, range)| place.write(iovec(&range)))
                .count();
            // SAFETY: so many have just been written.
            let batch =
                unsafe { std::slice::from_raw_parts(batch.as_ptr().cast::<libc::iovec>(), filled) };
            if batch.len() > 1 && self.free_together(batch, advice) {
                continue;
            }
            for range in
                batch.iter().map(|one| one.iov_base as usize..one.iov_base as usize + one.iov_len)
            {
                let outcome = self.advise(range.clone(), advice);
                if let Err(cause) = outcome.or_else(|_| self.advise(range, libc::MADV_DONTNEED)) {
                    fatal(&format!(
                        "cannot free pages ({cause}); do not lock or unmap paged memory behind the \
                         pager's back"
                    ));
                }
            }
        }
    }

    fn free_together(&self, ranges: &[libc::iovec], advice: i32) -> bool {
        let Some(process) = self.process.as_ref().filter(|_| self.batches.load(Relaxed)) else {
            return false;
        };
        let (fd, advice) = (process.as_raw_fd() as usize, advice as usize);
        // SAFETY: the list outlives the call, and its ranges are ours to change.
        let done = unsafe {
            vm::call(
                libc::SYS_process_madvise,
                [fd, ranges.as_ptr() as usize, ranges.len(), advice, 0, 0],
            )
        };
        self.batches.store(done.is_ok(), Relaxed);
        done == Ok(ranges.iter().map(|range| range.iov_len).sum())
    }

    /// Fails when the process has as many mappings as `vm.max_map_count` allows.
    pub fn protect(&self, range: Range<usize>, prot: i32) -> nix::Result<()> {
        // SAFETY: the range is ours to change, as `new` requires.
        unsafe { vm::protect(range, prot) }
    }

    /// Maps an empty file over a range, so that every touch of it raises SIGBUS.
    pub fn map_empty_file(&self, range: Range<usize>) -> nix::Result<()> {
        let file = memfd_create("pagecap-lost", MFdFlags::MFD_CLOEXEC)?;
        self.replace(range, READ_WRITE, libc::MAP_SHARED, file.as_raw_fd())
    }

    /// Maps fresh memory over a range. It is not registered.
    pub fn map_zeros(&self, range: Range<usize>, prot: i32) -> nix::Result<()> {
        self.replace(range, prot, vm::ANONYMOUS, -1)
    }

    /// The same, closed, and [touched](Self::touch_first) out of any thread's reach.
    pub fn map_closed(&self, range: Range<usize>) -> nix::Result<()> {
        let (len, flags) = (range.len(), libc::MREMAP_MAYMOVE | libc::MREMAP_FIXED);
        // SAFETY: the mapping is new, and the range is ours to change, as `new` requires.
        unsafe {
            // It is opened whole. A page that was opened alone might never join the rest again, and before
            // Linux 6.17 `mremap` takes only one mapping.
            let Ok(new) = vm::map((0, len), READ_WRITE, vm::ANONYMOUS, (-1, 0)) else {
                return self.map_zeros(range, libc::PROT_NONE);
            };
            let _ = self.advise(new..new + len, libc::MADV_NOHUGEPAGE);
            self.touch_first(new);
            self.discard(std::iter::once(new..new + page_size()));
            let moved = vm::protect(new..new + len, libc::PROT_NONE)
                .and_then(|()| vm::remap((new, len), (range.start, len), flags));
            moved.map(drop).inspect_err(|_| _ = vm::unmap(new, len))
        }
    }

    fn replace(&self, range: Range<usize>, prot: i32, flags: i32, fd: i32) -> nix::Result<()> {
        let place = (range.start, range.len());
        // SAFETY: the range is ours to change, as `new` requires.
        unsafe { vm::map(place, prot, flags | libc::MAP_FIXED, (fd, 0)) }.map(drop)
    }
}

fn iovec(range: &Range<usize>) -> libc::iovec {
    libc::iovec { iov_base: range.start as _, iov_len: range.len() }
}

/// The system's pages in a range that are not in RAM: absent, or in the kernel's own swap.
pub fn not_resident(range: Range<usize>) -> impl Iterator<Item = usize> {
    const AT_ONCE: usize = 256;
    let (page, end) = (page_size(), range.end);
    range.step_by(AT_ONCE * page).flat_map(move |start| {
        let (part, mut flags) = (start..end.min(start + AT_ONCE * page), [1u8; AT_ONCE]);
        // SAFETY: the call writes a byte for each page of the part, and reads no memory.
        let _ = unsafe {
            vm::call(libc::SYS_mincore, [start, part.len(), &raw mut flags as usize, 0, 0, 0])
        };
        part.step_by(page)
            .zip(flags)
            .filter_map(|(address, flag)| (flag & 1 == 0).then_some(address))
    })
}

pub fn is_resident(page: usize) -> bool {
    not_resident(page..page + 1).next().is_none()
}

const PRESENT_OR_SWAPPED: u64 = 3 << 62;

fn read_pagemap(pagemap: &File, start: usize, pages: usize) -> Option<Vec<u64>> {
    let (mut words, at) = (vec![0u64; pages], (start / page_size() * size_of::<u64>()) as u64);
    pagemap.read_exact_at(bytemuck::cast_slice_mut(&mut words), at).ok().map(|()| words)
}

/// Sets the low bit of a byte for each page from `start` that has contents. `pagemap` also knows of the kernel's swap.
fn mark_contents(start: usize, flags: &mut [u8], pagemap: Option<&File>) {
    let page = page_size();
    let by_pagemap = pagemap.and_then(|map| read_pagemap(map, start, flags.len()));
    let call = [start, flags.len() * page, flags.as_mut_ptr() as usize, 0, 0, 0];
    if let Some(words) = by_pagemap {
        flags
            .iter_mut()
            .zip(words)
            .for_each(|(flag, word)| *flag = (word & PRESENT_OR_SWAPPED != 0).into());
    // SAFETY: there is a byte for each page.
    } else if unsafe { vm::call(libc::SYS_mincore, call) }.is_err() {
        flags.fill(1);
    }
}

/// The pages of a private mapping of a file that have been written. If the kernel does not say, that is all.
pub fn written_pages(range: Range<usize>) -> impl Iterator<Item = usize> {
    const AT_ONCE: usize = 4096;
    const OF_A_FILE: u64 = 1 << 61;
    let (page, end, pagemap) = (page_size(), range.end, File::open("/proc/self/pagemap").ok());
    range.step_by(AT_ONCE * page).flat_map(move |start| {
        let count = AT_ONCE.min((end - start) / page);
        let words = pagemap.as_ref().and_then(|map| read_pagemap(map, start, count));
        let words = words.unwrap_or_else(|| vec![PRESENT_OR_SWAPPED; count]);
        let is_written = |word: u64| word & PRESENT_OR_SWAPPED != 0 && word & OF_A_FILE == 0;
        (start..).step_by(page).zip(words).filter(move |it| is_written(it.1)).map(|it| it.0)
    })
}

/// The runs of the system's pages in some ranges that have contents: in RAM, or in the kernel's own swap.
pub fn with_contents(ranges: impl IntoIterator<Item = Range<usize>>) -> Vec<Range<usize>> {
    const AT_ONCE: usize = 4096;
    let (page, mut runs, mut flags) = (page_size(), Vec::<Range<usize>>::new(), [0u8; AT_ONCE]);
    let pagemap = has_kernel_swap().then(|| File::open("/proc/self/pagemap").ok()).flatten();
    for range in ranges {
        for start in range.clone().step_by(AT_ONCE * page) {
            let flags = &mut flags[..AT_ONCE.min((range.end - start) / page)];
            mark_contents(start, flags, pagemap.as_ref());
            for (index, _) in flags.iter().enumerate().filter(|(_, flag)| **flag & 1 != 0) {
                let address = start + index * page;
                match runs.last_mut().filter(|run| run.end == address) {
                    Some(run) => run.end += page,
                    None => runs.push(address..address + page),
                }
            }
        }
    }
    runs
}
