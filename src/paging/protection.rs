//! Restricts mapped pages, so that the touches which would change their R or M bit trap.
//!
//! | | `uffd` tracker | `mprotect` tracker |
//! |---|---|---|
//! | R=0 | the page is parked | `PROT_NONE` |
//! | M=0 | userfaultfd write protection | `PROT_READ` |
//!
//! Where `mprotect` is not to be had, these do as the `uffd` tracker would, and lose nothing.

use super::memory::Memory;
use super::pages::State;
use super::table::FrameId;
use crate::vm::interface::{Access, Vm};
use crate::vm::page::PageRange;

fn range_of(run: &[FrameId], memory: &Memory) -> PageRange {
    PageRange::new(memory.pages[run[0]].page, run.len())
}

/// Where the program has set a protection of its own, that stays.
fn is_movable(pages: PageRange, memory: &Memory) -> bool {
    memory.areas.iter_within(pages).all(|(_, area)| area.is_movable())
}

pub fn write_protect(id: FrameId, on: bool, memory: &mut Memory, vm: &impl Vm) {
    memory.pages.set_write_protected(id, on);
    vm.write_protect(range_of(&[id], memory), on);
}

/// Restricts neighbouring pages with `mprotect`. Returns whether it could.
pub fn restrict(run: &[FrameId], access: Access, memory: &mut Memory, vm: &impl Vm) -> bool {
    let new = run.iter().filter(|id| memory.pages[**id].access == Access::Full).count();
    if !vm.reserve_restricted(new) {
        return false;
    }
    if !is_movable(range_of(run, memory), memory) {
        vm.release_restricted(new);
        return false;
    }
    let outcome = vm.set_access(range_of(run, memory), access);
    run.iter().for_each(|id| memory.pages.set_access(*id, access));
    outcome.inspect_err(|_| unrestrict_all(memory, vm)).is_ok()
}

/// Saves calls for rising runs that are each about to be [restricted](restrict) to no access.
pub fn close_together(runs: &[&[FrameId]], memory: &Memory, vm: &impl Vm) {
    if vm.capabilities().closes_pages {
        let ranges = runs.iter().map(|run| range_of(run, memory));
        vm.close(&ranges.filter(|pages| is_movable(*pages, memory)).collect::<Vec<_>>());
    }
}

/// Lifts `mprotect` from pages that are dirty, write-protected or absent, a run of neighbours at a time.
pub fn unrestrict(mut ids: &[FrameId], memory: &mut Memory, vm: &impl Vm) {
    while let Some(first) = ids.first() {
        let is_restricted = |id: &FrameId| memory.pages[*id].access != Access::Full;
        let follows = |(nth, id): &(usize, &FrameId)| {
            is_restricted(id) && memory.pages[**id].page == memory.pages[*first].page + *nth
        };
        let run = &ids[..ids.iter().enumerate().take_while(follows).count()];
        ids = &ids[run.len().max(1)..];
        if run.is_empty() {
            continue;
        }
        if vm.set_access(range_of(run, memory), Access::Full).is_err() {
            return unrestrict_all(memory, vm);
        }
        vm.release_restricted(run.len());
        run.iter().for_each(|id| memory.pages.set_access(*id, Access::Full));
    }
}

/// Lifts `mprotect` from a mapped page. If it is clean, write protection takes over.
pub fn lift(id: FrameId, memory: &mut Memory, vm: &impl Vm) {
    if !memory.pages[id].dirty && !memory.pages[id].write_protected {
        write_protect(id, true, memory, vm);
    }
    unrestrict(&[id], memory, vm);
}

/// The process is out of mappings: merge ours again. R loses precision; M passes to write protection.
fn unrestrict_all(memory: &mut Memory, vm: &impl Vm) {
    for id in memory.pages.ids() {
        let frame = memory.pages[id];
        if frame.access != Access::Full {
            memory.pages.set_access(id, Access::Full);
            vm.release_restricted(1);
            // One that is being installed is seen to when its ticket finishes.
            if !frame.dirty && matches!(frame.state, State::Mapped | State::Dropping) {
                write_protect(id, true, memory, vm);
            }
        }
    }
    for (pages, _) in memory.areas.iter_within(PageRange::ALL).filter(|(_, area)| area.is_movable())
    {
        vm.set_access(pages, Access::Full).expect("joining mappings takes no more of them");
    }
}

/// Prepares for clean neighbours to be installed. Returns whether the install must write-protect them.
pub fn watch_for_writes(run: &[FrameId], memory: &mut Memory, vm: &impl Vm) -> bool {
    let protect = !restrict(run, Access::Read, memory, vm);
    run.iter().for_each(|id| memory.pages.set_write_protected(*id, protect));
    protect
}

/// Whether a page that was installed as clean may have been written, as its restriction was lifted.
pub fn went_unwatched(id: FrameId, memory: &Memory) -> bool {
    !memory.pages[id].write_protected && memory.pages[id].access == Access::Full
}

/// Gives a mapped page all the access that its M bit allows. Returns whether that lifted write protection.
pub fn reopen(id: FrameId, memory: &mut Memory, vm: &impl Vm) -> bool {
    let lifts = grant(id, memory, vm);
    vm.open(range_of(&[id], memory));
    lifts
}

/// The same, but the caller must call [`Vm::open`], which it can do for many at once.
pub fn grant(id: FrameId, memory: &mut Memory, vm: &impl Vm) -> bool {
    let frame = memory.pages[id];
    if frame.dirty || frame.write_protected || !restrict(&[id], Access::Read, memory, vm) {
        lift(id, memory, vm);
    }
    let lifts = frame.dirty && memory.pages[id].write_protected && !memory.pages.is_borrowed(id);
    if lifts {
        write_protect(id, false, memory, vm);
    }
    lifts
}
