//! Sees to a kick: from another thread, the supervisor or the keeper.

use std::sync::atomic::Ordering::SeqCst;

use super::heap::Heap;
use super::heap_lock::with_pager_if;
use super::process::process;
use super::sharing::orders;
use super::task::Task;

/// It does nothing if there has been none.
pub fn answer_kick(task: &Task) {
    if task.kicked.swap(false, SeqCst) {
        process().safepoint.during(task, || ());
        orders::answer_if_noted(task);
        if task.kicked_by_supervisor.swap(false, SeqCst) {
            let notify = |_: &mut Heap| process().pager().inspect(|pager| pager.notify());
            with_pager_if(task, |dormant| !dormant.still_fits(), notify);
        }
    }
}
