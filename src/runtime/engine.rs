//! The pager's own thread: it does the background work, serves the program's requests, and serves the
//! faults that do not serve themselves.
#![allow(unsafe_code)]

pub mod pause;

mod peers;
mod relatives;
mod requests;
mod threadless;

use std::mem::forget;
use std::os::fd::AsFd;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::{Duration, Instant};

use nix::poll::{PollFd, PollFlags, PollTimeout, poll};

use super::connected_peers::Peers;
use super::driver::Driver;
use super::leases::Leases;
use super::outside::Outside;
use super::parts::Parts;
use super::shared::{Shared, State};
use super::steering::Steering;
use crate::error::{Error, Result};
use crate::options::{Options, Serve};
use crate::paging::budget::Budget;
use crate::paging::machine::{Config, Paging};
use crate::paging::tenants::{Backing, Tenants};
use crate::paging::waiting::{Fault, Origin};
use crate::record::Recorder;
use crate::store::folder;
use crate::store::layers::{Backend, Layers};
use crate::store::remote::{Endpoint, Remote};
use crate::store::stores::Stores;
use crate::sys::doorbell::{Bell, Doorbell};
use crate::sys::host::Host;
use crate::sys::mailbox::Mailbox;
use crate::sys::memory::MmapBox;
use crate::sys::stderr::fatal;
use crate::sys::uffd::Message;
use crate::sys::{info, process, reserves};
use crate::tenancy::governor::PERIOD;
use crate::tenancy::link::StatusPage;
use crate::vm::interface::Vm;
use crate::vm::kernel::{KernelVm, Mechanism};
use crate::vm::page::PageRange;
use crate::vm::space::OwnMemory;

/// How long to poll before sleeping. Waking a sleeping thread costs as much as a fifth of a read.
const SPIN: Duration = Duration::from_micros(200);
/// A yield that takes this long shows that the processors are all in use.
const CROWDED: Duration = Duration::from_micros(700);
const LONGEST_BACKOFF: Duration = Duration::from_millis(250);
/// How often a busy engine polls its descriptors.
const BUSY_POLL_PERIOD: Duration = Duration::from_micros(500);
/// Ticks between retries of a full store, and between rounds of giving free space back.
const TICKS_TO_TIDY: u32 = 3;
const NO_SHARED_FILE: &str =
    "a shared file stays with the parent at a fork; map it again in the child";

pub struct Engine {
    options: Options,
    driver: Driver,
    steering: Steering,
    outside: Outside,
    leases: Leases,
    peers: Peers,
    /// `None` while no thread runs it.
    bell: Option<Bell>,
    stopping: bool,
}

fn open_recorder(options: &Options, host: Host) -> Result<Option<Recorder>> {
    let recorder = options.record.as_deref().map(|path| Recorder::append(path, host));
    recorder.transpose().map_err(Error::os("open the file of --record"))
}

impl Engine {
    pub fn new(parts: Parts, doorbell: Arc<Doorbell>, notices: &mut Vec<String>) -> Result<Self> {
        let Parts {
            mut options,
            budget,
            replacement,
            store,
            uffd,
            on_thrashing,
            host,
            run_key,
            helper,
            membership,
        } = parts;
        let mut mechanism = match uffd {
            Some(uffd) => Mechanism::adopt(uffd, &options),
            None => Mechanism::open(&options, host)?,
        };
        // In exact mode a thread must not go on before the tracker has closed what it should.
        if budget.exact {
            mechanism.never_wake_on_install();
        }
        // Every fault is a signal anyway.
        if mechanism.capabilities().closes_pages && (host.is_gate() || options.serve == Serve::Auto)
        {
            options.serve = Serve::Inline;
        }
        // Choosing reads the environment, which by now may be paged.
        if store.is_none() && !host.is_gate() {
            folder::choose(&mut options, notices);
        }
        let backend = match (store, options.store.clone().zip(helper)) {
            (Some(store), _) => Backend::Other(store),
            (None, Some((name, helper))) => {
                let connect = Arc::new(move || helper.connect_to_helper());
                Backend::Remote(Arc::new(Remote::new(Endpoint {
                    name,
                    run: helper.run,
                    connect,
                    host,
                })))
            }
            _ => Backend::open(&options, process::random(), host, notices)?,
        };
        let size = budget.page_size;
        let own = OwnMemory::reserve(
            budget.cap_bytes,
            size,
            Budget::most_buffers(size),
            budget.longest_run(),
            host,
        )?;
        let status_page = match &membership {
            Some(membership) => membership.status_page.clone(),
            None => Arc::new(
                MmapBox::<StatusPage>::new().map_err(Error::os("map the pager's own memory"))?,
            ),
        };
        let config = Config {
            budget,
            replacement,
            tenants: Tenants::new(status_page.clone(), process::random()),
            compress: options.compress,
            cluster: budget.pages_in(options.cluster),
            swap_slots: options.swap_limit.unwrap_or(usize::MAX) / size,
            parking_slots: own.parking_slots(),
        };
        // SAFETY: the paging passes only pages of its areas, and what its tickets have to themselves. It
        // frees a page only when its bytes are safe elsewhere (see `paging::pages`).
        let vm = Arc::new(unsafe { KernelVm::new(Arc::new(own), mechanism, &options, host) }?);
        let (paging, stores) = (Paging::new(config, &*vm), Stores::new(Layers::new(backend), size));
        let state =
            State::new(paging, vm, stores, open_recorder(&options, host)?, options.on_swap_full);
        let outside = Outside::new(run_key, membership, host)?;
        let shared = Arc::new(Shared::new(status_page, doorbell, &options, host, state));
        let mut state = shared.lock();
        let mut engine = Self {
            driver: Driver::new(shared.clone(), &state),
            steering: Steering::new(
                &options,
                budget.cap_bytes,
                on_thrashing,
                !budget.exact && run_key.is_none(),
            ),
            options,
            outside,
            leases: Leases::new(host),
            peers: Peers::default(),
            bell: None,
            stopping: false,
        };
        if host.is_gate() {
            engine.add_tenant(PageRange::ALL, Backing::Zeros, &mut state)?;
        }
        let State { paging, vm, .. } = &mut *state;
        paging.resize(engine.steering.cap_bytes(), &**vm);
        engine.outside.connect(&shared, &engine.steering, &mut state);
        drop(state);
        if !host.is_gate() {
            engine.start_background()?;
        }
        engine.listen_for_peers();
        host.stock_descriptors();
        if host.is_gate() {
            reserves::stock_mappings();
        }
        Ok(engine)
    }

    /// Readies what a thread needs to [`run`](Self::run) it.
    pub(super) fn start_background(&mut self) -> Result<()> {
        let shared = self.shared().clone();
        let (host, is_inline) = (shared.host, shared.is_inline());
        let bell =
            host.with_spare_descriptors(|| shared.doorbell.open(is_inline || host.is_gate(), host));
        self.bell = Some(bell.map_err(Error::os("make a descriptor to wake the pager's thread"))?);
        self.driver.start_background(&self.options);
        self.stopping = false;
        shared.status_page.threadless.set(0);
        Ok(())
    }

    /// Waits for something to do, and attends to all of it but faults, mail and I/O. Returns whether the
    /// userfaultfd has something to say.
    fn wait(&mut self, mailbox: &Mailbox<Self>, timeout: Option<Duration>) -> bool {
        let (driver, shared) = (&self.driver, self.driver.shared());
        let own_bell = self.bell.as_ref().expect("the thread has its bell");
        // A process can end at any moment, and tells no one.
        if self.options.record.is_some() {
            shared.lock().recorder.iter_mut().for_each(Recorder::flush);
        }
        let sleeping = timeout != Some(Duration::ZERO);
        shared.doorbell.set_asleep(sleeping);
        let called = shared.doorbell.take_rung() || mailbox.has_mail() || driver.has_outcome();
        let timeout = if called { Some(Duration::ZERO) } else { timeout };
        let bell = own_bell.as_fd();
        let faults = driver.vm().fault_queue().unwrap_or(bell);
        let mut fds = [bell, self.outside.as_fd(), faults, driver.ring_fd().unwrap_or(bell)]
            .map(|fd| PollFd::new(fd, PollFlags::POLLIN));
        let millis = timeout.map(|time| time.as_micros().div_ceil(1000) as u16);
        // It is refused if the program has lowered its limit on descriptors below their count.
        let is_refused = poll(&mut fds, PollTimeout::from(millis)) == Err(nix::Error::EINVAL);
        if is_refused {
            std::thread::sleep(timeout.unwrap_or(Duration::MAX).min(Duration::from_millis(1)));
        }
        shared.doorbell.set_asleep(false);
        shared.doorbell.take_rung();
        let [rung, others, faults] = [0, 1, 2].map(|i| is_refused || fds[i].any().unwrap_or(true));
        if rung {
            own_bell.clear();
        }
        if others && self.outside.handle_messages(shared, &mut self.steering) {
            self.serve_peers();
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
        if let Err(cause) = self.driver.vm().read_faults(messages) {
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

    /// Works until it is told to stop.
    pub fn run(&mut self, mailbox: &Mailbox<Self>) {
        let (shared, start) = (self.driver.shared().clone(), Instant::now());
        // With one processor, polling would only keep the program from running.
        let spin = if info::has_spare_processor() { SPIN } else { Duration::ZERO };
        let (mut poll_until, mut crowded_until, mut polled_at) = (start, start, start);
        let (mut tick, mut ticks, mut was_active) = (None::<Instant>, 0, false);
        let (mut busy, mut messages) = (true, Vec::new());
        loop {
            let (now, mut has_messages) = (Instant::now(), !shared.is_inline());
            shared.meter.set_waiting_for_io(!busy && self.driver.has_transfers());
            if !busy && (now >= poll_until || now < crowded_until) {
                has_messages |=
                    self.wait(mailbox, tick.map(|at| at.saturating_duration_since(now)));
                polled_at = now;
            } else if now - polled_at > BUSY_POLL_PERIOD {
                has_messages |= self.wait(mailbox, Some(Duration::ZERO));
                polled_at = now;
            } else if !busy {
                // The thread that was just woken may be waiting for this very processor.
                std::thread::yield_now();
                // So may a stranger, who then keeps it for a whole time slice, where a sleeper
                // would have been run at once. Lose only a small share of the time to finding out.
                let away = now.elapsed();
                if away > CROWDED {
                    crowded_until = now + (away * 32).min(LONGEST_BACKOFF);
                }
            }
            let mut active =
                (has_messages && self.serve_messages(&mut messages)) | mailbox.has_mail();
            mailbox.serve(self);
            if self.stopping {
                return;
            }
            active |= self.driver.reap();
            busy = self.driver.step();
            if active || busy {
                // A thread that polls makes every unmapping dearer, and those who serve themselves do
                // not wait for it.
                if !shared.is_inline() {
                    poll_until = Instant::now() + spin;
                }
                was_active = true;
                self.outside.notify_supervisor(&shared.status_page);
            }
            if tick.is_some_and(|at| at <= now) {
                ticks += 1;
                let was_active =
                    std::mem::take(&mut was_active) | shared.faulted_since_tick.swap(false, SeqCst);
                tick =
                    (self.tick(ticks % TICKS_TO_TIDY == 0) || was_active).then_some(now + PERIOD);
                busy = self.driver.step();
            } else if tick.is_none()
                && (was_active
                    || shared.faulted_since_tick.load(SeqCst)
                    || shared.lock().paging.swap_space().has_idle())
            {
                tick = Some(now + PERIOD);
            }
        }
    }

    /// Ends the pager.
    pub fn close(mut self: Box<Self>) {
        let shared = self.shared().clone();
        self.let_children_go();
        let state = self.driver.settle(&shared, PageRange::ALL);
        // In a forked child, the mappings outlive the pager.
        state.vm.reset_buffers(0);
        if self.leases.has_children() && matches!(state.stores.layers.own(), Backend::Other(_)) {
            // Dropping it could remove what a child still reads.
            forget(state.stores.layers.own().clone());
        }
        drop((state, self));
        shared.close();
    }

    /// The periodic work. Returns whether there is more to come, even if the program does nothing.
    fn tick(&mut self, tidy: bool) -> bool {
        self.let_children_go();
        if tidy {
            self.driver.release_idle_space();
            self.let_ancestors_go();
            if self.shared().host.is_gate() {
                reserves::stock_mappings();
            }
        }
        let mut state = self.driver.shared().lock();
        let (paging, env) = state.split();
        let more = paging.tick(tidy, self.shared().serves_system_calls(env.vm), &env);
        self.steering.govern(&mut state);
        more || state.paging.swap_space().waits_for_children()
    }
}
