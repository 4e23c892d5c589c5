//! Makes room under a cgroup's limit for a thread or a small process, before it is started. Neither is paged,
//! and a program can start them faster than the supervisor measures.

use super::heap_lock::{answer_kick, with_heap};
use super::process::{in_context, process};
use super::task::Task;
use crate::tenancy::account::{self, Wait};

/// What a new thread takes: its stacks here and in the kernel, and their page tables.
pub const THREAD_BYTES: u64 = 64 << 10;

pub fn make_room(task: &Task, bytes: u64) {
    let process = process();
    let is_watched = !process.filters.any() && !task.is_vm_sharer.get();
    let Some(run_key) = process.settings().run_key.filter(|key| key.is_limited && is_watched)
    else {
        return;
    };
    let open = || with_heap(task, |_| process.ledger.get_or_init(|| account::view(run_key)));
    let Some(ledger) = process.ledger.get().unwrap_or_else(open) else { return };
    if ledger.announce(bytes) {
        in_context(|| run_key.wake_pagers());
    }
    let mut wait = Wait::default();
    while ledger.shortfall() > 0
        && in_context(|| process.safepoint.during(task, || wait.goes_on(ledger, run_key)))
    {
        answer_kick(task);
    }
}
