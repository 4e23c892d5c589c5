//! The ticket that brings absent pages in: from zeros, the compressed tier, the reserve, swap or a source.

use std::io;

use super::codec::Packed;
use super::fetch::Fetch;
use super::fingerprints::Key;
use super::log::ExtentId;
use super::memory::Memory;
use super::protection;
use super::table::{Entry, FrameId, LogSlot, Stored, SwapCopy, checksum};
use super::tier::unpack_item;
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
    /// Set if that is of compressed pages.
    fetch: Option<Fetch>,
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
        Self { pages, transfer, fetch: None, attempt: 1, error: None }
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
                if memory.tier.is_read_back(item) {
                    memory.tier.read_back.count_hit();
                    memory.tenants.count(memory.areas.tenant_of(wanted.page), |counters| {
                        [&counters.pages_read, &counters.readahead_pages, &counters.readahead_used]
                            .iter()
                            .for_each(|it| it.add(1));
                    });
                }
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

    /// All but the page that a fault `needs` count as read ahead.
    fn begin_read(
        wanted: Wanted,
        copy: Option<SwapCopy>,
        needs: Option<Page>,
        memory: &mut Memory,
    ) -> PageIo {
        let io = Self::begin_page(wanted, copy, memory);
        let tenant = memory.pages[io.id].tenant;
        memory.tenants.count(tenant, |counters| {
            counters.pages_read.add(1);
            counters.readahead_pages.add((needs != Some(io.page)).into());
        });
        let (place, check) = match copy {
            Some(SwapCopy { at: Stored::Whole(slot), checksum }) => {
                (Place::Swap(slot), Check::Checksum(checksum))
            }
            // Unpacking checks it.
            Some(packed) => (Place::Swap(memory.pages.first_slot(packed)), Check::None),
            None => {
                let known = memory.tenants.fingerprints(tenant);
                let check = Check::Fingerprint(known.key(), known.get(io.page));
                (memory.areas.source_place(io.page), check)
            }
        };
        PageIo { place: Some(place), check, ..io }
    }

    /// Starts on pages that have contents but no frame: one ticket for each transfer, and one for those that
    /// need none. Each needs a frame and a buffer to be free. A compressed page in the store may need more, and is
    /// left out if it cannot be read just now, unless a fault `needs` it: that must [suit](Fetch::suits_fault).
    pub fn begin_all(
        wanted: &[Wanted],
        needs: Option<Page>,
        memory: &mut Memory,
        env: (&impl Vm, &impl Storage),
    ) -> List<Self> {
        let (mut loads, mut rest) =
            (List::default(), wanted.iter().copied().collect::<List<Wanted>>());
        if let Some(page) = needs {
            if memory.pages.entry(page).log_slot().is_some() {
                loads.extend(Self::begin_fetch(page, &rest, needs, memory, env));
            }
            let mut buffers =
                memory.buffers.available() - usize::from(memory.pages.frame_of(page).is_none());
            let mut has_buffer = || buffers.checked_sub(1).map(|left| buffers = left).is_some();
            rest.retain(|it| {
                memory.pages.frame_of(it.page).is_none() && (it.page == page || has_buffer())
            });
        }
        loads.extend(Self::begin_unread(&rest, memory, env.0));
        Self::begin_whole_reads(&rest, needs, &mut loads, memory, env);
        let mut tried = None;
        for wanted in rest.iter() {
            let extent = memory.pages.entry(wanted.page).log_slot().map(ExtentId::of);
            if extent.is_some() && std::mem::replace(&mut tried, extent) != extent {
                loads.extend(Self::begin_fetch(wanted.page, &rest, needs, memory, env));
            }
        }
        loads
    }

    /// For a page in the log, and those others that are in its extent.
    fn begin_fetch(
        page: Page,
        wanted: &[Wanted],
        needs: Option<Page>,
        memory: &mut Memory,
        (vm, storage): (&impl Vm, &impl Storage),
    ) -> Option<Self> {
        let slot_of = |page: Page| memory.pages.entry(page).log_slot();
        let extent = slot_of(page).map(ExtentId::of);
        let is_near = |(slot, _): &(LogSlot, Wanted)| Some(ExtentId::of(*slot)) == extent;
        let mut group: List<(LogSlot, Wanted)> =
            wanted.iter().filter_map(|it| Some((slot_of(it.page)?, *it))).filter(is_near).collect();
        group.sort_unstable_by_key(|(_, it)| it.page.0.abs_diff(page.0));
        let mut asked: List<LogSlot> = group.iter().map(|(slot, _)| *slot).collect();
        let fetch = Fetch::begin(&mut asked, needs == Some(page), memory, (vm, storage))?;
        group.truncate(asked.len());
        group.sort_unstable_by_key(|(slot, _)| *slot);
        let begin = |(nth, (_, wanted)): (usize, &(LogSlot, Wanted))| {
            let Entry::Swapped(copy) = memory.pages.entry(wanted.page) else {
                unreachable!("it is in the log")
            };
            PageIo {
                from: fetch.buffers.nth(nth),
                ..Self::begin_read(*wanted, Some(copy), needs, memory)
            }
        };
        let pages = group.iter().enumerate().map(begin).collect();
        let load = Self::new(pages, Some(fetch.transfer()), memory, vm);
        Some(Self { fetch: Some(fetch), ..load })
    }

    /// For those that are in memory.
    fn begin_unread(wanted: &[Wanted], memory: &mut Memory, vm: &impl Vm) -> Option<Self> {
        let is_in_memory = |wanted: &Wanted| match memory.pages.entry(wanted.page) {
            Entry::Swapped(_) => memory.reserve.has(wanted.page),
            entry => entry != Entry::Untouched,
        };
        let unread: List<Wanted> = wanted.iter().copied().filter(is_in_memory).collect();
        let mut in_memory = List::default();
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
        (!in_memory.is_empty()).then(|| Self::new(in_memory, None, memory, vm))
    }

    /// For those that are stored uncompressed, or are a source's.
    fn begin_whole_reads(
        wanted: &[Wanted],
        needs: Option<Page>,
        loads: &mut List<Self>,
        memory: &mut Memory,
        (vm, storage): (&impl Vm, &impl Storage),
    ) {
        let mut reads = List::default();
        for &wanted in wanted {
            let copy = match memory.pages.entry(wanted.page) {
                Entry::Swapped(copy) if copy.whole().is_some() => Some(copy),
                Entry::Untouched => None,
                _ => continue,
            };
            reads.push(Self::begin_read(wanted, copy, needs, memory));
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
    }

    pub fn has(&self, page: Page) -> bool {
        self.pages.binary_search_by_key(&page, |io| io.page).is_ok()
    }

    pub fn len(&self) -> usize {
        self.pages.len()
    }

    pub fn installed(&self) -> impl Iterator<Item = Page> {
        self.pages.iter().filter(|io| io.arrived && io.marker.is_none()).map(|io| io.page)
    }

    pub fn transfer(&self) -> Option<Transfer> {
        self.transfer
    }

    /// Checks what was read, and installs what is right.
    pub fn complete(&mut self, outcome: io::Result<()>, vm: &impl Vm) {
        self.error = outcome.err();
        let mut item = List::default();
        if let Some(fetch) = self.fetch.as_mut().filter(|_| self.error.is_none()) {
            let buffers = fetch.buffers;
            fetch.unpack(vm, |nth, is_intact| {
                // They are in the same order, unless the program has moved some.
                let is_it = |io: &&mut PageIo| io.from == buffers.nth(nth);
                let (before, after) = self.pages.split_at_mut(nth);
                after.iter_mut().chain(before).find(is_it).expect("each has a buffer").arrived =
                    is_intact;
            });
        }
        for io in self.pages.iter_mut().filter(|_| self.error.is_none() && self.fetch.is_none()) {
            if let Some(packed) = io.packed.take() {
                vm.write(io.from, |bytes| {
                    item.clear();
                    item.append_bytes(&bytes[..packed.len as usize]);
                    unpack_item(packed, &item, bytes);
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
    pub fn finish(mut self, memory: &mut Memory, vm: &impl Vm) -> (List<Self>, List<Unreadable>) {
        let (mut failed, mut unreadable) = (List::<PageIo>::default(), List::default());
        self.transfer.inspect(|transfer| memory.note_read(*transfer));
        for io in self.pages.iter() {
            if io.arrived {
                let unwatched = io.marker.is_none() && protection::went_unwatched(io.id, memory);
                memory.pages.finish_load(io.id, io.dirty || unwatched, io.marker);
                if let Check::Fingerprint(_, Some(hash)) = io.check {
                    memory.tenants.fingerprints(memory.pages[io.id].tenant).set(io.page, hash);
                }
                continue;
            }
            memory.tenants.totals().store_errors.add(1);
            if self.attempt < READ_ATTEMPTS {
                failed.push(*io);
            } else {
                unreadable.push(self.give_up(io, memory, vm));
            }
        }
        let again = match self.fetch.take() {
            Some(fetch) => self.fetch_again(fetch, failed, memory, vm).into_iter().collect(),
            None => self.read_again(&failed, memory, vm),
        };
        (again, unreadable)
    }

    fn give_up(&self, io: &PageIo, memory: &mut Memory, vm: &impl Vm) -> Unreadable {
        let place = io.place.expect("only a read can fail");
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
        Unreadable { page: io.page, place, cause }
    }

    fn next_attempt(&self, pages: List<PageIo>, transfer: Transfer, fetch: Option<Fetch>) -> Self {
        Self { pages, transfer: Some(transfer), fetch, attempt: self.attempt + 1, error: None }
    }

    fn fetch_again(
        &self,
        fetch: Fetch,
        mut failed: List<PageIo>,
        memory: &mut Memory,
        vm: &impl Vm,
    ) -> Option<Self> {
        fetch.keep_others(memory, vm);
        if failed.is_empty() {
            fetch.end(memory, vm);
            return None;
        }
        let buffers = fetch.buffers;
        let rank = |io: &PageIo| (0..buffers.len).position(|nth| buffers.nth(nth) == io.from);
        let fetch = fetch.again(failed.iter().filter_map(rank), memory);
        failed.iter_mut().enumerate().for_each(|(nth, io)| io.from = buffers.nth(nth));
        Some(self.next_attempt(failed, fetch.transfer(), Some(fetch)))
    }

    /// Each page is read by itself, and the other buffers are freed.
    fn read_again(&self, failed: &[PageIo], memory: &mut Memory, vm: &impl Vm) -> List<Self> {
        let is_reused =
            |buffer: &BufferId| failed.iter().any(|io| io.from == Location::Buffer(*buffer));
        self.buffers()
            .filter(|it| !is_reused(it))
            .for_each(|buffer| memory.buffers.free(buffer, vm));
        let again = |io: &PageIo| {
            let (Some(place), Location::Buffer(buffer)) = (io.place, io.from) else {
                unreachable!("only a read can fail")
            };
            self.next_attempt(
                [*io].into_iter().collect(),
                Transfer { write: false, place, buffer, pages: 1 },
                None,
            )
        };
        failed.iter().map(again).collect()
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
