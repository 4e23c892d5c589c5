//! Large blocks: a paged mapping each. Their sizes are kept apart from them, so a fresh block is
//! zeros without being touched, and a block is freed or moved without being read.

use std::collections::VecDeque;
use std::ptr::NonNull;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Mutex, MutexGuard, PoisonError};

use rustc_hash::{FxBuildHasher, FxHashMap};

use super::mapping;
use crate::pager::api::Pager;
use crate::sys::alloc::Unpaged;
use crate::sys::atfork::AcrossFork;
use crate::sys::marks::with_unpaged_alloc;
use crate::sys::{self, vm};

/// Freed blocks are kept for reuse, up to this many, and this many bytes or an eighth of the cap.
const MOST_SPARES: usize = 16;
const MOST_SPARE_BYTES: usize = 128 << 20;

struct Spare {
    start: usize,
    len: usize,
    /// The pager's evictions when it was freed.
    since: u64,
}

struct Blocks {
    sizes: FxHashMap<usize, usize>,
    spares: VecDeque<Spare>,
}

/// Never held while a page may be waited for.
static BLOCKS: Mutex<Blocks> =
    Mutex::new(Blocks { sizes: FxHashMap::with_hasher(FxBuildHasher), spares: VecDeque::new() });
static HOLDER: AtomicUsize = AtomicUsize::new(0);
static HELD: AcrossFork<MutexGuard<'static, Blocks>> = AcrossFork::new();

fn this_thread() -> usize {
    // SAFETY: it has no requirements.
    unsafe { libc::pthread_self() as usize }
}

fn lock() -> MutexGuard<'static, Blocks> {
    BLOCKS.lock().unwrap_or_else(PoisonError::into_inner)
}

fn with_blocks<T>(work: impl FnOnce(&mut Blocks) -> T) -> T {
    with_unpaged_alloc(|| {
        let mut blocks = lock();
        HOLDER.store(this_thread(), Relaxed);
        let result = work(&mut blocks);
        HOLDER.store(0, Relaxed);
        result
    })
}

pub extern "C" fn lock_for_fork() {
    // SAFETY: it is always this lock.
    unsafe { HELD.keep(lock()) };
    HOLDER.store(this_thread(), Relaxed);
}

/// # Safety
///
/// It must follow [`lock_for_fork`] on this thread.
pub unsafe extern "C" fn unlock_after_fork() {
    HOLDER.store(0, Relaxed);
    // SAFETY: as required.
    drop(unsafe { HELD.take() });
}

pub struct Large {
    page: usize,
}

impl Large {
    pub fn new() -> Self {
        let unlock = Some(unlock_after_fork as unsafe extern "C" fn());
        // SAFETY: the handlers are made for this.
        unsafe { libc::pthread_atfork(Some(lock_for_fork), unlock, unlock) };
        Self { page: sys::info::page_size() }
    }

    #[inline]
    pub fn size_of(&self, start: NonNull<u8>) -> Option<usize> {
        let start = start.addr().get();
        // Unpaged blocks are freed under the lock too, and by the pager while a fork holds it. They
        // may lie where a paged block once did.
        let possible = start & (self.page - 1) == 0
            && sys::paged_map::may_be_paged(start, 1)
            && !Unpaged.contains(start as *mut u8)
            && HOLDER.load(Relaxed) != this_thread()
            && !sys::marks::serves_heap();
        possible.then(|| with_blocks(|blocks| blocks.sizes.get(&start).copied()))?
    }

    fn list(start: usize, len: usize) -> Option<NonNull<u8>> {
        // `size_of` looks there first, and in a child with no pager nothing else marks the block.
        sys::paged_map::mark(start..start + len);
        with_blocks(|blocks| blocks.sizes.insert(start, len));
        NonNull::new(start as *mut u8)
    }

    pub fn allocate(
        &self,
        pager: &Pager,
        size: usize,
        align: usize,
        zeroed: bool,
    ) -> Option<NonNull<u8>> {
        let len = size.max(1).checked_next_multiple_of(self.page)?;
        let fits = |spare: &Spare| {
            (len..=len + len / 4).contains(&spare.len) && spare.start.is_multiple_of(align)
        };
        let spare =
            with_blocks(|Blocks { spares, .. }| spares.remove(spares.iter().rposition(fits)?));
        if let Some(Spare { start, len, since }) = spare {
            // What was left in it may have gone to swap, and is not worth reading back.
            let counters = pager.counters();
            let evicted = counters.evictions.get().wrapping_sub(since) as usize * self.page;
            if zeroed || evicted > counters.cap_bytes.get() as usize / 8 {
                let bytes = start..start + len;
                // A forked child may have no pager.
                if pager.call(move |engine| engine.discard(bytes)).is_err() {
                    // SAFETY: the block is no one's.
                    unsafe { vm::advise(start..start + len, libc::MADV_DONTNEED) }.ok()?;
                }
            }
            return Self::list(start, len);
        }
        let padded = len.checked_add(align.saturating_sub(self.page))?;
        // SAFETY: the mapping is new, and what is cut from its ends is no one's.
        unsafe {
            let base = mapping::map_paged(pager, 0, padded, vm::READ_WRITE, vm::ANONYMOUS).ok()?;
            let start = base.next_multiple_of(align);
            for (from, to) in [(base, start), (start + len, base + padded)] {
                let _ = (from < to).then(|| mapping::munmap(from, to - from));
            }
            Self::list(start, len)
        }
    }

    /// # Safety
    ///
    /// For this and `resize`, the block must be live, and is not afterwards.
    pub unsafe fn free(&self, pager: &Pager, start: NonNull<u8>, len: usize) {
        let (start, counters) = (start.addr().get(), pager.counters());
        let most = MOST_SPARE_BYTES.min(counters.cap_bytes.get() as usize / 8);
        let freed = Spare { start, len, since: counters.evictions.get() };
        let surplus = |spares: &mut VecDeque<Spare>| {
            let bytes: usize = spares.iter().map(|spare| spare.len).sum();
            (bytes > most || spares.len() > MOST_SPARES).then(|| spares.pop_front())?
        };
        let mut unwanted = with_blocks(|Blocks { sizes, spares }| {
            sizes.remove(&start);
            if len > most {
                return Some(freed);
            }
            spares.push_back(freed);
            surplus(spares)
        });
        while let Some(Spare { start, len, .. }) = unwanted {
            // SAFETY: the block is no one's.
            let _ = unsafe { mapping::munmap(start, len) };
            unwanted = with_blocks(|blocks| surplus(&mut blocks.spares));
        }
    }

    pub unsafe fn resize(
        &self,
        start: NonNull<u8>,
        len: usize,
        size: usize,
    ) -> Option<NonNull<u8>> {
        if (len - len / 4..=len).contains(&size) {
            return Some(start);
        }
        // Untouched slack costs nothing, and spares a block that grows by little steps most moves.
        let new_len = size
            .max(if size > len { len + len / 4 } else { 0 })
            .checked_next_multiple_of(self.page)?;
        let start = start.addr().get();
        // Another thread may be given these addresses as soon as they are free.
        with_blocks(|blocks| blocks.sizes.remove(&start));
        // SAFETY: the block is the caller's to move.
        match unsafe { mapping::mremap((start, len), (0, new_len), libc::MREMAP_MAYMOVE) } {
            Ok(moved) => Self::list(moved, new_len),
            Err(_) => Self::list(start, len).and(None),
        }
    }
}

#[cfg(test)]
mod tests {
    use std::alloc::{GlobalAlloc, Layout};
    use std::time::Duration;

    use super::*;

    #[test]
    fn an_unpaged_block_is_told_apart_while_a_fork_holds_the_lock() {
        let page = sys::info::page_size();
        // SAFETY: the layout is not empty.
        let start = unsafe { Unpaged.alloc(Layout::from_size_align(page, page).unwrap()) } as usize;
        sys::paged_map::mark(start..start + page);
        let (_held, (sender, answer)) = (lock(), std::sync::mpsc::channel());
        std::thread::spawn(move || {
            sender.send(Large { page }.size_of(NonNull::new(start as *mut u8).unwrap()))
        });
        assert_eq!(answer.recv_timeout(Duration::from_secs(30)), Ok(None));
    }
}
