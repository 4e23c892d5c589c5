//! The SIGSEGV of a call that has been rewritten to trap.
//!
//! Where this crate is linked into a program, the pager calls the program's libc, which has been rewritten too.
//! Dispatch would let those calls through. Here the handler makes them.

use libc::{SIG_BLOCK, SIG_UNBLOCK, SIGSEGV};

use super::set::{RESERVED_MASK, bit};
use crate::gate::arch::{SigInfo, Sysno, UContext};
use crate::gate::kernel::swap_mask;
use crate::gate::process::process;
use crate::sys::paged_map::may_be_paged;
use crate::sys::raw;

/// Whether a signal is that of such a call. The thread must be inside the gate.
pub fn is_call(info: &SigInfo, context: &UContext) -> bool {
    if info.signal() != SIGSEGV || !process().rewriter.is_on() || !context.may_be_at_trap(info) {
        return false;
    }
    // A program may have copied its code, and the copy may have been paged out since it ran.
    let mask = may_be_paged(context.program_counter(), 2).then(|| swap_mask(!RESERVED_MASK));
    let is_call = context.is_at_trap(&process().patcher);
    mask.map(swap_mask);
    is_call
}

/// The return from the handler would undo the real call.
///
/// # Safety
///
/// It has the contract of `rt_sigprocmask`.
unsafe fn change_mask(mask: &mut u64, [how, new, old, ..]: [usize; 6]) {
    let before = *mask;
    // SAFETY: as required.
    unsafe {
        if let Some(&new) = (new as *const u64).as_ref() {
            *mask = !bit(SIGSEGV)
                & match how as i32 {
                    SIG_BLOCK => before | new,
                    SIG_UNBLOCK => before & !new,
                    _ => new,
                };
        }
        if let Some(old) = (old as *mut u64).as_mut() {
            *old = before;
        }
    }
}

/// Makes a call of the pager's own.
pub fn make_own_call(context: &mut UContext) {
    context.step_over_trap(&process().patcher);
    let (number, arguments @ [a, b, c, d, e, f]) =
        (context.call_number(), context.call_arguments());
    // SAFETY: the pager has asked for it. It starts no thread this way, and sets no signal stack.
    let result = unsafe {
        if number == Sysno::rt_sigprocmask as usize {
            change_mask(&mut context.mask, arguments);
            0
        } else {
            raw::call(a, b, c, d, e, f, number as _)
        }
    };
    context.set_result(result as isize);
}
