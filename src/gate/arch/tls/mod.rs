//! Thread-local storage for the pager's code, which may not use that of the thread that it runs in.

#[cfg(not(standalone))]
mod glibc;
#[cfg(standalone)]
mod own;

use std::sync::atomic::AtomicU32;

use nix::errno::Errno;

#[cfg(not(standalone))]
pub use self::glibc::TlsLayout;
#[cfg(standalone)]
pub use self::own::TlsLayout;
#[cfg(target_arch = "aarch64")]
use crate::gate::arch::aarch64::storage::{
    forget_record, set_thread_pointer, with_usual_arithmetic,
};
#[cfg(target_arch = "x86_64")]
use crate::gate::arch::x86_64::storage::{
    forget_record, set_thread_pointer, with_usual_arithmetic,
};
use crate::sys::{raw, stack};

impl TlsLayout {
    /// Runs `work` with another thread pointer, on the stack that ends below its variables.
    ///
    /// # Safety
    ///
    /// The storage must be initialised, and it and the stack must be this thread's alone.
    #[inline]
    pub unsafe fn run_with<T>(&self, pointer: usize, work: impl FnOnce() -> T) -> T {
        // SAFETY: as required, and the thread's own state is put back.
        with_usual_arithmetic(|| unsafe {
            let before = set_thread_pointer(pointer);
            let result = stack::run_on(pointer - self.below, work);
            set_thread_pointer(before);
            result
        })
    }
}

/// Runs `work` in a thread whose calls pass the gate by. The kernel clears `running` when it has ended.
///
/// # Safety
///
/// As for [`TlsLayout::run_with`], and the last two must last as long as the thread. Every signal must be blocked.
pub unsafe fn start_thread<F: Fn()>(
    (layout, pointer): (&TlsLayout, usize),
    running: &AtomicU32,
    work: &F,
) -> nix::Result<()> {
    use libc::*;

    extern "C" fn enter<F: Fn()>(work: *mut c_void) {
        // SAFETY: the thread is new, and was given that pointer.
        unsafe {
            forget_record();
            (*work.cast::<F>())();
        }
    }

    let shared = CLONE_VM | CLONE_FS | CLONE_FILES | CLONE_SIGHAND | CLONE_THREAD | CLONE_SYSVSEM;
    let flags = (shared | CLONE_SETTLS | CLONE_CHILD_CLEARTID) as usize;
    let (top, work) = (pointer - layout.below, std::ptr::from_ref(work).cast_mut().cast());
    // SAFETY: as required.
    let result = unsafe { raw::spawn(flags, top, running.as_ptr(), pointer, enter::<F>, work) };
    if result < 0 { Err(Errno::from_raw(-result as i32)) } else { Ok(()) }
}
