//! The pager's own threads. They do not use Rust's thread runtime, which can allocate or take a lock.

use std::any::Any;
use std::ffi::{CString, c_void};
use std::io;
use std::mem::ManuallyDrop;
use std::panic::{AssertUnwindSafe, catch_unwind};

use super::marks::{SPAWNED, marks, set_marks, with_unpaged_alloc};
use super::stderr::fatal;

/// The two signals that glibc needs each of its threads to take.
const LIBCS_SIGNALS: u64 = 3 << 31;

/// A number that mostly differs between threads. It takes no system call.
pub fn number() -> u32 {
    // SAFETY: it has no requirements.
    (unsafe { libc::pthread_self() } as usize >> 12) as u32
}

pub type Begin = extern "C" fn(*mut c_void) -> *mut c_void;
/// Waits for a thread to end, and frees what it had.
pub type Join = Box<dyn FnOnce() + Send>;

/// Starts threads that libc knows nothing of.
pub trait Spawner: Sync {
    /// Starts `begin(argument)`. The result must be called or forgotten.
    ///
    /// # Safety
    ///
    /// Every signal must be blocked, so that they are in the new thread.
    unsafe fn spawn(&'static self, begin: Begin, argument: *mut c_void) -> nix::Result<Join>;
}

/// A running thread. Dropping this lets it run on.
pub enum Thread {
    Libc(libc::pthread_t),
    Own(ManuallyDrop<Join>),
}

// SAFETY: a thread's id can be joined or detached from any thread.
unsafe impl Send for Thread {}

impl Thread {
    pub fn join(mut self) {
        // SAFETY: the thread has been neither joined nor detached, and this is forgotten.
        unsafe {
            match &mut self {
                Self::Libc(id) => _ = libc::pthread_join(*id, std::ptr::null_mut()),
                Self::Own(join) => ManuallyDrop::take(join)(),
            }
        }
        std::mem::forget(self);
    }

    /// # Safety
    ///
    /// `start` must be a box for the new thread to take, and signals must be blocked as the spawner needs.
    unsafe fn start(spawner: Option<&'static dyn Spawner>, start: *mut Start) -> io::Result<Self> {
        // SAFETY: as required.
        unsafe {
            if let Some(spawner) = spawner {
                return Ok(Self::Own(ManuallyDrop::new(spawner.spawn(begin, start.cast())?)));
            }
            let mut id = std::mem::zeroed();
            match libc::pthread_create(&mut id, std::ptr::null(), begin, start.cast()) {
                0 => Ok(Self::Libc(id)),
                cause => Err(io::Error::from_raw_os_error(cause)),
            }
        }
    }
}

impl Drop for Thread {
    fn drop(&mut self) {
        if let Self::Libc(id) = self {
            // SAFETY: as for `join`.
            unsafe { libc::pthread_detach(*id) };
        }
    }
}

/// Sets this thread's signal mask, and returns the one before. `pthread_sigmask` would leave two signals out.
/// Unless the thread is the gate's `own`, a gate must see the call, and so it is made through libc.
fn swap_mask(mask: u64, is_own: bool) -> nix::Result<u64> {
    let (mut before, number) = (0u64, libc::SYS_rt_sigprocmask);
    let [how, new, old] =
        [libc::SIG_SETMASK as usize, &raw const mask as usize, &raw mut before as usize];
    // SAFETY: both sets outlive the call.
    unsafe {
        match is_own {
            true => super::vm::call(number, [how, new, old, 8, 0, 0]).map(|_| before),
            false => {
                nix::Error::result(libc::syscall(number, how, new, old, 8usize)).map(|_| before)
            }
        }
    }
}

struct Start {
    name: CString,
    marks: usize,
    work: Box<dyn FnOnce() + Send>,
}

pub fn panic_text(panic: &(dyn Any + Send)) -> &str {
    let text = panic.downcast_ref::<String>().map(String::as_str);
    text.or(panic.downcast_ref::<&str>().copied()).unwrap_or("no message")
}

pub fn abort_after_panic(text: &str) -> ! {
    fatal(&format!("a pager thread panicked ({text}); aborting, or the program would hang"))
}

extern "C" fn begin(start: *mut c_void) -> *mut c_void {
    let start = start.cast::<Start>();
    // SAFETY: `spawn` leaked the box for this thread.
    let Start { name, work, .. } = unsafe {
        set_marks((*start).marks);
        *Box::from_raw(start)
    };
    let _ = nix::sys::prctl::set_name(&name);
    if let Err(panic) = catch_unwind(AssertUnwindSafe(work)) {
        abort_after_panic(panic_text(&*panic));
    }
    std::ptr::null_mut()
}

/// Starts a thread that takes no signals, and whose panic aborts the process.
pub fn spawn(name: &str, work: impl FnOnce() + Send + 'static) -> io::Result<Thread> {
    spawn_by(None, name, work)
}

/// The same, through libc if there is no spawner.
pub(super) fn spawn_by(
    spawner: Option<&'static dyn Spawner>,
    name: &str,
    work: impl FnOnce() + Send + 'static,
) -> io::Result<Thread> {
    with_unpaged_alloc(|| {
        let start =
            Start { name: CString::new(name)?, marks: marks() | SPAWNED, work: Box::new(work) };
        let is_own = spawner.is_some();
        let mask = swap_mask(if is_own { u64::MAX } else { !LIBCS_SIGNALS }, is_own)?;
        let start = Box::into_raw(Box::new(start));
        // SAFETY: the new thread takes the box; if there is none, it is taken back.
        let thread =
            unsafe { Thread::start(spawner, start).inspect_err(|_| drop(Box::from_raw(start))) };
        swap_mask(mask, is_own)?;
        thread
    })
}

/// Has this thread run as soon as it wakes, though all processors are busy. Before Linux 6.12 it does nothing.
pub fn ask_for_short_slices() {
    const SLICE_NS: u64 = 100_000;
    let size = size_of::<libc::sched_attr>();
    // SAFETY: the attributes are plain data, and outlive the calls.
    unsafe {
        let mut attributes: libc::sched_attr = std::mem::zeroed();
        let at = &raw mut attributes;
        if super::vm::call(libc::SYS_sched_getattr, [0, at as usize, size, 0, 0, 0]).is_ok() {
            (*at).sched_runtime = SLICE_NS;
            let _ = super::vm::call(libc::SYS_sched_setattr, [0, at as usize, 0, 0, 0, 0]);
        }
    }
}
