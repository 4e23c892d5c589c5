//! What the gate knows of each of the program's threads.
//!
//! ```text
//! | signal stack | call stack | Task, and the saved registers | signal actions, if it has its own |
//! ```

use std::cell::Cell;
use std::ops::Range;
use std::ptr::{from_ref, null_mut};
use std::sync::atomic::Ordering::{Acquire, Release, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicI32, AtomicPtr, AtomicU32, AtomicU64, AtomicUsize};

use super::arch::{AltStack, RECORD_BYTES, STACK_BYTES, STATE_BYTES, ThreadState};
use super::signals::actions::ActionTable;
use super::signals::state::{ProcessSignals, SignalState};
use crate::collections::List;
use crate::paging::areas::Holder;
use crate::runtime::shared::Shared;
use crate::sys::vm;

pub const SCRATCH_BYTES: usize = STACK_BYTES / 2;

/// An exiting thread frees its record by clearing the word.
const FREE: u32 = 0;
const USED: u32 = 1;
const RETIRED: u32 = 2;

/// Whether a thread has asked its parent to trace it. See `calls::ptrace`.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub enum Tracing {
    #[default]
    Off,
    Deferred,
    On,
}

/// What a new task does before it first leaves the gate.
#[derive(Clone, Copy, Default)]
pub struct Startup {
    pub mask: u64,
    pub clears_handlers: bool,
}

/// A fault that the pager has disowned.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub struct ForeignFault {
    pub signal: i32,
    pub address: usize,
    pub instruction: usize,
    /// How often the address space had been changed.
    pub changes: u32,
}

/// What only the thread itself uses, and its signal handler.
#[derive(Default)]
pub struct Local {
    pub signals: SignalState,
    /// Its signal actions, unless they are the process's.
    pub actions: Cell<Option<&'static ActionTable>>,
    pub kicked: AtomicBool,
    pub kicked_by_supervisor: AtomicBool,
    pub kicked_by_keeper: AtomicBool,
    /// It shares the memory, but is no thread with the same descriptors. See [`Tasks::vm_sharers`].
    pub is_vm_sharer: Cell<bool>,
    /// Its exit must not free the record: its parent frees that after `vfork`, or others use its actions.
    pub keeps_record: Cell<bool>,
    pub startup: Cell<Startup>,
    pub last_foreign_fault: Cell<ForeignFault>,
    /// The pagers in which it holds pages.
    pub holding: Cell<[Option<&'static Shared>; 4]>,
    /// The bytes, or the messages, that the call in progress has moved so far. If there are any, they are its result.
    pub transferred: Cell<usize>,
    /// The arguments of the last call that a signal or a kick cancelled after it had been prepared.
    pub last_cancelled: Cell<[usize; 6]>,
    pub robust_list: AtomicUsize,
    pub tracing: Cell<Tracing>,
    /// Its real signal mask, while it takes one step outside the gate. See `signals::probe`.
    #[cfg(dispatch)]
    pub mask_before_step: Cell<Option<u64>>,
    /// The strings for an exec. After `vfork`, they are the parent's to free.
    pub exec_strings: Cell<[List<u8>; 3]>,
}

/// Counts of the kicks that other threads have sent to one. Several may arrive as one signal.
#[derive(Default)]
pub struct Kicks {
    pub begun: AtomicU32,
    pub sent: AtomicU32,
    pub arrived: AtomicU32,
}

#[repr(C)]
pub struct Task {
    /// It must come first.
    pub cpu: ThreadState,
    local: Local,
    next: AtomicPtr<Task>,
    pub state: AtomicU32,
    /// 0 until it runs.
    pub id: AtomicI32,
    /// Whether it is waiting, and will touch nothing of the program's while the others are stopped.
    pub at_safepoint: AtomicBool,
    pub kicks: Kicks,
    /// Whether it is a thread that runs, and has not begun to end. It is cleared under the heap's lock.
    pub can_listen: AtomicBool,
}

// SAFETY: other threads use only the atomic fields, or a record whose thread does not run.
unsafe impl Sync for Task {}

const _: () = assert!(size_of::<Task>() <= STATE_BYTES);

impl std::ops::Deref for Task {
    type Target = Local;

    fn deref(&self) -> &Local {
        &self.local
    }
}

impl Task {
    /// The state must be a task's.
    #[inline]
    pub fn of(cpu: &'static ThreadState) -> &'static Self {
        // SAFETY: as required, it is the start of a record, and those are never unmapped.
        unsafe { &*(from_ref(cpu) as usize as *const Self) }
    }

    pub fn address(&self) -> usize {
        from_ref(self) as usize
    }

    /// What its holds are listed under.
    pub fn holder(&self) -> Holder {
        Holder(self.address())
    }

    /// Its thread must be gone.
    pub fn free(&self) {
        self.exec_strings.take();
        self.state.store(FREE, SeqCst);
    }

    /// The stack that the kernel puts every signal's frame on.
    pub fn signal_stack(&self) -> AltStack {
        AltStack { start: self.address() - 2 * STACK_BYTES, flags: 0, len: STACK_BYTES }
    }

    /// The far end of the call stack, which is never reached. It is aligned to a page of the smallest size.
    pub fn scratch(&self) -> Range<usize> {
        self.address() - STACK_BYTES..self.address() - STACK_BYTES + SCRATCH_BYTES
    }

    /// Room for signal actions of its own.
    pub fn own_actions(&self) -> &'static ActionTable {
        // SAFETY: the record has that room, and any bytes make a table.
        unsafe { &*((self.address() + RECORD_BYTES) as *const ActionTable) }
    }

    pub fn has_own_actions(&self) -> bool {
        self.actions.get().is_some_and(|table| std::ptr::eq(table, self.own_actions()))
    }

    /// Whether something has interrupted the thread that the program must not notice: a kick, or a signal
    /// that it believes it has blocked.
    pub fn has_spurious_interrupt(&self) -> bool {
        self.cpu.has_work_pending() && !self.signals.has_deliverable()
    }

    /// Has the thread see to a kick before it leaves the gate.
    pub fn note_work(&self) {
        self.kicked.store(true, SeqCst);
        self.cpu.set_work_pending(true);
    }

    /// The same, with the flag that says whose it is.
    pub fn note_kick(&self, by: &AtomicBool) {
        by.store(true, SeqCst);
        self.note_work();
    }

    pub fn note_order(&self) {
        self.note_kick(&self.kicked_by_keeper);
    }

    /// Call it after changing what is kicked, pending or blocked.
    pub fn update_work_pending(&self) {
        // Clearing comes first, as a signal may arrive in between.
        self.cpu.set_work_pending(false);
        if self.kicked.load(SeqCst) || self.signals.has_deliverable() {
            self.cpu.set_work_pending(true);
        }
    }
}

/// What is held for the threads' lists of robust mutexes. See `robust`.
pub struct RobustHolds {
    /// The lock for the next two.
    pub is_busy: AtomicBool,
    /// Of the mutexes that are held, or 0 for none.
    pub digest: AtomicU64,
    pub turn: AtomicBool,
    pub faults: AtomicUsize,
}

/// Every task's record. Records are reused, and never unmapped.
pub struct Tasks {
    first: AtomicPtr<Task>,
    /// See `listener`. It changes under the heap's lock.
    listener: AtomicPtr<Task>,
    /// The program's threads.
    pub threads: AtomicUsize,
    /// Tasks that share the memory but are not threads with its descriptors, such as a child of `vfork`.
    /// They would never see a descriptor that is opened while they live, so none that they need is.
    pub vm_sharers: AtomicUsize,
    /// Set once a seccomp filter has kept a thread from getting its signal stack.
    pub lack_a_stack: AtomicBool,
    pub robust: RobustHolds,
    pub signals: ProcessSignals,
}

impl Tasks {
    pub const fn new() -> Self {
        let (threads, vm_sharers) = (AtomicUsize::new(0), AtomicUsize::new(0));
        let robust = RobustHolds {
            is_busy: AtomicBool::new(false),
            digest: AtomicU64::new(0),
            turn: AtomicBool::new(false),
            faults: AtomicUsize::new(0),
        };
        Self {
            first: AtomicPtr::new(null_mut()),
            listener: AtomicPtr::new(null_mut()),
            threads,
            vm_sharers,
            lack_a_stack: AtomicBool::new(false),
            robust,
            signals: ProcessSignals::new(),
        }
    }

    fn records(&self) -> impl Iterator<Item = &'static Task> + use<> {
        // SAFETY: records are never unmapped.
        let follow = |link: &AtomicPtr<Task>| unsafe { link.load(Acquire).as_ref() };
        std::iter::successors(follow(&self.first), move |task| follow(&task.next))
    }

    /// The running thread's, given the signal stack that the kernel has for it. `None` for a thread of the heap's
    /// pager. The gate must be on.
    #[inline]
    pub fn with_signal_stack(&self, stack: &AltStack) -> Option<&'static Task> {
        let address = stack.start + 2 * STACK_BYTES;
        if self.lack_a_stack.load(Acquire) {
            let by_register = || self.live().find(|task| task.cpu.is_current());
            return self.records().find(|task| task.address() == address).or_else(by_register);
        }
        // SAFETY: the program's own stacks are only emulated, so this one is a record's.
        (stack.len != 0).then(|| unsafe { &*(address as *const Task) })
    }

    pub fn live(&self) -> impl Iterator<Item = &'static Task> + use<> {
        self.records().filter(|task| task.state.load(SeqCst) == USED)
    }

    #[inline]
    pub fn is_listener(&self, task: &Task) -> bool {
        std::ptr::eq(self.listener.load(SeqCst), task)
    }

    pub fn set_listener(&self, task: &Task) {
        self.listener.store(from_ref(task).cast_mut(), SeqCst);
    }

    pub fn listener_id(&self) -> i32 {
        self.live().find(|task| self.is_listener(task)).map_or(0, |task| task.id.load(SeqCst))
    }

    /// The live ones, but for `task`.
    pub fn others(&self, task: &Task) -> impl Iterator<Item = &'static Task> {
        self.live().filter(move |other| !std::ptr::eq(*other, task))
    }

    /// A record for a thread that is about to start.
    pub fn create(&self) -> nix::Result<&'static Task> {
        let claim = |task: &&Task| {
            task.state.load(SeqCst) == FREE
                && task.state.compare_exchange(FREE, USED, SeqCst, SeqCst).is_ok()
        };
        if let Some(task) = self.records().find(claim) {
            task.id.store(0, SeqCst);
            task.at_safepoint.store(false, SeqCst);
            task.kicks.arrived.store(task.kicks.sent.load(SeqCst), SeqCst);
            // What the kernel needed after the last owner's exit is still held.
            let (record, holding) = (task.address() as *mut Task, task.holding.get().into());
            // SAFETY: no thread uses it.
            unsafe {
                (*record).cpu = ThreadState::at(record as usize);
                (*record).local = Local { holding, ..Local::default() };
                return Ok(&*record);
            }
        }
        let len = 2 * STACK_BYTES + RECORD_BYTES + size_of::<ActionTable>();
        // SAFETY: the mapping is new, and the record lies inside it.
        let task = unsafe {
            let at = vm::map((0, len), vm::READ_WRITE, vm::OWN, (-1, 0))? + 2 * STACK_BYTES;
            let (cpu, state) = (ThreadState::at(at), USED.into());
            let (local, next, id, at_safepoint, kicks, can_listen) = Default::default();
            (at as *mut Task).write(Task {
                cpu,
                local,
                next,
                state,
                id,
                at_safepoint,
                kicks,
                can_listen,
            });
            &*(at as *const Task)
        };
        let _ = self.first.fetch_update(Release, Acquire, |first| {
            task.next.store(first, Release);
            Some(task.address() as *mut Task)
        });
        Ok(task)
    }

    /// In a forked child, whose only thread is `task`.
    pub fn after_fork(&self, task: &Task) {
        for other in self.records().filter(|other| !std::ptr::eq(*other, task)) {
            other.holding.take();
            other.can_listen.store(false, SeqCst);
            // Its actions may be this task's.
            other.state.store(if other.keeps_record.get() { RETIRED } else { FREE }, SeqCst);
        }
        for Kicks { begun, sent, arrived } in self.records().map(|any| &any.kicks) {
            [begun, sent, arrived].iter().for_each(|count| count.store(0, SeqCst));
        }
        self.set_listener(task);
        task.holding.take();
        task.tracing.take();
        task.is_vm_sharer.set(false);
        task.signals.clear_pending();
        self.signals.clear();
        self.vm_sharers.store(0, SeqCst);
        self.threads.store(1, SeqCst);
        self.robust.is_busy.store(false, SeqCst);
        self.robust.digest.store(0, SeqCst);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_freed_record_is_used_again_and_starts_afresh() {
        let tasks = Tasks::new();
        let [first, second] = [(); 2].map(|()| tasks.create().unwrap());
        first.robust_list.store(7, SeqCst);
        first.cpu.set_work_pending(true);
        let address = first.address();
        first.free();
        assert_eq!(tasks.others(second).count(), 0);
        let third = tasks.create().unwrap();
        assert_eq!((third.address(), third.robust_list.load(SeqCst)), (address, 0));
        assert!(!third.cpu.has_work_pending());
    }

    #[test]
    fn a_forked_child_reuses_no_record_whose_actions_it_may_share() {
        let tasks = Tasks::new();
        let [forker, plain, lender] = [(); 3].map(|()| tasks.create().unwrap());
        lender.keeps_record.set(true);
        let [plain, lender] = [plain, lender].map(Task::address);
        tasks.after_fork(forker);
        assert_eq!(tasks.others(forker).count(), 0);
        let [first, second] = [(); 2].map(|()| tasks.create().unwrap().address());
        assert!(first == plain && second != lender);
    }
}
