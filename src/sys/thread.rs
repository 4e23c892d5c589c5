//! The pager's own threads, and the mark that keeps their memory from being paged.
//!
//! Nothing here uses Rust's thread-local storage or its thread runtime: both can allocate or take a
//! lock, which is fatal inside `malloc` and in a forked child.

use std::any::Any;
use std::ffi::{CString, c_void};
use std::io;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::atomic::{AtomicPtr, AtomicU32, Ordering::Relaxed, Ordering::SeqCst};

use nix::errno::Errno;
use nix::sys::signal::{SigSet, SigmaskHow};

const INSIDE: usize = 1;
const OWN_FDS: usize = 2;
const SERVES_HEAP: usize = 4;
const SPAWNED: usize = 8;
const NO_KEY: libc::pthread_key_t = libc::pthread_key_t::MAX;

static KEY: AtomicU32 = AtomicU32::new(NO_KEY);
/// glibc's count of live threads, once [`do_not_outlive_the_program`] has found it.
static COUNT: AtomicPtr<AtomicU32> = AtomicPtr::new(std::ptr::null_mut());

#[inline]
fn marks() -> usize {
    match KEY.load(Relaxed) {
        NO_KEY => 0,
        // SAFETY: the key was made by `set_marks`, and is never deleted.
        key => unsafe { libc::pthread_getspecific(key) as usize },
    }
}

fn set_marks(marks: usize) {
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

/// Whether this thread is doing the pager's own work, so that what it allocates must not be paged.
#[inline]
pub fn is_inside() -> bool {
    marks() & INSIDE != 0
}

/// Runs `work` as the pager's own. `errno` is kept, as `free` and fork handlers must keep it.
pub fn inside<T>(work: impl FnOnce() -> T) -> T {
    let (before, errno) = (marks(), Errno::last_raw());
    set_marks(before | INSIDE);
    let result = work();
    set_marks(before);
    Errno::set_raw(errno);
    result
}

/// Whether [`spawn`] started this thread.
pub(super) fn is_a_pagers() -> bool {
    marks() & SPAWNED != 0
}

/// Whether this thread's descriptors are apart from the program's.
pub fn has_own_fds() -> bool {
    marks() & OWN_FDS != 0
}

/// Whether this thread is one that the heap's pages depend on.
pub fn serves_heap() -> bool {
    marks() & SERVES_HEAP != 0
}

pub fn mark_serving_heap() {
    set_marks(marks() | SERVES_HEAP);
}

pub(super) fn mark_own_fds() {
    set_marks(marks() | OWN_FDS);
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
    super::fatal(&format!("a pager thread panicked ({text}); aborting, or the program would hang"))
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
    inside(|| {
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

/// Sleeps while `word` holds `value`, for a quarter of a second at most. It may return early.
pub fn sleep_on(word: &AtomicU32, value: u32) {
    let wait = libc::FUTEX_WAIT | libc::FUTEX_PRIVATE_FLAG;
    let most = libc::timespec { tv_sec: 0, tv_nsec: 250_000_000 };
    let arguments =
        [word.as_ptr() as usize, wait as usize, value as usize, &raw const most as usize, 0, 0];
    // SAFETY: the word and the time outlive the call. Going round libc leaves `errno` alone.
    let _ = unsafe { super::vm::call(libc::SYS_futex, arguments) };
}

/// Wakes every thread that sleeps on `word`.
pub fn wake_all(word: &AtomicU32) {
    let wake = libc::FUTEX_WAKE | libc::FUTEX_PRIVATE_FLAG;
    // SAFETY: the call uses only the word's address.
    unsafe { libc::syscall(libc::SYS_futex, word.as_ptr(), wake, i32::MAX) };
}

/// Whether this thread may run on more than one processor.
pub fn has_spare_processor() -> bool {
    let allowed = nix::sched::sched_getaffinity(nix::unistd::Pid::from_raw(0));
    let cpus = 0..nix::sched::CpuSet::count();
    allowed.is_ok_and(|set| cpus.filter(|cpu| set.is_set(*cpu) == Ok(true)).nth(1).is_some())
}
