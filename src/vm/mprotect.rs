//! Paging with `mprotect` and SIGSEGV alone, where userfaultfd is refused.
//!
//! An absent page is `PROT_NONE`, or [guarded](crate::sys::guards). It is filled while it is closed, so no thread
//! ever sees it half filled.
#![allow(unsafe_code)]

use std::io;
use std::os::fd::{AsFd, BorrowedFd};
use std::sync::Arc;

use nix::errno::Errno;

use super::backend::Backend;
use super::interface::{Access, Capabilities, OutOfMappings, ParkOutcome, ParkRequest};
use super::page::{Location, Page, PageRange};
use super::protections::{Locked, Protections};
use super::shadow::{Contents, Entry, Follow, NONE, Protection};
use super::space::Space;
use crate::collections::List;
use crate::error::{Error, Result};
use crate::options::{Feature, Options};
use crate::sys::host::Host;
use crate::sys::info::{page_size, table_span};
use crate::sys::memory::Mapping;
use crate::sys::process_memory::ProcessMemory;
use crate::sys::staging::Staging;
use crate::sys::stderr::must;
use crate::sys::vm;

/// The most that is copied in one go, where other threads may have to wait for that.
const PIECE_BYTES: usize = 256 << 10;

/// How the bytes of a closed page are reached.
pub enum Filler {
    /// Through `/proc`, which takes the fewest calls, and interrupts no other processor.
    Forced(ProcessMemory),
    Staged(&'static Staging),
}

impl Filler {
    /// The best that works. A process that is not dumpable may not open its own file in `/proc`.
    pub fn open(options: &Options, host: Host) -> io::Result<Self> {
        match options.allows(Feature::ProcMem).then(|| ProcessMemory::open(host)) {
            Some(Ok(file)) => Ok(Self::Forced(file)),
            _ => Staging::get().map(Self::Staged),
        }
    }

    pub fn capabilities(&self, guards: bool) -> Capabilities {
        Capabilities {
            forces_writes: matches!(self, Self::Forced(_)),
            guards,
            ..Capabilities::MPROTECT
        }
    }
}

pub struct MprotectVm {
    space: Arc<Space>,
    filler: Filler,
    has_guards: bool,
    protections: Arc<Protections>,
}

impl MprotectVm {
    pub fn new(space: Arc<Space>, filler: Filler, has_guards: bool) -> Self {
        Self { space, filler, has_guards, protections: Arc::new(Protections::new()) }
    }

    fn lock(&self) -> Locked<'_> {
        self.protections.lock(&self.space)
    }

    fn pages_in_a_piece(&self) -> usize {
        (PIECE_BYTES / self.space.page_size()).max(1)
    }

    /// Locks the table, and notes that pages have their bytes.
    fn arrive(&self, pages: PageRange, write_protect: bool) -> Locked<'_> {
        let mut locked = self.lock();
        let arrive =
            |it: &mut Entry| (it.contents, it.write_protected) = (Contents::Present, write_protect);
        locked.shadow().change(pages, arrive);
        locked
    }

    /// The kernel supplies zeros whole, so these are simply opened.
    fn install_zeros(&self, pages: PageRange, write_protect: bool) {
        self.arrive(pages, write_protect).open(pages);
        // A frame that took no memory yet would hide as much unpaged memory from the estimate of what a
        // cgroup's limit leaves.
        self.space.memory().populate(self.space.bytes_of(pages));
    }

    fn install_staged(
        &self,
        staging: &Staging,
        mut rest: PageRange,
        mut from: usize,
        write_protect: bool,
    ) {
        let (window, mut most) = (staging.window(), self.pages_in_a_piece());
        while !rest.is_empty() {
            let pages = PageRange::new(rest.start, most.min(rest.len()));
            let home = self.space.bytes_of(pages);
            // SAFETY: the pages are absent and the caller's, and so are as many at `from`.
            match unsafe { window.fill(home.clone(), from) } {
                Err(Errno::EFAULT) if pages.len() > 1 => most = pages.len() / 2,
                Err(cause) => self.lock().recover(pages, cause),
                Ok(()) => {
                    let mut locked = self.arrive(pages, write_protect);
                    let prot = match locked.shadow().due(pages, Follow::Fully)[..] {
                        [(run, prot)] if run == pages => prot,
                        _ => NONE,
                    };
                    // SAFETY: they have just been filled.
                    let put_back = || unsafe { window.put_back(home.clone(), prot.into()) };
                    locked.protect_by(pages, prot, put_back);
                    locked.open(pages);
                    (rest.start, from) = (pages.end, from + home.len());
                }
            }
        }
    }

    /// Frees ranges of absent pages. Each call interrupts the other processors, so it goes on to the next
    /// range if there is nothing between them.
    fn free(&self, mut ranges: &[PageRange]) {
        let mut apart = List::default();
        while let Some(first) = ranges.first() {
            let mut locked = self.lock();
            let can_join = |pair: &&[PageRange]| locked.shadow().is_empty_between(pair[0], pair[1]);
            let more = ranges.windows(2).take_while(can_join).count();
            match more {
                0 => apart.push(*first),
                // The lock keeps other threads from filling the gaps.
                _ => self.space.discard(&[PageRange { end: ranges[more].end, ..*first }]),
            }
            ranges = &ranges[more + 1..];
        }
        self.space.discard(&apart);
    }

    /// Copies mapped pages to an address with plain reads, and closes them. No write is lost meanwhile.
    fn copy_out(&self, pages: PageRange, to: usize) {
        let (memory, size) = (self.space.memory(), self.space.page_size());
        for done in (0..pages.len()).step_by(self.pages_in_a_piece()) {
            let piece =
                PageRange::new(pages.start + done, self.pages_in_a_piece()).intersect(pages);
            let (home, to) = (self.space.bytes_of(piece), to + done * size);
            // The lock keeps other threads from closing them, or making them writable again.
            let mut locked = self.lock();
            locked.make_read_only(piece);
            memory.copy(to..to + home.len(), home.start);
            locked.make_absent(&[piece]);
        }
    }
}

impl Backend for MprotectVm {
    fn capabilities(&self) -> Capabilities {
        self.filler.capabilities(self.has_guards)
    }

    fn fd(&self) -> Option<BorrowedFd<'_>> {
        if let Filler::Forced(file) = &self.filler { Some(file.as_fd()) } else { None }
    }

    /// Protections are inherited, so the child's table is the parent's.
    fn for_child(
        &self,
        space: Arc<Space>,

        options: &Options,
        host: Host,
    ) -> Result<Box<dyn Backend>> {
        let filler =
            Filler::open(options, host).map_err(Error::os("set up the filling of pages"))?;
        let (has_guards, protections) = (self.has_guards, self.protections.clone());
        Ok(Box::new(Self { space, filler, has_guards, protections }))
    }

    fn register(&self, pages: PageRange) -> nix::Result<()> {
        self.lock().close(pages)
    }

    fn unregister(&self, pages: PageRange, prot: i32) -> nix::Result<()> {
        let mut locked = self.lock();
        locked.unguard(pages);
        locked.protect(pages, prot as Protection);
        locked.shadow().forget(pages);
        locked.shadow().allow(pages, None);
        Ok(())
    }

    fn unguard(&self, pages: PageRange) {
        self.lock().unguard(pages);
    }

    /// It only asks whether the kernel would allow it. The pages get the protection as they are opened.
    unsafe fn protect(&self, _: PageRange, prot: i32) -> nix::Result<()> {
        if prot & !vm::READ_WRITE == 0 {
            return Ok(());
        }
        let probe = Mapping::new(1).map_err(|_| Errno::ENOMEM)?;
        // SAFETY: the mapping is new.
        unsafe { vm::protect(probe.range(), prot) }
    }

    fn on_area_change(&self, pages: PageRange, prot: Option<i32>) {
        let mut locked = self.lock();
        if locked.shadow().allow(pages, prot) {
            locked.follow(pages, Follow::IfOpen);
        }
    }

    fn on_pins_change(&self, pins: &mut dyn Iterator<Item = PageRange>) {
        let mut locked = self.lock();
        let shadow = locked.shadow();
        shadow.pins.clear();
        shadow.pins.extend(pins);
    }

    /// They stay closed until they are touched.
    fn on_adopt(&self, pages: PageRange) {
        // Part of a huge page would not be freed when it is discarded. This advice splits it.
        let bytes = self.space.bytes_of(pages);
        for start in (bytes.start.next_multiple_of(table_span())..bytes.end).step_by(table_span()) {
            let _ = self.space.memory().advise(start..start + page_size(), libc::MADV_COLD);
        }
        self.lock().set_contents(&[pages], Contents::Present);
    }

    fn begin_remap(&self, pages: PageRange) {
        self.lock().begin_change(pages);
    }

    fn end_remap(&self) {
        self.lock().shadow().changing = List::default();
    }

    fn before_move(&self, pages: PageRange) -> nix::Result<()> {
        self.lock().close(pages)
    }

    fn after_move(&self, pages: PageRange, to: Page) {
        self.lock().shadow().relocate(pages, to);
    }

    /// Joins as many mappings as it can. In a child, those that were apart at the fork never join again.
    fn before_fork(&self) {
        self.lock().close_all();
    }

    fn yield_mappings(&self) -> bool {
        self.lock().yield_mappings()
    }

    fn wants_coalescing(&self) -> bool {
        self.has_guards && self.protections.has_run_short()
    }

    fn coalesce(&self, pages: PageRange) {
        if self.wants_coalescing() {
            self.lock().coalesce(pages);
        }
    }

    fn install(&self, pages: PageRange, from: Location, write_protect: bool) {
        let mut locked = self.lock();
        locked.unguard(pages);
        locked.set_contents(&[pages], Contents::Copying);
        drop(locked);
        let source = self.space.bytes_at(from, 1).start;
        match &self.filler {
            _ if from == Location::Zeros => self.install_zeros(pages, write_protect),
            Filler::Forced(file) => {
                // SAFETY: the pages are absent and the caller's, and so are as many at `from`.
                must(unsafe { file.write(self.space.bytes_of(pages), source) }, "fill a page");
                self.arrive(pages, write_protect).open(pages);
            }
            Filler::Staged(staging) => self.install_staged(staging, pages, source, write_protect),
        }
    }

    fn open(&self, pages: PageRange) -> bool {
        self.lock().open(pages)
    }

    fn write_protect(&self, pages: PageRange, on: bool) {
        let mut locked = self.lock();
        locked.shadow().change_known(pages, |entry| {
            entry.write_protected = on && entry.contents == Contents::Present
        });
        if on {
            locked.follow(pages, Follow::Narrowing);
        }
    }

    fn set_access(&self, pages: PageRange, access: Access) -> Result<(), OutOfMappings> {
        let mut locked = self.lock();
        locked.shadow().change(pages, |entry| entry.access = access);
        locked.follow(pages, Follow::Narrowing);
        Ok(())
    }

    fn close(&self, ranges: &[PageRange]) {
        let mut locked = self.lock();
        for pages in ranges {
            locked.shadow().change(*pages, |entry| entry.access = Access::None);
        }
        locked.narrow(ranges);
    }

    fn park(&self, requests: &mut [ParkRequest]) {
        let ranges: List<PageRange> = PageRange::runs(requests.iter().map(|it| it.page)).collect();
        let runs = requests.chunk_by(|a, b| (a.page + 1, a.slot.0 + 1) == (b.page, b.slot.0));
        let runs = runs.map(|run| {
            let slots = self.space.bytes_at(Location::Parked(run[0].slot), run.len());
            (PageRange::new(run[0].page, run.len()), slots.start)
        });
        if let Filler::Forced(file) = &self.filler {
            // Close first, or a write during the copy would be lost.
            let mut locked = self.lock();
            locked.make_absent(&ranges);
            locked.set_contents(&ranges, Contents::Copying);
            drop(locked);
            for (pages, slots) in runs {
                // SAFETY: the slots are the caller's.
                must(unsafe { file.read(self.space.bytes_of(pages), slots) }, "copy a page");
            }
            self.lock().set_contents(&ranges, Contents::Absent);
        } else {
            runs.for_each(|(pages, slots)| self.copy_out(pages, slots));
        }
        requests.iter_mut().for_each(|request| request.outcome = ParkOutcome::Parked);
        self.free(&ranges);
    }

    fn discard(&self, ranges: &[PageRange]) {
        self.lock().make_absent(ranges);
        self.free(ranges);
    }

    fn forget(&self, pages: PageRange) {
        self.lock().shadow().forget(pages);
    }
}
