//! What fork handlers need.

use std::cell::UnsafeCell;

/// A lock's guard, with anything else that a handler before a fork leaves for those after it.
pub struct AcrossFork<T>(UnsafeCell<Option<T>>);

// SAFETY: only the thread that holds the lock uses it.
unsafe impl<T> Sync for AcrossFork<T> {}

impl<T> AcrossFork<T> {
    pub const fn new() -> Self {
        Self(UnsafeCell::new(None))
    }

    /// # Safety
    ///
    /// `value` must hold a lock, and the same one at every call.
    pub unsafe fn keep(&self, value: T) {
        // SAFETY: this thread holds the lock.
        unsafe { *self.0.get() = Some(value) }
    }

    /// # Safety
    ///
    /// It must follow [`keep`](Self::keep) on this thread.
    pub unsafe fn take(&self) -> T {
        // SAFETY: this thread holds the lock.
        unsafe { (*self.0.get()).take() }.expect("the fork was prepared")
    }
}

/// The lock on glibc's list of streams. It is recursive, and `fork` takes it after its handlers.
pub mod streams {
    unsafe extern "C" {
        #[link_name = "_IO_list_lock"]
        pub safe fn lock();
        #[link_name = "_IO_list_unlock"]
        pub safe fn unlock();
        #[link_name = "_IO_list_resetlock"]
        pub safe fn reset();
    }
}
