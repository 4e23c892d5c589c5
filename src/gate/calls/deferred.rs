//! What the mapping calls mean for [deferred memory](crate::mappings::deferred).

use std::sync::atomic::Ordering::SeqCst;

use libc::*;
use nix::errno::Errno;

use super::call::Call;
use crate::gate::arch::page_size;
use crate::gate::deferred::{may_be_deferred, may_be_writable_file};
use crate::gate::dormant::Dormant;
use crate::gate::heap::{Heap, pages_over};
use crate::gate::heap_lock::{stop_others, with_heap, with_pager_if, without_vm_sharers};
use crate::gate::kernel::failure;
use crate::gate::process::process;
use crate::gate::task::Task;
use crate::mappings::advice::Advice;
use crate::mappings::deferred::{Kind, Part, STACK_TOP_BYTES};
use crate::mappings::request::{MapRequest, valid_range};
use crate::vm::page::PageRange;

/// The pages of a range that the kernel would accept, if any of them may be deferred.
fn candidates(at: usize, len: usize) -> Option<PageRange> {
    valid_range(at, len, page_size()).filter(|_| may_be_deferred(at, len))
}

fn may_defer(kind: Kind) -> bool {
    let process = process();
    process.settings().run_key.is_some()
        && !process.filters.kill_pager()
        && (kind == Kind::Stack || !process.has_ring.load(SeqCst))
}

/// What a request that is for no heap is to be listed as, if anything.
pub fn kind_of(request: &MapRequest) -> Option<Kind> {
    let stack = request.is_large_stack().then_some(Kind::Stack);
    stack.or(request.is_large_private_file().then_some(Kind::File)).filter(|kind| may_defer(*kind))
}

/// Lists a new mapping.
pub fn add(task: &Task, (start, len): (usize, usize), part: Part) {
    let pages = match part.kind {
        Kind::Stack => pages_over(start, len - STACK_TOP_BYTES),
        _ => pages_over(start, len),
    };
    let needs_pager = |dormant: &mut Dormant| part.is_writable_file() && !dormant.try_reserve(len);
    with_pager_if(task, needs_pager, |heap| {
        if !matches!(heap, Heap::Unpaged) {
            process().deferred.add(heap, pages, part);
        }
    });
}

/// Call it before a range is unmapped, or is replaced by a call that `may_fail`.
pub fn forget(task: &Task, (at, len): (usize, usize), may_fail: bool) {
    if let Some(pages) = candidates(at, len) {
        with_heap(task, |heap| {
            if may_fail {
                process().deferred.release(heap, pages);
            }
            process().deferred.forget(heap, pages);
        });
    }
}

/// Call it before a call that the kernel must see to itself, for all of a range.
pub fn release(task: &Task, (at, len): (usize, usize)) {
    candidates(at, len)
        .inspect(|pages| with_heap(task, |heap| process().deferred.release(heap, *pages)));
}

/// `protect` is given the same call for each part that is not deferred.
pub fn mprotect(call: Call, protect: fn(Call) -> isize) -> isize {
    let ([at, len, ..], prot) = (call.arguments, call.arguments[2] as i32);
    let (deferred, stack) = (&process().deferred, &process().main_stack);
    if let Some(grown) = stack.grown().filter(|_| prot & PROT_GROWSDOWN != 0 && stack.may_reach(at))
    {
        let (plain, len) = (prot & !PROT_GROWSDOWN, at.saturating_add(len) - grown.start.min(at));
        stack.prot.store(plain, SeqCst);
        return protect(call.with(0, grown.start.min(at)).with(1, len).with(2, plain as usize));
    }
    let Some(pages) = candidates(at, len) else { return protect(call) };
    if prot & !(PROT_READ | PROT_WRITE | PROT_EXEC) != 0 {
        with_heap(call.task, |heap| deferred.release(heap, pages));
        return protect(call);
    }
    let needs_pager = |dormant: &mut Dormant| {
        let parts = deferred.table().within(pages).into_iter();
        let opened = parts
            .filter(|(_, old)| !old.is_writable_file() && Part { prot, ..*old }.is_writable_file());
        !dormant.try_reserve(opened.map(|(range, _)| range.len() * page_size()).sum())
    };
    let rest = with_pager_if(call.task, needs_pager, |heap| deferred.protect(heap, pages, prot));
    let parts = rest.into_iter().map(|pages| pages.bytes(page_size()));
    let mut results = parts.map(|bytes| protect(call.with(0, bytes.start).with(1, bytes.len())));
    results.find(|result| *result != 0).unwrap_or(0)
}

/// Runs `work` with the heap's lock, and if the range has copies of a file, while no other thread runs.
fn with_copies<T>(task: &Task, pages: PageRange, work: impl FnOnce(&mut Heap) -> T) -> T {
    let has_copies = |_: &mut Heap| {
        let parts = process().deferred.table().within(pages);
        parts.iter().any(|(range, part)| part.original(*range).is_some())
    };
    without_vm_sharers(task, has_copies, |heap, stops| match stops {
        true => stop_others(task, || work(heap)),
        false => work(heap),
    })
}

pub fn madvise(call: Call, advise: fn(Call) -> isize) -> isize {
    let ([at, len, ..], advice) = (call.arguments, call.arguments[2] as i32);
    let (Some(pages), deferred) = (candidates(at, len), &process().deferred) else {
        return advise(call);
    };
    let has_file = |_: &mut Heap| {
        deferred
            .table()
            .within(pages)
            .iter()
            .any(|(_, part)| matches!(part.kind, Kind::File | Kind::Copy { .. }))
    };
    match Advice::of(advice) {
        _ if [MADV_FREE, MADV_WIPEONFORK].contains(&advice) && with_heap(call.task, has_file) => {
            return failure(Errno::EINVAL);
        }
        Advice::Populate { write: true } if with_heap(call.task, has_file) => return 0,
        Advice::Discard { .. } if may_be_writable_file(at, len) => {
            with_copies(call.task, pages, |heap| deferred.restore_files(heap, pages, false));
        }
        // The kernel must know of the advice in any piece that takes the place of these.
        Advice::WipeOnFork(true) | Advice::Populate { .. } | Advice::Refused => {
            release(call.task, (at, len))
        }
        // A child would find the table wrong.
        Advice::DontFork(true) => with_heap(call.task, |heap| deferred.abandon(heap, pages)),
        _ => {}
    }
    advise(call)
}

/// The kernel moves only a whole mapping. So a file is put together again for the call, and taken apart afterwards.
pub fn mremap(call: Call, remap: fn(Call) -> isize) -> isize {
    let ([at, len, new_len, flags, to, _], deferred) = (call.arguments, &process().deferred);
    if flags as i32 & MREMAP_FIXED != 0 {
        forget(call.task, (to, new_len), true);
    }
    let Some(pages) = candidates(at, len) else { return remap(call) };
    let file = with_copies(call.task, pages, |heap| {
        deferred.restore_files(heap, pages, true);
        let first = deferred.table().at(pages.start).map(|(_, part)| part);
        deferred.release(heap, pages);
        first.filter(|part| part.kind == Kind::File)
    });
    let result = remap(call);
    if let Some(part) = file.filter(|_| result >= 0) {
        let pages = pages_over(result as usize, new_len);
        add(call.task, (result as usize, new_len), part);
        without_vm_sharers(
            call.task,
            |heap| matches!(heap, Heap::Paged(_)),
            |heap, stops| {
                if stops {
                    stop_others(call.task, || deferred.watch_files(heap, pages));
                }
            },
        );
    }
    result
}
