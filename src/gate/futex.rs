//! `futex`. The kernel reads the word only as a wait begins, so a sleeping thread holds nothing.

use libc::*;
use nix::errno::Errno;

use super::access;
use super::call::{Call, failure};
use super::hold;
use super::table::Way;

const FUTEX_LOCK_PI2: i32 = 13;
/// A page that has just been brought in is seldom gone again before the kernel reads it.
const ATTEMPTS: usize = 4;

fn operation(call: &Call) -> i32 {
    call.arguments[1] as i32 & !(FUTEX_PRIVATE_FLAG | FUTEX_CLOCK_REALTIME)
}

/// Whether it waits for a length of time. It may end early for no reason, so after a kick it does.
pub fn is_timed_wait(call: &Call) -> bool {
    call.number == SYS_futex && operation(call) == FUTEX_WAIT && call.arguments[3] != 0
}

pub fn futex(mut call: Call) -> isize {
    let [first, _, _, time, second, _] = call.arguments;
    let operation = operation(&call);
    let timed =
        [FUTEX_WAIT, FUTEX_WAIT_BITSET, FUTEX_LOCK_PI, FUTEX_LOCK_PI2, FUTEX_WAIT_REQUEUE_PI];
    let copy = (timed.contains(&operation) && hold::pager_of(time, 16).is_some())
        .then(|| access::read::<timespec>(time));
    if let Some(Ok(copy)) = &copy {
        call = call.pointing(3, copy);
    }
    let two = [
        FUTEX_REQUEUE,
        FUTEX_CMP_REQUEUE,
        FUTEX_WAKE_OP,
        FUTEX_WAIT_REQUEUE_PI,
        FUTEX_CMP_REQUEUE_PI,
    ];
    let words = &[first, second][..1 + usize::from(two.contains(&operation))];
    // These have done nothing when they fail so. The others write to the word when the thread wakes.
    if [FUTEX_WAIT, FUTEX_WAIT_BITSET, FUTEX_WAKE, FUTEX_WAKE_BITSET].contains(&operation) {
        for _ in 0..ATTEMPTS {
            let result = call.make();
            // A futex that is not private must be writable.
            let shared = call.arguments[1] as i32 & FUTEX_PRIVATE_FLAG == 0;
            if result != failure(Errno::EFAULT) || !access::touch(first, shared) {
                return result;
            }
        }
    }
    words.iter().for_each(|word| hold::bytes(call.task, *word, 4, Way::Out));
    call.make()
}
