//! The global allocator.

use std::alloc::{GlobalAlloc, Layout, System};
use std::ptr::{NonNull, null_mut};
use std::sync::Once;

use super::blocks::Heap;
use super::{groups, io, mapping};
use crate::error::{Error, Result};
#[cfg(gate)]
use crate::gate;
use crate::options::{Options, uncapped_without_gate};
use crate::runtime::engine::Engine;
use crate::stats::Stats;
#[cfg(gate)]
use crate::store::{folder, layers::Backend};
use crate::sys::link_map;
use crate::sys::object::Object;
use crate::sys::{self, alloc::Unpaged, marks};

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
/// and the process's system calls pass through the gate, so what C libraries allocate is capped too. Where
/// there can be no gate, a line on stderr says what is left out. Under `pagecap run`, the run's cap applies
/// instead.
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
    fn call<T: Send>(
        &self,
        work: impl FnOnce(&mut Engine) -> T + Send + 'static,
    ) -> Option<Result<T>> {
        let heap = self.heap();
        #[cfg(gate)]
        if heap.is_none() {
            return gate::with_heap_pager(|pager| Ok(pager.call(work)));
        }
        heap.map(|heap| heap.pager.call(work))
    }

    /// What the pager has counted so far, or `None` under `pagecap run`.
    pub fn stats(&self) -> Option<Stats> {
        let heap = self.heap();
        #[cfg(gate)]
        if heap.is_none() {
            return gate::heap_pager().map(|pager| pager.shared.status_page.counters.snapshot());
        }
        heap.map(|heap| heap.pager.stats())
    }

    /// As [`Pager::set_cap`](crate::Pager::set_cap). Under `pagecap run` it does nothing.
    pub fn set_cap(&self, bytes: usize) -> Result<()> {
        self.call(move |engine| engine.set_cap(bytes)).map_or(Ok(()), Result::flatten)
    }

    /// As [`Pager::health`](crate::Pager::health).
    pub fn health(&self) -> Result<()> {
        self.call(|engine| engine.health()).map_or(Ok(()), Result::flatten)
    }

    fn start(&self) -> Result<()> {
        if link_map::is_under_run() {
            return Ok(());
        }
        let mut options = Options::from_env()?;
        options.cap.get_or_insert(self.cap);
        // Behind the gate, a remote store needs the helper that only a run has.
        #[cfg(gate)]
        if gate::is_available(&options) && options.store.is_none() {
            let mut notices = Vec::new();
            folder::choose(&mut options, &mut notices);
            // The pager would find this out only at its first write.
            Backend::open(&options, 0, sys::host::Host::Library, &mut notices)?;
            let settings = gate::Settings::new(options.clone().for_heap(true)?);
            if let Ok(started) = gate::start_for_heap(settings, false) {
                notices.iter().for_each(|notice| sys::stderr::say(notice));
                return started;
            }
        }
        let heap = Heap::start(options, None)?;
        // mimalloc gives pages back through the first; the program may use any on its blocks.
        let pairs = [
            (c"madvise", mapping::madvise as *const ()),
            (c"mprotect", mapping::mprotect as *const ()),
            (c"mlock", mapping::mlock as *const ()),
            (c"mlock2", mapping::mlock2 as *const ()),
            (c"munlock", mapping::munlock as *const ()),
            (c"mlockall", mapping::mlockall as *const ()),
            (c"setgroups", groups::setgroups as *const ()),
        ];
        let pairs = pairs.map(|(name, ours)| (link_map::next(name), ours as usize));
        // SAFETY: ours do what libc's do.
        let changed =
            Object::holding(pairs[0].1).map(|program| unsafe { program.redirect(&pairs) });
        let hooked = changed.is_some_and(|count| count > 0)
            && heap.wrapping.is_none_or(|wrapping| io::wrap(wrapping, true));
        sys::stderr::say(uncapped_without_gate(heap.is_full(), false));
        let advice = "PagedAlloc needs a program that links libc dynamically, with full RELRO, as is \
                      the default; drop crt-static and -C relro-level";
        hooked.then_some(()).ok_or_else(|| Error::Unsupported(advice.into()))
    }

    /// The heap, unless this thread is doing the pager's own work.
    #[inline]
    fn heap(&self) -> Option<&'static Heap> {
        static STARTED: Once = Once::new();
        if marks::uses_unpaged_alloc() {
            return None;
        }
        STARTED.call_once(|| {
            marks::with_unpaged_alloc(|| {
                if let Err(error) = self.start() {
                    sys::stderr::say(&error.to_string());
                    // Exit handlers would allocate.
                    sys::process::exit(1);
                }
            })
        });
        Heap::get()
    }

    #[inline]
    unsafe fn allocate(&self, layout: Layout, zeroed: bool) -> *mut u8 {
        match self.heap().filter(|heap| heap.takes(layout.size())) {
            Some(heap) => heap
                .allocate(layout.size(), layout.align(), zeroed)
                .map_or(null_mut(), NonNull::as_ptr),
            // SAFETY: the caller keeps `GlobalAlloc`'s contract.
            None => unsafe {
                let unpaged: &dyn GlobalAlloc =
                    if marks::uses_unpaged_alloc() { &Unpaged } else { &System };
                if zeroed { unpaged.alloc_zeroed(layout) } else { unpaged.alloc(layout) }
            },
        }
    }
}

// SAFETY: each block goes back to the allocator that it came from, which its address tells.
unsafe impl GlobalAlloc for PagedAlloc {
    #[inline]
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        // SAFETY: the caller keeps the contract.
        unsafe { self.allocate(layout, false) }
    }

    #[inline]
    unsafe fn alloc_zeroed(&self, layout: Layout) -> *mut u8 {
        // SAFETY: the caller keeps the contract.
        unsafe { self.allocate(layout, true) }
    }

    #[inline]
    unsafe fn dealloc(&self, start: *mut u8, layout: Layout) {
        // SAFETY: the caller keeps the contract.
        unsafe {
            match Heap::get().and_then(|heap| Some((heap, heap.find(NonNull::new(start)?)?))) {
                Some((heap, block)) => heap.free(block),
                None if Unpaged.contains(start) => Unpaged.dealloc(start, layout),
                None => System.dealloc(start, layout),
            }
        }
    }

    unsafe fn realloc(&self, start: *mut u8, layout: Layout, size: usize) -> *mut u8 {
        let block = Heap::get().and_then(|heap| heap.find(NonNull::new(start)?));
        // SAFETY: the caller keeps the contract.
        unsafe {
            match (self.heap(), block) {
                (Some(heap), Some(block)) => {
                    if let Some(resized) = heap.resize(block, size, layout.align()) {
                        return resized.as_ptr();
                    }
                }
                (_, None) if Unpaged.contains(start) => {
                    return Unpaged.realloc(start, layout, size);
                }
                (heap, None) if !heap.is_some_and(|heap| heap.takes(size)) => {
                    return System.realloc(start, layout, size);
                }
                _ => {}
            }
            let moved = self.alloc(Layout::from_size_align_unchecked(size, layout.align()));
            if !moved.is_null() {
                moved.copy_from_nonoverlapping(start, size.min(layout.size()));
                self.dealloc(start, layout);
            }
            moved
        }
    }
}
