//! Fills closed pages where `/proc/self/mem` cannot: their mapping is moved aside, filled there, and moved back
//! in one step.
//!
//! Memory from anywhere else could be moved in as well, but the kernel would never merge it with its new
//! neighbours. The mapping's own piece keeps what they have in common, its `anon_vma` and its offset.

use std::ops::Range;
use std::sync::{Mutex, MutexGuard, OnceLock, PoisonError};

use super::info::page_size;
use super::memory::{GrowingMapping, Mapping};
use super::vm;

/// How many threads can fill pages at once.
const WINDOWS: usize = 3;
/// The largest page that a pager can have.
const WINDOW_BYTES: usize = 2 << 20;
/// With this flag the source stays mapped, so a touch of it still traps.
const MOVE: i32 = libc::MREMAP_MAYMOVE | libc::MREMAP_FIXED | libc::MREMAP_DONTUNMAP;

/// A move that fails may leave a hole in a window. So they lie where nothing else is ever put.
pub struct Staging([Mutex<usize>; WINDOWS]);

/// A place to fill pages in, which one thread has to itself.
pub struct Window<'a>(MutexGuard<'a, usize>);

impl Staging {
    /// The process's own. It fails on a kernel that cannot move a mapping so, as before Linux 5.7.
    pub fn get() -> std::io::Result<&'static Self> {
        static INSTANCE: OnceLock<Staging> = OnceLock::new();
        if let Some(staging) = INSTANCE.get() {
            return Ok(staging);
        }
        let (mapping, probe) = (GrowingMapping::new(), Mapping::new(1)?);
        let page = probe.range().start..probe.range().start + page_size();
        // SAFETY: both mappings are new.
        mapping.grow(WINDOWS * WINDOW_BYTES, |windows| unsafe {
            vm::protect(windows.clone(), libc::PROT_NONE)?;
            vm::remap((page.start, page.len()), (windows.start, page.len()), MOVE).map(drop)
        })?;
        let window = |nth: usize| Mutex::new(mapping.range().start + nth * WINDOW_BYTES);
        Ok(INSTANCE.get_or_init(|| Self(std::array::from_fn(window))))
    }

    pub fn window(&self) -> Window<'_> {
        let free = self.0.iter().find_map(|window| window.try_lock().ok());
        Window(free.unwrap_or_else(|| self.0[0].lock().unwrap_or_else(PoisonError::into_inner)))
    }
}

impl Window<'_> {
    fn first(&self, len: usize) -> Range<usize> {
        assert!(len <= WINDOW_BYTES);
        *self.0..*self.0 + len
    }

    /// Borrows the mapping of a range, and fills it. Before Linux 6.17 it fails with EFAULT if there are several.
    ///
    /// # Safety
    ///
    /// The range must be closed and the caller's, and as many bytes at `from` must be readable.
    pub unsafe fn fill(&self, home: Range<usize>, from: usize) -> nix::Result<()> {
        let (here, len) = (self.first(home.len()), home.len());
        // SAFETY: as required, and the window is this thread's.
        unsafe {
            vm::remap((home.start, len), (here.start, len), MOVE)?;
            vm::protect(here.clone(), vm::READ_WRITE)?;
            if len > page_size() {
                // It only saves the copy a fault for each page.
                let _ = vm::advise(here.clone(), libc::MADV_POPULATE_WRITE);
            }
            std::ptr::copy_nonoverlapping(from as *const u8, here.start as *mut u8, len);
        }
        Ok(())
    }

    /// Moves what was filled back, with a protection.
    ///
    /// # Safety
    ///
    /// The range must be the one that was last filled.
    pub unsafe fn put_back(&self, home: Range<usize>, prot: i32) -> nix::Result<()> {
        let (here, len) = (self.first(home.len()), home.len());
        // SAFETY: as required.
        unsafe {
            if prot != vm::READ_WRITE {
                vm::protect(here.clone(), prot)?;
            }
            vm::remap((here.start, len), (home.start, len), MOVE).map(drop)
        }
    }
}
