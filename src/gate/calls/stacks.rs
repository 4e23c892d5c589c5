//! The calls that would show how the [main stack](crate::gate::main_stack) is paged.

use super::call::Call;
use super::{arguments, limit_files};
use crate::gate::heap_lock::with_heap;
use crate::gate::process::process;
use crate::gate::task::Task;
use crate::sys::maps;

/// Makes a call that reads or sets `RLIMIT_STACK`.
pub fn with_programs_limit(call: Call) -> isize {
    let stack = &process().main_stack;
    if process().filters.kill_pager() {
        return arguments::make(call);
    }
    arguments::hold_all(&call);
    with_heap(call.task, |_| {
        stack.restore_limit();
        let result = call.force();
        if !call.task.is_vm_sharer.get() {
            stack.lower_limit();
        }
        result
    })
}

/// Call it when the program has opened a path, which ends with a zero.
pub fn on_open(task: &Task, path: &[u8], fd: usize) {
    let stack = &process().main_stack;
    if path == b"/proc/self/maps\0" && stack.grown().is_some() && !process().filters.kill_pager() {
        with_heap(task, |_| limit_files::substitute(fd, &stack.amend_maps(&maps::own()?)?));
    }
}
