//! Paging with `mprotect` and SIGSEGV alone, where userfaultfd is refused.
//!
//! An absent page is `PROT_NONE`. Its bytes are written and read through `/proc` while it is so, and no
//! thread ever sees one half filled. Every run of open pages is a mapping of its own, and a process may
//! have only `vm.max_map_count`. So when they run short, open pages are closed again where they are, unknown
//! to paging (see [`shadow`](super::shadow)).
#![allow(unsafe_code)]

use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use nix::errno::Errno;

use super::backend::Backend;
use super::interface::{Access, Capabilities, OutOfMappings, ParkOutcome, ParkRequest};
use super::page::{Location, Page, PageRange};
use super::shadow::{Entry, Follow, NONE, Protection, Shadow};
use super::space::Space;
use crate::collections::List;
use crate::error::{Error, Result};
use crate::options::Options;
use crate::sys::host::Host;
use crate::sys::info::{most_mappings, page_size, table_span};
use crate::sys::memory::Mapping;
use crate::sys::process_memory::{self, ProcessMemory};
use crate::sys::reserves::release_mappings;
use crate::sys::stderr::{fatal, must};
use crate::sys::vm;

/// The runs that are closed together, at most.
const CLOSED_AT_ONCE: usize = 256;
/// A pager may keep this many mappings, however many the process's other pagers have.
const FEW_MAPPINGS: usize = 256;

/// The mappings of all the process's pagers.
static MAPPINGS: AtomicUsize = AtomicUsize::new(0);

/// What outlasts a fork.
struct Table {
    shadow: Shadow,
    /// The most that [`MAPPINGS`] should be. It falls when the program has taken more than its half, and
    /// then creeps back.
    budget: usize,
    full_budget: usize,
}

/// The table under its lock. Letting go of it brings [`MAPPINGS`] up to date.
struct Locked<'a> {
    table: MutexGuard<'a, Table>,
    space: &'a Space,
    counted: usize,
}

impl Drop for Locked<'_> {
    fn drop(&mut self) {
        MAPPINGS.fetch_add(self.table.shadow.mappings().wrapping_sub(self.counted), Relaxed);
    }
}

impl Locked<'_> {
    fn all_mappings(&self) -> usize {
        MAPPINGS.load(Relaxed) + self.table.shadow.mappings() - self.counted
    }

    fn try_protect(&mut self, pages: PageRange, prot: Protection) -> nix::Result<()> {
        self.space.memory().protect(self.space.bytes_of(pages), prot.into())?;
        self.table.shadow.record(pages, prot);
        Ok(())
    }

    /// Closes some runs of open pages. Returns whether there were any.
    fn give_up_mappings(&mut self, runs: usize) -> bool {
        let spans = self.table.shadow.next_to_close(runs);
        spans.iter().for_each(|span| must(self.try_protect(*span, NONE), "close pages"));
        !spans.is_empty()
    }

    fn protect(&mut self, pages: PageRange, prot: Protection) {
        let own = self.table.shadow.mappings();
        let runs = (own / 16).clamp(1, CLOSED_AT_ONCE);
        if own > FEW_MAPPINGS && self.all_mappings() > self.table.budget {
            self.table.budget = self.table.full_budget.min(self.table.budget + runs / 8);
            self.give_up_mappings(runs);
        }
        while let Err(cause) = self.try_protect(pages, prot) {
            self.table.budget = self.table.budget.min(self.all_mappings() / 2);
            if cause != Errno::ENOMEM || !(self.give_up_mappings(runs) || release_mappings()) {
                fatal(&format!(
                    "cannot protect {:#x?}: {cause}; paging without userfaultfd needs mappings to spare \
                     (vm.max_map_count), and room under ulimit -d",
                    self.space.bytes_of(pages)
                ));
            }
        }
    }

    /// Returns whether the kernel had to be told anything.
    fn follow(&mut self, pages: PageRange, how: Follow) -> bool {
        let due = self.table.shadow.due(pages, how);
        due.iter().for_each(|(run, prot)| self.protect(*run, *prot));
        !due.is_empty()
    }

    fn open(&mut self, pages: PageRange) -> bool {
        let pages = self.table.shadow.with_neighbours(pages);
        self.follow(pages, Follow::Fully)
    }

    fn make_absent(&mut self, pages: PageRange) {
        let leave = |entry: &mut Entry| (entry.present, entry.write_protected) = (false, false);
        self.table.shadow.change_known(pages, leave);
        self.follow(pages, Follow::Narrowing);
    }
}

pub struct MprotectVm {
    space: Arc<Space>,
    file: ProcessMemory,
    /// `mprotect` takes the kernel's one lock on the address space, so this one costs little more.
    table: Arc<Mutex<Table>>,
}

impl MprotectVm {
    pub fn new(space: Arc<Space>, file: ProcessMemory) -> Self {
        let budget = most_mappings() / 2;
        let table = Table { shadow: Shadow::default(), budget, full_budget: budget };
        Self { space, file, table: Arc::new(Mutex::new(table)) }
    }

    fn lock(&self) -> Locked<'_> {
        let table = self.table.lock().unwrap_or_else(PoisonError::into_inner);
        Locked { counted: table.shadow.mappings(), table, space: &self.space }
    }

    /// Closes a range, whatever is in it.
    fn close(&self, pages: PageRange) -> nix::Result<()> {
        let mut locked = self.lock();
        while let Err(cause) = locked.try_protect(pages, NONE) {
            if cause != Errno::ENOMEM || !locked.give_up_mappings(CLOSED_AT_ONCE) {
                return Err(cause);
            }
        }
        Ok(())
    }
}

impl Backend for MprotectVm {
    fn capabilities(&self) -> Capabilities {
        Capabilities::MPROTECT
    }

    fn fd(&self) -> BorrowedFd<'_> {
        self.file.as_fd()
    }

    /// Protections are inherited, so the child's table is the parent's.
    fn for_child(
        &self,
        space: Arc<Space>,
        _: Option<&OwnedFd>,
        _: &Options,
        host: Host,
    ) -> Result<Box<dyn Backend>> {
        let step = format!("open {}", process_memory::PATH);
        let file = ProcessMemory::open(host).map_err(Error::os(step))?;
        Ok(Box::new(Self { space, file, table: self.table.clone() }))
    }

    fn register(&self, pages: PageRange) -> nix::Result<()> {
        self.close(pages)
    }

    fn unregister(&self, pages: PageRange, prot: i32) -> nix::Result<()> {
        let mut locked = self.lock();
        locked.protect(pages, prot as Protection);
        locked.table.shadow.forget(pages);
        locked.table.shadow.allow(pages, None);
        Ok(())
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
        if locked.table.shadow.allow(pages, prot) {
            locked.follow(pages, Follow::IfOpen);
        }
    }

    fn on_pins_change(&self, pins: &mut dyn Iterator<Item = PageRange>) {
        let shadow = &mut self.lock().table.shadow;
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
        self.lock().table.shadow.change(pages, |entry| entry.present = true);
    }

    fn begin_remap(&self, pages: PageRange) {
        self.lock().table.shadow.changing.push(pages);
    }

    fn end_remap(&self) {
        self.lock().table.shadow.changing = List::default();
    }

    fn before_move(&self, pages: PageRange) -> nix::Result<()> {
        self.close(pages)
    }

    fn after_move(&self, pages: PageRange, to: Page) {
        self.lock().table.shadow.relocate(pages, to);
    }

    /// Joins as many mappings as it can. In a child, those that were apart at the fork never join again.
    fn before_fork(&self) {
        let mut locked = self.lock();
        while locked.give_up_mappings(16 * CLOSED_AT_ONCE) {}
    }

    /// Half of them go, and the budget falls to what is left.
    fn yield_mappings(&self) -> bool {
        let mut locked = self.lock();
        let before = locked.table.shadow.mappings();
        let kept = (before / 2).max(FEW_MAPPINGS);
        while locked.table.shadow.mappings() > kept && locked.give_up_mappings(FEW_MAPPINGS / 8) {}
        locked.table.budget = locked.table.budget.min(locked.all_mappings());
        locked.table.shadow.mappings() < before
    }

    fn install(&self, pages: PageRange, from: Location, write_protect: bool) {
        // Zeros are written too, though the kernel would supply them. A frame that took no memory yet would
        // hide as much unpaged memory from the estimate of what a cgroup's limit leaves. And pieces that
        // were cut from a mapping before its first page was touched may never join again.
        let (to, source) = (self.space.bytes_of(pages), self.space.bytes_at(from, pages.len()));
        // SAFETY: the pages are absent and the caller's, and so are as many at `from`.
        must(unsafe { self.file.write(to, source.start) }, "fill a page");
        let mut locked = self.lock();
        let arrive =
            |entry: &mut Entry| (entry.present, entry.write_protected) = (true, write_protect);
        locked.table.shadow.change(pages, arrive);
        locked.open(pages);
    }

    fn open(&self, pages: PageRange) -> bool {
        self.lock().open(pages)
    }

    fn write_protect(&self, pages: PageRange, on: bool) {
        let mut locked = self.lock();
        locked
            .table
            .shadow
            .change_known(pages, |entry| entry.write_protected = on && entry.present);
        on.then(|| locked.follow(pages, Follow::Narrowing));
    }

    fn set_access(&self, pages: PageRange, access: Access) -> Result<(), OutOfMappings> {
        let mut locked = self.lock();
        locked.table.shadow.change(pages, |entry| entry.access = access);
        locked.follow(pages, Follow::Narrowing);
        Ok(())
    }

    fn park(&self, requests: &mut [ParkRequest]) {
        for run in requests.chunk_by_mut(|a, b| (a.page + 1, a.slot.0 + 1) == (b.page, b.slot.0)) {
            let pages = PageRange::new(run[0].page, run.len());
            // Close first, or a write during the copy would be lost.
            self.lock().make_absent(pages);
            let slots = self.space.bytes_at(Location::Parked(run[0].slot), run.len());
            // SAFETY: the slots are the caller's.
            must(unsafe { self.file.read(self.space.bytes_of(pages), slots.start) }, "copy a page");
            run.iter_mut().for_each(|request| request.outcome = ParkOutcome::Parked);
        }
        let runs = PageRange::runs(requests.iter().map(|request| request.page));
        self.space.memory().discard(runs.map(|run| self.space.bytes_of(run)));
    }

    fn discard(&self, ranges: &[PageRange]) {
        ranges.iter().for_each(|pages| self.lock().make_absent(*pages));
        self.space.discard(ranges);
    }

    fn forget(&self, pages: PageRange) {
        self.lock().table.shadow.forget(pages);
    }
}
