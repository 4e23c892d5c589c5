//! The pager's own thread: it does the background work, serves the program's requests, and serves the
//! faults that do not serve themselves.
#![allow(unsafe_code)]

use std::io;
use std::mem::{forget, replace};
use std::ops::Range;
use std::os::fd::{AsFd, AsRawFd, OwnedFd, RawFd};
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::{Duration, Instant};

use nix::poll::{PollFd, PollFlags, PollTimeout, poll};

use super::driver::{Driver, Verdict};
use super::outside::Outside;
use super::shared::{Locked, Shared, State};
use super::steering::{OnThrashing, Steering, publish_tenants};
use crate::error::{Error, Result};
use crate::options::{Feature, Options, Serve};
use crate::paging::areas::Area;
use crate::paging::budget::Budget;
use crate::paging::machine::{Config, Paging};
use crate::paging::replacement::Replacement;
use crate::paging::tenants::{Backing, TenantId, Tenants};
use crate::paging::waiting::{Fault, Origin};
use crate::record::Recorder;
use crate::stats::Stats;
use crate::store::Store;
use crate::store::layers::{Backend, Broken, Layers};
use crate::store::stores::Stores;
use crate::sys::doorbell::{Bell, Doorbell};
use crate::sys::mailbox::Mailbox;
use crate::sys::memory::{DUMPED, MmapBox};
use crate::sys::stderr::{fatal, must, say};
use crate::sys::uffd::{Message, Uffd};
use crate::sys::{fds, info, marks, process};
use crate::tenancy::governor::PERIOD;
use crate::tenancy::link::{Invitation, Ledger};
use crate::units::Bytes;
use crate::vm::interface::Vm;
use crate::vm::page::{Location, Page, PageRange};
use crate::vm::uffd::{OwnMemory, UffdVm};

/// How long to poll before sleeping. Waking a sleeping thread costs as much as a fifth of a read.
const SPIN: Duration = Duration::from_micros(200);
/// A yield that takes this long shows that the processors are all in use.
const CROWDED: Duration = Duration::from_micros(700);
const LONGEST_RETREAT: Duration = Duration::from_millis(250);
/// How often a busy engine looks up to see who else wants it.
const GLANCE: Duration = Duration::from_micros(500);
/// Ticks between retries of a full store, and between rounds of giving free space back.
const TICKS_TO_TIDY: u32 = 3;
/// The most that a flush writes while faults wait.
const FLUSH_BYTES: usize = 4 << 20;
const NO_SHARED_FILE: &str =
    "a shared file stays with the parent at a fork; map it again in the child";

/// What an engine is made from.
pub struct Parts {
    pub options: Options,
    pub budget: Budget,
    pub replacement: Replacement,
    pub store: Option<Arc<dyn Store>>,
    pub uffd: Option<Uffd>,
    pub on_thrashing: Option<OnThrashing>,
    /// It pages a whole heap, so it keeps its descriptors out of the program's reach.
    pub heap: bool,
    /// The run whose supervisor sets the cap.
    pub invitation: Option<Invitation>,
}

impl Parts {
    pub fn new(options: Options, budget: Budget, replacement: Replacement) -> Self {
        let (store, uffd, on_thrashing, invitation) = Default::default();
        Self { options, budget, replacement, store, uffd, on_thrashing, heap: false, invitation }
    }
}

pub struct Engine {
    options: Options,
    driver: Driver,
    steering: Steering,
    outside: Outside,
    bell: Bell,
    /// `/dev/userfaultfd`, with which a child keeps the full mode after privileges were dropped.
    device: Option<OwnedFd>,
    stopping: bool,
}

fn open_uffd(options: &Options, exact: bool, device: Option<&OwnedFd>) -> Result<Uffd> {
    let mut uffd = Uffd::open(options.delivery(), device)?;
    // A thread must not go on before the tracker has closed what it should.
    uffd.wakes_on_install &= !exact;
    Ok(uffd)
}

fn open_bell(doorbell: &Doorbell, options: &Options) -> Result<Bell> {
    let bell = doorbell.open(options.serve == Serve::Inline);
    bell.map_err(Error::os("make a descriptor to wake the pager's thread"))
}

fn open_recorder(options: &Options) -> Result<Option<Recorder>> {
    options
        .record
        .as_deref()
        .map(Recorder::append)
        .transpose()
        .map_err(Error::os("open the file of --record"))
}

/// Starting, and the event loop.
impl Engine {
    pub fn new(parts: Parts, doorbell: Arc<Doorbell>, notices: &mut Vec<String>) -> Result<Self> {
        let Parts { options, budget, replacement, store, uffd, on_thrashing, heap, invitation } =
            parts;
        if heap {
            marks::mark_serving_heap();
            // SAFETY: this thread is new. If the call is forbidden, it shares the program's table.
            let _ = unsafe { fds::unshare_table(&[]) };
        }
        let device = (heap && options.allows(Feature::KernelFaults)).then(Uffd::device).flatten();
        let uffd = uffd.map_or_else(|| open_uffd(&options, budget.exact, None), Ok)?;
        let run = invitation.map_or_else(process::random, |invitation| invitation.run);
        let backend = store.map_or_else(
            || Backend::open(&options, run, notices),
            |store| Ok(Backend::Other(store)),
        )?;
        let size = budget.page_size;
        let own = OwnMemory::reserve(
            budget.cap_bytes,
            size,
            Budget::most_buffers(size),
            budget.longest_run(),
        )?;
        let ledger =
            Arc::new(MmapBox::<Ledger>::new().map_err(Error::os("map the pager's own memory"))?);
        let config = Config {
            budget,
            replacement,
            tenants: Tenants::new(ledger.clone(), process::random()),
            compress: options.compress,
            cluster: budget.pages_in(options.cluster),
            swap_slots: options.swap_limit.unwrap_or(usize::MAX) / size,
            parking_slots: own.parking_slots(),
        };
        // SAFETY: the paging passes only pages of its areas, and what its tickets have to themselves. It
        // frees a page only when its bytes are safe elsewhere (see `paging::pages`).
        let vm = Arc::new(unsafe { UffdVm::new(uffd, Arc::new(own), &options) }?);
        let (paging, stores) = (Paging::new(config, &*vm), Stores::new(Layers::new(backend), size));
        let state = State::new(paging, vm, stores, open_recorder(&options)?, options.on_swap_full);
        let (outside, bell) = (Outside::new(invitation)?, open_bell(&doorbell, &options)?);
        let shared = Arc::new(Shared::new(ledger, doorbell, options.serve == Serve::Inline, state));
        let mut state = shared.lock();
        let mut engine = Self {
            driver: Driver::new(shared.clone(), &state, options.allows(Feature::IoUring)),
            steering: Steering::new(
                &options,
                budget.cap_bytes,
                on_thrashing,
                !budget.exact && invitation.is_none(),
            ),
            options,
            outside,
            bell,
            device,
            stopping: false,
        };
        if heap {
            engine.add_tenant(PageRange::ALL, Backing::Zeros, &mut state)?;
        }
        let State { paging, vm, .. } = &mut *state;
        paging.resize(engine.steering.cap_bytes(), &**vm);
        engine.outside.connect(&shared, &engine.steering, &mut state);
        Ok(engine)
    }

    /// Waits for something to do, and attends to all of it but faults, mail and I/O. Returns whether the
    /// userfaultfd has something to say.
    fn wait(&mut self, mailbox: &Mailbox<Self>, timeout: Option<Duration>) -> bool {
        let (driver, shared) = (&self.driver, self.driver.shared());
        // A process can end at any moment, and tells no one.
        if self.options.record.is_some() {
            shared.lock().recorder.iter_mut().for_each(Recorder::flush);
        }
        let sleeping = timeout != Some(Duration::ZERO);
        shared.doorbell.set_asleep(sleeping);
        let called = shared.doorbell.take_rung() || mailbox.has_mail() || driver.has_outcome();
        let timeout = if called { Some(Duration::ZERO) } else { timeout };
        let (uffd, bell) = (driver.vm().uffd().as_fd(), self.bell.as_fd());
        let mut fds = [bell, self.outside.as_fd(), uffd, driver.ring_fd().unwrap_or(bell)]
            .map(|fd| PollFd::new(fd, PollFlags::POLLIN));
        let millis = timeout.map(|time| time.as_micros().div_ceil(1000) as u16);
        let _ = poll(&mut fds, PollTimeout::from(millis));
        shared.doorbell.set_asleep(false);
        shared.doorbell.take_rung();
        let [rung, others, faults] = [0, 1, 2].map(|i| fds[i].any().unwrap_or(true));
        if rung {
            self.bell.clear();
        }
        if others {
            self.outside.attend(shared, &mut self.steering);
        }
        faults
    }

    /// With its userfaultfd closed, absent pages would read as zeros.
    fn lose_descriptors(&self, cause: nix::Error) -> ! {
        let vm = self.driver.vm();
        for (pages, _) in
            self.driver.shared().lock().paging.memory().areas.iter_within(PageRange::ALL)
        {
            let _ = vm.memory().protect(vm.bytes_of(pages), libc::PROT_NONE);
        }
        // A forked child that closes everything is most often about to exec.
        std::thread::sleep(Duration::from_secs(1));
        fatal(&format!("cannot read page faults ({cause}); do not close a pager's descriptors"))
    }

    /// Serves the faults that the kernel has queued. Returns whether there were any.
    fn serve_messages(&mut self, messages: &mut Vec<Message>) -> bool {
        if let Err(cause) = self.driver.vm().uffd().read(messages) {
            self.lose_descriptors(cause);
        }
        let any = !messages.is_empty();
        for message in messages.drain(..) {
            let page = self.driver.vm().page_at(message.address);
            self.driver.on_fault(Fault {
                page,
                write: message.write,
                origin: Origin::Kernel,
                thread: message.thread,
            });
        }
        // Telling the disk costs as much for one as for many.
        self.driver.submit();
        any
    }

    pub fn run(mut self: Box<Self>, mailbox: &Mailbox<Self>) {
        let (shared, start) = (self.driver.shared().clone(), Instant::now());
        // With one processor, polling would only keep the program from running.
        let spin = if info::has_spare_processor() { SPIN } else { Duration::ZERO };
        let (mut poll_until, mut crowded_until, mut glanced) = (start, start, start);
        let (mut tick, mut ticks, mut stirred) = (None::<Instant>, 0, false);
        let (mut busy, mut messages) = (true, Vec::new());
        while !self.stopping {
            let (now, mut has_messages) = (Instant::now(), !shared.inline);
            if !busy && (now >= poll_until || now < crowded_until) {
                has_messages |=
                    self.wait(mailbox, tick.map(|at| at.saturating_duration_since(now)));
                glanced = now;
            } else if now - glanced > GLANCE {
                has_messages |= self.wait(mailbox, Some(Duration::ZERO));
                glanced = now;
            } else if !busy {
                // The thread that was just woken may be waiting for this very processor.
                std::thread::yield_now();
                // So may a stranger, who then keeps it for a whole time slice, where a sleeper
                // would have been run at once. Lose only a small share of the time to finding out.
                let away = now.elapsed();
                if away > CROWDED {
                    crowded_until = now + (away * 32).min(LONGEST_RETREAT);
                }
            }
            let mut active =
                (has_messages && self.serve_messages(&mut messages)) | mailbox.has_mail();
            mailbox.serve(&mut self);
            active |= self.driver.reap();
            busy = self.driver.step();
            if active || busy {
                // A thread that polls makes every unmapping dearer, and those who serve themselves do
                // not wait for it.
                if !shared.inline || self.driver.has_transfers() {
                    poll_until = Instant::now() + spin;
                }
                stirred = true;
                self.outside.nudge_supervisor(&shared.ledger);
            }
            if tick.is_some_and(|at| at <= now) {
                ticks += 1;
                let stirred = std::mem::take(&mut stirred) | shared.stirred.swap(false, SeqCst);
                tick = (self.tick(ticks % TICKS_TO_TIDY == 0) || stirred).then_some(now + PERIOD);
                busy = self.driver.step();
            } else if tick.is_none()
                && (stirred
                    || shared.stirred.load(SeqCst)
                    || shared.lock().paging.swap_space().has_idle())
            {
                tick = Some(now + PERIOD);
            }
        }
        let state = self.driver.settle(&shared, PageRange::ALL);
        // In a forked child, the mappings outlive the pager.
        state.vm.reset_buffers(0);
        if self.outside.has_children() && matches!(state.stores.layers.own(), Backend::Other(_)) {
            // Dropping it could remove what a child still reads.
            forget(state.stores.layers.own().clone());
        }
        drop((state, self));
        shared.close();
    }

    /// The periodic work. Returns whether there is more to come, even if the program does nothing.
    fn tick(&mut self, tidy: bool) -> bool {
        if tidy {
            self.driver.release_idle_space();
            self.let_ancestors_go();
        }
        let mut state = self.driver.shared().lock();
        let (paging, env) = state.split();
        let more = paging.tick(tidy, env.vm.uffd().kernel_faults, &env);
        self.steering.govern(&mut state);
        more
    }

    /// Once none of an ancestor's pages is needed here, it may have the space back.
    fn let_ancestors_go(&mut self) {
        let mut state = self.driver.shared().lock();
        let unused = if state.paging.swap_space().has_inherited() {
            Vec::new()
        } else {
            state.stores.layers.take_inherited()
        };
        drop(state);
        for backend in unused {
            self.outside.end_held_leases();
            if let Backend::Other(store) = backend {
                self.driver.drop_aside(store);
            }
        }
    }
}

/// What the program's threads can ask for.
impl Engine {
    pub fn shared(&self) -> &Arc<Shared> {
        self.driver.shared()
    }

    pub fn options(&self) -> &Options {
        &self.options
    }

    pub fn uffd(&self) -> &Uffd {
        self.driver.vm().uffd()
    }

    pub(super) fn driver(&mut self) -> &mut Driver {
        &mut self.driver
    }

    /// The most pages that may be locked.
    pub(super) fn lockable(&self) -> usize {
        self.steering.ceiling() / self.driver.vm().page_bytes() / 2
    }

    pub fn stop(&mut self) {
        self.stopping = true;
    }

    /// A SIGSEGV of the `mprotect` tracker.
    pub fn on_trap(&mut self, address: usize, write: bool, thread: u32) -> Verdict {
        let page = self.driver.vm().page_at(address);
        let verdict = self.driver.on_fault(Fault { page, write, origin: Origin::Handler, thread });
        if self.shared().lock().paging.memory().budget.exact {
            self.driver.work_until(|_| false);
        }
        verdict
    }

    fn add_tenant(
        &mut self,
        pages: PageRange,
        backing: Backing,
        state: &mut State,
    ) -> Result<TenantId> {
        let id = state.paging.add_tenant(pages, backing);
        let id =
            id.ok_or_else(|| Error::Invalid("too many regions; use fewer, larger ones".into()))?;
        self.steering.add_tenant(id, &self.options, state);
        Ok(id)
    }

    /// Starts paging a fresh mapping, as a new tenant.
    pub fn attach(
        &mut self,
        bytes: Range<usize>,
        backing: Backing,
        source: Option<Arc<dyn Store>>,
    ) -> Result<TenantId> {
        let (vm, shared) = (self.driver.vm().clone(), self.shared().clone());
        let pages = vm.pages_over(&bytes);
        // Touched once while whole, the pieces that `mprotect` later cuts can always merge again.
        vm.memory().fill(bytes.start..bytes.start + 1, |byte| byte[0] = 0);
        vm.discard(&[pages]);
        vm.register(pages).map_err(Error::os("register a region"))?;
        let _ =
            vm.memory().advise(bytes.start..bytes.end.min(bytes.start + DUMPED), libc::MADV_DODUMP);
        let mut state = shared.lock();
        let tenant = self.add_tenant(pages, backing, &mut state)?;
        state.stores.set_source(tenant.index(), source);
        state.paging.set_area(pages, Some(Area::new(tenant)));
        Ok(tenant)
    }

    fn pages_of(&self, tenant: TenantId) -> PageRange {
        self.shared().lock().paging.memory().tenants.pages(tenant)
    }

    pub fn detach(&mut self, tenant: TenantId) {
        let pages = self.pages_of(tenant);
        let source = self.driver.with_settled(pages, |state| {
            state.record_discard(pages);
            // A pin can be leaked.
            state
                .paging
                .memory()
                .areas
                .pins_within(pages)
                .into_iter()
                .for_each(|pin| state.paging.unpin(pin));
            state.paging.discard(pages, &*state.vm);
            state.paging.set_area(pages, None);
            state.paging.remove_tenant(tenant);
            state.stores.set_source(tenant.index(), None)
        });
        drop(source);
        self.steering.remove_tenant(tenant);
    }

    /// Makes whole pages of an area untouched again.
    pub fn discard(&mut self, bytes: Range<usize>) {
        self.driver.discard(self.driver.vm().pages_over(&bytes));
    }

    /// Brings pages in, and keeps them from being closed or evicted.
    pub fn pin(&mut self, bytes: Range<usize>) -> Result<()> {
        let (pages, state) = (self.driver.vm().pages_over(&bytes), self.shared().lock());
        let (budget, pinned) = (state.paging.memory().budget, state.paging.memory().areas.pinned());
        drop(state);
        let room = budget.pinnable().saturating_sub(pinned);
        if pages.len() > room {
            let [wanted, left] =
                [pages.len(), room].map(|pages| Bytes((pages * budget.page_size) as u64));
            return Err(Error::Invalid(format!(
                "cannot pin {wanted}: half of the cap may be pinned, and {left} of that is left; pin less at \
                 a time, or raise the cap",
            )));
        }
        self.driver.pin(pages);
        let lost = self
            .shared()
            .lock()
            .paging
            .memory()
            .pages
            .lost_in(pages)
            .next()
            .map(|(_, why)| why.to_owned());
        lost.map_or(Ok(()), |why| {
            self.unpin(bytes);
            Err(Error::Store(why))
        })
    }

    pub fn unpin(&mut self, bytes: Range<usize>) {
        self.shared().lock().paging.unpin(self.driver.vm().pages_over(&bytes));
    }

    pub fn prefetch(&mut self, bytes: Range<usize>) {
        self.shared().lock().paging.prefetch(self.driver.vm().pages_over(&bytes));
    }

    /// Writes the first dirty pages from `next` on to their shared file. Returns where to go on.
    pub fn flush_some(&mut self, tenant: TenantId, next: Page) -> io::Result<Option<Page>> {
        let whole = self.pages_of(tenant);
        let rest = PageRange { start: next.max(whole.start), ..whole };
        self.driver.with_settled(rest, |State { paging, vm, stores, .. }| {
            if paging.memory().tenants.backing(tenant) != Backing::SharedSource {
                return Err(io::Error::new(io::ErrorKind::Unsupported, NO_SHARED_FILE));
            }
            let dirty =
                paging.begin_flush(rest, paging.memory().budget.pages_in(FLUSH_BYTES), &**vm);
            let follows = |a: &(Page, Location), b: &(Page, Location)| {
                a.0 + 1 == b.0 && vm.bytes_at(a.1, 1).end == vm.bytes_at(b.1, 1).start
            };
            let batch = dirty.chunk_by(follows).map(|run| {
                let offset = (run[0].0 - whole.start) * vm.page_bytes();
                (offset as u64, vm.memory().bytes(vm.bytes_at(run[0].1, run.len())))
            });
            let outcome = stores.source(tenant.index()).write(&batch.collect::<Vec<_>>());
            paging.end_flush(&dirty, outcome.is_ok(), &**vm);
            outcome.map(|()| dirty.last().map(|(page, _)| *page + 1))
        })
    }

    pub fn tenant_stats(&self, tenant: TenantId) -> Stats {
        let state = self.shared().lock();
        publish_tenants(&state);
        state.paging.memory().tenants.counters(tenant).snapshot()
    }

    pub fn set_limits(&mut self, tenant: TenantId, min: usize, max: usize) -> Result<()> {
        self.steering.set_limits(tenant, min, max, &mut self.driver.shared().lock())
    }

    /// Returns once the pager is under the cap, or can get no lower.
    pub fn set_cap(&mut self, bytes: usize) -> Result<()> {
        self.steering.set_cap(bytes, &mut self.driver.shared().lock())?;
        self.driver.work_until(|state| !state.paging.is_over_cap());
        Ok(())
    }

    pub fn health(&self) -> Result<()> {
        let state = self.shared().lock();
        state.paging.trouble(&state.stores).map_or(Ok(()), |text| Err(Error::Store(text)))
    }

    #[cfg(feature = "cli")]
    pub fn stop_recording(&mut self) {
        self.shared().lock().recorder = None;
    }

    /// In exact mode: closes the page last touched, if the policy needs its next reference.
    #[cfg(feature = "cli")]
    pub fn close_last(&mut self) {
        let mut state = self.shared().lock();
        let State { paging, vm, .. } = &mut *state;
        paging.close_last(&**vm);
        drop(state);
        self.driver.work_until(|_| false);
    }
}

/// What a paused engine leaves for a forked child.
pub struct Paused<'a> {
    state: Locked<'a>,
    lease: Option<OwnedFd>,
    /// The descriptors that the child needs, by the engine's numbers.
    pub fds: Vec<RawFd>,
}

impl Paused<'_> {
    pub fn state(&mut self) -> &mut State {
        &mut self.state
    }
}

/// Between forks no area is inherited: a child that had it without a pager would read zeros.
fn set_inheritance(state: &State, advice: i32) {
    let mut areas = state
        .paging
        .memory()
        .areas
        .iter_within(PageRange::ALL)
        .filter(|(_, area)| !area.dont_fork)
        .peekable();
    while let Some((mut pages, _)) = areas.next() {
        while let Some((next, _)) = areas.next_if(|(next, _)| next.start == pages.end) {
            pages.end = next.end;
        }
        must(state.vm.advise(pages, advice), "pass paged memory to a child");
    }
}

/// Fork. The paging stands still across it, so the child's copy matches the child's page tables.
impl Engine {
    /// `stack` is what the forking thread needs of its own.
    pub(super) fn pause<'a>(&mut self, shared: &'a Shared, stack: Range<usize>) -> Paused<'a> {
        let stack = self.driver.vm().pages_over(&stack);
        self.driver.pin(stack);
        self.let_ancestors_go();
        let mut state = self.driver.settle(shared, PageRange::ALL);
        state.paging.unpin(stack);
        state.paging.before_fork();
        shared.ledger.forks.add(1);
        set_inheritance(&state, libc::MADV_DOFORK);
        let memory = state.paging.memory();
        // It also tells of a child that may share resident pages, which matters once they are evicted.
        let (stored, large) =
            (memory.pages.swap().used() > 0, memory.used_frames() > memory.budget.frames / 8);
        let lease = (stored || large).then(|| self.outside.lease(&mut state).ok()).flatten();
        let mut fds: Vec<RawFd> =
            lease.iter().chain(&self.device).map(AsRawFd::as_raw_fd).collect();
        fds.extend(
            self.outside
                .inherited_fds()
                .chain(state.stores.layers.fds().into_iter().filter(|_| stored)),
        );
        Paused { state, lease, fds }
    }

    /// In the parent.
    pub(super) fn resume(paused: Paused<'_>) {
        set_inheritance(&paused.state, libc::MADV_DONTFORK);
    }

    pub(super) fn report_uncapped(&self, reason: &str) {
        self.outside.report_uncapped(reason);
    }

    /// In the child, on its new thread. `received` are the program's copies of the descriptors, if the
    /// parent's engine had a table of its own. After an error the paging still knows where every page is.
    ///
    /// # Safety
    ///
    /// The thread that owned this engine must be gone, and the engine must not be dropped after an error.
    pub(super) unsafe fn take_over(
        &mut self,
        paused: &mut Paused<'_>,
        received: Option<&[RawFd]>,
    ) -> Result<()> {
        let (state, shared) = (&mut *paused.state, self.shared().clone());
        let passed = received.is_none_or(|received| received.len() == paused.fds.len());
        if let Some(received) = received {
            let pairs = received.iter().copied().zip(paused.fds.iter().copied()).filter(|_| passed);
            // SAFETY: every descriptor of the engine's is replaced below, forgotten, or among these.
            unsafe { fds::unshare_table(&pairs.collect::<Vec<_>>()) }
                .map_err(Error::os("part the descriptors"))?;
        } else {
            let own = [self.bell.as_fd()]
                .into_iter()
                .chain(self.driver.ring_fd())
                .map(|fd| fd.as_raw_fd());
            let recorder = state.recorder.as_ref().map(AsRawFd::as_raw_fd);
            for fd in own.chain(state.vm.fds()).chain(self.outside.own_fds()).chain(recorder) {
                // SAFETY: their owners are forgotten below.
                unsafe { libc::close(fd) };
            }
        }
        if !passed {
            forget(self.device.take());
        }
        // Without a lease, the parent would write over what the child is to read.
        let has_store = passed && paused.lease.is_some() && state.paging.swap_space().used() > 0;
        let budget = state.paging.memory().budget;
        let uffd = open_uffd(&self.options, budget.exact, self.device.as_ref())?;
        // SAFETY: as in `new`.
        let vm =
            Arc::new(unsafe { UffdVm::new(uffd, state.vm.own_memory().clone(), &self.options) }?);
        let (recorder, bell) =
            (open_recorder(&self.options)?, open_bell(&shared.doorbell, &self.options)?);
        let outside = self.outside.for_child(&mut paused.lease, passed)?;
        if marks::serves_heap() && state.vm.uffd().kernel_faults && !vm.uffd().kernel_faults {
            say(
                "this process has lost the right to kernel faults, so system calls on its heap may fail \
                 with EFAULT; start it as the user that it is to run as",
            );
        }
        if state.vm.is_kept_open() {
            vm.keep_open();
        }
        let start = state.paging.swap_space().inherit(budget.stripe()) * budget.page_size;
        let layers = state.stores.layers.for_child(start as u64, has_store, &self.options);
        replace(&mut state.stores.layers, layers).abandon(received.is_none() || has_store);
        forget((replace(&mut state.vm, vm), replace(&mut state.recorder, recorder)));
        let driver = Driver::new(shared.clone(), state, self.options.allows(Feature::IoUring));
        forget((
            replace(&mut self.driver, driver),
            replace(&mut self.bell, bell),
            replace(&mut self.outside, outside),
        ));
        must(Self::register_again(state), "register the paged memory after fork");
        state.paging.after_fork(&*state.vm);
        let tenants = &state.paging.memory().tenants;
        for id in tenants
            .ids()
            .filter(|id| tenants.backing(*id) == Backing::SharedSource)
            .collect::<Vec<_>>()
        {
            let broken = Broken(state.stores.source(id.index()).name(), NO_SHARED_FILE.into());
            state.stores.set_source(id.index(), Some(Arc::new(broken)));
            state.paging.set_backing(id, Backing::PrivateSource);
        }
        set_inheritance(state, libc::MADV_DONTFORK);
        self.outside.connect(&shared, &self.steering, state);
        Ok(())
    }

    /// A forked child's memory is not registered.
    fn register_again(State { paging, vm, .. }: &State) -> nix::Result<()> {
        let register = |pages: PageRange| vm.uffd().register(vm.bytes_of(pages), true);
        let memory = paging.memory();
        for (pages, _) in
            memory.areas.iter_within(PageRange::ALL).filter(|(_, area)| !area.dont_fork)
        {
            if register(pages).is_err() {
                // A lost page stands in the way.
                pages
                    .gaps(memory.pages.lost_in(pages).map(|(page, _)| page))
                    .try_for_each(register)?;
            }
        }
        Ok(())
    }
}
