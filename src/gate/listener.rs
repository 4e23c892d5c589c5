//! The *listener*: the one thread that is sent the supervisor's kicks and the keeper's signals.
//!
//! A signal for the whole process can wake one thread and be taken by another. The first would not know why its
//! call was cut short, and the program would see that.
//!
//! Both are a SIGBUS, and a thread has only one of those pending, so any SIGBUS may stand for them too. A fault that
//! is lost to one comes again. The SIGSYS of a trapped call would not, which is why they are not that signal.

use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use libc::{SI_SIGIO, SIGBUS};

use super::arch::SigInfo;
use super::heap::Heap;
use super::kernel;
use super::process::process;
use super::safepoint::{self, Sender};
use super::signals::set::bit;
use super::task::Task;
use crate::tenancy::kick::{ARRIVAL_TIMEOUT, KickState};

const NAP: Duration = Duration::from_micros(20);

/// Acknowledges a kick that may have come as part of another SIGBUS, unless it is still pending.
fn settle(kick: &KickState) {
    let naps = 0..ARRIVAL_TIMEOUT.as_micros() / NAP.as_micros();
    naps.take_while(|_| kick.is_being_sent()).for_each(|_| kernel::sleep(NAP));
    if kernel::pending_signals() & bit(SIGBUS) == 0 {
        kick.acknowledge();
    }
}

/// Call it for every SIGBUS. It notes what has come from outside, and returns whether the signal means no more.
pub fn note_sigbus(task: &Task, info: &SigInfo) -> bool {
    let (process, sender) = (process(), Sender::of(info));
    let (keeper, listens) = (&process.keeper, process.tasks.is_listener(task));
    let is_order = keeper.is_joined() && (info.code() == SI_SIGIO || sender == Sender::Unknown);
    if is_order || (listens && keeper.may_have_order()) {
        task.note_order();
    }
    let kick = process.status_page.get().map(|page| &page.kick).filter(|kick| kick.is_due());
    let is_kick = match (sender, kick) {
        (Sender::Supervisor, _) | (Sender::Unknown, Some(_)) => true,
        (_, Some(_)) if listens => false,
        _ => return is_order,
    };
    kick.inspect(|kick| if is_kick { kick.acknowledge() } else { settle(kick) });
    task.note_kick(&task.kicked_by_supervisor);
    is_kick || is_order
}

/// Call it as a thread ends, once it is no longer counted, and with every signal blocked.
pub fn resign(task: &Task, heap: &mut Heap) {
    let (process, tasks) = (process(), &process().tasks);
    task.can_listen.store(false, SeqCst);
    while tasks.is_listener(task) && tasks.threads.load(SeqCst) > 0 {
        // A thread that has only just been started is counted already.
        let Some(next) = tasks.live().find(|other| other.can_listen.load(SeqCst)) else {
            kernel::yield_processor();
            continue;
        };
        tasks.set_listener(next);
        // A status page that was made later would name the main thread.
        if let Heap::Dormant(dormant) = heap {
            dormant.join();
        }
        let id = next.id.load(SeqCst);
        process.status_page.get().inspect(|page| page.kick.direct_to(id));
        process.keeper.direct_to(id);
        // It stands for any signal that ends with this thread.
        safepoint::kick(next);
    }
}
