//! What differs between the ways to page on a real kernel. Each way is one file that implements this.
#![allow(unsafe_code)]

use std::ops::Range;
use std::os::fd::BorrowedFd;
use std::sync::Arc;

use super::interface::{Access, Capabilities, OutOfMappings, ParkRequest};
use super::page::{Location, Page, PageRange, ParkingSlot};
use super::space::Space;
use crate::error::Result;
use crate::options::Options;
use crate::sys::host::Host;
use crate::sys::uffd::Message;

/// A method with no comment is that of [`Vm`](super::interface::Vm), or of
/// [`KernelVm`](super::kernel::KernelVm), with the same name.
pub trait Backend: Send + Sync {
    fn capabilities(&self) -> Capabilities;

    /// The descriptor that it works through, if any.
    fn fd(&self) -> Option<BorrowedFd<'_>>;

    fn for_child(
        &self,
        space: Arc<Space>,

        options: &Options,
        host: Host,
    ) -> Result<Box<dyn Backend>>;

    fn install(&self, pages: PageRange, from: Location, write_protect: bool);

    fn write_protect(&self, pages: PageRange, on: bool);

    fn park(&self, requests: &mut [ParkRequest]);

    fn discard(&self, ranges: &[PageRange]);

    fn set_access(&self, pages: PageRange, access: Access) -> Result<(), OutOfMappings>;

    fn register(&self, pages: PageRange) -> nix::Result<()>;

    fn unregister(&self, pages: PageRange, prot: i32) -> nix::Result<()>;

    /// # Safety
    ///
    /// As for `mprotect`.
    unsafe fn protect(&self, pages: PageRange, prot: i32) -> nix::Result<()>;

    fn open(&self, _: PageRange) -> bool {
        false
    }

    fn close(&self, _: &[PageRange]) {}

    fn wants_coalescing(&self) -> bool {
        false
    }

    fn coalesce(&self, _: PageRange) {}

    fn unguard(&self, _: PageRange) {}

    fn refill(&self, _: Page) -> bool {
        false
    }

    fn unpark(&self, _: PageRange, _: ParkingSlot) -> usize {
        0
    }

    fn forget(&self, _: PageRange) {}

    /// Called only if it has the capability `poisons`.
    fn poison(&self, _: Page) {}

    fn reserve_restricted(&self, _: usize) -> bool {
        true
    }

    fn release_restricted(&self, _: usize) {}

    fn register_again(&self, _: PageRange) -> nix::Result<()> {
        Ok(())
    }

    /// Readies a new part of the parking area, or with `false`, lets another backend have it.
    fn set_parking(&self, _: Range<usize>, _: bool) -> nix::Result<()> {
        Ok(())
    }

    fn read_faults(&self, _: &mut Vec<Message>) -> nix::Result<()> {
        Ok(())
    }

    fn wake(&self, _: Page) {}

    fn on_area_change(&self, _: PageRange, _: Option<i32>) {}

    fn on_pins_change(&self, _: &mut dyn Iterator<Item = PageRange>) {}

    fn on_adopt(&self, _: PageRange) {}

    fn begin_remap(&self, _: PageRange) {}

    fn end_remap(&self) {}

    fn before_move(&self, _: PageRange) -> nix::Result<()> {
        Ok(())
    }

    fn after_move(&self, _: PageRange, _: Page) {}

    fn before_fork(&self) {}

    fn yield_mappings(&self) -> bool {
        false
    }
}
