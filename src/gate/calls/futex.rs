//! `futex`. The kernel reads the word only as a wait begins, so a sleeping thread holds nothing.

use libc::*;
use nix::errno::Errno;

use super::call::Call;
use super::hold;
use super::shape::Direction;
use crate::gate::kernel::failure;
use crate::gate::uaccess;

const FUTEX_LOCK_PI2: i32 = 13;
/// A page that has just been brought in is seldom gone again before the kernel reads it.
const ATTEMPTS: usize = 4;

const TAKE_A_TIME: [i32; 5] =
    [FUTEX_WAIT, FUTEX_WAIT_BITSET, FUTEX_LOCK_PI, FUTEX_LOCK_PI2, FUTEX_WAIT_REQUEUE_PI];
const TAKE_TWO_WORDS: [i32; 5] =
    [FUTEX_REQUEUE, FUTEX_CMP_REQUEUE, FUTEX_WAKE_OP, FUTEX_WAIT_REQUEUE_PI, FUTEX_CMP_REQUEUE_PI];
/// These have done nothing when they fail with EFAULT. The others write to the word when the thread wakes.
const CAN_BE_RETRIED: [i32; 4] = [FUTEX_WAIT, FUTEX_WAIT_BITSET, FUTEX_WAKE, FUTEX_WAKE_BITSET];

fn operation(call: &Call) -> i32 {
    call.arguments[1] as i32 & !(FUTEX_PRIVATE_FLAG | FUTEX_CLOCK_REALTIME)
}

/// Whether it waits for a length of time.
pub fn is_timed_wait(call: &Call) -> bool {
    operation(call) == FUTEX_WAIT && call.arguments[3] != 0
}

pub fn futex(mut call: Call) -> isize {
    let ([first, _, _, time, second, _], operation) = (call.arguments, operation(&call));
    let is_paged = || hold::pager_of(time, size_of::<timespec>()).is_some();
    let copy =
        (TAKE_A_TIME.contains(&operation) && is_paged()).then(|| uaccess::read::<timespec>(time));
    if let Some(Ok(copy)) = &copy {
        call = call.pointing(3, copy);
    }
    if CAN_BE_RETRIED.contains(&operation) {
        for _ in 0..ATTEMPTS {
            let result = call.make();
            // A futex that is not private must be writable.
            let shared = call.arguments[1] as i32 & FUTEX_PRIVATE_FLAG == 0;
            if result != failure(Errno::EFAULT) || !uaccess::touch(first, shared) {
                return result;
            }
        }
    }
    let words = &[first, second][..1 + usize::from(TAKE_TWO_WORDS.contains(&operation))];
    words.iter().for_each(|word| hold::bytes(call.task, *word, size_of::<u32>(), Direction::Out));
    call.make()
}
