//! The calls that could take from the gate something that it needs: its own calls, or dispatch. One
//! could show its register.

use libc::*;
use nix::errno::Errno;

use super::call::Call;
use super::{arguments, credentials};
use crate::gate::arch::PR_SET_SYSCALL_USER_DISPATCH;
use crate::gate::heap_lock::{stop_paging, with_heap, with_pager_if};
use crate::gate::kernel::failure;
use crate::gate::process::process;
use crate::gate::seccomp::{Effect, FORBIDS_PAGING, effect_of};
use crate::sys::info::has_kernel_swap;

const DISPATCH: i32 = PR_SET_SYSCALL_USER_DISPATCH as i32;

/// Adds a seccomp filter, or enters the strict mode. If paging would not survive that, it ends first.
fn add_filter(call: Call, program: Option<usize>) -> isize {
    let (effect, is_own) =
        (program.map_or(Effect::KillsGate, effect_of), !call.task.is_vm_sharer.get());
    if effect != Effect::Harmless && is_own {
        stop_paging(call.task, FORBIDS_PAGING);
    }
    // The filter may refuse the calls that restore the stack's limit, or that talk to the keeper.
    with_heap(call.task, |_| {
        process().main_stack.restore_limit();
        if is_own && !process().keeper.has_left() {
            process().main_stack.unwatch();
            process().keeper.leave(false);
        }
    });
    if effect == Effect::KillsGate {
        process().patcher.enter_without_calls();
    }
    let result = credentials::inherited(call);
    if result >= 0 && is_own {
        process().filters.add(effect);
        if process().filters.kill_pager() {
            process().contexts.expect_traps(false);
        }
    }
    result
}

pub fn seccomp(call: Call) -> isize {
    match call.arguments[0] as u32 {
        SECCOMP_SET_MODE_STRICT if call.arguments[1..3] == [0, 0] => add_filter(call, None),
        SECCOMP_SET_MODE_FILTER => add_filter(call, Some(call.arguments[2])),
        _ => arguments::make(call),
    }
}

pub fn prctl(call: Call) -> isize {
    let [option, value, program, ..] = call.arguments;
    match option as i32 {
        PR_SET_SECCOMP => {
            add_filter(call, (value as u32 != SECCOMP_MODE_STRICT).then_some(program))
        }
        DISPATCH if value == 0 => 0,
        DISPATCH => failure(Errno::EBUSY),
        // Its `pagemap` will then be root's, and a pager that starts needs that to find what the kernel has swapped.
        PR_SET_DUMPABLE if value == 0 => {
            with_pager_if(call.task, |_| has_kernel_swap(), |_| call.force())
        }
        _ => arguments::make(call),
    }
}

#[cfg(not(dispatch))]
pub use super::plain::make as arch_prctl;

#[cfg(dispatch)]
pub fn arch_prctl(call: Call) -> isize {
    let [option, at, ..] = call.arguments;
    if let Some(word) = call.task.cpu.emulate_arch_prctl(option) {
        return crate::gate::kernel::raw(crate::gate::uaccess::write(at, &word).map(|()| 0));
    }
    let result = arguments::make(call);
    if result == 0 {
        call.task.cpu.after_arch_prctl(option, at);
    }
    result
}
