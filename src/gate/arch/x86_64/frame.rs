//! Signal frames: the registers that the kernel saves for a handler, and where a frame goes on a stack.

use std::mem::offset_of;
use std::ops::Range;

use libc::*;
use nix::errno::Errno;

use super::patch::Patcher;
use super::thread::{Registers, ThreadState};
use super::{SYSCALL_BYTES, TRAP, entry};
use crate::gate::arch::abi::{AltStack, SigAction, SigInfo};
use crate::gate::arch::code::Patching;
use crate::gate::arch::labels::RED_ZONE;
use crate::gate::arch::labels::{Position, at, copy_all, enter, holds};
use crate::gate::arch::numbers::Sysno;

/// Bits of a page fault's error code.
const FAULT_WRITE: usize = 2;
const FAULT_FETCH: usize = 16;
/// What a function may use below its stack pointer.
/// The direction, trap and resume flags, which a handler starts without.
const CLEARED_FLAGS: usize = 0x1_0500;
const TRAP_FLAG: usize = 0x100;
const XSAVE_ALIGNMENT: usize = 64;
const GENERAL_PROTECTION_FAULT: usize = 13;

/// The usual return from a signal. Unwinders know it by these bytes, unless it has unwind information, as glibc's
/// has. So this copy, which faults as it cannot be run, takes the place of another that has been rewritten.
static mut RETURN_FROM_SIGNAL: [u8; 9] = [0x48, 0xc7, 0xc0, 15, 0, 0, 0, 0x0f, 0x05];
const REWRITTEN_RETURN: [u8; 9] = [0x48, 0xc7, 0xc0, 15, 0, 0, 0, TRAP[0], TRAP[1]];

fn return_from_signal() -> Range<usize> {
    let start = &raw const RETURN_FROM_SIGNAL as usize;
    start..start + REWRITTEN_RETURN.len()
}

/// The kernel's `struct ucontext`.
#[derive(Clone, Copy, Default)]
#[repr(C)]
pub struct UContext {
    flags: u64,
    link: usize,
    pub stack: AltStack,
    registers: [usize; 23],
    /// The address of the floating-point and vector registers, or 0.
    vectors: usize,
    reserved: [u64; 8],
    pub mask: u64,
}

/// A signal's frame, from its return address up.
#[repr(C)]
struct Frame {
    restorer: usize,
    context: UContext,
    info: SigInfo,
}

impl UContext {
    fn get(&self, register: i32) -> usize {
        self.registers[register as usize]
    }

    fn set(&mut self, register: i32, value: usize) {
        self.registers[register as usize] = value;
    }

    pub fn program_counter(&self) -> usize {
        self.get(REG_RIP)
    }

    pub fn jump_to(&mut self, address: usize) {
        self.set(REG_RIP, address);
    }

    pub fn stack_pointer(&self) -> usize {
        self.get(REG_RSP)
    }

    /// The highest address that a frame may use on the interrupted stack.
    pub fn free_stack(&self) -> usize {
        self.stack_pointer().wrapping_sub(RED_ZONE)
    }

    pub fn position(&self, _: &Patcher) -> Position {
        entry::position(self.program_counter())
    }

    /// Whether a SIGSEGV may be that of a call which has been rewritten.
    pub fn may_be_at_trap(&self, info: &SigInfo) -> bool {
        (info.code() == SI_KERNEL && self.get(REG_TRAPNO) == GENERAL_PROTECTION_FAULT)
            || (info.code() > 0 && return_from_signal().contains(&self.program_counter()))
    }

    /// If so, whether it is. It reads the instruction.
    pub fn is_at_trap(&self, patcher: &Patcher) -> bool {
        let rip = self.program_counter();
        // Another thread may have patched it since.
        return_from_signal().contains(&rip) || holds(rip, TRAP) || patcher.is_patched(rip)
    }

    /// Makes it the context of a trapped call, as the kernel gives that with SIGSYS.
    pub fn step_over_trap(&mut self, _: &Patcher) {
        if return_from_signal().contains(&self.program_counter()) {
            self.set(REG_RAX, Sysno::rt_sigreturn as usize);
            self.jump_to(return_from_signal().end);
        } else {
            self.jump_to(self.program_counter() + SYSCALL_BYTES);
        }
    }

    /// Of a page fault.
    pub fn is_write(&self) -> bool {
        self.get(REG_ERR) & FAULT_WRITE != 0
    }

    pub fn is_instruction_fetch(&self) -> bool {
        self.get(REG_ERR) & FAULT_FETCH != 0
    }

    /// Of a trapped call.
    pub fn call_number(&self) -> usize {
        self.get(REG_RAX)
    }

    /// Of a trapped call.
    pub fn call_arguments(&self) -> [usize; 6] {
        [REG_RDI, REG_RSI, REG_RDX, REG_R10, REG_R8, REG_R9].map(|register| self.get(register))
    }

    /// Has it made again, where it is.
    pub fn repeat_call(&mut self) {
        self.jump_to(self.program_counter() - SYSCALL_BYTES);
    }

    /// While it is on, SIGTRAP comes after each instruction.
    pub fn set_single_step(&mut self, on: bool) {
        self.set(REG_EFL, self.get(REG_EFL) & !TRAP_FLAG | if on { TRAP_FLAG } else { 0 });
    }

    /// Of a trapped call.
    pub fn set_result(&mut self, result: isize) {
        self.set(REG_RAX, result as usize);
    }

    /// After the trap on the way out of the gate, which has overwritten the call's result.
    pub fn restore_result(&mut self, state: &ThreadState) {
        self.set(REG_RAX, state.registers.get().rax);
    }

    /// Sends a trapped call to the gate, and tells `patcher` of its site. Returns whether
    /// the thread is inside the gate when it goes on.
    ///
    /// # Safety
    ///
    /// The state must be the running thread's.
    pub unsafe fn enter_gate(
        &mut self,
        state: &ThreadState,
        patcher: &Patcher,
        how: Patching,
    ) -> bool {
        let (rip, number) = (self.program_counter(), self.get(REG_RAX));
        let resume = patcher.in_program(rip);
        // SAFETY: as required, and only the program's own calls trap.
        if !unsafe { state.claim_register() } {
            state.resume.set(resume);
            state.number.set(number);
            state.has_result.set(0);
            self.set(REG_R11, state.this);
            self.jump_to(at!(entry::save));
            return true;
        }
        if resume == rip {
            patcher.on_trap(rip - SYSCALL_BYTES, number, how, state.this);
        }
        self.set(REG_R11, resume);
        self.jump_to(at!(enter));
        false
    }

    /// After a fault: if it came of a patched site's look at the gate's register, has that site trap instead.
    pub fn skip_probe(&mut self, patcher: &Patcher) -> bool {
        patcher.after_probe(self.program_counter()).map(|next| self.jump_to(next)).is_some()
    }

    /// After a fault that no one has served: if it came of a direct call's look at the stack, goes on. A call needs none.
    pub fn skip_look_at_stack(&mut self) -> bool {
        let is_it = self.program_counter() == at!(entry::look);
        if is_it {
            self.jump_to(at!(entry::looked));
        }
        is_it
    }

    /// Sends a direct call that has been made to the slow path, with its result.
    pub fn enter_slow_path(&mut self) {
        self.jump_to(at!(entry::again));
    }

    /// Makes a context that is on its way into the gate, or out, the program's own: just before its call,
    /// or just after.
    pub fn leave_gate(&mut self, state: &ThreadState, patcher: &Patcher) {
        let rip = self.program_counter();
        self.jump_to(match self.position(patcher) {
            Position::Entering => self.get(REG_R11) - SYSCALL_BYTES,
            Position::BeforeCall => state.resume.get() - SYSCALL_BYTES,
            Position::AfterDirectCall | Position::Leaving => state.resume.get(),
            _ => patcher.in_program(rip),
        });
    }

    /// How many bytes the vector registers take, or 0 if they cannot be read.
    fn vector_bytes(&self) -> usize {
        const LEGACY: usize = 512;
        const SOFTWARE_WORDS: usize = 464;
        const EXTENDED: u32 = 0x4650_5853;
        let (mut words, at) = ([0u32; 2], self.vectors.wrapping_add(SOFTWARE_WORDS));
        // SAFETY: the words are this function's.
        let found = self.vectors != 0 && unsafe { copy_all(&raw mut words as usize, at, 8) };
        match words {
            _ if !found => 0,
            [EXTENDED, len] => len as usize,
            _ => LEGACY,
        }
    }

    /// Copies the frame that the program's `rt_sigreturn` names, for the gate to amend and return from.
    ///
    /// # Safety
    ///
    /// `scratch` must be aligned to a page, and unused for as long as the copy is.
    pub unsafe fn copy_for_return<'a>(
        state: &ThreadState,
        scratch: Range<usize>,
    ) -> nix::Result<&'a mut Self> {
        let at = scratch.start + offset_of!(Frame, context);
        let vectors = scratch.start + size_of::<Frame>().next_multiple_of(XSAVE_ALIGNMENT);
        // SAFETY: as required. Any bytes make a context, and the vectors are copied only if they fit.
        unsafe {
            if !copy_all(at, state.stack_pointer(), size_of::<Self>()) {
                return Err(Errno::EFAULT);
            }
            let copy = &mut *(at as *mut Self);
            let len = copy.vector_bytes();
            if len > scratch.end - vectors || !copy_all(vectors, copy.vectors, len) {
                return Err(Errno::EFAULT);
            }
            copy.vectors = if len == 0 { 0 } else { vectors };
            Ok(copy)
        }
    }
}

/// The place of a frame for a handler of the program's, as the kernel would have chosen it.
pub struct HandlerFrame {
    start: usize,
    vectors: usize,
    vector_bytes: usize,
}

impl HandlerFrame {
    pub fn below(top: usize, context: &UContext) -> Self {
        Self::with_vectors(top, context.vector_bytes())
    }

    fn with_vectors(top: usize, vector_bytes: usize) -> Self {
        let vectors = top.wrapping_sub(vector_bytes) & !(XSAVE_ALIGNMENT - 1);
        // As after a `call`, the return address lies just below a multiple of 16.
        let start = (vectors.wrapping_sub(size_of::<Frame>()) & !15).wrapping_sub(8);
        Self { start, vectors, vector_bytes }
    }

    /// Its lowest address.
    pub fn start(&self) -> usize {
        self.start
    }

    /// What a handler is to return to. `is_glibcs` says that its own restorer has unwind information.
    pub fn restorer_for(action: &SigAction, is_glibcs: bool) -> usize {
        let is_kept =
            is_glibcs || entry::is_dispatching() || !holds(action.restorer, REWRITTEN_RETURN);
        if is_kept { action.restorer } else { return_from_signal().start }
    }

    /// Writes the frame, with this mask and alternate stack, and sets the thread to leave the gate for the
    /// handler. Returns false if the stack cannot be written.
    ///
    /// # Safety
    ///
    /// The kernel must have been about to write a frame there.
    pub unsafe fn push(
        &self,
        context: &UContext,
        (mask, stack): (u64, AltStack),
        info: &SigInfo,
        action: &SigAction,
        state: &ThreadState,
    ) -> bool {
        let vectors = if self.vector_bytes == 0 { 0 } else { self.vectors };
        let frame = Frame {
            restorer: action.restorer,
            context: UContext { vectors, mask, stack, ..*context },
            info: *info,
        };
        let [info_at, context_at] = [offset_of!(Frame, info), offset_of!(Frame, context)]
            .map(|offset| self.start.wrapping_add(offset));
        let [r10, r8, r9] = [REG_R10, REG_R8, REG_R9].map(|register| context.get(register));
        state.registers.set(Registers {
            rax: 0,
            arguments: [info.signal() as usize, info_at, context_at, r10, r8, r9],
            preserved: [REG_RBX, REG_RBP, REG_R12, REG_R13, REG_R14, REG_R15]
                .map(|register| context.get(register)),
            rsp: self.start,
            flags: context.get(REG_EFL) & !CLEARED_FLAGS,
        });
        state.resume.set(action.handler);
        // SAFETY: as required.
        unsafe {
            copy_all(self.start, &raw const frame as usize, size_of::<Frame>())
                && copy_all(self.vectors, context.vectors, self.vector_bytes)
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_frame_is_aligned_as_a_call_and_xsave_need_and_lies_below_the_top() {
        for (top, vector_bytes) in (0x9000..0x9080).flat_map(|top| [(top, 512), (top, 2700)]) {
            let frame = HandlerFrame::with_vectors(top, vector_bytes);
            assert_eq!((frame.start % 16, frame.vectors % 64), (8, 0));
            assert!(frame.start + size_of::<Frame>() <= frame.vectors);
            assert!(frame.vectors + vector_bytes <= top);
        }
    }

    #[test]
    fn a_frame_that_is_pushed_comes_back_as_it_was() {
        #[repr(align(4096))]
        struct Room([u8; 8192]);

        let (mut stack, mut scratch, legacy) = (Room([0; _]), Room([0; _]), [7u8; 512]);
        let mut context = UContext { vectors: legacy.as_ptr() as usize, ..UContext::default() };
        context.jump_to(0x1234);
        let (state, action) = (ThreadState::default(), SigAction { handler: 99, ..<_>::default() });
        let frame = HandlerFrame::below(stack.0.as_mut_ptr_range().end as usize, &context);
        // SAFETY: both rooms are this test's.
        let copy = unsafe {
            assert!(frame.push(
                &context,
                (5, AltStack::default()),
                &SigInfo::new(SIGUSR1, 0),
                &action,
                &state
            ));
            assert_eq!((state.return_address(), state.arguments()[0]), (99, SIGUSR1 as usize));
            // The handler's return pops the restorer's address.
            state.set_stack_pointer(frame.start() + 8);
            let start = scratch.0.as_mut_ptr() as usize;
            UContext::copy_for_return(&state, start..start + 8192).unwrap()
        };
        assert_eq!((copy.program_counter(), copy.mask), (0x1234, 5));
        // SAFETY: they were just copied there.
        assert_eq!(unsafe { (copy.vectors as *const [u8; 512]).read() }, legacy);
    }

    #[test]
    fn a_signal_on_the_way_in_shows_the_program_at_its_own_instruction() {
        let mut context = UContext::default();
        context.set(REG_R11, 0x1002);
        context.jump_to(at!(enter));
        assert_eq!(context.position(&Patcher::new()), Position::Entering);
        context.leave_gate(&ThreadState::default(), &Patcher::new());
        assert_eq!(context.program_counter(), 0x1000);
    }
}
