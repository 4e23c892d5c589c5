//! What the gate knows of each of the program's threads. GS points to the running thread's record.
//!
//! ```text
//! | signal stack | call stack | Task | vector registers | signal actions, if it has its own |
//! ```

use std::cell::Cell;
use std::ptr::null_mut;
use std::sync::atomic::Ordering::{Acquire, Release, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicI32, AtomicPtr, AtomicU8, AtomicU32};

use crate::collections::List;
use crate::runtime::shared::Shared;
use crate::sys::vm;

/// Each has room for two of the largest signal frames, and much more.
const STACK_BYTES: usize = 64 << 10;
/// Where the vector registers are, from the start of the record, and the most that they take.
pub const VECTORS: usize = 1024;
pub const VECTOR_BYTES: usize = 3072;
const RECORD_BYTES: usize = 8192;

/// The values of the selector that the kernel reads at each system call.
pub const INSIDE: u8 = 0;
pub const OUTSIDE: u8 = 1;

const FREE: u32 = 0;
const USED: u32 = 1;
const RETIRED: u32 = 2;

/// The program's registers while it is in the gate. `syscall` itself destroys RCX and R11.
#[derive(Clone, Copy, Default)]
#[repr(C)]
pub struct Registers {
    pub rax: usize,
    /// RDI, RSI, RDX, R10, R8 and R9.
    pub arguments: [usize; 6],
    /// RBX, RBP and R12 to R15.
    pub preserved: [usize; 6],
    pub rsp: usize,
    pub flags: usize,
}

/// A `siginfo_t`.
#[derive(Clone, Copy)]
#[repr(C)]
pub struct Info(pub [u64; 16]);

impl Info {
    pub fn signal(&self) -> i32 {
        self.0[0] as i32
    }

    pub fn code(&self) -> i32 {
        self.0[1] as i32
    }
}

/// A `stack_t`.
#[derive(Clone, Copy, Default)]
#[repr(C)]
pub struct AltStack {
    pub start: usize,
    pub flags: i32,
    pub len: usize,
}

/// Whether a thread has asked its parent to trace it. See `ptrace`.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub enum Tracing {
    #[default]
    Off,
    PutOff,
    On,
}

/// What only the thread itself uses, and its signal handler.
#[derive(Default)]
#[repr(C)]
pub struct Local {
    /// [`INSIDE`] or [`OUTSIDE`] the gate. It must come first: patched call sites read it.
    pub selector: AtomicU8,
    /// 1 while a signal or a kick waits to be seen to. No call starts meanwhile.
    pub attention: AtomicU8,
    /// 1 if the call has been made already, and RAX holds its result.
    pub tried: Cell<u8>,
    /// The call's number, and where the program goes on after it.
    pub number: Cell<usize>,
    pub resume: Cell<usize>,
    pub registers: Cell<Registers>,
    /// Whether it has been kicked, and whether by the supervisor.
    pub kicked: AtomicBool,
    pub summoned: AtomicBool,
    /// A signal that arrived inside the gate, and the mask before all the others were blocked.
    pub deferred: Cell<Option<(Info, u64)>>,
    /// The reserved signals that the program believes it has blocked, and those of them that have come.
    pub blocked: Cell<u64>,
    pub waiting: [Cell<Option<Info>>; 3],
    /// The mask of an interrupted call that had one of its own, as `sigsuspend` has.
    pub call_mask: Cell<Option<u64>>,
    /// The alternate stack that the program believes it has.
    pub alt_stack: Cell<AltStack>,
    /// Where its signal actions are, or 0 for the process's.
    pub actions: Cell<usize>,
    /// See `runtime::on_demand::GUESTS`.
    pub guest: Cell<bool>,
    /// Whether the record is someone else's to free, or must stay for those who share its actions.
    pub lent: Cell<bool>,
    /// The last fault that the pager disowned: its signal, address and instruction, and the pager's remaps.
    pub last_foreign: Cell<[usize; 4]>,
    /// The pagers in which it holds pages.
    pub holding: Cell<[Option<&'static Shared>; 4]>,
    pub robust_list: Cell<usize>,
    pub tracing: Cell<Tracing>,
    /// The strings for an exec. After `vfork`, they are the parent's to free.
    pub exec_strings: Cell<[List<u8>; 3]>,
}

#[repr(C)]
pub struct Task {
    pub local: Local,
    /// Its own address.
    pub this: usize,
    next: AtomicPtr<Task>,
    pub state: AtomicU32,
    /// 0 until it runs.
    pub id: AtomicI32,
    /// Whether it is waiting, and will touch nothing of the program's while the world is stopped.
    pub quiet: AtomicBool,
}

// SAFETY: other threads use only the atomic fields, or a record whose thread does not run.
unsafe impl Sync for Task {}

const _: () = assert!(size_of::<Task>() <= VECTORS);

/// Records are reused, and never unmapped.
static FIRST: AtomicPtr<Task> = AtomicPtr::new(null_mut());

fn records() -> impl Iterator<Item = &'static Task> {
    // SAFETY: see `FIRST`.
    let follow = |link: &AtomicPtr<Task>| unsafe { link.load(Acquire).as_ref() };
    std::iter::successors(follow(&FIRST), move |task| follow(&task.next))
}

impl std::ops::Deref for Task {
    type Target = Local;

    fn deref(&self) -> &Local {
        &self.local
    }
}

impl Task {
    /// The running thread must be one of the program's, and the gate must be on.
    #[inline]
    pub fn current() -> &'static Self {
        let this: *const Self;
        // SAFETY: as required, GS points to a record.
        unsafe {
            std::arch::asm!(
                "mov {}, gs:[{}]", out(reg) this, const std::mem::offset_of!(Task, this),
                options(nostack, readonly, preserves_flags),
            );
            &*this
        }
    }

    pub fn all() -> impl Iterator<Item = &'static Self> {
        records().filter(|task| task.state.load(SeqCst) == USED)
    }

    /// A record for a thread that is about to start.
    pub fn create() -> nix::Result<&'static Self> {
        let claim = |task: &&Self| {
            task.state.load(SeqCst) == FREE
                && task.state.compare_exchange(FREE, USED, SeqCst, SeqCst).is_ok()
        };
        if let Some(task) = records().find(claim) {
            task.id.store(0, SeqCst);
            task.quiet.store(false, SeqCst);
            // What the kernel needed after the last owner's exit is still held.
            let holding = task.holding.get();
            // SAFETY: no thread uses it.
            unsafe {
                *(task.this as *mut Local) = Local { holding: holding.into(), ..Local::default() }
            };
            return Ok(task);
        }
        // SAFETY: the mapping is new, and the record lies inside it.
        let task = unsafe {
            let start =
                vm::map((0, 2 * STACK_BYTES + RECORD_BYTES), vm::READ_WRITE, vm::OWN, (-1, 0))?;
            let this = start + 2 * STACK_BYTES;
            let (local, next, id, quiet) = Default::default();
            (this as *mut Self).write(Self { local, this, next, state: USED.into(), id, quiet });
            &*(this as *const Self)
        };
        let _ = FIRST.fetch_update(Release, Acquire, |first| {
            task.next.store(first, Release);
            Some(task.this as *mut Self)
        });
        Ok(task)
    }

    /// Its thread must be gone.
    pub fn free(&self) {
        self.exec_strings.take();
        self.state.store(FREE, SeqCst);
    }

    /// In a forked child.
    pub fn forget_others(&self) {
        for other in records().filter(|other| other.this != self.this) {
            other.holding.take();
            // Its actions may be this task's.
            other.state.store(if other.lent.get() { RETIRED } else { FREE }, SeqCst);
        }
    }

    /// The stack that the kernel puts every signal's frame on.
    pub fn signal_stack(&self) -> AltStack {
        AltStack { start: self.this - 2 * STACK_BYTES, flags: 0, len: STACK_BYTES }
    }

    /// The far end of the call stack, which is never reached. It is aligned to a page.
    pub fn scratch(&self) -> std::ops::Range<usize> {
        self.this - STACK_BYTES..self.this - STACK_BYTES / 2
    }

    /// Room for signal actions of its own.
    pub fn own_actions(&self) -> usize {
        self.this + VECTORS + VECTOR_BYTES
    }

    /// Whether something has interrupted the thread that the program must not notice: a kick, or a signal
    /// that it believes it has blocked.
    pub fn was_disturbed_in_vain(&self) -> bool {
        self.attention.load(SeqCst) != 0
            && !self.has_signal(self.call_mask.get().unwrap_or(self.blocked.get()))
    }

    /// Whether a signal of the program's is ready to be delivered, if the reserved ones in `mask` are not.
    pub fn has_signal(&self, mask: u64) -> bool {
        std::sync::atomic::compiler_fence(SeqCst);
        let is_open = |slot: &Cell<Option<Info>>| {
            slot.get().is_some_and(|info| mask & bit(info.signal()) == 0)
        };
        self.deferred.get().is_some() || self.waiting.iter().any(is_open)
    }

    /// Call it after changing what is kicked, waiting or blocked.
    pub fn update_attention(&self) {
        self.attention.store(0, SeqCst);
        if self.kicked.load(SeqCst)
            || self.has_signal(self.call_mask.get().unwrap_or(self.blocked.get()))
        {
            self.attention.store(1, SeqCst);
        }
    }
}

/// A signal in a mask.
pub const fn bit(signal: i32) -> u64 {
    1 << (signal - 1)
}

/// The signals that the gate cannot do without. The kernel kills a thread that raises one while it is
/// blocked, so for these the program's masks and actions are only pretended.
pub const RESERVED: [i32; 3] = [libc::SIGBUS, libc::SIGSEGV, libc::SIGSYS];
pub const RESERVED_MASK: u64 = bit(RESERVED[0]) | bit(RESERVED[1]) | bit(RESERVED[2]);
