//! Signal frames: the registers that the kernel saves for a handler, and where a frame goes on a stack.
//!
//! ```text
//! | SigInfo | UContext | records: the vector registers and more | X29, X30 |
//! ```

use std::ops::Range;

use nix::errno::Errno;

use super::entry::{self, stub};
use super::patch::Patcher;
use super::thread::{NUMBER, Registers, ThreadState};
use super::{CALL, INSTRUCTION_BYTES, TRAP};
use crate::gate::arch::abi::{AltStack, SigAction, SigInfo};
use crate::gate::arch::code::Patching;
use crate::gate::arch::labels::{Position, at, copy_all, holds};
use crate::gate::arch::numbers::Sysno;
use crate::sys::signal::{Touch, decode};

/// The room for records. If they need more, one of them says where they go on, which is just after it.
const RECORD_BYTES: usize = 4096;
const EXTRA_MAGIC: u32 = 0x4558_5401;
const EXTRA_TO_DATA: usize = 48;
const HEAD_BYTES: usize = size_of::<SigInfo>() + size_of::<UContext>();
/// The two registers that a stub uses.
const SCRATCH: Range<usize> = 16..18;

/// `mov x8, 139`.
const SIGRETURNS_NUMBER: [u8; INSTRUCTION_BYTES] = 0xd280_1168_u32.to_le_bytes();

/// The usual return from a signal. Unwinders know it by these bytes, so it must not be rewritten. This copy cannot
/// be run, and so faults.
#[repr(align(4))]
struct ReturnFromSignal(#[expect(dead_code, reason = "unwinders read it")] [[u8; 4]; 2]);
static mut RETURN_FROM_SIGNAL: ReturnFromSignal = ReturnFromSignal([SIGRETURNS_NUMBER, CALL]);

fn return_from_signal() -> Range<usize> {
    let start = &raw const RETURN_FROM_SIGNAL as usize;
    start..start + size_of::<ReturnFromSignal>()
}

/// The kernel's `struct ucontext`, up to the records that follow it.
#[derive(Clone, Copy, Default)]
#[repr(C, align(16))]
pub struct UContext {
    flags: u64,
    link: usize,
    pub stack: AltStack,
    pub mask: u64,
    unused: [u64; 16],
    fault_address: usize,
    registers: Registers,
}

/// The records of a frame.
#[derive(Clone, Copy)]
struct Records {
    len: usize,
    /// The offset of the one that says where they go on.
    extra: Option<usize>,
}

impl Records {
    /// # Safety
    ///
    /// The context must be followed by the room for them, in memory of the gate's.
    unsafe fn after(context: *const UContext) -> Self {
        // SAFETY: as required.
        let words = unsafe { &*context.add(1).cast::<[u32; RECORD_BYTES / 4]>() };
        let mut at = 0;
        loop {
            match words.get(at / 4..at / 4 + 5) {
                Some(&[EXTRA_MAGIC, _, _, _, more]) => {
                    let len = (at + EXTRA_TO_DATA + more as usize).next_multiple_of(16);
                    return Self { len: len.max(RECORD_BYTES), extra: Some(at) };
                }
                Some(&[magic, size, ..]) if magic != 0 && size >= 16 => at += size as usize,
                _ => return Self { len: RECORD_BYTES, extra: None },
            }
        }
    }

    /// Returns false if it meets a bad address.
    ///
    /// # Safety
    ///
    /// As for `copy_all`.
    unsafe fn copy(self, to: usize, from: usize) -> bool {
        let point = |extra: usize| {
            let data = to + extra + EXTRA_TO_DATA;
            // SAFETY: as required.
            unsafe { copy_all(to + extra + 8, &raw const data as usize, size_of::<usize>()) }
        };
        // SAFETY: as required.
        unsafe { copy_all(to, from, self.len) && self.extra.is_none_or(point) }
    }
}

impl UContext {
    pub fn program_counter(&self) -> usize {
        self.registers.pc
    }

    pub fn jump_to(&mut self, address: usize) {
        self.registers.pc = address;
    }

    pub fn stack_pointer(&self) -> usize {
        self.registers.sp
    }

    /// The highest address that a frame may use on the interrupted stack.
    pub fn free_stack(&self) -> usize {
        self.stack_pointer()
    }

    pub fn position(&self, patcher: &Patcher) -> Position {
        match patcher.in_stub(self.program_counter()) {
            None => entry::position(self.program_counter()),
            Some((stub::SPILLED..=stub::TO_TRAP | stub::TO_KERNEL, _)) => Position::Spilled,
            Some((stub::BACK, _)) => Position::Leaving,
            Some(_) => Position::Elsewhere,
        }
    }

    /// Whether a SIGSEGV may be that of a call which has been rewritten.
    pub fn may_be_at_trap(&self, info: &SigInfo) -> bool {
        info.code() > 0
            && (info.address() == 0 || return_from_signal().contains(&self.program_counter()))
    }

    /// If so, whether it is. It reads the instruction.
    pub fn is_at_trap(&self, _: &Patcher) -> bool {
        let pc = self.program_counter();
        return_from_signal().contains(&pc) || (pc != 0 && holds(pc, TRAP))
    }

    /// Makes it the context of a trapped call, as the kernel gives that with SIGSYS.
    pub fn step_over_trap(&mut self, patcher: &Patcher) {
        let pc = self.program_counter();
        if return_from_signal().contains(&pc) {
            self.registers.x[NUMBER] = Sysno::rt_sigreturn as usize;
            self.jump_to(return_from_signal().end);
        } else {
            self.jump_to(patcher.in_stub(pc).map_or(pc + INSTRUCTION_BYTES, |(_, resume)| resume));
        }
    }

    /// It must be the kernel's own frame.
    fn touch(&self) -> Touch {
        // SAFETY: that has the records too.
        decode(unsafe { &*std::ptr::from_ref(self).cast() })
    }

    /// Of a page fault.
    pub fn is_write(&self) -> bool {
        self.touch() == Touch::Write
    }

    pub fn is_instruction_fetch(&self) -> bool {
        self.touch() == Touch::Fetch
    }

    /// Of a trapped call.
    pub fn call_number(&self) -> usize {
        self.registers.x[NUMBER]
    }

    /// Of a trapped call.
    pub fn call_arguments(&self) -> [usize; 6] {
        std::array::from_fn(|index| self.registers.x[index])
    }

    /// Of a trapped call.
    pub fn set_result(&mut self, result: isize) {
        self.registers.x[0] = result as usize;
    }

    /// Sends a trapped call to the gate. Returns whether the thread is inside the gate when it goes on.
    ///
    /// # Safety
    ///
    /// The state must be the running thread's.
    pub unsafe fn enter_gate(&mut self, state: &ThreadState, _: &Patcher, _: Patching) -> bool {
        state.registers.set(self.registers);
        state.way_back.set(0);
        self.registers.x[SCRATCH.start] = state.this;
        self.jump_to(at!(entry::save));
        true
    }

    /// After a fault: if it came of a stub's first look at the stack, has that stub trap instead. A call needs no stack.
    pub fn skip_probe(&mut self, patcher: &Patcher) -> bool {
        let pc = self.program_counter();
        let first_look = patcher.in_stub(pc).filter(|(offset, _)| *offset < stub::SPILLED);
        first_look
            .map(|(offset, _)| self.jump_to(pc - offset + stub::TO_TRAP + INSTRUCTION_BYTES))
            .is_some()
    }

    /// Makes a context that is on its way into the gate, or out, the program's own: just before its call,
    /// or just after.
    pub fn leave_gate(&mut self, state: &ThreadState, patcher: &Patcher) {
        if self.position(patcher) == Position::Leaving {
            self.registers.x[SCRATCH].copy_from_slice(&state.registers.get().x[SCRATCH]);
            self.jump_to(state.return_address());
        } else if let Some((offset, resume)) = patcher.in_stub(self.program_counter()) {
            let has_called = offset > stub::TO_KERNEL + INSTRUCTION_BYTES;
            self.jump_to(if has_called { resume } else { resume - INSTRUCTION_BYTES });
        }
    }

    /// Copies the frame that the program's `rt_sigreturn` names, for the gate to amend and return from.
    ///
    /// # Safety
    ///
    /// `scratch` must be aligned as a stack is, and unused for as long as the copy is.
    pub unsafe fn copy_for_return<'a>(
        state: &ThreadState,
        scratch: Range<usize>,
    ) -> nix::Result<&'a mut Self> {
        let (frame, copy) =
            (state.stack_pointer(), (scratch.start + size_of::<SigInfo>()) as *mut Self);
        // SAFETY: as required. Any bytes make a context, and the records are copied only if they fit.
        let is_whole = unsafe {
            frame.is_multiple_of(16)
                && copy_all(scratch.start, frame, HEAD_BYTES + RECORD_BYTES)
                && match Records::after(copy) {
                    Records { extra: None, .. } => true,
                    records => {
                        HEAD_BYTES + records.len <= scratch.len()
                            && records.copy(scratch.start + HEAD_BYTES, frame + HEAD_BYTES)
                    }
                }
        };
        // SAFETY: as above.
        if is_whole { Ok(unsafe { &mut *copy }) } else { Err(Errno::EFAULT) }
    }
}

/// The place of a frame for a handler of the program's, as the kernel would have chosen it.
pub struct HandlerFrame {
    start: usize,
    records: Records,
}

impl HandlerFrame {
    /// The context must be that of the kernel's own frame.
    pub fn below(top: usize, context: &UContext) -> Self {
        // SAFETY: that has its records.
        let records = unsafe { Records::after(context) };
        let link = top.wrapping_sub(size_of::<[usize; 2]>()) & !15;
        Self { start: link.wrapping_sub(HEAD_BYTES + records.len), records }
    }

    /// Its lowest address.
    pub fn start(&self) -> usize {
        self.start
    }

    /// What a handler is to return to. Not even glibc's restorer has unwind information here.
    pub fn restorer_for(action: &SigAction, _is_glibcs: bool) -> usize {
        let is_its_own =
            action.has(SigAction::HAS_RESTORER) && !holds(action.restorer, SIGRETURNS_NUMBER);
        if is_its_own { action.restorer } else { return_from_signal().start }
    }

    /// Writes the frame, with this mask and alternate stack, and sets the thread to leave the gate for the
    /// handler. Returns false if the stack cannot be written.
    ///
    /// # Safety
    ///
    /// The kernel must have been about to write a frame there, and the context must be as for [`below`](Self::below).
    pub unsafe fn push(
        &self,
        context: &UContext,
        (mask, stack): (u64, AltStack),
        info: &SigInfo,
        action: &SigAction,
        state: &ThreadState,
    ) -> bool {
        let [context_at, records_at, link_at] =
            [size_of::<SigInfo>(), HEAD_BYTES, HEAD_BYTES + self.records.len]
                .map(|offset| self.start.wrapping_add(offset));
        let (saved, mut x) = (UContext { mask, stack, ..*context }, context.registers.x);
        let link = [x[29], x[30]];
        x[..3].copy_from_slice(&[info.signal() as usize, self.start, context_at]);
        (x[29], x[30]) = (link_at, action.restorer);
        state.registers.set(Registers {
            x,
            sp: self.start,
            pc: action.handler,
            ..context.registers
        });
        // A function may find anything in the registers that the way out uses.
        state.way_back.set(action.handler);
        // SAFETY: as required.
        unsafe {
            copy_all(self.start, std::ptr::from_ref(info) as usize, size_of::<SigInfo>())
                && copy_all(context_at, &raw const saved as usize, size_of::<UContext>())
                && self.records.copy(records_at, std::ptr::from_ref(context).add(1) as usize)
                && copy_all(link_at, &raw const link as usize, size_of_val(&link))
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_frame_that_is_pushed_comes_back_as_it_was_with_records_beyond_their_room() {
        #[repr(C, align(16))]
        struct Room([u32; 4096]);

        assert_eq!(size_of::<UContext>() + RECORD_BYTES, size_of::<libc::ucontext_t>());
        let [mut kernels, mut stack, mut scratch] = [(); 3].map(|()| Room([0; _]));
        let first = size_of::<UContext>() / 4;
        kernels.0[first..first + 5].copy_from_slice(&[EXTRA_MAGIC, 32, 0, 0, 6000]);
        kernels.0[first + 1500] = 77;
        let (state, action) = (ThreadState::default(), SigAction { handler: 99, ..<_>::default() });
        // SAFETY: all three rooms are this test's.
        let copy = unsafe {
            let context = &mut *kernels.0.as_mut_ptr().cast::<UContext>();
            context.jump_to(0x1234);
            let frame = HandlerFrame::below(stack.0.as_mut_ptr_range().end as usize, context);
            let info = SigInfo::new(libc::SIGUSR1, 0);
            assert!(frame.push(context, (5, AltStack::default()), &info, &action, &state));
            assert_eq!(
                (state.return_address(), state.arguments()[0]),
                (99, libc::SIGUSR1 as usize)
            );
            let Range { start, end } = scratch.0.as_mut_ptr_range();
            *UContext::copy_for_return(&state, start as usize..end as usize).unwrap()
        };
        assert_eq!((copy.program_counter(), copy.mask), (0x1234, 5));
        let records = &scratch.0[HEAD_BYTES / 4..];
        let data = records.as_ptr() as usize + EXTRA_TO_DATA;
        assert_eq!([records[2], records[1500]], [data as u32, 77]);
    }
}
