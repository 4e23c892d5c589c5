//! Stops every other thread of the program, for a change that none may see half done.
//!
//! Each is kicked. One that is in a system call leaves it, and makes it again afterwards by the new rules.

use std::sync::atomic::{AtomicU32, Ordering::SeqCst};
use std::time::Duration;

use super::arch::SigInfo;
use super::kernel;
use super::task::{Task, Tasks};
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
    /// `None` if the signal is the program's.
    pub fn of(info: &SigInfo) -> Option<Self> {
        let is_kick = (info.signal(), info.code()) == (KICK[0] as i32, KICK[1] as i32)
            && info.0[VALUE] == KICK[VALUE];
        let from_thread = info.0[SENDER] == FROM_A_THREAD;
        is_kick.then_some(if from_thread { Self::FromThread } else { Self::FromSupervisor })
    }
}

fn kick_from_thread() -> SigInfo {
    let mut info = SigInfo(kick::info());
    info.0[SENDER] = FROM_A_THREAD;
    info
}

/// Returns false if the thread is gone.
fn kick(task: &Task) -> bool {
    let id = task.id.load(SeqCst);
    id == 0 || kernel::queue_signal(id, &kick_from_thread()).is_ok()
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
        assert_eq!(Kick::of(&SigInfo(kick::info())), Some(Kick::FromSupervisor));
        assert_eq!(Kick::of(&kick_from_thread()), Some(Kick::FromThread));
        assert_eq!(Kick::of(&SigInfo::new(libc::SIGBUS, libc::SI_QUEUE)), None);
    }
}
