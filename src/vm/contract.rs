//! What every [`Vm`] must do, tried on the fake and on both real ones.
#![allow(unsafe_code)]

use std::os::fd::AsRawFd;
use std::sync::Arc;

use super::fake::FakeVm;
use super::interface::{Access, ParkBy, ParkOutcome, ParkRequest, Vm};
use super::kernel::{KernelVm, Mechanism};
use super::page::{BufferId, Location, Page, PageRange, ParkingSlot};
use super::space::{OwnMemory, Space};
use crate::options::{Feature, Options, Serve, Tracking};
use crate::sys::info::page_size;
use crate::sys::memory::{Mapping, not_resident};
use crate::sys::vm::READ_WRITE;

/// A page's first byte, if it can be read, and whether it can be written.
type Probe<'a> = &'a dyn Fn(Page) -> Option<(u8, bool)>;

fn keeps_the_contract(vm: &impl Vm, first: Page, probe: Probe<'_>) {
    let (pages, one) = (PageRange::new(first, 3), |nth: usize| PageRange::single(first + nth));
    let seen = || {
        pages.iter().for_each(|page| _ = vm.open(PageRange::single(page)));
        pages.iter().map(probe).collect::<Vec<_>>()
    };
    assert_eq!(seen(), [None; 3]);

    vm.reset_buffers(2);
    (0..2).for_each(|nth| {
        vm.write(Location::Buffer(BufferId(nth)), |bytes| bytes.fill(7 + nth as u8))
    });
    vm.install(PageRange::new(first, 2), Location::Buffer(BufferId(0)), true);
    vm.install(one(2), Location::Zeros, false);
    // An install opens its pages by itself.
    assert!(pages.iter().map(probe).eq([Some((7, false)), Some((8, false)), Some((0, true))]));

    vm.write_protect(one(0), false);
    vm.write_protect(one(2), true);
    assert_eq!(probe(first + 2), Some((0, false)));
    assert_eq!(seen(), [Some((7, true)), Some((8, false)), Some((0, false))]);

    assert!(vm.reserve_restricted(1));
    for (access, wanted) in
        [(Access::None, None), (Access::Read, Some((7, false))), (Access::Full, Some((7, true)))]
    {
        vm.set_access(one(0), access).unwrap();
        assert_eq!(seen()[0], wanted);
    }
    vm.release_restricted(1);

    let mut requests = [(0, ParkBy::Move), (1, ParkBy::Copy)].map(|(nth, by)| ParkRequest {
        page: first + nth,
        slot: ParkingSlot(nth as u32),
        by,
        outcome: ParkOutcome::Refused,
    });
    vm.park(&mut requests);
    assert!(requests.iter().all(|request| request.outcome == ParkOutcome::Parked));
    assert_eq!(seen(), [None, None, Some((0, false))]);
    assert!(vm.read(Location::Parked(ParkingSlot(1)), |bytes| bytes.iter().all(|byte| *byte == 8)));

    if vm.unpark(one(0), ParkingSlot(0)) == 0 {
        vm.install(one(0), Location::Parked(ParkingSlot(0)), false);
    }
    assert_eq!(seen()[0], Some((7, true)));

    vm.discard(&[pages]);
    assert_eq!(seen(), [None; 3]);
    vm.install(pages, Location::Zeros, false);
    assert_eq!(seen(), [Some((0, true)); 3]);
    vm.discard(&[pages]);
}

/// A system call fails where a touch would trap, so it can look without a handler.
fn probe_by_calls(address: usize) -> Option<(u8, bool)> {
    let (reader, writer) = std::io::pipe().unwrap();
    let (reader, writer, mut byte) = (reader.as_raw_fd(), writer.as_raw_fd(), 0u8);
    // SAFETY: the page gets only the byte that it had.
    unsafe {
        let copies = (0..2).map(|_| libc::write(writer, address as _, 1));
        copies.eq([1, 1]).then(|| {
            libc::read(reader, (&raw mut byte).cast(), 1);
            (byte, libc::read(reader, address as _, 1) == 1)
        })
    }
}

fn on_the_kernel(disabled: Vec<Feature>) {
    let options = Options {
        serve: Serve::Inline,
        tracking: Tracking::Mprotect,
        disabled,
        ..Options::default()
    };
    let mechanism = Mechanism::open(&options, false).unwrap();
    assert_eq!(mechanism.uffd().is_some(), options.allows(Feature::Userfaultfd));
    let (own, home) =
        (OwnMemory::reserve(1 << 20, page_size(), 2, 3).unwrap(), Mapping::new(1).unwrap());
    // SAFETY: the mapping is this test's.
    let vm =
        KernelVm::new(unsafe { Space::new(Arc::new(own), &options) }, mechanism, &options).unwrap();
    let pages = vm.pages_over(&home.range());
    vm.register(pages).unwrap();
    vm.mprotect().inspect(|vm| vm.set_allowed(pages, Some(READ_WRITE)));
    keeps_the_contract(&vm, pages.start, &|page| probe_by_calls(page.0 as usize * page_size()));

    // What is counted as resident must take its memory at once, before the program touches it.
    let zeros = PageRange::new(pages.start, 3);
    vm.install(zeros, Location::Zeros, false);
    assert_eq!(not_resident(vm.bytes_of(zeros)).count(), 0);
}

#[test]
fn the_fake_keeps_it() {
    let vm = FakeVm::with_mprotect(9);
    let probe =
        |page| vm.access(page, false).ok().map(|bytes| (bytes[0], vm.access(page, true).is_ok()));
    keeps_the_contract(&vm, Page(1), &probe);
}

#[test]
fn userfaultfd_keeps_it() {
    if crate::common::has_userfaultfd() {
        on_the_kernel(vec![]);
        on_the_kernel(vec![Feature::Move]);
    }
}

#[test]
fn mprotect_alone_keeps_it() {
    on_the_kernel(vec![Feature::Userfaultfd]);
}
