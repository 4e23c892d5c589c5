//! Paging with userfaultfd: private anonymous memory, registered for missing and write-protect faults.
#![allow(unsafe_code)]

use std::ops::Range;
use std::os::fd::{AsFd, BorrowedFd};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use nix::errno::Errno;

use super::backend::Backend;
use super::interface::{Access, Capabilities, OutOfMappings, ParkBy, ParkOutcome, ParkRequest};
use super::page::{Location, Page, PageRange, ParkingSlot};
use super::space::Space;
use crate::collections::List;
use crate::error::{Error, Result};
use crate::options::{Feature, Options, Tracking};
use crate::sys::host::Host;
use crate::sys::info::{most_mappings, page_size};
use crate::sys::memory::not_resident;
use crate::sys::stderr::{fatal, must};
use crate::sys::uffd::{Message, Stopped, Uffd};
use crate::sys::vm;

/// Pages under `mprotect`, in every pager of the process.
static RESTRICTED: AtomicUsize = AtomicUsize::new(0);

pub fn open(options: &Options, host: Host) -> Result<Uffd> {
    if !options.allows(Feature::Userfaultfd) {
        return Err(Error::Unsupported("userfaultfd is disabled".into()));
    }
    Uffd::open(options.delivery(), host).map(|uffd| restricted(uffd, options))
}

/// Takes away what the options disable.
pub fn restricted(mut uffd: Uffd, options: &Options) -> Uffd {
    uffd.can_move &= options.allows(Feature::Move);
    uffd.can_poison &= options.allows(Feature::Poison);
    uffd
}

pub fn capabilities(uffd: &Uffd) -> Capabilities {
    Capabilities {
        userfaultfd: true,
        kernel_faults: uffd.kernel_faults,
        sees_pins: uffd.can_move,
        poisons: uffd.can_poison,
        wakes_on_install: uffd.wakes_on_install,
        closes_pages: false,
        forces_writes: false,
        guards: false,
    }
}

pub struct UffdVm {
    space: Arc<Space>,
    uffd: Uffd,
    /// The most pages that may be under `mprotect`. Each can split one mapping into three, so this
    /// leaves half of `vm.max_map_count` to the program.
    restrictable: AtomicUsize,
}

impl UffdVm {
    pub fn new(space: Arc<Space>, uffd: Uffd, options: &Options) -> Result<Self> {
        // `UFFDIO_MOVE` wants its destination registered.
        uffd.register(space.parking(), false).map_err(Error::os("register the parking area"))?;
        let restricts = options.tracking == Tracking::Mprotect;
        Ok(Self {
            space,
            uffd,
            restrictable: if restricts { most_mappings() / 4 } else { 0 }.into(),
        })
    }

    /// Moves as many whole pages as it can from the start of a run, and sets the outcomes of those, or
    /// of the first if it moved none. Returns how many it set. If it `may_split`, a page that is refused
    /// as busy is taken out of its huge page, and tried again.
    fn move_out(&self, run: &mut [ParkRequest], may_split: bool) -> usize {
        let size = self.space.page_size();
        let (from, to) = (
            self.space.bytes_at(Location::Home(run[0].page), 1).start,
            self.space.bytes_at(Location::Parked(run[0].slot), run.len()),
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
            self.space.memory().discard(std::iter::once(parked..parked + part));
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
                let _ = self.space.memory().advise(from..from + page_size(), libc::MADV_COLD);
                return self.move_out(run, false);
            }
            Errno::ENOENT if size == page_size() => run[0].outcome = ParkOutcome::ParkedZeros,
            _ => run[0].outcome = ParkOutcome::Refused,
        }
        1
    }
}

impl Backend for UffdVm {
    fn capabilities(&self) -> Capabilities {
        capabilities(&self.uffd)
    }

    fn fd(&self) -> Option<BorrowedFd<'_>> {
        Some(self.uffd.as_fd())
    }

    fn for_child(
        &self,
        space: Arc<Space>,

        options: &Options,
        host: Host,
    ) -> Result<Box<dyn Backend>> {
        let mut uffd = open(options, host)?;
        uffd.wakes_on_install = self.uffd.wakes_on_install;
        Ok(Box::new(Self::new(space, uffd, options)?))
    }

    fn register(&self, pages: PageRange) -> nix::Result<()> {
        self.uffd.register(self.space.bytes_of(pages), true)
    }

    fn register_again(&self, pages: PageRange) -> nix::Result<()> {
        self.register(pages)
    }

    fn unregister(&self, pages: PageRange, _: i32) -> nix::Result<()> {
        self.uffd.unregister(self.space.bytes_of(pages))
    }

    fn set_parking(&self, bytes: Range<usize>, in_use: bool) -> nix::Result<()> {
        if in_use { self.uffd.register(bytes, false) } else { self.uffd.unregister(bytes) }
    }

    unsafe fn protect(&self, pages: PageRange, prot: i32) -> nix::Result<()> {
        // SAFETY: as required.
        unsafe { vm::protect(self.space.bytes_of(pages), prot) }
    }

    fn read_faults(&self, faults: &mut Vec<Message>) -> nix::Result<()> {
        self.uffd.read(faults)
    }

    fn wake(&self, page: Page) {
        self.uffd.wake(self.space.bytes_of(PageRange::single(page)));
    }

    fn poison(&self, page: Page) {
        // This fails only if the page is poisoned already.
        let _ = self.uffd.poison(self.space.bytes_of(PageRange::single(page)));
    }

    fn discard(&self, ranges: &[PageRange]) {
        self.space.discard(ranges);
    }

    fn install(&self, pages: PageRange, from: Location, write_protect: bool) {
        let (to, from) = (self.space.bytes_of(pages), self.space.bytes_at(from, 1).start);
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
        let (size, zeros) = (page_size(), self.space.bytes_at(Location::Zeros, 1).start);
        let absent = not_resident(self.space.bytes_of(PageRange::single(page)));
        // One that is only in the kernel's own swap refuses the copy.
        absent.filter(|start| self.uffd.copy(*start..start + size, zeros, false).is_ok()).count()
            > 0
    }

    fn write_protect(&self, pages: PageRange, on: bool) {
        self.uffd.write_protect(self.space.bytes_of(pages), on);
    }

    fn park(&self, requests: &mut [ParkRequest]) {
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
            let (home, by) = (self.space.bytes_of(pages), by(&run[0]));
            // This thread would wait for itself at a page that is not there.
            let has_holes = by != ParkBy::Move && not_resident(home.clone()).next().is_some();
            let refilled: List<bool> =
                pages.iter().map(|page| has_holes && self.refill(page)).collect();
            if by == ParkBy::Copy {
                // Protect first, or a write during the copy would be lost.
                self.write_protect(pages, true);
                let slots = self.space.bytes_at(Location::Parked(run[0].slot), run.len());
                self.space.memory().copy(slots, home.start);
                copied.push(pages);
                for (request, refilled) in run.iter_mut().zip(refilled) {
                    request.outcome =
                        if refilled { ParkOutcome::ParkedZeros } else { ParkOutcome::Parked };
                }
                continue;
            }
            if by == ParkBy::UnshareAndMove {
                let _ = self.space.advise(pages, libc::MADV_POPULATE_WRITE);
            }
            while !run.is_empty() {
                let done = self.move_out(run, true);
                run = &mut run[done..];
            }
        }
        self.space.discard(&copied);
    }

    fn unpark(&self, pages: PageRange, first: ParkingSlot) -> usize {
        // A large page could stop half-way.
        if !self.uffd.can_move || self.space.page_size() != page_size() {
            return 0;
        }
        let outcome = self.uffd.move_pages(
            self.space.bytes_of(pages),
            self.space.bytes_at(Location::Parked(first), 1).start,
        );
        outcome.map_or_else(|stop| stop.done / self.space.page_size(), |()| pages.len())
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
        let (memory, bytes) = (self.space.memory(), self.space.bytes_of(pages));
        // A forked child lacks what was marked `MADV_DONTFORK`, and `mprotect` gives ENOMEM for that too.
        let is_unmapped =
            || memory.advise(bytes.clone(), libc::MADV_NORMAL) == Err(nix::Error::ENOMEM);
        memory.protect(bytes.clone(), prot).or_else(|_| {
            if access == Access::Full && is_unmapped() {
                return Ok(());
            }
            // The program has fewer mappings to spare than was thought: ask for half as many.
            self.restrictable
                .store(self.restrictable.load(Relaxed).min(RESTRICTED.load(Relaxed)) / 2, Relaxed);
            Err(OutOfMappings)
        })
    }
}
