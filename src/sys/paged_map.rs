//! A coarse map of the addresses that a heap has ever paged, and where its next mapping goes.

use std::ops::Range;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use super::coarse_map::CoarseMap;
use super::info::{page_size, table_span};
use super::process;

static EVER_PAGED: CoarseMap = CoarseMap::new();

/// Where paged mappings go, one after another, unless the program names a place. The kernel puts
/// nothing here by itself, even under `ulimit -s unlimited`, so the pager's own memory never lands in a
/// hole that the program has made and means to fill again. It also lets a stream run on from one
/// mapping into the next.
pub const WINDOW: Range<usize> = match cfg!(target_arch = "aarch64") {
    true => 0x2400_0000_0000..0x4000_0000_0000,
    false => 0x3000_0000_0000..0x5000_0000_0000,
};
/// `MAP_32BIT`, where there is one.
const LOW: i32 = 0x40;
static CURSOR: AtomicUsize = AtomicUsize::new(0);

/// It may give a false positive, never a false negative. It takes no lock, so a signal handler may call it.
#[inline]
pub fn may_be_paged(at: usize, len: usize) -> bool {
    EVER_PAGED.may_overlap(at, len)
}

pub fn mark(bytes: Range<usize>) {
    EVER_PAGED.mark(bytes);
}

/// The address to give `mmap` for a paged mapping. If the place is taken, the kernel chooses another.
pub fn place(at: usize, len: usize, flags: i32) -> usize {
    let own_choice = libc::MAP_FIXED | libc::MAP_FIXED_NOREPLACE | libc::MAP_GROWSDOWN | LOW;
    if at != 0 || flags & own_choice != 0 {
        return at;
    }
    let len = len.min(WINDOW.len()).next_multiple_of(page_size());
    // As the kernel does, so that it can have huge pages until it is paged.
    let align = if len.is_multiple_of(table_span()) { table_span() } else { page_size() };
    let mut place = CURSOR.load(Relaxed).next_multiple_of(align);
    if !WINDOW.contains(&place) || place + len > WINDOW.end {
        place = WINDOW.start + process::random() as usize % (WINDOW.len() / 4) / align * align;
    }
    CURSOR.store(place + len, Relaxed);
    place
}
