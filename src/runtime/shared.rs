//! What the pager's thread shares with the threads that fault: the paging, under its one lock.
//!
//! Where a handler may want the lock, it is taken only with all signals blocked. It is never held across
//! a fault's I/O.

use std::ops::{Deref, DerefMut};
use std::sync::atomic::{AtomicBool, AtomicU32, Ordering::SeqCst};
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::{Duration, Instant};

use super::charging::Charging;
use super::stall::{Cause, Meter, Stall};
use crate::mappings::area::Area;
use crate::options::minimum_cap;
use crate::options::{OnSwapFull, Options, Serve, Tracking};
use crate::paging::machine::{Env, Next, Notice, Paging};
use crate::paging::wait_list::WaitList;
use crate::paging::waiting::{Fault, Kind, Origin, Wakeup};
use crate::record::Recorder;
use crate::store::stores::Stores;
use crate::sys::doorbell::Doorbell;
use crate::sys::host::Host;
use crate::sys::memory::MmapBox;
use crate::sys::stderr::{fatal, say};
use crate::sys::{futex, spin};
use crate::tenancy::account::Account;
use crate::tenancy::link::StatusPage;
use crate::vm::interface::{Capabilities, Vm};
use crate::vm::kernel::KernelVm;
use crate::vm::page::{Page, PageRange};

/// Threads in signal handlers sleep on one of this many words, and for one of its 32 bits, by their page.
const WAIT_WORDS: usize = 61;

pub struct State {
    pub paging: Paging,
    pub vm: Arc<KernelVm>,
    pub stores: Stores,
    pub recorder: Option<Recorder>,
    pub(super) charging: Charging,
    /// The stalls of the threads that sleep in the kernel, by the page that each waits for.
    pub sleepers: WaitList<Stall>,
    /// While the address space is being changed: whether a fault has been turned away.
    remapping: Option<bool>,
    on_swap_full: OnSwapFull,
    warned: bool,
    /// That of the pins which the `vm` was last told of.
    pins_version: u64,
    born: Instant,
}

impl State {
    pub fn new(
        paging: Paging,
        vm: Arc<KernelVm>,
        stores: Stores,
        recorder: Option<Recorder>,
        on_swap_full: OnSwapFull,
    ) -> Self {
        Self {
            paging,
            vm,
            stores,
            recorder,
            charging: Charging::default(),
            sleepers: WaitList::default(),
            remapping: None,
            on_swap_full,
            warned: false,
            pins_version: 0,
            born: Instant::now(),
        }
    }

    pub fn now(&self) -> Duration {
        self.born.elapsed()
    }

    /// The paging, and the world for it to act on.
    pub fn split(&mut self) -> (&mut Paging, Env<'_, KernelVm, Stores>) {
        let now = self.now();
        (&mut self.paging, Env { vm: &self.vm, storage: &self.stores, now })
    }

    pub fn begin(&mut self, fault: Fault) -> (Next, Cause) {
        let (paging, env) = self.split();
        let (next, kind) = paging.begin(fault, &env);
        if let Some((recorder, kind)) = self.recorder.as_mut().zip(kind) {
            recorder.touch(fault.page.0, fault.write, kind == Kind::Zero);
        }
        let memory = self.paging.memory();
        let tenant =
            memory.areas.get(fault.page).map(|area| memory.tenants.counters(area.tenant).clone());
        (next, Cause { kind, tenant })
    }

    /// In a forked child, which has none of the threads that were stalled.
    pub fn forget_stalls(&mut self) {
        self.sleepers = WaitList::default();
        let tenants = &self.paging.memory().tenants;
        tenants.ids().for_each(|id| tenants.count(id, |counters| counters.stalled.set(0)));
    }

    /// Starts or stops paging a range, or changes how. Its pages stay as they are.
    pub fn set_area(&mut self, pages: PageRange, area: Option<Area>) {
        self.paging.set_area(pages, area);
        self.vm.on_area_change(pages, area.map(|area| area.prot));
    }

    /// Whether a page is lost, where the program could otherwise have read it.
    pub fn is_lost(&self, page: Page) -> bool {
        let memory = self.paging.memory();
        memory.pages.is_lost(page) && memory.areas.get(page).is_some_and(Area::is_readable)
    }

    fn share_pins(&mut self) {
        let areas = &self.paging.memory().areas;
        if self.pins_version != areas.pins_version() {
            self.vm.on_pins_change(&mut areas.all_pinned());
            self.pins_version = areas.pins_version();
        }
    }

    /// Whether a fault must wait for a change of the address space. If so, it will be woken.
    pub fn turns_faults_away(&mut self) -> bool {
        self.remapping.as_mut().map(|turned_away| *turned_away = true).is_some()
    }

    /// Lets a parking area that grows keep ahead of need, and take `more` pages at once.
    pub fn make_parking_room(&mut self, more: usize) {
        while let Some(slots) =
            self.vm.grow_parking(self.paging.memory().pages.parking_slots_used() + more)
        {
            self.paging.add_parking(slots);
        }
    }

    /// Call it before the program gives up a range.
    pub fn record_discard(&mut self, pages: PageRange) {
        if let Some(recorder) = &mut self.recorder
            && self.paging.memory().pages.touched_in(pages).next().is_some()
        {
            recorder.discard(pages.start.0..pages.end.0);
        }
    }

    fn announce(&mut self, notice: Notice, status_page: &StatusPage) {
        let message = match notice {
            Notice::PageLost(message) => return say(&message),
            Notice::StoreFull(message) => message,
        };
        status_page.swap_full.set(1);
        if self.on_swap_full == OnSwapFull::Abort {
            fatal(&message);
        }
        if !std::mem::replace(&mut self.warned, true) {
            let account = self.charging.account.as_ref();
            say(&if account.is_some_and(|account| account.run_key.is_limited) {
                format!(
                    "{message}. Until there is room, the job grows towards its memory limit, and is killed there"
                )
            } else {
                format!("{message}. Nothing is lost: running above the cap until there is room")
            });
        }
    }
}

pub struct Shared {
    pub status_page: Arc<MmapBox<StatusPage>>,
    pub doorbell: Arc<Doorbell>,
    pub meter: Meter,
    pub host: Host,
    page_size: usize,
    /// Whether the faulting thread serves itself.
    inline: AtomicBool,
    /// Whether one has done so since the last tick.
    pub faulted_since_tick: AtomicBool,
    /// Whether a SIGSEGV may be the pager's.
    pub takes_sigsegv: bool,
    /// How often the address space has been changed.
    pub remaps: AtomicU32,
    /// `None` once the pager has stopped.
    state: Mutex<Option<State>>,
    wait_words: [AtomicU32; WAIT_WORDS],
}

/// What a thread in a handler sleeps on. It must be taken under the lock, so that no wake-up is missed.
#[derive(Clone, Copy)]
pub struct WaitToken(Page, u32);

fn wait_index(page: Page) -> usize {
    page.0 as usize % WAIT_WORDS
}

fn wait_bit(page: Page) -> u32 {
    1 << (page.0 / WAIT_WORDS as u64 % u64::from(u32::BITS))
}

impl Shared {
    pub fn new(
        status_page: Arc<MmapBox<StatusPage>>,
        doorbell: Arc<Doorbell>,
        options: &Options,
        host: Host,
        state: State,
    ) -> Self {
        let takes_sigsegv =
            options.tracking == Tracking::Mprotect || state.vm.capabilities().closes_pages;
        let page_size = state.vm.page_size();
        let (state, wait_words) =
            (Mutex::new(Some(state)), [const { AtomicU32::new(0) }; WAIT_WORDS]);
        let (faulted_since_tick, remaps) = Default::default();
        let inline = (options.serve == Serve::Inline).into();
        let meter = Meter::new(status_page.clone());
        Self {
            status_page,
            doorbell,
            meter,
            host,
            page_size,
            inline,
            faulted_since_tick,
            takes_sigsegv,
            remaps,
            state,
            wait_words,
        }
    }

    /// It takes no lock, as asking the `vm` would.
    pub fn page_at(&self, address: usize) -> Page {
        Page((address / self.page_size) as u64)
    }

    /// Whether a system call can be given a page that is not mapped.
    pub fn serves_system_calls(&self, vm: &KernelVm) -> bool {
        vm.capabilities().kernel_faults || self.host.is_gate()
    }

    pub fn capabilities(&self) -> Capabilities {
        self.lock().vm.capabilities()
    }

    pub fn is_inline(&self) -> bool {
        self.inline.load(SeqCst)
    }

    pub fn set_inline(&self, inline: bool) {
        self.inline.store(inline, SeqCst);
    }

    /// Keeps threads from serving their own faults, until [`end_remap`](Self::end_remap).
    pub fn begin_remap(&self) {
        self.lock().remapping = Some(false);
    }

    pub fn end_remap(&self) {
        self.remaps.fetch_add(1, SeqCst);
        let mut state = self.lock();
        state.vm.end_remap();
        let turned_away = state.remapping.take() == Some(true);
        drop(state);
        if turned_away {
            (0..WAIT_WORDS).for_each(|index| self.wake(index, u32::MAX));
        }
    }

    fn wake(&self, index: usize, bits: u32) {
        self.wait_words[index].fetch_add(1, SeqCst);
        futex::wake_for(&self.wait_words[index], bits);
    }

    /// Before a fork: opens the child's account, and waits for room for its page tables and its least charge.
    /// `help` must let this pager shrink meanwhile.
    pub(super) fn open_childs_account(&self, mut help: impl FnMut()) {
        let run_key = self.lock().charging.account.as_ref().map(|account| account.run_key);
        let Some(mut child) = run_key.and_then(|it| Account::for_child(it, self.host)) else {
            return;
        };
        child.charge.overdraw(minimum_cap(0) as u64, &child.ledger);
        child.wait_for_room(|| {
            help();
            true
        });
        self.lock().charging.childs_account = Some(child);
    }

    /// Whether the program may run the code at a paged address.
    pub fn allows_execution(&self, address: usize) -> bool {
        let state = self.lock();
        let area = state.paging.memory().areas.get(state.vm.page_at(address));
        area.is_some_and(|area| area.prot & libc::PROT_EXEC != 0)
    }

    fn guard(&self) -> MutexGuard<'_, Option<State>> {
        spin::lock(&self.state)
    }

    pub fn lock(&self) -> Locked<'_> {
        Locked { shared: self, guard: Some(self.guard()) }
    }

    /// Drops the state. Its descriptors may be only this thread's.
    pub fn close(&self) {
        self.guard().take();
    }

    /// Sleeps until a wake-up for the page, or for a short while at most.
    pub fn sleep(&self, WaitToken(page, value): WaitToken) {
        futex::sleep_for(&self.wait_words[wait_index(page)], value, wait_bit(page));
    }
}

/// The state. Letting go of it updates the charge, and delivers the notices and wake-ups that have come due.
pub struct Locked<'a> {
    shared: &'a Shared,
    guard: Option<MutexGuard<'a, Option<State>>>,
}

impl Locked<'_> {
    pub fn wait_token(&self, page: Page) -> WaitToken {
        WaitToken(page, self.shared.wait_words[wait_index(page)].load(SeqCst))
    }
}

impl Deref for Locked<'_> {
    type Target = State;

    fn deref(&self) -> &State {
        self.guard.as_deref().and_then(Option::as_ref).expect("a pager outlives its regions")
    }
}

impl DerefMut for Locked<'_> {
    fn deref_mut(&mut self) -> &mut State {
        self.guard.as_deref_mut().and_then(Option::as_mut).expect("a pager outlives its regions")
    }
}

impl Drop for Locked<'_> {
    fn drop(&mut self) {
        let status_page = &self.shared.status_page;
        self.paging.take_notices().into_iter().for_each(|it| self.announce(it, status_page));
        let State { charging, paging, vm, .. } = &mut **self;
        charging.follow_ledger(paging, &**vm, status_page);
        self.share_pins();
        let mut wakeups = self.paging.take_wakeups();
        for Wakeup { page, .. } in wakeups.iter().filter(|wakeup| wakeup.origin == Origin::Kernel) {
            while let Some(stall) = self.sleepers.pop(*page) {
                self.shared.meter.end(stall);
            }
        }
        let told = self.vm.capabilities().wakes_on_install;
        wakeups.retain(|wakeup| !(wakeup.origin == Origin::Kernel && wakeup.installed && told));
        let vm = (!wakeups.is_empty()).then(|| self.vm.clone());
        self.guard = None;
        for (Wakeup { page, origin, .. }, vm) in wakeups.into_iter().zip(vm.iter().cycle()) {
            if origin == Origin::Kernel {
                vm.wake(page);
            } else {
                self.shared.wake(wait_index(page), wait_bit(page));
            }
        }
    }
}
