//! Calls that the gate makes for itself. They work inside the gate or outside, and leave `errno` alone.

use std::ptr::{from_ref, null};

use nix::errno::Errno;

use super::arch::{AltStack, SigAction, SigInfo, Sysno, own_call};

/// The size of a signal set, as the kernel has it.
pub const SIGSET_BYTES: usize = size_of::<u64>();

/// An error as the kernel returns it.
pub fn failure(cause: Errno) -> isize {
    -(cause as isize)
}

/// A result as the kernel returns it.
pub fn raw(outcome: nix::Result<usize>) -> isize {
    outcome.map_or_else(failure, |value| value as isize)
}

pub fn checked(result: isize) -> nix::Result<usize> {
    usize::try_from(result).map_err(|_| Errno::from_raw(-result as i32))
}

pub fn process_id() -> i32 {
    // SAFETY: the call has no arguments.
    unsafe { own_call(Sysno::getpid, []) as i32 }
}

pub fn thread_id() -> i32 {
    // SAFETY: the call has no arguments.
    unsafe { own_call(Sysno::gettid, []) as i32 }
}

/// As `sigprocmask`, on the real mask. Returns the one before.
pub fn change_mask(how: i32, set: u64) -> u64 {
    let mut before = 0u64;
    let words = [how as usize, &raw const set as usize, &raw mut before as usize, SIGSET_BYTES];
    // SAFETY: both sets outlive the call.
    unsafe { own_call(Sysno::rt_sigprocmask, words) };
    before
}

pub fn swap_mask(mask: u64) -> u64 {
    change_mask(libc::SIG_SETMASK, mask)
}

/// The real alternate stack for signals.
pub fn signal_stack() -> AltStack {
    let mut stack = AltStack::default();
    // SAFETY: the structure outlives the call.
    unsafe { own_call(Sysno::sigaltstack, [0, &raw mut stack as usize]) };
    stack
}

/// # Safety
///
/// The stack must be the gate's, for as long as the kernel has it.
pub unsafe fn set_signal_stack(stack: &AltStack) -> nix::Result<()> {
    // SAFETY: as required.
    checked(unsafe { own_call(Sysno::sigaltstack, [from_ref(stack) as usize]) }).map(drop)
}

/// The signals that the kernel has pending for this thread, and that are blocked.
pub fn pending_signals() -> u64 {
    let mut set = 0u64;
    // SAFETY: the set outlives the call.
    unsafe { own_call(Sysno::rt_sigpending, [&raw mut set as usize, SIGSET_BYTES]) };
    set
}

pub fn yield_processor() {
    // SAFETY: the call has no arguments.
    unsafe { own_call(Sysno::sched_yield, []) };
}

pub fn sleep(time: std::time::Duration) {
    let time = libc::timespec { tv_sec: time.as_secs() as _, tv_nsec: time.subsec_nanos().into() };
    // SAFETY: the time outlives the call.
    unsafe { own_call(Sysno::nanosleep, [&raw const time as usize]) };
}

/// Sets the real action, if one is given, and returns the one before.
pub fn swap_action(signal: i32, action: Option<&SigAction>) -> nix::Result<SigAction> {
    let (new, mut before) = (action.map_or(null(), from_ref), SigAction::DEFAULT);
    let words = [signal as usize, new as usize, &raw mut before as usize, SIGSET_BYTES];
    // SAFETY: both outlive the call. A handler is the gate's, or was the program's.
    checked(unsafe { own_call(Sysno::rt_sigaction, words) }).map(|_| before)
}

/// Sends a signal to a thread of this process.
pub fn queue_signal(thread: i32, info: &SigInfo) -> nix::Result<()> {
    let [process, thread, signal] = [process_id(), thread, info.signal()].map(|it| it as usize);
    let words = [process, thread, signal, from_ref(info) as usize];
    // SAFETY: the information outlives the call.
    checked(unsafe { own_call(Sysno::rt_tgsigqueueinfo, words) }).map(drop)
}

/// Has the kernel deliver a signal to this thread again, as soon as it is not blocked.
pub fn requeue(info: &SigInfo) {
    let _ = queue_signal(thread_id(), info);
}

/// The `O_*` flags of an open file, or 0.
pub fn file_flags(fd: usize) -> i32 {
    // SAFETY: the call takes only numbers.
    unsafe { own_call(Sysno::fcntl, [fd, libc::F_GETFL as usize]) }.max(0) as i32
}

/// For a bad descriptor, it is all zeros.
pub fn file_status(fd: usize) -> libc::stat {
    // SAFETY: it is plain data, and outlives the call.
    unsafe {
        let mut status: libc::stat = std::mem::zeroed();
        own_call(Sysno::fstat, [fd, &raw mut status as usize]);
        status
    }
}

/// An option at `SOL_SOCKET`. `None` for what is no socket.
pub fn socket_option<T: bytemuck::Pod>(fd: usize, name: i32) -> Option<T> {
    let (mut value, mut len) = (T::zeroed(), size_of::<T>() as libc::socklen_t);
    let (level, name) = (libc::SOL_SOCKET as usize, name as usize);
    let words = [fd, level, name, &raw mut value as usize, &raw mut len as usize];
    // SAFETY: both outlive the call.
    (unsafe { own_call(Sysno::getsockopt, words) } == 0).then_some(value)
}

/// Moves an open file's offset, and returns the new one.
pub fn seek_by(fd: usize, distance: isize) -> nix::Result<usize> {
    // SAFETY: the call takes only numbers.
    checked(unsafe { own_call(Sysno::lseek, [fd, distance as usize, libc::SEEK_CUR as usize]) })
}

/// Which of some `POLL*` events a descriptor has just now, with those that need not be asked for.
pub fn poll_now(fd: i32, events: i16) -> i16 {
    let mut entry = libc::pollfd { fd, events, revents: 0 };
    let mut now = libc::timespec { tv_sec: 0, tv_nsec: 0 };
    // SAFETY: both outlive the call.
    unsafe { own_call(Sysno::ppoll, [&raw mut entry as usize, 1, &raw mut now as usize]) };
    entry.revents
}
