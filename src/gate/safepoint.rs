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

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kick {
    FromThread,
    FromSupervisor,
}

impl Kick {
    /// For a signal that has come to a task's handler. `None` if it is the program's. `acknowledge` returns
    /// whether the supervisor has sent a kick.
    pub fn of(info: &SigInfo, task: &Task, acknowledge: impl FnOnce() -> bool) -> Option<Self> {
        let (signal, code, sender) = (info.signal(), info.code(), info.0[SENDER]);
        // The kernel drops a signal's information when `ulimit -i` is used up.
        let is_bare = (signal, code, sender) == (libc::SIGBUS, libc::SI_USER, 0);
        let is_marked =
            (signal, code, info.0[VALUE]) == (KICK[0] as i32, KICK[1] as i32, KICK[VALUE]);
        let is_alarm =
            (signal, code, info.0[VALUE]) == (KICK[0] as i32, libc::SI_TIMER, KICK[VALUE]);
        let is_own = is_alarm || (is_marked && sender == FROM_A_THREAD);
        let was_due = (is_bare || is_own) && settle_kicks(task);
        if was_due || is_own {
            return Some(Self::FromThread);
        }
        let was_sent = (is_bare || is_marked) && acknowledge();
        (was_sent || is_marked).then_some(Self::FromSupervisor)
    }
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
    if kernel::pending_signals() & bit(libc::SIGBUS) == 0 {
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
        let task = Tasks::new().create().unwrap();
        let kick_in = |info: SigInfo| Kick::of(&info, task, || false);
        assert_eq!(kick_in(SigInfo(kick::info())), Some(Kick::FromSupervisor));
        assert_eq!(kick_in(kick_from_thread()), Some(Kick::FromThread));
        assert_eq!(kick_in(SigInfo::new(libc::SIGBUS, libc::SI_QUEUE)), None);
    }

    #[test]
    fn a_sigbus_without_information_is_a_kick_only_while_one_is_due() {
        let (task, bare) =
            (Tasks::new().create().unwrap(), SigInfo::new(libc::SIGBUS, libc::SI_USER));
        [&task.kicks.begun, &task.kicks.sent].iter().for_each(|count| count.store(3, SeqCst));
        let kicks = [false, true, false].map(|is_due| Kick::of(&bare, task, || is_due));
        assert_eq!(kicks, [Some(Kick::FromThread), Some(Kick::FromSupervisor), None]);
    }
}
