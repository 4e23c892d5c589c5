//! The slow path: it takes each call to its handler, and makes it again if only a kick cut it short.

use nix::errno::Errno;

use super::call::Call;
use super::shape::{Arg, Restart};
use super::table::{self, Handler};
use super::timeout::Deadline;
use super::{futex, hold, ptrace, transfer};
use crate::gate::arch::{RED_ZONE, RESTART, ThreadState};
use crate::gate::heap::{Heap, in_space};
use crate::gate::heap_lock::with_heap;
use crate::gate::kernel::failure;
use crate::gate::kicks::answer_kick;
use crate::gate::process::process;
use crate::gate::robust;
use crate::gate::sharing::{descriptors, requests};
use crate::gate::task::Task;
use crate::gate::uaccess;
use crate::sys::guarded;
use crate::sys::reserves::are_mappings_short;
use crate::vm::interface::Vm;

pub extern "C" fn slow_path(cpu: &'static ThreadState) {
    // The stack must have grown round any buffer that the program has yet to touch.
    uaccess::touch(cpu.stack_pointer().wrapping_sub(RED_ZONE), false);
    // A call that is newer than the table could touch anything. Programs expect older kernels.
    let Some((number, shape, handler)) = table::row(cpu.call_number()) else {
        return cpu.set_result(cpu.direct_result().unwrap_or(failure(Errno::ENOSYS)));
    };
    let (task, arguments) = (Task::of(cpu), cpu.arguments());
    match run(Call { task, number, shape, arguments, is_forced: false }, handler) {
        // The signal is delivered first.
        RESTART => cpu.restart_call(),
        result => cpu.set_result(result),
    }
}

fn was_cut_short(call: &Call, result: isize) -> bool {
    let is_done = || call.shape.has(Arg::Restarts(Restart::OnlyIfNotBegun));
    result == RESTART || (result == failure(Errno::EINTR) && !is_done())
}

fn run(mut call: Call, handler: Handler) -> isize {
    let (task, mut deadline) = (call.task, Deadline::of(&call));
    task.transferred.set(0);
    let mut result = match task.cpu.direct_result() {
        Some(moved @ 1..) if transfer::is_exhaustive(&call) => {
            task.transferred.set(moved as usize);
            RESTART
        }
        Some(result) => result,
        None => attempt(call, handler),
    };
    while was_cut_short(&call, result) && task.has_spurious_interrupt() {
        answer_kick(task);
        task.update_work_pending();
        if call.shape.has(Arg::Restarts(Restart::AsSpuriousWakeUp)) && futex::is_timed_wait(&call) {
            return 0;
        }
        if let Some(deadline) = &mut deadline {
            call = deadline.shorten(call);
        }
        result = attempt(call, handler);
    }
    match task.transferred.get() {
        0 => result,
        moved => moved as isize,
    }
}

fn attempt(mut call: Call, handler: Handler) -> isize {
    if process().settings().evicts_always && process().pager().is_some() {
        with_heap(call.task, |heap| {
            if let Heap::Paged(pager) = heap {
                in_space(pager, |space| space.park_all());
            }
        });
    }
    ptrace::before_call(&call);
    if call.shape.takes_fd() {
        if guarded::is_listed(call.arguments[0] as i32) {
            call.arguments[0] = usize::MAX;
        }
        // Its file may have moved while it was on its way to this process.
        descriptors::inspect(call.task, call.arguments[0] as i32);
    }
    if !process().routes.is_paging() && call.shape.has(Arg::MayShare) {
        requests::count_needless_call(call.task);
    }
    robust::before_call(call.task);
    loop {
        let result = handler(call);
        hold::release(call.task);
        if result >= 0 || !has_made_room(&call, result) {
            return result;
        }
    }
}

/// Has the pager give up some of its mappings, if a call may have failed for want of them.
fn has_made_room(call: &Call, result: isize) -> bool {
    let is_wanted = [Errno::ENOMEM, Errno::EAGAIN].map(failure).contains(&result)
        && call.shape.has(Arg::MakesMappings);
    let yield_mappings = |heap: &mut Heap| match heap {
        Heap::Paged(pager) if are_mappings_short() => pager.shared.lock().vm.yield_mappings(),
        _ => false,
    };
    is_wanted && process().pager().is_some() && with_heap(call.task, yield_mappings)
}
