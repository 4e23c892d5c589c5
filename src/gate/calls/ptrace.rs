//! `ptrace`.
//!
//! With `PTRACE_TRACEME` a debugger's child asks to be traced just before it execs. From then on each of the
//! gate's signals would stop the child. A debugger takes the first stop for the exec's, and after `vfork` it
//! cannot answer at all. So the request is deferred until the exec, and the program that is to be debugged
//! starts without the gate.

use nix::errno::Errno;

use super::arguments;
use super::call::Call;
use super::remote::{Reach, Remote};
use super::shape::Direction;
use crate::gate::arch::{Sysno, own_call};
use crate::gate::kernel::failure;
use crate::gate::process::{in_context, process};
use crate::gate::routes::Level;
use crate::gate::task::{Task, Tracing};
use crate::sys::tasks::process_of;

const TRACEME: usize = libc::PTRACE_TRACEME as usize;

/// What a child does to prepare an exec. Any other call may be meant for its tracer to see.
const PREPARE_EXEC: [Sysno; 19] = [
    Sysno::access,
    Sysno::brk,
    Sysno::chdir,
    Sysno::close,
    Sysno::close_range,
    Sysno::dup2,
    Sysno::dup3,
    Sysno::execve,
    Sysno::execveat,
    Sysno::faccessat,
    Sysno::fcntl,
    Sysno::getpid,
    Sysno::openat,
    Sysno::personality,
    Sysno::prlimit64,
    Sysno::rt_sigaction,
    Sysno::rt_sigprocmask,
    Sysno::setpgid,
    Sysno::setsid,
];

/// Reads or writes a word of the tracee's.
fn with_word(call: Call, direction: Direction) -> isize {
    let [_, thread, at, ..] = call.arguments;
    let mut remote = Remote::new(call.task, thread as i32, direction, true);
    remote.with([at, size_of::<usize>()], |reach| match reach {
        Reach::Unknown => failure(Errno::EIO),
        _ => arguments::make(call),
    })
}

/// A profiler stops every thread before it reads, and a stopped pager could not bring pages in for it. Nor could
/// one whose I/O waits for a stopped worker of io_uring's, which has no stack to show anyway.
fn is_pagers(thread: i32) -> bool {
    in_context(|| {
        let name = std::fs::read(format!("/proc/{thread}/comm")).unwrap_or_default();
        (name.starts_with(b"pagecap-") || name.starts_with(b"iou-wrk-"))
            && process_of(thread) != Some(thread)
    })
}

fn attach(call: Call) -> isize {
    let thread = call.arguments[1] as i32;
    if is_pagers(thread) {
        // As for a thread that has just ended, which every tracer expects.
        return failure(Errno::ESRCH);
    }
    Remote::new(call.task, thread, Direction::In, false).wake();
    call.make()
}

pub fn ptrace(call: Call) -> isize {
    match u32::try_from(call.arguments[0]) {
        Ok(libc::PTRACE_TRACEME) => trace_me(call),
        Ok(libc::PTRACE_PEEKTEXT | libc::PTRACE_PEEKDATA) => with_word(call, Direction::In),
        Ok(libc::PTRACE_POKETEXT | libc::PTRACE_POKEDATA) => with_word(call, Direction::Out),
        Ok(libc::PTRACE_ATTACH | libc::PTRACE_SEIZE) => attach(call),
        _ => arguments::make(call),
    }
}

fn trace_me(call: Call) -> isize {
    let task = call.task;
    if task.tracing.get() != Tracing::Off {
        make_deferred_request(task);
        return call.force();
    }
    // A child of `vfork` has its parent's routes, and is traced only from its exec.
    if !task.is_vm_sharer.get() {
        process().routes.raise(Level::Everything);
    }
    task.tracing.set(Tracing::Deferred);
    0
}

pub fn make_deferred_request(task: &Task) {
    if task.tracing.get() == Tracing::Deferred {
        // SAFETY: the program asked for it.
        unsafe { own_call(Sysno::ptrace, [TRACEME]) };
        task.tracing.set(Tracing::On);
    }
}

/// The same, unless the call only prepares an exec.
#[inline]
pub fn before_call(call: &Call) {
    let task = call.task;
    if task.tracing.get() == Tracing::Deferred
        && !task.is_vm_sharer.get()
        && !PREPARE_EXEC.contains(&call.number)
    {
        make_deferred_request(task);
    }
}
