//! A kernel in plain data, with tiny pages. It panics at any call that a real one would refuse, or that
//! would lose bytes.

use std::cell::RefCell;
use std::collections::BTreeSet;

use super::interface::{Access, Capabilities, OutOfMappings, ParkBy, ParkOutcome, ParkRequest, Vm};
use super::page::{Location, Page, PageRange, ParkingSlot};

pub const PAGE_BYTES: usize = 64;
pub type Bytes = [u8; PAGE_BYTES];
pub const ZEROS: Bytes = [0; PAGE_BYTES];

/// Bytes that depend on `seed`, up to `distinct` of them, and then zeros.
pub fn contents(seed: u64, distinct: usize) -> Bytes {
    let mut bytes = ZEROS;
    fastrand::Rng::with_seed(seed).fill(&mut bytes[..distinct.min(PAGE_BYTES)]);
    bytes[0] |= u8::from(distinct > 0);
    bytes
}

#[derive(Clone, Copy)]
struct Home {
    bytes: Option<Bytes>,
    write_protected: bool,
    access: Access,
    sigbus: bool,
    /// By the kernel, for I/O.
    pinned: bool,
    /// With another process.
    shared: bool,
}

const ABSENT: Home = Home {
    bytes: None,
    write_protected: false,
    access: Access::Full,
    sigbus: false,
    pinned: false,
    shared: false,
};

/// Why an access does not go through.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Trap {
    /// One that userfaultfd reports.
    Userfault,
    Segv,
    Sigbus,
}

#[derive(Default)]
struct Kernel {
    homes: Vec<Home>,
    parking: Vec<Option<Bytes>>,
    buffers: Vec<Bytes>,
    /// Homes and parking slots that hold memory.
    resident: usize,
    /// How many more pages may be restricted, and whether the next `mprotect` of part of an area fails.
    restrictable: usize,
    restricted: usize,
    out_of_mappings: bool,
    /// Pages whose sleepers the kernel has woken.
    woken: Vec<Page>,
    /// Slots that the kernel may empty. They are not counted as resident.
    lazy: BTreeSet<ParkingSlot>,
    /// Slots whose memory another process has too.
    shared_slots: BTreeSet<ParkingSlot>,
}

impl Kernel {
    fn home(&mut self, page: Page) -> &mut Home {
        let index = page.0 as usize;
        if self.homes.len() <= index {
            self.homes.resize(index + 1, ABSENT);
        }
        &mut self.homes[index]
    }

    fn slot(&mut self, ParkingSlot(slot): ParkingSlot) -> &mut Option<Bytes> {
        if self.parking.len() <= slot as usize {
            self.parking.resize(slot as usize + 1, None);
        }
        &mut self.parking[slot as usize]
    }

    fn get(&mut self, from: Location) -> Bytes {
        match from {
            Location::Home(page) => {
                let home = self.home(page);
                home.bytes.filter(|_| home.access != Access::None).expect("the pager would fault")
            }
            Location::Parked(slot) => self.slot(slot).expect("an empty slot is read"),
            Location::Buffer(buffer) => self.buffers[buffer.0 as usize],
            Location::Zeros => ZEROS,
        }
    }

    fn set(&mut self, to: Location, bytes: Bytes) {
        match to {
            Location::Parked(slot) => {
                assert!(!self.lazy.contains(&slot), "a slot is written that may be emptied");
                self.shared_slots.remove(&slot);
                self.resident += usize::from(self.slot(slot).replace(bytes).is_none())
            }
            Location::Buffer(buffer) => self.buffers[buffer.0 as usize] = bytes,
            _ => panic!("{to:?} is written"),
        }
    }

    fn map(&mut self, page: Page, bytes: Bytes, write_protected: bool) {
        let home = self.home(page);
        assert!(home.bytes.is_none() && !home.sigbus, "{page:?} is installed twice");
        (home.bytes, home.write_protected, home.shared) = (Some(bytes), write_protected, false);
        self.resident += 1;
        self.woken.push(page);
    }

    fn unmap(&mut self, page: Page) -> Option<Bytes> {
        let home = self.home(page);
        let bytes = std::mem::replace(home, Home { access: home.access, ..ABSENT }).bytes;
        self.resident -= usize::from(bytes.is_some());
        bytes
    }
}

fn nth(first: Location, index: usize) -> Location {
    match first {
        Location::Parked(slot) => Location::Parked(ParkingSlot(slot.0 + index as u32)),
        Location::Buffer(buffer) => {
            Location::Buffer(super::page::BufferId(buffer.0 + index as u32))
        }
        other => other,
    }
}

#[derive(Default)]
pub struct FakeVm(RefCell<Kernel>);

/// What the program, and the world, can do.
impl FakeVm {
    /// Under the `mprotect` tracker, with a budget of so many pages.
    pub fn with_mprotect(restrictable: usize) -> Self {
        Self(Kernel { restrictable, ..Kernel::default() }.into())
    }

    pub fn access(&self, page: Page, write: bool) -> Result<Bytes, Trap> {
        let home = *self.0.borrow_mut().home(page);
        match home.bytes {
            _ if home.access == Access::None || (write && home.access == Access::Read) => {
                Err(Trap::Segv)
            }
            None if home.sigbus => Err(Trap::Sigbus),
            Some(bytes) if !(write && home.write_protected) => Ok(bytes),
            _ => Err(Trap::Userfault),
        }
    }

    /// A write that [`access`](Self::access) allows.
    pub fn store(&self, page: Page, bytes: Bytes) {
        assert!(self.access(page, true).is_ok());
        let mut kernel = self.0.borrow_mut();
        (kernel.home(page).bytes, kernel.home(page).shared) = (Some(bytes), false);
    }

    pub fn set_pinned(&self, page: Page, pinned: bool) {
        self.0.borrow_mut().home(page).pinned = pinned;
    }

    pub fn run_out_of_mappings(&self) {
        self.0.borrow_mut().out_of_mappings = true;
    }

    /// Leaves every page shared. A child also loses its write protection and its buffers' bytes.
    pub fn fork(&self, become_child: bool) {
        let mut kernel = self.0.borrow_mut();
        for home in &mut kernel.homes {
            (home.shared, home.write_protected) = (true, home.write_protected && !become_child);
            home.pinned &= !become_child;
        }
        let slots = (0..kernel.parking.len() as u32).map(ParkingSlot);
        let is_counted = |slot: &ParkingSlot| {
            kernel.parking[slot.0 as usize].is_some() && !kernel.lazy.contains(slot)
        };
        kernel.shared_slots = slots.filter(is_counted).collect();
        kernel.buffers.iter_mut().filter(|_| become_child).for_each(|buffer| *buffer = ZEROS);
    }

    /// As `mremap`, to where there is nothing. Write protection is lost.
    pub fn remap(&self, pages: PageRange, to: Page) {
        let mut kernel = self.0.borrow_mut();
        for (from, to) in pages.iter().zip(PageRange::new(to, pages.len()).iter()) {
            let home = std::mem::replace(kernel.home(from), ABSENT);
            assert!(
                std::mem::replace(kernel.home(to), Home { write_protected: false, ..home })
                    .bytes
                    .is_none()
            );
        }
    }

    pub fn take_woken(&self) -> Vec<Page> {
        std::mem::take(&mut self.0.borrow_mut().woken)
    }

    /// Pages of memory, but for the buffers.
    pub fn resident(&self) -> usize {
        self.0.borrow().resident
    }

    /// How many of the resident pages another process has too.
    pub fn shared(&self) -> usize {
        let kernel = self.0.borrow();
        let homes = kernel.homes.iter().filter(|home| home.shared && home.bytes.is_some());
        homes.count() + kernel.shared_slots.len()
    }

    /// Takes the memory of some of the slots that were freed lazily.
    pub fn reclaim_lazy(&self, mut is_taken: impl FnMut() -> bool) {
        let Kernel { lazy, parking, .. } = &mut *self.0.borrow_mut();
        lazy.iter().filter(|_| is_taken()).for_each(|slot| parking[slot.0 as usize] = Some(ZEROS));
    }

    pub fn restricted(&self) -> usize {
        self.0.borrow().restricted
    }
}

impl Vm for FakeVm {
    fn capabilities(&self) -> Capabilities {
        Capabilities {
            userfaultfd: true,
            kernel_faults: false,
            sees_pins: true,
            poisons: true,
            wakes_on_install: true,
            closes_pages: false,
            forces_writes: false,
            guards: false,
        }
    }

    fn page_bytes(&self) -> usize {
        PAGE_BYTES
    }

    fn pages_to_a_table(&self) -> usize {
        16
    }

    fn read<T>(&self, from: Location, read: impl FnOnce(&[u8]) -> T) -> T {
        let bytes = self.0.borrow_mut().get(from);
        read(&bytes)
    }

    fn write<T>(&self, to: Location, write: impl FnOnce(&mut [u8]) -> T) -> T {
        let mut kernel = self.0.borrow_mut();
        let mut bytes = if let Location::Parked(slot) = to {
            kernel.slot(slot).unwrap_or(ZEROS)
        } else {
            kernel.get(to)
        };
        let result = write(&mut bytes);
        kernel.set(to, bytes);
        result
    }

    fn copy(&self, to: Location, from: Location) {
        let mut kernel = self.0.borrow_mut();
        let bytes = kernel.get(from);
        kernel.set(to, bytes);
    }

    fn install(&self, pages: PageRange, from: Location, write_protect: bool) {
        let mut kernel = self.0.borrow_mut();
        for (index, page) in pages.iter().enumerate() {
            let bytes = kernel.get(nth(from, index));
            kernel.map(page, bytes, write_protect);
        }
    }

    fn refill(&self, page: Page) -> bool {
        assert!(self.0.borrow_mut().home(page).bytes.is_some(), "{page:?} is not mapped");
        false
    }

    fn write_protect(&self, pages: PageRange, on: bool) {
        let mut kernel = self.0.borrow_mut();
        for page in pages.iter() {
            let home = kernel.home(page);
            home.write_protected = on && home.bytes.is_some();
            kernel.woken.extend((!on).then_some(page));
        }
    }

    fn park(&self, requests: &mut [ParkRequest]) {
        let mut kernel = self.0.borrow_mut();
        assert!(requests.is_sorted_by_key(|request| request.page));
        for ParkRequest { page, slot, by, outcome } in requests {
            let home = *kernel.home(*page);
            assert!(
                home.access == Access::Full && kernel.slot(*slot).is_none(),
                "{page:?} cannot be parked"
            );
            assert!(
                *by != ParkBy::UnshareAndMove || !home.write_protected,
                "the pager would fault"
            );
            let refused = matches!(by, ParkBy::Move | ParkBy::UnshareAndMove)
                && (home.pinned || (home.shared && *by == ParkBy::Move));
            *outcome = if refused { ParkOutcome::Refused } else { ParkOutcome::Parked };
            if !refused {
                let bytes = kernel.unmap(*page).expect("only a mapped page is parked");
                kernel.set(Location::Parked(*slot), bytes);
            }
        }
    }

    fn unpark(&self, pages: PageRange, first: ParkingSlot) -> usize {
        let mut kernel = self.0.borrow_mut();
        // Some moves fail half-way.
        let movable = pages.iter().take_while(|page| page.0 % 29 != 0);
        for (page, slot) in movable.clone().zip((first.0..).map(ParkingSlot)) {
            let bytes = kernel.slot(slot).take().expect("an empty slot is moved");
            kernel.resident -= 1;
            kernel.shared_slots.remove(&slot);
            kernel.map(page, bytes, false);
        }
        movable.count()
    }

    fn discard(&self, ranges: &[PageRange]) {
        let mut kernel = self.0.borrow_mut();
        ranges.iter().flat_map(|range| range.iter()).for_each(|page| _ = kernel.unmap(page));
    }

    fn discard_parked(&self, slots: &[ParkingSlot]) {
        let mut kernel = self.0.borrow_mut();
        assert!(slots.is_sorted());
        for slot in slots {
            let was_counted = kernel.slot(*slot).take().is_some() && !kernel.lazy.remove(slot);
            kernel.resident -= usize::from(was_counted);
            kernel.shared_slots.remove(slot);
        }
    }

    fn free_lazily(&self, slots: &[ParkingSlot]) {
        let mut kernel = self.0.borrow_mut();
        for slot in slots {
            assert!(!kernel.shared_slots.contains(slot), "the kernel would ignore it");
            assert!(kernel.slot(*slot).is_some() && kernel.lazy.insert(*slot));
            kernel.resident -= 1;
        }
    }

    fn reset_buffers(&self, count: usize) {
        self.0.borrow_mut().buffers = vec![ZEROS; count];
    }

    fn map_sigbus(&self, page: Page) {
        let mut kernel = self.0.borrow_mut();
        assert!(kernel.home(page).bytes.is_none());
        kernel.home(page).sigbus = true;
    }

    fn unmap_sigbus(&self, page: Page, _: i32) {
        self.0.borrow_mut().home(page).sigbus = false;
    }

    fn reserve_restricted(&self, pages: usize) -> bool {
        let mut kernel = self.0.borrow_mut();
        let granted = kernel.restrictable > 0 && kernel.restricted + pages <= kernel.restrictable;
        kernel.restricted += if granted { pages } else { 0 };
        granted
    }

    fn release_restricted(&self, pages: usize) {
        self.0.borrow_mut().restricted -= pages;
    }

    fn set_access(&self, pages: PageRange, access: Access) -> Result<(), OutOfMappings> {
        let mut kernel = self.0.borrow_mut();
        let fails = std::mem::take(&mut kernel.out_of_mappings);
        pages.iter().skip(fails.into()).for_each(|page| kernel.home(page).access = access);
        if fails { Err(OutOfMappings) } else { Ok(()) }
    }
}
