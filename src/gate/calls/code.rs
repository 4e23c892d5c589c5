//! Without dispatch: what the mapping calls mean for the code whose system calls the gate must see.

use std::ops::Range;

use libc::*;

use super::call::Call;
use crate::gate::generated;
use crate::gate::heap_lock::{stop_paging, with_heap};
use crate::gate::process::process;
use crate::gate::rewriting::Mapping;
use crate::gate::task::Task;
use crate::mappings::request::MapRequest;
use crate::options::Feature;
use crate::sys::paged_map::{self, WINDOW, may_be_paged};

/// Why a process is outside the cap. It reads on from "it".
const MAY_NOT_REWRITE: &str =
    "may not change its code, as the gate must without syscall user dispatch";

fn is_watched(prot: i32) -> bool {
    // Under a filter that would kill for the search, nothing is paged.
    prot & PROT_EXEC != 0 && process().rewriter.is_on() && !process().filters.kill_pager()
}

fn trap_calls_in(task: &Task, code: &Range<usize>) {
    let process = process();
    // The program's own filter might kill for it.
    if process.settings().options.allows(Feature::Seccomp) && !process.filters.any() {
        with_heap(task, |_| {
            let is_known =
                process.trapped.all().any(|it| it.start <= code.start && code.end <= it.end);
            if !is_known {
                generated::trap_calls_in(code);
                // A child of `vfork` has filters of its own.
                process.trapped.add(if task.is_vm_sharer.get() { 0..0 } else { code.clone() });
            }
        });
    }
}

/// For memory that has become executable, and is not known to be a file's code.
pub fn after_protecting(task: &Task, bytes: Range<usize>, prot: i32) {
    if !is_watched(prot) {
        return;
    }
    if WINDOW.contains(&bytes.start) {
        return trap_calls_in(task, &WINDOW);
    }
    if prot & PROT_WRITE != 0 || !generated::has_calls(&bytes) {
        return;
    }
    let rewrite = |_: &mut _| process().rewriter.rewrite_within(&process().patcher, &bytes);
    match (!may_be_paged(bytes.start, 1)).then(|| with_heap(task, rewrite)).flatten() {
        Some(Ok(1..)) => {}
        Some(Err(_)) => stop_paging(task, MAY_NOT_REWRITE),
        _ => trap_calls_in(task, &bytes),
    }
}

/// The same call, with a place for code that can be written through another mapping.
pub fn placed(call: Call, request: &MapRequest) -> Call {
    if !is_watched(request.prot) || request.flags & MAP_TYPE == MAP_PRIVATE {
        return call;
    }
    call.with(0, with_heap(call.task, |_| paged_map::place(request.at, request.len, request.flags)))
}

pub fn after_mapping(call: &Call, request: &MapRequest, bytes: Range<usize>) {
    let [.., fd, offset] = call.arguments;
    if is_watched(request.prot) && request.flags & (MAP_TYPE | MAP_ANONYMOUS) == MAP_PRIVATE {
        let mapping = Mapping { bytes: bytes.clone(), offset, prot: request.prot };
        let rewrite =
            |_: &mut _| process().rewriter.rewrite_new(&process().patcher, &mapping, fd as i32);
        match with_heap(call.task, rewrite) {
            Ok(true) => return,
            Ok(false) => {}
            Err(_) => return stop_paging(call.task, MAY_NOT_REWRITE),
        }
    }
    if !request.has(MAP_ANONYMOUS) || WINDOW.contains(&bytes.start) {
        after_protecting(call.task, bytes, request.prot);
    }
}

/// Call it before a range is unmapped, moved or replaced.
pub fn forget(task: &Task, bytes: &Range<usize>) {
    let rewritten = &process().rewriter.rewritten;
    process().patcher.forget(bytes);
    if rewritten.overlaps(bytes) {
        with_heap(task, |_| rewritten.remove(bytes));
    }
}

/// Makes a call that unmaps a range. What is only replaced may come back as a copy, and so keeps its stubs.
pub fn unmapping(task: &Task, bytes: &Range<usize>, unmap: impl FnOnce() -> isize) -> isize {
    let was_rewritten = process().rewriter.rewritten.overlaps(bytes);
    let result = unmap();
    if result == 0 && was_rewritten {
        with_heap(task, |_| process().patcher.release(bytes));
    }
    result
}

/// For advice that would bring back a file's own bytes: gives it to all but the code that has been rewritten.
pub fn advise_around(call: Call, bytes: Range<usize>, advise: fn(Call) -> isize) -> isize {
    let rewritten = &process().rewriter.rewritten;
    let drops = [MADV_DONTNEED, MADV_DONTNEED_LOCKED].contains(&(call.arguments[2] as i32));
    if !drops || !rewritten.overlaps(&bytes) {
        return advise(call);
    }
    let (mut start, mut result) = (bytes.start, 0);
    while start < bytes.end && result == 0 {
        let ahead = rewritten.all().filter(|code| code.end > start && code.start < bytes.end);
        let code = ahead.min_by_key(|code| code.start).unwrap_or(bytes.end..bytes.end);
        result = advise(call.with(0, start).with(1, code.start.saturating_sub(start)));
        start = code.end;
    }
    result
}
