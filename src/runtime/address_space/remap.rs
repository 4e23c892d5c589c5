//! `mremap`, with the contract of that call.

use nix::errno::Errno;

use super::AddressSpace;
use crate::paging::pages::State;
use crate::sys::info::page_size;
use crate::sys::stderr::must;
use crate::sys::{paged_map, vm};
use crate::vm::interface::Vm;
use crate::vm::page::{Page, PageRange};

impl AddressSpace<'_> {
    /// Puts one empty mapping in the place of a range, whose pages are parked. Returns whether it could.
    fn renew(&mut self, pages: PageRange, prot: i32) -> bool {
        let is_inside = |pin: PageRange| !pin.intersect(pages).is_empty();
        if self.state().paging.memory().areas.all_pinned().any(is_inside) {
            return false;
        }
        self.park(pages);
        let (state, bytes) = (self.state(), self.vm.bytes_of(pages));
        let known = &state.paging.memory().pages;
        if known.frames_in(pages).any(|id| known[id].state == State::Mapped)
            || self.vm.memory().map_closed(bytes).is_err()
        {
            return false;
        }
        // It is closed until it is registered, so that no thread finds zeros there.
        must(self.vm.register(pages), "page a renewed mapping");
        // SAFETY: it is the protection that the program had.
        must(unsafe { self.vm.protect(pages, prot) }, "open a renewed mapping");
        self.vm.advise(pages, libc::MADV_DOFORK).is_ok()
    }

    /// The pager's own `mprotect` cuts a mapping into pieces, and the kernel remaps only a whole one.
    fn remap_whole(
        &mut self,
        source: PageRange,
        remap: impl Fn() -> nix::Result<usize>,
    ) -> nix::Result<usize> {
        let areas = self.areas_within(source);
        areas.iter().try_for_each(|(range, _)| self.vm.before_move(*range))?;
        match (remap(), &areas[..]) {
            // Some pieces never join again, as after a fork.
            (Err(Errno::EFAULT), &[(range, area)])
                if range == source && self.renew(source, area.prot) =>
            {
                remap()
            }
            (outcome, _) => outcome,
        }
    }

    /// Since Linux 6.17 a move that keeps its size may span mappings, but not those of a pager. So it is made
    /// for each area, and for each gap between them.
    pub unsafe fn mremap(
        &mut self,
        old: (usize, usize),
        new: (usize, usize),
        flags: i32,
    ) -> nix::Result<usize> {
        let is_move = flags & libc::MREMAP_FIXED != 0
            && old.1.div_ceil(page_size()) == new.1.div_ceil(page_size())
            && old.0.abs_diff(new.0) >= old.1;
        let source = self.paged_range(old.0, old.1).filter(|_| is_move);
        let areas = source.into_iter().flat_map(|pages| self.areas_within(pages));
        let edges = areas.flat_map(|(pages, _)| [pages.start, pages.end]);
        let mut edges: Vec<Page> =
            source.iter().flat_map(|it| [it.start, it.end]).chain(edges).collect();
        edges.sort_unstable();
        edges.dedup();
        if edges.len() <= 2 || !vm::moves_several_mappings(page_size()) {
            // SAFETY: see the module.
            return unsafe { self.remap_one(old, new, flags) };
        }
        for (nth, edge) in edges.windows(2).enumerate() {
            let pages = PageRange { start: edge[0], end: edge[1] };
            let mut rest = self.vm.bytes_of(pages);
            // The kernel skips a hole, unless the move starts with it.
            while nth > 0 && !rest.is_empty() && !vm::is_mapped(rest.start..rest.start + 1) {
                rest.start += page_size();
            }
            if !rest.is_empty() {
                let to = new.0.wrapping_add(rest.start - old.0);
                // SAFETY: see the module.
                unsafe { self.remap_one((rest.start, rest.len()), (to, rest.len()), flags) }?;
            }
        }
        Ok(new.0)
    }

    unsafe fn remap_one(
        &mut self,
        old: (usize, usize),
        new: (usize, usize),
        flags: i32,
    ) -> nix::Result<usize> {
        if !self.vm.capabilities().closes_pages {
            // SAFETY: see the module.
            return unsafe { self.remap(old, new, flags) };
        }
        // Another thread may be in a system call on the part that stays, so that must not be closed.
        let shrinks = flags & !libc::MREMAP_MAYMOVE == 0 && (1..=old.1).contains(&new.1);
        if let Some(pages) = self.paged_range(old.0, old.1).filter(|_| shrinks) {
            let tail =
                PageRange { start: self.vm.pages_over(&(old.0..old.0 + new.1)).end, ..pages };
            if self.state().paging.memory().areas.covers(pages) {
                // SAFETY: see the module.
                let cut = (!tail.is_empty()).then(|| unsafe { self.munmap(tail) });
                return cut.transpose().map(|_| old.0);
            }
        }
        // SAFETY: see the module.
        let outcome = unsafe { self.remap(old, new, flags) };
        self.state().paging.memory().areas.all_pinned().for_each(|pin| _ = self.vm.open(pin));
        outcome
    }

    unsafe fn remap(
        &mut self,
        old: (usize, usize),
        new: (usize, usize),
        flags: i32,
    ) -> nix::Result<usize> {
        let source = self.paged_range(old.0, old.1);
        let target = self.paged_range(new.0, new.1).filter(|_| flags & libc::MREMAP_FIXED != 0);
        source.into_iter().chain(target).for_each(|pages| self.settle(pages));
        // A mapping that moves loses its registration, and so would any that the kernel joined it
        // to. For the move, make it unlike every other.
        let mut moving = source.into_iter().flat_map(|pages| self.areas_within(pages));
        let unlike = moving.try_for_each(|(range, _)| self.vm.advise(range, libc::MADV_DOFORK));
        // SAFETY: see the module.
        let moved = unlike.map_err(|_| Errno::ENOMEM).and_then(|()| unsafe {
            match source.filter(|_| self.shared.takes_sigsegv) {
                Some(source) => self.remap_whole(source, || vm::remap(old, new, flags)),
                None => vm::remap(old, new, flags),
            }
        });
        let start = moved.inspect_err(|_| {
            let tail = self.paged_range(old.0.wrapping_add(new.1), old.1.saturating_sub(new.1));
            [target, tail, source]
                .into_iter()
                .flatten()
                .for_each(|pages| self.after_failure(pages));
        })?;
        let now = self.vm.pages_over(&(start..start + new.1));
        let Some(before) = source else {
            self.forget(now);
            return Ok(start);
        };
        paged_map::mark(start..start + new.1);
        let kept = PageRange::new(before.start, before.len().min(now.len()));
        let areas = self.state().paging.memory().areas.remapped(before, now);
        self.forget(PageRange { start: kept.end, ..before });
        self.forget(if start == old.0 { PageRange { start: kept.end, ..now } } else { now });
        for (range, area) in areas {
            must(self.vm.register(range), "page a moved mapping");
            self.set_area(range, Some(area));
        }
        if start != old.0 {
            self.state().paging.relocate(kept, now.start);
            self.vm.after_move(kept, now.start);
            self.state().paging.reprotect(now, &*self.vm);
            if flags & libc::MREMAP_FIXED != 0 {
                self.drop_strays(now);
            }
            if flags & libc::MREMAP_DONTUNMAP == 0 {
                self.set_area(kept, None);
            }
            for (range, _) in self.areas_within(kept) {
                must(self.vm.register_empty(range), "page an emptied mapping");
                self.drop_strays(range);
            }
        }
        Ok(start)
    }
}
