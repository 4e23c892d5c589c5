//! Calls that give the kernel an address to keep. It touches that when it pleases, so it is no longer paged.

use std::sync::atomic::Ordering::Relaxed;

use super::call::Call;
use crate::gate::arch::SMALLEST_PAGE;
use crate::gate::heap_lock::unpage;

pub fn set_tid_address(call: Call) -> isize {
    unpage(call.task, call.arguments[0], size_of::<libc::pid_t>());
    call.make()
}

/// For a call whose first arguments are a small structure and its size.
pub fn structure(call: Call) -> isize {
    let [at, len, ..] = call.arguments;
    unpage(call.task, at, (len as u32 as usize).min(SMALLEST_PAGE));
    call.make()
}

pub fn set_robust_list(call: Call) -> isize {
    let result = structure(call);
    if result == 0 {
        call.task.robust_list.store(call.arguments[0], Relaxed);
    }
    result
}
