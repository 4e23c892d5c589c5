//! Small blocks: mimalloc, confined to one paged arena.

use std::ffi::c_void;
use std::ops::Range;
use std::ptr::NonNull;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};

use libmimalloc_sys as mi;

use crate::error::{Error, Result};
use crate::pager::api::Pager;
use crate::sys::{memory::DUMPED, vm};

/// The most address space to reserve for the arena, and the least that will do.
const ARENA: usize = 1 << 40;
const LEAST_ARENA: usize = 128 << 20;
/// What `malloc` promises, whatever the size.
const NATURAL: usize = 16;

/// Milliseconds for which free pages are kept. Giving them back takes a trip to the pager, and taking
/// them again a fault.
const USUAL_DELAY: std::ffi::c_long = 100;
/// A program that has freed this much more than it allocated is taken to be freeing a large structure.
const TEARDOWN: usize = 2 << 20;

/// Options that the bindings leave unnamed, by their places in `mi_option_t` of mimalloc 2.
const PURGE_DELAY: mi::mi_option_t = 15;
const DESTROY_ON_EXIT: mi::mi_option_t = 22;
const RECLAIM_ON_FREE: mi::mi_option_t = 26;

pub struct Small {
    arena: Range<usize>,
    /// Bytes lately freed, less twice those allocated. Updates may be lost: it only steers a guess.
    freeing: AtomicUsize,
    /// Whether free pages are given back at once.
    eager: AtomicBool,
}

impl Small {
    pub fn new(pager: &Pager) -> Result<Self> {
        let mut limit = libc::rlimit { rlim_cur: 0, rlim_max: 0 };
        // SAFETY: the pointer is valid.
        unsafe { libc::getrlimit(libc::RLIMIT_AS, &mut limit) };
        let mut len = ARENA.min(limit.rlim_cur as usize / 4).max(LEAST_ARENA);
        let start = loop {
            // SAFETY: the mapping is new.
            match unsafe { super::mapping::map_paged(pager, 0, len, vm::READ_WRITE, vm::ANONYMOUS) }
            {
                Ok(start) => break start,
                Err(_) if len > LEAST_ARENA => len /= 2,
                Err(cause) => return Err(Error::os("reserve the heap (check ulimit -v)")(cause)),
            }
        };
        // SAFETY: this advice changes no bytes.
        let _ = unsafe { vm::advise(start + len.min(DUMPED)..start + len, libc::MADV_DONTDUMP) };
        // SAFETY: options are plain numbers, and the arena is zeros that nothing else will use.
        let managed = unsafe {
            mi::mi_process_init();
            mi::mi_option_set(mi::mi_option_limit_os_alloc, 1);
            mi::mi_option_set(mi::mi_option_eager_commit_delay, 0);
            mi::mi_option_set(PURGE_DELAY, USUAL_DELAY);
            // Tidying up at exit would read the whole heap back.
            mi::mi_option_set(DESTROY_ON_EXIT, 2);
            // Else the blocks of a thread that has ended are not really freed until others allocate.
            mi::mi_option_set(RECLAIM_ON_FREE, 1);
            let no_id = std::ptr::null_mut();
            mi::mi_manage_os_memory_ex(
                start as *const c_void,
                len,
                true,
                false,
                true,
                -1,
                false,
                no_id,
            )
        };
        let refusal = || Error::os("set up the heap")(std::io::ErrorKind::OutOfMemory);
        managed
            .then_some(Self { arena: start..start + len, freeing: 0.into(), eager: false.into() })
            .ok_or_else(refusal)
    }

    #[inline]
    pub fn contains(&self, start: NonNull<u8>) -> bool {
        self.arena.contains(&start.addr().get())
    }

    #[inline]
    pub fn allocate(&self, size: usize, align: usize, zeroed: bool) -> Option<NonNull<u8>> {
        // mimalloc aligns a block of 8 bytes to 8 only.
        let size = size.max(align.min(NATURAL));
        if self.freeing.load(Relaxed) > 0 {
            self.adjust_purge_delay(0, size);
        }
        // SAFETY: any size and any power of two are valid.
        let start = unsafe {
            match (align <= NATURAL, zeroed) {
                (true, false) => mi::mi_malloc(size),
                (true, true) => mi::mi_zalloc(size),
                (false, false) => mi::mi_malloc_aligned(size, align),
                (false, true) => mi::mi_zalloc_aligned(size, align),
            }
        };
        NonNull::new(start.cast())
    }

    /// # Safety
    ///
    /// For this and the rest, the block must be live and from [`allocate`](Self::allocate).
    #[inline]
    pub unsafe fn free(&self, pager: &Pager, start: NonNull<u8>) {
        // SAFETY: as required.
        unsafe {
            if pager.counters().evictions.get() > 0 {
                self.adjust_purge_delay(Self::usable_size(start), 0);
            }
            mi::mi_free(start.as_ptr().cast());
        }
    }

    /// mimalloc looks at its delay only when it is called, so a program that frees a structure and
    /// then waits would keep its swap space for good. So there is no delay while a program mostly frees.
    /// One that reuses what it frees would be a thousand times slower without it.
    fn adjust_purge_delay(&self, freed: usize, allocated: usize) {
        let freeing = (self.freeing.load(Relaxed) + freed).saturating_sub(2 * allocated);
        self.freeing.store(freeing.min(TEARDOWN), Relaxed);
        let eager = self.eager.load(Relaxed);
        if (eager && freeing == 0) || (!eager && freeing >= TEARDOWN) {
            self.eager.store(!eager, Relaxed);
            // SAFETY: neither call has requirements.
            unsafe {
                if !eager {
                    mi::mi_collect(true);
                }
                mi::mi_option_set(PURGE_DELAY, if eager { USUAL_DELAY } else { 0 });
            }
        }
    }

    pub unsafe fn usable_size(start: NonNull<u8>) -> usize {
        // SAFETY: as required.
        unsafe { mi::mi_usable_size(start.as_ptr().cast()) }
    }

    pub unsafe fn resize(start: NonNull<u8>, size: usize, align: usize) -> Option<NonNull<u8>> {
        let (start, size) = (start.as_ptr().cast(), size.max(align.min(NATURAL)));
        // SAFETY: as required.
        let moved = unsafe {
            if align <= NATURAL {
                mi::mi_realloc(start, size)
            } else {
                mi::mi_realloc_aligned(start, size, align)
            }
        };
        NonNull::new(moved.cast())
    }
}
