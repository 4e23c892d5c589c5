//! Keeps the kernel's protections and guards in step with a [shadow](super::shadow) page table.
//!
//! Every run of open pages is a mapping of its own, and a process may have only `vm.max_map_count`. So when they
//! run short, open pages are closed again where they are, unknown to paging.

use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::sync::{Mutex, MutexGuard};

use nix::errno::Errno;

use super::page::PageRange;
use super::shadow::{Contents, Entry, Follow, NONE, Protection, Shadow};
use super::space::Space;
use crate::collections::List;
use crate::sys::info::most_mappings;
use crate::sys::reserves::release_mappings;
use crate::sys::stderr::{fatal, must};
use crate::sys::{guards, spin};

/// The runs that are closed together, at most.
const CLOSED_AT_ONCE: usize = 256;
/// A pager may keep this many mappings, however many the process's other pagers have.
const FEW_MAPPINGS: usize = 256;

/// The mappings of all the process's pagers.
static MAPPINGS: AtomicUsize = AtomicUsize::new(0);

struct Table {
    shadow: Shadow,
    /// The most that [`MAPPINGS`] should be. It falls when the program has taken more than its half, and
    /// then creeps back.
    budget: usize,
    full_budget: usize,
    /// [`FEW_MAPPINGS`], but for tests.
    few: usize,
}

/// Lets a test run short of mappings with a small heap.
fn test_budget() -> Option<usize> {
    cfg!(debug_assertions).then(|| std::env::var("PAGECAP_TEST_MAPPINGS").ok()?.parse().ok())?
}

/// It outlasts a fork, as protections and guards do.
pub struct Protections {
    /// `mprotect` takes the kernel's one lock on the address space, so this one costs little more.
    table: Mutex<Table>,
    has_run_short: AtomicBool,
}

impl Protections {
    pub fn new() -> Self {
        let (budget, few) =
            test_budget().map_or_else(|| (most_mappings() / 2, FEW_MAPPINGS), |it| (it, it));
        let table = Table { shadow: Shadow::default(), budget, full_budget: budget, few };
        Self { table: Mutex::new(table), has_run_short: false.into() }
    }

    pub fn lock<'a>(&'a self, space: &'a Space) -> Locked<'a> {
        let table = spin::lock(&self.table);
        Locked {
            counted: table.shadow.mappings(),
            table,
            space,
            has_run_short: &self.has_run_short,
        }
    }

    /// Whether it has ever closed pages for want of mappings. Until then there are no guards.
    pub fn has_run_short(&self) -> bool {
        self.has_run_short.load(Relaxed)
    }
}

/// The table under its lock. Letting go of it brings [`MAPPINGS`] up to date.
pub struct Locked<'a> {
    table: MutexGuard<'a, Table>,
    space: &'a Space,
    has_run_short: &'a AtomicBool,
    counted: usize,
}

impl Drop for Locked<'_> {
    fn drop(&mut self) {
        MAPPINGS.fetch_add(self.table.shadow.mappings().wrapping_sub(self.counted), Relaxed);
    }
}

impl Locked<'_> {
    pub fn shadow(&mut self) -> &mut Shadow {
        &mut self.table.shadow
    }

    fn all_mappings(&self) -> usize {
        MAPPINGS.load(Relaxed) + self.table.shadow.mappings() - self.counted
    }

    fn try_protect(&mut self, pages: PageRange, prot: Protection) -> nix::Result<()> {
        self.space.memory().protect(self.space.bytes_of(pages), prot.into())?;
        self.table.shadow.record(pages, prot);
        Ok(())
    }

    /// Closes some runs of open pages. Returns whether there were any.
    fn close_runs(&mut self, runs: usize) -> bool {
        let spans = self.table.shadow.next_to_close(runs);
        spans.iter().for_each(|span| must(self.try_protect(*span, NONE), "close pages"));
        !spans.is_empty()
    }

    /// The same, for want of mappings.
    fn give_up_mappings(&mut self, runs: usize) -> bool {
        self.has_run_short.store(true, Relaxed);
        self.close_runs(runs)
    }

    fn runs_to_close(&self) -> usize {
        (self.table.shadow.mappings() / 16).clamp(1, CLOSED_AT_ONCE)
    }

    /// After a call on these pages has failed: frees mappings for another try, or ends the process.
    pub fn recover(&mut self, pages: PageRange, cause: Errno) {
        self.table.budget = self.table.budget.min(self.all_mappings() / 2);
        if cause != Errno::ENOMEM
            || !(self.give_up_mappings(self.runs_to_close()) || release_mappings())
        {
            fatal(&format!(
                "cannot protect {:#x?}: {cause}; paging without userfaultfd needs mappings to spare \
                 (vm.max_map_count), and room under ulimit -d",
                self.space.bytes_of(pages)
            ));
        }
    }

    /// Gives pages a protection, by a call that may take new mappings.
    pub fn protect_by(
        &mut self,
        pages: PageRange,
        prot: Protection,
        call: impl Fn() -> nix::Result<()>,
    ) {
        if self.table.shadow.mappings() > self.table.few && self.all_mappings() > self.table.budget
        {
            let runs = self.runs_to_close();
            self.table.budget = if self.give_up_mappings(runs) {
                self.table.full_budget.min(self.table.budget + runs / 8)
            } else {
                // All that is open must stay so, and finding that out takes long.
                self.all_mappings() + self.table.few
            };
        }
        while let Err(cause) = call() {
            self.recover(pages, cause);
        }
        self.table.shadow.record(pages, prot);
    }

    pub fn protect(&mut self, pages: PageRange, prot: Protection) {
        let space = self.space;
        self.protect_by(pages, prot, || space.memory().protect(space.bytes_of(pages), prot.into()));
    }

    /// Returns whether the kernel had to be told anything.
    pub fn follow(&mut self, pages: PageRange, how: Follow) -> bool {
        let due = self.table.shadow.due(pages, how);
        due.iter().for_each(|(run, prot)| self.protect(*run, *prot));
        !due.is_empty()
    }

    pub fn open(&mut self, pages: PageRange) -> bool {
        let pages = self.table.shadow.with_neighbours(pages);
        self.follow(pages, Follow::Fully)
    }

    /// Closes a range, whatever is in it, and takes its guards away.
    pub fn close(&mut self, pages: PageRange) -> nix::Result<()> {
        while let Err(cause) = self.try_protect(pages, NONE) {
            if cause != Errno::ENOMEM || !self.give_up_mappings(CLOSED_AT_ONCE) {
                return Err(cause);
            }
        }
        self.unguard(pages);
        Ok(())
    }

    /// Has a range left alone for now. Its mappings cannot be given up meanwhile, so what guards have joined is
    /// closed first, or a change to its pages could cut it into more than there may be.
    pub fn begin_change(&mut self, pages: PageRange) {
        for part in self.table.shadow.settled_parts(pages) {
            for span in self.guarded(part) {
                self.table
                    .shadow
                    .unpinned(span)
                    .into_iter()
                    .for_each(|run| self.protect(run, NONE));
            }
        }
        self.table.shadow.changing.push(pages);
    }

    /// Closes all that is not pinned.
    pub fn close_all(&mut self) {
        while self.close_runs(16 * CLOSED_AT_ONCE) {}
    }

    /// Half of the mappings go, and the budget falls to what is left. Returns whether any went.
    pub fn yield_mappings(&mut self) -> bool {
        let before = self.table.shadow.mappings();
        let kept = (before / 2).max(FEW_MAPPINGS);
        while self.table.shadow.mappings() > kept && self.give_up_mappings(FEW_MAPPINGS / 8) {}
        self.table.budget = self.table.budget.min(self.all_mappings());
        self.table.shadow.mappings() < before
    }

    /// Lets mapped pages be read, even those that are to trap, and nothing more.
    pub fn make_read_only(&mut self, pages: PageRange) {
        if !self.table.shadow.is_read_only(pages) {
            self.protect(pages, libc::PROT_READ as Protection);
        }
    }

    /// Takes from ranges what they are no longer granted.
    pub fn narrow(&mut self, ranges: &[PageRange]) {
        for (run, prot) in self.table.shadow.narrowings(ranges) {
            self.protect(run, prot);
        }
    }

    /// Leaves ranges closed, and with no guards. Their bytes are still there.
    pub fn make_absent(&mut self, ranges: &[PageRange]) {
        let guarded: List<PageRange> =
            ranges.iter().flat_map(|pages| self.guarded(*pages)).collect();
        let leave = |it: &mut Entry| (it.contents, it.write_protected) = (Contents::Absent, false);
        ranges.iter().for_each(|pages| self.table.shadow.change_known(*pages, leave));
        self.narrow(ranges);
        self.remove_guards(&guarded);
    }

    pub fn set_contents(&mut self, ranges: &[PageRange], contents: Contents) {
        for pages in ranges {
            self.table.shadow.change(*pages, |entry| entry.contents = contents);
        }
    }

    /// Closes the guarded pages of a range, and takes their guards away.
    pub fn unguard(&mut self, pages: PageRange) {
        let guarded = self.guarded(pages);
        let unguard = |entry: &mut Entry| {
            if entry.contents == Contents::Guarded {
                entry.contents = Contents::Absent;
            }
        };
        guarded.iter().for_each(|span| self.table.shadow.change(*span, unguard));
        self.narrow(&guarded);
        self.remove_guards(&guarded);
    }

    fn guarded(&self, pages: PageRange) -> List<PageRange> {
        if self.has_run_short.load(Relaxed) {
            self.table.shadow.guarded(pages)
        } else {
            List::default()
        }
    }

    fn remove_guards(&self, spans: &[PageRange]) {
        for span in spans {
            must(guards::remove(self.space.memory(), self.space.bytes_of(*span)), "remove a guard");
        }
    }

    /// Guards the absent pages of a range, and opens it.
    pub fn coalesce(&mut self, pages: PageRange) {
        for part in self.table.shadow.settled_parts(pages) {
            for gap in self.table.shadow.unguarded(part) {
                if guards::install(self.space.memory(), self.space.bytes_of(gap)).is_err() {
                    let _ = guards::remove(self.space.memory(), self.space.bytes_of(gap));
                    break;
                }
                self.set_contents(&[gap], Contents::Guarded);
            }
            for (run, prot) in self.table.shadow.coalesced(part) {
                self.protect(run, prot);
            }
        }
    }
}
