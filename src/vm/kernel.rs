//! The real kernel: through userfaultfd where that is allowed, and else through `mprotect` alone.
#![allow(unsafe_code)]

use std::ops::Deref;
use std::os::fd::{AsFd, AsRawFd, OwnedFd, RawFd};

use super::interface::{Access, OutOfMappings, ParkRequest, Vm};
use super::mprotect::MprotectVm;
use super::page::{Location, Page, PageRange, ParkingSlot};
use super::space::Space;
use super::uffd::UffdVm;
use crate::error::{Error, Result};
use crate::options::{Feature, Options};
use crate::sys::info::table_span;
use crate::sys::process_memory::{self, ProcessMemory};
use crate::sys::stderr::must;
use crate::sys::uffd::Uffd;
use crate::sys::vm;

/// What the kernel lets this process page with.
pub enum Mechanism {
    Uffd(Uffd),
    /// With the reason why there is no userfaultfd.
    Mprotect(ProcessMemory, String),
}

impl Mechanism {
    /// `device` is as for [`Uffd::open`].
    pub fn userfaultfd(options: &Options, device: Option<&OwnedFd>) -> Result<Uffd> {
        if !options.allows(Feature::Userfaultfd) {
            return Err(Error::Unsupported("userfaultfd is disabled".into()));
        }
        Uffd::open(options.delivery(), device)
    }

    /// The best that can be had. A heap that has no gate cannot do without userfaultfd, as the program
    /// could take SIGSEGV from it.
    pub fn open(options: &Options, is_ungated_heap: bool) -> Result<Self> {
        let refusal = match Self::userfaultfd(options, None) {
            Err(Error::Unsupported(refusal)) => refusal,
            outcome => return outcome.map(Self::Uffd),
        };
        let lack = match ProcessMemory::open() {
            _ if is_ungated_heap => {
                "the gate, which needs x86-64, syscall user dispatch and no --store".into()
            }
            Ok(file) => return Ok(Self::Mprotect(file, refusal)),
            Err(cause) => format!("to write {} ({cause})", process_memory::PATH),
        };
        Err(Error::Unsupported(format!(
            "{refusal}, and paging without it needs {lack}; allow one of the two (in a container, \
             userfaultfd is a matter of the seccomp profile)"
        )))
    }

    pub fn uffd(&self) -> Option<&Uffd> {
        if let Self::Uffd(uffd) = self { Some(uffd) } else { None }
    }
}

pub enum KernelVm {
    Uffd(UffdVm),
    Mprotect(MprotectVm),
}

impl Deref for KernelVm {
    type Target = Space;

    fn deref(&self) -> &Space {
        match self {
            Self::Uffd(vm) => &vm.space,
            Self::Mprotect(vm) => &vm.space,
        }
    }
}

/// For the pager's other calls.
impl KernelVm {
    pub fn new(space: Space, mechanism: Mechanism, options: &Options) -> Result<Self> {
        match mechanism {
            Mechanism::Uffd(uffd) => UffdVm::new(space, uffd, options).map(Self::Uffd),
            Mechanism::Mprotect(file, _) => Ok(Self::Mprotect(MprotectVm::new(space, file))),
        }
    }

    /// One of the same kind, for a forked child, whose areas are still to be registered.
    pub fn for_child(
        &self,
        open_uffd: impl FnOnce() -> Result<Uffd>,
        options: &Options,
    ) -> Result<Self> {
        // SAFETY: it takes this one's place.
        let space = || unsafe { Space::new(self.own_memory().clone(), options) };
        match self {
            Self::Uffd(parent) => {
                let uffd = open_uffd()?;
                let child = UffdVm::new(space(), uffd, options)?;
                parent.is_kept_open().then(|| child.keep_open());
                Ok(Self::Uffd(child))
            }
            Self::Mprotect(parent) => {
                let step = format!("open {}", process_memory::PATH);
                let file = ProcessMemory::open().map_err(Error::os(step))?;
                Ok(Self::Mprotect(parent.for_child(space(), file)))
            }
        }
    }

    pub fn uffd(&self) -> Option<&Uffd> {
        if let Self::Uffd(vm) = self { Some(&vm.uffd) } else { None }
    }

    pub fn mprotect(&self) -> Option<&MprotectVm> {
        if let Self::Mprotect(vm) = self { Some(vm) } else { None }
    }

    /// Whether system calls wait for absent pages, rather than fail with EFAULT.
    pub fn has_kernel_faults(&self) -> bool {
        self.uffd().is_some_and(|uffd| uffd.kernel_faults)
    }

    pub fn fds(&self) -> impl Iterator<Item = RawFd> {
        let own = match self {
            Self::Uffd(vm) => vm.uffd.as_fd().as_raw_fd(),
            Self::Mprotect(vm) => vm.fd(),
        };
        self.memory().fd().into_iter().chain([own])
    }

    /// Makes the parking area larger, if it can grow and is filling up. Returns its slots if it did.
    pub fn grow_parking(&self, used: usize) -> Option<usize> {
        Space::grow_parking(self, used, |more| {
            self.uffd().map_or(Ok(()), |uffd| uffd.register(more, false))
        })
    }

    fn advise_paged(&self, pages: PageRange) -> nix::Result<()> {
        // This fails only on a kernel without huge pages.
        let _ = self.advise(pages, libc::MADV_NOHUGEPAGE);
        self.advise(pages, libc::MADV_DONTFORK)
    }

    /// Has a mapping's faults come to the pager.
    pub fn register(&self, pages: PageRange) -> nix::Result<()> {
        self.advise_paged(pages)?;
        match self {
            Self::Uffd(vm) => vm.uffd.register(self.bytes_of(pages), true),
            Self::Mprotect(vm) => vm.close(pages),
        }
    }

    /// The same, for one that the pager has not made, such as a new part of the break.
    pub fn register_foreign(&self, pages: PageRange) -> nix::Result<()> {
        // The kernel stops charging for a mapping that is closed before its first touch, and it then
        // cannot join its neighbours.
        if self.mprotect().is_some() {
            self.advise_paged(pages)?;
            let _ = self.advise(PageRange::single(pages.start), libc::MADV_POPULATE_WRITE);
        }
        self.register(pages)
    }

    /// Leaves a range to the kernel. All of its pages must be at home.
    pub fn unregister(&self, pages: PageRange, prot: i32) -> nix::Result<()> {
        match self {
            Self::Uffd(vm) => return vm.uffd.unregister(self.bytes_of(pages)),
            Self::Mprotect(vm) => vm.unregister(pages, prot),
        }
        Ok(())
    }

    /// The program's own `mprotect` of paged memory. The area must then be changed to match.
    ///
    /// # Safety
    ///
    /// As for that call.
    pub unsafe fn protect(&self, pages: PageRange, prot: i32) -> nix::Result<()> {
        match self {
            // SAFETY: as required.
            Self::Uffd(_) => unsafe { vm::protect(self.bytes_of(pages), prot) },
            Self::Mprotect(_) => MprotectVm::check_protection(prot),
        }
    }

    fn poisoner(&self) -> Option<&Uffd> {
        self.uffd().filter(|uffd| uffd.can_poison)
    }
}

impl Vm for KernelVm {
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

    fn install(&self, pages: PageRange, from: Location, write_protect: bool) {
        match self {
            Self::Uffd(vm) => vm.install(pages, from, write_protect),
            Self::Mprotect(vm) => vm.install(pages, from, write_protect),
        }
    }

    fn open(&self, pages: PageRange) -> bool {
        self.mprotect().is_some_and(|vm| vm.open(pages))
    }

    fn refill(&self, page: Page) -> bool {
        matches!(self, Self::Uffd(vm) if vm.refill(page))
    }

    fn write_protect(&self, pages: PageRange, on: bool) {
        match self {
            Self::Uffd(vm) => vm.write_protect(pages, on),
            Self::Mprotect(vm) => vm.write_protect(pages, on),
        }
    }

    fn park(&self, requests: &mut [ParkRequest]) {
        match self {
            Self::Uffd(vm) => vm.park(requests),
            Self::Mprotect(vm) => vm.park(requests),
        }
    }

    fn unpark(&self, pages: PageRange, first: ParkingSlot) -> usize {
        if let Self::Uffd(vm) = self { vm.unpark(pages, first) } else { 0 }
    }

    fn discard(&self, ranges: &[PageRange]) {
        match self {
            Self::Uffd(vm) => vm.space.discard(ranges),
            Self::Mprotect(vm) => vm.discard(ranges),
        }
    }

    fn forget(&self, pages: PageRange) {
        self.mprotect().inspect(|vm| vm.forget(pages));
    }

    fn discard_parked(&self, slots: &[ParkingSlot]) {
        let runs = slots.chunk_by(|a, b| a.0 + 1 == b.0);
        self.memory().discard(runs.map(|run| self.bytes_at(Location::Parked(run[0]), run.len())));
    }

    fn reset_buffers(&self, count: usize) {
        Space::reset_buffers(self, count);
    }

    fn map_sigbus(&self, page: Page) {
        let bytes = self.bytes_of(PageRange::single(page));
        match self.poisoner() {
            // This fails only if the page is poisoned already.
            Some(uffd) => _ = uffd.poison(bytes),
            None => must(self.memory().map_empty_file(bytes), "raise SIGBUS for a lost page"),
        }
    }

    fn unmap_sigbus(&self, page: Page, prot: i32) {
        if self.poisoner().is_none() {
            let pages = PageRange::single(page);
            let renewed = self.memory().map_zeros(self.bytes_of(pages), prot);
            must(renewed.and_then(|()| self.register(pages)), "replace a lost page");
        }
    }

    fn reserve_restricted(&self, pages: usize) -> bool {
        if let Self::Uffd(vm) = self { vm.reserve_restricted(pages) } else { true }
    }

    fn release_restricted(&self, pages: usize) {
        if let Self::Uffd(vm) = self {
            vm.release_restricted(pages);
        }
    }

    fn set_access(&self, pages: PageRange, access: Access) -> Result<(), OutOfMappings> {
        match self {
            Self::Uffd(vm) => return vm.set_access(pages, access),
            Self::Mprotect(vm) => vm.set_access(pages, access),
        }
        Ok(())
    }
}
