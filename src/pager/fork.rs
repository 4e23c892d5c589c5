//! Gives a forked child its own snapshot of every pager.
//!
//! The engine stands still across the fork, so the child's copy of its state matches the child's
//! page tables, and a new thread takes that copy over. Resident pages are the kernel's to copy on
//! write; stored ones are read from the parent's store (see `store::space`). At any other time the
//! areas are not inherited at all: a child made behind libc's back crashes rather than read zeros.
#![allow(unsafe_code)]

use std::mem::{ManuallyDrop, forget, replace};
use std::os::fd::{AsFd, AsRawFd, OwnedFd, RawFd};
use std::sync::atomic::{AtomicPtr, AtomicU32, Ordering::SeqCst};
use std::sync::{Arc, Mutex, MutexGuard, Once, PoisonError};

use nix::sys::signal::{SigSet, SigmaskHow};
use nix::sys::socket::{SockType, UnixAddr, bind, getsockname};

use super::engine::{Engine, Ports, Shared, restrict};
use super::pages::{FrameId, State};
use super::tenants::Source;
use crate::options::Feature;
use crate::store::layers::{Broken, Layers};
use crate::store::swap::STRIPE;
use crate::sys::atfork::{AcrossFork, streams};
use crate::sys::mailbox::Ticket;
use crate::sys::thread::{self, inside};
use crate::sys::uffd::Uffd;
use crate::sys::{self, fatal, fds};
use crate::{Error, Result};

/// How much of the forking thread's stack must be there, if that is paged, either side of its top.
pub const STACK: usize = 32 << 10;

/// Every pager, oldest first: an older one may be paging a younger one's policy or store.
static PAGERS: Mutex<Vec<Arc<Shared>>> = Mutex::new(Vec::new());
static FORKING: AcrossFork<Fork> = AcrossFork::new();

struct Fork {
    pagers: MutexGuard<'static, Vec<Arc<Shared>>>,
    mask: SigSet,
    /// For each pager, youngest first.
    pauses: Vec<Pause>,
}

/// With the program's copies of any descriptors that the engine keeps apart.
type Pause = (Ticket<()>, Arc<AtomicPtr<Bequest>>, Vec<OwnedFd>);

/// What a paused engine leaves for the child.
struct Bequest {
    engine: *mut Engine,
    lease: Option<OwnedFd>,
    /// The descriptors that the child needs, by the engine's numbers.
    fds: Vec<RawFd>,
    apart: bool,
    heap: bool,
}

// SAFETY: in the child, the thread that owned the engine is gone.
unsafe impl Send for Bequest {}

fn pagers() -> MutexGuard<'static, Vec<Arc<Shared>>> {
    PAGERS.lock().unwrap_or_else(PoisonError::into_inner)
}

pub fn enrol(shared: &Arc<Shared>) {
    static HANDLERS: Once = Once::new();
    HANDLERS.call_once(|| {
        // SAFETY: the handlers are made for this.
        _ = unsafe { libc::pthread_atfork(Some(prepare), Some(parent), Some(child)) }
    });
    pagers().push(shared.clone());
}

pub fn withdraw(shared: &Arc<Shared>) {
    pagers().retain(|other| !Arc::ptr_eq(other, shared));
}

fn announce(word: &AtomicU32, value: u32) {
    word.store(value, SeqCst);
    thread::wake_all(word);
}

/// A socket in the program's table, to which an engine can send descriptors from its own.
fn letterbox() -> nix::Result<(OwnedFd, UnixAddr)> {
    let socket = fds::local_socket(SockType::Datagram)?;
    bind(socket.as_raw_fd(), &UnixAddr::new_unnamed())?;
    getsockname(socket.as_raw_fd()).map(|address| (socket, address))
}

/// # Safety
///
/// [`parent`] or [`child`] must follow on this thread, and it must touch no paged memory until then.
pub unsafe extern "C" fn prepare() {
    // A signal handler might touch a page that no one can bring in.
    let mask = SigSet::all().thread_swap_mask(SigmaskHow::SIG_SETMASK).unwrap_or(SigSet::empty());
    // glibc takes this next. Its holder might be waiting for a page, so wait while it can get one.
    streams::lock();
    inside(|| {
        let (pagers, letterbox, secret) = (pagers(), letterbox().ok(), sys::random());
        let (address, stack) = (letterbox.as_ref().map(|pair| pair.1), &raw const mask as usize);
        let pause = |shared: &Arc<Shared>| {
            let bequest = Arc::new(AtomicPtr::default());
            let theirs = bequest.clone();
            let to = address.map(|address| (address, secret));
            let ticket = shared.mailbox.post(move |engine| engine.pause(stack, to, &theirs));
            while shared.paused.load(SeqCst) == 0 {
                thread::sleep_on(&shared.paused, 0);
                shared.mailbox.insist();
            }
            // Anyone can send to the socket, but only the engine knows the secret.
            let next = || {
                let mut bytes = [0; 8];
                let (_, fds) = fds::receive(&letterbox.as_ref()?.0, &mut bytes).ok()?;
                Some((bytes == secret.to_ne_bytes()).then_some(fds))
            };
            (ticket, bequest, std::iter::from_fn(next).flatten().next().unwrap_or_default())
        };
        let served = pagers.iter().rev().filter(|shared| shared.mailbox.is_open());
        let pauses = served.map(pause).collect();
        // SAFETY: it holds `PAGERS`.
        unsafe { FORKING.keep(Fork { pagers, mask, pauses }) };
    });
}

/// # Safety
///
/// It must follow [`prepare`], in the parent.
pub unsafe extern "C" fn parent() {
    let mask = inside(|| {
        // SAFETY: as required.
        let Fork { pagers, mask, pauses } = unsafe { FORKING.take() };
        let served = pagers.iter().filter(|shared| shared.mailbox.is_open());
        for (shared, (ticket, ..)) in served.zip(pauses.into_iter().rev()) {
            announce(&shared.paused, 0);
            shared.mailbox.collect(ticket);
        }
        mask
    });
    streams::unlock();
    let _ = mask.thread_set_mask();
}

/// # Safety
///
/// It must follow [`prepare`], in the child.
pub unsafe extern "C" fn child() {
    streams::reset();
    let mask = inside(|| {
        // SAFETY: as required.
        let Fork { pagers, mask, pauses } = unsafe { FORKING.take() };
        // They lie on the stacks of the parent's engines, which a new thread may be given.
        // SAFETY: each engine set its pointer before it paused, and no thread here will use it.
        let bequests =
            pauses.into_iter().map(|(_, at, fds)| (unsafe { at.load(SeqCst).read() }, fds));
        for (bequest, fds) in bequests.collect::<Vec<_>>().into_iter().rev() {
            let (engine, heap) = (bequest.engine, bequest.heap);
            let numbers: Vec<RawFd> = fds.iter().map(AsRawFd::as_raw_fd).collect();
            let ours = if bequest.apart { &numbers } else { &bequest.fds };
            let pairs: Vec<(RawFd, RawFd)> =
                ours.iter().copied().zip(bequest.fds.clone()).collect();
            // SAFETY: the engine is in a box, and its thread is gone.
            let shared = unsafe { (*engine).shared.clone() };
            // Its descriptors may not be this thread's, so it must not be dropped here.
            let bequest = ManuallyDrop::new(bequest);
            let take_over = move |_: &mut _| ManuallyDrop::into_inner(bequest).take_over(&numbers);
            match super::launch(&shared, take_over) {
                Ok(_) => {}
                Err(error) if heap => {
                    shared.mailbox.close();
                    // SAFETY: as above; a failed takeover leaves the engine alone.
                    let engine = unsafe { &mut *engine };
                    engine.outside.report_uncapped(&format!("forked, and has no pager: {error}"));
                    engine.bring_everything_in(&pairs);
                }
                Err(error) => fatal(&format!("cannot page after fork: {error}")),
            }
        }
        drop(pagers);
        mask
    });
    let _ = mask.thread_set_mask();
}

impl Engine {
    fn set_inheritance(&self, advice: i32) {
        let mut ranges = Vec::new();
        for (pages, _) in self.areas.all().iter().filter(|(_, area)| !area.dont_fork) {
            sys::memory::push_joined(&mut ranges, self.bytes_of(pages));
        }
        for range in ranges {
            Self::must(self.ports.memory.advise(range, advice), "pass paged memory to a child");
        }
    }

    fn pause(&mut self, stack: usize, to: Option<(UnixAddr, u64)>, out: &AtomicPtr<Bequest>) {
        self.fetch(self.pages_over(&(stack.saturating_sub(STACK)..stack + STACK)));
        self.drain();
        self.let_ancestors_go();
        self.pages.forks += 1;
        self.shared.ledger.forks.add(1);
        self.set_inheritance(libc::MADV_DOFORK);
        let stored = self.pages.slots.used() > 0;
        // It also tells of a child that may share resident pages, which matters once they are evicted.
        let large = self.pages.held() > self.budget.frames / 8;
        let lease = (stored || large).then(|| self.lease().ok()).flatten();
        let held = self.outside.held.iter().chain(&lease).chain(&self.device);
        let mut fds: Vec<RawFd> = held.map(AsRawFd::as_raw_fd).collect();
        fds.extend(self.layers.fds().into_iter().filter(|_| stored));
        let apart = thread::has_own_fds();
        if let Some((address, secret)) = to.filter(|_| apart && !fds.is_empty())
            && let Ok(socket) = fds::local_socket(SockType::Datagram)
        {
            let _ = fds::send(socket, Some(&address), &secret.to_ne_bytes(), &fds);
        }
        let shared = self.shared.clone();
        let mut bequest = Bequest { engine: self, lease, fds, apart, heap: thread::serves_heap() };
        out.store(&raw mut bequest, SeqCst);
        announce(&shared.paused, 1);
        while shared.paused.load(SeqCst) == 1 {
            thread::sleep_on(&shared.paused, 1);
        }
        drop(bequest);
        self.set_inheritance(libc::MADV_DONTFORK);
    }

    /// Registers the child's areas, and drops what it must not keep.
    fn reattach(&mut self) -> nix::Result<()> {
        self.parking.register(&self.uffd)?;
        self.locked = 0;
        for (pages, mut area) in self.areas.all() {
            if area.dont_fork {
                self.forget(pages.clone());
                self.areas.remove(pages);
                continue;
            }
            if self.uffd.register(self.bytes_of(&pages), true).is_err() {
                // A lost page stands in the way.
                let lost = self.lost.range(pages.clone()).map(|(page, _)| *page);
                let mut next = pages.start;
                for end in lost.chain([pages.end]) {
                    if next < end {
                        self.uffd.register(self.bytes_of(&(next..end)), true)?;
                    }
                    next = end + 1;
                }
            }
            area.locked = false;
            self.areas.set(pages.clone(), area);
            if let Some(Source { store, shared: shared @ true }) =
                &mut self.tenants[area.tenant].source
            {
                let why =
                    "a shared file stays with the parent at a fork; map it again in the child";
                (*store, *shared) = (Arc::new(Broken(store.name(), why.into())), false);
                self.discard(pages);
            } else if area.wipe_on_fork {
                self.discard(pages);
            }
        }
        // Write protection is not inherited, so a clean page could be written unseen.
        let is_clean =
            |id: &FrameId| self.pages[*id].state == State::Mapped && !self.pages[*id].dirty;
        let mut clean: Vec<FrameId> = self.pages.ids().filter(is_clean).collect();
        clean.sort_unstable_by_key(|id| self.pages[*id].page);
        clean.iter().for_each(|id| _ = self.pages.unseat(*id));
        self.drop_mapped(&clean);
        Ok(())
    }
}

impl Bequest {
    /// On the child's new thread. `received` are the program's copies of the descriptors. After an
    /// error the engine still knows where every page is.
    fn take_over(self, received: &[RawFd]) -> Result<Box<Engine>> {
        let Self { engine, lease, fds: wanted, apart, heap } = self;
        if heap {
            thread::mark_serving_heap();
        }
        // SAFETY: the engine was in a box, whose owner is gone.
        let mut engine = ManuallyDrop::new(unsafe { Box::from_raw(engine) });
        let stored = engine.pages.slots.used() > 0;
        let Engine { uffd, ports, outside, .. } = &mut **engine;
        let mut parents = outside.for_child();
        let own = [uffd.as_fd(), ports.bell.as_fd(), ports.others.0.as_fd()];
        parents.extend(own.into_iter().chain(ports.io.ring_fd()).map(|fd| fd.as_raw_fd()));
        parents.extend(
            ports.memory.fd().into_iter().chain(ports.recorder.as_ref().map(AsRawFd::as_raw_fd)),
        );
        let passed = !apart || received.len() == wanted.len();
        // Without a lease, the parent would write over what the child is to read.
        let has_store = passed && lease.is_some() && stored;
        outside.held.extend(lease);
        if apart {
            let pairs: Vec<(RawFd, RawFd)> =
                received.iter().copied().zip(wanted).filter(|_| passed).collect();
            // SAFETY: every descriptor of the engine's is now replaced, forgotten, or among these.
            unsafe { fds::go_apart(&pairs) }.map_err(Error::os("part the descriptors"))?;
        } else {
            // SAFETY: their owners are forgotten below.
            parents.into_iter().for_each(|fd| _ = unsafe { libc::close(fd) });
        }
        if !passed {
            forget((std::mem::take(&mut engine.outside.held), engine.device.take()));
        }
        let (options, page) = (engine.options.clone(), engine.budget.page);
        let uffd = Uffd::open(options.allows(Feature::KernelFaults), engine.device.as_ref())?;
        if heap && engine.uffd.kernel_faults && !uffd.kernel_faults {
            sys::say(
                "this process has lost the right to kernel faults, so system calls on its heap may \
                 fail with EFAULT; start it as the user that it is to run as",
            );
        }
        let start = engine.pages.slots.inherit((STRIPE as usize / page).max(1)) * page;
        let layers = Layers::for_child(&engine.layers, start as u64, has_store, &options);
        let ports = Ports::open(&engine.shared, &options, &layers)?;
        let mut engine = ManuallyDrop::into_inner(engine);
        forget(replace(&mut engine.uffd, restrict(uffd, &options)));
        replace(&mut engine.layers, layers).abandon(!apart || has_store);
        forget(replace(&mut engine.ports, ports));
        engine.buffers.reset(engine.budget.buffers, &mut engine.ports.memory);
        engine.waiting.clear();
        engine.wanted.clear();
        engine.shared.paused.store(0, SeqCst);
        if std::mem::take(&mut engine.uffd_outlives_threads) {
            engine.keep_uffd_open();
        }
        Engine::must(engine.reattach(), "register the paged memory after fork");
        engine.set_inheritance(libc::MADV_DONTFORK);
        engine.meet_the_outside(true);
        Ok(engine)
    }
}
