//! `mmap` and its kin. Each has three cases: memory that is not paged, a dormant heap, and a paged one.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use libc::*;
use nix::errno::Errno;

use super::access::PAGE;
use super::call::{Call, failure, raw};
use super::dormant::{Dormant, pages_over};
use super::heap::{self, Heap, in_space};
use super::settings::settings;
use crate::paging::areas::Area;
use crate::runtime::address_space::{AddressSpace, HEAP, is_refused_advice};
use crate::sys::paged_map::{self, may_be_paged};
use crate::vm::page::PageRange;

/// The end of the addresses that a program is given without asking.
const LAST_ADDRESS: usize = 1 << 47;
/// No machine has less, so a smaller request needs no look at the disks.
const LEAST_CAPACITY: usize = 256 << 20;

/// The program's break, under the heap's lock.
pub static BREAK: AtomicUsize = AtomicUsize::new(0);

/// The pages of a range that the kernel would accept, if any of them may be paged.
fn candidates(at: usize, len: usize) -> Option<PageRange> {
    let valid = at.is_multiple_of(PAGE)
        && len > 0
        && at.checked_add(len).is_some_and(|end| end <= isize::MAX as usize);
    (valid && may_be_paged(at, len)).then(|| pages_over(at, len))
}

/// A call that unmaps a range, or maps something over it that is not to be paged.
fn replacing(call: Call, at: usize, len: usize) -> isize {
    let Some(pages) = candidates(at, len) else { return call.make() };
    heap::with(call.task, |heap| heap.replace(pages, call.detached(), |result| result >= 0))
}

/// A call on a range. If that is paged, `paged` takes its place. `dormant` makes it, and notes it.
fn changing(
    call: Call,
    pages: Option<PageRange>,
    wants_pager: impl Fn(&mut Dormant, PageRange) -> bool,
    dormant: impl FnOnce(&mut Dormant, PageRange) -> isize,
    paged: impl FnOnce(&mut AddressSpace<'_>, PageRange) -> nix::Result<()> + Send + 'static,
) -> isize {
    let Some(pages) = pages else { return call.make() };
    let work = |heap: &mut Heap| match (heap.has(pages), heap) {
        (true, Heap::Dormant(heap)) => Some(dormant(heap, pages)),
        (true, Heap::Paged(pager)) => {
            Some(raw(in_space(pager, move |space| paged(space, pages)).map(|()| 0)))
        }
        _ => None,
    };
    heap::waking(call.task, |heap| wants_pager(heap, pages), work).unwrap_or_else(|| call.make())
}

pub fn mmap(call: Call) -> isize {
    let [at, len, prot, flags, _, offset] = call.arguments;
    let (prot, flags) = (prot as i32, flags as i32);
    let fixed = flags & (MAP_FIXED | MAP_FIXED_NOREPLACE) == MAP_FIXED;
    let private = flags & (MAP_TYPE | MAP_ANONYMOUS | MAP_HUGETLB) == MAP_PRIVATE | MAP_ANONYMOUS;
    // libc maps a thread's stack closed, and then opens all but its guard. A pager reserves nothing.
    let stack = flags & MAP_STACK != 0 && (prot == PROT_NONE || flags & MAP_NORESERVE != 0);
    if !private || stack || !(1..LAST_ADDRESS).contains(&len) || !offset.is_multiple_of(PAGE) {
        return if fixed { replacing(call, at, len) } else { call.make() };
    }
    let (locked, prot) = (flags & MAP_LOCKED != 0, prot & (PROT_READ | PROT_WRITE | PROT_EXEC));
    let wants_pager = |dormant: &mut Dormant| {
        let replaced = if fixed { dormant.opened_bytes(pages_over(at, len)) } else { 0 };
        locked || (prot != PROT_NONE && !dormant.affords(len.saturating_sub(replaced)))
    };
    let commits = len > LEAST_CAPACITY && prot & PROT_WRITE != 0 && flags & MAP_NORESERVE == 0;
    if commits
        && heap::with(call.task, |heap| {
            !matches!(heap, Heap::Unpaged) && len > settings().options.capacity()
        })
    {
        return failure(Errno::ENOMEM);
    }
    heap::waking(call.task, wants_pager, |heap| {
        let start = match heap {
            Heap::Unpaged => return call.force(),
            Heap::Dormant(dormant) => {
                let flags = flags & !(MAP_POPULATE | MAP_LOCKED) | MAP_NORESERVE;
                let start =
                    call.with(0, paged_map::place(at, len, flags)).with(3, flags as usize).force();
                if start >= 0 {
                    dormant.add(pages_over(start as usize, len), Area { prot, ..Area::new(HEAP) });
                }
                start
            }
            // SAFETY: the program asked for it.
            Heap::Paged(pager) => raw(in_space(pager, move |space| unsafe {
                let start = space.mmap(at, len, prot, flags & !MAP_LOCKED)?;
                if locked && space.mlock(pages_over(start, len), true).is_err() {
                    return space.munmap(pages_over(start, len)).and(Err(Errno::EAGAIN));
                }
                Ok(start)
            })),
        };
        // The kernel extends such a mapping downwards unseen, so what it adds must not be paged.
        if start >= 0 && flags & MAP_GROWSDOWN != 0 {
            heap.unpage(pages_over(start as usize, 1));
        }
        start
    })
}

pub fn munmap(call: Call) -> isize {
    replacing(call, call.arguments[0], call.arguments[1])
}

/// A segment can be attached over paged memory.
pub fn shmat(call: Call) -> isize {
    let [id, at, flags, ..] = call.arguments;
    // SAFETY: it is plain data.
    let mut segment: shmid_ds = unsafe { std::mem::zeroed() };
    let ask = Call {
        number: SYS_shmctl,
        arguments: [id, IPC_STAT as usize, &raw mut segment as usize, 0, 0, 0],
        ..call
    };
    if flags as i32 & SHM_REMAP != 0 && ask.force() == 0 {
        return replacing(call, at - at % PAGE, segment.shm_segsz);
    }
    call.make()
}

pub fn brk(call: Call) -> isize {
    let wanted = call.arguments[0];
    if !(1..LAST_ADDRESS).contains(&wanted) {
        return call.make();
    }
    let between = |low: usize, high: usize| {
        let start = low.next_multiple_of(PAGE);
        pages_over(start, high.saturating_sub(start))
    };
    let wants_pager =
        |dormant: &mut Dormant| !dormant.affords(between(BREAK.load(Relaxed), wanted).len() * PAGE);
    heap::waking(call.task, wants_pager, |heap| {
        let before = BREAK.load(Relaxed);
        let now = heap
            .replace(between(wanted, before), call.detached(), move |now| now as usize == wanted);
        BREAK.store(now as usize, Relaxed);
        let added = between(before, now as usize);
        if !added.is_empty() {
            heap.add(added, Area::new(HEAP));
        }
        now
    })
}

pub fn mremap(call: Call) -> isize {
    let [at, len, new_len, flags, to, _] = call.arguments;
    let (flags, source) = (flags as i32, candidates(at, len));
    let target = candidates(to, new_len).filter(|_| flags & MREMAP_FIXED != 0);
    if (source.is_none() && target.is_none()) || new_len >= LAST_ADDRESS {
        return call.make();
    }
    let keeps_old = flags & MREMAP_DONTUNMAP != 0;
    let wants_pager = |dormant: &mut Dormant| {
        let opened = source.map_or(0, |pages| dormant.opened_bytes(pages));
        opened > 0 && !dormant.affords(new_len.saturating_sub(if keeps_old { 0 } else { opened }))
    };
    heap::waking(call.task, wants_pager, |heap| {
        match (source.into_iter().chain(target).any(|pages| heap.has(pages)), heap) {
            // SAFETY: the program asked for it.
            (true, Heap::Paged(pager)) => raw(in_space(pager, move |space| unsafe {
                space.mremap((at, len), (to, new_len), flags)
            })),
            (true, Heap::Dormant(dormant)) => {
                let start = call.force();
                if start >= 0 {
                    dormant.remap(
                        pages_over(at, len),
                        pages_over(start as usize, new_len),
                        keeps_old,
                    );
                }
                start
            }
            _ => call.force(),
        }
    })
}

/// `pkey_mprotect` too. No key but the default can be had.
pub fn mprotect(call: Call) -> isize {
    let [at, len, prot, key, ..] = call.arguments;
    let (prot, keyed) = (prot as i32, call.number == SYS_pkey_mprotect && key as i32 > 0);
    let closed = |dormant: &Dormant, pages: PageRange| {
        let areas = dormant.areas.iter_within(pages).map(|(range, _)| range.len() * PAGE);
        areas.sum::<usize>() - dormant.opened_bytes(pages)
    };
    changing(
        call,
        candidates(at, len).filter(|_| !keyed),
        |dormant, pages| prot != PROT_NONE && !dormant.affords(closed(dormant, pages)),
        |dormant, pages| {
            let result = call.force();
            // The kernel stops at the first hole, and leaves what came before it changed.
            let is_mapped = |part: PageRange| {
                let words =
                    [part.start.0 as usize * PAGE, part.len() * PAGE, MS_ASYNC as usize, 0, 0, 0];
                Call { number: SYS_msync, arguments: words, ..call }.force() == 0
            };
            let reached = |(part, _): &(PageRange, Option<Area>)| {
                result == 0 || (result == failure(Errno::ENOMEM) && is_mapped(*part))
            };
            let changed: Vec<_> =
                dormant.areas.pieces(pages).into_iter().take_while(reached).collect();
            let prot = prot & (PROT_READ | PROT_WRITE | PROT_EXEC);
            changed
                .into_iter()
                .for_each(|(part, _)| dormant.change(part, |area| Area { prot, ..area }));
            result
        },
        // SAFETY: the program asked for it.
        move |space, pages| unsafe { space.mprotect(pages, prot) },
    )
}

pub fn madvise(call: Call) -> isize {
    let [at, len, advice, ..] = call.arguments;
    let advice = advice as i32;
    let note = move |area: Area| match advice {
        MADV_DONTFORK | MADV_DOFORK => Area { dont_fork: advice == MADV_DONTFORK, ..area },
        _ => Area { wipe_on_fork: advice == MADV_WIPEONFORK, ..area },
    };
    changing(
        call,
        candidates(at, len),
        |_, _| false,
        |dormant, pages| {
            let result =
                if is_refused_advice(advice) { failure(Errno::EINVAL) } else { call.force() };
            let done = result == 0 || result == failure(Errno::ENOMEM);
            if done
                && matches!(advice, MADV_DONTFORK | MADV_DOFORK | MADV_WIPEONFORK | MADV_KEEPONFORK)
            {
                dormant.change(pages, note);
            }
            result
        },
        // SAFETY: the program asked for it.
        move |space, pages| unsafe { space.madvise(pages, advice) },
    )
}

/// `mlock2` and `munlock` too. Only a pager can keep locked pages inside the cap.
pub fn mlock(call: Call) -> isize {
    let [at, len, flags, ..] = call.arguments;
    let locks = call.number != SYS_munlock;
    let valid = len > 0 && (call.number != SYS_mlock2 || flags as u32 & !MLOCK_ONFAULT == 0);
    changing(
        call,
        candidates(at - at % PAGE, len.saturating_add(at % PAGE)).filter(|_| valid),
        |dormant, pages| locks && dormant.areas.iter_within(pages).next().is_some(),
        |dormant, pages| {
            locks.then(|| dormant.remove(pages));
            call.force()
        },
        move |space, pages| space.mlock(pages, locks),
    )
}

pub fn munlockall(call: Call) -> isize {
    heap::with(call.task, |heap| {
        if let Heap::Paged(pager) = heap {
            in_space(pager, |space| space.munlockall());
        }
        call.force()
    })
}

/// A call that a capped heap cannot allow fails with `cause`.
pub fn refuse(call: Call, cause: Errno) -> isize {
    if heap::with(call.task, |heap| matches!(heap, Heap::Unpaged)) {
        call.make()
    } else {
        failure(cause)
    }
}
