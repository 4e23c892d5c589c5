//! The engine of a heap behind the gate, which has a thread only while one is wanted and can be had.
//!
//! Without one, whoever faults or asks does the engine's work too, with plain reads and writes. The thread
//! starts when memory is short. It is stopped for the calls that need a single thread or that change what
//! a thread may do, and its successor is born with the change.
//!
//! Every method is called in a context of the gate's.
#![allow(unsafe_code)]

use std::ptr::NonNull;
use std::sync::atomic::{AtomicU32, AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use super::driver::Verdict;
use super::engine::Engine;
use super::inline;
use super::parts::Parts;
use super::shared::Shared;
use super::stall::Stall;
use super::unpaged_child::bring_everything_in;
use crate::error::{Error, Result};
use crate::options::Serve;
use crate::paging::waiting::Fault;
use crate::sys::doorbell::Doorbell;
use crate::sys::mailbox::Mailbox;
use crate::sys::stderr::fatal;
use crate::sys::thread::Thread;
use crate::sys::{futex, reserves};

/// The engine. It is the thread's while that runs, and else belongs to whoever has the lock.
#[derive(Clone, Copy)]
struct EnginePointer(NonNull<Engine>);

// SAFETY: one thread uses the engine at a time, and behind the gate all share its descriptors.
unsafe impl Send for EnginePointer {}

struct Slot {
    engine: EnginePointer,
    thread: Option<Thread>,
    /// Whether the last attempt to start a thread failed. It is not tried at every fault.
    spawn_failed: bool,
}

pub struct OnDemand {
    pub shared: Arc<Shared>,
    mailbox: Arc<Mailbox<Engine>>,
    slot: Mutex<Slot>,
    /// While it is not 0, a task shares the memory that would not see a new thread's descriptors.
    vm_sharers: &'static AtomicUsize,
    /// 1 while the thread stands still for a fork.
    paused: AtomicU32,
}

/// How a forked child goes on.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Forked {
    Parent,
    Child,
    /// It could not have a pager, so all of its heap is in memory.
    UnpagedChild,
}

impl OnDemand {
    /// The engine lasts as long as the process.
    pub fn new(parts: Parts, vm_sharers: &'static AtomicUsize) -> Result<Self> {
        let mailbox = Doorbell::new().map(Arc::new).and_then(Mailbox::new).map(Arc::new);
        let mailbox = mailbox.map_err(Error::os("map the pager's own memory"))?;
        let engine = Box::new(Engine::new(parts, mailbox.doorbell().clone(), &mut Vec::new())?);
        let shared = engine.shared().clone();
        let slot = Slot {
            engine: EnginePointer(Box::leak(engine).into()),
            thread: None,
            spawn_failed: false,
        };
        Ok(Self { shared, mailbox, slot: Mutex::new(slot), vm_sharers, paused: 0.into() })
    }

    fn slot(&self) -> MutexGuard<'_, Slot> {
        self.slot.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Runs `work` on the engine, and waits for its result.
    pub fn call<T: Send>(&self, work: impl FnOnce(&mut Engine) -> T + Send + 'static) -> T {
        self.shared.meter.during(|| {
            let mut slot = self.slot();
            let Some(engine) = slot.idle_engine() else { return self.mailbox.call(work) };
            let result = work(engine);
            self.run_background_work(&mut slot);
            result
        })
    }

    /// Does what is due, or starts the thread to do it.
    fn run_background_work(&self, slot: &mut Slot) {
        let may_start = !slot.spawn_failed && self.vm_sharers.load(SeqCst) == 0;
        let Some(engine) = slot.idle_engine() else { return self.shared.doorbell.ring() };
        engine.handle_messages();
        if may_start && engine.wants_thread() {
            slot.spawn_failed = self.start_thread(slot).is_err();
        }
        if let Some(engine) = slot.idle_engine() {
            if !self.shared.is_inline() {
                fatal("cannot start the pager's thread, which --serve thread and io_uring need");
            }
            engine.catch_up();
        }
    }

    /// Has the engine see to whatever has changed.
    pub fn notify(&self) {
        if self.shared.doorbell.is_open() {
            self.shared.doorbell.ring()
        } else {
            self.run_background_work(&mut self.slot())
        }
    }

    fn start_thread(&self, slot: &mut Slot) -> Result<()> {
        let (pointer, mailbox) = (slot.engine, self.mailbox.clone());
        let engine = slot.idle_engine().expect("it has no thread");
        engine.start_background()?;
        // SAFETY: no one else uses the engine until this thread has been joined, or is standing still.
        let work = move || unsafe { { pointer }.0.as_mut() }.run(&mailbox);
        let thread = self
            .shared
            .host
            .spawn("pagecap-engine", work)
            .inspect_err(|_| engine.stop_background());
        slot.thread = Some(thread.map_err(Error::os("start the pager's thread"))?);
        Ok(())
    }

    /// Returns whether there was one.
    fn stop_thread(&self, slot: &mut Slot) -> bool {
        let Some(thread) = slot.thread.take() else { return false };
        self.mailbox.call(|engine| {
            engine.stop_background();
            engine.stop();
        });
        thread.join();
        true
    }

    /// For a process whose last thread is ending.
    pub fn stop_thread_for_good(&self) {
        let mut slot = self.slot();
        self.stop_thread(&mut slot);
        slot.spawn_failed = true;
        slot.idle_engine().expect("it has no thread").stop_listening();
    }

    /// Makes the swap file now, as later it may be out of reach.
    pub fn prepare_store(&self) {
        let own = self.shared.lock().stores.layers.own().clone();
        own.prepare();
    }

    /// Runs `work` while the pager has no thread. It is told whether there was one.
    pub fn without_thread<T>(&self, work: impl FnOnce(&mut Engine, bool) -> T) -> T {
        let mut slot = self.slot();
        let had_thread = self.stop_thread(&mut slot);
        let result = work(slot.idle_engine().expect("it has no thread"), had_thread);
        slot.spawn_failed = false;
        self.run_background_work(&mut slot);
        result
    }

    /// Takes a fault as far as it goes without sleeping.
    pub fn serve(&self, fault: Fault, stall: &mut Stall) -> Verdict {
        let verdict = inline::serve(&self.shared, fault, stall);
        if !self.shared.doorbell.is_open() {
            self.run_background_work(&mut self.slot());
        }
        verdict
    }

    /// False if a child could have no pager, and would break the cap by reading in all that is stored.
    pub fn may_fork(&self) -> bool {
        let state = self.shared.lock();
        state.paging.memory().pages.swap().used() == 0 || reserves::suffice_for_child()
    }

    /// Calls `fork`, which returns whether it is in the child, while the paging stands still. A child
    /// that is not to be `paged` gets all of its heap, and then `loaded` is called on both sides.
    pub fn fork(
        &'static self,
        paged: bool,
        fork: impl FnOnce() -> bool,
        loaded: impl FnOnce(bool),
    ) -> Forked {
        let announce = move |value: u32| {
            self.paused.store(value, SeqCst);
            futex::wake_all(&self.paused);
        };
        let wait_while = move |value: u32| {
            while self.paused.load(SeqCst) == value {
                futex::sleep_on(&self.paused, value);
            }
        };
        let mut slot = self.slot();
        if paged {
            self.shared.open_childs_account(|| self.run_background_work(&mut slot));
        }
        self.shared.begin_remap();
        let receipt = slot.thread.as_ref().map(|_| {
            // The thread ends its own transfers: a ring that another had used would give that one workers.
            let receipt = self.mailbox.post(move |engine| {
                engine.with_descriptors_idle(|| ());
                announce(1);
                wait_while(1);
            });
            wait_while(0);
            receipt
        });
        // SAFETY: the thread, if there is one, stands still.
        let engine = unsafe { slot.engine.0.as_mut() };
        engine.handle_messages();
        let mut paused = self.shared.meter.during(|| engine.pause(&self.shared, 0..0));
        if !fork() {
            loaded(false);
            Engine::resume(paused);
            self.shared.host.stock_descriptors();
            self.shared.end_remap();
            announce(0);
            match receipt {
                Some(receipt) => self.mailbox.collect(receipt),
                None => self.run_background_work(&mut slot),
            }
            return Forked::Parent;
        }
        self.paused.store(0, SeqCst);
        std::mem::forget(slot.thread.take());
        slot.spawn_failed = false;
        let taken = if paged {
            // SAFETY: the thread is gone, and the engine is never dropped.
            let mut take_over = || unsafe { engine.take_over(&mut paused) };
            let taken = if reserves::is_limit_lowered() {
                reserves::with_higher_limit(take_over)
            } else {
                take_over()
            };
            taken.map_err(|error| error.to_string())
        } else {
            Err("it shares its parent's descriptors".into())
        };
        if let Err(cause) = taken {
            engine.report_uncapped(&format!("forked, and has no pager: {cause}"));
            bring_everything_in(paused.state());
            std::mem::forget(paused);
            loaded(true);
            return Forked::UnpagedChild;
        }
        drop(paused);
        self.shared.end_remap();
        // Most children exec at once, so the thread waits for their first fault, unless it serves faults.
        if !self.shared.is_inline() && self.start_thread(&mut slot).is_err() {
            let _ = engine.serve_by(Serve::Inline);
        }
        Forked::Child
    }
}

impl Slot {
    fn idle_engine(&mut self) -> Option<&mut Engine> {
        if self.thread.is_some() {
            return None;
        }
        // SAFETY: with no thread, it is the lock's.
        Some(unsafe { self.engine.0.as_mut() })
    }
}
