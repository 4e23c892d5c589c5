//! The start of each thread's record: what the gate's entry saves and reads.
//!
//! ```text
//! | call stack | ThreadState, and the rest of the task | vector registers |
//!                                                      ^ STATE_BYTES      ^ RECORD_BYTES
//! ```
//!
//! No register is free to point here, and Go's threads all have the same thread pointer. So the entry finds the
//! record as a signal's handler does: by the thread's signal stack.

use std::cell::Cell;
use std::sync::atomic::AtomicU8;

use super::INSTRUCTION_BYTES;
use super::storage::thread_pointer;

/// The room for a structure that begins with a [`ThreadState`].
pub const STATE_BYTES: usize = 1536;
/// V0 to V31, and FPSR. The kernel keeps no more of SVE's registers across a call.
const VECTOR_BYTES: usize = 32 * 16 + 16;
pub const RECORD_BYTES: usize = STATE_BYTES + VECTOR_BYTES;

/// The register that has a call's number.
pub(super) const NUMBER: usize = 8;

/// The program's registers while it is in the gate, as a signal frame has them.
#[derive(Clone, Copy, Default)]
#[repr(C)]
pub(super) struct Registers {
    pub x: [usize; 31],
    pub sp: usize,
    /// Where the program goes on after its call.
    pub pc: usize,
    pub flags: usize,
}

/// Only the thread itself uses it, and its signal handler.
#[derive(Default)]
#[repr(C)]
pub struct ThreadState {
    /// Whether it is inside the gate.
    pub(crate) selector: AtomicU8,
    /// 1 while a signal or a kick waits to be seen to. No call starts meanwhile.
    pub(crate) work_pending: AtomicU8,
    pub(super) registers: Cell<Registers>,
    /// Code that goes on from where `registers` say, and restores X16 and X17 if they matter. With 0, the
    /// thread leaves by a trap, as a jump needs a register.
    pub(super) way_back: Cell<usize>,
    /// Its own address.
    pub(crate) this: usize,
    /// As it was when the thread started.
    thread_pointer: Cell<usize>,
}

impl ThreadState {
    /// One that is inside the gate, for a record at this address.
    pub fn at(this: usize) -> Self {
        Self { this, ..Self::default() }
    }

    fn change(&self, change: impl FnOnce(&mut Registers)) {
        let mut registers = self.registers.get();
        change(&mut registers);
        self.registers.set(registers);
    }

    /// Whether it is the running thread's, as far as the thread pointer tells.
    pub fn is_current(&self) -> bool {
        self.thread_pointer.get() == thread_pointer()
    }

    /// Notes the thread pointer, for [`is_current`](Self::is_current).
    ///
    /// # Safety
    ///
    /// The record must be the running thread's, and the thread pointer the program's.
    pub unsafe fn claim_register(&self) {
        self.thread_pointer.set(thread_pointer());
    }

    /// The kernel reads only the low half of the register.
    pub fn call_number(&self) -> usize {
        self.registers.get().x[NUMBER] as u32 as usize
    }

    pub fn arguments(&self) -> [usize; 6] {
        let registers = self.registers.get();
        std::array::from_fn(|index| registers.x[index])
    }

    pub fn stack_pointer(&self) -> usize {
        self.registers.get().sp
    }

    /// Where the program goes on after its call.
    pub fn return_address(&self) -> usize {
        self.registers.get().pc
    }

    /// No call takes a direct route here.
    pub fn direct_result(&self) -> Option<isize> {
        None
    }

    pub fn set_result(&self, result: isize) {
        self.change(|registers| registers.x[0] = result as usize);
    }

    pub fn set_stack_pointer(&self, sp: usize) {
        self.change(|registers| registers.sp = sp);
    }

    /// Has the program's own instruction make the call again. It must have no result yet.
    pub fn restart_call(&self) {
        self.change(|registers| registers.pc -= INSTRUCTION_BYTES);
        self.way_back.set(0);
    }

    /// Has a new thread leave the gate where its parent will, with the same registers.
    pub fn inherit(&self, parent: &Self) {
        self.registers.set(parent.registers.get());
        self.way_back.set(parent.way_back.get());
        let [to, from] = [self, parent].map(|state| (state.this + STATE_BYTES) as *mut u8);
        // SAFETY: both records have that room.
        unsafe { to.copy_from_nonoverlapping(from, VECTOR_BYTES) };
    }
}
