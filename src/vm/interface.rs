//! What paging needs of a kernel's virtual memory.

use super::page::{Location, Page, PageRange, ParkingSlot};

/// What `mprotect` lets the program do with a page, for tracking.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Access {
    None,
    Read,
    Full,
}

/// How a page can be taken from its home.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ParkBy {
    Move,
    /// A fork may have left it shared, and only a private page can be moved.
    UnshareAndMove,
    Copy,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ParkOutcome {
    Parked,
    /// A raw system call had dropped it, so the slot holds zeros.
    ParkedZeros,
    /// The kernel has it pinned for I/O. It stays where it was, and the slot is empty.
    Refused,
    /// The same, but part of it has lost its write protection.
    RefusedWritable,
}

#[derive(Clone, Copy, Debug)]
pub struct ParkRequest {
    pub page: Page,
    pub slot: ParkingSlot,
    pub by: ParkBy,
    pub outcome: ParkOutcome,
}

/// What a [`Vm`] can do. Code outside this folder asks here, and never which one it has.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Capabilities {
    /// Faults can be queued for another thread.
    pub userfaultfd: bool,
    /// System calls wait for absent pages, rather than fail with EFAULT.
    pub kernel_faults: bool,
    /// It refuses to park a page that the kernel has pinned for I/O.
    pub sees_pins: bool,
    /// A lost page raises SIGBUS with no mapping of its own.
    pub poisons: bool,
    /// Installing a page, or lifting its write protection, wakes those who sleep in the kernel for it.
    pub wakes_on_install: bool,
    /// It works by protection: every fault is a SIGSEGV, and a mapped page that is not pinned may be
    /// closed at any time, until it is [opened](Vm::open).
    pub closes_pages: bool,
    /// It reaches closed pages through `/proc`.
    pub forces_writes: bool,
    /// An absent page can trap with no mapping of its own, so it can [coalesce](Vm::coalesce).
    pub guards: bool,
}

impl Capabilities {
    /// Those of `mprotect` alone.
    pub const MPROTECT: Self = Self {
        userfaultfd: false,
        kernel_faults: false,
        sees_pins: false,
        poisons: false,
        wakes_on_install: false,
        closes_pages: true,
        forces_writes: false,
        guards: false,
    };
}

/// Any thread may make these calls, with no lock, on pages and slots that it has to itself. None of them
/// uses the program's allocator, so they can be made in a signal handler.
pub trait Vm {
    fn capabilities(&self) -> Capabilities;

    /// The bytes at a [`Location`].
    fn page_bytes(&self) -> usize;

    /// The pages that one page table maps, and at least one.
    fn pages_to_a_table(&self) -> usize;

    fn read<T>(&self, from: Location, read: impl FnOnce(&[u8]) -> T) -> T;

    /// Writes a buffer or a parking slot, or a home that is not registered.
    fn write<T>(&self, to: Location, write: impl FnOnce(&mut [u8]) -> T) -> T;

    /// Copies a page to such a place.
    fn copy(&self, to: Location, from: Location);

    /// Maps a copy of the neighbouring pages at `from` where there are none. No thread sees one half
    /// filled, or writable if it is to be protected.
    fn install(&self, pages: PageRange, from: Location, write_protect: bool);

    /// Gives mapped pages all the access that they have been granted, and returns whether they lacked any.
    /// A `Vm` may put that off until now, and take it back at any time from pages that are not pinned.
    fn open(&self, _: PageRange) -> bool {
        false
    }

    /// Whether it has had to take access back for want of mappings, and [`coalesce`](Self::coalesce) would help.
    fn wants_coalescing(&self) -> bool {
        false
    }

    /// Opens the mapped pages of a range with as few mappings as it can, some perhaps only for reading. Other
    /// threads may be using them. None may be lost.
    fn coalesce(&self, _: PageRange) {}

    /// Puts zeros wherever a raw system call has dropped part of a mapped page. Returns whether it had.
    fn refill(&self, page: Page) -> bool;

    fn write_protect(&self, pages: PageRange, on: bool);

    /// Takes mapped pages, in address order, to empty slots, and sets each outcome.
    fn park(&self, requests: &mut [ParkRequest]);

    /// Moves neighbours home, writable. Returns how many went: the rest must be copied.
    fn unpark(&self, pages: PageRange, first: ParkingSlot) -> usize;

    /// Frees the pages in these ranges, and any page table that one covers whole.
    fn discard(&self, ranges: &[PageRange]);

    /// The memory of a range is gone, or is no longer the pager's.
    fn forget(&self, _: PageRange) {}

    /// Empties slots, which are in order.
    fn discard_parked(&self, slots: &[ParkingSlot]);

    /// Lets the kernel empty slots, which are in order, whenever it wants their memory.
    fn free_lazily(&self, slots: &[ParkingSlot]);

    /// Gives the buffers' memory back, and readies `count` of them. None may be in use.
    fn reset_buffers(&self, count: usize);

    /// Makes every touch of an absent page raise SIGBUS.
    fn map_sigbus(&self, page: Page);

    /// Undoes [`map_sigbus`](Self::map_sigbus), for a page that is being discarded.
    fn unmap_sigbus(&self, page: Page, prot: i32);

    /// Takes pages from the budget of those that may be restricted. The `uffd` tracker has none.
    fn reserve_restricted(&self, pages: usize) -> bool;

    fn release_restricted(&self, pages: usize);

    /// Fails, perhaps half done, if the process is out of mappings. The budget then shrinks.
    fn set_access(&self, pages: PageRange, access: Access) -> Result<(), OutOfMappings>;

    /// Does what [`set_access`](Self::set_access) with `None` would, for rising ranges, and with fewer calls. It
    /// is only for a `Vm` that `closes_pages`.
    fn close(&self, _: &[PageRange]) {}

    // The hooks, which tell it what is happening to the address space. They are called under the paging's
    // lock or by its only user, and may allocate.

    /// The program now allows itself this protection in a range, or with `None`, the range is not paged.
    fn on_area_change(&self, _: PageRange, _: Option<i32>) {}

    /// These are all the pages that are pinned. Once open, each stays so.
    fn on_pins_change(&self, _: &mut dyn Iterator<Item = PageRange>) {}

    /// The kernel had filled these pages before their range was registered. They count as mapped.
    fn on_adopt(&self, _: PageRange) {}

    /// A range is about to be unmapped, moved or replaced, so its addresses may cease to be the pager's. It
    /// must be left alone until [`end_remap`](Self::end_remap), which comes once for any number of them.
    fn begin_remap(&self, _: PageRange) {}

    fn end_remap(&self) {}

    /// Readies an area for `mremap`, which moves only a whole mapping.
    fn before_move(&self, _: PageRange) -> nix::Result<()> {
        Ok(())
    }

    /// The kernel has moved these pages to where there were none. Their write protection may be lost.
    fn after_move(&self, _: PageRange, _: Page) {}

    /// No ticket is under way, and the process is about to fork.
    fn before_fork(&self) {}

    /// The program has run out of mappings. Returns whether it could give any back.
    fn yield_mappings(&self) -> bool {
        false
    }
}

#[derive(Clone, Copy, Debug)]
pub struct OutOfMappings;
