//! The real kernel: private anonymous memory, registered with userfaultfd for missing and
//! write-protect faults.
#![allow(unsafe_code)]

use std::ops::Range;
use std::os::fd::{AsFd, AsRawFd, RawFd};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};

use nix::errno::Errno;

use super::interface::{Access, OutOfMappings, ParkBy, ParkOutcome, ParkRequest, Vm};
use super::page::{BufferId, Location, Page, PageRange, ParkingSlot};
use crate::collections::List;
use crate::error::{Error, Result};
use crate::options::{Feature, Options, Tracking};
use crate::sys::info::{page_size, table_span};
use crate::sys::keepalive::hold_until_exit;
use crate::sys::memory::{GrowingMapping, Mapping, Memory, not_resident};
use crate::sys::stderr::{fatal, must, say};
use crate::sys::uffd::{Stopped, Uffd};
use crate::sys::{futex, marks, vm};

/// Address space for parked pages, unless the cap asks for more.
const PARKING_BYTES: usize = 1 << 38;
/// Buffers that fill less than one part in this many of a huge page do not get one, even for a moment.
const WORTH_A_HUGE_PAGE: usize = 16;
/// Nor do they where huge pages are larger than this, as it would all be above the cap.
const LARGEST_HUGE_PAGE: usize = 2 << 20;

/// Whether a raw system call can drop a page while it is being parked, as the pager does not see it.
const MISSES_RAW_CALLS: bool = cfg!(feature = "interpose");

/// Pages under `mprotect`, in every pager of the process.
static RESTRICTED: AtomicUsize = AtomicUsize::new(0);

/// What the parking area starts with behind the gate, and the least that it grows by.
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

    fn new(cap_bytes: usize) -> std::io::Result<Self> {
        if marks::is_behind_gate() {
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
    ) -> Result<Self> {
        let parking = Parking::new(cap_bytes).map_err(Error::os("reserve the parking area"))?;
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

pub struct UffdVm {
    uffd: Uffd,
    memory: Memory,
    own: Arc<OwnMemory>,
    /// The most pages that may be under `mprotect`. Each can split one mapping into three, so this
    /// leaves half of `vm.max_map_count` to the program.
    restrictable: AtomicUsize,
    /// Whether the userfaultfd is sure to stay open until the last thread has ended.
    outlives_threads: AtomicBool,
    io_uring: bool,
}

/// For the pager's other calls.
impl UffdVm {
    /// # Safety
    ///
    /// The caller must pass only pages of live mappings that it manages, and slots and buffers that it
    /// has to itself. It must keep the bytes that the program sees unchanged.
    pub unsafe fn new(mut uffd: Uffd, own: Arc<OwnMemory>, options: &Options) -> Result<Self> {
        uffd.can_move &= options.allows(Feature::Move);
        uffd.can_poison &= options.allows(Feature::Poison);
        // `UFFDIO_MOVE` wants its destination registered.
        uffd.register(own.parking.range(), false)
            .map_err(Error::os("register the parking area"))?;
        let mappings = || {
            let limit = std::fs::read_to_string("/proc/sys/vm/max_map_count").ok();
            limit.and_then(|text| text.trim().parse().ok()).unwrap_or(65_530)
        };
        Ok(Self {
            uffd,
            // SAFETY: as required.
            memory: unsafe { Memory::new(options.allows(Feature::ProcessMadvise)) },
            own,
            restrictable: if options.tracking == Tracking::Mprotect { mappings() / 4 } else { 0 }
                .into(),
            // The program's own table of descriptors lasts as long as any of its threads.
            outlives_threads: (!marks::has_own_fds()).into(),
            io_uring: options.allows(Feature::IoUring),
        })
    }

    pub fn uffd(&self) -> &Uffd {
        &self.uffd
    }

    pub fn own_memory(&self) -> &Arc<OwnMemory> {
        &self.own
    }

    pub fn fds(&self) -> impl Iterator<Item = RawFd> {
        self.memory.fd().into_iter().chain([self.uffd.as_fd().as_raw_fd()])
    }

    pub fn page_at(&self, address: usize) -> Page {
        Page((address >> self.own.page_size.trailing_zeros()) as u64)
    }

    pub fn pages_over(&self, bytes: &Range<usize>) -> PageRange {
        let start = self.page_at(bytes.start);
        PageRange {
            start,
            end: if bytes.is_empty() { start } else { self.page_at(bytes.end - 1) + 1 },
        }
    }

    pub fn bytes_of(&self, pages: PageRange) -> Range<usize> {
        self.bytes_at(Location::Home(pages.start), pages.len())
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

    /// Makes the parking area larger, if it can grow and is filling up. Returns its slots if it did.
    pub fn grow_parking(&self, used: usize) -> Option<usize> {
        let Parking::Growing(mapping) = &self.own.parking else { return None };
        let len = mapping.range().len();
        (used * self.own.page_size > len / 4 * 3).then_some(())?;
        mapping.grow((len / 4).max(PARKING_STEP), |more| self.uffd.register(more, false)).ok()?;
        Some(self.own.parking_slots())
    }

    /// Takes the parking area off this userfaultfd, for another to have.
    pub fn release_parking(&self) -> nix::Result<()> {
        self.uffd.unregister(self.own.parking.range())
    }

    /// Has the kernel send a mapping's faults to the pager.
    pub fn register(&self, pages: PageRange) -> nix::Result<()> {
        // This fails only on a kernel without huge pages.
        let _ = self.advise(pages, libc::MADV_NOHUGEPAGE);
        self.advise(pages, libc::MADV_DONTFORK)?;
        self.uffd.register(self.bytes_of(pages), true)
    }

    /// Call it before a page with contents is absent from its home.
    pub fn keep_open(&self) {
        if !self.outlives_threads.swap(true, Relaxed)
            && let Err(cause) = hold_until_exit(self.uffd.as_fd(), self.io_uring)
        {
            say(&format!(
                "neither io_uring nor AIO can be used ({cause}), so a system call that is under way \
                 when this process is killed may read zeros; allow io_setup and io_submit"
            ));
        }
    }

    pub fn is_kept_open(&self) -> bool {
        self.outlives_threads.load(Relaxed)
    }

    /// Moves as many whole pages as it can from the start of a run, and sets the outcomes of those, or
    /// of the first if it moved none. Returns how many it set. If it `may_split`, a page that is refused
    /// as busy is taken out of its huge page, and tried again.
    fn move_out(&self, run: &mut [ParkRequest], may_split: bool) -> usize {
        let size = self.own.page_size;
        let (from, to) = (
            self.bytes_at(Location::Home(run[0].page), 1).start,
            self.bytes_at(Location::Parked(run[0].slot), run.len()),
        );
        let Stopped { done, cause } = self
            .uffd
            .move_pages(to.clone(), from)
            .err()
            .unwrap_or(Stopped { done: to.len(), cause: Errno::UnknownErrno });
        let (whole, part) = (done / size, done % size);
        run[..whole].iter_mut().for_each(|request| request.outcome = ParkOutcome::Parked);
        if part > 0 {
            let (home, parked) = (from + whole * size, to.start + whole * size);
            must(
                self.uffd.copy(home..home + part, parked, false).map_err(|stop| stop.cause),
                "put back part of a page",
            );
            self.memory.discard(std::iter::once(parked..parked + part));
            run[whole].outcome = ParkOutcome::RefusedWritable;
            return whole + 1;
        }
        match cause {
            _ if whole > 0 => return whole,
            // The run crosses two mappings.
            Errno::EINVAL if run.len() > 1 => return self.move_out(&mut run[..1], may_split),
            // The kernel judges a huge page by its first part. If that was copied on write after a fork,
            // it refuses the others for ever. This advice splits it, unless it is pinned.
            Errno::EBUSY if may_split => {
                let _ = self.memory.advise(from..from + page_size(), libc::MADV_COLD);
                return self.move_out(run, false);
            }
            Errno::ENOENT if size == page_size() => run[0].outcome = ParkOutcome::ParkedZeros,
            _ => run[0].outcome = ParkOutcome::Refused,
        }
        1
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

impl Vm for UffdVm {
    fn page_bytes(&self) -> usize {
        self.own.page_size
    }

    fn pages_to_a_table(&self) -> usize {
        (table_span() / self.own.page_size).max(1)
    }

    fn read<T>(&self, from: Location, read: impl FnOnce(&[u8]) -> T) -> T {
        read(self.memory.bytes(self.bytes_at(from, 1)))
    }

    fn write<T>(&self, to: Location, write: impl FnOnce(&mut [u8]) -> T) -> T {
        self.memory.fill(self.bytes_at(to, 1), write)
    }

    fn copy(&self, to: Location, from: Location) {
        self.memory.copy(self.bytes_at(to, 1), self.bytes_at(from, 1).start);
    }

    fn install(&self, pages: PageRange, from: Location, write_protect: bool) {
        let (to, from) = (self.bytes_of(pages), self.bytes_at(from, 1).start);
        let (mut done, mut step) = (0, to.len());
        while done < to.len() {
            let end = to.end.min(to.start + done + step);
            match self.uffd.copy(to.start + done..end, from + done, write_protect) {
                Ok(()) => done = end - to.start,
                // The run crosses mappings that `mprotect` has split.
                Err(Stopped { done: part, cause: Errno::ENOENT }) if step > page_size() => {
                    (done, step) = (done + part, page_size());
                }
                Err(stop) => {
                    fatal(&format!("cannot map the page at {:#x}: {}", to.start, stop.cause))
                }
            }
        }
    }

    fn refill(&self, page: Page) -> bool {
        let (size, zeros) = (page_size(), self.bytes_at(Location::Zeros, 1).start);
        let absent = not_resident(self.bytes_of(PageRange::single(page)));
        // One that is only in the kernel's own swap refuses the copy.
        absent.filter(|start| self.uffd.copy(*start..start + size, zeros, false).is_ok()).count()
            > 0
    }

    fn write_protect(&self, pages: PageRange, on: bool) {
        self.uffd.write_protect(self.bytes_of(pages), on);
    }

    fn park(&self, requests: &mut [ParkRequest]) {
        self.keep_open();
        let by = |request: &ParkRequest| match request.by {
            ParkBy::Move | ParkBy::UnshareAndMove if !self.uffd.can_move => ParkBy::Copy,
            by => by,
        };
        let follows = |a: &ParkRequest, b: &ParkRequest| {
            (a.page + 1, a.slot.0 + 1, by(a)) == (b.page, b.slot.0, by(b))
        };
        let mut copied = List::default();
        for mut run in requests.chunk_by_mut(follows) {
            let pages = PageRange::new(run[0].page, run.len());
            let (home, by) = (self.bytes_of(pages), by(&run[0]));
            // This thread would wait for itself at a page that is not there.
            let has_holes = by != ParkBy::Move && not_resident(home.clone()).next().is_some();
            let refilled: List<bool> =
                pages.iter().map(|page| has_holes && self.refill(page)).collect();
            if by == ParkBy::Copy {
                // Protect first, or a write during the copy would be lost.
                self.write_protect(pages, true);
                let slots = self.bytes_at(Location::Parked(run[0].slot), run.len());
                if !MISSES_RAW_CALLS {
                    self.memory.copy(slots, home.start);
                } else if !self.memory.copy_unless_dropped(slots.clone(), home.start) {
                    self.memory.discard([slots]);
                    self.write_protect(pages, false);
                    run.iter_mut()
                        .for_each(|request| request.outcome = ParkOutcome::RefusedWritable);
                    continue;
                }
                copied.push(pages);
                for (request, refilled) in run.iter_mut().zip(refilled) {
                    request.outcome =
                        if refilled { ParkOutcome::ParkedZeros } else { ParkOutcome::Parked };
                }
                continue;
            }
            if by == ParkBy::UnshareAndMove && MISSES_RAW_CALLS {
                home.step_by(page_size()).for_each(futex::rewrite);
            } else if by == ParkBy::UnshareAndMove {
                let _ = self.advise(pages, libc::MADV_POPULATE_WRITE);
            }
            while !run.is_empty() {
                let done = self.move_out(run, true);
                run = &mut run[done..];
            }
        }
        self.discard(&copied);
    }

    fn unpark(&self, pages: PageRange, first: ParkingSlot) -> usize {
        // A large page could stop half-way.
        if !self.uffd.can_move || self.own.page_size != page_size() {
            return 0;
        }
        let outcome = self
            .uffd
            .move_pages(self.bytes_of(pages), self.bytes_at(Location::Parked(first), 1).start);
        outcome.map_or_else(|stop| stop.done / self.own.page_size, |()| pages.len())
    }

    fn discard(&self, ranges: &[PageRange]) {
        self.memory.discard(ranges.iter().map(|pages| self.bytes_of(*pages)));
    }

    fn discard_parked(&self, slots: &[ParkingSlot]) {
        let runs = slots.chunk_by(|a, b| a.0 + 1 == b.0);
        self.memory.discard(runs.map(|run| self.bytes_at(Location::Parked(run[0]), run.len())));
    }

    fn reset_buffers(&self, count: usize) {
        self.memory.discard([self.own.buffers.range()]);
        if count > 0 {
            self.populate_buffers(count);
        }
    }

    fn map_sigbus(&self, page: Page) {
        let bytes = self.bytes_of(PageRange::single(page));
        if self.uffd.can_poison {
            // This fails only if the page is poisoned already.
            let _ = self.uffd.poison(bytes);
        } else {
            must(self.memory.map_empty_file(bytes), "raise SIGBUS for a lost page");
        }
    }

    fn unmap_sigbus(&self, page: Page, prot: i32) {
        if !self.uffd.can_poison {
            let pages = PageRange::single(page);
            let renewed = self.memory.map_zeros(self.bytes_of(pages), prot);
            must(renewed.and_then(|()| self.register(pages)), "replace a lost page");
        }
    }

    fn reserve_restricted(&self, pages: usize) -> bool {
        let most = self.restrictable.load(Relaxed);
        let within = |used: usize| Some(used + pages).filter(|total| *total <= most);
        (most > 0 || pages == 0) && RESTRICTED.fetch_update(Relaxed, Relaxed, within).is_ok()
    }

    fn release_restricted(&self, pages: usize) {
        RESTRICTED.fetch_sub(pages, Relaxed);
    }

    fn set_access(&self, pages: PageRange, access: Access) -> Result<(), OutOfMappings> {
        let prot = match access {
            Access::None => libc::PROT_NONE,
            Access::Read => libc::PROT_READ,
            Access::Full => vm::READ_WRITE,
        };
        self.memory.protect(self.bytes_of(pages), prot).map_err(|_| {
            // The program has fewer mappings to spare than was thought: ask for half as many.
            self.restrictable
                .store(self.restrictable.load(Relaxed).min(RESTRICTED.load(Relaxed)) / 2, Relaxed);
            OutOfMappings
        })
    }
}
