//! This library's own copies of the libc functions that only make a system call.
//!
//! A program may write a jump over the start of libc's, as UCX does for `mmap` and its kin. Its code would
//! then run inside the pager, with its state on the heap. The linker binds every use in this library to
//! these hidden symbols, those of std and other crates too.

use nix::errno::Errno;

use crate::sys::vm;

/// Sets `errno` as libc would. A caller that has fewer arguments leaves the rest as the kernel ignores them.
unsafe extern "C" fn call<const NUMBER: libc::c_long>(
    a: usize,
    b: usize,
    c: usize,
    d: usize,
    e: usize,
    f: usize,
) -> isize {
    // SAFETY: the caller has the contract of libc's function, which is the kernel's.
    unsafe { syscall(NUMBER, a, b, c, d, e, f) }
}

/// For a function that returns its error.
unsafe extern "C" fn call_for_error<const NUMBER: libc::c_long>(
    a: usize,
    b: usize,
    c: usize,
    d: usize,
) -> i32 {
    // SAFETY: as above.
    unsafe { vm::call(NUMBER, [a, b, c, d, 0, 0]) }.map_or_else(|cause| cause as i32, |_| 0)
}

unsafe extern "C" fn syscall(
    number: libc::c_long,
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

macro_rules! define {
    ($name:ident => $function:expr) => {
        std::arch::global_asm!(
            concat!(".pushsection .text.", stringify!($name), ",\"ax\""),
            concat!(".globl ", stringify!($name)),
            concat!(".hidden ", stringify!($name)),
            concat!(stringify!($name), ": jmp {}"),
            ".popsection",
            sym $function,
        );
    };
    ($($name:ident = $number:ident),+ $(,)?) => {
        $(define!($name => call::<{ libc::$number }>);)+
    };
}

define!(syscall => syscall);
define!(clock_nanosleep => call_for_error::<{ libc::SYS_clock_nanosleep }>);
define!(posix_fadvise => call_for_error::<{ libc::SYS_fadvise64 }>);
define! {
    mmap = SYS_mmap, mmap64 = SYS_mmap, munmap = SYS_munmap, mprotect = SYS_mprotect,
    madvise = SYS_madvise, memfd_create = SYS_memfd_create,
    read = SYS_read, write = SYS_write, readv = SYS_readv, writev = SYS_writev,
    pread = SYS_pread64, pread64 = SYS_pread64, pwrite = SYS_pwrite64, pwrite64 = SYS_pwrite64,
    open = SYS_open, open64 = SYS_open, openat = SYS_openat, close = SYS_close, ioctl = SYS_ioctl,
    fcntl = SYS_fcntl, lseek64 = SYS_lseek, fallocate = SYS_fallocate, ftruncate64 = SYS_ftruncate,
    fdatasync = SYS_fdatasync, stat64 = SYS_stat, fstat64 = SYS_fstat, fstatfs64 = SYS_fstatfs,
    statx = SYS_statx, access = SYS_access, readlink = SYS_readlink, unlink = SYS_unlink,
    poll = SYS_poll, epoll_create1 = SYS_epoll_create1, epoll_ctl = SYS_epoll_ctl,
    epoll_wait = SYS_epoll_wait, eventfd = SYS_eventfd2, timerfd_create = SYS_timerfd_create,
    socket = SYS_socket, bind = SYS_bind, listen = SYS_listen, connect = SYS_connect,
    accept4 = SYS_accept4, sendmsg = SYS_sendmsg, recvmsg = SYS_recvmsg, shutdown = SYS_shutdown,
    getsockopt = SYS_getsockopt, setsockopt = SYS_setsockopt,
    nanosleep = SYS_nanosleep, sched_yield = SYS_sched_yield, getpid = SYS_getpid, gettid = SYS_gettid,
    geteuid = SYS_geteuid, getrlimit = SYS_getrlimit, setrlimit = SYS_setrlimit,
    getrandom = SYS_getrandom, sysinfo = SYS_sysinfo, prctl = SYS_prctl,
}
