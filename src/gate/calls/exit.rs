//! Ending a thread, or the process.

use std::sync::atomic::{AtomicU32, Ordering::SeqCst};

use super::call::Call;
use super::hold;
use super::shape::Direction;
use super::signal::with_all_blocked;
use crate::gate::heap::Heap;
use crate::gate::heap_lock::with_heap;
use crate::gate::process::process;
use crate::gate::task::Task;
use crate::gate::{arch, listener, robust};

/// The kernel goes through these once the thread has ended. They stay held until its record is reused.
fn hold_robust_mutexes(task: &Task) {
    for mutex in robust::mutexes(task) {
        hold::bytes(task, mutex.link, size_of::<usize>(), Direction::In);
        hold::bytes(task, mutex.word, size_of::<u32>(), Direction::Out);
    }
}

fn exit(call: Call, whole_process: bool) -> isize {
    let (task, tasks) = (call.task, &process().tasks);
    hold_robust_mutexes(task);
    let leave = |_| {
        let is_thread = !task.is_vm_sharer.get();
        if is_thread && (tasks.threads.fetch_sub(1, SeqCst) == 1 || whole_process) {
            with_heap(task, |heap| match heap {
                Heap::Dormant(dormant) => dormant.count_touched(),
                // Its thread would keep the process alive.
                Heap::Paged(pager) if !whole_process => pager.stop_thread_for_good(),
                _ => {}
            });
        }
        if is_thread && !whole_process && !process().filters.kill_pager() {
            with_heap(task, |heap| listener::resign(task, heap));
        }
        if !is_thread && !task.keeps_record.get() {
            tasks.vm_sharers.fetch_sub(1, SeqCst);
        }
        task.at_safepoint.store(true, SeqCst);
        let unused = AtomicU32::new(0);
        let state = if task.keeps_record.get() { &unused } else { &task.state };
        // SAFETY: the program asked for it, and the record is not used again.
        unsafe { arch::exit_task(call.number, call.arguments[0], state) }
    };
    // A filter that kills may allow little else than this call.
    if process().filters.kill_pager() { leave(0) } else { with_all_blocked(task, leave) }
}

pub fn thread(call: Call) -> isize {
    exit(call, false)
}

pub fn group(call: Call) -> isize {
    exit(call, true)
}
