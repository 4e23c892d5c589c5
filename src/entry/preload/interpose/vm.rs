//! `mmap` and its kin under their C names, and `syscall`, through which programs reach them too.
//! The rest of them are exported where they are defined, in `heap::mapping`.

use std::ffi::c_long;

use nix::errno::Errno;

use super::start;
use crate::entry::heap::blocks::Heap;
use crate::entry::heap::mapping::{self, c_result};
use crate::runtime::address_space::AddressSpace;
use crate::sys::vm;

#[unsafe(no_mangle)]
unsafe extern "C" fn mmap(
    at: usize,
    len: usize,
    prot: i32,
    flags: i32,
    fd: i32,
    offset: i64,
) -> isize {
    let capacity = start::heap().filter(|heap| heap.is_full()).map(|heap| heap.capacity);
    // SAFETY: see the module.
    c_result(unsafe { mapping::mmap(capacity, (at, len), prot, flags, (fd, offset)) })
}

#[unsafe(no_mangle)]
unsafe extern "C" fn mmap64(
    at: usize,
    len: usize,
    prot: i32,
    flags: i32,
    fd: i32,
    offset: i64,
) -> isize {
    // SAFETY: see the module.
    unsafe { mmap(at, len, prot, flags, fd, offset) }
}

#[unsafe(no_mangle)]
unsafe extern "C" fn munmap(at: usize, len: usize) -> i32 {
    // SAFETY: see the module.
    c_result(unsafe { mapping::munmap(at, len) }.map(|()| 0)) as i32
}

/// In C the last argument is optional. On the processors supported it is passed as any other is.
#[unsafe(no_mangle)]
unsafe extern "C" fn mremap(at: usize, len: usize, new_len: usize, flags: i32, to: usize) -> isize {
    let to = if flags & libc::MREMAP_FIXED != 0 { to } else { 0 };
    // SAFETY: see the module.
    c_result(unsafe { mapping::mremap((at, len), (to, new_len), flags) })
}

#[unsafe(no_mangle)]
extern "C" fn munlockall() -> i32 {
    start::heap()
        .inspect(|heap| _ = heap.pager.call(|engine| AddressSpace::of(engine).munlockall()));
    // SAFETY: unlocking changes no bytes.
    c_result(unsafe { vm::call(libc::SYS_munlockall, [0; 6]) }) as i32
}

/// The pager's thread could not read a page that has a protection key, so there are none to be had.
#[unsafe(no_mangle)]
extern "C" fn pkey_alloc(flags: usize, rights: usize) -> i32 {
    // SAFETY: the call takes only numbers.
    let plain = || unsafe { vm::call(libc::SYS_pkey_alloc, [flags, rights, 0, 0, 0, 0]) };
    c_result(if Heap::get().is_some() { Err(Errno::ENOSPC) } else { plain() }) as i32
}

#[unsafe(no_mangle)]
unsafe extern "C" fn pkey_mprotect(at: usize, len: usize, prot: i32, key: i32) -> i32 {
    let arguments = [at, len, prot as usize, key as usize, 0, 0];
    // SAFETY: see the module.
    unsafe {
        match key {
            -1 | 0 => mapping::mprotect(at, len, prot),
            _ => c_result(vm::call(libc::SYS_pkey_mprotect, arguments)) as i32,
        }
    }
}

/// A segment can be attached over paged memory.
#[unsafe(no_mangle)]
unsafe extern "C" fn shmat(id: i32, at: usize, flags: i32) -> isize {
    // SAFETY: see the module; `shmid_ds` is plain data.
    unsafe {
        let mut segment: libc::shmid_ds = std::mem::zeroed();
        if flags & libc::SHM_REMAP != 0 && libc::shmctl(id, libc::IPC_STAT, &mut segment) == 0 {
            mapping::if_paged(at, segment.shm_segsz, |space, pages| space.give_way(pages));
        }
        c_result(vm::call(libc::SYS_shmat, [id as usize, at, flags as usize, 0, 0, 0]))
    }
}

#[unsafe(no_mangle)]
unsafe extern "C-unwind" fn syscall(
    number: c_long,
    a: usize,
    b: usize,
    c: usize,
    d: usize,
    e: usize,
    f: usize,
) -> isize {
    // SAFETY: see the module.
    unsafe {
        let plain = || c_result(vm::call(number, [a, b, c, d, e, f]));
        match number {
            // Allocators make the raw system call to bypass wrappers such as ours.
            libc::SYS_mmap => {
                c_result(mapping::mmap(None, (a, b), c as i32, d as i32, (e as i32, f as i64)))
            }
            libc::SYS_munmap => munmap(a, b) as isize,
            libc::SYS_mremap => mremap(a, b, c, d as i32, e),
            libc::SYS_madvise => mapping::madvise(a, b, c as i32) as isize,
            libc::SYS_mprotect => mapping::mprotect(a, b, c as i32) as isize,
            libc::SYS_pkey_mprotect => pkey_mprotect(a, b, c as i32, d as i32) as isize,
            libc::SYS_pkey_alloc => pkey_alloc(a, b) as isize,
            libc::SYS_mlock => mapping::mlock(a, b) as isize,
            libc::SYS_mlock2 => mapping::mlock2(a, b, c as i32) as isize,
            libc::SYS_munlock => mapping::munlock(a, b) as isize,
            libc::SYS_mlockall => mapping::mlockall(a as i32) as isize,
            libc::SYS_munlockall => munlockall() as isize,
            #[cfg(target_arch = "x86_64")]
            libc::SYS_fork => super::process::forking(plain),
            libc::SYS_clone if super::process::is_fork(a as i32) && b == 0 => {
                super::process::forking(plain)
            }
            libc::SYS_execve => super::exec::execve(a as _, b as _, c as _) as isize,
            libc::SYS_execveat => {
                super::exec::execveat(a as i32, b as _, c as _, d as _, e as i32) as isize
            }
            libc::SYS_exit => {
                super::process::exit_if_last_thread(a as i32, false);
                plain()
            }
            _ => plain(),
        }
    }
}
