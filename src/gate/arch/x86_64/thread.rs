//! The start of each thread's record: what the gate's entry saves and reads.
//!
//! ```text
//! | call stack | ThreadState, and the rest of the task | vector registers |
//!              ^ GS                                    ^ STATE_BYTES      ^ RECORD_BYTES
//! ```
//!
//! GS is only a short cut, for patched call sites. A program may set it with no system call, as WebAssembly
//! sandboxes do. So a site checks the record's key before it trusts GS, and otherwise traps. The handler of a
//! signal finds the record by its stack, and the slow path keeps it in a register.

use std::cell::Cell;
use std::mem::offset_of;
use std::sync::atomic::AtomicU8;

use super::SYSCALL_BYTES;
use super::segments::{self, ARCH_GET_GS, ARCH_SET_GS};

/// The room for a structure that begins with a [`ThreadState`].
pub const STATE_BYTES: usize = 1280;
/// XSAVE takes 2688 bytes with AVX-512.
const VECTOR_BYTES: usize = 2816;
pub const RECORD_BYTES: usize = STATE_BYTES + VECTOR_BYTES;

/// The program's registers while it is in the gate. `syscall` itself destroys RCX and R11.
#[derive(Clone, Copy, Default)]
#[repr(C)]
pub(super) struct Registers {
    pub rax: usize,
    /// RDI, RSI, RDX, R10, R8 and R9.
    pub arguments: [usize; 6],
    /// RBX, RBP and R12 to R15.
    pub preserved: [usize; 6],
    pub rsp: usize,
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
    /// 1 if the call has been made already, and RAX holds its result.
    pub(super) has_result: Cell<u8>,
    /// With the thread's FS and the process's secret, it adds up to 0. So it fits no other thread, if the
    /// program should carry GS there.
    pub(super) key: Cell<usize>,
    /// The call's number, and where the program goes on after it.
    pub(super) number: Cell<usize>,
    pub(super) resume: Cell<usize>,
    pub(super) registers: Cell<Registers>,
    /// Its own address.
    pub(crate) this: usize,
    /// GS as it was last set by a call or by the gate, and the record of the thread that started this one.
    last_gs: Cell<usize>,
    parent: Cell<usize>,
}

impl ThreadState {
    /// One that is inside the gate, for a record at this address.
    pub fn at(this: usize) -> Self {
        Self { this, ..Self::default() }
    }

    /// Whether it is the running thread's, as far as the gate's register tells.
    pub fn is_current(&self) -> bool {
        self.this
            == segments::read_both().map(|(_, gs)| gs).unwrap_or_else(|| {
                let this;
                // SAFETY: it only reads.
                unsafe {
                    std::arch::asm!(
                        "mov {}, gs:[{}]", out(reg) this, const offset_of!(ThreadState, this),
                        options(nostack, readonly, preserves_flags),
                    );
                }
                this
            })
    }

    /// Has GS point to this record, and returns true, unless the program is using GS.
    ///
    /// # Safety
    ///
    /// The record must be the running thread's, and FS the program's.
    #[inline]
    pub unsafe fn claim_register(&self) -> bool {
        let (fs, gs) = segments::read_both().unwrap_or((0, self.last_gs.get()));
        if gs != self.this {
            if gs != 0 && gs != self.parent.get() {
                return false;
            }
            // SAFETY: the program has not set it.
            unsafe { segments::set_gs(self.this) };
            self.last_gs.set(self.this);
        }
        self.key.set(fs.wrapping_add(segments::secret()).wrapping_neg());
        true
    }

    /// For the options of `arch_prctl` that have a word to give: that word, if the kernel's would show the gate.
    pub fn emulate_arch_prctl(&self, option: usize) -> Option<usize> {
        let gs = segments::read_both().map_or(self.last_gs.get(), |(_, gs)| gs);
        (option == ARCH_GET_GS && gs == self.this).then_some(0)
    }

    /// Call it when an `arch_prctl` has succeeded.
    pub fn after_arch_prctl(&self, option: usize, value: usize) {
        if option == ARCH_SET_GS {
            self.last_gs.set(value);
        }
    }

    /// The kernel reads only the low half of the register.
    pub fn call_number(&self) -> usize {
        self.number.get() as u32 as usize
    }

    pub fn arguments(&self) -> [usize; 6] {
        self.registers.get().arguments
    }

    pub fn stack_pointer(&self) -> usize {
        self.registers.get().rsp
    }

    /// Where the program goes on after its call.
    pub fn return_address(&self) -> usize {
        self.resume.get()
    }

    /// The result of a call that took the direct route, and then was sent to the slow path.
    pub fn direct_result(&self) -> Option<isize> {
        (self.has_result.get() != 0).then(|| self.registers.get().rax as isize)
    }

    pub fn set_result(&self, result: isize) {
        self.registers.set(Registers { rax: result as usize, ..self.registers.get() });
    }

    pub fn set_stack_pointer(&self, rsp: usize) {
        self.registers.set(Registers { rsp, ..self.registers.get() });
    }

    /// Has the program's own instruction make the call again.
    pub fn restart_call(&self) {
        self.resume.set(self.resume.get() - SYSCALL_BYTES);
        self.set_result(self.number.get() as isize);
    }

    /// Has a new thread leave the gate where its parent will, with the same registers.
    pub fn inherit(&self, parent: &Self) {
        self.registers.set(parent.registers.get());
        self.resume.set(parent.resume.get());
        self.last_gs.set(parent.last_gs.get());
        self.parent.set(parent.this);
        let [to, from] = [self, parent].map(|state| (state.this + STATE_BYTES) as *mut u8);
        // SAFETY: both records have that room.
        unsafe { to.copy_from_nonoverlapping(from, VECTOR_BYTES) };
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_restart_goes_back_to_the_instruction_with_the_number_in_place() {
        let state = ThreadState::default();
        state.number.set(1 << 32 | 39);
        state.resume.set(0x1002);
        state.set_result(-4);
        state.restart_call();
        assert_eq!((state.return_address(), state.registers.get().rax), (0x1000, 1 << 32 | 39));
        assert_eq!(state.call_number(), 39);
    }
}
