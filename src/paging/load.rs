//! The ticket that brings absent pages in: from zeros, the compressed tier, the reserve, swap or a source.

use std::io;

use super::codec::{self, Packed};
use super::fingerprints::Key;
use super::memory::Memory;
use super::protection;
use super::table::{Entry, FrameId, SwapCopy, checksum};
use crate::collections::List;
use crate::policy::bits::Arrival;
use crate::store::storage::{Place, Storage, Transfer};
use crate::vm::interface::Vm;
use crate::vm::page::{BufferId, Location, Page, PageRange, ParkingSlot};

const READ_ATTEMPTS: u8 = 3;

/// A page to bring in.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Wanted {
    pub page: Page,
    /// Map it writable, because a write is coming.
    pub write: bool,
    /// Keep it unmapped, to learn when the program gets there.
    pub marker: bool,
    /// If a stream asks for an untouched page, it is filled with zeros.
    pub arrival: Arrival,
}

impl Wanted {
    pub fn plain(page: Page) -> Self {
        Self { page, write: false, marker: false, arrival: Arrival::Demanded }
    }
}

/// Where a place comes in the order of the stores. Regions start on stripes, and so do a fork's layers.
pub fn position(place: Place, page: Page) -> u64 {
    match place {
        Place::Swap(slot) => slot.0.into(),
        Place::Source { .. } => 1 << 62 | page.0,
    }
}

/// How bytes that were read are known to be right.
#[derive(Clone, Copy)]
enum Check {
    None,
    Checksum(u32),
    /// The hash is `None` until the page has first been read.
    Fingerprint(Key, Option<u64>),
}

impl Check {
    fn passes(&mut self, bytes: &[u8]) -> bool {
        match self {
            Self::None => true,
            Self::Checksum(sum) => checksum(bytes) == *sum,
            Self::Fingerprint(key, known) => {
                let hash = key.hash(bytes);
                *known.get_or_insert(hash) == hash
            }
        }
    }
}

#[derive(Clone, Copy)]
struct PageIo {
    id: FrameId,
    page: Page,
    /// `None` if it needs no read.
    place: Option<Place>,
    from: Location,
    /// Set while the buffer holds the page in compressed form.
    packed: Option<Packed>,
    check: Check,
    dirty: bool,
    write_protect: bool,
    /// Where a marker goes, instead of home.
    marker: Option<ParkingSlot>,
    arrived: bool,
}

impl PageIo {
    fn follows(&self, before: &Self) -> bool {
        let from = match before.from {
            Location::Buffer(buffer) => Location::Buffer(BufferId(buffer.0 + 1)),
            zeros => zeros,
        };
        let alike = |io: &Self| (io.dirty, io.write_protect, io.marker, io.arrived);
        (self.page, self.from) == (before.page + 1, from) && alike(self) == alike(before)
    }
}

/// A page that could not be read.
pub struct Unreadable {
    pub page: Page,
    pub place: Place,
    pub cause: String,
}

pub struct Load {
    /// In address order.
    pages: List<PageIo>,
    transfer: Option<Transfer>,
    attempt: u8,
    error: Option<io::Error>,
}

impl Load {
    fn new(
        mut pages: List<PageIo>,
        transfer: Option<Transfer>,
        memory: &mut Memory,
        vm: &impl Vm,
    ) -> Self {
        pages.sort_unstable_by_key(|io| io.page);
        let stays_clean = |io: &PageIo| !io.dirty && io.marker.is_none();
        for run in
            pages.chunk_by_mut(|a, b| a.page + 1 == b.page && stays_clean(a) == stays_clean(b))
        {
            if stays_clean(&run[0]) {
                let ids: List<FrameId> = run.iter().map(|io| io.id).collect();
                let write_protect = protection::watch_for_writes(&ids, memory, vm);
                run.iter_mut().for_each(|io| io.write_protect = write_protect);
            }
        }
        Self { pages, transfer, attempt: 1, error: None }
    }

    fn begin_page(wanted: Wanted, copy: Option<SwapCopy>, memory: &mut Memory) -> PageIo {
        let Wanted { page, write, marker, arrival } = wanted;
        let id = memory.pages.begin_load(page, memory.areas.tenant_of(page), copy, arrival);
        // When slots are scarce, one is worth more than the write that a kept copy might save.
        let scarce = copy.is_some() && memory.pages.swap().available() < memory.budget.headroom();
        PageIo {
            id,
            page,
            place: None,
            from: Location::Zeros,
            packed: None,
            check: Check::None,
            dirty: write || scarce,
            write_protect: false,
            marker: marker.then(|| memory.pages.take_parking_slot()).flatten(),
            arrived: false,
        }
    }

    /// Gives frames of zeros to untouched neighbours.
    pub fn begin_zeros(pages: PageRange, dirty: bool, memory: &mut Memory, vm: &impl Vm) -> Self {
        let begin =
            |page| Self::begin_page(Wanted { write: dirty, ..Wanted::plain(page) }, None, memory);
        Self::new(pages.iter().map(begin).collect(), None, memory, vm)
    }

    /// Copies a page from the tier or the reserve to a buffer. That is done here, as both may change at any
    /// time. `None` if it has to be read after all.
    fn begin_in_memory(
        wanted: Wanted,
        buffer: BufferId,
        memory: &mut Memory,
        vm: &impl Vm,
    ) -> Option<PageIo> {
        let (from, entry, mut packed) =
            (Location::Buffer(buffer), memory.pages.entry(wanted.page), None);
        let copy = match entry {
            Entry::Compressed(item) => {
                packed = Some(memory.tier.copy_out(item, from, vm));
                memory.tier.remove(item, &mut memory.pages, vm)
            }
            Entry::Filled(word) => {
                vm.write(from, |bytes| bytes.as_chunks_mut().0.fill(word.to_ne_bytes()));
                None
            }
            Entry::Swapped(copy) if memory.reserve.copy_out(wanted.page, copy, from, vm) => {
                Some(copy)
            }
            _ => return None,
        };
        let wanted = Wanted { write: wanted.write || copy.is_none(), ..wanted };
        Some(PageIo { from, packed, ..Self::begin_page(wanted, copy, memory) })
    }

    fn begin_read(wanted: Wanted, copy: Option<SwapCopy>, memory: &mut Memory) -> PageIo {
        let io = Self::begin_page(wanted, copy, memory);
        let tenant = memory.pages[io.id].tenant;
        let (place, check) = match copy {
            Some(copy) => (Place::Swap(copy.slot), Check::Checksum(copy.checksum)),
            None => {
                let known = memory.tenants.fingerprints(tenant);
                let check = Check::Fingerprint(known.key(), known.get(io.page));
                (memory.areas.source_place(io.page), check)
            }
        };
        PageIo { place: Some(place), check, ..io }
    }

    /// Starts on pages that have contents but no frame: one ticket for each transfer, and one for those
    /// that need none. Each needs a frame and a buffer to be free. All but the one that a fault `needs`
    /// count as read ahead.
    pub fn begin_all(
        wanted: &[Wanted],
        needs: Option<Page>,
        memory: &mut Memory,
        (vm, storage): (&impl Vm, &impl Storage),
    ) -> List<Self> {
        let is_in_memory = |wanted: &Wanted| match memory.pages.entry(wanted.page) {
            Entry::Swapped(_) => memory.reserve.has(wanted.page),
            entry => entry != Entry::Untouched,
        };
        let unread: List<Wanted> = wanted.iter().copied().filter(is_in_memory).collect();
        let (mut in_memory, mut reads, mut loads) =
            (List::default(), List::default(), List::default());
        // Neighbours in neighbouring buffers are installed in one call.
        let run = (unread.len() > 1).then(|| memory.buffers.take(unread.len(), vm)).flatten();
        for (wanted, nth) in unread.into_iter().zip(0..) {
            let buffer =
                run.map(|first| BufferId(first.0 + nth)).or_else(|| memory.buffers.take(1, vm));
            let buffer = buffer.expect("a buffer is free");
            match Self::begin_in_memory(wanted, buffer, memory, vm) {
                Some(io) => in_memory.push(io),
                None => memory.buffers.free(buffer, vm),
            }
        }
        for &wanted in wanted {
            let copy = match memory.pages.entry(wanted.page) {
                Entry::Swapped(copy) => Some(copy),
                Entry::Untouched => None,
                _ => continue,
            };
            let io = Self::begin_read(wanted, copy, memory);
            memory.tenants.count(memory.pages[io.id].tenant, |counters| {
                counters.pages_read.add(1);
                counters.readahead_pages.add((needs != Some(io.page)).into());
            });
            reads.push(io);
        }
        let place = |io: &PageIo| io.place.expect("it is to be read");
        let position = |io: &PageIo| position(place(io), io.page);
        reads.sort_unstable_by_key(position);
        let mut rest = &reads[..];
        while let Some(first) = rest.first() {
            let spare = if storage.is_swap_file(place(first)) {
                memory.buffers.available() - rest.len()
            } else {
                0
            };
            let unbroken = 1 + rest
                .windows(2)
                .take_while(|pair| position(&pair[0]) + 1 == position(&pair[1]))
                .count();
            let limits =
                (if spare > 0 { memory.budget.near() } else { 1 }, unbroken.max(spare + 1));
            let buffers =
                memory.buffers.take_run(rest.iter().map(position), limits, &memory.budget, vm);
            let pages = (buffers[buffers.len() - 1].0 - buffers[0].0) as usize + 1;
            let transfer =
                Transfer { write: false, place: place(first), buffer: buffers[0], pages };
            let run = rest
                .iter()
                .zip(buffers.iter())
                .map(|(io, buffer)| PageIo { from: Location::Buffer(*buffer), ..*io });
            loads.push(Self::new(run.collect(), Some(transfer), memory, vm));
            rest = &rest[buffers.len()..];
        }
        if !in_memory.is_empty() {
            loads.push(Self::new(in_memory, None, memory, vm));
        }
        loads
    }

    fn find(&self, page: Page) -> Option<&PageIo> {
        self.pages.binary_search_by_key(&page, |io| io.page).ok().map(|index| &self.pages[index])
    }

    pub fn has(&self, page: Page) -> bool {
        self.find(page).is_some()
    }

    pub fn has_installed(&self, page: Page) -> bool {
        self.find(page).is_some_and(|io| io.arrived && io.marker.is_none())
    }

    pub fn transfer(&self) -> Option<Transfer> {
        self.transfer
    }

    /// Checks what was read, and installs what is right.
    pub fn complete(&mut self, outcome: io::Result<()>, vm: &impl Vm) {
        self.error = outcome.err();
        let mut item = List::default();
        for io in self.pages.iter_mut().filter(|_| self.error.is_none()) {
            if let Some(packed) = io.packed.take() {
                vm.write(io.from, |bytes| {
                    item.clear();
                    item.extend_from_slice(&bytes[..packed.len as usize]);
                    codec::unpack(packed, &item, bytes);
                });
            }
            io.arrived = vm.read(io.from, |bytes| io.check.passes(bytes));
        }
        for run in self.pages.chunk_by(|a, b| b.follows(a)).filter(|run| run[0].arrived) {
            let PageIo { page, from, write_protect, marker, .. } = run[0];
            match marker {
                Some(slot) => vm.copy(Location::Parked(slot), from),
                None => vm.install(PageRange::new(page, run.len()), from, write_protect),
            }
        }
    }

    /// Returns a ticket for each page that is to be tried again, and those that are given up.
    pub fn finish(self, memory: &mut Memory, vm: &impl Vm) -> (List<Self>, List<Unreadable>) {
        let (mut again, mut unreadable) = (List::<Self>::default(), List::default());
        for io in self.pages.iter() {
            let tenant = memory.pages[io.id].tenant;
            if io.arrived {
                let unwatched = io.marker.is_none() && protection::went_unwatched(io.id, memory);
                memory.pages.finish_load(io.id, io.dirty || unwatched, io.marker);
                if let Check::Fingerprint(_, Some(hash)) = io.check {
                    memory.tenants.fingerprints(tenant).set(io.page, hash);
                }
                continue;
            }
            let (Some(place), Location::Buffer(buffer)) = (io.place, io.from) else {
                unreachable!("only a read can fail")
            };
            memory.tenants.totals().store_errors.add(1);
            if self.attempt < READ_ATTEMPTS {
                let transfer = Some(Transfer { write: false, place, buffer, pages: 1 });
                again.push(Self {
                    pages: [*io].into_iter().collect(),
                    transfer,
                    attempt: self.attempt + 1,
                    error: None,
                });
                continue;
            }
            protection::unrestrict(&[io.id], memory, vm);
            io.marker.into_iter().for_each(|slot| memory.pages.free_parking_slot(slot));
            memory.pages.abort_load(io.id);
            let cause = match (&self.error, place) {
                (Some(cause), _) => cause.to_string(),
                (None, Place::Swap(_)) => "wrong checksum".into(),
                (None, Place::Source { .. }) => {
                    "its bytes have changed, which they must not while mapped".into()
                }
            };
            unreadable.push(Unreadable { page: io.page, place, cause });
        }
        let reused = |buffer: &BufferId| {
            again.iter().any(|load| load.pages[0].from == Location::Buffer(*buffer))
        };
        self.buffers()
            .filter(|buffer| !reused(buffer))
            .for_each(|buffer| memory.buffers.free(buffer, vm));
        (again, unreadable)
    }

    /// With those that were read only because they lay between.
    fn buffers(&self) -> impl Iterator<Item = BufferId> {
        let read =
            self.transfer.iter().flat_map(|transfer| (transfer.buffer.0..).take(transfer.pages));
        let filled = self.pages.iter().filter_map(|io| match io.from {
            Location::Buffer(buffer) if io.place.is_none() => Some(buffer),
            _ => None,
        });
        read.map(BufferId).chain(filled)
    }
}
