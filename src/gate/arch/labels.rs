//! What each processor's `entry.rs` defines in assembly, as far as both have it.

use std::sync::atomic::{AtomicU32, Ordering::SeqCst};

use super::numbers::Sysno;
#[cfg(target_arch = "aarch64")]
use crate::gate::arch::aarch64::thread::ThreadState;
#[cfg(target_arch = "x86_64")]
use crate::gate::arch::x86_64::thread::ThreadState;
use crate::sys::raw;

/// What a call returns when it was not made, or is to be made again, because work is pending.
pub const RESTART: isize = -512;
/// A thread's record lies above its signal stack and its call stack. Each has room for two of the largest signal
/// frames, and much more.
pub const STACK_BYTES: usize = 64 << 10;

/// So much below the stack pointer may be in use.
pub const RED_ZONE: usize = 128;

/// The values of a thread's selector, which the kernel reads at each system call where it has dispatch.
pub(super) const INSIDE: u8 = 0;
pub(super) const OUTSIDE: u8 = 1;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Route {
    Slow = 0,
    Direct = 1,
    /// Direct, unless its first argument may be a descriptor of the pager's, or of shared memory.
    ByDescriptor = 2,
    /// The same, but slow once the run may have shared memory.
    UnlessSharing = 3,
}

macro_rules! labels {
    ($($(#[$meta:meta])* $visibility:vis fn $name:ident($($argument:ident: $type:ty),*) $(-> $result:ty)?;)+) => {
        unsafe extern "C" {$(
            $(#[$meta])*
            #[link_name = concat!("pagecap_gate_", stringify!($name))]
            $visibility fn $name($($argument: $type),*) $(-> $result)?;
        )+}
    };
}
pub(super) use labels;

labels! {
    pub(super) fn enter();
    /// Goes to the program with the saved registers, and the vector registers as they are.
    pub fn leave(state: &ThreadState) -> !;
    pub(super) fn left();
    pub(super) fn interruptible(number: usize, arguments: &[usize; 6], state: &ThreadState) -> isize;
    pub(super) fn interruptible_check();
    pub(super) fn interruptible_done();
    pub(super) fn interrupted();
    /// Returns from a signal, to the `UContext` at an address. It comes back only if work is pending.
    pub fn sigreturn(context: usize, state: &ThreadState);
    pub(super) fn sigreturn_check();
    pub(super) fn sigreturn_abort();
    /// What the gate's own handlers return to.
    pub fn restorer();
    fn clone(number: usize, arguments: &[usize; 6], child: usize, start: extern "C" fn(&'static ThreadState)) -> isize;
    fn exit(number: usize, status: usize, word: &AtomicU32) -> !;
    fn uninterruptible(number: usize, arguments: &[usize; 6]) -> isize;
    /// Returns how many bytes a fault kept it from copying.
    pub fn copy(to: usize, from: usize, len: usize) -> usize;
    fn touch(address: usize) -> usize;
    pub(super) fn last();
}

/// The address of a label.
macro_rules! at {
    ($label:path) => {
        $label as *const () as usize
    };
}
pub(super) use at;

/// What an instruction means to the handler of a signal that arrived there.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[allow(dead_code, reason = "each processor has only some")]
pub enum Position {
    /// The call has yet to be made, and its return address has yet to be saved.
    Entering,
    /// The call has yet to be made, or the kernel has set it to be made again.
    BeforeCall,
    AfterDirectCall,
    /// On the way in, with registers on the program's stack. The slow path will find what is pending.
    Spilled,
    /// The slow path has ended, and the program's registers are back.
    Leaving,
    /// Inside, and about to make a call that a signal must cancel: it goes on at this address instead.
    Cancellable(usize),
    /// Inside, and just after the program's call.
    AfterSlowCall,
    /// Inside, touching the program's memory. After a bad address it goes on at this one.
    Touching(usize),
    Elsewhere,
}

/// The position of an instruction in the code that makes the program's calls.
pub(super) fn position_in_call(instruction: usize) -> Position {
    if (at!(interruptible_check)..at!(interruptible_done)).contains(&instruction) {
        Position::Cancellable(at!(interrupted))
    } else if (at!(sigreturn_check)..at!(sigreturn_abort)).contains(&instruction) {
        Position::Cancellable(at!(sigreturn_abort))
    } else if instruction == at!(interruptible_done) {
        Position::AfterSlowCall
    } else {
        Position::Elsewhere
    }
}

/// Whether an instruction is one by which the gate and the pager make their own calls. It must not be rewritten.
pub fn is_own_code(instruction: usize) -> bool {
    (at!(enter)..at!(last)).contains(&instruction) || raw::contains(instruction)
}

impl ThreadState {
    /// Inside the gate, the thread's calls go to the kernel. Returns whether it was inside.
    pub fn set_inside(&self, inside: bool) -> bool {
        self.selector.swap(if inside { INSIDE } else { OUTSIDE }, SeqCst) == INSIDE
    }

    pub fn has_work_pending(&self) -> bool {
        self.work_pending.load(SeqCst) != 0
    }

    pub fn set_work_pending(&self, pending: bool) {
        self.work_pending.store(pending.into(), SeqCst);
    }
}

/// Returns false if it meets a bad address.
///
/// # Safety
///
/// What it overwrites must be the gate's, or what the kernel would have overwritten.
pub(super) unsafe fn copy_all(to: usize, from: usize, len: usize) -> bool {
    // SAFETY: as required.
    unsafe { copy(to, from, len) == 0 }
}

/// Whether the program's memory has these bytes at an address.
pub(super) fn holds<const N: usize>(address: usize, bytes: [u8; N]) -> bool {
    let mut found = [0; N];
    // SAFETY: the copy is this function's.
    unsafe { copy_all(&raw mut found as usize, address, N) && found == bytes }
}

/// Makes a call, or returns [`RESTART`] if work is pending before it starts or while it could start again.
///
/// # Safety
///
/// This and the four that follow have the contract of the call.
#[inline]
pub unsafe fn interruptible_call(
    state: &ThreadState,
    call: Sysno,
    arguments: &[usize; 6],
) -> isize {
    // SAFETY: as required.
    unsafe { interruptible(call as usize, arguments, state) }
}

#[inline]
pub unsafe fn uninterruptible_call(call: Sysno, arguments: &[usize; 6]) -> isize {
    // SAFETY: as required.
    unsafe { uninterruptible(call as usize, arguments) }
}

/// Makes a call on the gate's own behalf, inside the gate or not.
pub unsafe fn own_call<const N: usize>(call: Sysno, arguments: [usize; N]) -> isize {
    // SAFETY: as required.
    unsafe { uninterruptible_call(call, &std::array::from_fn(|i| *arguments.get(i).unwrap_or(&0))) }
}

/// Makes a call that starts a task in the same memory. That calls `start` on the call stack of `child`,
/// and leaves with its registers.
pub unsafe fn clone_task(
    call: Sysno,
    arguments: &[usize; 6],
    child: &'static ThreadState,
    start: extern "C" fn(&'static ThreadState),
) -> isize {
    // SAFETY: as required.
    unsafe { clone(call as usize, arguments, child.this, start) }
}

/// Clears a word, and then makes a call that exits, without touching a stack.
pub unsafe fn exit_task(call: Sysno, status: usize, word: &AtomicU32) -> ! {
    // SAFETY: as required.
    unsafe { exit(call as usize, status, word) }
}

/// Writes a byte without changing it. Returns false if that faults.
pub fn write_in_place(address: usize) -> bool {
    // SAFETY: the write is atomic, and changes nothing.
    unsafe { touch(address) == 0 }
}
