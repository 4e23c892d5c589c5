//! libc's calls that take a path. In the limited mode they fail on one that lies in an absent page of
//! a large block, as the names in a program's table of files may.
//!
//! None of them has done anything when it fails so. Whatever its arguments point to is then pinned,
//! and it is tried again. That needs no signatures: all the arguments are words in registers.

use std::mem::transmute;

use nix::errno::Errno;

use crate::entry::heap::blocks::Heap;
use crate::sys::link_map::Real;
use crate::sys::marks;
use crate::sys::paged_map::may_be_paged;

type Words = [usize; 6];

/// Calls `real`, and if it meets an absent page, again with a path's length pinned at each argument.
unsafe fn with_retry(real: &Real, places: Words) -> usize {
    // Before glibc 2.33 there is no `stat` to find, but a program may look for ours.
    if real.address() == 0 {
        Errno::ENOSYS.set();
        return usize::MAX;
    }
    let [a, b, c, d, e, f] = places;
    // SAFETY: see the module. A function ignores the registers that hold no argument of its.
    let call = || unsafe {
        type Function =
            unsafe extern "C-unwind" fn(usize, usize, usize, usize, usize, usize) -> usize;
        transmute::<usize, Function>(real.address())(a, b, c, d, e, f)
    };
    let limited = Heap::get().filter(|heap| !heap.is_full() && !marks::uses_unpaged_alloc());
    let Some(heap) = limited.filter(|_| places.iter().any(|at| may_be_paged(*at, 1))) else {
        return call();
    };
    let before = Errno::last_raw();
    Errno::clear();
    let mut result = call();
    if Errno::last() == Errno::EFAULT {
        let span = |at: usize| at..at.saturating_add(libc::PATH_MAX as usize);
        let pin = |at: usize| heap.pager.call(move |engine| engine.pin(span(at)).is_ok());
        let pinned = places.map(|at| may_be_paged(at, 1) && pin(at).unwrap_or(false));
        Errno::clear();
        result = call();
        for (at, _) in places.into_iter().zip(pinned).filter(|(_, pinned)| *pinned) {
            let _ = heap.pager.call(move |engine| engine.unpin(span(at)));
        }
    }
    if Errno::last_raw() == 0 {
        Errno::set_raw(before);
    }
    result
}

macro_rules! retried {
    ($($name:ident)+) => {
        $(
            #[allow(non_snake_case)]
            mod $name {
                pub static REAL: super::Real = super::Real::named(concat!(stringify!($name), "\0"));

                #[unsafe(export_name = stringify!($name))]
                unsafe extern "C-unwind" fn wrapper(
                    a: usize, b: usize, c: usize, d: usize, e: usize, f: usize,
                ) -> usize {
                    // SAFETY: see the module.
                    unsafe { super::with_retry(&REAL, [a, b, c, d, e, f]) }
                }
            }
        )+

        pub fn resolve() {
            $($name::REAL.address();)+
        }
    };
}

retried! {
    open open64 openat openat64 __open_2 __open64_2 __openat_2 __openat64_2 creat creat64
    fopen fopen64 opendir chdir access faccessat
    stat stat64 lstat lstat64 fstatat fstatat64 statx readlink readlinkat
    mkdir mkdirat mknod mknodat rmdir unlink unlinkat remove rename renameat renameat2
    link linkat symlink symlinkat truncate truncate64
    chmod fchmodat chown lchown fchownat utime utimes utimensat
    getxattr lgetxattr setxattr lsetxattr listxattr llistxattr
}
