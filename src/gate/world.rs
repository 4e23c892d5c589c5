//! Stops every other thread of the program, for a change that none may see half done.
//!
//! Each is kicked. One that is in a system call leaves it, and makes it again afterwards by the new rules.

use std::sync::atomic::{AtomicU32, Ordering::SeqCst};
use std::time::Duration;

use super::entry;
use super::task::{Info, Task};
use crate::sys::futex;
use crate::tenancy::kick::{self, KICK};

static STOPPED: AtomicU32 = AtomicU32::new(0);
/// In place of the sender, it tells these kicks from the supervisor's.
const FROM_A_THREAD: u64 = 1;

/// If a signal is a kick: whether it is the supervisor's.
pub fn kick_in(info: &Info) -> Option<bool> {
    let is_kick =
        info.signal() == KICK[0] as i32 && info.code() == KICK[1] as i32 && info.0[3] == KICK[3];
    is_kick.then_some(info.0[2] != FROM_A_THREAD)
}

/// Returns false if the thread is gone.
fn kick(task: &Task) -> bool {
    let (mut info, id) = (kick::info(), task.id.load(SeqCst) as usize);
    info[2] = FROM_A_THREAD;
    let words = [std::process::id() as usize, id, libc::SIGBUS as usize, info.as_ptr() as usize];
    // SAFETY: the information outlives the call.
    id == 0 || unsafe { entry::own_call(libc::SYS_rt_tgsigqueueinfo, words) } == 0
}

/// Runs `work` while all other threads wait. The caller has the heap's lock, and there are no guests.
pub fn stop<T>(task: &Task, work: impl FnOnce() -> T) -> T {
    STOPPED.store(1, SeqCst);
    let running =
        || Task::all().filter(|other| other.this != task.this && !other.quiet.load(SeqCst));
    let mut nap = Duration::from_micros(50);
    while running().filter(|other| kick(other)).count() > 0 {
        std::thread::sleep(nap);
        nap = (nap * 2).min(Duration::from_millis(5));
    }
    let result = work();
    STOPPED.store(0, SeqCst);
    futex::wake_all(&STOPPED);
    result
}

/// Runs `wait`, which touches nothing of the program's, so that the world can stop meanwhile.
pub fn quietly<T>(task: &Task, wait: impl FnOnce() -> T) -> T {
    task.quiet.store(true, SeqCst);
    let result = wait();
    loop {
        while STOPPED.load(SeqCst) != 0 {
            futex::sleep_on(&STOPPED, 1);
        }
        task.quiet.store(false, SeqCst);
        if STOPPED.load(SeqCst) == 0 {
            return result;
        }
        task.quiet.store(true, SeqCst);
    }
}
