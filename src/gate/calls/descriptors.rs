//! The calls that could close or replace the pager's descriptors, or leave it none. To the program, those are not open.

use std::ops::RangeInclusive;

use nix::errno::Errno;

use super::call::Call;
use super::{arguments, credentials, shared, stacks};
use crate::gate::heap::Heap;
use crate::gate::heap_lock::{with_heap, without_vm_sharers};
use crate::gate::kernel::failure;
use crate::sys::{guarded, reserves};

/// The parts of a range that leave out the numbers which `kept` lists, in order.
fn without<I: Iterator<Item = u32>>(
    range: RangeInclusive<u32>,
    kept: impl Fn() -> I,
) -> impl Iterator<Item = RangeInclusive<u32>> {
    let (mut next, last) = (Some(*range.start()), *range.end());
    let parts = std::iter::from_fn(move || {
        let first = next.filter(|first| *first <= last)?;
        let hole = kept().filter(|fd| (first..=last).contains(fd)).min();
        next = hole.and_then(|fd| fd.checked_add(1));
        Some(hole.map_or(Some(first..=last), |fd| (fd > first).then(|| first..=fd - 1)))
    });
    parts.flatten()
}

pub fn close_range(call: Call) -> isize {
    let [first, last, flags] = [0, 1, 2].map(|index| call.argument(index) as u32);
    if first > last || flags & !(libc::CLOSE_RANGE_CLOEXEC | libc::CLOSE_RANGE_UNSHARE) != 0 {
        return call.make();
    }
    if flags & libc::CLOSE_RANGE_UNSHARE != 0 {
        // The pager's thread must not keep the old table alive. No descriptor has this number.
        let unshare = call.with(0, u32::MAX as usize).with(1, u32::MAX as usize);
        if let failed @ ..0 = credentials::inherited(unshare) {
            return failed;
        }
    }
    let call = call.with(2, (flags & !libc::CLOSE_RANGE_UNSHARE) as usize);
    if flags & libc::CLOSE_RANGE_CLOEXEC != 0 {
        return call.force();
    }
    let close = |part: RangeInclusive<u32>| {
        call.with(0, *part.start() as usize).with(1, *part.end() as usize).force()
    };
    let parts = without(first..=last, || guarded::numbers().map(|fd| fd as u32));
    parts.map(close).find(|result| *result != 0).unwrap_or(0)
}

/// `dup3` too.
pub fn dup2(call: Call) -> isize {
    shared::descriptors::after_dup(&call, duplicate_onto(call))
}

fn duplicate_onto(call: Call) -> isize {
    let wanted = call.arguments[1] as i32;
    if !guarded::is_listed(wanted) {
        return call.make();
    }
    // SAFETY: no one is using any of the pager's descriptors, and with its thread, its ring has gone.
    let replace = || match unsafe { guarded::renumber(wanted) } {
        Ok(()) => call.force(),
        Err(cause) => failure(cause),
    };
    let work = |heap: &mut Heap, only_threads: bool| match heap {
        // Another task's copy would keep the old number.
        _ if !only_threads => failure(Errno::EBUSY),
        Heap::Paged(pager) => pager.without_thread(|it, _| it.with_descriptors_idle(replace)),
        _ => replace(),
    };
    without_vm_sharers(call.task, |_| true, work)
}

/// Before the limit on descriptors changes, the pager opens its swap file. Afterwards it takes new spares.
fn use_limit(call: Call, resource: usize, limits: usize) -> isize {
    if resource as u32 == libc::RLIMIT_STACK {
        return stacks::with_programs_limit(call);
    }
    if resource as u32 != libc::RLIMIT_NOFILE || limits == 0 {
        return arguments::make(call);
    }
    arguments::hold_all(&call);
    with_heap(call.task, |heap| {
        let (Heap::Paged(pager), false) = (heap, call.task.is_vm_sharer.get()) else {
            return call.force();
        };
        pager.prepare_store();
        let result = call.force();
        if reserves::is_limit_lowered() {
            reserves::release_descriptors();
            reserves::stock_descriptors();
        }
        result
    })
}

pub fn getrlimit(call: Call) -> isize {
    use_limit(call, call.arguments[0], 0)
}

pub fn setrlimit(call: Call) -> isize {
    use_limit(call, call.arguments[0], call.arguments[1])
}

pub fn prlimit(call: Call) -> isize {
    use_limit(call, call.arguments[1], call.arguments[2])
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_range_is_closed_in_parts_that_spare_the_pagers_descriptors() {
        let parts = |range| without(range, || [7, 0, 8, 20].into_iter()).collect::<Vec<_>>();
        assert_eq!(parts(0..=u32::MAX), [1..=6, 9..=19, 21..=u32::MAX]);
        assert_eq!(parts(3..=20), [3..=6, 9..=19]);
        assert_eq!(parts(7..=8), []);
    }
}
