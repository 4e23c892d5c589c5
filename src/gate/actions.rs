//! The signal actions that the program believes it has. The kernel has the gate's handler in their place.

use std::cell::Cell;
use std::sync::atomic::{
    AtomicBool, AtomicUsize, Ordering::Acquire, Ordering::Relaxed, Ordering::Release,
};

use nix::errno::Errno;

use super::entry::{self, at};
use super::task::{RESERVED, RESERVED_MASK, Task, bit};

pub const SIGNALS: i32 = 64;
const SA_RESTORER: u64 = 0x0400_0000;
/// The flags that the kernel acts on before any handler runs.
const PASSED_ON: u64 = (libc::SA_NOCLDSTOP | libc::SA_NOCLDWAIT | libc::SA_RESTART) as u64;
/// Those that it reports back.
const KNOWN: u64 = 0xdc00_0807;

/// The kernel's `struct sigaction`.
#[derive(Clone, Copy, Default)]
#[repr(C)]
pub struct Action {
    pub handler: usize,
    pub flags: u64,
    pub restorer: usize,
    pub mask: u64,
}

impl Action {
    /// One for a handler of the gate's. It blocks every signal.
    pub fn own(handler: usize, flags: u64) -> Self {
        let flags = flags | libc::SA_SIGINFO as u64 | SA_RESTORER;
        Self { handler, flags, restorer: at!(entry::restorer), mask: u64::MAX }
    }

    pub fn has(&self, flag: i32) -> bool {
        self.flags & u64::from(flag as u32) != 0
    }

    pub fn is_handler(&self) -> bool {
        self.handler > libc::SIG_IGN
    }
}

struct Table([Cell<Action>; SIGNALS as usize]);

// SAFETY: it is used only under `LOCK`.
unsafe impl Sync for Table {}

static PROCESS: Table = Table(
    [const { Cell::new(Action { handler: 0, flags: 0, restorer: 0, mask: 0 }) }; SIGNALS as usize],
);
static LOCK: AtomicBool = AtomicBool::new(false);
/// The gate's handler.
pub static HANDLER: AtomicUsize = AtomicUsize::new(0);

/// Sets the real action, if one is given, and returns the one before.
pub fn swap_real(signal: i32, action: Option<&Action>) -> nix::Result<Action> {
    let mut before = Action::default();
    let new = action.map_or(0, |action| std::ptr::from_ref(action) as usize);
    // SAFETY: both outlive the call. A handler is the gate's, or was the program's.
    match unsafe {
        entry::own_call(libc::SYS_rt_sigaction, [signal as usize, new, &raw mut before as usize, 8])
    } {
        0 => Ok(before),
        code => Err(Errno::from_raw(-code as i32)),
    }
}

/// A thread's actions, locked.
pub struct Actions(&'static Table);

impl Drop for Actions {
    fn drop(&mut self) {
        LOCK.store(false, Release);
    }
}

impl Actions {
    /// std's lock would set `errno`.
    pub fn of(task: &Task) -> Self {
        for attempt in (0u64..).take_while(|_| LOCK.swap(true, Acquire)) {
            let nap = [0u64, if attempt < 100 { 0 } else { 50_000 }];
            // SAFETY: the time outlives the call.
            unsafe {
                if attempt < 100 {
                    entry::own_call(libc::SYS_sched_yield, []);
                } else {
                    entry::own_call(libc::SYS_nanosleep, [nap.as_ptr() as usize]);
                }
            }
        }
        // SAFETY: a record with actions that others use is never reused.
        Self(unsafe { (task.actions.get() as *const Table).as_ref() }.unwrap_or(&PROCESS))
    }

    fn slot(&self, signal: i32) -> &Cell<Action> {
        &self.0.0[signal as usize - 1]
    }

    /// It is right for a reserved signal, and for one that has come to the gate's handler.
    pub fn get(&self, signal: i32) -> Action {
        self.slot(signal).get()
    }

    /// As `sigaction`.
    pub fn swap(&self, signal: i32, action: Option<Action>) -> nix::Result<Action> {
        if !(1..=SIGNALS).contains(&signal) {
            return Err(Errno::EINVAL);
        }
        let reserved = RESERVED_MASK & bit(signal) != 0;
        let real = action.map(|action| match action.is_handler() {
            _ if reserved => Self::gates(libc::SA_RESTART as u64),
            true => Self::gates(action.flags & PASSED_ON),
            false => action,
        });
        let before = swap_real(signal, real.as_ref())?;
        let before =
            if before.handler == HANDLER.load(Relaxed) { self.get(signal) } else { before };
        if let Some(action) = action {
            let mask = action.mask & !(bit(libc::SIGKILL) | bit(libc::SIGSTOP));
            self.slot(signal).set(Action { flags: action.flags & KNOWN, mask, ..action });
        }
        Ok(before)
    }

    fn gates(flags: u64) -> Action {
        Action::own(HANDLER.load(Relaxed), flags | libc::SA_ONSTACK as u64)
    }

    /// Puts the gate's handler in front of what the kernel has for these signals, where that is needed.
    pub fn take_over(&self, signals: impl Iterator<Item = i32>) {
        for signal in signals {
            let action = swap_real(signal, None).unwrap_or_default();
            if action.is_handler() || RESERVED.contains(&signal) {
                let _ = self.swap(signal, Some(action));
            }
        }
    }

    /// Gives a child a copy.
    pub fn copy_to(&self, child: &Task) {
        // SAFETY: that is what the room is for.
        unsafe { (child.own_actions() as *mut Table).copy_from_nonoverlapping(self.0, 1) };
        child.actions.set(child.own_actions());
    }

    /// After the kernel has set every handled signal to its default, for `CLONE_CLEAR_SIGHAND`.
    pub fn clear_handlers(&self) {
        for signal in RESERVED {
            let action = self.get(signal);
            let _ = self
                .swap(signal, Some(if action.is_handler() { Action::default() } else { action }));
        }
    }
}
