//! The program's threads, the scheduler that interleaves their steps with the pager's, and the checks.

use std::time::Duration;

use fastrand::Rng;

use super::driver::Driver;
use super::world::{InFlight, Tally, World, pick};
use crate::paging::machine::Next;
use crate::paging::memory::Memory;
use crate::paging::reclaim::reclaimer::LEAST_COPIES;
use crate::paging::table::Entry;
use crate::paging::waiting::{Fault, Origin};
use crate::store::storage::Storage;
use crate::vm::fake::{PAGE_BYTES, Trap, ZEROS, contents};
use crate::vm::page::{Page, PageRange};

const STEPS: usize = 60_000;
/// Steps in which every access must end, once there are no new ones, no ticks and no requests.
const STEPS_TO_FINISH: usize = 400_000;
/// Steps that may pass between finding every frame pinned and going over the cap for it.
const GRACE: usize = 200;

enum Activity {
    Running,
    /// In its handler, with its own ticket.
    Serving(InFlight),
    Asleep(Page, Origin),
}

struct Thread {
    activity: Activity,
    /// The access under way: its page, and whether it writes.
    access: Option<(Page, bool)>,
    /// It walks through `pages` with this stride, or at random if that is 0.
    pages: PageRange,
    stride: i64,
    last: Page,
    writes: u8,
}

pub struct Program {
    world: World,
    driver: Driver,
    threads: Vec<Thread>,
    inline: bool,
    /// Pages that a device is writing to.
    under_io: Vec<Page>,
    /// The most frames that may be in use now: the budget's, unless there is a reason for more.
    ceiling: usize,
    /// The same for the bytes that are its own, and the allowance.
    own_ceiling: usize,
    /// Whether nothing could be evicted at the last step, so that right bytes came before the cap.
    excused: bool,
    /// Steps for which reclaim may still act on having found nothing to evict.
    grace: usize,
}

impl Program {
    pub fn run(seed: u64) -> Tally {
        let mut world = World::new(Rng::with_seed(seed));
        let (count, inline) = (pick(&mut world.random, &[1, 2, 4, 8, 50]), world.random.bool());
        let threads = (0..count).map(|_| Self::new_thread(&mut world)).collect();
        let mut program = Self {
            world,
            driver: Driver::default(),
            threads,
            inline,
            under_io: Vec::new(),
            ceiling: 0,
            own_ceiling: 0,
            excused: false,
            grace: 0,
        };
        let calm = pick(&mut program.world.random, &[150, 1000, 20_000]);
        for step in 1..=STEPS {
            program.step(true);
            if program.world.random.u32(..calm) == 0 {
                program.disturb();
            }
            if step % 1000 == 0 {
                program.driver.relent(&mut program.world);
                program.driver.tick(&mut program.world);
                program.world.paging.memory().pages.check();
                program.check_log();
                program.driver.check_pins(&program.world);
                program.check_loan();
            }
            if step % 5000 == 0 {
                program.quiesce();
            }
        }
        program.finish()
    }

    fn new_thread(world: &mut World) -> Thread {
        let whole = world.tenants[world.random.usize(..world.tenants.len())].pages;
        let pages =
            if world.random.bool() { whole } else { world.random_range(whole, world.caps.1) };
        let (stride, writes) = (
            pick(&mut world.random, &[0, 0, 0, 1, 1, -1, 3, 17]),
            pick(&mut world.random, &[0, 1, 5, 10]),
        );
        Thread {
            activity: Activity::Running,
            access: None,
            pages,
            stride,
            last: pages.start,
            writes,
        }
    }

    fn disturb(&mut self) {
        let (world, index) = (&mut self.world, self.threads.len());
        let thread = &mut self.threads[world.random.usize(..index)];
        match world.random.u8(..8) {
            0 if thread.access.is_none() => *thread = Self::new_thread(world),
            // A signal, or the end of a handler's patience.
            1 if matches!(thread.activity, Activity::Asleep(..)) => {
                thread.activity = Activity::Running
            }
            2 if self.under_io.len() < 4 && world.vm.access(thread.last, true).is_ok() => {
                world.vm.set_pinned(thread.last, true);
                self.under_io.push(thread.last);
            }
            2 => self.under_io.drain(..).for_each(|page| world.vm.set_pinned(page, false)),
            _ => self.driver.disturb(world),
        }
    }

    /// One step of one thread, or of the pager. `starting` says if new accesses may begin.
    fn step(&mut self, starting: bool) {
        let world = &mut self.world;
        world.now += Duration::from_micros(1);
        if world.random.bool() {
            self.driver.step(world);
        } else {
            let index = world.random.usize(..self.threads.len());
            self.step_thread(index, starting);
        }
        if std::mem::take(&mut self.driver.became_child) {
            self.threads.iter_mut().for_each(|thread| thread.activity = Activity::Running);
        }
        for (page, origin) in self.world.take_wakeups() {
            // The kernel withdraws the message of a thread that it wakes.
            self.driver.inbox.retain(|fault| {
                origin != Origin::Kernel || (fault.page, fault.origin) != (page, origin)
            });
            for thread in &mut self.threads {
                if matches!(thread.activity, Activity::Asleep(on, how) if (on, how) == (page, origin))
                {
                    thread.activity = Activity::Running;
                }
            }
        }
        self.check_cap();
    }

    fn step_thread(&mut self, index: usize, starting: bool) {
        let (world, thread) = (&mut self.world, &mut self.threads[index]);
        match std::mem::replace(&mut thread.activity, Activity::Running) {
            asleep @ Activity::Asleep(..) => return thread.activity = asleep,
            Activity::Serving(step) => {
                match world.advance(step) {
                    Some(step) => thread.activity = Activity::Serving(step),
                    None => self.driver.awake |= world.paging.needs_step(),
                }
                return;
            }
            Activity::Running => {}
        }
        if thread.access.is_none() && starting {
            let len = thread.pages.len() as i64;
            let step = if thread.stride == 0 { world.random.i64(0..len) } else { thread.stride };
            thread.last = thread.pages.start
                + ((thread.last - thread.pages.start) as i64 + step).rem_euclid(len) as usize;
            thread.access = Some((thread.last, world.random.u8(..10) < thread.writes));
        }
        let Some((page, write)) = thread.access else { return };
        let origin = match world.vm.access(page, write) {
            Ok(bytes) => {
                assert!(bytes == world.model[page.0 as usize], "{page:?} holds wrong bytes");
                if write {
                    Self::write(page, world);
                }
                return thread.access = None;
            }
            Err(Trap::Sigbus) => {
                assert!(world.is_corrupted(page), "{page:?} was lost for no reason");
                return thread.access = None;
            }
            Err(Trap::Userfault) if !self.inline => Origin::Kernel,
            Err(_) => Origin::Handler,
        };
        let fault = Fault { page, write, origin, thread: index as u32 };
        thread.activity = Activity::Asleep(page, origin);
        if origin == Origin::Kernel {
            return self.driver.inbox.push_back(fault);
        }
        match world.locked(|paging, env| paging.begin(fault, env)).0 {
            Next::Retry | Next::Foreign => thread.activity = Activity::Running,
            Next::Run(ticket)
                if self.inline
                    && ticket.transfer().is_none_or(|it| world.disk.is_swap_file(it.place)) =>
            {
                thread.activity = Activity::Serving(InFlight::new(ticket));
            }
            Next::Run(ticket) => world.paging.hand_over(fault, ticket),
            Next::Wait => {}
        }
        self.driver.awake |= world.paging.needs_step();
    }

    /// Writes zeros, one word over and over, text or noise.
    fn write(page: Page, world: &mut World) {
        let seed = world.random.u64(..);
        let bytes = match seed % 16 {
            0 => ZEROS,
            1 => [seed as u8 | 1; PAGE_BYTES],
            2..8 => contents(seed, 8 + seed as usize % 24),
            _ if world.is_all_text => contents(seed, 4 + seed as usize % 16),
            _ => contents(seed, PAGE_BYTES),
        };
        world.vm.store(page, bytes);
        world.model[page.0 as usize] = bytes;
    }

    fn check_cap(&mut self) {
        let (paging, vm) = (&self.world.paging, &self.world.vm);
        let memory = paging.memory();
        // A ticket may hold a second copy of each of its pages for a moment.
        assert!(
            vm.resident() <= memory.used_frames() + memory.pages.levels().busy,
            "memory is not accounted for"
        );
        // The tier's records may grow by a frame just before a victim's is freed.
        let (used, frames) = (memory.used_frames(), memory.budget.frames);
        let slack = usize::from(memory.tier.frames() > 0);
        let unevictable = memory.areas.pinned() + self.under_io.len() + 2 * memory.budget.recent();
        self.grace = if unevictable >= frames { GRACE } else { self.grace.saturating_sub(1) };
        let (excused, allowed) =
            (paging.is_store_full() || self.grace > 0, self.ceiling.max(frames));
        let was_excused = std::mem::replace(&mut self.excused, excused);
        self.ceiling = if excused || was_excused { used } else { used.min(allowed) };
        assert!(
            used <= self.ceiling + slack,
            "{used} frames are in use, of {frames}, and {unevictable} may be unevictable"
        );
        let (own, size) = (memory.own_bytes(), memory.budget.frame_bytes());
        let allowance = memory.allowance.unwrap_or(usize::MAX);
        // With no store, a borrowed page can leave only for a tier that is the process's own.
        let is_bound = memory.allowance.is_some()
            && (self.world.has_store || memory.borrowed_frames() == 0)
            && !(excused || was_excused)
            && 2 * unevictable + memory.buffers.count() < allowance / size;
        self.own_ceiling = if is_bound { own.min(self.own_ceiling.max(allowance)) } else { own };
        assert!(
            own <= self.own_ceiling + (slack + 2 * LEAST_COPIES) * size,
            "it has {own} bytes of its own, and is allowed {allowance}; {:?}, {} borrowed",
            memory.pages.levels(),
            memory.borrowed_frames()
        );
    }

    /// The log's live pages are those that the page table names, and those being written.
    fn check_log(&self) {
        let Memory { pages, tier, .. } = self.world.paging.memory();
        let copies = pages.touched_in(PageRange::ALL).filter_map(|(_, entry)| match entry {
            Entry::Swapped(copy) => copy.packed(),
            Entry::Compressed(item) => tier.copy_of(item)?.packed(),
            entry => pages[entry.frame()?].copy?.packed(),
        });
        let (named, live) = (copies.count(), pages.log().check());
        assert!(
            named == live || (named < live && self.world.paging.has_tickets()),
            "the log leaks"
        );
    }

    /// What counts as borrowed takes no memory of its own.
    fn check_loan(&self) {
        let borrowed = self.world.paging.memory().pages.loan().len();
        let busy = self.world.paging.memory().pages.levels().busy;
        let in_flight = busy + self.world.paging.memory().pages.surplus();
        assert!(
            borrowed <= self.world.vm.shared() + in_flight,
            "a borrowed page was copied unseen"
        );
    }

    /// Lets every access that has begun end, with no help from a tick.
    fn quiesce(&mut self) {
        for _ in 0..STEPS_TO_FINISH {
            if self.driver.is_idle() && self.threads.iter().all(|thread| thread.access.is_none()) {
                return;
            }
            self.step(false);
        }
        let memory = self.world.paging.memory();
        let stuck = self.threads.iter().filter_map(|thread| thread.access);
        let stuck: Vec<_> = stuck.map(|(page, _)| (page, memory.pages.frame_of(page))).collect();
        let (levels, free, idle) =
            (memory.pages.levels(), memory.free_frames(), self.driver.is_idle());
        panic!(
            "a fault never ends: {stuck:?}; {levels:?}, {free} frames free, driver idle: {idle}"
        );
    }

    /// Reads every page, discards them all, and looks for what is left.
    fn finish(mut self) -> Tally {
        let all: Vec<Page> =
            self.world.tenants.iter().flat_map(|tenant| tenant.pages.iter()).collect();
        self.threads.truncate(1);
        for page in all {
            self.threads[0].access = Some((page, false));
            self.quiesce();
        }
        self.driver.wind_up(&mut self.world);
        self.check_log();
        let (memory, vm) = (self.world.paging.memory(), &self.world.vm);
        let (pages, swap) = (&memory.pages, memory.pages.swap());
        let left = [
            memory.used_frames(),
            pages.total().touched,
            swap.used(),
            pages.parking_slots_used(),
            vm.resident(),
            vm.restricted(),
        ];
        assert_eq!(
            left, [0; 6],
            "frames, pages, swap slots, parking slots, memory or restrictions leak"
        );
        assert_eq!(memory.buffers.available(), memory.buffers.count(), "buffers leak");
        Tally { faults: memory.tenants.totals().faults.get(), ..self.world.tally }
    }
}
