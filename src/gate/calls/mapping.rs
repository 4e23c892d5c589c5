//! `mmap` and its kin. Each has three cases: memory that is not paged, a dormant heap, and a paged one. What a
//! call means for the table of mappings is decided in `crate::mappings`.

use std::ops::Range;
use std::sync::atomic::Ordering::Relaxed;

use libc::*;
use nix::errno::Errno;

use super::call::Call;
use super::{code, deferred, plain};
use crate::gate::arch::{Sysno, USER_SPACE_END, own_call, page_size};
use crate::gate::dormant::Dormant;
use crate::gate::heap::{Heap, in_space, pages_over};
use crate::gate::heap_lock::{unpage, with_heap, with_pager_if};
use crate::gate::kernel::{failure, raw};
use crate::gate::process::process;
use crate::mappings::advice::Advice;
use crate::mappings::deferred::Part;
use crate::mappings::request::{MapRequest, are_lock_flags_valid, locked_range, valid_range};
use crate::runtime::address_space::AddressSpace;
use crate::sys::paged_map::{self, may_be_paged};
use crate::sys::vm::is_mapped;
use crate::vm::page::PageRange;

/// No machine has less, so a smaller request needs no look at the disks.
const LEAST_CAPACITY: usize = 256 << 20;

/// The pages of a range that the kernel would accept, if any of them may be paged.
fn candidates(at: usize, len: usize) -> Option<PageRange> {
    valid_range(at, len, page_size()).filter(|_| may_be_paged(at, len))
}

/// The pages that a call names, in bytes.
fn span(at: usize, len: usize) -> Range<usize> {
    at..at.saturating_add(len).checked_next_multiple_of(page_size()).unwrap_or(usize::MAX)
}

/// A call that unmaps a range, or maps something over it that is not to be paged.
fn replacing(call: Call, at: usize, len: usize) -> isize {
    code::forget(call.task, &span(at, len));
    let Some(pages) = candidates(at, len) else { return call.make() };
    with_heap(call.task, |heap| heap.replace(pages, call.detached(), |result| result >= 0))
}

/// A call on a range. If that is paged, `paged` takes its place. `dormant` makes it, and notes it.
fn changing(
    call: Call,
    pages: Option<PageRange>,
    needs_pager: impl Fn(&mut Dormant, PageRange) -> bool,
    dormant: impl FnOnce(&mut Dormant, PageRange) -> isize,
    paged: impl FnOnce(&mut AddressSpace<'_>, PageRange) -> nix::Result<()> + Send + 'static,
) -> isize {
    let Some(pages) = pages else { return call.make() };
    let work = |heap: &mut Heap| match (heap.overlaps(pages), heap) {
        (true, Heap::Dormant(heap)) => Some(dormant(heap, pages)),
        (true, Heap::Paged(pager)) => {
            Some(raw(in_space(pager, move |space| paged(space, pages)).map(|()| 0)))
        }
        _ => None,
    };
    with_pager_if(call.task, |heap| needs_pager(heap, pages), work).unwrap_or_else(|| call.make())
}

pub fn mmap(call: Call) -> isize {
    let [at, len, prot, flags, _, offset] = call.arguments;
    let request = MapRequest { at, len, prot: prot as i32, flags: flags as i32 };
    if request.replaces() {
        deferred::forget(call.task, (at, len), true);
    }
    let kind = deferred::kind_of(&request);
    // The kernel would copy every page of a file that may be written.
    let lazily = if kind.is_some() { flags & !(MAP_POPULATE as usize) } else { flags };
    let start = map(call.with(3, lazily), request, offset);
    if start >= 0 {
        if let Some(kind) = kind {
            deferred::add(call.task, (start as usize, len), Part { kind, prot: request.prot });
        }
        code::after_mapping(&call, &request, span(start as usize, len));
        if request.is_code() {
            process().patcher.allow(span(start as usize, len));
        }
    }
    start
}

fn map(call: Call, request @ MapRequest { at, len, .. }: MapRequest, offset: usize) -> isize {
    let is_valid = (1..USER_SPACE_END).contains(&len) && offset.is_multiple_of(page_size());
    if !is_valid || !request.is_heap() {
        return match request.replaces() {
            true => replacing(call, at, len),
            false => code::placed(call, &request).make(),
        };
    }
    if request.replaces() {
        code::forget(call.task, &span(at, len));
    }
    let exceeds_capacity = |heap: &mut Heap| {
        !matches!(heap, Heap::Unpaged) && len > process().settings().options.capacity()
    };
    if len > LEAST_CAPACITY && request.commits() && with_heap(call.task, exceeds_capacity) {
        return failure(Errno::ENOMEM);
    }
    let needs_pager = |dormant: &mut Dormant| {
        let replaced = if request.replaces() { dormant.bytes_in(pages_over(at, len)) } else { 0 };
        request.has(MAP_LOCKED)
            || (request.is_accessible() && !dormant.try_reserve(len.saturating_sub(replaced)))
    };
    with_pager_if(call.task, needs_pager, |heap| {
        let start = raw(heap.map(request));
        // The kernel extends such a mapping downwards unseen, so what it adds must not be paged.
        if start >= 0 && request.has(MAP_GROWSDOWN) {
            heap.unpage(pages_over(start as usize, 1));
        }
        start
    })
}

pub fn munmap(call: Call) -> isize {
    let [at, len, ..] = call.arguments;
    deferred::forget(call.task, (at, len), false);
    code::unmapping(call.task, &span(at, len), || replacing(call, at, len))
}

/// A segment can be attached over paged memory.
pub fn shmat(call: Call) -> isize {
    let [id, at, flags, ..] = call.arguments;
    // SAFETY: it is plain data, and outlives the call.
    let size = || unsafe {
        let mut segment: shmid_ds = std::mem::zeroed();
        let found = own_call(Sysno::shmctl, [id, IPC_STAT as usize, &raw mut segment as usize]);
        (found == 0).then_some(segment.shm_segsz)
    };
    match (flags as i32 & SHM_REMAP != 0).then(size).flatten() {
        Some(size) => {
            deferred::forget(call.task, (at - at % page_size(), size), true);
            replacing(call, at - at % page_size(), size)
        }
        None => call.make(),
    }
}

pub fn brk(call: Call) -> isize {
    let (wanted, current) = (call.arguments[0], &process().program_break);
    if !(1..USER_SPACE_END).contains(&wanted) {
        return call.make();
    }
    let between = |low: usize, high: usize| {
        let start = low.next_multiple_of(page_size());
        pages_over(start, high.saturating_sub(start))
    };
    let needs_pager = |dormant: &mut Dormant| {
        !dormant.try_reserve(between(current.load(Relaxed), wanted).len() * page_size())
    };
    with_pager_if(call.task, needs_pager, |heap| {
        let (before, moved) = (current.load(Relaxed), move |now| now as usize == wanted);
        let now = heap.replace(between(wanted, before), call.detached(), moved);
        current.store(now as usize, Relaxed);
        let added = between(before, now as usize);
        if !added.is_empty() {
            heap.add(added);
        }
        now
    })
}

pub fn mremap(call: Call) -> isize {
    deferred::mremap(call, remap)
}

fn remap(call: Call) -> isize {
    let [at, len, new_len, flags, to, _] = call.arguments;
    let (flags, source) = (flags as i32, candidates(at, len));
    code::forget(call.task, &span(at, len));
    if flags & MREMAP_FIXED != 0 {
        code::forget(call.task, &span(to, new_len));
    }
    let target = candidates(to, new_len).filter(|_| flags & MREMAP_FIXED != 0);
    if (source.is_none() && target.is_none()) || new_len >= USER_SPACE_END {
        return call.make();
    }
    let keeps_old = flags & MREMAP_DONTUNMAP != 0;
    let needs_pager = |dormant: &mut Dormant| {
        let moved = source.map_or(0, |pages| dormant.bytes_in(pages));
        moved > 0 && !dormant.try_reserve(new_len.saturating_sub(if keeps_old { 0 } else { moved }))
    };
    with_pager_if(call.task, needs_pager, |heap| {
        match (source.into_iter().chain(target).any(|pages| heap.overlaps(pages)), heap) {
            // SAFETY: the program asked for it.
            (true, Heap::Paged(pager)) => raw(in_space(pager, move |space| unsafe {
                space.mremap((at, len), (to, new_len), flags)
            })),
            (true, Heap::Dormant(dormant)) => {
                let start = call.force();
                if start >= 0 {
                    let new = pages_over(start as usize, new_len);
                    paged_map::mark(new.bytes(page_size()));
                    dormant.update(|table| table.remap(pages_over(at, len), new, keeps_old));
                }
                start
            }
            _ => call.force(),
        }
    })
}

pub fn mprotect(call: Call) -> isize {
    deferred::mprotect(call, protect)
}

fn protect(call: Call) -> isize {
    let ([at, len, ..], prot) = (call.arguments, call.arguments[2] as i32);
    process().patcher.forbid(&span(at, len));
    let needs_pager = |dormant: &mut Dormant, pages: PageRange| {
        prot != PROT_NONE && !dormant.try_reserve(dormant.table().reserved_in(pages) * page_size())
    };
    let dormant = |dormant: &mut Dormant, pages: PageRange| {
        let result = call.force();
        // The kernel stops at the first hole, and leaves what came before it changed.
        let was_reached = |part: &PageRange| {
            result == 0 || (result == failure(Errno::ENOMEM) && is_mapped(part.bytes(page_size())))
        };
        let parts = dormant.table().pieces(pages).into_iter().map(|(part, _)| part);
        if let Some(PageRange { end, .. }) = parts.take_while(was_reached).last() {
            let changed = PageRange { end, ..pages };
            dormant.update(|table| table.change(changed, |area| area.with_protection(prot)));
        }
        result
    };
    // SAFETY: the program asked for it.
    let paged = move |space: &mut AddressSpace<'_>, pages| unsafe { space.mprotect(pages, prot) };
    let result = changing(call, candidates(at, len), needs_pager, dormant, paged);
    if result == 0 {
        code::after_protecting(call.task, span(at, len), prot);
    }
    result
}

/// No key but the default can be had.
pub fn pkey_mprotect(call: Call) -> isize {
    if call.arguments[3] as i32 > 0 { call.make() } else { mprotect(call) }
}

pub fn madvise(call: Call) -> isize {
    deferred::madvise(call, |call| {
        code::advise_around(call, span(call.arguments[0], call.arguments[1]), advise)
    })
}

fn advise(call: Call) -> isize {
    let ([at, len, ..], advice) = (call.arguments, call.arguments[2] as i32);
    let dormant = |dormant: &mut Dormant, pages: PageRange| {
        let advice = Advice::of(advice);
        let result = if advice == Advice::Refused { failure(Errno::EINVAL) } else { call.force() };
        // A hole is reported only after the rest of the range has been seen to.
        if result == 0 || result == failure(Errno::ENOMEM) {
            dormant.update(|table| table.change(pages, |area| advice.applied_to(area)));
        }
        result
    };
    // SAFETY: the program asked for it.
    let paged = move |space: &mut AddressSpace<'_>, pages| unsafe { space.madvise(pages, advice) };
    changing(call, candidates(at, len), |_, _| false, dormant, paged)
}

/// Only a pager can keep locked pages inside the cap.
fn set_locked(call: Call, locked: bool) -> isize {
    let (at, len) = locked_range(call.arguments[0], call.arguments[1], page_size());
    if locked {
        deferred::release(call.task, (at, len));
    }
    let dormant = |dormant: &mut Dormant, pages: PageRange| {
        if locked {
            dormant.update(|table| table.remove(pages));
        }
        call.force()
    };
    changing(
        call,
        candidates(at, len),
        |dormant, pages| locked && dormant.table().overlaps(pages),
        dormant,
        move |space, pages| space.mlock(pages, locked),
    )
}

pub fn mlock(call: Call) -> isize {
    set_locked(call, true)
}

pub fn mlock2(call: Call) -> isize {
    if are_lock_flags_valid(call.arguments[2] as i32) { mlock(call) } else { call.make() }
}

pub fn munlock(call: Call) -> isize {
    set_locked(call, false)
}

pub fn munlockall(call: Call) -> isize {
    with_heap(call.task, |heap| {
        if let Heap::Paged(pager) = heap {
            in_space(pager, |space| space.munlockall());
        }
        call.force()
    })
}

/// The pager could no longer change a sealed range.
pub fn mseal(call: Call) -> isize {
    deferred::release(call.task, (call.arguments[0], call.arguments[1]));
    unpage(call.task, call.arguments[0], call.arguments[1]);
    call.make()
}

/// A call that a capped heap cannot allow fails with `cause`.
fn refuse(call: Call, cause: Errno) -> isize {
    let is_unpaged = with_heap(call.task, |heap| matches!(heap, Heap::Unpaged));
    if is_unpaged { call.make() } else { failure(cause) }
}

/// A cap and locking everything cannot both hold.
pub fn mlockall(call: Call) -> isize {
    refuse(call, Errno::EPERM)
}

/// The pager could not read a page that has a protection key.
pub fn pkey_alloc(call: Call) -> isize {
    refuse(call, Errno::ENOSPC)
}

/// Any other advice could drop pages behind the pager's back. `madvise` does the same.
pub fn process_madvise(call: Call) -> isize {
    match call.arguments[3] as i32 {
        MADV_COLD | MADV_PAGEOUT | MADV_WILLNEED => plain::make(call),
        _ => refuse(call, Errno::EINVAL),
    }
}
