//! Messages on the program's stderr.
//!
//! A thread that waits for a page may hold std's lock on stderr. It may also be inside a `write` of
//! that page, and so hold the kernel's lock on the very pipe, terminal or file. So nothing here takes
//! the first, and a pager's thread has another thread wait for the second.

use std::ffi::c_void;
use std::sync::atomic::{AtomicU32, Ordering::SeqCst};
use std::time::{Duration, Instant};

use super::{marks, raw, vm};

/// How long a pager's thread waits for a message to be written.
const WRITE_TIMEOUT: Duration = Duration::from_millis(500);
const STACK_BYTES: usize = 16 << 10;

/// A line to write, and the thread that writes it.
struct PendingLine {
    line: String,
    /// The kernel clears it when the thread has ended.
    running: AtomicU32,
    stack: Vec<u128>,
}

/// It shares its creator's thread-local storage, so it makes only raw system calls.
extern "C" fn write_line(pending: *mut c_void) {
    // SAFETY: the record lasts until this thread has ended.
    unsafe {
        let PendingLine { line, .. } = &*pending.cast::<PendingLine>();
        let _ = vm::call(libc::SYS_write, [2, line.as_ptr() as usize, line.len(), 0, 0, 0]);
    }
}

/// `pthread_create` would take the loader's lock, which a waiting thread may hold too. The new thread has the
/// caller's mask, which must block every signal that a pager does not raise itself.
fn write_aside(line: String) {
    use libc::*;

    let (running, stack) = (AtomicU32::new(1), vec![0; STACK_BYTES / size_of::<u128>()]);
    let mut pending = Box::new(PendingLine { line, running, stack });
    let top = pending.stack.as_mut_ptr_range().end as usize;
    let flags = CLONE_VM | CLONE_FILES | CLONE_SIGHAND | CLONE_THREAD | CLONE_CHILD_CLEARTID;
    let (argument, running) = ((&raw const *pending).cast_mut().cast(), pending.running.as_ptr());
    // SAFETY: the stack is the new thread's alone, and the record is not freed before that has ended.
    if unsafe { raw::spawn(flags as usize, top, running, 0, write_line, argument) } < 0 {
        write_line(argument);
        return;
    }
    let start = Instant::now();
    while pending.running.load(SeqCst) != 0 {
        if start.elapsed() > WRITE_TIMEOUT {
            return std::mem::forget(pending);
        }
        std::thread::sleep(Duration::from_micros(100));
    }
}

/// Prints a line.
pub fn say(message: &str) {
    let line = format!("pagecap: {message}\n");
    if marks::is_pager_thread() {
        return write_aside(line);
    }
    let _ = nix::unistd::write(std::io::stderr(), line.as_bytes());
}

/// Ends the process: going on would hang it, or give it wrong bytes.
pub fn fatal(message: &str) -> ! {
    say(message);
    // SAFETY: the default action is always valid. The program's handler might wait for a page.
    unsafe { libc::signal(libc::SIGABRT, libc::SIG_DFL) };
    std::process::abort()
}

/// Stops the process over a call that the pager cannot do without.
pub fn must<T>(outcome: nix::Result<T>, step: &str) -> T {
    outcome.unwrap_or_else(|cause| fatal(&format!("cannot {step}: {cause}")))
}
