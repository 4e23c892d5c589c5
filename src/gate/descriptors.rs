//! The calls that could close or replace the pager's descriptors. To the program, those are not open.

use nix::errno::Errno;

use super::call::{Call, failure};
use super::heap::{self, Heap};
use crate::sys::guarded;

pub fn close_range(call: Call) -> isize {
    let [mut next, last] = [0, 1].map(|index| call.arguments[index] as u32);
    if next > last || call.arguments[2] as u32 & libc::CLOSE_RANGE_CLOEXEC != 0 {
        return call.make();
    }
    loop {
        let kept =
            guarded::numbers().map(|fd| fd as u32).filter(|fd| (next..=last).contains(fd)).min();
        let end = kept.map_or(Some(last), |fd| fd.checked_sub(1)).filter(|end| *end >= next);
        let result = end.map_or(0, |end| call.with(0, next as usize).with(1, end as usize).force());
        match kept {
            Some(fd) if result == 0 && fd < last => next = fd + 1,
            _ => return result,
        }
    }
}

/// `dup3` too.
pub fn dup2(call: Call) -> isize {
    let wanted = call.arguments[1] as i32;
    if !guarded::is_listed(wanted) {
        return call.make();
    }
    // SAFETY: no one is using any of the pager's descriptors, and with its thread, its ring has gone.
    let replace = || match unsafe { guarded::renumber(wanted) } {
        Ok(()) => call.force(),
        Err(cause) => failure(cause),
    };
    heap::without_guests(
        call.task,
        |_| true,
        |heap, alone| match heap {
            // A guest's copy would keep the old number.
            _ if !alone => failure(Errno::EBUSY),
            Heap::Paged(pager) => {
                pager.without_thread(|engine, _| engine.with_descriptors_idle(replace))
            }
            _ => replace(),
        },
    )
}
