//! `PTRACE_TRACEME`, with which a debugger's child asks to be traced just before it execs.
//!
//! From then on each of the gate's signals would stop the child. A debugger takes the first stop for the
//! exec's, and after `vfork` it cannot answer at all. So the request is put off until the exec, and the
//! program that is to be debugged starts without the gate.

use libc::*;

use super::call::Call;
use super::routes::{self, Level};
use super::{hold, task::Tracing};

/// What a child does to prepare an exec. Any other call may be meant for its tracer to see.
const PREPARES_EXEC: [c_long; 18] = [
    SYS_access,
    SYS_brk,
    SYS_chdir,
    SYS_close,
    SYS_close_range,
    SYS_dup2,
    SYS_dup3,
    SYS_execve,
    SYS_execveat,
    SYS_fcntl,
    SYS_getpid,
    SYS_openat,
    SYS_personality,
    SYS_prlimit64,
    SYS_rt_sigaction,
    SYS_rt_sigprocmask,
    SYS_setpgid,
    SYS_setsid,
];

pub fn ptrace(call: Call) -> isize {
    let task = call.task;
    if call.arguments[0] != PTRACE_TRACEME as usize {
        return hold::make(call);
    }
    if task.tracing.get() != Tracing::Off {
        before_exec(call);
        return call.force();
    }
    // A guest has its parent's routes, and is traced only from its exec.
    (!task.guest.get()).then(|| routes::raise(Level::Everything));
    task.tracing.set(Tracing::PutOff);
    0
}

/// Makes the request, if it was put off.
pub fn before_exec(call: Call) {
    if call.task.tracing.get() == Tracing::PutOff {
        let arguments = [PTRACE_TRACEME as usize, 0, 0, 0, 0, 0];
        Call { number: SYS_ptrace, arguments, ..call }.force();
        call.task.tracing.set(Tracing::On);
    }
}

/// The same, unless the call only prepares an exec.
#[inline]
pub fn before_call(call: Call) {
    let task = call.task;
    if task.tracing.get() == Tracing::PutOff
        && !task.guest.get()
        && !PREPARES_EXEC.contains(&call.number)
    {
        before_exec(call);
    }
}
