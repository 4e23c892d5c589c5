//! The functions that do little but make a system call.

use std::ffi::{c_char, c_long};

use nix::errno::Errno;

use crate::sys::vm;

const SIGSET_BYTES: usize = size_of::<u64>();
/// The `libc` crate lacks it for arm64.
const FADVISE: c_long = if cfg!(target_arch = "aarch64") { 223 } else { 221 };

/// A caller that has fewer arguments leaves the rest as the kernel ignores them.
unsafe extern "C" fn call<const NUMBER: c_long>(
    a: usize,
    b: usize,
    c: usize,
    d: usize,
    e: usize,
    f: usize,
) -> isize {
    // SAFETY: the function's contract is the kernel's.
    unsafe { syscall(NUMBER, a, b, c, d, e, f) }
}

/// For a function that returns its error.
unsafe extern "C" fn call_for_error<const NUMBER: c_long>(
    a: usize,
    b: usize,
    c: usize,
    d: usize,
) -> i32 {
    // SAFETY: as above.
    unsafe { vm::call(NUMBER, [a, b, c, d, 0, 0]) }.map_or_else(|cause| cause as i32, |_| 0)
}

unsafe extern "C" fn syscall(
    number: c_long,
    a: usize,
    b: usize,
    c: usize,
    d: usize,
    e: usize,
    f: usize,
) -> isize {
    // SAFETY: as above.
    let outcome = unsafe { vm::call(number, [a, b, c, d, e, f]) };
    outcome.inspect_err(|cause| Errno::set(*cause)).map_or(-1, |value| value as isize)
}

/// For a function whose call is made with a folder before the path. arm64 has no other, and a seccomp filter that
/// was made for a program of today may allow no other.
unsafe extern "C" fn call_at<const NUMBER: c_long, const FLAGS: i32>(
    path: usize,
    b: usize,
    c: usize,
) -> isize {
    let [b, c] = match NUMBER {
        libc::SYS_newfstatat => [b, FLAGS as usize],
        libc::SYS_unlinkat => [FLAGS as usize, 0],
        _ => [b, c],
    };
    // SAFETY: as above.
    unsafe { syscall(NUMBER, libc::AT_FDCWD as usize, path, b, c, 0, 0) }
}

#[cfg(target_arch = "aarch64")]
unsafe extern "C" fn poll(fds: usize, count: usize, millis: i32) -> isize {
    let mut time = libc::timespec {
        tv_sec: (millis / 1000).into(),
        tv_nsec: (millis % 1000 * 1_000_000).into(),
    };
    // SAFETY: as above, and the time outlives the call.
    unsafe {
        syscall(
            libc::SYS_ppoll,
            fds,
            count,
            if millis < 0 { 0 } else { &raw mut time as usize },
            0,
            0,
            0,
        )
    }
}

#[cfg(target_arch = "aarch64")]
unsafe extern "C" fn epoll_wait(fd: usize, events: usize, count: usize, millis: usize) -> isize {
    // SAFETY: as above.
    unsafe { syscall(libc::SYS_epoll_pwait, fd, events, count, millis, 0, 0) }
}

#[cfg(target_arch = "aarch64")]
define!(poll => poll, epoll_wait => epoll_wait);
#[cfg(target_arch = "x86_64")]
define!(poll => call::<{ libc::SYS_poll }>, epoll_wait => call::<{ libc::SYS_epoll_wait }>);

unsafe extern "C" fn faccessat(folder: usize, path: usize, mode: usize, flags: i32) -> isize {
    let number = if flags == 0 { libc::SYS_faccessat } else { libc::SYS_faccessat2 };
    // SAFETY: as above.
    unsafe { syscall(number, folder, path, mode, flags as usize, 0, 0) }
}

unsafe extern "C" fn getcwd(text: usize, len: usize) -> usize {
    // SAFETY: as above.
    if unsafe { syscall(libc::SYS_getcwd, text, len, 0, 0, 0, 0) } < 0 { 0 } else { text }
}

unsafe extern "C" fn recv(fd: usize, buffer: usize, len: usize, flags: usize) -> isize {
    // SAFETY: as above.
    unsafe { syscall(libc::SYS_recvfrom, fd, buffer, len, flags, 0, 0) }
}

unsafe extern "C" fn sched_getaffinity(thread: usize, len: usize, set: *mut u8) -> isize {
    // SAFETY: as above. The kernel fills only as much as it has processors for.
    unsafe {
        set.write_bytes(0, len);
        syscall(libc::SYS_sched_getaffinity, thread, len, set as usize, 0, 0, 0).min(0)
    }
}

unsafe extern "C" fn statvfs(path: *const c_char, found: &mut libc::statvfs) -> isize {
    // SAFETY: as above, and both are plain data.
    unsafe {
        let mut system: libc::statfs64 = std::mem::zeroed();
        let result = syscall(libc::SYS_statfs, path as usize, &raw mut system as usize, 0, 0, 0, 0);
        *found = std::mem::zeroed();
        (found.f_bsize, found.f_frsize) = (system.f_bsize as _, system.f_frsize as _);
        (found.f_blocks, found.f_bfree, found.f_bavail) =
            (system.f_blocks, system.f_bfree, system.f_bavail);
        found.f_flag = system.f_flags as _;
        result
    }
}

extern "C" fn sigemptyset(set: &mut [u64; 16]) -> i32 {
    *set = [0; _];
    0
}

extern "C" fn sigaddset(set: &mut u64, signal: i32) -> i32 {
    *set |= 1 << (signal - 1);
    0
}

unsafe extern "C" fn pthread_sigmask(how: usize, set: usize, before: usize) -> i32 {
    // SAFETY: as above.
    unsafe { call_for_error::<{ libc::SYS_rt_sigprocmask }>(how, set, before, SIGSET_BYTES) }
}

unsafe extern "C" fn signalfd(fd: usize, set: usize, flags: usize) -> isize {
    // SAFETY: as above.
    unsafe { syscall(libc::SYS_signalfd4, fd, set, SIGSET_BYTES, flags, 0, 0) }
}

/// Only for the default action, or to ignore a signal: a handler would need code to return to.
unsafe extern "C" fn signal(signal: usize, handler: usize) -> usize {
    let (action, mut before) = ([handler, 0, 0, 0], [libc::SIG_ERR; 4]);
    // SAFETY: both outlive the call.
    unsafe {
        syscall(
            libc::SYS_rt_sigaction,
            signal,
            &raw const action as usize,
            &raw mut before as usize,
            SIGSET_BYTES,
            0,
            0,
        )
    };
    before[0]
}

extern "C" fn abort() -> ! {
    let only_it = 1u64 << (libc::SIGABRT - 1);
    // SAFETY: the process is to end, and the set outlives the call.
    unsafe {
        signal(libc::SIGABRT as usize, libc::SIG_DFL);
        pthread_sigmask(libc::SIG_UNBLOCK as usize, &raw const only_it as usize, 0);
        syscall(
            libc::SYS_tgkill,
            libc::getpid() as usize,
            libc::gettid() as usize,
            libc::SIGABRT as usize,
            0,
            0,
            0,
        );
        // The first process of a container does not die of its own signal.
        libc::_exit(128 + libc::SIGABRT)
    }
}

define! {
    syscall => syscall, faccessat => faccessat, getcwd => getcwd, recv => recv,
    sched_getaffinity => sched_getaffinity, statvfs => statvfs, statvfs64 => statvfs,
    sigemptyset => sigemptyset, sigaddset => sigaddset, pthread_sigmask => pthread_sigmask,
    signalfd => signalfd, signal => signal, abort => abort,
    clock_nanosleep => call_for_error::<{ libc::SYS_clock_nanosleep }>,
    posix_fadvise => call_for_error::<FADVISE>,
    open => call_at::<{ libc::SYS_openat }, 0>, open64 => call_at::<{ libc::SYS_openat }, 0>,
    stat => call_at::<{ libc::SYS_newfstatat }, 0>, stat64 => call_at::<{ libc::SYS_newfstatat }, 0>,
    lstat64 => call_at::<{ libc::SYS_newfstatat }, { libc::AT_SYMLINK_NOFOLLOW }>,
    access => call_at::<{ libc::SYS_faccessat }, 0>, readlink => call_at::<{ libc::SYS_readlinkat }, 0>,
    unlink => call_at::<{ libc::SYS_unlinkat }, 0>,
}

macro_rules! define_calls {
    ($($name:ident = $number:ident),+ $(,)?) => {
        define!($($name => call::<{ libc::$number }>),+);
    };
}

define_calls! {
    mmap = SYS_mmap, mmap64 = SYS_mmap, munmap = SYS_munmap, mprotect = SYS_mprotect,
    madvise = SYS_madvise, memfd_create = SYS_memfd_create,
    read = SYS_read, write = SYS_write, readv = SYS_readv, writev = SYS_writev,
    pread = SYS_pread64, pread64 = SYS_pread64, pwrite = SYS_pwrite64, pwrite64 = SYS_pwrite64,
    openat = SYS_openat, close = SYS_close, ioctl = SYS_ioctl,
    fcntl = SYS_fcntl, dup3 = SYS_dup3, lseek = SYS_lseek, lseek64 = SYS_lseek, fallocate = SYS_fallocate,
    ftruncate = SYS_ftruncate, ftruncate64 = SYS_ftruncate, fdatasync = SYS_fdatasync,
    fstat = SYS_fstat, fstat64 = SYS_fstat, statx = SYS_statx,
    statfs64 = SYS_statfs, fstatfs64 = SYS_fstatfs, getxattr = SYS_getxattr,
    epoll_create1 = SYS_epoll_create1, epoll_ctl = SYS_epoll_ctl,
    eventfd = SYS_eventfd2, timerfd_create = SYS_timerfd_create,
    socket = SYS_socket, bind = SYS_bind, listen = SYS_listen, connect = SYS_connect,
    accept4 = SYS_accept4, getpeername = SYS_getpeername, sendmsg = SYS_sendmsg, recvmsg = SYS_recvmsg, shutdown = SYS_shutdown,
    getsockopt = SYS_getsockopt, setsockopt = SYS_setsockopt,
    nanosleep = SYS_nanosleep, sched_yield = SYS_sched_yield, getpid = SYS_getpid, gettid = SYS_gettid,
    getuid = SYS_getuid, geteuid = SYS_geteuid, getgid = SYS_getgid,
    getrlimit = SYS_getrlimit, setrlimit = SYS_setrlimit, getrandom = SYS_getrandom,
    sysinfo = SYS_sysinfo, prctl = SYS_prctl, _exit = SYS_exit_group,
}
