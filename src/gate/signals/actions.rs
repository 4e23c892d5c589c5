//! The signal actions that the program believes it has. The kernel has the gate's handler in their place.

use std::cell::Cell;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicBool, AtomicU16, AtomicUsize};
use std::time::Duration;

use nix::errno::Errno;

use super::set::{RESERVED, SIGNALS, bit};
use crate::gate::arch::{self, SigAction};
use crate::gate::kernel::{sleep, swap_action, yield_processor};

/// The flags that the kernel acts on before any handler runs.
const PASSED_ON: u64 = (libc::SA_NOCLDSTOP | libc::SA_NOCLDWAIT | libc::SA_RESTART) as u64;
/// Those that it reports back.
const KNOWN: u64 = 0xdc00_0807;
/// How often a thread yields for the lock before it sleeps, in case the holder has a lower priority.
const YIELDS: u64 = 100;

/// An action for a handler of the gate's. It blocks every signal.
pub fn own_action(handler: usize, flags: u64) -> SigAction {
    let flags = flags | (libc::SA_SIGINFO | SigAction::HAS_RESTORER) as u64;
    SigAction { handler, flags, restorer: arch::restorer as *const () as usize, mask: u64::MAX }
}

/// What the kernel is to have for a signal, when the program asks for `action`.
fn real_action(signal: i32, action: SigAction, gate_handler: usize) -> SigAction {
    let gates = |flags: u64| own_action(gate_handler, flags | libc::SA_ONSTACK as u64);
    match action.is_handler() {
        _ if RESERVED.contains(&signal) => gates(libc::SA_RESTART as u64),
        true => gates(action.flags & PASSED_ON),
        false => action,
    }
}

/// What the kernel would have kept of an action.
fn as_stored(action: SigAction) -> SigAction {
    let mask = action.mask & !(bit(libc::SIGKILL) | bit(libc::SIGSTOP));
    SigAction { flags: action.flags & KNOWN, mask, ..action }
}

pub struct ActionTable([Cell<SigAction>; SIGNALS as usize]);

// SAFETY: it is used only under the lock of `SignalActions`.
unsafe impl Sync for ActionTable {}

/// The process's table, and the lock for that and for the tables of tasks that have their own.
pub struct SignalActions {
    /// std's lock would set `errno`.
    locked: AtomicBool,
    table: ActionTable,
    gate_handler: AtomicUsize,
    /// For each signal, how many needs there are for it to come to the gate, whatever the program's action.
    borrowers: [AtomicU16; SIGNALS as usize],
}

impl SignalActions {
    pub const fn new() -> Self {
        Self {
            locked: AtomicBool::new(false),
            table: ActionTable([const { Cell::new(SigAction::DEFAULT) }; _]),
            gate_handler: AtomicUsize::new(0),
            borrowers: [const { AtomicU16::new(0) }; _],
        }
    }

    pub fn set_gate_handler(&self, handler: usize) {
        self.gate_handler.store(handler, Relaxed);
    }

    /// Locks a task's own table, or else the process's.
    pub fn lock<'a>(&'a self, own: Option<&'a ActionTable>) -> Actions<'a> {
        for attempt in (0u64..).take_while(|_| self.locked.swap(true, Acquire)) {
            if attempt < YIELDS {
                yield_processor();
            } else {
                sleep(Duration::from_micros(50));
            }
        }
        Actions { all: self, table: own.unwrap_or(&self.table) }
    }
}

/// A thread's actions, locked.
pub struct Actions<'a> {
    all: &'a SignalActions,
    table: &'a ActionTable,
}

impl Drop for Actions<'_> {
    fn drop(&mut self) {
        self.all.locked.store(false, Release);
    }
}

impl Actions<'_> {
    fn slot(&self, signal: i32) -> &Cell<SigAction> {
        &self.table.0[signal as usize - 1]
    }

    /// It is right for a reserved signal, and for one that has come to the gate's handler.
    pub fn get(&self, signal: i32) -> SigAction {
        self.slot(signal).get()
    }

    /// As `sigaction`.
    pub fn swap(&self, signal: i32, action: Option<SigAction>) -> nix::Result<SigAction> {
        if !(1..=SIGNALS).contains(&signal) {
            return Err(Errno::EINVAL);
        }
        let gate_handler = self.all.gate_handler.load(Relaxed);
        let is_borrowed = self.is_borrowed(signal);
        let real = action.map(|action| {
            let handler = if is_borrowed { gate_handler } else { action.handler };
            real_action(signal, SigAction { handler, ..action }, gate_handler)
        });
        let before = swap_action(signal, real.as_ref())?;
        let before = if before.handler == gate_handler { self.get(signal) } else { before };
        if let Some(action) = action {
            self.slot(signal).set(as_stored(action));
        }
        Ok(before)
    }

    pub fn is_borrowed(&self, signal: i32) -> bool {
        self.all.borrowers[signal as usize - 1].load(Relaxed) > 0
    }

    /// Begins or ends a need for a signal to come to the gate.
    pub fn borrow(&self, signal: i32, begins: bool) {
        let action = self.swap(signal, None).ok();
        self.all.borrowers[signal as usize - 1]
            .fetch_add(if begins { 1 } else { u16::MAX }, Relaxed);
        let _ = self.swap(signal, action);
    }

    /// The action for a signal that is being delivered.
    pub fn take(&self, signal: i32) -> SigAction {
        let action = self.get(signal);
        if action.is_handler() && action.has(libc::SA_RESETHAND) {
            let _ = self.swap(signal, Some(SigAction { handler: libc::SIG_DFL, ..action }));
        }
        action
    }

    /// Puts the gate's handler in front of what the kernel has for these signals, where that is needed.
    pub fn take_over(&self, signals: impl Iterator<Item = i32>) {
        for signal in signals {
            let action = swap_action(signal, None).unwrap_or_default();
            if action.is_handler() || RESERVED.contains(&signal) {
                let _ = self.swap(signal, Some(action));
            }
        }
    }

    pub fn copy_to(&self, other: &ActionTable) {
        other.0.iter().zip(&self.table.0).for_each(|(to, from)| to.set(from.get()));
    }

    /// After the kernel has set every handled signal to its default, for `CLONE_CLEAR_SIGHAND`.
    pub fn clear_handlers(&self) {
        for signal in RESERVED {
            let kept = Some(self.get(signal)).filter(|action| !action.is_handler());
            let _ = self.swap(signal, Some(kept.unwrap_or_default()));
        }
    }
}

#[cfg(test)]
mod tests {
    use libc::*;

    use super::*;

    const GATE: usize = 0x7000;

    #[test]
    fn the_kernel_has_the_gates_handler_for_handled_and_reserved_signals_alone() {
        let real = |signal, handler| {
            real_action(signal, SigAction { handler, ..SigAction::DEFAULT }, GATE).handler
        };
        assert_eq!([SIG_DFL, SIG_IGN, 0x5000].map(|it| real(SIGUSR1, it)), [0, 1, GATE]);
        assert_eq!([SIG_DFL, SIG_IGN, 0x5000].map(|it| real(SIGSEGV, it)), [GATE; 3]);
    }

    #[test]
    fn the_kernel_gets_only_the_flags_that_the_gate_does_not_emulate() {
        let flags = u64::from((SA_NOCLDWAIT | SA_NODEFER | SA_RESETHAND) as u32);
        let real = real_action(SIGCHLD, SigAction { handler: 9, flags, ..<_>::default() }, GATE);
        let flags = [SA_NOCLDWAIT, SA_ONSTACK, SA_NODEFER, SA_RESETHAND, SA_RESTART];
        assert_eq!(flags.map(|flag| real.has(flag)), [true, true, false, false, false]);
    }

    #[test]
    fn signals_that_cannot_be_blocked_are_dropped_from_an_actions_mask() {
        let stored = as_stored(SigAction { mask: u64::MAX, ..SigAction::DEFAULT });
        assert_eq!(!stored.mask, bit(SIGKILL) | bit(SIGSTOP));
    }
}
