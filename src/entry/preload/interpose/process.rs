//! The ways to a new process or thread that libc's fork handlers do not cover.

use std::ffi::{c_char, c_void};
use std::mem::transmute;

use super::originals::{CLONE, FORK};
use super::start;
use crate::entry::heap::blocks::Heap;
use crate::entry::heap::{large, mapping};
use crate::runtime::fork;
use crate::sys::link_map::Real;
use crate::sys::{atfork::streams, marks, tasks, vm};

type Handler = Option<unsafe extern "C" fn()>;
type Entry = unsafe extern "C" fn(*mut c_void) -> i32;

/// glibc keeps a thread's record and its variables at the top of its stack, mostly in less than this.
const THREAD_RECORD: usize = 64 << 10;

/// libc's function of a name.
macro_rules! next {
    ($name:literal as $type:ty) => {{
        static REAL: Real = Real::new($name);
        std::mem::transmute::<usize, $type>(REAL.address())
    }};
}

/// The pager's handlers must be registered first, so that it stops last and starts again first.
#[unsafe(no_mangle)]
unsafe extern "C" fn __register_atfork(
    prepare: Handler,
    parent: Handler,
    child: Handler,
    object: *mut c_void,
) -> i32 {
    start::heap();
    // SAFETY: see the module.
    unsafe {
        next!(
            c"__register_atfork"
                as unsafe extern "C" fn(Handler, Handler, Handler, *mut c_void) -> i32
        )(prepare, parent, child, object)
    }
}

/// Whether a clone with these flags gets memory and descriptors of its own.
pub fn is_fork(flags: i32) -> bool {
    flags & (libc::CLONE_VM | libc::CLONE_FILES | libc::CLONE_VFORK) == 0
}

unsafe fn finish(in_child: bool) {
    // SAFETY: the callers have prepared.
    unsafe {
        if in_child {
            fork::child()
        } else {
            fork::parent()
        }
        large::unlock_after_fork();
    }
}

/// Runs a call that forks, and returns 0 in the child, between the pager's handlers.
pub unsafe fn forking(call: impl FnOnce() -> isize) -> isize {
    if Heap::get().is_none() {
        return call();
    }
    large::lock_for_fork();
    // SAFETY: each side finishes below.
    unsafe {
        fork::prepare();
        let child = call();
        finish(child == 0);
        child
    }
}

#[unsafe(no_mangle)]
unsafe extern "C" fn _Fork() -> i32 {
    // SAFETY: see the module.
    unsafe {
        let real = transmute::<usize, unsafe extern "C" fn() -> i32>(FORK.address());
        forking(|| real() as isize) as i32
    }
}

unsafe extern "C" fn enter_child(start: *mut c_void) -> i32 {
    // SAFETY: `clone` passed this pair, on a stack that the child has a copy of.
    unsafe {
        let (entry, argument) = start.cast::<(Entry, *mut c_void)>().read();
        finish(true);
        let status = entry(argument);
        // Such a child often has no `/proc`, and seldom a second thread.
        exit_if_last_thread(status, true);
        status
    }
}

/// The `exit` system call ends one thread, and the pager's would keep the process alive. `unknown` is
/// what to assume if the threads cannot be counted.
pub fn exit_if_last_thread(status: i32, unknown: bool) {
    let last = || tasks::program_threads("self").map_or(unknown, |count| count == 1);
    if Heap::get().is_some() && marks::with_unpaged_alloc(last) {
        crate::sys::process::exit(status);
    }
}

#[unsafe(no_mangle)]
unsafe extern "C" fn clone(
    entry: Option<Entry>,
    stack: usize,
    flags: i32,
    argument: *mut c_void,
    a: usize,
    b: usize,
    c: usize,
) -> i32 {
    type Clone =
        unsafe extern "C" fn(Option<Entry>, usize, i32, *mut c_void, usize, usize, usize) -> i32;
    // SAFETY: see the module.
    unsafe {
        let real = transmute::<usize, Clone>(CLONE.address());
        let Some(mut start) = entry
            .filter(|_| is_fork(flags) && stack != 0 && Heap::get().is_some())
            .map(|entry| (entry, argument))
        else {
            return real(entry, stack, flags, argument, a, b, c);
        };
        // The child runs on this stack before it has a pager.
        unpage(stack.saturating_sub(fork::STACK), stack);
        let argument = (&raw mut start).cast();
        let child = forking(|| real(Some(enter_child), stack, flags, argument, a, b, c) as isize);
        child as i32
    }
}

/// Newer glibc reads the command under a lock that `fork` takes when the pager has stopped. This makes
/// a fork wait sooner.
#[unsafe(no_mangle)]
unsafe extern "C" fn popen(command: *const c_char, mode: *const c_char) -> *mut libc::FILE {
    type Open = unsafe extern "C" fn(*const c_char, *const c_char) -> *mut libc::FILE;
    // SAFETY: see the module.
    unsafe {
        let real = next!(c"popen" as Open);
        streams::lock();
        let stream = real(command, mode);
        streams::unlock();
        stream
    }
}

fn unpage(start: usize, end: usize) {
    let start = start - start % crate::sys::info::page_size();
    mapping::if_paged(start, end.saturating_sub(start), |space, pages| space.unpage(pages));
}

/// In the limited mode the kernel could not put a signal's frame on a paged stack.
#[unsafe(no_mangle)]
unsafe extern "C" fn sigaltstack(new: *const libc::stack_t, old: usize) -> i32 {
    // SAFETY: see the module.
    unsafe {
        let outcome = vm::call(libc::SYS_sigaltstack, [new as usize, old, 0, 0, 0, 0]);
        let limited = outcome.is_ok() && Heap::get().is_some_and(|heap| !heap.is_full());
        if let Some(stack) =
            new.as_ref().filter(|new| limited && new.ss_flags & libc::SS_DISABLE == 0)
        {
            unpage(stack.ss_sp as usize, stack.ss_sp as usize + stack.ss_size);
        }
        mapping::c_result(outcome) as i32
    }
}

/// `fork` goes through every thread's record in the child, before a pager can start there. In the
/// limited mode no part of a stack can be paged.
#[unsafe(no_mangle)]
unsafe extern "C" fn pthread_attr_setstack(
    attributes: *mut c_void,
    stack: usize,
    len: usize,
) -> i32 {
    let paged =
        if Heap::get().is_some_and(Heap::is_full) { len.saturating_sub(THREAD_RECORD) } else { 0 };
    unpage(stack.saturating_add(paged), stack.saturating_add(len));
    // SAFETY: see the module.
    unsafe {
        next!(c"pthread_attr_setstack" as unsafe extern "C" fn(*mut c_void, usize, usize) -> i32)(
            attributes, stack, len,
        )
    }
}
