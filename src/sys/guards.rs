//! Guard regions: marks in the page table that make a touch fault, and take no mapping of their own. They came
//! with Linux 6.13.

use std::ops::Range;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use nix::errno::Errno;

use super::info::page_size;
use super::memory::{Mapping, Memory};
use super::vm;

pub const MADV_GUARD_INSTALL: i32 = 102;
pub const MADV_GUARD_REMOVE: i32 = 103;

static ARE_IN_USE: AtomicBool = AtomicBool::new(false);

/// It tries one, as an emulator may accept advice that it does not know.
pub fn are_available() -> bool {
    let Ok(probe) = Mapping::new(1) else { return false };
    let page = probe.range().start..probe.range().start + page_size();
    // SAFETY: the mapping is new.
    unsafe {
        vm::advise(page.clone(), MADV_GUARD_INSTALL).is_ok()
            && vm::advise(page, libc::MADV_POPULATE_READ) == Err(Errno::EFAULT)
    }
}

/// Whether a pager of this process has ever installed one.
pub fn are_in_use() -> bool {
    ARE_IN_USE.load(SeqCst)
}

/// The kernel drops any page that is there first, and a thread could see zeros meanwhile, so the range must be
/// closed. After an error, some of it may be guarded.
pub fn install(memory: &Memory, range: Range<usize>) -> nix::Result<()> {
    ARE_IN_USE.store(true, SeqCst);
    memory.advise(range, MADV_GUARD_INSTALL)
}

/// Pages that are there stay.
pub fn remove(memory: &Memory, range: Range<usize>) -> nix::Result<()> {
    memory.advise(range, MADV_GUARD_REMOVE)
}
