//! Stops every other thread of the program, for a change that none may see half done.
//!
//! Each is kicked. One that is in a system call leaves it, and makes it again afterwards by the new rules.

use std::sync::atomic::{AtomicU32, Ordering::SeqCst};
use std::time::Duration;

use super::arch::SigInfo;
use super::kernel;
use super::signals::set::bit;
use super::task::{Kicks, Task, Tasks};
use crate::sys::futex;
use crate::tenancy::kick::{self, KICK};

/// In place of the sender, it tells these kicks from the supervisor's.
const FROM_A_THREAD: u64 = 1;
const SENDER: usize = 2;
const VALUE: usize = 3;

/// Whom a SIGBUS is from.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Sender {
    /// The gate, in another thread or by a timer.
    Thread,
    Supervisor,
    /// The kernel drops a signal's information when `ulimit -i` is used up.
    Unknown,
    Other,
}

impl Sender {
    pub fn of(info: &SigInfo) -> Self {
        match (info.code(), info.0[SENDER], info.0[VALUE] == KICK[VALUE]) {
            (libc::SI_USER, 0, _) => Self::Unknown,
            (libc::SI_TIMER, _, true) | (libc::SI_QUEUE, FROM_A_THREAD, true) => Self::Thread,
            (libc::SI_QUEUE, _, true) => Self::Supervisor,
            _ => Self::Other,
        }
    }
}

/// Call it for every SIGBUS. Returns whether it is only a kick from within the process.
pub fn is_kick(info: &SigInfo, task: &Task) -> bool {
    let (sender, was_due) = (Sender::of(info), settle_kicks(task));
    if was_due {
        task.note_work();
    }
    sender == Sender::Thread || (sender == Sender::Unknown && was_due)
}

/// Returns whether a thread's kick was due. None is afterwards, unless another SIGBUS is pending.
fn settle_kicks(task: &Task) -> bool {
    let Kicks { begun, sent, arrived } = &task.kicks;
    let mut count = sent.load(SeqCst);
    while count != begun.load(SeqCst) {
        kernel::yield_processor();
        count = sent.load(SeqCst);
    }
    let was_due = arrived.load(SeqCst) != count;
    if was_due && kernel::pending_signals() & bit(libc::SIGBUS) == 0 {
        arrived.store(count, SeqCst);
    }
    was_due
}

/// Returns false if the thread is gone.
pub fn kick(task: &Task) -> bool {
    let id = task.id.load(SeqCst);
    id == 0 || {
        task.kicks.begun.fetch_add(1, SeqCst);
        let outcome = kernel::queue_signal(id, &kick_from_thread());
        task.kicks.sent.fetch_add(1, SeqCst);
        outcome.is_ok()
    }
}

fn kick_from_thread() -> SigInfo {
    let mut info = SigInfo(kick::info());
    info.0[SENDER] = FROM_A_THREAD;
    info
}

pub struct Safepoint {
    stopped: AtomicU32,
}

impl Safepoint {
    pub const fn new() -> Self {
        Self { stopped: AtomicU32::new(0) }
    }

    /// Runs `work` while all other threads wait. The caller has the heap's lock, and no task but the
    /// threads shares the memory.
    pub fn stop_others<T>(&self, tasks: &Tasks, task: &Task, work: impl FnOnce() -> T) -> T {
        self.stopped.store(1, SeqCst);
        let running = || tasks.others(task).filter(|other| !other.at_safepoint.load(SeqCst));
        let mut nap = Duration::from_micros(50);
        while running().filter(|other| kick(other)).count() > 0 {
            std::thread::sleep(nap);
            nap = (nap * 2).min(Duration::from_millis(5));
        }
        let result = work();
        self.stopped.store(0, SeqCst);
        futex::wake_all(&self.stopped);
        result
    }

    /// Runs `wait`, which touches nothing of the program's, and returns once no stop is under way.
    pub fn during<T>(&self, task: &Task, wait: impl FnOnce() -> T) -> T {
        task.at_safepoint.store(true, SeqCst);
        let result = wait();
        loop {
            while self.stopped.load(SeqCst) != 0 {
                futex::sleep_on(&self.stopped, 1);
            }
            task.at_safepoint.store(false, SeqCst);
            if self.stopped.load(SeqCst) == 0 {
                return result;
            }
            task.at_safepoint.store(true, SeqCst);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn kicks_are_told_from_each_other_and_from_the_programs_sigbus() {
        let infos =
            [SigInfo(kick::info()), kick_from_thread(), SigInfo::new(libc::SIGBUS, libc::SI_QUEUE)];
        assert_eq!(
            infos.each_ref().map(Sender::of),
            [Sender::Supervisor, Sender::Thread, Sender::Other]
        );
    }

    #[test]
    fn a_sigbus_without_information_is_a_kick_only_while_one_is_due() {
        let (task, bare) =
            (Tasks::new().create().unwrap(), SigInfo::new(libc::SIGBUS, libc::SI_USER));
        [&task.kicks.begun, &task.kicks.sent].iter().for_each(|count| count.store(3, SeqCst));
        assert_eq!([(); 2].map(|()| is_kick(&bare, task)), [true, false]);
    }
}
