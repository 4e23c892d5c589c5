//! `PagedAlloc`. It leaves allocating to libc, and switches the gate on, which pages what that maps.
#![allow(unsafe_code)]

use std::alloc::{GlobalAlloc, Layout, System};
use std::sync::Once;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use crate::error::Result;
use crate::gate;
use crate::options::Options;
use crate::runtime::engine::Engine;
use crate::stats::Stats;
use crate::sys::{self, alloc::Unpaged, link_map, marks};

/// Set in the processes that serve a remote store. They are forked while the allocator starts.
static IS_HELPER: AtomicBool = AtomicBool::new(false);

/// A global allocator that keeps a Rust program's heap under a cap.
///
/// ```
/// #[global_allocator]
/// static HEAP: pagecap::PagedAlloc = pagecap::PagedAlloc::new(8 << 20);
///
/// let numbers: Vec<u64> = (0..4 << 20).collect();
/// assert_eq!(numbers[12345], 12345);
/// assert!(HEAP.stats().unwrap().peak_resident_bytes <= 8 << 20);
/// ```
///
/// `PAGECAP_CAP` overrides the cap, and the other `PAGECAP_*` variables apply. If no pager can be
/// started the program ends with a message, rather than run uncapped. Blocks come from libc's `malloc`,
/// and the process's system calls pass through the gate, so what C libraries allocate is capped too. Under
/// `pagecap run`, the run's cap applies instead.
#[derive(Debug)]
pub struct PagedAlloc {
    cap: usize,
}

impl PagedAlloc {
    /// An allocator that keeps at most `cap` bytes resident. It starts at the first allocation.
    pub const fn new(cap: usize) -> Self {
        Self { cap }
    }

    /// Runs `work` on the engine, unless this is under `pagecap run`.
    fn call<T: Send>(&self, work: impl FnOnce(&mut Engine) -> T + Send + 'static) -> Option<T> {
        self.allocator();
        gate::call_heap_pager(work)
    }

    /// What the pager has counted so far, or `None` under `pagecap run`.
    pub fn stats(&self) -> Option<Stats> {
        self.allocator();
        gate::heap_stats()
    }

    /// As [`Pager::set_cap`](crate::Pager::set_cap). Under `pagecap run` it does nothing.
    pub fn set_cap(&self, bytes: usize) -> Result<()> {
        self.call(move |engine| engine.set_cap(bytes)).unwrap_or(Ok(()))
    }

    /// As [`Pager::health`](crate::Pager::health).
    pub fn health(&self) -> Result<()> {
        self.call(|engine| engine.health()).unwrap_or(Ok(()))
    }

    fn start(&self) -> Result<()> {
        if link_map::is_under_run() {
            return Ok(());
        }
        let mut options = Options::from_env()?;
        options.cap.get_or_insert(self.cap);
        gate::start_for_allocator(options, || IS_HELPER.store(true, Relaxed))
    }

    /// The one for this thread's new blocks. Those of the pager's own work must not be paged.
    #[inline]
    fn allocator(&self) -> &'static dyn GlobalAlloc {
        static STARTED: Once = Once::new();
        if marks::uses_unpaged_alloc() {
            return &Unpaged;
        }
        if !STARTED.is_completed() && !IS_HELPER.load(Relaxed) {
            STARTED.call_once(|| {
                if let Err(error) =
                    marks::with_unpaged_alloc(|| self.start().map_err(|error| error.to_string()))
                {
                    marks::with_unpaged_alloc(|| sys::stderr::say(&error));
                    // Exit handlers would allocate.
                    sys::process::exit(1);
                }
            });
        }
        &System
    }
}

#[inline]
fn owner(block: *mut u8) -> &'static dyn GlobalAlloc {
    if Unpaged.contains(block) { &Unpaged } else { &System }
}

// SAFETY: each block goes back to the allocator that it came from, which its address tells.
unsafe impl GlobalAlloc for PagedAlloc {
    #[inline]
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        // SAFETY: the caller keeps the contract.
        unsafe { self.allocator().alloc(layout) }
    }

    #[inline]
    unsafe fn alloc_zeroed(&self, layout: Layout) -> *mut u8 {
        // SAFETY: the caller keeps the contract.
        unsafe { self.allocator().alloc_zeroed(layout) }
    }

    #[inline]
    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        // SAFETY: the caller keeps the contract.
        unsafe { owner(block).dealloc(block, layout) }
    }

    #[inline]
    unsafe fn realloc(&self, block: *mut u8, layout: Layout, size: usize) -> *mut u8 {
        // SAFETY: the caller keeps the contract.
        unsafe { owner(block).realloc(block, layout, size) }
    }
}
