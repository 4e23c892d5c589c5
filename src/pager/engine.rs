//! The pager's state. One thread owns it, so there is no lock; other threads send it closures.
#![allow(unsafe_code)]

use std::collections::{BTreeMap, VecDeque};
use std::ops::Range;
use std::os::fd::{AsFd, OwnedFd};
use std::sync::atomic::{AtomicBool, AtomicU32};
use std::sync::{Arc, Mutex};

use nix::sys::epoll::{Epoll, EpollCreateFlags};
use nix::sys::signalfd::SignalFd;

use super::areas::Areas;
use super::around::Guesses;
use super::budget::Budget;
use super::buffers::Buffers;
use super::compress::Compressor;
use super::fault::Fault;
use super::outside::Outside;
use super::pages::{FrameId, Pages};
use super::progress::Progress;
use super::readahead::Streams;
use super::sampler::Sampler;
use super::tenants::{OnThrashing, Tenants};
use super::transfer::{Job, Wanted};
use crate::options::{Feature, Options};
use crate::policy::Policy;
use crate::record::Recorder;
use crate::stats::Counters;
use crate::store::Store;
use crate::store::layers::{Backend, Layers};
use crate::store::queue::Queue;
use crate::store::space::Space;
use crate::sys::keepalive::hold_until_exit;
use crate::sys::mailbox::Mailbox;
use crate::sys::memory::{Mapping, Memory, Plot};
use crate::sys::thread::Thread;
use crate::sys::{self, uffd::Uffd};
use crate::tenancy::Governor;
use crate::tenancy::link::{Invitation, Ledger};
use crate::tracking::{mprotect::Guards, uffd::Parking};
use crate::{Allocation, Error, Result, Tracking};

/// The most bytes in one transfer, unless a page is larger.
pub const RUN_BYTES: usize = 1 << 20;
/// Address space for parked pages, unless the cap asks for more.
const PARKING_BYTES: usize = 1 << 38;

pub type PolicyMaker = Arc<dyn Fn() -> Box<dyn Policy> + Send + Sync>;

/// What the engine shares with the program's threads.
pub struct Shared {
    pub ledger: Plot<Ledger>,
    pub mailbox: Mailbox<Engine>,
    pub thread: Mutex<Option<Thread>>,
    /// In exact mode: the page last touched must be closed before the next reference.
    pub unsettled: AtomicBool,
    /// Whether the engine stands still for a fork.
    pub paused: AtomicU32,
}

/// What an engine is made from.
pub struct Parts {
    pub options: Options,
    pub budget: Budget,
    pub policy: Box<dyn Policy>,
    /// Makes more of the policy, for tenants that are kept apart.
    pub maker: Option<PolicyMaker>,
    pub store: Option<Arc<dyn Store>>,
    pub uffd: Option<Uffd>,
    pub on_thrashing: Option<OnThrashing>,
    /// It pages a whole heap, so it keeps its descriptors out of the program's reach.
    pub heap: bool,
    /// The run whose supervisor sets the cap.
    pub invitation: Option<Invitation>,
}

impl Parts {
    pub fn new(options: Options, budget: Budget, policy: Box<dyn Policy>) -> Self {
        let (maker, store, uffd, on_thrashing, invitation) = Default::default();
        Self { options, budget, policy, maker, store, uffd, on_thrashing, heap: false, invitation }
    }
}

/// What belongs to one process, and is made anew in a forked child.
pub struct Ports {
    pub memory: Memory,
    pub bell: SignalFd,
    /// Whatever else may wake the engine: see `outside`.
    pub others: Epoll,
    pub io: Queue<Job>,
    pub recorder: Option<Recorder>,
}

impl Ports {
    pub fn open(shared: &Arc<Shared>, options: &Options, layers: &Layers) -> Result<Self> {
        let theirs = shared.clone();
        let ring = Arc::new(move || theirs.mailbox.ring());
        let recorder = options.record.as_deref().map(Recorder::append).transpose();
        Ok(Self {
            // SAFETY: the engine passes only addresses in its areas, buffers and parking area, and
            // frees a page only when its bytes are safe elsewhere (see `pages`).
            memory: unsafe { Memory::new(options.allows(Feature::ProcessMadvise)) },
            bell: shared.mailbox.open().map_err(Error::os("make a signalfd"))?,
            others: Epoll::new(EpollCreateFlags::EPOLL_CLOEXEC).map_err(Error::os("use epoll"))?,
            io: Queue::new(layers, options.allows(Feature::IoUring), ring),
            recorder: recorder.map_err(Error::os("open the file of --record"))?,
        })
    }
}

pub struct Engine {
    pub shared: Arc<Shared>,
    pub options: Options,
    pub budget: Budget,
    pub pages: Pages,
    pub areas: Areas,
    /// Where the next mapping of a heap is to go.
    pub cursor: usize,
    pub uffd: Uffd,
    /// `/dev/userfaultfd`, with which a child keeps the full mode after privileges were dropped.
    pub device: Option<OwnedFd>,
    /// Whether the userfaultfd is sure to stay open until the last thread has ended.
    pub uffd_outlives_threads: bool,
    pub ports: Ports,
    pub outside: Outside,
    pub layers: Layers,
    pub parking: Parking,
    /// Present under the `mprotect` tracker.
    pub guards: Option<Guards>,
    pub tenants: Tenants,
    pub governor: Governor,
    pub sampler: Sampler,
    pub compressor: Compressor,
    pub pins: Vec<Range<u64>>,
    /// Pages in locked areas.
    pub locked: usize,
    /// Faults that wait for I/O, for a frame, or for their tenant's turn.
    pub waiting: Vec<Fault>,
    /// The page that the engine itself is waiting for.
    pub fetching: Option<u64>,
    pub progress: Progress,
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
    pub guesses: Guesses,
    /// Pages to read ahead when there is room.
    pub wanted: VecDeque<Wanted>,
    pub buffers: Buffers,
    pub zeros: Mapping,
    /// Why the store takes no more pages, while that lasts.
    pub full: Option<String>,
    pub warned: bool,
    /// Pages that could not be read back, and why.
    pub lost: BTreeMap<u64, String>,
    pub stopping: bool,
}

/// Gives up what the options forbid.
pub fn restrict(mut uffd: Uffd, options: &Options) -> Uffd {
    uffd.can_move &= options.allows(Feature::Move);
    uffd.can_poison &= options.allows(Feature::Poison);
    uffd
}

impl Engine {
    pub fn new(parts: Parts, shared: Arc<Shared>, notices: &mut Vec<String>) -> Result<Self> {
        let Parts { options, budget, policy, maker, store, uffd, on_thrashing, heap, invitation } =
            parts;
        if heap {
            sys::thread::mark_serving_heap();
            // SAFETY: this thread is new. If the call is forbidden, it shares the program's table.
            let _ = unsafe { sys::fds::go_apart(&[]) };
        }
        let full = options.allows(Feature::KernelFaults);
        let device = (heap && full).then(Uffd::device).flatten();
        let uffd = restrict(uffd.map_or_else(|| Uffd::open(full, None), Ok)?, &options);
        let run = invitation.map_or_else(sys::random, |invitation| invitation.run);
        let layers = Layers::new(match store {
            Some(store) => Backend::Other(store),
            None => Backend::open(&options, run, notices)?,
        });
        let page = budget.page;
        let slots = Space::new(options.swap_limit.unwrap_or(usize::MAX) / page);
        let least = budget.cap.saturating_mul(3).min(1 << 44);
        // Under a limit on address space, settle for what this cap needs.
        let parking = Parking::new(&uffd, least.max(PARKING_BYTES), page)
            .or_else(|_| Parking::new(&uffd, least, page))?;
        let (ports, no_space) =
            (Ports::open(&shared, &options, &layers)?, || Error::os("reserve I/O buffers"));
        let allocation = options.allocation.unwrap_or(Allocation::Global);
        let mut engine = Self {
            pages: Pages::new(policy, slots, page),
            areas: Areas::default(),
            cursor: 0,
            uffd,
            device,
            uffd_outlives_threads: false,
            buffers: Buffers::new(&budget, &ports.memory).map_err(no_space())?,
            ports,
            outside: Outside::new(invitation),
            layers,
            parking,
            guards: (options.tracking == Tracking::Mprotect).then(|| Guards::new(Self::trap)),
            tenants: Tenants::new(maker, on_thrashing),
            governor: Governor::new(&options, budget.cap, allocation, 0),
            sampler: Sampler::new(),
            compressor: Compressor::default(),
            pins: Vec::new(),
            locked: 0,
            waiting: Vec::new(),
            fetching: None,
            progress: Progress::default(),
            window: VecDeque::new(),
            openings: 0,
            closing: VecDeque::new(),
            close_credit: 0,
            buffered: VecDeque::new(),
            unwritten: Vec::new(),
            writing: 0,
            streams: Streams::default(),
            guesses: Guesses::default(),
            wanted: VecDeque::new(),
            zeros: Mapping::new(RUN_BYTES.max(page)).map_err(no_space())?,
            full: None,
            warned: false,
            lost: BTreeMap::new(),
            stopping: false,
            options,
            budget,
            shared,
        };
        if heap {
            engine.add_tenant(0..u64::MAX, None)?;
        }
        engine.resize(engine.governor.cap);
        engine.meet_the_outside(false);
        Ok(engine)
    }

    /// Call it before a page with contents leaves its place.
    pub fn keep_uffd_open(&mut self) {
        // The program's own table of descriptors lasts as long as any of its threads.
        if !std::mem::replace(&mut self.uffd_outlives_threads, true)
            && sys::thread::has_own_fds()
            && let Err(cause) =
                hold_until_exit(self.uffd.as_fd(), self.options.allows(Feature::IoUring))
        {
            sys::say(&format!(
                "neither io_uring nor AIO can be used ({cause}), so a system call that is under way \
                 when this process is killed may read zeros; allow io_setup and io_submit"
            ));
        }
    }

    pub fn counters(&self) -> &Counters {
        &self.shared.ledger.counters
    }

    /// The addresses of `count` pages.
    pub fn span(&self, first: u64, count: usize) -> Range<usize> {
        self.bytes_of(&(first..first + count as u64))
    }

    pub fn bytes_of(&self, pages: &Range<u64>) -> Range<usize> {
        pages.start as usize * self.budget.page..pages.end as usize * self.budget.page
    }

    pub fn page_at(&self, address: usize) -> u64 {
        (address >> self.budget.page.trailing_zeros()) as u64
    }

    pub fn pages_over(&self, bytes: &Range<usize>) -> Range<u64> {
        let first = self.page_at(bytes.start);
        first..if bytes.is_empty() { first } else { self.page_at(bytes.end - 1) + 1 }
    }

    pub fn is_pinned(&self, page: u64) -> bool {
        self.pins.iter().any(|pin| pin.contains(&page))
            || (self.locked > 0 && self.areas.get(page).is_some_and(|area| area.locked))
    }

    pub fn free_frames(&self) -> usize {
        self.budget.frames.saturating_sub(self.pages.held())
    }

    /// Brings the sizes in the statistics up to date.
    pub fn publish(&self) {
        let counters = self.counters();
        let bytes = |pages: usize| (pages * self.budget.page) as u64;
        counters.cap_bytes.set(self.budget.cap as u64);
        counters.page_bytes.set(bytes(1));
        counters.set_resident(bytes(self.pages.held() + self.buffers.resident()));
        counters.touched_bytes.set(bytes(self.pages.total.touched));
        counters.stored_bytes.set(bytes(self.pages.slots.used()));
        counters.compressed_bytes.set(bytes(self.pages.pool.pages()));
    }

    /// Stops the process over a call that the pager cannot do without.
    pub fn must<T>(outcome: nix::Result<T>, step: &str) -> T {
        outcome.unwrap_or_else(|cause| sys::fatal(&format!("cannot {step}: {cause}")))
    }
}
