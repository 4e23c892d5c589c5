//! Asks the keeper. That may give orders before it replies, so no lock may be held, and no page.

use std::os::fd::{AsRawFd, OwnedFd, RawFd};
use std::sync::atomic::{AtomicU32, Ordering::SeqCst};

use super::orders;
use crate::gate::arch::set_sharing_flag;
use crate::gate::heap_lock::with_heap;
use crate::gate::process::{in_context, process};
use crate::gate::spawning::{ledger, wait_for_room};
use crate::gate::task::Task;
use crate::sys::{fds, guarded};
use crate::tenancy::ledger::Ledger;
use crate::tenancy::sharing::LARGE;
use crate::tenancy::sharing::messages::{self, Answer, Reply, Request};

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
        orders::answer_if_noted(task);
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
    let join = |_: &mut _| {
        process.routes.assume_sharing(true);
        !link.is_joined() && link.join(run_key, process.host(), process.tasks.listener_id())
    };
    if with_heap(task, join) {
        task.note_order();
    }
    true
}

/// Pays with the ledger's credit for a small file to grow to `len` by so much `more`, and tells the keeper. `make` gives
/// the file. Returns `None` if the keeper must be asked instead.
pub fn pay<F: AsRawFd>(
    task: &Task,
    [len, more]: [u64; 2],
    make: impl FnOnce() -> Option<F>,
) -> Option<F> {
    let run_key = process().shares_in().filter(|_| len < LARGE)?;
    ledger(task, run_key).filter(|ledger| ledger.spend_credit(more))?;
    join(task);
    with_heap(task, |_| {
        let (file, paid) = (make()?, Answer::Paid { len, credit: more });
        messages::send(process().keeper.socket().as_ref()?, &paid, &[file.as_raw_fd()]).ok()?;
        Some(file)
    })
}

/// Whether a file that this process opens or looks at may stand for a disk file.
#[inline]
pub fn may_have_stand_ins() -> bool {
    let by_ledger = |ledger: &Ledger| ledger.sharing_flag().load(SeqCst) != 0;
    process().ledger.get().and_then(|it| it.as_deref()).is_none_or(by_ledger)
}

/// Call it for each call that is seen only because the run may have shared memory. A process that makes many asks the
/// ledger whether it has, which is not worth it for a few.
#[inline]
pub fn count_needless_call(task: &Task) {
    const MANY: u32 = 100;
    static COUNT: AtomicU32 = AtomicU32::new(0);
    if COUNT.load(SeqCst) <= MANY
        && COUNT.fetch_add(1, SeqCst) == MANY
        && let Some(ledger) = process().shares_in().and_then(|run_key| ledger(task, run_key))
    {
        with_heap(task, |_| {
            if !process().keeper.is_joined() {
                set_sharing_flag(ledger.sharing_flag());
            }
        });
    }
}
