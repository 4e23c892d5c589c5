//! System calls and ioctls, each behind a safe type.
#![allow(unsafe_code)]

use nix::unistd::{SysconfVar, sysconf};

/// The size of the kernel's pages.
pub fn page_size() -> usize {
    sysconf(SysconfVar::PAGE_SIZE).ok().flatten().expect("Linux has a page size") as usize
}

/// The machine's RAM, in bytes.
pub fn physical_memory() -> usize {
    sysconf(SysconfVar::_PHYS_PAGES).ok().flatten().unwrap_or(0) as usize * page_size()
}
