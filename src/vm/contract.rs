//! What every [`Vm`] must do, tried on the fake and on both real ones.
#![allow(unsafe_code)]

use std::os::fd::AsRawFd;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use super::fake::FakeVm;
use super::interface::{Access, ParkBy, ParkOutcome, ParkRequest, Vm};
use super::kernel::{KernelVm, Mechanism};
use super::page::{BufferId, Location, Page, PageRange, ParkingSlot};
use super::space::OwnMemory;
use crate::common;
use crate::options::{Feature, Options, Serve, Tracking};
use crate::sys::host::Host;
use crate::sys::info::page_size;
use crate::sys::memory::{Mapping, not_resident};
use crate::sys::vm::{self, READ_WRITE};

/// Enough for a `Vm` to run short of mappings.
const PAGES: usize = 1024;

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

/// Has the kernel move pages to where there are none, and pages them there.
type Move<'a> = &'a dyn Fn(PageRange, Page);

/// All pages are absent before and after. There are six.
fn keeps_its_hooks(vm: &impl Vm, first: Page, probe: Probe<'_>, kernel_moves: Move<'_>) {
    let (from, to) = (PageRange::new(first, 3), PageRange::new(first + 3, 3));
    let seen = |page: Page| (vm.open(PageRange::single(page)), probe(page)).1;
    vm.install(PageRange::single(first), Location::Buffer(BufferId(0)), false);
    vm.install(PageRange::single(first + 2), Location::Buffer(BufferId(1)), false);

    vm.on_pins_change(&mut [PageRange::single(first)].into_iter());
    vm.before_fork();
    assert_eq!(probe(first), Some((7, true)), "a pinned page was closed");
    assert_eq!(probe(first + 2).is_none(), vm.capabilities().closes_pages);
    assert_eq!(seen(first + 2), Some((8, true)));
    vm.on_pins_change(&mut std::iter::empty());

    [from, to].into_iter().for_each(|pages| vm.begin_remap(pages));
    vm.before_move(from).unwrap();
    kernel_moves(from, to.start);
    vm.after_move(from, to.start);
    vm.forget(from);
    vm.end_remap();
    assert!(to.iter().map(seen).eq([Some((7, true)), None, Some((8, true))]));
    vm.discard(&[to]);
}

/// A `KernelVm` that faults by signals, and a mapping for it that is not yet registered.
struct OnTheKernel {
    vm: KernelVm,
    pages: PageRange,
    _mapping: Mapping,
}

impl OnTheKernel {
    fn new(disabled: &[Feature]) -> Self {
        let options = Options {
            serve: Serve::Inline,
            tracking: Tracking::Mprotect,
            disabled: disabled.into(),
            ..Options::default()
        };
        let mechanism = Mechanism::open(&options, Host::Library).unwrap();
        let promised = mechanism.capabilities();
        let own = OwnMemory::reserve(1 << 20, page_size(), 2, 3, Host::Library).unwrap();
        // SAFETY: it is given only the mapping below.
        let vm = unsafe { KernelVm::new(own.into(), mechanism, &options, Host::Library) }.unwrap();
        assert_eq!(vm.capabilities(), promised);
        let mapping = Mapping::new(PAGES * page_size()).unwrap();
        Self {
            pages: PageRange::new(vm.page_at(mapping.range().start), PAGES),
            vm,
            _mapping: mapping,
        }
    }

    fn register(&self, pages: PageRange) {
        self.vm.register_empty(pages).unwrap();
        self.vm.on_area_change(pages, Some(READ_WRITE));
    }

    fn address(&self, page: Page) -> usize {
        self.vm.bytes_of(PageRange::single(page)).start
    }

    fn probe(&self, page: Page) -> Option<(u8, bool)> {
        probe_by_calls(self.address(page))
    }

    fn seen(&self, page: Page) -> Option<(u8, bool)> {
        self.vm.open(PageRange::single(page));
        self.probe(page)
    }

    /// How many of the kernel's mappings start among its pages.
    fn mappings(&self) -> usize {
        let (maps, bytes) =
            (std::fs::read_to_string("/proc/self/maps").unwrap(), self.vm.bytes_of(self.pages));
        let start =
            |line: &str| usize::from_str_radix(line.split('-').next().unwrap(), 16).unwrap();
        maps.lines().filter(|line| bytes.contains(&start(line))).count()
    }

    /// One whose even pages are mapped, and full of sevens.
    fn with_scattered_pages(disabled: &[Feature]) -> Self {
        let (kernel, from) = (Self::new(disabled), Location::Buffer(BufferId(0)));
        kernel.register(kernel.pages);
        kernel.vm.write(from, |bytes| bytes.fill(7));
        for page in kernel.pages.iter().step_by(2) {
            kernel.vm.install(PageRange::single(page), from, false);
        }
        kernel
    }

    /// One that has its first page mapped, with zeros.
    fn with_a_page(disabled: &[Feature]) -> (Self, PageRange) {
        let kernel = Self::new(disabled);
        let page = PageRange::single(kernel.pages.start);
        kernel.register(kernel.pages);
        kernel.vm.install(page, Location::Zeros, false);
        (kernel, page)
    }
}

fn pages_and_hooks(disabled: &[Feature]) {
    let kernel = OnTheKernel::new(disabled);
    let (vm, first) = (&kernel.vm, kernel.pages.start);
    kernel.register(kernel.pages);
    keeps_the_contract(vm, first, &|page| kernel.probe(page));

    // What is counted as resident must take its memory at once, before the program touches it.
    let zeros = PageRange::new(first, 3);
    vm.install(zeros, Location::Zeros, false);
    assert_eq!(not_resident(vm.bytes_of(zeros)).count(), 0);
    vm.discard(&[zeros]);

    keeps_its_hooks(vm, first, &|page| kernel.probe(page), &|pages, to| {
        let (old, len) = (kernel.address(pages.start), vm.bytes_of(pages).len());
        let flags = libc::MREMAP_MAYMOVE | libc::MREMAP_FIXED | libc::MREMAP_DONTUNMAP;
        // SAFETY: both ranges are this test's.
        unsafe { vm::remap((old, len), (kernel.address(to), len), flags) }.unwrap();
        vm.register(PageRange::new(to, pages.len())).unwrap();
    });
}

fn follows_the_programs_protection(disabled: &[Feature]) {
    let (kernel, page) = OnTheKernel::with_a_page(disabled);
    for (prot, wanted) in [
        (libc::PROT_READ, Some((0, false))),
        (libc::PROT_NONE, None),
        (READ_WRITE, Some((0, true))),
    ] {
        // SAFETY: the page is this test's.
        unsafe { kernel.vm.protect(page, prot) }.unwrap();
        kernel.vm.on_area_change(page, Some(prot));
        assert_eq!(kernel.seen(page.start), wanted);
    }
}

fn takes_pages_from_the_kernel_and_gives_them_back(disabled: &[Feature]) {
    let kernel = OnTheKernel::new(disabled);
    let (vm, [filled, absent]) = (&kernel.vm, [1, 2].map(|nth| kernel.pages.start + nth));
    vm.write(Location::Home(filled), |bytes| bytes.fill(9));
    vm.register_foreign(kernel.pages).unwrap();
    vm.on_area_change(kernel.pages, Some(READ_WRITE));
    vm.on_adopt(PageRange::single(filled));
    assert_eq!([filled, absent].map(|page| kernel.seen(page)), [Some((9, true)), None]);
    vm.unregister(kernel.pages, READ_WRITE).unwrap();
    assert_eq!([filled, absent].map(|page| kernel.probe(page)), [Some((9, true)), Some((0, true))]);
}

fn leaves_a_range_alone_while_it_is_replaced(disabled: &[Feature]) {
    let (kernel, page) = OnTheKernel::with_a_page(disabled);
    kernel.vm.begin_remap(page);
    kernel.vm.memory().map_zeros(kernel.vm.bytes_of(page), READ_WRITE).unwrap();
    kernel.vm.before_fork();
    assert_eq!(kernel.probe(page.start), Some((0, true)));
}

fn its_mappings_merge_again(disabled: &[Feature]) {
    let kernel = OnTheKernel::with_scattered_pages(disabled);
    for page in kernel.pages.iter().skip(1).step_by(2) {
        kernel.vm.install(PageRange::single(page), Location::Zeros, false);
    }
    assert_eq!(kernel.mappings(), 1);
    // One run that crosses mappings, which differ for good.
    kernel.vm.discard(&[kernel.pages]);
    kernel.vm.advise(PageRange::single(kernel.pages.start), libc::MADV_DODUMP).unwrap();
    kernel.vm.write(Location::Buffer(BufferId(1)), |bytes| bytes.fill(8));
    let run = PageRange::new(kernel.pages.start, 2);
    kernel.vm.install(run, Location::Buffer(BufferId(0)), true);
    assert!(run.iter().map(|page| kernel.probe(page)).eq([Some((7, false)), Some((8, false))]));
}

fn guards_join_scattered_pages(disabled: &[Feature]) {
    let kernel = OnTheKernel::with_scattered_pages(disabled);
    let (vm, pages, first) = (&kernel.vm, kernel.pages, kernel.pages.start);
    assert!(!vm.wants_coalescing() && vm.yield_mappings() == vm.capabilities().closes_pages);
    assert_eq!(vm.wants_coalescing(), vm.capabilities().guards);
    if !vm.wants_coalescing() {
        return;
    }
    let seen = || [0, 1, 2, 3].map(|nth| kernel.probe(first + nth));
    vm.coalesce(pages);
    assert_eq!((kernel.mappings(), seen()), (1, [Some((7, true)), None, Some((7, true)), None]));

    vm.install(PageRange::single(first + 1), Location::Buffer(BufferId(0)), true);
    vm.install(PageRange::single(first + 3), Location::Zeros, false);
    assert_eq!(park_by_move(vm, first + 2), ParkOutcome::Parked);
    assert_eq!(seen(), [Some((7, true)), Some((7, false)), None, Some((0, true))]);
    vm.coalesce(pages);
    assert_eq!(seen(), [Some((7, true)), Some((7, false)), None, Some((0, true))]);

    // No guard outlasts the record of it.
    let (emptied, rest) = (PageRange::new(first, 8), PageRange { start: first + 8, ..pages });
    vm.discard(&[emptied]);
    vm.forget(emptied);
    vm.install(PageRange::single(first + 5), Location::Buffer(BufferId(0)), false);
    assert_eq!(kernel.probe(first + 5), Some((7, true)));
    vm.unregister(rest, READ_WRITE).unwrap();
    assert_eq!([8, 9].map(|nth| kernel.probe(first + nth)), [Some((7, true)), Some((0, true))]);
}

/// A page comes and goes while another thread counts in its first word, and checks its last.
fn no_thread_sees_half_a_page_or_loses_a_write(disabled: &[Feature]) {
    let kernel = OnTheKernel::with_scattered_pages(disabled);
    let (vm, page, done) = (&kernel.vm, kernel.pages.start + 2, AtomicBool::new(false));
    let (first, slot) = (kernel.address(page), Location::Parked(ParkingSlot(0)));
    vm.yield_mappings();
    let count = || {
        let (mut added, unused, add_one) = (0, 0u32, libc::FUTEX_OP_ADD << 28 | 1 << 12);
        let operation = (libc::FUTEX_WAKE_OP | libc::FUTEX_PRIVATE_FLAG) as usize;
        while !done.load(SeqCst) {
            let arguments = [&raw const unused as usize, operation, 0, 0, first, add_one as usize];
            // SAFETY: the word is this test's. The call fails where a write would trap.
            added += u32::from(unsafe { vm::call(libc::SYS_futex, arguments) }.is_ok());
            assert!(probe_by_calls(first + page_size() - 1).is_none_or(|(byte, _)| byte == 7));
        }
        added
    };
    let added = std::thread::scope(|scope| {
        let counter = scope.spawn(count);
        for round in 0..3000 {
            assert_eq!(park_by_move(vm, page), ParkOutcome::Parked);
            if round % 2 == 0 {
                vm.coalesce(PageRange::new(kernel.pages.start, 8));
            }
            vm.install(PageRange::single(page), slot, false);
        }
        done.store(true, SeqCst);
        counter.join().unwrap()
    });
    let word =
        vm.read(Location::Home(page), |bytes| u32::from_ne_bytes(bytes[..4].try_into().unwrap()));
    assert_eq!(word - 0x0707_0707, added);
}

fn can_do_what_it_says(disabled: &[Feature]) {
    let (kernel, page) = OnTheKernel::with_a_page(disabled);
    let (can, allows) = (kernel.vm.capabilities(), |feature| !disabled.contains(&feature));
    assert_eq!([can.userfaultfd, !can.closes_pages], [allows(Feature::Userfaultfd); 2]);
    assert!(!can.forces_writes || (can.closes_pages && allows(Feature::ProcMem)));
    if can.closes_pages && allows(Feature::Guards) && common::linux([6, 13]) {
        assert!(can.guards);
    } else {
        assert!(!can.guards);
    }
    assert_eq!(kernel.vm.fault_queue().is_some(), can.userfaultfd);
    assert!(!can.kernel_faults && (allows(Feature::Poison) || !can.poisons));
    assert_eq!(can.sees_pins, can.userfaultfd && allows(Feature::Move) && common::linux([6, 8]));
    if !can.sees_pins {
        return;
    }
    let Ok(ring) = io_uring::IoUring::new(1) else {
        return common::untested("there is no io_uring here");
    };
    let buffer = libc::iovec { iov_base: kernel.address(page.start) as _, iov_len: 1 };
    // SAFETY: the ring makes no transfer.
    unsafe { ring.submitter().register_buffers(&[buffer]) }.unwrap();
    assert_eq!(park_by_move(&kernel.vm, page.start), ParkOutcome::Refused);
}

fn park_by_move(vm: &impl Vm, page: Page) -> ParkOutcome {
    let (slot, by, outcome) = (ParkingSlot(0), ParkBy::Move, ParkOutcome::Parked);
    let mut request = [ParkRequest { page, slot, by, outcome }];
    vm.park(&mut request);
    request[0].outcome
}

fn on_the_kernel(disabled: &[Feature]) {
    let _deadline = common::deadline();
    pages_and_hooks(disabled);
    follows_the_programs_protection(disabled);
    takes_pages_from_the_kernel_and_gives_them_back(disabled);
    leaves_a_range_alone_while_it_is_replaced(disabled);
    its_mappings_merge_again(disabled);
    guards_join_scattered_pages(disabled);
    can_do_what_it_says(disabled);
}

#[test]
fn the_fake_keeps_it() {
    let vm = FakeVm::with_mprotect(9);
    let probe =
        |page| vm.access(page, false).ok().map(|bytes| (bytes[0], vm.access(page, true).is_ok()));
    keeps_the_contract(&vm, Page(1), &probe);
    keeps_its_hooks(&vm, Page(1), &probe, &|pages, to| vm.remap(pages, to));

    vm.install(PageRange::single(Page(1)), Location::Zeros, false);
    vm.set_pinned(Page(1), true);
    assert!(vm.capabilities().sees_pins && park_by_move(&vm, Page(1)) == ParkOutcome::Refused);
}

#[test]
fn userfaultfd_keeps_it() {
    if common::has_userfaultfd() {
        on_the_kernel(&[]);
        on_the_kernel(&[Feature::Move, Feature::Poison]);
    }
}

#[test]
fn mprotect_alone_keeps_it() {
    use Feature::{Guards, ProcMem, Userfaultfd};
    if !common::linux([6, 13]) {
        common::untested("guard regions, which this kernel does not have");
    }
    for disabled in [&[Userfaultfd][..], &[Userfaultfd, ProcMem], &[Userfaultfd, ProcMem, Guards]] {
        on_the_kernel(disabled);
        let _deadline = common::deadline();
        no_thread_sees_half_a_page_or_loses_a_write(disabled);
    }
}
