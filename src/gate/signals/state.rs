//! The signals that a thread believes it has blocked, and those that wait in the gate for it or for any thread.

use std::cell::Cell;
use std::sync::atomic::{AtomicBool, AtomicU8, AtomicU64, Ordering::SeqCst, compiler_fence};

use super::set::{RESERVED, RESERVED_MASK, bit};
use crate::gate::arch::{AltStack, SigInfo};

/// A signal that arrived inside the gate. All others are blocked until it has been delivered.
#[derive(Clone, Copy)]
pub struct Deferred {
    pub info: SigInfo,
    /// The real mask until then.
    pub mask: u64,
}

#[derive(Default)]
pub struct SignalState {
    pub deferred: Cell<Option<Deferred>>,
    /// The reserved signals that the program believes it has blocked.
    blocked: AtomicU64,
    /// Those that a call in progress waits for, or lets through.
    pub awaited: AtomicU64,
    /// The reserved signals that have been sent to it. As in the kernel, a second of a kind is dropped.
    pending: [Cell<Option<SigInfo>>; RESERVED.len()],
    /// The mask of an interrupted call that had one of its own, as `sigsuspend` has.
    pub call_mask: Cell<Option<u64>>,
    /// The alternate stack that the program believes it has.
    pub alt_stack: Cell<AltStack>,
}

impl SignalState {
    pub fn blocked(&self) -> u64 {
        self.blocked.load(SeqCst)
    }

    /// The rest of the mask is the kernel's to keep.
    pub fn set_blocked(&self, mask: u64) {
        self.blocked.store(mask & RESERVED_MASK, SeqCst);
    }

    /// The reserved signals that it would take just now. Any thread may ask.
    pub fn accepted(&self) -> u64 {
        (!self.blocked() | self.awaited.load(SeqCst)) & RESERVED_MASK
    }

    /// As `sigprocmask`, whose arguments the kernel has accepted.
    pub fn change_blocked(&self, how: i32, set: u64) {
        self.set_blocked(match how {
            libc::SIG_BLOCK => self.blocked() | set,
            libc::SIG_UNBLOCK => self.blocked() & !set,
            _ => set,
        });
    }

    /// Returns false if the signal is not a reserved one.
    pub fn add_pending(&self, info: &SigInfo) -> bool {
        let Some(index) = RESERVED.iter().position(|signal| *signal == info.signal()) else {
            return false;
        };
        self.pending[index].set(Some(self.pending[index].get().unwrap_or(*info)));
        true
    }

    pub fn pending(&self) -> u64 {
        // The thread's own signal handler changes them.
        compiler_fence(SeqCst);
        self.pending.iter().filter_map(Cell::get).fold(0, |set, info| set | bit(info.signal()))
    }

    /// Takes a reserved signal in a set, if one has come.
    pub fn take_pending(&self, set: u64) -> Option<SigInfo> {
        let mut slots = self.pending.iter();
        slots.find(|slot| slot.get().is_some_and(|info| set & bit(info.signal()) != 0))?.take()
    }

    pub fn clear_pending(&self) {
        self.pending.iter().for_each(|slot| slot.set(None));
    }

    /// Whether a signal is ready to be delivered, if the reserved ones in `mask` are not.
    pub fn has_deliverable_under(&self, mask: u64) -> bool {
        self.pending() & !mask != 0 || self.deferred.get().is_some()
    }

    pub fn has_deliverable(&self) -> bool {
        self.has_deliverable_under(self.call_mask.get().unwrap_or(self.blocked()))
    }
}

const EMPTY: u8 = 0;
const BUSY: u8 = 1;
const FULL: u8 = 2;

/// The reserved signals that were sent to the whole process, and came to a thread that has them blocked.
pub struct ProcessSignals {
    states: [AtomicU8; RESERVED.len()],
    /// What a process can put in a `siginfo_t`: its first words.
    infos: [[AtomicU64; 6]; RESERVED.len()],
    /// The reserved signals that the program has ever given to `signalfd`.
    pub watched: AtomicU64,
    /// Whether one of those has ever been pending.
    pub has_stand_in: AtomicBool,
}

impl ProcessSignals {
    pub const fn new() -> Self {
        Self {
            states: [const { AtomicU8::new(EMPTY) }; _],
            infos: [const { [const { AtomicU64::new(0) }; _] }; _],
            watched: AtomicU64::new(0),
            has_stand_in: AtomicBool::new(false),
        }
    }

    fn begin(&self, index: usize, from: u8) -> bool {
        self.states[index].compare_exchange(from, BUSY, SeqCst, SeqCst).is_ok()
    }

    pub fn add(&self, info: &SigInfo) {
        let index = RESERVED.iter().position(|signal| *signal == info.signal());
        if let Some(index) = index.filter(|index| self.begin(*index, EMPTY)) {
            self.infos[index].iter().zip(info.0).for_each(|(to, word)| to.store(word, SeqCst));
            self.states[index].store(FULL, SeqCst);
        }
    }

    pub fn pending(&self) -> u64 {
        let full =
            RESERVED.iter().zip(&self.states).filter(|(_, state)| state.load(SeqCst) == FULL);
        full.fold(0, |set, (signal, _)| set | bit(*signal))
    }

    pub fn take(&self, set: u64) -> Option<SigInfo> {
        let set = set & self.pending();
        let is_taken = |index: &usize| set & bit(RESERVED[*index]) != 0 && self.begin(*index, FULL);
        let index = (0..RESERVED.len()).find(is_taken)?;
        let word = |nth: usize| self.infos[index].get(nth).map_or(0, |word| word.load(SeqCst));
        let info = SigInfo(std::array::from_fn(word));
        self.states[index].store(EMPTY, SeqCst);
        Some(info)
    }

    pub fn clear(&self) {
        self.states.iter().for_each(|state| state.store(EMPTY, SeqCst));
    }
}

#[cfg(test)]
mod tests {
    use libc::{SIG_BLOCK, SIG_SETMASK, SIG_UNBLOCK, SIGBUS, SIGSYS, SIGUSR1};

    use super::*;

    #[test]
    fn only_reserved_signals_are_blocked_here() {
        let state = SignalState::default();
        state.change_blocked(SIG_BLOCK, u64::MAX);
        state.change_blocked(SIG_UNBLOCK, bit(SIGBUS));
        assert_eq!(state.blocked(), RESERVED_MASK & !bit(SIGBUS));
        state.change_blocked(SIG_SETMASK, bit(SIGBUS) | bit(SIGUSR1));
        assert_eq!(state.blocked(), bit(SIGBUS));
    }

    #[test]
    fn the_first_of_two_alike_stays_pending() {
        let (state, [first, second]) =
            (SignalState::default(), [1, 2].map(|code| SigInfo::new(SIGSYS, code)));
        assert!(state.add_pending(&first) && state.add_pending(&second));
        assert!(!state.add_pending(&SigInfo::new(SIGUSR1, 0)));
        assert_eq!((state.pending(), state.take_pending(!bit(SIGSYS))), (bit(SIGSYS), None));
        assert_eq!([(); 2].map(|()| state.take_pending(u64::MAX)), [Some(first), None]);
    }

    #[test]
    fn a_signal_for_the_process_is_taken_once() {
        let (signals, info) = (ProcessSignals::new(), SigInfo::new(SIGSYS, -1));
        signals.add(&info);
        assert_eq!((signals.pending(), signals.take(bit(SIGBUS))), (bit(SIGSYS), None));
        assert_eq!([(); 2].map(|()| signals.take(u64::MAX)), [Some(info), None]);
    }

    #[test]
    fn a_calls_own_mask_takes_the_place_of_the_threads() {
        let state = SignalState::default();
        state.set_blocked(bit(SIGBUS));
        state.add_pending(&SigInfo::new(SIGBUS, 0));
        assert!(!state.has_deliverable());
        state.call_mask.set(Some(0));
        assert!(state.has_deliverable());
    }
}
