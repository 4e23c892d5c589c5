//! The calls that change an address space, straight to the kernel, and with its errors.
//!
//! # Safety
//!
//! Each has the contract of its system call: the range must be the caller's to change.

use std::ops::Range;

use nix::errno::Errno;

pub const READ_WRITE: i32 = libc::PROT_READ | libc::PROT_WRITE;
pub const ANONYMOUS: i32 = libc::MAP_PRIVATE | libc::MAP_ANONYMOUS | libc::MAP_NORESERVE;
/// The pager's own memory. The gate does not page a stack that reserves nothing.
pub const OWN: i32 = ANONYMOUS | libc::MAP_STACK;

/// Any system call. It leaves `errno` alone, and passes by whatever stands in for libc's `syscall`.
#[inline]
pub unsafe fn call(number: libc::c_long, [a, b, c, d, e, f]: [usize; 6]) -> nix::Result<usize> {
    // SAFETY: see the module.
    let result = unsafe { super::raw::call(a, b, c, d, e, f, number) };
    match result.wrapping_neg() {
        code @ 1..4096 => Err(Errno::from_raw(code as i32)),
        _ => Ok(result),
    }
}

pub unsafe fn map(
    (at, len): (usize, usize),
    prot: i32,
    flags: i32,
    (fd, offset): (i32, i64),
) -> nix::Result<usize> {
    let arguments = [at, len, prot as usize, flags as usize, fd as usize, offset as usize];
    // SAFETY: see the module.
    unsafe { call(libc::SYS_mmap, arguments) }
}

pub unsafe fn unmap(at: usize, len: usize) -> nix::Result<()> {
    // SAFETY: see the module.
    unsafe { call(libc::SYS_munmap, [at, len, 0, 0, 0, 0]) }.map(drop)
}

pub unsafe fn remap(
    (at, len): (usize, usize),
    (to, new_len): (usize, usize),
    flags: i32,
) -> nix::Result<usize> {
    // SAFETY: see the module.
    unsafe { call(libc::SYS_mremap, [at, len, new_len, flags as usize, to, 0]) }
}

/// A call of the shape of `mprotect`, `madvise` and `mlock2`.
pub unsafe fn change(number: libc::c_long, range: Range<usize>, how: i32) -> nix::Result<()> {
    let len = range.end.wrapping_sub(range.start);
    // SAFETY: see the module.
    unsafe { call(number, [range.start, len, how as usize, 0, 0, 0]) }.map(drop)
}

pub unsafe fn protect(range: Range<usize>, prot: i32) -> nix::Result<()> {
    // SAFETY: see the module.
    unsafe { change(libc::SYS_mprotect, range, prot) }
}

pub unsafe fn advise(range: Range<usize>, advice: i32) -> nix::Result<()> {
    // SAFETY: see the module.
    unsafe { change(libc::SYS_madvise, range, advice) }
}

/// Whether every page of a range is mapped.
pub fn is_mapped(range: Range<usize>) -> bool {
    // SAFETY: with this flag, the call does nothing but check the range.
    unsafe { change(libc::SYS_msync, range, libc::MS_ASYNC) }.is_ok()
}

/// Whether one `mremap` may move several mappings, as since Linux 6.17.
pub fn moves_several_mappings(page: usize) -> bool {
    // SAFETY: the mapping is new. Its first half is two mappings, which move to its second.
    unsafe {
        let Ok(at) = map((0, 4 * page), libc::PROT_NONE, OWN, (-1, 0)) else { return false };
        let (half, flags) = (2 * page, libc::MREMAP_MAYMOVE | libc::MREMAP_FIXED);
        let moved = protect(at..at + page, libc::PROT_READ)
            .and_then(|()| remap((at, half), (at + half, half), flags | libc::MREMAP_DONTUNMAP));
        // A refusal comes after the second half was unmapped, and another thread may have mapped it since.
        let _ = unmap(at, if moved.is_ok() { 2 * half } else { half });
        moved.is_ok()
    }
}
