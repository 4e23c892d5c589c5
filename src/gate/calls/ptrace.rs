//! `PTRACE_TRACEME`, with which a debugger's child asks to be traced just before it execs.
//!
//! From then on each of the gate's signals would stop the child. A debugger takes the first stop for the
//! exec's, and after `vfork` it cannot answer at all. So the request is deferred until the exec, and the
//! program that is to be debugged starts without the gate.

use super::call::Call;
use super::hold;
use crate::gate::arch::{Sysno, own_call};
use crate::gate::process::process;
use crate::gate::routes::Level;
use crate::gate::task::{Task, Tracing};

const TRACEME: usize = libc::PTRACE_TRACEME as usize;

/// What a child does to prepare an exec. Any other call may be meant for its tracer to see.
const PREPARE_EXEC: [Sysno; 18] = [
    Sysno::access,
    Sysno::brk,
    Sysno::chdir,
    Sysno::close,
    Sysno::close_range,
    Sysno::dup2,
    Sysno::dup3,
    Sysno::execve,
    Sysno::execveat,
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

pub fn ptrace(call: Call) -> isize {
    let task = call.task;
    if call.arguments[0] != TRACEME {
        return hold::make(call);
    }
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
