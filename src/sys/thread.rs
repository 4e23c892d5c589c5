//! The pager's own threads. They do not use Rust's thread runtime, which can allocate or take a lock.

use std::any::Any;
use std::ffi::{CString, c_void};
use std::io;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::atomic::{AtomicPtr, AtomicU32, Ordering::SeqCst};

use nix::sys::signal::{SigSet, SigmaskHow};

use super::marks::{SPAWNED, marks, set_marks, with_unpaged_alloc};
use super::stderr::fatal;

/// glibc's count of live threads, once [`do_not_outlive_the_program`] has found it.
static COUNT: AtomicPtr<AtomicU32> = AtomicPtr::new(std::ptr::null_mut());

/// A number that mostly differs between threads. It takes no system call.
pub fn number() -> u32 {
    // SAFETY: it has no requirements.
    (unsafe { libc::pthread_self() } as usize >> 12) as u32
}

/// Lets the process exit when the last of the program's threads calls `pthread_exit`.
pub fn do_not_outlive_the_program() {
    // SAFETY: the name is a C string. glibc exports the count for debuggers; elsewhere this is null.
    let count = unsafe { libc::dlsym(libc::RTLD_DEFAULT, c"__nptl_nthreads".as_ptr()) };
    COUNT.store(count.cast(), SeqCst);
}

/// A running thread. Dropping this lets it run on.
pub struct Thread(libc::pthread_t);

// SAFETY: a thread's id can be joined or detached from any thread.
unsafe impl Send for Thread {}

impl Thread {
    pub fn join(self) {
        // SAFETY: the thread has been neither joined nor detached.
        unsafe { libc::pthread_join(self.0, std::ptr::null_mut()) };
        std::mem::forget(self);
    }
}

impl Drop for Thread {
    fn drop(&mut self) {
        // SAFETY: as for `join`.
        unsafe { libc::pthread_detach(self.0) };
    }
}

struct Start {
    name: CString,
    marks: usize,
    /// glibc's count, which leaves this thread out while it works.
    count: Option<&'static AtomicU32>,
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
    let Start { name, count, work, .. } = unsafe {
        set_marks((*start).marks);
        *Box::from_raw(start)
    };
    let _ = nix::sys::prctl::set_name(&name);
    if let Err(panic) = catch_unwind(AssertUnwindSafe(work)) {
        abort_after_panic(panic_text(&*panic));
    }
    count.inspect(|count| _ = count.fetch_add(1, SeqCst));
    std::ptr::null_mut()
}

/// Starts a thread that takes no signals, and whose panic aborts the process.
pub fn spawn(name: &str, work: impl FnOnce() + Send + 'static) -> io::Result<Thread> {
    with_unpaged_alloc(|| {
        // SAFETY: the count is a static of glibc's.
        let (count, marks) = (unsafe { COUNT.load(SeqCst).as_ref() }, marks() | SPAWNED);
        let start = Start { name: CString::new(name)?, marks, count, work: Box::new(work) };
        let mask = SigSet::all().thread_swap_mask(SigmaskHow::SIG_SETMASK)?;
        let start = Box::into_raw(Box::new(start));
        // SAFETY: the new thread takes the box; if there is none, it is taken back.
        let thread = unsafe {
            let mut id = std::mem::zeroed();
            match libc::pthread_create(&mut id, std::ptr::null(), begin, start.cast()) {
                0 => {
                    // Left to the new thread, this could come after the program's last has ended.
                    count.inspect(|count| _ = count.fetch_sub(1, SeqCst));
                    Ok(Thread(id))
                }
                cause => {
                    drop(Box::from_raw(start));
                    Err(io::Error::from_raw_os_error(cause))
                }
            }
        };
        mask.thread_set_mask()?;
        thread
    })
}
