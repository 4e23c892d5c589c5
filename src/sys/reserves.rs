//! Descriptors and mappings that are set aside, so that paging goes on when the program has used up the rest.
#![allow(unsafe_code)]

use std::os::fd::OwnedFd;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::sync::{Mutex, MutexGuard, PoisonError};

use nix::sys::eventfd::{EfdFlags, EventFd};
use nix::sys::resource::{Resource, getrlimit, setrlimit};

use super::guarded::{self, Fd};
use super::info::page_size;
use super::vm;

/// A fork takes two, and the child's swap file and thread take the rest.
const SPARE_DESCRIPTORS: u64 = 6;
/// What a child's pager needs besides. It reuses its parent's numbers, if the limit allows those.
const CHILDS_DESCRIPTORS: u64 = 6;
/// Enough to open the pages of any one instruction, and for the pager's tables to grow.
const SPARE_MAPPINGS: usize = 32;

/// Only a thread that a fork waits for takes the lock.
static DESCRIPTORS: Mutex<Vec<Fd>> = Mutex::new(Vec::new());
/// Where the spare mappings start, or 0.
static MAPPINGS: AtomicUsize = AtomicUsize::new(0);

fn descriptors() -> MutexGuard<'static, Vec<Fd>> {
    DESCRIPTORS.lock().unwrap_or_else(PoisonError::into_inner)
}

fn limits() -> (u64, u64) {
    getrlimit(Resource::RLIMIT_NOFILE).unwrap_or_default()
}

/// Whether the program has lowered its limit below numbers that the pager has, so closing those frees none.
fn is_above(limit: u64) -> bool {
    guarded::numbers().any(|fd| fd as u64 >= limit)
}

fn placeholders() -> impl Iterator<Item = OwnedFd> {
    std::iter::from_fn(|| EventFd::from_flags(EfdFlags::EFD_CLOEXEC).ok().map(OwnedFd::from))
}

/// A program that has few descriptors needs them more than its pager does.
pub fn stock_descriptors() {
    let ((soft, hard), mut spares) = (limits(), descriptors());
    let wanted = match is_above(hard) {
        true => (SPARE_DESCRIPTORS + CHILDS_DESCRIPTORS).min(soft / 4),
        false => SPARE_DESCRIPTORS.min(soft / 12),
    };
    let missing = (wanted as usize).saturating_sub(spares.len());
    spares.extend(placeholders().take(missing).map(Fd::guarded));
}

/// Runs `work` with the soft limit on descriptors raised a little, as far as the hard one allows.
pub fn with_higher_limit<T>(work: impl FnOnce() -> T) -> T {
    let (soft, hard) = limits();
    let higher = hard.min(soft.saturating_add(guarded::ROOM));
    let is_raised = higher > soft && setrlimit(Resource::RLIMIT_NOFILE, higher, hard).is_ok();
    let result = work();
    if is_raised && limits() == (higher, hard) {
        let _ = setrlimit(Resource::RLIMIT_NOFILE, soft, hard);
    }
    result
}

/// Whether a child of a fork would need [`with_higher_limit`].
pub fn is_limit_lowered() -> bool {
    is_above(limits().0)
}

/// Whether a child of a fork could open what its pager needs.
pub fn suffice_for_child() -> bool {
    let needed = CHILDS_DESCRIPTORS as usize + 2;
    let free = || placeholders().take(needed).collect::<Vec<OwnedFd>>().len();
    !is_limit_lowered() || descriptors().len() + with_higher_limit(free) >= needed
}

pub fn release_descriptors() {
    descriptors().clear();
}

/// Makes about so many mappings side by side, a page each. Returns their start.
fn make_mappings(count: usize) -> Option<usize> {
    let (page, len) = (page_size(), count * page_size());
    // SAFETY: the mapping is new, and nothing else knows of it.
    unsafe {
        let at = vm::map((0, len), libc::PROT_NONE, vm::OWN, (-1, 0)).ok()?;
        let split = |at: usize| vm::protect(at..at + page, libc::PROT_READ).is_ok();
        if (at + page..at + len).step_by(2 * page).all(split) {
            return Some(at);
        }
        let _ = vm::unmap(at, len);
    }
    None
}

fn remove_mappings(at: usize, count: usize) {
    // SAFETY: they hold nothing.
    let _ = unsafe { vm::unmap(at, count * page_size()) };
}

pub fn stock_mappings() {
    if MAPPINGS.load(SeqCst) == 0
        && let Some(at) = make_mappings(SPARE_MAPPINGS)
        && MAPPINGS.compare_exchange(0, at, SeqCst, SeqCst).is_err()
    {
        remove_mappings(at, SPARE_MAPPINGS);
    }
}

/// Returns whether there were any. It takes no lock.
pub fn release_mappings() -> bool {
    let at = MAPPINGS.swap(0, SeqCst);
    if at != 0 {
        remove_mappings(at, SPARE_MAPPINGS);
    }
    at != 0
}

/// Whether the process is within a few mappings of `vm.max_map_count`.
pub fn are_mappings_short() -> bool {
    const FEW: usize = 8;
    make_mappings(FEW).map(|at| remove_mappings(at, FEW)).is_none()
}
