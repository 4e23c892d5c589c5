//! Per-thread flags that say what role a thread has in the pager.
//!
//! This uses none of Rust's thread-local storage, which can allocate or take a lock. That is fatal inside
//! `malloc` and in a forked child.

use std::ffi::c_void;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed, Ordering::SeqCst};

use nix::errno::Errno;

const UNPAGED_ALLOC: usize = 1;
const SERVES_HEAP: usize = 2;
pub(super) const SPAWNED: usize = 4;
const NO_KEY: libc::pthread_key_t = libc::pthread_key_t::MAX;

static KEY: AtomicU32 = AtomicU32::new(NO_KEY);

#[inline]
pub(super) fn marks() -> usize {
    match KEY.load(Relaxed) {
        NO_KEY => 0,
        // SAFETY: the key was made by `set_marks`, and is never deleted.
        key => unsafe { libc::pthread_getspecific(key) as usize },
    }
}

pub(super) fn set_marks(marks: usize) {
    // SAFETY: the values are plain numbers, with no destructor; only an unshared key is deleted.
    unsafe {
        let mut key = NO_KEY;
        if KEY.load(SeqCst) == NO_KEY {
            assert_eq!(libc::pthread_key_create(&mut key, None), 0, "no pthread key is left");
            if KEY.compare_exchange(NO_KEY, key, SeqCst, SeqCst).is_err() {
                libc::pthread_key_delete(key);
            }
        }
        libc::pthread_setspecific(KEY.load(SeqCst), marks as *const c_void);
    }
}

/// Makes the key, which must be done on a thread of glibc's.
#[cfg(not(standalone))]
pub fn prepare() {
    set_marks(marks());
}

/// For a context of the gate's.
pub fn mark_context() {
    set_marks(UNPAGED_ALLOC | SERVES_HEAP);
}

/// Whether this thread is doing the pager's own work, so that what it allocates must not be paged.
#[inline]
#[cfg(not(standalone))]
pub fn uses_unpaged_alloc() -> bool {
    marks() & UNPAGED_ALLOC != 0
}

/// Runs `work` as the pager's own. `errno` is kept, as `free` and fork handlers must keep it.
pub fn with_unpaged_alloc<T>(work: impl FnOnce() -> T) -> T {
    let (before, errno) = (marks(), Errno::last_raw());
    set_marks(before | UNPAGED_ALLOC);
    let result = work();
    set_marks(before);
    Errno::set_raw(errno);
    result
}

/// Whether the pager started this thread.
pub fn is_pager_thread() -> bool {
    marks() & SPAWNED != 0
}

/// Whether this thread is one that the heap's pages depend on.
pub fn serves_heap() -> bool {
    marks() & SERVES_HEAP != 0
}
