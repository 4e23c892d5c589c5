//! What each of the gate's contexts has for itself. A context is used again, and never ends.

use std::cell::Cell;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

const KEYS: usize = 8;

thread_local! {
    static ERRNO: Cell<i32> = const { Cell::new(0) };
    static VALUES: [Cell<usize>; KEYS] = const { [const { Cell::new(0) }; KEYS] };
}

extern "C" fn errno_location() -> *mut i32 {
    ERRNO.with(Cell::as_ptr)
}

extern "C" fn key_create(key: &mut u32) -> i32 {
    static NEXT: AtomicU32 = AtomicU32::new(1);
    *key = NEXT.fetch_add(1, Relaxed);
    if (*key as usize) < KEYS { 0 } else { libc::EAGAIN }
}

extern "C" fn get_specific(key: u32) -> usize {
    VALUES.with(|values| values[key as usize].get())
}

extern "C" fn set_specific(key: u32, value: usize) -> i32 {
    VALUES.with(|values| values[key as usize].set(value));
    0
}

/// For what only prepares the end of a context.
extern "C" fn ignore() -> i32 {
    0
}

define! {
    __errno_location => errno_location, pthread_self => errno_location,
    pthread_key_create => key_create, pthread_getspecific => get_specific, pthread_setspecific => set_specific,
    pthread_key_delete => ignore, __cxa_thread_atexit_impl => ignore, __dso_handle => ignore,
}
