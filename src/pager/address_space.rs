//! `mmap` and its kin, for a pager that pages a whole heap. They run on the engine's thread, so no
//! fault, transfer or fork sees one half done. Here a page is the system's.
//!
//! Each has the contract of its system call: it changes what the program asked to have changed.
#![allow(unsafe_code)]

use std::ops::Range;

use nix::errno::Errno;

use super::areas::Area;
use super::engine::Engine;
use super::pages::{Entry, FrameId, State, TenantId};
use crate::sys::memory::push_joined;
use crate::sys::vm;

/// A heap is its pager's only tenant.
const HEAP: TenantId = TenantId(0);
/// Where paged mappings go, one after another, unless the program names a place. The kernel puts
/// nothing here by itself, even under `ulimit -s unlimited`, so the pager's own memory never lands in a
/// hole that the program has made and means to fill again. It also lets a stream run on from one
/// mapping into the next.
const WINDOW: Range<usize> = 0x3000_0000_0000..0x5000_0000_0000;
const NO_FILE: (i32, i64) = (-1, 0);
/// `MAP_32BIT`, where there is one.
const LOW: i32 = 0x40;
const MADV_COLLAPSE: i32 = 25;
const MADV_GUARD_INSTALL: i32 = 102;

impl Engine {
    /// The pages of a range that a system call would accept, if any of them is paged.
    pub fn paged_range(&self, at: usize, len: usize) -> Option<Range<u64>> {
        let end = at.checked_add(len).filter(|end| *end <= isize::MAX as usize);
        let pages = self.pages_over(&(at..end.filter(|_| at.is_multiple_of(self.budget.page))?));
        (!self.areas.within(pages.clone()).is_empty()).then_some(pages)
    }

    fn set_area(&mut self, pages: Range<u64>, area: Option<Area>) {
        let locked = self.areas.within(pages.clone()).into_iter().filter(|(_, area)| area.locked);
        self.locked -= locked.map(|(range, _)| range.count()).sum::<usize>();
        self.locked += area.filter(|area| area.locked).map_or(0, |_| pages.clone().count());
        match area {
            Some(area) => self.areas.set(pages, area),
            None => self.areas.remove(pages),
        }
    }

    /// Stops paging a settled range, whose memory is gone.
    fn unlist(&mut self, pages: Range<u64>) {
        self.forget(pages.clone());
        self.set_area(pages, None);
    }

    /// A call that fails may already have unmapped what it was to replace. The rest stays as it was.
    fn after_failure(&mut self, pages: Range<u64>) {
        for (range, _) in self.areas.within(pages) {
            let advised = self.ports.memory.advise(self.bytes_of(&range), libc::MADV_DONTFORK);
            if advised == Err(Errno::ENOMEM) {
                self.unlist(range);
            }
        }
    }

    /// A mapping that replaces another can be touched before it is registered. The kernel then fills
    /// the page itself, and no later write to it would be seen.
    fn drop_strays(&mut self, pages: Range<u64>) {
        let mut gaps = Vec::new();
        for (range, _) in self.areas.within(pages) {
            let held = self.pages.held_in(range.clone()).map(|id| &self.pages[id]);
            let mapped = held.filter(|frame| frame.state == State::Mapped).map(|frame| frame.page);
            let mut next = range.start;
            for page in mapped.chain([range.end]) {
                gaps.extend((next < page).then(|| self.bytes_of(&(next..page))));
                next = page + 1;
            }
        }
        self.ports.memory.discard(&gaps);
    }

    /// Write-protects the clean pages of a range again.
    fn protect_clean(&self, pages: Range<u64>) {
        let mut clean = Vec::new();
        for frame in self.pages.held_in(pages).map(|id| &self.pages[id]) {
            if frame.state == State::Mapped && frame.protected {
                push_joined(&mut clean, self.span(frame.page, 1));
            }
        }
        clean.into_iter().for_each(|range| self.uffd.write_protect(range, true));
    }

    /// A hint for a new mapping. If the place is taken, the kernel chooses another.
    fn next_place(&mut self, len: usize) -> usize {
        let len = len.min(WINDOW.len()).next_multiple_of(self.budget.page);
        if !WINDOW.contains(&self.cursor) || self.cursor + len > WINDOW.end {
            self.cursor = WINDOW.start
                + crate::sys::random() as usize % (WINDOW.len() / 4) / self.budget.page
                    * self.budget.page;
        }
        self.cursor += len;
        self.cursor - len
    }

    /// A private anonymous mapping. It is paged unless it replaces memory that was not: libc may
    /// unmap that unseen, as it does a thread's stack.
    pub unsafe fn mmap(
        &mut self,
        at: usize,
        len: usize,
        prot: i32,
        flags: i32,
    ) -> nix::Result<usize> {
        let flags = flags & !libc::MAP_POPULATE | libc::MAP_NORESERVE;
        let fixed = flags & (libc::MAP_FIXED | libc::MAP_FIXED_NOREPLACE) == libc::MAP_FIXED;
        let placed = at != 0 || flags & (libc::MAP_FIXED | libc::MAP_FIXED_NOREPLACE | LOW) != 0;
        let at = if placed { at } else { self.next_place(len) };
        let replaced = self.paged_range(at, len).filter(|_| fixed);
        replaced.iter().for_each(|pages| self.settle_range(pages));
        let careful =
            if fixed && replaced.is_none() { flags | libc::MAP_FIXED_NOREPLACE } else { flags };
        // SAFETY: see the module.
        let start = match unsafe { vm::map((at, len), prot, careful, NO_FILE) } {
            Err(Errno::EEXIST) if fixed => {
                // SAFETY: see the module.
                return unsafe { vm::map((at, len), prot, flags, NO_FILE) };
            }
            outcome => outcome
                .inspect_err(|_| replaced.into_iter().for_each(|old| self.after_failure(old)))?,
        };
        let pages = self.pages_over(&(start..start + len));
        // Any area that is there was replaced, or was unmapped behind libc's back.
        self.settle_range(&pages);
        self.unlist(pages.clone());
        if let Err(cause) = self.enlist(self.bytes_of(&pages)) {
            // SAFETY: the mapping is new.
            let _ = unsafe { vm::unmap(start, len) };
            return Err(cause);
        }
        self.set_area(pages.clone(), Some(Area { prot, ..Area::new(HEAP) }));
        if fixed {
            self.drop_strays(pages);
        }
        Ok(start)
    }

    /// Makes way for a fixed mapping that is not to be paged, and keeps the addresses for it.
    #[cfg(feature = "preload")]
    pub unsafe fn give_way(&mut self, pages: Range<u64>) -> nix::Result<()> {
        self.settle_range(&pages);
        for (range, _) in self.areas.within(pages) {
            self.ports.memory.renew(self.bytes_of(&range), libc::PROT_NONE)?;
            self.unlist(range);
        }
        Ok(())
    }

    /// Hands memory back to the kernel with its bytes. It is outside the cap from then on.
    #[cfg(feature = "preload")]
    pub fn unpage(&mut self, pages: Range<u64>) {
        for (range, _) in self.areas.within(pages) {
            for first in range.clone().step_by(self.budget.batch) {
                let part = first..range.end.min(first + self.budget.batch as u64);
                self.settle_range(&part);
                if self.pages.count_touched(part.clone()) > 0 {
                    self.fetch(part.clone());
                }
                let bytes = self.bytes_of(&part);
                let handed = self.uffd.unregister(bytes.clone());
                let inherited =
                    handed.and_then(|()| self.ports.memory.advise(bytes, libc::MADV_DOFORK));
                Self::must(inherited, "stop paging a stack");
                self.wanted.retain(|wanted| !part.contains(&wanted.page));
                self.unlist(part);
            }
        }
    }

    pub unsafe fn munmap(&mut self, pages: Range<u64>) -> nix::Result<()> {
        self.settle_range(&pages);
        let bytes = self.bytes_of(&pages);
        // SAFETY: see the module.
        unsafe { vm::unmap(bytes.start, bytes.len()) }.map(|()| self.unlist(pages))
    }

    pub unsafe fn mremap(
        &mut self,
        old: (usize, usize),
        new: (usize, usize),
        flags: i32,
    ) -> nix::Result<usize> {
        let source = self.paged_range(old.0, old.1);
        let target = self.paged_range(new.0, new.1).filter(|_| flags & libc::MREMAP_FIXED != 0);
        source.iter().chain(&target).for_each(|pages| self.settle_range(pages));
        // A mapping that moves loses its registration, and so would any that the kernel joined it
        // to. For the move, make it unlike every other.
        let mut moving = source.iter().flat_map(|pages| self.areas.within(pages.clone()));
        let advise =
            |(range, _)| self.ports.memory.advise(self.bytes_of(&range), libc::MADV_DOFORK);
        let unlike = moving.try_for_each(advise).map_err(|_| Errno::ENOMEM);
        // SAFETY: see the module.
        let start =
            unlike.and_then(|()| unsafe { vm::remap(old, new, flags) }).inspect_err(|_| {
                let tail = self.paged_range(old.0.wrapping_add(new.1), old.1.saturating_sub(new.1));
                let all = [target, tail, source.clone()];
                all.into_iter().flatten().for_each(|pages| self.after_failure(pages));
            })?;
        let now = self.pages_over(&(start..start + new.1));
        let Some(before) = source else {
            self.unlist(now);
            return Ok(start);
        };
        let kept =
            before.start..before.start + (before.end - before.start).min(now.end - now.start);
        let shift = |page: u64| page - before.start + now.start;
        let mut areas = self.areas.within(kept.clone());
        // What it grew by is like its last page.
        if let Some((last, _)) = areas.last_mut().filter(|(last, _)| last.end == kept.end) {
            last.end = before.start + (now.end - now.start);
        }
        self.unlist(kept.end..before.end);
        self.unlist(if start == old.0 { kept.end..now.end } else { now.clone() });
        for (range, area) in areas {
            let range = shift(range.start)..shift(range.end);
            Self::must(self.enlist(self.bytes_of(&range)), "page a moved mapping");
            self.set_area(range, Some(area));
        }
        if start != old.0 {
            self.relocate(kept.clone(), now.start);
            self.protect_clean(now.clone());
            if flags & libc::MREMAP_FIXED != 0 {
                self.drop_strays(now);
            }
            if flags & libc::MREMAP_DONTUNMAP == 0 {
                self.set_area(kept.clone(), None);
            }
            for (range, _) in self.areas.within(kept) {
                Self::must(self.enlist(self.bytes_of(&range)), "page an emptied mapping");
                self.drop_strays(range);
            }
        }
        Ok(start)
    }

    /// Follows pages that the kernel has moved.
    fn relocate(&mut self, pages: Range<u64>, to: u64) {
        let shift = |page: u64| page - pages.start + to;
        self.for_touched(pages.clone(), |engine, batch| {
            for (page, entry) in batch {
                engine.pages.relocate(page, entry, shift(page));
                engine.sampler.forget(page);
                if let Entry::Held(id) = entry
                    && engine.pages[id].state == State::Mapped
                {
                    engine.sampler.saw(shift(page), HEAP);
                }
            }
        });
        let lost: Vec<u64> = self.lost.range(pages.clone()).map(|(page, _)| *page).collect();
        for page in lost {
            let why = self.lost.remove(&page).unwrap_or_default();
            self.lost.insert(shift(page), why);
        }
    }

    pub unsafe fn mprotect(&mut self, pages: Range<u64>, prot: i32) -> nix::Result<()> {
        for (range, area) in self.areas.pieces(pages) {
            let change = area.map(|old| (old, Area { prot, ..old }));
            if change.is_some_and(|(old, new)| old.is_readable() && !new.is_readable()) {
                // The engine could not get at them later.
                self.settle_range(&range);
                let held: Vec<FrameId> = self.pages.held_in(range.clone()).collect();
                self.close(held);
            }
            if change.is_some_and(|(old, new)| new.prot & !old.prot & libc::PROT_WRITE != 0) {
                // Before Linux 5.18, a page copied into read-only memory may lack write protection.
                self.protect_clean(range.clone());
            }
            // SAFETY: see the module.
            unsafe { vm::protect(self.bytes_of(&range), prot) }?;
            change.inspect(|(_, new)| self.set_area(range, Some(*new)));
        }
        Ok(())
    }

    /// As in the kernel, a hole is reported only after the rest of the range has been seen to.
    pub unsafe fn madvise(&mut self, pages: Range<u64>, advice: i32) -> nix::Result<()> {
        let mut outcome = Ok(());
        for (range, area) in self.areas.pieces(pages) {
            let pass_on =
                |engine: &Self| engine.ports.memory.advise(engine.bytes_of(&range), advice);
            let Some(mut area) = area else {
                match pass_on(self) {
                    Err(Errno::ENOMEM) => outcome = Err(Errno::ENOMEM),
                    other => other?,
                }
                continue;
            };
            match advice {
                libc::MADV_DONTNEED | libc::MADV_FREE if area.locked => return Err(Errno::EINVAL),
                libc::MADV_DONTNEED | libc::MADV_FREE | libc::MADV_DONTNEED_LOCKED => {
                    self.discard(range.clone())
                }
                libc::MADV_WILLNEED => self.prefetch(range.clone()),
                libc::MADV_DONTFORK | libc::MADV_DOFORK => {
                    area.dont_fork = advice == libc::MADV_DONTFORK
                }
                libc::MADV_WIPEONFORK | libc::MADV_KEEPONFORK => {
                    pass_on(self)?;
                    area.wipe_on_fork = advice == libc::MADV_WIPEONFORK;
                }
                libc::MADV_POPULATE_READ if !area.is_readable() => return Err(Errno::EINVAL),
                libc::MADV_POPULATE_WRITE if area.prot & libc::PROT_WRITE == 0 => {
                    return Err(Errno::EINVAL);
                }
                // Where pages are, and how large, is the pager's business.
                libc::MADV_POPULATE_READ
                | libc::MADV_POPULATE_WRITE
                | libc::MADV_COLD
                | libc::MADV_PAGEOUT
                | libc::MADV_HUGEPAGE
                | libc::MADV_MERGEABLE => {}
                MADV_COLLAPSE | libc::MADV_HWPOISON..=MADV_GUARD_INSTALL => {
                    return Err(Errno::EINVAL);
                }
                _ => pass_on(self)?,
            }
            self.set_area(range, Some(area));
        }
        outcome
    }

    /// Locked pages stay mapped, and inside the cap: half of it can be locked.
    pub fn mlock(&mut self, pages: Range<u64>, locked: bool) -> nix::Result<()> {
        let pieces = self.areas.pieces(pages);
        let new = pieces.iter().filter(|(_, area)| area.is_some_and(|area| locked && !area.locked));
        let new: usize = new.map(|(range, _)| range.clone().count()).sum();
        if new > 0 && self.pinned() + new > self.governor.ceiling / self.budget.page / 2 {
            return Err(Errno::ENOMEM);
        }
        for (range, area) in pieces {
            let Some(area) = area else {
                let call = if locked { libc::SYS_mlock } else { libc::SYS_munlock };
                // SAFETY: locking changes no bytes.
                unsafe { vm::change(call, self.bytes_of(&range), 0) }?;
                continue;
            };
            self.set_area(range.clone(), Some(Area { locked, ..area }));
            if locked {
                self.resize(self.budget.cap);
                self.fetch(range);
            }
        }
        Ok(())
    }

    #[cfg(feature = "preload")]
    pub fn munlockall(&mut self) {
        for (range, area) in self.areas.all() {
            self.set_area(range, Some(Area { locked: false, ..area }));
        }
    }
}
