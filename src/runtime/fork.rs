//! Gives a forked child its own snapshot of every pager.
//!
//! Each engine stands still across the fork, with the lock, and in the child a new thread takes its copy
//! over. Resident pages are the kernel's to copy on write; stored ones are read from the parent's store
//! (see `paging::swap_space`).
#![allow(unsafe_code)]

use std::mem::ManuallyDrop;
use std::sync::atomic::{AtomicPtr, AtomicU32, Ordering::SeqCst};
use std::sync::{Arc, Mutex, MutexGuard, Once, PoisonError};

use nix::sys::signal::{SigSet, SigmaskHow};

use super::engine::Engine;
use super::engine::pause::Paused;
use super::server::Server;
use crate::sys::atfork::{AcrossFork, streams};
use crate::sys::futex;
use crate::sys::mailbox::Receipt;
use crate::sys::marks::with_unpaged_alloc;
use crate::sys::stderr::fatal;

/// How much of the forking thread's stack must be there, if that is paged, either side of its top.
pub const STACK: usize = 32 << 10;

/// Every pager, oldest first: an older one may be paging a younger one's policy or store.
static PAGERS: Mutex<Vec<Arc<Server>>> = Mutex::new(Vec::new());
static FORKING: AcrossFork<Fork> = AcrossFork::new();

struct Fork {
    pagers: MutexGuard<'static, Vec<Arc<Server>>>,
    mask: SigSet,
    /// For each pager that runs, youngest first.
    pauses: Vec<Pause>,
}

struct Pause {
    server: Arc<Server>,
    receipt: Receipt<()>,
    child_state: Arc<AtomicPtr<ChildState>>,
}

/// What the child needs of a paused engine.
struct ChildState {
    engine: *mut Engine,
    paused: Paused<'static>,
}

/// Hands one to the child's new thread.
struct Handoff(*mut ChildState);

// SAFETY: in the child, the thread that owned the engine is gone, and the one that forked waits.
unsafe impl Send for Handoff {}

fn pagers() -> MutexGuard<'static, Vec<Arc<Server>>> {
    PAGERS.lock().unwrap_or_else(PoisonError::into_inner)
}

pub fn register(server: &Arc<Server>) {
    static HANDLERS: Once = Once::new();
    HANDLERS.call_once(|| {
        // SAFETY: the handlers are made for this.
        _ = unsafe { libc::pthread_atfork(Some(prepare), Some(parent), Some(child)) }
    });
    pagers().push(server.clone());
}

pub fn unregister(server: &Arc<Server>) {
    pagers().retain(|other| !Arc::ptr_eq(other, server));
}

fn announce(word: &AtomicU32, value: u32) {
    word.store(value, SeqCst);
    futex::wake_all(word);
}

/// On the engine's thread: stands still until the fork is over.
fn pause(engine: &mut Engine, server: &Server, stack: usize, out: &AtomicPtr<ChildState>) {
    // SAFETY: the engine keeps it alive, here and in the child, for longer than the pause.
    let shared = unsafe { &*Arc::as_ptr(engine.shared()) };
    let paused = engine.pause(shared, stack.saturating_sub(STACK)..stack + STACK);
    let mut child_state = ChildState { engine, paused };
    out.store(&raw mut child_state, SeqCst);
    announce(&server.paused, 1);
    while server.paused.load(SeqCst) == 1 {
        futex::sleep_on(&server.paused, 1);
    }
    Engine::resume(child_state.paused);
}

/// # Safety
///
/// [`parent`] or [`child`] must follow on this thread, and it must touch no paged memory until then.
pub unsafe extern "C" fn prepare() {
    // A signal handler might touch a page that no one can bring in.
    let mask = SigSet::all().thread_swap_mask(SigmaskHow::SIG_SETMASK).unwrap_or(SigSet::empty());
    // glibc takes this next. Its holder might be waiting for a page, so wait while it can get one.
    streams::lock();
    with_unpaged_alloc(|| {
        let (pagers, stack) = (pagers(), &raw const mask as usize);
        let stop = |server: &Arc<Server>| {
            let child_state = Arc::new(AtomicPtr::default());
            let (out, theirs) = (child_state.clone(), server.clone());
            let receipt = server.mailbox.post(move |engine| pause(engine, &theirs, stack, &out));
            while server.paused.load(SeqCst) == 0 {
                futex::sleep_on(&server.paused, 0);
                server.mailbox.ring_again();
            }
            Pause { server: server.clone(), receipt, child_state }
        };
        let pauses = pagers.iter().rev().filter(|server| server.is_running()).map(stop).collect();
        // SAFETY: it holds `PAGERS`.
        unsafe { FORKING.keep(Fork { pagers, mask, pauses }) };
    });
}

/// # Safety
///
/// It must follow [`prepare`], in the parent.
pub unsafe extern "C" fn parent() {
    let mask = with_unpaged_alloc(|| {
        // SAFETY: as required.
        let Fork { pagers, mask, pauses } = unsafe { FORKING.take() };
        for Pause { server, receipt, .. } in pauses.into_iter().rev() {
            announce(&server.paused, 0);
            server.mailbox.collect(receipt);
        }
        drop(pagers);
        mask
    });
    streams::unlock();
    let _ = mask.thread_set_mask();
}

/// Starts a new thread on the child's copy of an engine.
fn restart(server: &Arc<Server>, mut child_state: ManuallyDrop<ChildState>) {
    let handoff = Handoff(&raw mut *child_state);
    server.paused.store(0, SeqCst);
    let outcome = server.launch(move || {
        // SAFETY: the engine is in a box, whose owner is gone. The pause is read out only once, as the
        // caller leaves it alone.
        unsafe {
            let ChildState { engine, paused } = &mut *{ handoff }.0;
            (**engine).take_over(paused)?;
            drop(std::ptr::read(paused));
            (**engine).start_background()?;
            Ok((Box::from_raw(*engine), ()))
        }
    });
    outcome.unwrap_or_else(|error| fatal(&format!("cannot page after fork: {error}")));
}

/// # Safety
///
/// It must follow [`prepare`], in the child.
pub unsafe extern "C" fn child() {
    streams::reset();
    let mask = with_unpaged_alloc(|| {
        // SAFETY: as required.
        let Fork { pagers, mask, pauses } = unsafe { FORKING.take() };
        // They lie on the stacks of the parent's engines, which a new thread may be given.
        // SAFETY: each engine set its pointer before it paused, and no thread here will use it.
        let read =
            |pause: &Pause| ManuallyDrop::new(unsafe { pause.child_state.load(SeqCst).read() });
        let states: Vec<_> = pauses.iter().map(read).collect();
        for (pause, state) in pauses.into_iter().zip(states).rev() {
            restart(&pause.server, state);
        }
        drop(pagers);
        mask
    });
    let _ = mask.thread_set_mask();
}
