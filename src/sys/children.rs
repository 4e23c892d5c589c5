//! Finding child processes, and waiting for them.

use std::fs;
use std::os::unix::process::ExitStatusExt;
use std::process::ExitStatus;

use super::tasks::tasks_of;

/// The oldest comes first.
fn of_thread(thread: &str) -> Vec<i32> {
    let list = fs::read_to_string(format!("/proc/{thread}/children")).unwrap_or_default();
    list.split(' ').filter_map(|id| id.parse().ok()).collect()
}

pub fn of(process: i32) -> Vec<i32> {
    tasks_of(process).into_iter().flatten().flat_map(|thread| of_thread(&thread)).collect()
}

/// The children of `vfork` or `posix_spawn` that still run in their parent's address space. The thread
/// that made one sleeps in that call until the child execs. `kcmp` would tell too, but containers refuse it.
pub fn sharing_memory_with(process: i32) -> impl Iterator<Item = i32> {
    const CALLS: &[libc::c_long] = &[
        libc::SYS_clone,
        libc::SYS_clone3,
        #[cfg(target_arch = "x86_64")]
        libc::SYS_vfork,
    ];
    tasks_of(process).into_iter().flatten().filter_map(|thread| {
        let newest = of_thread(&thread).pop()?;
        let call = fs::read_to_string(format!("/proc/{thread}/syscall")).ok()?;
        CALLS.contains(&call.split(' ').next()?.parse().ok()?).then_some(newest)
    })
}

/// A child of this process that has ended. It is left to be reaped. `flags` may be `WNOHANG`.
pub fn first_ended(flags: i32) -> Option<i32> {
    // SAFETY: the call only fills in plain data. nix's would fail on a real-time signal.
    unsafe {
        let mut info: libc::siginfo_t = std::mem::zeroed();
        libc::waitid(libc::P_ALL, 0, &mut info, libc::WEXITED | libc::WNOWAIT | flags);
        Some(info.si_pid()).filter(|id| *id != 0)
    }
}

/// `wait4`: the child's status if that has changed, and the peak RSS of its largest process in bytes.
pub fn wait(child: i32, flags: i32) -> Option<(ExitStatus, u64)> {
    // SAFETY: the call only fills in plain data.
    unsafe {
        let (mut status, mut usage) = (0, std::mem::zeroed::<libc::rusage>());
        (libc::wait4(child, &mut status, flags, &mut usage) == child)
            .then(|| (ExitStatus::from_raw(status), usage.ru_maxrss as u64 * 1024))
    }
}
