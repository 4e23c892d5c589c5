//! The calls that the kernel's own code for a uprobe makes in the program, as `bpftrace` has it do.
//!
//! The kernel accepts one only from that code, so the gate cannot make it. The thread goes back and makes it
//! there, with calls let through, and the processor's single step brings it to the gate again.

use libc::SIGTRAP;

use super::set::{RESERVED_MASK, bit};
use super::state::Deferred;
use crate::gate::arch::{Sysno, UContext};
use crate::gate::process::process;
use crate::gate::task::Task;

/// Of a trapped call.
pub fn is_its_call(context: &UContext) -> bool {
    [Sysno::uretprobe, Sysno::uprobe].iter().any(|call| *call as usize == context.call_number())
}

pub fn begin_step(task: &Task, context: &mut UContext) {
    process().actions.lock(task.actions.get()).borrow(SIGTRAP, true);
    let mask = std::mem::replace(&mut context.mask, !(RESERVED_MASK | bit(SIGTRAP)));
    task.mask_before_step.set(Some(mask));
    context.repeat_call();
    context.set_single_step(true);
}

/// Returns false if the step was the program's.
pub fn end_step(task: &Task, context: &mut UContext) -> bool {
    let Some(mask) = task.mask_before_step.take() else { return false };
    process().actions.lock(task.actions.get()).borrow(SIGTRAP, false);
    match task.signals.deferred.get() {
        Some(deferred) => task.signals.deferred.set(Some(Deferred { mask, ..deferred })),
        None => context.mask = mask,
    }
    context.set_single_step(false);
    true
}
