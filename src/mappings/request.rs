//! The arguments of the mapping calls, as the kernel reads them.

use libc::*;

use super::deferred::STACK_TOP_BYTES;
use crate::vm::page::PageRange;

/// Less static data than this is not worth paging, nor is a smaller mapping of a file.
pub const LARGE_DATA: usize = 256 << 10;
/// The same, for static data that comes from a program's file. Nearly every program has some, and writes little.
pub const LARGE_INITIALISED_DATA: usize = 2 << 20;

/// The pages of a range, if a call such as `munmap` would accept it, and it is not empty.
pub fn valid_range(at: usize, len: usize, page_size: usize) -> Option<PageRange> {
    let end = at.checked_add(len).filter(|end| *end <= isize::MAX as usize)?;
    (at.is_multiple_of(page_size) && len > 0).then(|| PageRange::over(at..end, page_size))
}

/// The calls that lock take any address. This is the start and the length that they mean.
pub fn locked_range(at: usize, len: usize, page_size: usize) -> (usize, usize) {
    let offset = at % page_size;
    (at - offset, if len == 0 { 0 } else { len.saturating_add(offset) })
}

pub fn are_lock_flags_valid(flags: i32) -> bool {
    flags as u32 & !MLOCK_ONFAULT == 0
}

/// A call of `mmap`.
#[derive(Clone, Copy)]
pub struct MapRequest {
    pub at: usize,
    pub len: usize,
    pub prot: i32,
    pub flags: i32,
}

impl MapRequest {
    /// Whether it has any of these.
    pub fn has(&self, flags: i32) -> bool {
        self.flags & flags != 0
    }

    /// Whether it unmaps what is in its way.
    pub fn replaces(&self) -> bool {
        self.has(MAP_FIXED) && !self.has(MAP_FIXED_NOREPLACE)
    }

    fn kind(&self) -> i32 {
        self.flags & (MAP_TYPE | MAP_ANONYMOUS | MAP_HUGETLB)
    }

    /// Whether it is private and anonymous, and neither a thread's stack nor a pager's own memory.
    pub fn is_heap(&self) -> bool {
        // libc maps a thread's stack closed, and then opens all but its guard. A pager reserves nothing.
        let is_stack = self.has(MAP_STACK) && (!self.is_accessible() || self.has(MAP_NORESERVE));
        self.kind() == MAP_PRIVATE | MAP_ANONYMOUS && !is_stack
    }

    /// Whether it is for a thread's stack, which has more than its top.
    pub fn is_large_stack(&self) -> bool {
        self.kind() == MAP_PRIVATE | MAP_ANONYMOUS
            && self.flags & (MAP_STACK | MAP_GROWSDOWN | MAP_LOCKED) == MAP_STACK
            && !self.is_accessible()
            && self.len > STACK_TOP_BYTES
    }

    /// Whether it is a private mapping of a file's data, and large enough to be worth paging if it is written.
    pub fn is_large_private_file(&self) -> bool {
        // Only a dynamic loader gives this flag.
        let least = match (self.has(MAP_DENYWRITE), self.prot & PROT_WRITE != 0) {
            (false, _) => LARGE_DATA,
            (true, true) => LARGE_INITIALISED_DATA,
            (true, false) => usize::MAX,
        };
        self.kind() == MAP_PRIVATE
            && self.prot & !(PROT_READ | PROT_WRITE) == 0
            && !self.has(MAP_LOCKED)
            && self.len >= least
    }

    /// Whether it is for a file's code, as a loader maps that.
    pub fn is_code(&self) -> bool {
        let kind = self.flags & (libc::MAP_TYPE | libc::MAP_ANONYMOUS);
        kind == libc::MAP_PRIVATE && self.prot == libc::PROT_READ | libc::PROT_EXEC
    }

    pub fn is_accessible(&self) -> bool {
        self.prot & (PROT_READ | PROT_WRITE | PROT_EXEC) != PROT_NONE
    }

    /// Whether the kernel would count all of it against the machine's memory.
    pub fn commits(&self) -> bool {
        self.prot & PROT_WRITE != 0 && !self.has(MAP_NORESERVE)
    }

    /// The flags to give the kernel for a heap's mapping, which must neither fill it nor count it.
    pub fn kernel_flags(&self) -> i32 {
        self.flags & !(MAP_POPULATE | MAP_LOCKED) | MAP_NORESERVE
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::vm::page::Page;

    const PRIVATE: i32 = MAP_PRIVATE | MAP_ANONYMOUS;

    fn request(prot: i32, flags: i32) -> MapRequest {
        MapRequest { at: 0, len: 1, prot, flags }
    }

    #[test]
    fn a_range_must_start_on_a_page_and_may_end_anywhere() {
        assert_eq!(valid_range(128, 65, 64), Some(PageRange::new(Page(2), 2)));
        let bad = [(1, 64), (64, 0), (64, usize::MAX), (1 << 63, 64)];
        assert_eq!(bad.map(|(at, len)| valid_range(at, len, 64)), [None; 4]);
        assert_eq!([2, 0].map(|len| locked_range(127, len, 64)), [(64, 65), (64, 0)]);
    }

    #[test]
    fn only_private_anonymous_memory_that_is_no_threads_stack_is_heap() {
        let heaps = [(PROT_NONE, PRIVATE), (PROT_WRITE, PRIVATE | MAP_STACK)];
        assert!(heaps.iter().all(|(prot, flags)| request(*prot, *flags).is_heap()));
        for (prot, flags) in [
            (PROT_WRITE, MAP_PRIVATE),
            (PROT_WRITE, MAP_SHARED | MAP_ANONYMOUS),
            (PROT_WRITE, PRIVATE | MAP_HUGETLB),
            (PROT_NONE, PRIVATE | MAP_STACK),
            (PROT_WRITE, PRIVATE | MAP_STACK | MAP_NORESERVE),
        ] {
            assert!(!request(prot, flags).is_heap(), "{prot} {flags:#x}");
        }
    }

    #[test]
    fn the_kernel_is_never_asked_to_fill_or_count_a_heap() {
        let eager = request(PROT_WRITE, PRIVATE | MAP_POPULATE | MAP_LOCKED | MAP_FIXED);
        assert_eq!(eager.kernel_flags(), PRIVATE | MAP_NORESERVE | MAP_FIXED);
        assert!(eager.commits() && eager.replaces());
        assert!(!request(PROT_READ, MAP_FIXED | MAP_FIXED_NOREPLACE).replaces());
    }
}
