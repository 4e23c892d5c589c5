//! The real kernel: through userfaultfd where that is allowed, and else through `mprotect` alone.
#![allow(unsafe_code)]

use std::ops::Deref;
use std::os::fd::{AsRawFd, BorrowedFd, RawFd};
use std::sync::Arc;

use super::backend::Backend;
use super::interface::{Access, Capabilities, OutOfMappings, ParkRequest, Vm};
use super::mprotect::{Filler, MprotectVm};
use super::page::{Location, Page, PageRange, ParkingSlot};
use super::space::{OwnMemory, Space};
use super::uffd::{self, UffdVm};
use crate::error::{Error, Result};
use crate::options::{Feature, Options};
use crate::sys::guards;
use crate::sys::host::Host;
use crate::sys::info::table_span;
use crate::sys::memory::with_contents;
use crate::sys::stderr::must;
use crate::sys::uffd::{Message, Uffd};

enum Opened {
    Uffd(Uffd),
    /// With whether there are guard regions, and the reason why there is no userfaultfd.
    Mprotect(
        Filler,
        bool,
        #[cfg_attr(not(feature = "cli"), expect(dead_code, reason = "for doctor"))] String,
    ),
}

/// What the kernel lets this process page with.
pub struct Mechanism(Opened);

impl Mechanism {
    pub fn userfaultfd(options: &Options, host: Host) -> Result<Self> {
        uffd::open(options, host).map(|uffd| Self(Opened::Uffd(uffd)))
    }

    /// A userfaultfd that the program has opened.
    pub fn adopt(uffd: Uffd, options: &Options) -> Self {
        Self(Opened::Uffd(uffd::restricted(uffd, options)))
    }

    /// The best that can be had.
    pub fn open(options: &Options, host: Host) -> Result<Self> {
        let refusal = match Self::userfaultfd(options, host) {
            Err(Error::Unsupported(refusal)) => refusal,
            outcome => return outcome,
        };
        let filler = Filler::open(options, host).map_err(|cause| {
            Error::Unsupported(format!(
                "{refusal}, and paging without it needs mremap with MREMAP_DONTUNMAP ({cause}); allow one of the \
                 two (in a container, userfaultfd is a matter of the seccomp profile)"
            ))
        })?;
        let has_guards = options.allows(Feature::Guards) && guards::are_available();
        Ok(Self(Opened::Mprotect(filler, has_guards, refusal)))
    }

    pub fn capabilities(&self) -> Capabilities {
        match &self.0 {
            Opened::Uffd(uffd) => uffd::capabilities(uffd),
            Opened::Mprotect(filler, has_guards, _) => filler.capabilities(*has_guards),
        }
    }

    /// Why it is not the best there is.
    #[cfg(feature = "cli")]
    pub fn fallback_reason(&self) -> Option<&str> {
        if let Opened::Mprotect(.., reason) = &self.0 { Some(reason) } else { None }
    }

    /// Has a thread that faults sleep until it is woken by name.
    pub fn never_wake_on_install(&mut self) {
        if let Opened::Uffd(uffd) = &mut self.0 {
            uffd.wakes_on_install = false;
        }
    }
}

pub struct KernelVm {
    space: Arc<Space>,
    backend: Box<dyn Backend>,
    capabilities: Capabilities,
}

impl Deref for KernelVm {
    type Target = Space;

    fn deref(&self) -> &Space {
        &self.space
    }
}

/// What only a real kernel needs.
impl KernelVm {
    /// # Safety
    ///
    /// As for [`Space::new`].
    pub unsafe fn new(
        own: Arc<OwnMemory>,
        mechanism: Mechanism,
        options: &Options,
        host: Host,
    ) -> Result<Self> {
        // SAFETY: as required.
        let space = Arc::new(unsafe { Space::new(own, options, host) });
        let backend: Box<dyn Backend> = match mechanism.0 {
            Opened::Uffd(uffd) => Box::new(UffdVm::new(space.clone(), uffd, options)?),
            Opened::Mprotect(filler, has_guards, _) => {
                Box::new(MprotectVm::new(space.clone(), filler, has_guards))
            }
        };
        Ok(Self { capabilities: backend.capabilities(), space, backend })
    }

    /// One of the same kind, for a forked child, whose areas must be [registered again](Self::register_again).
    pub fn for_child(&self, options: &Options, host: Host) -> Result<Self> {
        // SAFETY: it takes this one's place.
        let space = Arc::new(unsafe { Space::new(self.own_memory().clone(), options, host) });
        let backend = self.backend.for_child(space.clone(), options, host)?;
        Ok(Self { capabilities: backend.capabilities(), space, backend })
    }

    /// One that takes this one's place, once every area has been unregistered. They must then be
    /// [registered again](Self::register_again).
    pub fn successor(&self, mechanism: Mechanism, options: &Options, host: Host) -> Result<Self> {
        let released = self.backend.set_parking(self.parking(), false);
        released.map_err(Error::os("change to another userfaultfd"))?;
        // SAFETY: it takes this one's place.
        unsafe { Self::new(self.own_memory().clone(), mechanism, options, host) }
    }

    pub fn fds(&self) -> impl Iterator<Item = RawFd> {
        self.memory().fd().into_iter().chain(self.backend.fd().map(|fd| fd.as_raw_fd()))
    }

    /// Readable when the kernel has queued a fault, if it ever does.
    pub fn fault_queue(&self) -> Option<BorrowedFd<'_>> {
        self.backend.fd().filter(|_| self.capabilities.userfaultfd)
    }

    /// Appends the faults that the kernel has queued.
    pub fn read_faults(&self, faults: &mut Vec<Message>) -> nix::Result<()> {
        self.backend.read_faults(faults)
    }

    /// Wakes the threads that sleep in the kernel for a page.
    pub fn wake(&self, page: Page) {
        self.backend.wake(page);
    }

    /// Makes the parking area larger, if it can grow and is filling up. Returns its slots if it did.
    pub fn grow_parking(&self, used: usize) -> Option<usize> {
        self.space.grow_parking(used, |more| self.backend.set_parking(more, true))
    }

    fn advise_paged(&self, pages: PageRange) -> nix::Result<()> {
        // This fails only on a kernel without huge pages.
        let _ = self.advise(pages, libc::MADV_NOHUGEPAGE);
        self.advise(pages, libc::MADV_DONTFORK)
    }

    /// Has a mapping's faults come to the pager.
    pub fn register(&self, pages: PageRange) -> nix::Result<()> {
        self.advise_paged(pages)?;
        self.backend.register(pages)
    }

    /// The same, for one that the pager has not made, such as a new part of the break. If it is not writable, the
    /// program's threads must be stopped.
    pub fn register_foreign(&self, pages: PageRange) -> nix::Result<()> {
        let first = self.bytes_of(PageRange::single(pages.start));
        self.register_touched(pages, || with_contents([first]).is_empty())
    }

    /// The same, for one that has no pages yet.
    pub fn register_empty(&self, pages: PageRange) -> nix::Result<()> {
        self.register_touched(pages, || true)
    }

    /// `is_empty` tells whether the first page is.
    fn register_touched(
        &self,
        pages: PageRange,
        is_empty: impl FnOnce() -> bool,
    ) -> nix::Result<()> {
        if !self.capabilities.closes_pages {
            return self.register(pages);
        }
        self.advise_paged(pages)?;
        let was_empty = is_empty();
        self.memory().touch_first(self.bytes_of(pages).start);
        self.backend.register(pages)?;
        if was_empty {
            self.space.discard(&[PageRange::single(pages.start)]);
        }
        Ok(())
    }

    /// The same, for one that was registered with the `KernelVm` whose place this has taken.
    pub fn register_again(&self, pages: PageRange) -> nix::Result<()> {
        self.backend.register_again(pages)
    }

    /// Leaves a range to the kernel. All of its pages must be at home.
    pub fn unregister(&self, pages: PageRange, prot: i32) -> nix::Result<()> {
        self.backend.unregister(pages, prot)
    }

    /// Lets plain writes reach the absent pages of a range, once that is made writable.
    pub fn unguard(&self, pages: PageRange) {
        self.backend.unguard(pages);
    }

    /// The program's own `mprotect` of paged memory. The area must then be changed to match.
    ///
    /// # Safety
    ///
    /// As for that call.
    pub unsafe fn protect(&self, pages: PageRange, prot: i32) -> nix::Result<()> {
        // SAFETY: as required.
        unsafe { self.backend.protect(pages, prot) }
    }
}

/// Methods that the backend answers as they are.
macro_rules! from_backend {
    ($(fn $name:ident(&self $(, $argument:ident: $type:ty)*) $(-> $result:ty)?;)+) => {$(
        fn $name(&self $(, $argument: $type)*) $(-> $result)? {
            self.backend.$name($($argument),*)
        }
    )+};
}

impl Vm for KernelVm {
    fn capabilities(&self) -> Capabilities {
        self.capabilities
    }

    fn page_bytes(&self) -> usize {
        self.page_size()
    }

    fn pages_to_a_table(&self) -> usize {
        (table_span() / self.page_size()).max(1)
    }

    fn read<T>(&self, from: Location, read: impl FnOnce(&[u8]) -> T) -> T {
        read(self.memory().bytes(self.bytes_at(from, 1)))
    }

    fn write<T>(&self, to: Location, write: impl FnOnce(&mut [u8]) -> T) -> T {
        self.memory().fill(self.bytes_at(to, 1), write)
    }

    fn copy(&self, to: Location, from: Location) {
        self.memory().copy(self.bytes_at(to, 1), self.bytes_at(from, 1).start);
    }

    fn discard_parked(&self, slots: &[ParkingSlot]) {
        let runs = slots.chunk_by(|a, b| a.0 + 1 == b.0);
        self.memory().discard(runs.map(|run| self.bytes_at(Location::Parked(run[0]), run.len())));
    }

    fn free_lazily(&self, slots: &[ParkingSlot]) {
        let runs = slots.chunk_by(|a, b| a.0 + 1 == b.0);
        let ranges = runs.map(|run| self.bytes_at(Location::Parked(run[0]), run.len()));
        self.memory().free_lazily(ranges);
    }

    fn reset_buffers(&self, count: usize) {
        self.space.reset_buffers(count);
    }

    fn map_sigbus(&self, page: Page) {
        if self.capabilities.poisons {
            return self.backend.poison(page);
        }
        let bytes = self.bytes_of(PageRange::single(page));
        must(self.memory().map_empty_file(bytes), "raise SIGBUS for a lost page");
    }

    fn unmap_sigbus(&self, page: Page, prot: i32) {
        if !self.capabilities.poisons {
            let pages = PageRange::single(page);
            let renewed = self.memory().map_zeros(self.bytes_of(pages), prot);
            must(renewed.and_then(|()| self.register(pages)), "replace a lost page");
        }
    }

    from_backend! {
        fn install(&self, pages: PageRange, from: Location, write_protect: bool);
        fn open(&self, pages: PageRange) -> bool;
        fn close(&self, ranges: &[PageRange]);
        fn wants_coalescing(&self) -> bool;
        fn coalesce(&self, pages: PageRange);
        fn refill(&self, page: Page) -> bool;
        fn write_protect(&self, pages: PageRange, on: bool);
        fn park(&self, requests: &mut [ParkRequest]);
        fn unpark(&self, pages: PageRange, first: ParkingSlot) -> usize;
        fn discard(&self, ranges: &[PageRange]);
        fn forget(&self, pages: PageRange);
        fn reserve_restricted(&self, pages: usize) -> bool;
        fn release_restricted(&self, pages: usize);
        fn set_access(&self, pages: PageRange, access: Access) -> Result<(), OutOfMappings>;
        fn on_area_change(&self, pages: PageRange, prot: Option<i32>);
        fn on_pins_change(&self, pins: &mut dyn Iterator<Item = PageRange>);
        fn on_adopt(&self, pages: PageRange);
        fn begin_remap(&self, pages: PageRange);
        fn end_remap(&self);
        fn before_move(&self, pages: PageRange) -> nix::Result<()>;
        fn after_move(&self, pages: PageRange, to: Page);
        fn before_fork(&self);
        fn yield_mappings(&self) -> bool;
    }
}
