//! `mmap` and its kin as the program calls them: what concerns paged memory goes to the engine, and
//! the rest to the kernel.
//!
//! # Safety
//!
//! Each has the contract of its system call.

use std::sync::OnceLock;

use nix::errno::Errno;

use crate::mappings::request::{MapRequest, are_lock_flags_valid, locked_range};
use crate::pager::api::Pager;
use crate::runtime::address_space::AddressSpace;
use crate::sys::info::page_size;
use crate::sys::paged_map::may_be_paged;
use crate::sys::{marks, vm};
use crate::vm::page::PageRange;

static PAGER: OnceLock<Pager> = OnceLock::new();

/// Names the pager of the process's heap.
pub fn route_to(pager: Pager) {
    PAGER.get_or_init(|| pager);
}

/// Has the engine do `work`, if any of the range is paged.
pub fn if_paged<T: Send>(
    at: usize,
    len: usize,
    work: impl FnOnce(&mut AddressSpace<'_>, PageRange) -> T + Send + 'static,
) -> Option<T> {
    let pager = PAGER.get().filter(|_| may_be_paged(at, len) && !marks::serves_heap())?;
    let call = move |space: &mut AddressSpace<'_>| {
        space.paged_range(at, len).map(|pages| work(space, pages))
    };
    pager.call(move |engine| call(&mut AddressSpace::of(engine))).ok()?
}

pub unsafe fn map_paged(
    pager: &Pager,
    at: usize,
    len: usize,
    prot: i32,
    flags: i32,
) -> nix::Result<usize> {
    let request = MapRequest { at, len, prot, flags };
    // SAFETY: see the module.
    let mapped = pager.call(move |engine| unsafe { AddressSpace::of(engine).mmap(request) });
    // A forked child may have no pager.
    // SAFETY: see the module.
    let plain = |_| unsafe { vm::map((at, len), prot, flags, (-1, 0)) };
    mapped.unwrap_or_else(plain)
}

/// `capacity` is there if the mapping may be paged, and is the most that one request may ask for.
#[cfg(feature = "interpose")]
pub unsafe fn mmap(
    capacity: Option<usize>,
    (at, len): (usize, usize),
    prot: i32,
    flags: i32,
    file: (i32, i64),
) -> nix::Result<usize> {
    use libc::*;

    let request = MapRequest { at, len, prot, flags };
    // Unlike the gate, this sees neither what libc does to a stack nor the kernel's own locking.
    let plain =
        request.is_heap() && !request.has(MAP_STACK | MAP_GROWSDOWN | MAP_LOCKED) && file.1 == 0;
    // SAFETY: see the module.
    unsafe {
        if let Some((pager, capacity)) = PAGER.get().zip(capacity).filter(|_| plain) {
            if len > capacity && request.commits() {
                return Err(Errno::ENOMEM);
            }
            return map_paged(pager, at, len, prot, flags);
        }
        if request.replaces() && if_paged(at, len, |_, _| ()).is_some() {
            // The descriptor is valid only in this thread, and a call that fails must leave the old bytes.
            let trial = vm::map((0, len), prot, flags & !(MAP_FIXED | MAP_POPULATE), file)?;
            vm::unmap(trial, len)?;
            if_paged(at, len, |space, pages| space.give_way(pages)).transpose()?;
        }
        vm::map((at, len), prot, flags, file)
    }
}

pub unsafe fn munmap(at: usize, len: usize) -> nix::Result<()> {
    // SAFETY: see the module.
    unsafe {
        if_paged(at, len, |space, pages| space.munmap(pages)).unwrap_or_else(|| vm::unmap(at, len))
    }
}

pub unsafe fn mremap(old: (usize, usize), new: (usize, usize), flags: i32) -> nix::Result<usize> {
    // SAFETY: see the module.
    let remap = move |space: &mut AddressSpace<'_>, _| unsafe { space.mremap(old, new, flags) };
    if let Some(outcome) = if_paged(old.0, old.1, remap) {
        return outcome;
    }
    let over_paged = (flags & libc::MREMAP_FIXED != 0).then(|| if_paged(new.0, new.1, remap));
    // SAFETY: see the module.
    over_paged.flatten().unwrap_or_else(|| unsafe { vm::remap(old, new, flags) })
}

/// A result as C has it.
pub fn c_result(outcome: nix::Result<usize>) -> isize {
    outcome.map_or_else(
        |cause| {
            cause.set();
            -1
        },
        |value| value as isize,
    )
}

/// Has the engine do `work` if any of the range is paged, and else makes the system call.
unsafe fn change(
    (at, len): (usize, usize),
    (number, how): (libc::c_long, i32),
    work: impl FnOnce(&mut AddressSpace<'_>, PageRange) -> nix::Result<()> + Send + 'static,
) -> i32 {
    // SAFETY: see the module.
    let plain = || unsafe { vm::change(number, at..at.wrapping_add(len), how) };
    c_result(if_paged(at, len, work).unwrap_or_else(plain).map(|()| 0)) as i32
}

#[cfg_attr(feature = "interpose", unsafe(no_mangle))]
pub unsafe extern "C" fn madvise(at: usize, len: usize, advice: i32) -> i32 {
    // SAFETY: see the module.
    unsafe {
        change((at, len), (libc::SYS_madvise, advice), move |space, pages| {
            space.madvise(pages, advice)
        })
    }
}

#[cfg_attr(feature = "interpose", unsafe(no_mangle))]
pub unsafe extern "C" fn mprotect(at: usize, len: usize, prot: i32) -> i32 {
    // SAFETY: see the module.
    unsafe {
        change((at, len), (libc::SYS_mprotect, prot), move |space, pages| {
            space.mprotect(pages, prot)
        })
    }
}

#[cfg_attr(feature = "interpose", unsafe(no_mangle))]
pub unsafe extern "C" fn mlock2(at: usize, len: usize, flags: i32) -> i32 {
    let known = are_lock_flags_valid(flags);
    let lock = move |space: &mut AddressSpace<'_>, pages| {
        if known { space.mlock(pages, true) } else { Err(Errno::EINVAL) }
    };
    // SAFETY: see the module.
    unsafe { change(locked_range(at, len, page_size()), (libc::SYS_mlock2, flags), lock) }
}

#[cfg_attr(feature = "interpose", unsafe(no_mangle))]
pub unsafe extern "C" fn mlock(at: usize, len: usize) -> i32 {
    // SAFETY: see the module.
    unsafe { mlock2(at, len, 0) }
}

#[cfg_attr(feature = "interpose", unsafe(no_mangle))]
pub unsafe extern "C" fn munlock(at: usize, len: usize) -> i32 {
    // SAFETY: see the module.
    unsafe {
        change(locked_range(at, len, page_size()), (libc::SYS_munlock, 0), |space, pages| {
            space.mlock(pages, false)
        })
    }
}

/// A cap and locking everything cannot both hold.
#[cfg_attr(feature = "interpose", unsafe(no_mangle))]
pub extern "C" fn mlockall(_: i32) -> i32 {
    c_result(Err(Errno::EPERM)) as i32
}
