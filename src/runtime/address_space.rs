//! `mmap` and its kin, for a pager that pages a whole heap. Here a page is the system's.
//!
//! They have the engine to themselves, and threads that would serve their own faults wait meanwhile. So a
//! range stays settled from one hold of the lock to the next, and nothing sees a call half done.
//!
//! Each has the contract of its system call: it changes what the program asked to have changed.
#![allow(unsafe_code)]

mod remap;

use std::sync::Arc;

use nix::errno::Errno;

use super::engine::Engine;
use super::shared::{Locked, Shared};
use crate::mappings::advice::Advice;
use crate::mappings::area::{Area, AreaState, HEAP};
use crate::mappings::request::{MapRequest, valid_range};
use crate::options::Tracking;
use crate::paging::pages::State;
use crate::sys::memory::with_contents;
use crate::sys::stderr::must;
use crate::sys::{paged_map, vm};
use crate::vm::interface::Vm;
use crate::vm::kernel::KernelVm;
use crate::vm::page::PageRange;

const NO_FILE: (i32, i64) = (-1, 0);

pub struct AddressSpace<'a> {
    engine: &'a mut Engine,
    shared: Arc<Shared>,
    vm: Arc<KernelVm>,
}

impl Drop for AddressSpace<'_> {
    fn drop(&mut self) {
        self.shared.end_remap();
    }
}

impl<'a> AddressSpace<'a> {
    pub fn of(engine: &'a mut Engine) -> Self {
        engine.shared().begin_remap();
        Self { shared: engine.shared().clone(), vm: engine.driver().vm().clone(), engine }
    }

    fn state(&self) -> Locked<'_> {
        self.shared.lock()
    }

    /// Under userfaultfd, it also leaves the range with no protection but the program's.
    fn settle(&mut self, pages: PageRange) {
        let restricts = self.engine.options().tracking == Tracking::Mprotect;
        let mut state = self.engine.driver().settle(&self.shared, pages);
        self.vm.begin_remap(pages);
        if restricts && !self.vm.capabilities().closes_pages {
            state.paging.unrestrict(pages, &*self.vm);
        }
    }

    fn park(&mut self, pages: PageRange) {
        self.settle(pages);
        let mut state = self.state();
        let frames = state.paging.memory().pages.frames_in(pages).count();
        state.make_parking_room(frames);
        state.paging.park_now(pages, (|_| true, usize::MAX), &*self.vm);
    }

    /// Takes every page from its home, so that the kernel can touch none that is not brought in first.
    pub fn park_all(&mut self) {
        self.park(PageRange::ALL);
    }

    fn areas_within(&self, pages: PageRange) -> Vec<(PageRange, Area)> {
        self.state().paging.memory().areas.within(pages)
    }

    fn pieces(&self, pages: PageRange) -> Vec<(PageRange, Option<Area>)> {
        self.state().paging.memory().areas.pieces(pages)
    }

    fn set_area(&self, pages: PageRange, area: Option<Area>) {
        self.state().set_area(pages, area);
    }

    /// The pages of a range that a system call would accept, if any of them is paged.
    pub fn paged_range(&self, at: usize, len: usize) -> Option<PageRange> {
        let pages = valid_range(at, len, self.vm.page_bytes())?;
        self.state().paging.memory().areas.overlaps(pages).then_some(pages)
    }

    /// Stops paging a settled range, whose memory is gone.
    fn forget(&self, pages: PageRange) {
        let mut state = self.state();
        state.record_discard(pages);
        state.paging.forget(pages, &*self.vm);
        state.set_area(pages, None);
    }

    /// A call that fails may already have unmapped what it was to replace. The rest stays as it was.
    fn after_failure(&self, pages: PageRange) {
        for (range, _) in self.areas_within(pages) {
            if self.vm.advise(range, libc::MADV_DONTFORK) == Err(Errno::ENOMEM) {
                self.forget(range);
            }
        }
    }

    /// A mapping that replaces another can be touched before it is registered. The kernel then fills
    /// the page itself, and no later write to it would be seen.
    fn drop_strays(&self, pages: PageRange) {
        let state = self.state();
        let memory = state.paging.memory();
        let gaps = memory.areas.iter_within(pages).flat_map(|(range, _)| {
            let frames = memory.pages.frames_in(range).map(|id| &memory.pages[id]);
            range.gaps(frames.filter(|frame| frame.state == State::Mapped).map(|frame| frame.page))
        });
        self.vm.discard(&gaps.collect::<Vec<_>>());
    }

    /// Starts paging a mapping that the kernel has served so far.
    pub fn adopt(&mut self, pages: PageRange, area: Area) -> nix::Result<()> {
        let (bytes, may_have_pages) = (self.vm.bytes_of(pages), area.state == AreaState::Dormant);
        let area = Area { state: AreaState::Paged, ..area };
        self.vm.begin_remap(pages);
        self.vm.register_foreign(pages)?;
        paged_map::mark(bytes.clone());
        self.set_area(pages, Some(area));
        for bytes in may_have_pages.then(|| with_contents([bytes])).into_iter().flatten() {
            let run = self.vm.pages_over(&bytes);
            self.vm.on_adopt(run);
            self.state().paging.adopt(run);
            // SAFETY: it is readable only for as long as it takes to park its pages.
            unsafe {
                if !area.is_readable() && self.vm.protect(run, libc::PROT_READ).is_ok() {
                    self.set_area(run, Some(Area { prot: libc::PROT_READ, ..area }));
                    self.mprotect(run, area.prot)?;
                }
            }
        }
        Ok(())
    }

    /// Makes a call that puts a mapping which is not to be paged in the place of a range, or takes the
    /// range away. `succeeded` judges its result.
    pub fn replace(
        &mut self,
        pages: PageRange,
        call: impl FnOnce() -> isize,
        succeeded: impl FnOnce(isize) -> bool,
    ) -> isize {
        self.settle(pages);
        let result = call();
        if succeeded(result) {
            self.forget(pages)
        } else {
            self.after_failure(pages)
        }
        result
    }

    /// A private anonymous mapping.
    pub unsafe fn mmap(&mut self, request: MapRequest) -> nix::Result<usize> {
        let (MapRequest { len, prot, .. }, fixed) = (request, request.replaces());
        let flags = request.kernel_flags();
        let at = paged_map::place(request.at, len, flags);
        let replaced = self.paged_range(at, len).filter(|_| fixed);
        replaced.into_iter().for_each(|pages| self.settle(pages));
        // SAFETY: see the module.
        let start = unsafe { vm::map((at, len), prot, flags, NO_FILE) }
            .inspect_err(|_| replaced.into_iter().for_each(|old| self.after_failure(old)))?;
        let pages = self.vm.pages_over(&(start..start + len));
        // Any area that is there was replaced.
        self.settle(pages);
        self.forget(pages);
        if let Err(cause) = self.vm.register_empty(pages) {
            // SAFETY: the mapping is new.
            let _ = unsafe { vm::unmap(start, len) };
            return Err(cause);
        }
        paged_map::mark(start..start + len);
        self.set_area(pages, Some(Area::new(HEAP).with_protection(prot)));
        if fixed {
            self.drop_strays(pages);
        }
        if request.has(libc::MAP_LOCKED) && self.mlock(pages, true).is_err() {
            // SAFETY: the mapping is new.
            return unsafe { self.munmap(pages) }.and(Err(Errno::EAGAIN));
        }
        Ok(start)
    }

    /// Puts paged memory in the place of a range, with the bytes that are at `from`. No other thread may run.
    pub unsafe fn copy_in(&mut self, pages: PageRange, from: usize, prot: i32) -> nix::Result<()> {
        let (bytes, flags) = (self.vm.bytes_of(pages), vm::ANONYMOUS | libc::MAP_FIXED);
        let request = MapRequest { at: bytes.start, len: bytes.len(), prot: vm::READ_WRITE, flags };
        // SAFETY: see the module.
        unsafe { self.mmap(request) }?;
        let batch = self.state().paging.memory().budget.batch;
        for done in (0..pages.len()).step_by(batch) {
            let part = PageRange::new(pages.start + done, batch).intersect(pages);
            let to = self.vm.bytes_of(part);
            self.engine.driver().pin(part);
            self.vm.memory().copy(to.clone(), from + (to.start - bytes.start));
            self.state().paging.unpin(part);
        }
        // SAFETY: see the module.
        unsafe { self.mprotect(pages, prot) }
    }

    /// Unpages what the program may not read, or `write`. A debugger's access to it would pass the pager by.
    pub fn unpage_protected(&mut self, pages: PageRange, write: bool) {
        for (part, area) in self.areas_within(pages) {
            if !area.is_readable() || (write && area.prot & libc::PROT_WRITE == 0) {
                self.unpage(part);
            }
        }
    }

    /// Hands memory back to the kernel with its bytes. It is outside the cap from then on.
    pub fn unpage(&mut self, pages: PageRange) {
        let batch = self.state().paging.memory().budget.batch;
        for (mut rest, area) in self.areas_within(pages) {
            // The pager brings in only what is open to it.
            let closed =
                !area.is_readable() && self.state().paging.memory().pages.count_touched(rest) > 0;
            let whole = rest;
            // SAFETY: it is opened only for as long as this takes.
            closed.then(|| unsafe {
                must(self.mprotect(whole, libc::PROT_READ), "read closed pages")
            });
            while !rest.is_empty() {
                let next = self
                    .state()
                    .paging
                    .memory()
                    .pages
                    .touched_in(rest)
                    .next()
                    .map(|(page, _)| page);
                let part = match next {
                    Some(page) if page == rest.start => PageRange::new(page, batch).intersect(rest),
                    _ => PageRange { end: next.unwrap_or(rest.end), ..rest },
                };
                let touched = next == Some(rest.start);
                touched.then(|| self.engine.driver().pin(part));
                self.settle(part);
                touched.then(|| self.state().paging.unpin(part));
                let handed = self.vm.unregister(part, area.prot);
                let inheritance =
                    if area.dont_fork { libc::MADV_DONTFORK } else { libc::MADV_DOFORK };
                must(
                    handed.and_then(|()| self.vm.advise(part, inheritance)),
                    "stop paging a range",
                );
                self.forget(part);
                rest.start = part.end;
            }
            closed.then(|| {
                must(
                    self.vm.memory().protect(self.vm.bytes_of(whole), area.prot),
                    "close pages again",
                )
            });
        }
    }

    pub unsafe fn munmap(&mut self, pages: PageRange) -> nix::Result<()> {
        self.settle(pages);
        let bytes = self.vm.bytes_of(pages);
        // SAFETY: see the module.
        unsafe { vm::unmap(bytes.start, bytes.len()) }.map(|()| self.forget(pages))
    }

    pub unsafe fn mprotect(&mut self, pages: PageRange, prot: i32) -> nix::Result<()> {
        for (range, area) in self.pieces(pages) {
            let change = area.map(|old| (old, old.with_protection(prot)));
            if area.is_some_and(|old| old.prot == prot) {
                continue;
            }
            if let Some((old, new)) = change {
                self.settle(range);
                if old.is_readable() && !new.is_readable() {
                    // The pager could not get at them later.
                    self.park(range);
                }
            }
            if change.is_some_and(|(old, new)| new.is_writable() && !old.is_writable()) {
                // Before Linux 5.18, a page copied into read-only memory may lack write protection.
                self.state().paging.reprotect(range, &*self.vm);
            }
            // SAFETY: see the module.
            unsafe { self.vm.protect(range, prot) }?;
            change.inspect(|(_, new)| self.set_area(range, Some(*new)));
        }
        Ok(())
    }

    /// As in the kernel, a hole is reported only after the rest of the range has been seen to.
    pub unsafe fn madvise(&mut self, pages: PageRange, advice: i32) -> nix::Result<()> {
        let (meaning, mut outcome) = (Advice::of(advice), Ok(()));
        for (range, area) in self.pieces(pages) {
            let Some(area) = area else {
                match self.vm.advise(range, advice) {
                    Err(Errno::ENOMEM) => outcome = Err(Errno::ENOMEM),
                    other => other?,
                }
                continue;
            };
            meaning.check(area)?;
            match meaning {
                Advice::Discard { .. } => self.engine.driver().discard(range),
                Advice::Prefetch => self.state().paging.prefetch(range),
                Advice::WipeOnFork(_) | Advice::Other => self.vm.advise(range, advice)?,
                _ => {}
            }
            self.set_area(range, Some(meaning.applied_to(area)));
        }
        outcome
    }

    /// Locked pages stay mapped, and inside the cap: half of it can be locked.
    pub fn mlock(&mut self, pages: PageRange, locked: bool) -> nix::Result<()> {
        let pieces = self.pieces(pages);
        let new = pieces.iter().filter(|(_, area)| area.is_some_and(|area| locked && !area.locked));
        let new: usize = new.map(|(range, _)| range.len()).sum();
        if new > 0 && self.state().paging.memory().areas.pinned() + new > self.engine.lockable() {
            return Err(Errno::ENOMEM);
        }
        for (range, area) in pieces {
            let Some(area) = area else {
                let call = if locked { libc::SYS_mlock } else { libc::SYS_munlock };
                // SAFETY: locking changes no bytes.
                unsafe { vm::change(call, self.vm.bytes_of(range), 0) }?;
                continue;
            };
            self.set_area(range, Some(Area { locked, ..area }));
            if locked {
                let cap_bytes = self.state().paging.memory().budget.cap_bytes;
                self.state().paging.resize(cap_bytes, &*self.vm);
                self.engine.driver().fetch(range);
            }
        }
        Ok(())
    }

    pub fn munlockall(&mut self) {
        for (range, area) in self.areas_within(PageRange::ALL) {
            self.set_area(range, Some(Area { locked: false, ..area }));
        }
    }
}
