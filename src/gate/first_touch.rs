//! The first touch of a stack's unused part, and the first write to a private mapping of a file. Each gives the
//! heap a piece.

use super::arch::page_size;
use super::deferred::may_be_writable_file;
use super::dormant::Dormant;
use super::heap::{Heap, pages_over};
use super::heap_lock::{stop_others, with_heap, with_pager_if, without_vm_sharers};
use super::main_stack::LOWERED_LIMIT;
use super::process::process;
use super::task::Task;
use crate::mappings::deferred::{Kind, stack_growth};

/// Runs `grow` once a dormant heap has been charged for so many `bytes`, or has got its pager. Inside the gate it
/// gets none: the call in progress has held nothing.
fn growing<T>(
    (task, is_inside): (&Task, bool),
    bytes: impl Fn() -> usize,
    grow: impl FnOnce(&mut Heap) -> T,
) -> T {
    with_pager_if(task, |dormant: &mut Dormant| !dormant.try_reserve(bytes()) && !is_inside, grow)
}

/// After a fault. Returns whether the access should be tried again.
pub fn grow_main_stack(task: &Task, address: usize, is_inside: bool) -> bool {
    let stack = &process().main_stack;
    let was_watched = stack.is_watched();
    let grow = |heap: &mut Heap| stack.grow(heap, address) || was_watched != stack.is_watched();
    // No one was told of the part that the kernel has.
    let unannounced = if was_watched { LOWERED_LIMIT } else { 0 };
    growing((task, is_inside), || stack.growth(address).len() + unannounced, grow)
}

/// The same, for a thread's.
pub fn grow_stack(task: &Task, address: usize, is_inside: bool) -> bool {
    let (deferred, page) = (&process().deferred, pages_over(address, 1).start);
    let growth = || {
        let (unused, part) = deferred.table().at(page)?;
        let is_open = part.kind == Kind::Stack && part.prot != libc::PROT_NONE;
        is_open.then(|| (stack_growth(page, unused, page_size()), part.prot))
    };
    let grow =
        |heap: &mut Heap| growth().map(|(pages, prot)| deferred.grow_stack(heap, pages, prot));
    let bytes = || growth().map_or(0, |(pages, _)| pages.len() * page_size());
    growing((task, is_inside), bytes, grow).is_some()
}

/// Call it before some bytes are written, or after that has faulted. Returns whether any of them were a file's.
#[inline]
pub fn copy_files(task: &Task, at: usize, len: usize) -> bool {
    if process().pager().is_none() || !may_be_writable_file(at, len) {
        return false;
    }
    let (deferred, pages) = (&process().deferred, pages_over(at, len));
    let copy = |heap: &mut Heap, only_threads: bool| match only_threads {
        true => stop_others(task, || deferred.copy_files(heap, pages)),
        false => deferred.release(heap, pages),
    };
    let has_files = with_heap(task, |_| deferred.has_writable_file(pages));
    if has_files {
        without_vm_sharers(task, |_| true, copy);
    }
    has_files
}
