//! The pager's own thread: it carries out tickets, ticks, and serves the program's requests. Like the real
//! one it sleeps unless it is woken, so a missing wake-up shows as a fault that never ends.

use std::collections::VecDeque;
use std::time::Duration;

use super::world::{InFlight, PAGE_SIZE, World, pick, slots_of};
use crate::paging::machine::Next;
use crate::paging::memory::Memory;
use crate::paging::table::Entry;
use crate::paging::tenants::{Backing, Share};
use crate::paging::waiting::Fault;
use crate::store::storage::{Place, SwapSlot};
use crate::vm::fake::{Bytes, ZEROS};
use crate::vm::interface::Vm;
use crate::vm::page::{Page, PageRange};

#[derive(Clone, Copy)]
enum Request {
    Discard(PageRange),
    Move(PageRange, Page),
    Fetch { pinned: PageRange, rest: PageRange },
    Flush(usize),
    Fork,
}

#[derive(Default)]
pub struct Driver {
    pub awake: bool,
    /// Faults that the kernel has queued, or that handlers have sent.
    pub inbox: VecDeque<Fault>,
    in_flight: Vec<InFlight>,
    request: Option<Request>,
    /// Pins whose pages have been fetched.
    pins: Vec<PageRange>,
    /// What each child may still read, by its token.
    children: Vec<(u64, Vec<(SwapSlot, Bytes)>)>,
    /// The first slot that is this process's own.
    own_slots: usize,
    releasing: Vec<std::ops::Range<usize>>,
    /// Whether a fork has just ended every other thread.
    pub became_child: bool,
}

impl Driver {
    pub fn is_idle(&self) -> bool {
        !self.awake && self.inbox.is_empty() && self.in_flight.is_empty() && self.request.is_none()
    }

    /// One step, of those that it could take now.
    pub fn step(&mut self, world: &mut World) {
        if self.request.is_none()
            && world.random.bool()
            && let Some(fault) = self.inbox.pop_front()
        {
            if let (Next::Run(ticket), _) = world.locked(|paging, env| paging.begin(fault, env)) {
                world.paging.hand_over(fault, ticket);
            }
            self.awake = true;
        } else if !self.in_flight.is_empty() && world.random.u8(..4) > 0 {
            let step = self.in_flight.swap_remove(world.random.usize(..self.in_flight.len()));
            match world.advance(step) {
                Some(step) => self.in_flight.push(step),
                None => self.awake = true,
            }
        } else if !self.releasing.is_empty() && world.random.u8(..) == 0 {
            for slot in self.releasing.drain(..).flatten() {
                world.disk.release(Place::Swap(SwapSlot((self.own_slots + slot) as u32)));
            }
            world.paging.swap_space().end_release();
            self.awake = true;
        } else if self.awake {
            self.request = self.request.and_then(|request| self.serve(request, world));
            self.awake = world.locked(|paging, env| paging.step(env)) || self.request.is_some();
            self.in_flight
                .extend(std::iter::from_fn(|| world.paging.take_ticket()).map(InFlight::new));
            world.paging.take_notices();
        }
    }

    /// The periodic work, which cannot come in the middle of a request.
    pub fn tick(&mut self, world: &mut World) {
        if self.request.is_some() {
            return;
        }
        world.now += Duration::from_millis(100);
        // The runtime would measure these, and the tier's size and codec follow them.
        let (totals, stall) =
            (world.paging.memory().tenants.totals(), world.random.u64(..100_000_000));
        totals.stall_ns.add(stall);
        totals.io_stall_ns.add(pick(&mut world.random, &[0, stall]));
        world.locked(|paging, env| paging.tick(true, true, env));
        if self.releasing.is_empty() {
            self.releasing = world.paging.swap_space().begin_release();
        }
        self.awake = true;
    }

    /// Something other than an access, of the program's or of the world's.
    pub fn disturb(&mut self, world: &mut World) {
        if self.request.is_some() {
            return;
        }
        self.awake = true;
        let index = world.random.usize(..world.tenants.len());
        let (id, pages, backing) =
            (world.tenants[index].id, world.tenants[index].pages, world.tenants[index].backing);
        let (range, pinned) = (world.random_range(pages, 40), world.paging.memory().areas.pinned());
        match world.random.u8(..18) {
            0..3 if backing == Backing::Zeros => self.request = Some(Request::Discard(range)),
            3..5 if backing == Backing::Zeros && !world.mprotect => {
                let to = PageRange::new(world.random_range(pages, 1).start, range.len());
                let areas = &world.paging.memory().areas;
                let free = [range, to].iter().all(|part| areas.pins_within(*part).is_empty());
                if free && to.end <= pages.end && to.intersect(range).is_empty() {
                    self.request = Some(Request::Move(range, to.start));
                }
            }
            0..5 if backing == Backing::SharedSource => self.request = Some(Request::Flush(index)),
            5 if pinned + range.len() <= world.caps.0 / 2 => {
                world.paging.pin(range);
                self.request = Some(Request::Fetch { pinned: range, rest: range });
            }
            5 | 6 => self.pins.pop().into_iter().for_each(|pages| world.paging.unpin(pages)),
            7 => world
                .paging
                .resize(world.random.usize(world.caps.0..=world.caps.1) * PAGE_SIZE, &world.vm),
            8 => world.paging.prefetch(range),
            9 => self.request = Some(Request::Fork),
            10 => self.end_child(world),
            11 if world.mprotect => world.vm.run_out_of_mappings(),
            12 if world.random.bool() => world.disk.has_no_space = world.random.u8(..4) == 0,
            12 => world.disk.full = world.disk.failure_odds > 0 && world.random.u8(..8) == 0,
            13 if world.random.u8(..8) == 0 => world.paging.split_policy(),
            13 => {
                let bytes = world.random.usize(..world.caps.0) * PAGE_SIZE;
                let max_bytes = pick(&mut world.random, &[usize::MAX, 32 * PAGE_SIZE]);
                world.paging.set_share(id, Share { bytes, max_bytes });
            }
            14 => world.paging.set_suspended(id, true, world.now),
            15 => {
                let bytes = world.random.usize(world.caps.0..=world.caps.1) * PAGE_SIZE;
                let allowance = pick(&mut world.random, &[None, Some(bytes)]);
                world.paging.set_allowance(allowance, &world.vm);
            }
            16 if world.random.u8(..4) == 0 => {
                let memory = world.paging.memory();
                let borrowed = memory.borrowed_frames() * memory.budget.frame_bytes();
                let allowance = memory.allowance.map(|_| memory.own_bytes() + borrowed);
                world.paging.end_loan();
                world
                    .paging
                    .set_allowance(allowance.map(|it| it.max(world.caps.0 * PAGE_SIZE)), &world.vm);
            }
            16 => world.paging.set_reserve(world.random.usize(..world.caps.1) * PAGE_SIZE),
            17 => world.vm.reclaim_lazy(|| world.random.bool()),
            _ => {}
        }
    }

    /// Lifts whatever could keep a fault waiting for good.
    pub fn relent(&mut self, world: &mut World) {
        world
            .tenants
            .iter()
            .for_each(|tenant| world.paging.set_suspended(tenant.id, false, world.now));
        self.awake = true;
    }

    fn end_child(&mut self, world: &mut World) {
        if let Some((token, slots)) = self.children.pop() {
            let intact =
                slots.into_iter().all(|(slot, bytes)| world.disk.get(Place::Swap(slot)) == bytes);
            assert!(intact, "a slot that a child could read was written");
            world.paging.swap_space().thaw(&[token]);
        }
    }

    /// Returns what is left of the request.
    fn serve(&mut self, request: Request, world: &mut World) -> Option<Request> {
        let (paging, vm, now) = (&mut world.paging, &world.vm, world.now);
        let span = match request {
            Request::Fetch { pinned, mut rest } => {
                world.locked(|paging, env| paging.fetch(&mut rest, env));
                if !rest.is_empty() {
                    return Some(Request::Fetch { pinned, rest });
                }
                self.pins.push(pinned);
                return None;
            }
            Request::Discard(pages) => pages,
            Request::Move(from, to) => {
                PageRange { start: from.start.min(to), end: from.end.max(to + from.len()) }
            }
            Request::Flush(index) => world.tenants[index].pages,
            Request::Fork => PageRange::ALL,
        };
        if !paging.try_settle(span, now) {
            return Some(request);
        }
        let model = |pages: PageRange| pages.start.0 as usize..pages.end.0 as usize;
        match request {
            Request::Discard(pages) => {
                paging.discard(pages, vm);
                world.model[model(pages)].fill(ZEROS);
                // The program must fetch such a pin again before it counts on it.
                self.pins
                    .extract_if(.., |pin| !pin.intersect(pages).is_empty())
                    .for_each(|pin| paging.unpin(pin));
            }
            Request::Move(from, to) => {
                let target = PageRange::new(to, from.len());
                paging.discard(target, vm);
                vm.remap(from, to);
                paging.relocate(from, to);
                paging.reprotect(target, vm);
                world.model.copy_within(model(from), to.0 as usize);
                world.model[model(from)].fill(ZEROS);
            }
            Request::Flush(index) => Self::flush(index, world),
            Request::Fork => self.fork(world),
            Request::Fetch { .. } => unreachable!("it needs no settling"),
        }
        None
    }

    fn flush(index: usize, world: &mut World) {
        let World { paging, vm, disk, tenants, model, random, .. } = world;
        let (pages, works) = (tenants[index].pages, random.u8(..4) > 0);
        let flushed = paging.begin_flush(pages, usize::MAX, vm);
        for (page, location) in flushed.iter().take(if works { usize::MAX } else { 1 }) {
            let bytes = vm.read(*location, |bytes| bytes.try_into().unwrap());
            disk.set(paging.memory().areas.source_place(*page), bytes);
        }
        paging.end_flush(&flushed, works, vm);
        for page in pages.iter().filter(|_| works) {
            let stored = disk.get(paging.memory().areas.source_place(page));
            assert!(stored == model[page.0 as usize], "a flush left out {page:?}");
        }
    }

    fn fork(&mut self, world: &mut World) {
        let World { paging, vm, disk, tenants, random, .. } = world;
        paging.before_fork(vm);
        let has_file = tenants.iter().any(|tenant| tenant.backing == Backing::SharedSource);
        if !has_file && random.bool() {
            paging.lend(vm);
            paging.set_allowance(Some(world.caps.0 * PAGE_SIZE), vm);
        }
        let become_child = !has_file && random.u8(..3) == 0;
        vm.fork(become_child);
        paging.set_has_relatives(random.bool());
        if become_child {
            self.own_slots = paging.swap_space().inherit(512);
            paging.after_fork(random.bool(), vm);
            (self.children, self.releasing, self.inbox) = Default::default();
            self.became_child = true;
        } else if self.children.len() < 3 {
            let Memory { pages, tier, .. } = paging.memory();
            let copies = pages.touched_in(PageRange::ALL).filter_map(|(_, entry)| match entry {
                Entry::Swapped(copy) => Some(copy),
                Entry::Compressed(item) => tier.copy_of(item),
                entry => pages[entry.frame()?].copy,
            });
            let slots = copies.flat_map(|copy| slots_of(copy, pages)).map(SwapSlot);
            let token = random.u64(..);
            self.children
                .push((token, slots.map(|slot| (slot, disk.get(Place::Swap(slot)))).collect()));
            paging.swap_space().freeze(token);
        }
    }

    /// A system call could use any pinned page at any time.
    pub fn check_pins(&self, world: &World) {
        for page in self.pins.iter().flat_map(|pin| pin.iter()) {
            let usable =
                world.vm.access(page, true).is_ok() || world.paging.memory().pages.is_lost(page);
            assert!(usable, "{page:?} is pinned, and cannot be written");
        }
    }

    /// Lets go of everything, once all is quiet.
    pub fn wind_up(&mut self, world: &mut World) {
        (0..self.children.len()).for_each(|_| self.end_child(world));
        self.pins.drain(..).for_each(|pages| world.paging.unpin(pages));
        world.paging.set_allowance(None, &world.vm);
        assert!(world.paging.try_settle(PageRange::ALL, world.now), "a ticket was never finished");
        world.tenants.iter().for_each(|tenant| world.paging.discard(tenant.pages, &world.vm));
    }
}
