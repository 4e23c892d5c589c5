//! Takes a lock that is held only briefly.

use std::sync::{Mutex, MutexGuard, PoisonError, TryLockError};

/// About as long as falling asleep and being woken take in a virtual machine.
const ROUNDS: usize = 64;
const PAUSES_TO_A_ROUND: usize = 16;

/// It tries for longer than std does before it sleeps.
pub fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    for _ in 0..ROUNDS {
        match mutex.try_lock() {
            Ok(guard) => return guard,
            Err(TryLockError::Poisoned(poisoned)) => return poisoned.into_inner(),
            Err(TryLockError::WouldBlock) => {
                (0..PAUSES_TO_A_ROUND).for_each(|_| std::hint::spin_loop())
            }
        }
    }
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
