//! Asks the keeper. That may give orders before it replies, so no lock may be held, and no page.

use std::os::fd::{OwnedFd, RawFd};
use std::sync::atomic::Ordering::SeqCst;

use super::orders;
use crate::gate::heap_lock::with_heap;
use crate::gate::process::{in_context, process};
use crate::gate::spawning::wait_for_room;
use crate::gate::task::Task;
use crate::sys::{fds, guarded};
use crate::tenancy::sharing::messages::{self, Reply, Request};

/// An order's signal may come just before a wait begins.
const WAIT_MILLIS: u16 = 2;

pub struct Replied {
    pub reply: Reply,
    /// It has the lowest number that was free.
    pub file: Option<OwnedFd>,
    pub _connection: OwnedFd,
}

/// `None` if the keeper cannot be reached. A signal of the program's waits for the reply, as it would for a disk.
pub fn ask(task: &Task, request: Request, files: &[RawFd]) -> Option<Replied> {
    let run_key = process().shares_in()?;
    let socket = in_context(|| guarded::copy_high(run_key.ask_keeper(request, files)?).ok())?;
    loop {
        if task.kicked_by_keeper.swap(false, SeqCst) {
            orders::answer(task);
        }
        let wait = || fds::wait_for_input(&socket, Some(WAIT_MILLIS));
        if in_context(|| process().safepoint.during(task, wait)) {
            break;
        }
    }
    let receive = || messages::receive(&socket).ok().map(|(reply, mut files)| (reply, files.pop()));
    let (reply, file) = in_context(receive)?;
    if matches!(reply, Reply::Granted { .. } | Reply::File { is_on_disk: false }) {
        wait_for_room(task, run_key);
    }
    Some(Replied { reply, file, _connection: socket })
}

/// Lets the keeper give this process orders. Returns whether it had not before.
#[inline]
pub fn join(task: &Task) -> bool {
    let (process, link) = (process(), &process().keeper);
    let Some(run_key) =
        process.shares_in().filter(|_| !link.is_joined() && !task.is_vm_sharer.get())
    else {
        return false;
    };
    if with_heap(task, |_| !link.is_joined() && link.join(run_key, process.host())) {
        task.note_order();
    }
    true
}
