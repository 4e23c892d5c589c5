//! The handler of a call that needs only what its shape says.

use std::sync::atomic::Ordering::SeqCst;

use nix::errno::Errno;

use super::arguments;
use super::call::Call;
use super::shape::Arg;
use super::structs::{sigset, sigset_argpack};
use crate::gate::arch::RESTART;
use crate::gate::kernel::failure;
use crate::gate::signals::pending;
use crate::gate::signals::set::RESERVED_MASK;
use crate::gate::task::Task;
use crate::gate::uaccess;

/// If it waits under a signal mask of its own, the reserved signals stay open.
pub fn make(call: Call) -> isize {
    for fact in call.shape.iter() {
        match fact {
            Arg::Mask(index) => {
                let make = |mask| arguments::make(call.with(index, mask));
                return with_mask(call.task, call.argument(index), make);
            }
            Arg::MaskPair(index) => {
                let pair = uaccess::read_optional::<sigset_argpack>(call.argument(index));
                let Ok(Some([at, size])) = pair else { break };
                let make = |mask| arguments::make(call.pointing(index, &[mask, size]));
                return with_mask(call.task, at, make);
            }
            _ => {}
        }
    }
    arguments::make(call)
}

/// Makes a call that waits under the mask at an address. `make` is given the address of one to use instead.
fn with_mask(task: &Task, at: usize, make: impl FnOnce(usize) -> isize) -> isize {
    let Ok(Some(mask)) = uaccess::read_optional::<sigset>(at) else { return make(at) };
    let signals = &task.signals;
    if signals.has_deliverable_under(signals.blocked()) {
        return RESTART;
    }
    signals.call_mask.set(Some(mask));
    signals.awaited.store(!mask, SeqCst);
    pending::claim(task);
    task.update_work_pending();
    let real = mask & !RESERVED_MASK | pending::stand_in_mask();
    let result = make(&raw const real as usize);
    signals.awaited.store(0, SeqCst);
    let unblocked_one = result == RESTART && signals.deferred.get().is_none();
    if (unblocked_one || result == failure(Errno::EINTR)) && signals.has_deliverable_under(mask) {
        // The handler runs under the call's mask.
        return failure(Errno::EINTR);
    }
    signals.call_mask.set(None);
    result
}
