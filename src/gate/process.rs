//! All that the gate knows of the process.
//!
//! # Lock order
//!
//! A thread that has one of these takes only those below it:
//!
//! 1. [`Process::starting`], while the gate is switched on.
//! 2. [`Process::heap`]. It orders changes to the address space, forks and execs.
//! 3. [`Process::safepoint`], which stops the other threads. They wait for the heap's lock at a safepoint.
//! 4. [`Process::direct_reads`].
//! 5. The pager's engine (`OnDemand`).
//! 6. The paging (`Shared::lock`), and under that, any lock of the `Vm`.
//! 7. The table of [`Process::deferred`]. Only the pager's thread takes it without 2, and a fork waits for that.
//! 8. [`Process::actions`]. A fork takes it last, so that the child's copy is whole.
//!
//! A page fault takes 5 and 6, so the program's memory is touched with no lock held. Only the last may be
//! taken outside a context: the others can set `errno`.

use std::ops::Range;
use std::ptr::null_mut;
use std::sync::atomic::{AtomicBool, AtomicPtr, AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, Mutex, OnceLock};

use super::arch::{CodeRanges, Patcher};
use super::context::Contexts;
use super::deferred::Deferred;
use super::direct_reads::DirectReads;
use super::heap::{Heap, pages_over};
use super::main_stack::MainStack;
use super::rendezvous::Rendezvous;
use super::rewriting::Rewriter;
use super::routes::Routes;
use super::safepoint::Safepoint;
use super::seccomp::Filters;
use super::settings::Settings;
use super::sharing::link::Link;
use super::signals::actions::SignalActions;
use super::task::Tasks;
use crate::runtime::on_demand::OnDemand;
use crate::sys::host::{Gate, Host};
use crate::sys::memory::MmapBox;
use crate::sys::spares::Spares;
use crate::sys::thread::Spawner;
use crate::tenancy::ledger::Ledger;
use crate::tenancy::link::{RunKey, StatusPage};
use crate::vm::interface::Capabilities;

/// A field that names no lock has its own, or needs none.
pub struct Process {
    #[cfg(not(standalone))]
    pub starting: Mutex<()>,
    /// Set once every thread is behind the gate.
    pub is_on: AtomicBool,
    pub settings: OnceLock<Settings>,
    pub rendezvous: Rendezvous,

    pub tasks: Tasks,
    pub safepoint: Safepoint,
    pub contexts: Contexts,
    pub actions: SignalActions,
    pub routes: Routes,
    pub patcher: Patcher,
    /// It changes under `heap`.
    pub rewriter: Rewriter,
    /// The addresses whose calls a filter of the gate's traps. It changes under `heap`.
    pub trapped: CodeRanges,
    pub filters: Filters,

    pub heap: Mutex<Heap>,
    /// The heap's pager, for those who may not wait for `heap`. It changes under that lock.
    pager: AtomicPtr<OnDemand>,
    /// Under `heap`.
    pub deferred: Deferred,
    pub main_stack: MainStack,
    pub keeper: Link,
    pub program_break: AtomicUsize,
    /// Set under `heap`, once the program has an io_uring. That needs the kernel's faults served.
    pub has_ring: AtomicBool,
    /// Locked only under `heap`, so that no fork finds it taken.
    pub direct_reads: DirectReads,
    /// Set under `heap`, once the process has joined a run. A forked child shares it anew.
    pub status_page: OnceLock<Arc<MmapBox<StatusPage>>>,
    /// Set under `heap`, when it first starts a thread or a process under a cgroup's limit.
    pub ledger: OnceLock<Option<MmapBox<Ledger>>>,
    /// What a pager would have, as it was probed before any seccomp filter.
    pub probed: OnceLock<Capabilities>,

    /// Whether the program has ever opened a `/proc/PID/mem`.
    pub has_memory_file: AtomicBool,
    /// Whether it has ever opened a file that tells its cgroup's memory limit.
    pub has_read_limit: AtomicBool,
    /// Bounce buffers of the usual size, for large reads.
    pub bounce_buffers: Spares<2>,
}

static PROCESS: Process = Process {
    #[cfg(not(standalone))]
    starting: Mutex::new(()),
    is_on: AtomicBool::new(false),
    settings: OnceLock::new(),
    rendezvous: Rendezvous::new(),
    tasks: Tasks::new(),
    safepoint: Safepoint::new(),
    contexts: Contexts::new(),
    actions: SignalActions::new(),
    routes: Routes::new(),
    patcher: Patcher::new(),
    rewriter: Rewriter::new(),
    trapped: CodeRanges::new(),
    filters: Filters::new(),
    heap: Mutex::new(Heap::Unpaged),
    pager: AtomicPtr::new(null_mut()),
    deferred: Deferred::new(),
    main_stack: MainStack::new(),
    keeper: Link::new(),
    program_break: AtomicUsize::new(0),
    has_ring: AtomicBool::new(false),
    direct_reads: DirectReads::new(),
    status_page: OnceLock::new(),
    ledger: OnceLock::new(),
    probed: OnceLock::new(),
    has_memory_file: AtomicBool::new(false),
    has_read_limit: AtomicBool::new(false),
    bounce_buffers: Spares::new(),
};

#[inline]
pub fn process() -> &'static Process {
    &PROCESS
}

/// Runs `work` in a context. No handler of the program's may run meanwhile.
pub fn in_context<T>(work: impl FnOnce() -> T) -> T {
    PROCESS.contexts.run(work)
}

impl Process {
    pub fn settings(&self) -> &Settings {
        self.settings.get().expect("the gate has started")
    }

    /// The run, if its keeper has this process's shared memory.
    #[inline]
    pub fn shares_in(&self) -> Option<RunKey> {
        self.settings().run_key.filter(|_| !self.keeper.has_left())
    }

    /// What the gate is to the heap's pager. Use it only in a context.
    pub fn host(&'static self) -> Host {
        Host::Gate(self)
    }

    #[inline]
    pub fn pager(&self) -> Option<&'static OnDemand> {
        // SAFETY: a pager is never freed.
        unsafe { self.pager.load(SeqCst).as_ref() }
    }

    pub fn set_pager(&self, pager: Option<&'static OnDemand>) {
        self.pager.store(pager.map_or(null_mut(), |it| std::ptr::from_ref(it).cast_mut()), SeqCst);
    }
}

impl Gate for Process {
    fn spawner(&'static self) -> &'static dyn Spawner {
        &self.contexts
    }

    fn before_foreign_write(&self, bytes: Range<usize>) {
        self.deferred.release_files(pages_over(bytes.start, bytes.len()));
    }
}
