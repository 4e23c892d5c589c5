//! Finding child processes, and waiting for them.

use std::fs;
use std::os::unix::process::ExitStatusExt;
use std::process::ExitStatus;

pub fn of(process: i32) -> Vec<i32> {
    let threads = fs::read_dir(format!("/proc/{process}/task")).into_iter().flatten().flatten();
    let lists =
        threads.filter_map(|thread| fs::read_to_string(thread.path().join("children")).ok());
    lists
        .flat_map(|list| list.split(' ').filter_map(|id| id.parse().ok()).collect::<Vec<i32>>())
        .collect()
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
