//! The pager's thread. It alone changes page states, so there is no lock; it starts I/O and goes on,
//! so one slow read holds up no other fault. Other threads send it closures.
#![allow(unsafe_code)]

use std::collections::{BTreeMap, VecDeque};
use std::ops::Range;
use std::os::fd::AsFd;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::time::{Duration, Instant};

use crossbeam_channel::Receiver;
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use nix::sys::eventfd::EventFd;

use super::budget::Budget;
use super::fault::Fault;
use super::pages::{FrameId, Pages};
use super::readahead::Streams;
use super::transfer::{Job, Wanted};
use crate::options::{Feature, Options};
use crate::policy::Policy;
use crate::stats::Counters;
use crate::store::queue::Queue;
use crate::store::slots::Slots;
use crate::store::{Store, swap::Swap};
use crate::sys::memory::{Mapping, Memory};
use crate::sys::{self, uffd::Uffd};
use crate::tracking::{mprotect::Guards, uffd::Parking};
use crate::{Error, OnSwapFull, Result, Tracking};

/// How long to poll before sleeping. Waking a sleeping thread costs as much as a fifth of a read.
const SPIN: Duration = Duration::from_micros(200);
/// A yield that takes this long shows that the processors are all in use.
const CROWDED: Duration = Duration::from_micros(700);
/// How often to retry a full store, and to give free space back.
const TICK: Duration = Duration::from_millis(250);
/// The most bytes in one transfer, unless a page is larger.
pub const RUN_BYTES: usize = 1 << 20;
/// Address space for parked pages, unless the cap asks for more.
const PARKING_BYTES: usize = 1 << 38;

pub type Request = Box<dyn FnOnce(&mut Engine) + Send>;

/// What the engine shares with the program's threads.
pub struct Shared {
    pub counters: Counters,
    /// Rung when a request or an I/O outcome is waiting.
    pub bell: Arc<EventFd>,
    /// In exact mode: the page last touched must be closed before the next reference.
    pub unsettled: AtomicBool,
}

/// What an engine is made from.
pub struct Parts {
    pub options: Options,
    pub budget: Budget,
    pub policy: Box<dyn Policy>,
    pub store: Option<Arc<dyn Store>>,
    pub uffd: Option<Uffd>,
}

pub struct Engine {
    pub shared: Arc<Shared>,
    pub budget: Budget,
    pub pages: Pages,
    pub uffd: Uffd,
    pub memory: Memory,
    pub parking: Parking,
    /// Present under the `mprotect` tracker.
    pub guards: Option<Guards>,
    pub io: Queue<Job>,
    /// Each region's end, by its first page.
    pub regions: BTreeMap<u64, u64>,
    pub pins: Vec<Range<u64>>,
    /// Faults that wait for I/O or for a frame.
    pub waiting: Vec<Fault>,
    /// The pages that faults last asked for. They are not evicted, so that an instruction can finish.
    pub recent: VecDeque<u64>,
    /// Open pages, oldest first, for a policy that wants every hit.
    pub window: VecDeque<(FrameId, u32)>,
    pub openings: u32,
    /// Pages whose R was cleared, still to be closed, and how many of them may be closed now.
    pub closing: VecDeque<FrameId>,
    pub close_credit: usize,
    pub buffered: VecDeque<FrameId>,
    pub unwritten: Vec<FrameId>,
    pub writing: usize,
    pub streams: Streams,
    /// Pages to read ahead when there is room.
    pub wanted: VecDeque<Wanted>,
    pub buffers: Mapping,
    pub buffer_slots: Slots,
    pub zeros: Mapping,
    /// Why the store takes no more pages, while that lasts.
    pub full: Option<String>,
    pub warned: bool,
    pub on_full: OnSwapFull,
    /// Pages that could not be read back, and why.
    pub lost: BTreeMap<u64, String>,
    pub stopping: bool,
}

impl Engine {
    pub fn new(parts: Parts, shared: Arc<Shared>, notices: &mut Vec<String>) -> Result<Self> {
        let Parts { options, budget, policy, store, uffd } = parts;
        let mut uffd =
            uffd.map_or_else(|| Uffd::open(options.allows(Feature::KernelFaults)), Ok)?;
        uffd.can_move &= options.allows(Feature::Move);
        uffd.can_poison &= options.allows(Feature::Poison);
        let (store, ring_files) = match store {
            Some(store) => (store, None),
            None => {
                let direct = options.allows(Feature::DirectIo);
                let swap = Arc::new(Swap::open(&options.swap_dirs, direct, notices)?);
                let ring = swap.direct && options.allows(Feature::IoUring);
                (swap.clone() as Arc<dyn Store>, ring.then_some(swap))
            }
        };
        let page = budget.page;
        let mut pages =
            Pages::new(policy, Slots::new(options.swap_limit.unwrap_or(usize::MAX) / page));
        pages.resize(budget.frames);
        let least = budget.cap.saturating_mul(3).min(1 << 44);
        // Under a limit on address space, settle for what this cap needs.
        let parking = Parking::new(&uffd, least.max(PARKING_BYTES), page)
            .or_else(|_| Parking::new(&uffd, least, page))?;
        let reserve = |bytes: usize| Mapping::new(bytes).map_err(Error::os("reserve I/O buffers"));
        let guards = (options.tracking == Tracking::Mprotect).then(Guards::new).transpose();
        let engine = Self {
            pages,
            // SAFETY: the engine passes only addresses in its regions, buffers and parking area,
            // and frees a page only when its bytes are safe elsewhere (see `pages`).
            memory: unsafe { Memory::new(options.allows(Feature::ProcessMadvise)) },
            parking,
            uffd,
            guards: guards.map_err(Error::os("set up the mprotect tracker"))?,
            io: Queue::new(store, ring_files, shared.bell.clone()),
            regions: BTreeMap::new(),
            pins: Vec::new(),
            waiting: Vec::new(),
            recent: VecDeque::new(),
            window: VecDeque::new(),
            openings: 0,
            closing: VecDeque::new(),
            close_credit: 0,
            buffered: VecDeque::new(),
            unwritten: Vec::new(),
            writing: 0,
            streams: Streams::default(),
            wanted: VecDeque::new(),
            buffers: reserve(Budget::most_buffers(page) * page)?,
            buffer_slots: Slots::new(budget.buffers),
            zeros: reserve(RUN_BYTES.max(page))?,
            full: None,
            warned: false,
            on_full: options.on_swap_full,
            lost: BTreeMap::new(),
            stopping: false,
            budget,
            shared,
        };
        engine.publish();
        Ok(engine)
    }

    /// The addresses of `count` pages.
    pub fn span(&self, first: u64, count: usize) -> Range<usize> {
        let start = first as usize * self.budget.page;
        start..start + count * self.budget.page
    }

    pub fn page_at(&self, address: usize) -> u64 {
        (address / self.budget.page) as u64
    }

    pub fn region_of(&self, page: u64) -> Option<Range<u64>> {
        let (start, end) = self.regions.range(..=page).next_back()?;
        (page < *end).then_some(*start..*end)
    }

    pub fn is_pinned(&self, page: u64) -> bool {
        self.pins.iter().any(|pin| pin.contains(&page))
    }

    pub fn free_frames(&self) -> usize {
        self.budget.frames.saturating_sub(self.pages.held())
    }

    /// Brings the sizes in the statistics up to date.
    pub fn publish(&self) {
        let counters = &self.shared.counters;
        let bytes = |pages: usize| (pages * self.budget.page) as u64;
        let buffers = if counters.pages_read.get() > 0 { self.budget.buffers } else { 0 };
        let resident = bytes(self.pages.held() + buffers);
        counters.cap_bytes.set(self.budget.cap as u64);
        counters.page_bytes.set(bytes(1));
        counters.resident_bytes.set(resident);
        counters.peak_resident_bytes.set(resident.max(counters.peak_resident_bytes.get()));
        counters.touched_bytes.set(bytes(self.pages.touched));
        counters.stored_bytes.set(bytes(self.pages.slots.used()));
    }

    /// Waits for something to do. Returns whether there are faults, traps and a rung bell.
    fn wait(&self, timeout: Option<Duration>) -> [bool; 3] {
        let (uffd, bell) = (self.uffd.as_fd(), self.shared.bell.as_fd());
        let traps = self.guards.as_ref().map_or(bell, AsFd::as_fd);
        let mut fds = [uffd, traps, bell, self.io.ring_fd().unwrap_or(bell)]
            .map(|fd| PollFd::new(fd, PollFlags::POLLIN));
        let millis = timeout.map(|time| time.as_micros().div_ceil(1000) as u16);
        let _ = poll(&mut fds, PollTimeout::from(millis));
        [0, 1, 2].map(|i| fds[i].any().unwrap_or(true))
    }

    /// Waits until no transfer is in flight.
    pub fn drain(&mut self) {
        while !self.io.is_idle() {
            self.io.submit();
            if !self.finish_transfers() {
                std::thread::sleep(Duration::from_micros(20));
            }
        }
    }

    pub fn run(mut self, requests: &Receiver<Request>) {
        // With one processor, polling would only keep the program from running.
        let cores = std::thread::available_parallelism().map_or(1, usize::from);
        let spin = if cores > 1 { SPIN } else { Duration::ZERO };
        let (mut active, mut tick) = (Instant::now(), None::<Instant>);
        let (mut busy, mut events, mut crowded_until) = (false, Vec::new(), active);
        while !self.stopping {
            let now = Instant::now();
            let polling = busy || (now - active < spin && now >= crowded_until);
            if polling && !busy {
                // The thread that was just woken may be waiting for this very processor.
                std::thread::yield_now();
                // So may a stranger, who then keeps it for a whole time slice, where a sleeper
                // would have been run at once. Lose only a small share of the time to finding out.
                let away = now.elapsed();
                if away > CROWDED {
                    crowded_until = now + (away * 32).min(TICK);
                }
            }
            let until_tick = tick.map(|at| at.saturating_duration_since(now));
            let [faults, traps, rung] =
                self.wait(if polling { Some(Duration::ZERO) } else { until_tick });
            if faults {
                self.uffd.read(&mut events);
                events.drain(..).for_each(|event| self.on_fault(event));
                self.io.submit();
            }
            if traps {
                self.on_traps();
            }
            if rung {
                let _ = self.shared.bell.read();
                requests.try_iter().for_each(|request| request(&mut self));
            }
            let finished = self.finish_transfers();
            self.retry_waiting();
            busy = self.reclaim() | self.read_ahead() | self.close_some();
            busy |= !self.io.submit();
            if tick.is_some_and(|at| at <= now) {
                tick = None;
                self.tidy();
                busy = true;
            }
            let stuck = self.full.is_some() || self.pages.held() > self.budget.frames;
            if tick.is_none() && (stuck || self.pages.slots.has_idle()) {
                tick = Some(now + TICK);
            }
            // Nothing else will wake a fault that waits for no transfer.
            busy |= !self.waiting.is_empty() && self.io.is_idle();
            self.publish();
            if faults || traps || rung || finished || busy {
                active = Instant::now();
            }
        }
        self.drain();
    }

    /// The slow, periodic work.
    fn tidy(&mut self) {
        let page = self.budget.page as u64;
        for slots in self.pages.slots.take_idle() {
            self.io.store.release(slots.start as u64 * page..slots.end as u64 * page);
        }
        self.retry_full_store();
    }

    /// Stops the process over a call that the pager cannot do without.
    pub fn must<T>(outcome: nix::Result<T>, step: &str) -> T {
        outcome.unwrap_or_else(|cause| sys::fatal(&format!("cannot {step}: {cause}")))
    }
}
