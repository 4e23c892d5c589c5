//! Makes room under a cgroup's limit for a thread or a small process, before it is started. Neither is paged,
//! and a program can start them faster than the supervisor measures.

use super::heap_lock::with_heap;
use super::kicks::answer_kick;
use super::process::{in_context, process};
use super::task::Task;
use crate::tenancy::account::{self, Wait};
use crate::tenancy::ledger::Ledger;
use crate::tenancy::link::RunKey;

/// What a new thread takes: its stacks here and in the kernel, and their page tables.
pub const THREAD_BYTES: u64 = 64 << 10;

/// The ledger, if this task may wait for room there.
pub fn ledger(task: &Task, run_key: RunKey) -> Option<&'static Ledger> {
    let process = process();
    let open = || with_heap(task, |_| process.ledger.get_or_init(|| account::view(run_key)));
    let may_wait = !process.filters.any() && !task.is_vm_sharer.get();
    may_wait.then(|| process.ledger.get().unwrap_or_else(open).as_deref())?
}

pub fn make_room(task: &Task, bytes: u64) {
    let Some(run_key) = process().settings().run_key.filter(|key| key.is_limited) else { return };
    if ledger(task, run_key).is_some_and(|ledger| ledger.announce(bytes)) {
        in_context(|| run_key.wake_pagers());
    }
    wait_for_room(task, run_key);
}

/// Waits until heaps have shrunk to fit what has been charged or announced, this process's among them.
pub fn wait_for_room(task: &Task, run_key: RunKey) {
    let (Some(ledger), mut wait) = (ledger(task, run_key), Wait::default()) else { return };
    while ledger.shortfall() > 0
        && in_context(|| process().safepoint.during(task, || wait.goes_on(ledger, run_key)))
    {
        answer_kick(task);
    }
}
